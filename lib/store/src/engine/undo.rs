//! The undo log: what the running step has overwritten, so that it can be put back.
//!
//! Invariants: the log is empty between steps, and rolling back never needs the disk, since every
//! node that the step changed is dirty and so still cached.

use crate::base::error::Result;
use crate::base::units::{ObjectId, PageNo};
use crate::btree::tree::Tree;
use crate::engine::cache::{DataCache, DirtyPage};
use crate::format::key::Key;
use std::ops::Range;

/// One thing that the step has changed, with what it was before.
enum Undo {
    /// A catalog record was set or removed. `old` is where its former value is in
    /// [`UndoLog::old_values`], or `None` if there was no such record.
    Record { key: Key, old: Option<Range<usize>> },
    /// A dirty page was set or removed. `old` is `None` if the page was not dirty.
    Page { key: (ObjectId, PageNo), old: Option<DirtyPage> },
}

/// The changes of the running step, in order. Its buffers are reused from step to step.
#[derive(Default)]
pub(crate) struct UndoLog {
    entries: Vec<Undo>,
    /// The former values of all the records, end to end, so that each needs no allocation of its
    /// own.
    old_values: Vec<u8>,
}

impl UndoLog {
    /// How many changes the step has made.
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// The key and the former value of change number `place`, if that was to a record.
    pub(crate) fn record(&self, place: usize) -> Option<(&Key, Option<&[u8]>)> {
        let Undo::Record { key, old } = self.entries.get(place)? else { return None };
        Some((key, old.clone().map(|old| &self.old_values[old])))
    }

    /// The keys of the records that the step has changed, in order.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Key> {
        (0..self.len()).filter_map(|place| Some(self.record(place)?.0))
    }

    /// Records what a dirty page was before the caller changed it.
    pub(super) fn push_page(&mut self, key: (ObjectId, PageNo), old: Option<DirtyPage>) {
        self.entries.push(Undo::Page { key, old });
    }

    /// Sets or removes a record of `tree`, and records its former value. Returns that value's
    /// length.
    pub(super) fn set_record(
        &mut self,
        tree: &mut Tree,
        key: Key,
        value: Option<&[u8]>,
    ) -> Result<Option<usize>> {
        let mut old = None;
        tree.set(&key, value, |value| {
            let start = self.old_values.len();
            self.old_values.extend_from_slice(value);
            old = Some(start..self.old_values.len());
        })?;
        let old_len = old.as_ref().map(Range::len);
        self.entries.push(Undo::Record { key, old });
        Ok(old_len)
    }

    /// The key of the record that was set last.
    pub(super) fn last_key(&self) -> &[u8] {
        self.record(self.len().wrapping_sub(1)).map_or(&[], |(key, _)| key)
    }

    /// Puts everything back, the latest change first. It can fail only if the catalog is damaged so
    /// that its keys are out of order, and even then it puts back all that it can.
    pub(super) fn apply(&mut self, tree: &mut Tree, cache: &mut DataCache) -> Result<()> {
        let mut outcome = Ok(());
        while let Some(undo) = self.entries.pop() {
            match undo {
                Undo::Record { key, old } => {
                    let old = old.map(|range| &self.old_values[range]);
                    outcome = outcome.and(tree.set(&key, old, |_| ()));
                }
                Undo::Page { key, old: Some(page) } => drop(cache.dirty.insert(key, page)),
                Undo::Page { key, old: None } => drop(cache.dirty.remove(&key)),
            }
        }
        outcome
    }

    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.old_values.clear();
    }
}
