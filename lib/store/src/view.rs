//! Which state of the objects a step sees: the present, an instant, or a draft.
//!
//! The functions on objects read records through here, so they work alike in every view.

use crate::{
    DraftId, Error, Instant, ObjectId, Refusal, Result, Txn,
    catalog::{Key, Past, Standing, Tree, birth_of},
    draft, history,
};
use smallvec::SmallVec;
use std::ops::ControlFlow;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum View {
    #[default]
    Present,
    Past(Instant, Keeper),
    Draft(DraftId),
}

/// What keeps the records that a view of the past needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Keeper {
    /// Automatic history, which has no scratch files.
    History,
    Snapshot,
    /// Whatever keeps this version of this file. The view shows nothing else.
    Version(ObjectId),
    Draft(DraftId),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Lens {
    pub view: View,
    /// The instant that the view shows, or that its draft lies over. `None` for the present.
    pub at: Option<Instant>,
}

impl Lens {
    /// For an instant that the caller knows to be retained.
    pub fn past(at: Instant, keeper: Keeper) -> Self {
        Self { view: View::Past(at, keeper), at: Some(at) }
    }
}

/// One of the places that a view's records come from.
#[derive(Clone, Copy)]
enum Source {
    Draft(DraftId),
    Present(Instant),
    Past(Instant),
}

type Record = (Key, Vec<u8>);

impl Source {
    fn first(self, tree: &mut Tree, from: &[u8], shared: usize) -> Result<Option<Record>> {
        let mut found = None;
        let mut take = |is_seen: bool, key: &[u8], value: &[u8]| {
            found = is_seen.then(|| (Key::from(key), value.to_vec()));
            Ok(if is_seen { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        };
        match self {
            Self::Draft(id) => {
                let own = draft::key(id, from);
                let prefix = own.len() - from.len();
                tree.scan(&own, prefix + shared, |key, value| take(true, &key[prefix..], value))
            }
            Self::Present(at) => {
                tree.scan(from, shared, |key, value| take(birth_of(value)? <= at, key, value))
            }
            Self::Past(at) => Past::scan(tree, from, shared, |past| {
                take(past.life().contains(&at), &past.key, &past.value)
            }),
        }?;
        Ok(found)
    }
}

impl Txn<'_> {
    pub fn view(&self) -> View {
        self.lens.view
    }

    /// What a draft lies over.
    pub fn basis(&self, id: DraftId) -> Result<View> {
        Ok(self
            .state
            .drafts
            .basis(id)?
            .map_or(View::Present, |at| View::Past(at, Keeper::Draft(id))))
    }

    /// Has the rest of the step see `view`, unless that has ceased to exist.
    pub fn enter(&mut self, view: View) -> Result<()> {
        if view != self.lens.view {
            let at = self.through(Lens::default(), |tx| match view {
                View::Present => Ok(None),
                View::Past(at, keeper) => history::confirm(tx, at, keeper).map(|()| Some(at)),
                View::Draft(id) => tx.state.drafts.basis(id),
            })?;
            self.lens = Lens { view, at };
        }
        Ok(())
    }

    /// Runs `work` in another view.
    pub fn within<T, E: From<Error>>(
        &mut self,
        view: View,
        work: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        self.through(self.lens, |tx| {
            tx.enter(view)?;
            work(tx)
        })
    }

    pub(crate) fn through<T>(&mut self, lens: Lens, work: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.lens, lens);
        let outcome = work(self);
        self.lens = outer;
        outcome
    }

    pub(crate) fn draft(&self) -> Option<DraftId> {
        if let View::Draft(id) = self.lens.view { Some(id) } else { None }
    }

    /// A record's value, with its birth.
    pub(crate) fn record(&mut self, key: &Key) -> Result<Option<&[u8]>> {
        if let Some(id) = self.draft().filter(|_| key.is_versioned()) {
            self.state.drafts.note_read(id, key)?;
        }
        self.peek(key)
    }

    /// Like [`Self::record`], but a draft does not come to depend on it.
    pub(crate) fn peek(&mut self, key: &Key) -> Result<Option<&[u8]>> {
        let own = self.draft().map(|id| draft::key(id, key));
        let tree = &mut self.state.tree;
        if let Some(own) = own
            && tree.get(&own)?.is_some()
        {
            return Ok(tree.get(&own)?.filter(|value| !value.is_empty()));
        }
        let Some(at) = self.lens.at.filter(|_| key.is_versioned()) else { return tree.get(key) };
        if tree.get(key)?.map(birth_of).transpose()?.is_some_and(|birth| birth <= at) {
            return tree.get(key);
        }
        match Past::outliving(tree, key, at)?.filter(|past| past.birth <= at) {
            Some(past) if past.standing == Standing::Erased => Err(Refusal::Gone.into()),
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
        if self.lens.view == View::Present || !from.is_versioned() {
            return self.state.tree.scan(from, shared, visit);
        }
        if let Some(id) = self.draft() {
            self.state.drafts.note_read(id, &from[..crate::catalog::key::PREFIX_BYTES])?;
        }
        let present = Source::Present(self.lens.at.unwrap_or(Instant::NEVER));
        let sources =
            [self.draft().map(Source::Draft), Some(present), self.lens.at.map(Source::Past)];
        let tree = &mut self.state.tree;
        let mut heads = SmallVec::<[(Source, Option<Record>); 3]>::new();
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
