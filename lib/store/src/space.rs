//! Whether there is room for a change, and keeping the pool stocked with space from the host.
//!
//! A change is accepted only if the pool can hold everything already accepted, in the worst case,
//! and a reserve besides. Changes that free space may dip into the reserve, down to a floor that
//! any one of them fits in.

use crate::{
    CylinderNo, Error, Refusal, Result, Store, checkpoint,
    cylinder::{Atlas, Bitmap},
    objects::reclaim,
    state::State,
    volume::is_host_full,
};
use std::cmp::Reverse;

/// More blocks than the nodes that one change can dirty.
pub const FLOOR_BLOCKS: u64 = 256;
/// What a change may need beyond its own data, when a checkpoint has just cleaned its nodes.
const SLACK_BLOCKS: u64 = 128;

pub fn reserve_blocks(state: &State) -> u64 {
    FLOOR_BLOCKS + (state.data_blocks / 128).clamp(64, 8192)
}

/// The pool's blocks that nothing accepted so far can need.
pub fn spare_blocks(state: &State) -> u64 {
    let pages = state.data.dirty.len() as u64;
    // Placing a stretch of pages can dirty a path of nodes, and adds at worst a record per page.
    let placing = state.dirty_stretches * 2 * (state.tree.depth() + 1) + pages / 16;
    let promised = pages + placing + 2 * state.tree.dirty_nodes() as u64;
    state.pool.free_blocks().saturating_sub(promised)
}

pub fn capacity_blocks(state: &State) -> u64 {
    state.data_blocks.saturating_sub(reserve_blocks(state) + SLACK_BLOCKS)
}

/// What clients can still store, once pending frees have taken effect.
pub fn free_blocks(state: &State) -> u64 {
    let used = state.totals.data_blocks.saturating_add(2 * state.tree.nodes());
    capacity_blocks(state).saturating_sub(used)
}

/// How many spare blocks the pool should hold, so that writers seldom wait for the host.
fn stock_blocks(state: &State) -> u64 {
    reserve_blocks(state) + u64::from(state.pool.geometry.cylinder_blocks)
}

/// Whether the pool is running low although the image has more to give.
pub fn needs_stock(state: &State) -> bool {
    let (spare, stock) = (spare_blocks(state), stock_blocks(state));
    spare < stock * 3 / 4 && free_blocks(state) > stock
}

/// Waits until a change that adds `blocks` fits, freeing whatever can be freed first.
pub fn make_room(store: &Store, blocks: u64) -> Result<()> {
    let wanted = reserve_blocks(&store.state.lock()) + SLACK_BLOCKS + blocks;
    if stock(store, &mut store.atlas.lock(), wanted)? {
        return Ok(());
    }
    while reclaim::step(store)? {}
    let hopeless = free_blocks(&store.state.lock()) < blocks;
    if hopeless { Err(Refusal::NoSpace.into()) } else { settle(store, wanted) }
}

/// Waits until a change that frees space fits.
pub fn make_floor(store: &Store) -> Result<()> {
    let enough = stock(store, &mut store.atlas.lock(), FLOOR_BLOCKS)?;
    if enough { Ok(()) } else { settle(store, FLOOR_BLOCKS) }
}

/// Checkpoints, which releases pending frees and turns worst cases into actual ones.
fn settle(store: &Store, wanted: u64) -> Result<()> {
    checkpoint::run(store)?;
    let mut atlas = store.atlas.lock();
    if stock(store, &mut atlas, wanted)? {
        return Ok(());
    }
    // Others may have spent the space meanwhile, but only on paper if their changes are pending.
    let settled_room = store.state.lock().pool.free_blocks() >= wanted;
    if settled_room { Ok(()) } else { Err(Refusal::NoSpace.into()) }
}

/// Adds cylinders to the pool until it is well stocked. Says whether `wanted` blocks are spare.
pub fn stock(store: &Store, atlas: &mut Atlas, wanted: u64) -> Result<bool> {
    let spare = || spare_blocks(&store.state.lock());
    let goal = stock_blocks(&store.state.lock()).max(wanted);
    if spare() < goal {
        let mut outside: Vec<_> = atlas.geometry.all_cylinders().collect();
        {
            let state = store.state.lock();
            outside.retain(|&c| !state.pool.contains(c) && atlas.free_blocks(c) > 0);
        }
        // Those that the host granted before a restart come first: they cannot be refused.
        outside.sort_by_key(|&c| (!atlas.summary(c).granted, Reverse(atlas.free_blocks(c)), c));
        let mut host_is_full = false;
        for cylinder in outside {
            if spare() >= goal {
                break;
            }
            if !host_is_full || atlas.summary(cylinder).taken > 0 {
                host_is_full |= !admit(store, atlas, cylinder)?;
            }
        }
    }
    Ok(spare() >= wanted)
}

/// Puts a cylinder in the pool, unless the host has no space for it.
fn admit(store: &Store, atlas: &mut Atlas, cylinder: CylinderNo) -> Result<bool> {
    let taken = store.vital(atlas.bitmap(cylinder))?;
    match grant(store, atlas, cylinder) {
        Ok(()) => store.state.lock().pool.admit(cylinder, taken),
        Err(Error::Io(error)) if is_host_full(&error) => {
            if !atlas.summary(cylinder).granted {
                give_back(store, atlas, cylinder, &taken);
            }
            return Ok(false);
        }
        Err(error) => return store.vital(Err(error)),
    }
    Ok(true)
}

pub fn grant(store: &Store, atlas: &mut Atlas, cylinder: CylinderNo) -> Result<()> {
    store.volume.grant(atlas.table_blocks(cylinder))?;
    store.volume.grant(atlas.geometry.run(cylinder, 0..atlas.geometry.data(cylinder).end))?;
    atlas.set_granted(cylinder, true);
    Ok(())
}

/// Takes surplus cylinders out of the pool, the fullest first, and returns them.
pub fn dismiss_surplus(state: &mut State) -> Vec<CylinderNo> {
    let keep = stock_blocks(state) + u64::from(state.pool.geometry.cylinder_blocks) / 2;
    let mut idle: Vec<_> = state.pool.members().filter(|&(_, _, idle)| idle).collect();
    idle.sort_by_key(|&(cylinder, free, _)| (free, Reverse(cylinder)));
    let mut dismissed = Vec::new();
    for (cylinder, free, _) in idle {
        if free == 0 || spare_blocks(state) >= keep + u64::from(free) {
            state.pool.dismiss(cylinder);
            dismissed.push(cylinder);
        }
    }
    dismissed
}

/// Returns the free blocks of a cylinder outside the pool to the host.
pub fn give_back(store: &Store, atlas: &Atlas, cylinder: CylinderNo, taken: &Bitmap) {
    /// Smaller holes would cost the host more in bookkeeping than they return.
    const HOLE_BLOCKS_MIN: usize = 16;
    let data = atlas.geometry.data(cylinder);
    let (mut at, end) = (data.start as usize, data.end as usize);
    while let Some(gap) = taken[at..end].first_zero() {
        let start = at + gap;
        at = start + taken[start..end].leading_zeros();
        if at - start >= HOLE_BLOCKS_MIN {
            store.volume.release(atlas.geometry.run(cylinder, start as u32..at as u32));
        }
    }
    // An empty cylinder's map is blank. The first one keeps its head, which holds the log.
    if taken.not_any() && cylinder.0 > 0 {
        store.volume.release(atlas.geometry.run(cylinder, 3..data.start));
    }
}
