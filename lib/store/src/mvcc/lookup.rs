//! Reading records in a step's view.
//!
//! A view's value for a key is the first of these that exists:
//!
//! - the draft's own value, if the view is a draft;
//! - the present value, if it was born by the view's instant;
//! - the past value that was alive at that instant.
//!
//! Only the records of objects have versions. All others are read from the present in every view.
//! What a transaction reads is noted here, so that its commit can check for conflicts.

use crate::base::encoding::decode;
use crate::base::error::{Refusal, Result};
use crate::base::units::{DraftId, Instant};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::btree::tree::Tree;
use crate::format::key::{Key, PREFIX_BYTES, object_of};
use crate::format::past::{Past, PastState};
use crate::format::record::{birth_of, payload};
use crate::mvcc::draft_records;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use borsh::BorshDeserialize;
use smallvec::SmallVec;
use std::ops::ControlFlow;

/// One of the places that a view's records come from.
#[derive(Clone, Copy)]
enum Source {
    /// A draft's own changes. An empty value marks a deletion.
    Draft(DraftId),
    /// The present records that were born by this instant.
    Present(Instant),
    /// The past records that were alive at this instant.
    Past(Instant),
}

/// A key and its value, copied out of the catalog.
type OwnedRecord = (Key, Vec<u8>);

impl Source {
    /// The source's first record from `from` on, among those that begin with the first `shared`
    /// bytes of `from`.
    fn first(self, tree: &mut Tree, from: &[u8], shared: usize) -> Result<Option<OwnedRecord>> {
        let mut found = None;
        let mut take = |is_seen: bool, key: &[u8], value: &[u8]| {
            found = is_seen.then(|| (Key::from(key), value.to_vec()));
            Ok(if is_seen { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        };
        match self {
            Self::Draft(id) => {
                let start = draft_records::key(id, from);
                let prefix = start.len() - from.len();
                tree.scan(&start, prefix + shared, |key, value| take(true, &key[prefix..], value))
            }
            Self::Present(at) => {
                tree.scan(from, shared, |key, value| take(birth_of(value)? <= at, key, value))
            }
            Self::Past(at) => tree.scan_past(from, shared, |past| {
                take(past.life().contains(&at), &past.key, &past.value)
            }),
        }?;
        Ok(found)
    }
}

impl Step<'_> {
    /// A record's value, without its birth.
    pub(crate) fn get_bytes(&mut self, key: &Key) -> Result<Option<&[u8]>> {
        self.record(key)?.map(payload).transpose()
    }

    /// A record's value, decoded.
    pub(crate) fn get<T: BorshDeserialize>(&mut self, key: &Key) -> Result<Option<T>> {
        self.get_bytes(key)?.map(decode).transpose()
    }

    /// Visits the records from `from` on that belong to the same object and field. Values come
    /// with their births.
    pub(crate) fn scan(
        &mut self,
        from: &Key,
        visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.scan_records(from, PREFIX_BYTES, visit)
    }

    /// Applies `read` to the first `most` records from `from` on, among those that begin with the
    /// first `shared` bytes of `from`, and returns the results. `most` must be at least 1.
    pub(crate) fn gather<T>(
        &mut self,
        from: &Key,
        shared: usize,
        most: usize,
        mut read: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        self.scan_records(from, shared, |key, value| {
            found.push(read(key, value)?);
            Ok(if found.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(found)
    }

    /// The value, with its birth, that the catalog holds under exactly this key, whatever the view.
    pub(crate) fn raw_get(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        self.state.tree_mut().get(key)
    }

    /// Like [`Self::scan_records`], but over the catalog's own keys, whatever the view.
    pub(crate) fn raw_scan(
        &mut self,
        from: &[u8],
        shared: usize,
        visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.state.tree_mut().scan(from, shared, visit)
    }

    /// Visits the past records of the keys from `from` on that begin with its first `shared` bytes,
    /// whatever the view. The records of one key come in the order of their deaths.
    pub(crate) fn scan_past(
        &mut self,
        from: &[u8],
        shared: usize,
        visit: impl FnMut(Past) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.state.tree_mut().scan_past(from, shared, visit)
    }

    /// Of the values that `key` has had, the first that was replaced after `at`.
    pub(crate) fn past_outliving(&mut self, key: &[u8], at: Instant) -> Result<Option<Past>> {
        self.state.tree_mut().past_outliving(key, at)
    }

    /// A record's value, with its birth. In a transaction, this notes the read.
    pub(crate) fn record(&mut self, key: &Key) -> Result<Option<&[u8]>> {
        if let Some(id) = self.draft().filter(|_| key.is_versioned()) {
            self.tables.drafts.note_read(id, key)?;
        }
        self.await_holder(key)?;
        self.peek(key)
    }

    /// Makes the step wait if `key` is of an object that is delegated to another client, whose
    /// latest changes to it may not have arrived.
    fn await_holder(&self, key: &Key) -> Result<()> {
        let delegations = &self.tables.delegations;
        if let Some(client) = self.client.filter(|_| !delegations.by_holder.is_empty())
            && self.resolved.at.is_none()
            && key.is_versioned()
            && let Some(holder) = delegations.holder(object_of(key)?)
            && holder != client
        {
            return Err(WouldBlock::new(WaitFor::Recall(Some(holder))).into());
        }
        Ok(())
    }

    /// Like [`Self::record`], but the read is not noted, so it cannot make a transaction conflict.
    pub(crate) fn peek(&mut self, key: &Key) -> Result<Option<&[u8]>> {
        let draft_key = self.draft().map(|id| draft_records::key(id, key));
        let tree = self.state.tree_mut();
        if let Some(draft_key) = draft_key
            && tree.get(&draft_key)?.is_some()
        {
            return Ok(tree.get(&draft_key)?.filter(|value| !value.is_empty()));
        }
        let Some(at) = self.resolved.at.filter(|_| key.is_versioned()) else {
            return tree.get(key);
        };
        if tree.get(key)?.map(birth_of).transpose()?.is_some_and(|birth| birth <= at) {
            return tree.get(key);
        }
        match tree.past_outliving(key, at)?.filter(|past| past.birth <= at) {
            Some(past) if past.state == PastState::Erased => Err(Refusal::Gone.into()),
            // Borrow the value from the catalog, and skip the byte that holds its `PastState`.
            Some(past) => Ok(tree.get(&past.record_key())?.and_then(|value| value.get(1..))),
            None => Ok(None),
        }
    }

    /// Visits, in order, the records from `from` on that begin with its first `shared` bytes.
    pub(crate) fn scan_records(
        &mut self,
        from: &Key,
        shared: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.await_holder(from)?;
        if self.resolved.view == View::Present || !from.is_versioned() {
            return self.raw_scan(from, shared, visit);
        }
        if let Some(id) = self.draft() {
            self.tables.drafts.note_read(id, &from[..PREFIX_BYTES])?;
        }
        // Merge the sources. `heads` has the next record of each.
        let present = Source::Present(self.resolved.at.unwrap_or(Instant::NEVER));
        let sources =
            [self.draft().map(Source::Draft), Some(present), self.resolved.at.map(Source::Past)];
        let tree = self.state.tree_mut();
        let mut heads = SmallVec::<[(Source, Option<OwnedRecord>); 3]>::new();
        for source in sources.into_iter().flatten() {
            heads.push((source, source.first(tree, from, shared)?));
        }
        // Of equal keys this takes the first, which is the draft's.
        while let Some((key, value)) =
            heads.iter().filter_map(|(_, head)| head.as_ref()).min_by_key(|(key, _)| &key[..])
        {
            if !value.is_empty() && visit(key, value)?.is_break() {
                break;
            }
            let next = key.clone().successor();
            for (source, head) in &mut heads {
                if head.as_ref().is_some_and(|(key, _)| **key < *next) {
                    *head = source.first(tree, &next, shared)?;
                }
            }
        }
        Ok(())
    }
}
