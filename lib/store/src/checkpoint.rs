//! The checkpoint: writes the changed nodes and maps, so that the log and freed blocks can be reused.
//!
//! 1. Commit, and at the same cut freeze the dirty nodes and take the intentions. Clients go on.
//!    If the log has no room for that commit, the checkpoint itself is the commit.
//! 2. Write the data that rode in the log, the nodes and the maps, all to places that the last
//!    checkpoint does not use; then a barrier. A crash leaves the last checkpoint and its log.
//! 3. Write the superblocks. A crash leaves either checkpoint, and both are whole.
//! 4. Only now release the freed blocks and the log.

use crate::{
    CylinderNo, Result, Store,
    catalog::Snapshot,
    commit::{self, Cut},
    cylinder::{Atlas, Intention},
    sabotage::Sabotage,
    space,
    state::{State, Unsettled},
    volume::Caching,
};
use std::collections::BTreeSet;

/// Checkpoints, unless there is nothing to write.
pub fn run(store: &Store) -> Result<()> {
    let mut atlas = store.atlas.lock();
    let state = store.state.lock();
    let due = state.tree.dirty_nodes() > 0
        || !state.data.dirty.is_empty()
        || !store.is_durable(state.latest)
        || atlas.has_unwritten_changes()
        || store.volume.membership_changed();
    drop(state);
    if due { run_holding(store, &mut atlas, Logging::IfRoom) } else { store.ensure_writable() }
}

/// Checkpoints on behalf of a writer that has been held back, unless someone else just has.
pub fn relieve(store: &Store) -> Result<()> {
    run_if(store, |state| state.needs_checkpoint(1))
}

pub fn run_if(store: &Store, wanted: impl Fn(&State) -> bool) -> Result<()> {
    let mut atlas = store.atlas.lock();
    let wanted = wanted(&store.state.lock());
    if wanted { run_holding(store, &mut atlas, Logging::IfRoom) } else { Ok(()) }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Logging {
    IfRoom,
    /// The log is not in use yet: no superblock names its new epoch.
    Never,
}

pub fn run_holding(store: &Store, atlas: &mut Atlas, logging: Logging) -> Result<()> {
    let mut log = store.log.lock();
    let mut state = store.vital(commit::place_all(store))?;
    let changed = !store.is_durable(state.latest);
    let logged = logging == Logging::IfRoom && changed && commit::fits(&state, &log);
    let mut cut = Cut::take(&mut state, false);
    let State { tree, pool, .. } = &mut *state;
    let snapshot = tree.freeze(|| pool.allocate_node());
    pool.settle();
    let unsettled = std::mem::take(&mut state.unsettled);
    drop(state);

    let totals = cut.totals;
    let mut frozen =
        Frozen { snapshot: store.vital(snapshot)?, unsettled, totals, log_start: log.head };
    if logged {
        store.vital(cut.log(store, &mut log))?;
        frozen.log_start = log.head;
        drop(log);
        return store.vital(frozen.write(store, atlas));
    }
    // No group may follow a cut that is not durable, so the log stays locked if there is one.
    let _log = changed.then_some(log);
    store.vital(cut.write_data(store).and_then(|()| frozen.write(store, atlas)))?;
    cut.acknowledge(store);
    Ok(())
}

struct Frozen {
    snapshot: Snapshot,
    unsettled: Unsettled,
    totals: crate::superblock::Totals,
    log_start: crate::log::Cursor,
}

impl Frozen {
    fn write(mut self, store: &Store, atlas: &mut Atlas) -> Result<()> {
        let Unsettled { intentions, carried, .. } = &mut self.unsettled;
        store.volume.write_scattered(carried, Caching::None)?;
        let moved = self.snapshot.write(&store.volume, intentions)?;
        atlas.perform(intentions)?;
        let table = atlas.write_table()?;
        if !Sabotage::NoCheckpointBarrier.is_on() {
            store.volume.barrier()?;
        }

        let mut superblock = store.superblock.lock();
        superblock.geometry = atlas.geometry;
        superblock.root = self.snapshot.root;
        superblock.table = table;
        superblock.totals = self.totals;
        superblock.log_start = self.log_start;
        superblock.publish(&store.volume)?;
        drop(superblock);
        atlas.root = self.snapshot.root;

        let mut reuse = store.reuse.write();
        let mut state = store.state.lock();
        state.events.checkpoints += 1;
        state.events.rebuilt_maps = atlas.rebuilt_maps;
        *reuse = state.events.checkpoints;
        state.log_tail = self.log_start.position;
        state.tree.thaw(&moved);
        state.unpin(carried);
        let outside = release(&mut state, intentions);
        drop((state, reuse));

        for cylinder in outside {
            atlas.set_granted(cylinder, false);
            let taken = atlas.bitmap(cylinder)?;
            space::give_back(store, atlas, cylinder, &taken);
        }
        Ok(())
    }
}

/// Returns freed blocks to the pool, and names the cylinders whose free space the host may have.
fn release(state: &mut State, intentions: &[Intention]) -> BTreeSet<CylinderNo> {
    let mut outside = BTreeSet::new();
    for freed in intentions.iter().filter(|intention| !intention.allocates()) {
        match state.pool.geometry.locate(freed.run) {
            Some((cylinder, _)) if !state.pool.contains(cylinder) => drop(outside.insert(cylinder)),
            _ => state.pool.release(freed.run),
        }
    }
    outside.extend(space::dismiss_surplus(state));
    outside
}
