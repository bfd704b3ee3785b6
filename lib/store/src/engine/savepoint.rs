//! Changing the state atomically: take a savepoint, write records and pages, and then either accept
//! the changes or roll back to the savepoint.
//!
//! Invariants: the main lock is held throughout, so nobody sees changes that are later rolled back.
//! Savepoints do not nest.

use crate::base::error::{Damage, Refusal, Result};
use crate::base::sabotage::Sabotage;
use crate::base::units::{ChangeSeq, ObjectId, PageNo};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::engine::cache::DirtyPage;
use crate::engine::limits::Backlog;
use crate::engine::space;
use crate::engine::state::State;
use crate::engine::undo::UndoLog;
use crate::format::key::Key;
use crate::format::log::LogRecord;
use crate::format::node::RECORD_BYTES_MAX;
use crate::format::totals::Totals;

/// The state before a step's first change, as far as the undo log does not record it.
pub(crate) struct Savepoint {
    pub totals: Totals,
    /// `space::spare_blocks` before the step. The checks at the end of the step use it.
    pub spare_blocks: u64,
    /// The length of the uncommitted log records, to which a rollback truncates them.
    records: usize,
    /// The same for the list of intentions.
    intentions: usize,
    moved_blocks: u64,
    dirty_stretches: u64,
}

impl State {
    /// Begins a set of changes. It fails with [`WouldBlock`] if the backlog has reached `waits_at`,
    /// or if there is no room for even the smallest change. `is_applying` says that they are
    /// those of a draft that has committed.
    pub(crate) fn savepoint(&self, is_applying: bool, waits_at: Backlog) -> Result<Savepoint> {
        debug_assert_eq!(self.undo.len(), 0, "the last step was neither accepted nor rolled back");
        let spare_blocks = space::spare_blocks(self);
        if self.read_only && is_applying {
            // The store turned read-only in the middle of a draft's commit. Readers must not see
            // half of it, so let the commit finish in memory.
        } else if self.read_only {
            return Err(Refusal::ReadOnly.into());
        } else if self.needs_checkpoint(waits_at) {
            return Err(WouldBlock::new(WaitFor::Checkpoint).into());
        } else if self.needs_commit(waits_at) {
            return Err(WouldBlock::new(WaitFor::Commit).into());
        } else if spare_blocks < space::FLOOR_BLOCKS {
            return Err(WouldBlock::new(WaitFor::Floor).into());
        }
        Ok(Savepoint {
            totals: self.totals,
            spare_blocks,
            records: self.pending.uncommitted.records.len(),
            intentions: self.pending.uncheckpointed.intentions.len(),
            moved_blocks: self.pending.uncheckpointed.moved_blocks,
            dirty_stretches: self.cache.dirty_stretches,
        })
    }

    /// What has been overwritten since the savepoint.
    pub(crate) fn undo_log(&self) -> &UndoLog {
        &self.undo
    }

    /// Sets a record, or removes it if `value` is `None`, and logs that. Returns by how many bytes
    /// the catalog has grown.
    pub(crate) fn write_record(&mut self, key: Key, value: Option<&[u8]>) -> Result<isize> {
        if key.len() + value.map_or(0, <[u8]>::len) > RECORD_BYTES_MAX {
            return Err(Damage::Malformed("a record is too large").into());
        }
        let old_len = self.undo.set_record(&mut self.tree, key, value)?;
        let (key, log) = (self.undo.last_key(), &mut self.pending.uncommitted.records);
        match value {
            Some(value) => LogRecord::Put { key, value }.encode(log),
            None => LogRecord::Delete { key }.encode(log),
        }
        let size = |len: Option<usize>| len.map_or(0, |len| (key.len() + len).cast_signed());
        Ok(size(value.map(<[u8]>::len)) - size(old_len))
    }

    /// Sets a dirty page, or removes it if `page` is `None`.
    pub(crate) fn write_page(&mut self, key: (ObjectId, PageNo), page: Option<DirtyPage>) {
        let old = match page {
            Some(page) => self.cache.dirty.insert(key, page),
            None => self.cache.dirty.remove(&key),
        };
        self.undo.push_page(key, old);
    }

    /// Notes that the pages about to be written do not continue a stretch of dirty pages, and so
    /// will need an extent of their own.
    pub(crate) fn begin_dirty_stretch(&mut self) {
        self.cache.dirty_stretches += 1;
    }

    /// Keeps the changes since `savepoint`. The next commit makes them durable.
    pub(crate) fn accept(&mut self, savepoint: Savepoint) {
        debug_assert!(self.totals.clock >= savepoint.totals.clock, "the clock ran backwards");
        self.pending.latest = ChangeSeq(self.pending.latest.0 + 1);
        let intentions = self.pending.uncheckpointed.intentions[savepoint.intentions..].iter();
        // Freed blocks leave the cache now, but return to the pool only after a checkpoint.
        for intention in intentions.filter(|intention| !intention.allocates()) {
            self.cache.forget(intention.run);
            if Sabotage::EarlyReuse.is_on() {
                self.pool.release(intention.run);
            }
        }
        self.end_changes();
    }

    /// Takes back the changes since `savepoint`. If a damaged catalog prevents that, the store
    /// turns read-only, so that half of a step never reaches the disk.
    pub(crate) fn roll_back(&mut self, savepoint: Savepoint) {
        self.read_only |= self.undo.apply(&mut self.tree, &mut self.cache).is_err();
        self.totals = savepoint.totals;
        self.pending.uncommitted.records.truncate(savepoint.records);
        self.pending.uncheckpointed.intentions.truncate(savepoint.intentions);
        self.pending.uncheckpointed.moved_blocks = savepoint.moved_blocks;
        self.cache.dirty_stretches = savepoint.dirty_stretches;
        self.end_changes();
    }

    /// Forgets the old values. Nothing can be undone after that, so it is safe to merge small
    /// nodes.
    fn end_changes(&mut self) {
        self.undo.clear();
        self.tree.tidy();
    }
}
