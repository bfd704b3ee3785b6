//! The checkpoint: writes the changed catalog nodes and cylinder maps, so that the log and the
//! freed blocks can be reused.
//!
//! 1. Commit. Under the same hold of the main lock, freeze the dirty nodes and take the intentions.
//!    Clients then go on. If the log has no room for that commit, the checkpoint itself makes the
//!    batch durable.
//! 2. Write the file data that was carried in the log, the nodes and the maps. Issue a barrier. A
//!    crash up to here leaves the last checkpoint and its log.
//! 3. Write the superblocks. A crash leaves either checkpoint, and both are whole.
//! 4. Only now release the freed blocks and the log.
//!
//! Invariants: nothing that the last checkpoint or its log needs is overwritten before step 4. Only
//! one checkpoint runs at a time, since it holds the lock on the maps.

use crate::base::error::Result;
use crate::base::sabotage::Sabotage;
use crate::base::units::CylinderNo;
use crate::btree::dirty_nodes::DirtyNodes;
use crate::cylinders::maps::CylinderMaps;
use crate::device::volume::Caching;
use crate::engine::batch::{self, CommitBatch};
use crate::engine::limits::Backlog;
use crate::engine::pending::Uncheckpointed;
use crate::engine::shared::Engine;
use crate::engine::state::State;
use crate::engine::{placement, supply};
use crate::format::cylinder_map::Intention;
use crate::format::log::LogCursor;
use crate::format::totals::Totals;
use std::collections::BTreeSet;

/// Checkpoints, unless there is nothing to write.
pub(crate) fn run(engine: &Engine) -> Result<()> {
    let mut maps = engine.maps.lock();
    let state = engine.state();
    let due = state.tree.dirty_nodes() > 0
        || !state.cache.dirty.is_empty()
        || !engine.is_durable(state.pending.latest)
        || maps.has_unwritten_changes()
        || engine.volume.listed_replicas_changed();
    drop(state);
    if due { run_holding(engine, &mut maps, Logging::IfRoom) } else { engine.ensure_writable() }
}

/// Checkpoints for a step that is waiting for one, unless another thread has just done so.
pub(crate) fn catch_up(engine: &Engine) -> Result<()> {
    run_if(engine, |state| state.needs_checkpoint(Backlog::Due))
}

/// Waits for any running checkpoint to end, and then checkpoints if `wanted` still says so.
pub(crate) fn run_if(engine: &Engine, wanted: impl Fn(&State) -> bool) -> Result<()> {
    let mut maps = engine.maps.lock();
    let wanted = wanted(&engine.state());
    if wanted { run_holding(engine, &mut maps, Logging::IfRoom) } else { Ok(()) }
}

/// Whether a checkpoint first commits its batch to the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Logging {
    /// It does if the batch fits. Other commits can then go on while the checkpoint is written.
    IfRoom,
    /// It does not. This is for opening a store: no superblock names the log's new epoch yet, so a
    /// group would not be replayed.
    Never,
}

/// Checkpoints, for a caller that holds the lock on the maps. A failure turns the store read-only.
pub(crate) fn run_holding(
    engine: &Engine,
    maps: &mut CylinderMaps,
    logging: Logging,
) -> Result<()> {
    let mut log = engine.log.lock();
    let mut state = engine.or_read_only(placement::place_all(engine))?;
    let changed = !engine.is_durable(state.pending.latest);
    let logged = logging == Logging::IfRoom && changed && batch::fits(&state, &log);
    let mut batch = CommitBatch::take(&mut state, false);
    let State { tree, pool, .. } = &mut *state;
    let nodes = tree.begin_checkpoint(|| pool.allocate_node());
    pool.settle();
    let uncheckpointed = std::mem::take(&mut state.pending.uncheckpointed);
    drop(state);

    let totals = batch.totals;
    let mut checkpoint = Checkpoint {
        nodes: engine.or_read_only(nodes)?,
        uncheckpointed,
        totals,
        log_start: log.head,
    };
    if logged {
        engine.or_read_only(batch.log(engine, &mut log))?;
        checkpoint.log_start = log.head;
        drop(log);
        return engine.or_read_only(checkpoint.write(engine, maps));
    }
    // This batch is not in the log, so a later group would be replayed without it after a crash. If
    // it has any changes, keep the log locked until the checkpoint has made them durable.
    let _log = changed.then_some(log);
    engine.or_read_only(batch.write_data(engine))?;
    batch.unpin(engine);
    engine.or_read_only(checkpoint.write(engine, maps))?;
    batch.acknowledge(engine);
    Ok(())
}

/// Everything that a checkpoint writes, as it was at the end of one commit batch.
struct Checkpoint {
    nodes: DirtyNodes,
    uncheckpointed: Uncheckpointed,
    totals: Totals,
    /// Where replay will begin: at the first group that this checkpoint does not include.
    log_start: LogCursor,
}

impl Checkpoint {
    /// Does steps 2 to 4 of the list at the top of this file.
    fn write(mut self, engine: &Engine, maps: &mut CylinderMaps) -> Result<()> {
        let Uncheckpointed { intentions, carried, .. } = &mut self.uncheckpointed;
        engine.volume.write_scattered(carried, Caching::None)?;
        let moved = self.nodes.write(&engine.volume, intentions)?;
        maps.perform(intentions)?;
        let table = maps.write_table()?;
        if !Sabotage::NoCheckpointBarrier.is_on() {
            engine.volume.barrier()?;
        }

        let mut superblock = engine.superblock.lock();
        superblock.geometry = maps.geometry;
        superblock.root = self.nodes.root;
        superblock.table = table;
        superblock.totals = self.totals;
        superblock.log_start = self.log_start;
        superblock.publish(&engine.volume)?;
        drop(superblock);
        maps.root = self.nodes.root;

        // Wait for the reads in progress, which may be of blocks that are about to be released.
        let mut reuse = engine.reuse.write();
        let mut state = engine.state();
        state.events.checkpoints += 1;
        state.events.rebuilt_maps = maps.rebuilt_maps;
        *reuse = state.events.checkpoints;
        debug_assert!(
            self.log_start.position >= state.pending.log_tail,
            "the log's tail moved back"
        );
        state.pending.log_tail = self.log_start.position;
        state.tree.end_checkpoint(&moved);
        state.cache.unpin(carried, true);
        let outside = release(&mut state, intentions);
        drop((state, reuse));

        for cylinder in outside {
            maps.set_preallocated(cylinder, false);
            let taken = maps.bitmap(cylinder)?;
            supply::release_to_host(engine, maps, cylinder, &taken);
        }
        Ok(())
    }
}

/// Returns freed blocks to the pool, and takes surplus cylinders out of it. Returns the cylinders
/// outside the pool that have new free space to give back to the host.
fn release(state: &mut State, intentions: &[Intention]) -> BTreeSet<CylinderNo> {
    let mut outside = BTreeSet::new();
    for freed in intentions.iter().filter(|intention| !intention.allocates()) {
        match state.pool.geometry().locate(freed.run) {
            Some((cylinder, _)) if !state.pool.contains(cylinder) => drop(outside.insert(cylinder)),
            _ => state.pool.release(freed.run),
        }
    }
    outside.extend(supply::dismiss_surplus(state));
    outside
}
