//! The commit batch: all the changes that one commit makes durable, and the writing of them.
//!
//! A batch is taken under the main lock and written without it, so that steps go on during the I/O.
//!
//! Invariants: a batch ends between two steps, and leaves no dirty page behind. So a crash keeps a
//! prefix of the steps, each of them whole.

use crate::base::block::{BLOCK_SIZE, Page};
use crate::base::error::Result;
use crate::base::sabotage::Sabotage;
use crate::base::units::{BlockNo, ChangeSeq, ObjectId};
use crate::device::volume::Caching;
use crate::engine::pending::Uncommitted;
use crate::engine::shared::Engine;
use crate::engine::state::State;
use crate::format::log::{Log, LogRecord};
use crate::format::totals::Totals;

/// If a commit has no more data blocks than this, they are carried: written inside its log group,
/// and to their own places only at the next checkpoint. That is faster, because the log's blocks
/// have been written before, so the host can sync them without a commit of its own journal.
const CARRIED_BLOCKS_MAX: usize = 32;
/// An upper bound on the bytes that one carried block adds to a group.
const CARRY_BYTES: usize = BLOCK_SIZE + 16;
/// How far ahead of the next object number each commit records it. Numbers up to there can be given
/// out with no commit, and a crash still cannot make one be given out twice.
const NUMBERS_RESERVED: u64 = 1 << 16;

/// The changes of all the steps since the previous batch.
pub(crate) struct CommitBatch {
    /// The totals after the last of those steps, with `next_number` set ahead.
    pub totals: Totals,
    /// The last of those steps.
    seq: ChangeSeq,
    /// The encoded log records.
    records: Vec<u8>,
    /// The file data that goes into the log after them.
    carried: Vec<(BlockNo, Page)>,
    /// The file data that must be written to its blocks.
    blocks: Vec<(BlockNo, Page)>,
    /// Whether our cache keeps that data afterwards. If not, it is left in the host's.
    is_kept: bool,
}

/// Whether a commit now would be one short write to the log.
pub(super) fn is_small(state: &State) -> bool {
    state.uncommitted_pages() <= CARRIED_BLOCKS_MAX
        && state.pending.uncommitted.records.len() <= CARRIED_BLOCKS_MAX * BLOCK_SIZE
}

/// Whether the log has room for everything uncommitted.
pub(crate) fn fits(state: &State, log: &Log) -> bool {
    let Uncommitted { records, blocks } = &state.pending.uncommitted;
    let carried = if blocks.len() <= CARRIED_BLOCKS_MAX { blocks.len() } else { 0 };
    log.has_room(state.pending.log_tail, records.len() + carried * CARRY_BYTES)
}

impl CommitBatch {
    /// Takes everything uncommitted out of `state`. Every dirty page must have been given a block.
    /// With `may_carry`, a small amount of data goes into the log records.
    pub(crate) fn take(state: &mut State, may_carry: bool) -> Self {
        debug_assert!(state.cache.dirty.is_empty(), "a commit would leave out a dirty page");
        debug_assert_eq!(state.undo.len(), 0, "a commit would include half of a step");
        // The next batch starts with room for a small commit, so that it need not grow in steps.
        let next = Uncommitted { records: Vec::with_capacity(2 * BLOCK_SIZE), blocks: Vec::new() };
        let Uncommitted { records, mut blocks } =
            std::mem::replace(&mut state.pending.uncommitted, next);
        let mut carried = Vec::new();
        if may_carry && blocks.len() <= CARRIED_BLOCKS_MAX {
            std::mem::swap(&mut carried, &mut blocks);
            state.pending.uncheckpointed.carried.extend_from_slice(&carried);
        }
        let is_kept = state.will_keep(blocks.len());
        state.hurried_commits = state.hurried_commits.saturating_sub(1);
        let next_number = ObjectId(state.totals.next_number.0.saturating_add(NUMBERS_RESERVED));
        Self {
            totals: Totals { next_number, ..state.totals },
            seq: state.pending.latest,
            records,
            carried,
            is_kept,
            blocks,
        }
    }

    /// Writes the file data that is not carried, with no barrier.
    pub(super) fn write_data(&mut self, engine: &Engine) -> Result<()> {
        let caching = if self.is_kept { Caching::None } else { Caching::Host };
        engine.volume.write_scattered(&mut self.blocks, caching)?;
        Ok(())
    }

    /// Lets the cache evict the data that has been written. It takes the main lock for a little at
    /// a time.
    pub(super) fn unpin(&mut self, engine: &Engine) {
        for part in std::mem::take(&mut self.blocks).chunks(256) {
            engine.locked.let_waiters_in();
            engine.state().cache.unpin(part, self.is_kept);
        }
    }

    /// Makes the batch durable: writes its data and its log group, and issues one barrier.
    pub(crate) fn log(mut self, engine: &Engine, log: &mut Log) -> Result<()> {
        self.write_data(engine)?;
        for (block, page) in &self.carried {
            LogRecord::Carry { block: *block, data: page }.encode(&mut self.records);
        }
        log.append(&engine.volume, self.totals, &self.records)?;
        if !Sabotage::NoCommitBarrier.is_on() {
            engine.volume.barrier()?;
        }
        // If a replica has failed, the superblocks must say so before the commit is acknowledged.
        // Otherwise a restart could trust that replica, and lose this group.
        if engine.volume.listed_replicas_changed() {
            engine.superblock.lock().publish(&engine.volume)?;
        }
        self.unpin(engine);
        self.acknowledge(engine);
        Ok(())
    }

    /// Records that the batch is durable, so that a sync of its changes returns at once.
    pub(super) fn acknowledge(&self, engine: &Engine) {
        let mut state = engine.state();
        debug_assert!(self.seq <= state.pending.latest, "a change is durable before it was made");
        state.pending.numbers_reserved =
            state.pending.numbers_reserved.max(self.totals.next_number);
        state.events.commits += 1;
        engine.set_durable(self.seq);
    }
}
