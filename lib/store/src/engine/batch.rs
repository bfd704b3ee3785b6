//! TODO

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

/// Up to this many blocks ride in the log, whose blocks the host can sync without a journal commit.
const CARRIED_BLOCKS_MAX: usize = 32;
/// More than the bytes that one carried block adds to a group.
const CARRY_BYTES: usize = BLOCK_SIZE + 16;
/// How many object numbers each commit reserves.
const NUMBERS_RESERVED: u64 = 1 << 16;

/// Every change up to one moment.
pub(crate) struct CommitBatch {
    pub totals: Totals,
    seq: ChangeSeq,
    records: Vec<u8>,
    /// The data that must be written to its blocks.
    blocks: Vec<(BlockNo, Page)>,
}

/// Whether the log has room for everything uncommitted.
pub(crate) fn fits(state: &State, log: &Log) -> bool {
    let Uncommitted { records, blocks } = &state.pending.uncommitted;
    let carried = if blocks.len() <= CARRIED_BLOCKS_MAX { blocks.len() } else { 0 };
    log.has_room(state.pending.log_tail, records.len() + carried * CARRY_BYTES)
}

impl CommitBatch {
    /// Takes everything uncommitted. No page may be dirty.
    pub(crate) fn take(state: &mut State, may_carry: bool) -> Self {
        debug_assert!(state.cache.dirty.is_empty(), "a commit would leave out a dirty page");
        let Uncommitted { mut records, mut blocks } =
            std::mem::take(&mut state.pending.uncommitted);
        if may_carry && blocks.len() <= CARRIED_BLOCKS_MAX {
            for (block, page) in &blocks {
                LogRecord::Carry { block: *block, data: page }.encode(&mut records);
            }
            state.pending.uncheckpointed.carried.append(&mut blocks);
        }
        let next_number = ObjectId(state.totals.next_number.0.saturating_add(NUMBERS_RESERVED));
        Self {
            totals: Totals { next_number, ..state.totals },
            seq: state.pending.latest,
            records,
            blocks,
        }
    }

    pub(crate) fn write_data(&mut self, engine: &Engine) -> Result<()> {
        engine.volume.write_scattered(&mut self.blocks, Caching::None)?;
        engine.state().unpin(&std::mem::take(&mut self.blocks));
        Ok(())
    }

    /// Makes the cut durable through the log.
    pub(crate) fn log(mut self, engine: &Engine, log: &mut Log) -> Result<()> {
        engine.volume.write_scattered(&mut self.blocks, Caching::None)?;
        log.append(&engine.volume, self.totals, &self.records)?;
        if !Sabotage::NoCommitBarrier.is_on() {
            engine.volume.barrier()?;
        }
        // A replica that missed this group must be known to be stale before the group counts.
        if engine.volume.membership_changed() {
            engine.superblock.lock().publish(&engine.volume)?;
        }
        engine.state().unpin(&self.blocks);
        self.acknowledge(engine);
        Ok(())
    }

    pub(crate) fn acknowledge(&self, engine: &Engine) {
        let mut state = engine.state();
        debug_assert!(self.seq <= state.pending.latest, "a change is durable before it was made");
        state.pending.numbers_reserved =
            state.pending.numbers_reserved.max(self.totals.next_number);
        state.events.commits += 1;
        engine.set_durable(self.seq);
    }
}
