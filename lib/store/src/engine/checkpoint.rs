//! The checkpoint: writes the changed nodes and maps, so that the log and freed blocks can be reused.
//!
//! 1. Commit, and at the same cut freeze the dirty nodes and take the intentions. Clients go on.
//!    If the log has no room for that commit, the checkpoint itself is the commit.
//! 2. Write the data that rode in the log, the nodes and the maps, all to places that the last
//!    checkpoint does not use; then a barrier. A crash leaves the last checkpoint and its log.
//! 3. Write the superblocks. A crash leaves either checkpoint, and both are whole.
//! 4. Only now release the freed blocks and the log.

use crate::base::error::Result;
use crate::base::sabotage::Sabotage;
use crate::base::units::CylinderNo;
use crate::btree::dirty_nodes::DirtyNodes;
use crate::cylinders::maps::CylinderMaps;
use crate::device::volume::Caching;
use crate::engine::batch::{self, CommitBatch};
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
        || engine.volume.membership_changed();
    drop(state);
    if due { run_holding(engine, &mut maps, Logging::IfRoom) } else { engine.ensure_writable() }
}

/// Checkpoints on behalf of a writer that has been held back, unless someone else just has.
pub(crate) fn catch_up(engine: &Engine) -> Result<()> {
    run_if(engine, |state| state.needs_checkpoint(1))
}

pub(crate) fn run_if(engine: &Engine, wanted: impl Fn(&State) -> bool) -> Result<()> {
    let mut maps = engine.maps.lock();
    let wanted = wanted(&engine.state());
    if wanted { run_holding(engine, &mut maps, Logging::IfRoom) } else { Ok(()) }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Logging {
    IfRoom,
    /// The log is not in use yet: no superblock names its new epoch.
    Never,
}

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
    let nodes = tree.freeze(|| pool.allocate_node());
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
    // No group may follow a cut that is not durable, so the log stays locked if there is one.
    let _log = changed.then_some(log);
    engine.or_read_only(batch.write_data(engine).and_then(|()| checkpoint.write(engine, maps)))?;
    batch.acknowledge(engine);
    Ok(())
}

struct Checkpoint {
    nodes: DirtyNodes,
    uncheckpointed: Uncheckpointed,
    totals: Totals,
    log_start: LogCursor,
}

impl Checkpoint {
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

        let mut reuse = engine.reuse.write();
        let mut state = engine.state();
        state.events.checkpoints += 1;
        state.events.rebuilt_maps = maps.rebuilt_maps;
        *reuse = state.events.checkpoints;
        state.pending.log_tail = self.log_start.position;
        state.tree.thaw(&moved);
        state.unpin(carried);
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

/// Returns freed blocks to the pool, and names the cylinders whose free space the host may have.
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
