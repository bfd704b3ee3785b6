//! Reading the records of one object in order, in a view that takes them from several places.

use crate::base::error::Result;
use crate::base::units::{DraftId, Instant};
use crate::format::fork::Fork;
use crate::format::key::{Key, object_of};
use crate::mvcc::draft_records;
use crate::mvcc::inheritance::source_view;
use crate::mvcc::masks::{self, Mask};
use crate::mvcc::step::Step;
use crate::mvcc::view::{ResolvedView, View};
use smallvec::SmallVec;
use std::ops::ControlFlow;

/// One of the places that a view's records come from.
enum Source {
    /// A draft's own changes. An empty value marks a deletion.
    Draft(DraftId),
    /// The present records that were born by this instant.
    Present(Instant),
    /// The past records that were alive at this instant.
    Past(Instant),
    /// What an object of this fork inherits, with a cursor in the fork's source.
    Inherited(Box<(Fork, Cursor)>),
}

/// A key and its value, copied out of the catalog.
type OwnedRecord = (Key, Vec<u8>);

/// The next record of a source.
enum Head {
    Unread,
    At(OwnedRecord),
    End,
}

impl Source {
    /// The source's first record from `from` on, among those that begin with the first `shared`
    /// bytes of `from`.
    fn first(
        &mut self,
        step: &mut Step<'_>,
        from: &Key,
        shared: usize,
    ) -> Result<Option<OwnedRecord>> {
        let mut found = None;
        let mut take = |key: &[u8], value: &[u8]| {
            found = Some((Key::from(key), value.to_vec()));
            Ok(ControlFlow::Break(()))
        };
        match self {
            Self::Draft(id) => {
                let start = draft_records::key(*id, from);
                let prefix = start.len() - from.len();
                step.raw_scan(&start, prefix + shared, |key, value| take(&key[prefix..], value))
            }
            Self::Present(at) => step.catalog().scan_alive((from, shared), None, *at, take),
            Self::Past(at) => {
                step.scan_past_at((from, shared), None, *at, |past| take(&past.key, &past.value))
            }
            Self::Inherited(inherited) => {
                return first_inherited(step, &inherited.0, &mut inherited.1, from);
            }
        }?;
        Ok(found)
    }
}

/// The first record from `from` on that is inherited and not masked. `below` is in the source.
fn first_inherited(
    step: &mut Step<'_>,
    fork: &Fork,
    below: &mut Cursor,
    from: &Key,
) -> Result<Option<OwnedRecord>> {
    let (object, shared) = (object_of(from)?, below.shared);
    let mut next = Key::renumbered(from, fork.down(object));
    while let Some((key, value)) = below.first(step, &next)? {
        let own = Key::renumbered(key, object);
        next = match masks::covering(step, &own)? {
            Some(Mask { end: Some(end), .. }) if end.starts_with(&from[..shared]) => {
                Key::renumbered(&end, fork.down(object))
            }
            Some(_) => break,
            None => match step.translate(fork, key, value)? {
                Some(value) => return Ok(Some((own, value))),
                None => key.clone().successor(),
            },
        };
    }
    Ok(None)
}

/// Merges the sources of a view, for keys that have their first `shared` bytes in common.
pub(super) struct Cursor {
    shared: usize,
    heads: SmallVec<[(Source, Head); 4]>,
}

impl Cursor {
    /// A cursor over the keys that begin as `from` does.
    pub(super) fn new(step: &Step<'_>, view: ResolvedView, from: &Key, shared: usize) -> Self {
        let at = view.at.unwrap_or(Instant::NEVER);
        let fork = step.fork_of_key(&from[..shared]).filter(|fork| fork.born <= at);
        let inherited = fork.zip(object_of(from).ok()).map(|(fork, object)| {
            let from = Key::renumbered(from, fork.down(object));
            Source::Inherited(Box::new((fork, Self::new(step, source_view(&fork), &from, shared))))
        });
        let draft = if let View::Draft(id) = view.view { Some(Source::Draft(id)) } else { None };
        let sources = [draft, Some(Source::Present(at)), view.at.map(Source::Past), inherited];
        Self {
            shared,
            heads: sources.into_iter().flatten().map(|source| (source, Head::Unread)).collect(),
        }
    }

    /// The first record from `from` on, which must be no less than in the call before.
    pub(super) fn first(
        &mut self,
        step: &mut Step<'_>,
        from: &Key,
    ) -> Result<Option<&OwnedRecord>> {
        let mut from = from.clone();
        loop {
            for (source, head) in &mut self.heads {
                if matches!(head, Head::Unread)
                    || matches!(head, Head::At((key, _)) if **key < *from)
                {
                    *head = source.first(step, &from, self.shared)?.map_or(Head::End, Head::At);
                }
            }
            match self.least() {
                Some((key, value)) if value.is_empty() => from = key.clone().successor(),
                _ => return Ok(self.least()),
            }
        }
    }

    /// Of equal keys this takes the first, which is the draft's.
    fn least(&self) -> Option<&OwnedRecord> {
        let records = self
            .heads
            .iter()
            .filter_map(|(_, head)| if let Head::At(record) = head { Some(record) } else { None });
        records.min_by_key(|(key, _)| &key[..])
    }
}
