//! Whether there is room for a change, and keeping the pool stocked with space from the host.
//!
//! A change is accepted only if the pool can hold everything already accepted, in the worst case,
//! and a reserve besides. Changes that free space may dip into the reserve, down to a floor that
//! any one of them fits in.

use crate::{
    BLOCK_BYTES, CylinderNo, Error, Refusal, Result, Run, Stall, Store, checkpoint,
    cylinder::{Atlas, Bitmap},
    geometry::Geometry,
    history,
    objects::reclaim,
    sabotage::Sabotage,
    stall::Need,
    state::State,
    superblock::Totals,
    volume::is_host_full,
};
use std::cmp::Reverse;

/// More blocks than the nodes that one change can dirty.
pub const FLOOR_BLOCKS: u64 = 256;
/// A deletion that makes history stops here, so that deleting a snapshot always has the floor.
pub const CLEARANCE_BLOCKS: u64 = FLOOR_BLOCKS + 12;
/// One that takes space for good stops here, so that one which frees space always has the clearance.
pub const HEADROOM_BLOCKS: u64 = FLOOR_BLOCKS + 48;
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

/// What nothing occupies, once pending frees have taken effect.
fn vacant_blocks(state: &State) -> u64 {
    capacity_blocks(state).saturating_sub(used_blocks(state))
}

fn used_blocks(state: &State) -> u64 {
    let data = state.totals.data_blocks.saturating_add(state.totals.history.blocks);
    data.saturating_add(2 * state.tree.nodes())
}

/// What clients can still store. Automatic history counts, because it yields.
pub fn free_blocks(state: &State) -> u64 {
    let yielding = state.totals.history.yielding_bytes / BLOCK_BYTES;
    capacity_blocks(state).saturating_sub(used_blocks(state).saturating_sub(yielding))
}

/// Whether history should yield now, so that writers need not wait for it and find long runs.
pub fn is_crowded_by_history(state: &State) -> bool {
    let (capacity, yielding) =
        (capacity_blocks(state), state.totals.history.yielding_bytes / BLOCK_BYTES);
    yielding > capacity / 64 && vacant_blocks(state) < (capacity / 8).min(yielding / 2)
}

/// How many spare blocks the pool should hold, so that writers seldom wait for the host.
fn stock_blocks(state: &State) -> u64 {
    reserve_blocks(state) + u64::from(state.pool.geometry.cylinder_blocks)
}

/// Whether the pool is running low although the image has more to give.
pub fn needs_stock(state: &State) -> bool {
    let (spare, stock) = (spare_blocks(state), stock_blocks(state));
    spare < stock * 3 / 4 && vacant_blocks(state) > stock
}

/// Waits until a change that adds `blocks` fits, freeing whatever can be freed first.
pub fn make_room(store: &Store, blocks: u64) -> Result<()> {
    let wanted = reserve_blocks(&store.state.lock()) + SLACK_BLOCKS + blocks;
    if stock(store, &mut store.atlas.lock(), wanted)? {
        return Ok(());
    }
    while reclaim::step(store)? {}
    settle_or_yield(store, wanted, blocks)
}

/// Whether the running step may have begun without headroom.
pub fn is_short(state: &State) -> bool {
    spare_blocks(state) < HEADROOM_BLOCKS + 16
}

/// Has a step that makes history wait, unless it began with enough spare blocks.
pub fn check_headroom(state: &State, spare_blocks: u64, before: &Totals) -> Result<()> {
    let given_up = before.data_blocks.saturating_sub(state.totals.data_blocks);
    let frees = state.step.frees || given_up > state.step.pinned_blocks;
    let (wanted, need) = if (state.step.pins && !frees) || Sabotage::NoClearance.is_on() {
        (HEADROOM_BLOCKS, Need::Headroom)
    } else {
        (CLEARANCE_BLOCKS, Need::Clearance)
    };
    if spare_blocks < wanted { Err(Stall::new(need).into()) } else { Ok(()) }
}

/// Waits until a deletion that makes history has `wanted` spare blocks.
pub fn make_headroom(store: &Store, wanted: u64) -> Result<()> {
    let enough = stock(store, &mut store.atlas.lock(), wanted)?;
    if enough { Ok(()) } else { settle_or_yield(store, wanted, 0) }
}

fn settle_or_yield(store: &Store, wanted: u64, blocks: u64) -> Result<()> {
    loop {
        let has_hope = vacant_blocks(&store.state.lock()) >= blocks;
        match has_hope.then(|| settle(store, wanted)) {
            None | Some(Err(Error::Refused(Refusal::NoSpace))) => {}
            Some(outcome) => return outcome,
        }
        if !history::yield_to_writer(store, (blocks + SLACK_BLOCKS) * BLOCK_BYTES)? {
            return Err(Refusal::NoSpace.into());
        }
    }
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
    const HOLE_BLOCKS_MIN: u32 = 16;
    let data = atlas.geometry.data(cylinder);
    let holes = free_runs(atlas.geometry, cylinder, taken).filter(|run| run.len >= HOLE_BLOCKS_MIN);
    holes.for_each(|run| store.volume.release(run));
    // An empty cylinder's map is blank. The first one keeps its head, which holds the log.
    if taken.not_any() && cylinder.0 > 0 {
        store.volume.release(atlas.geometry.run(cylinder, 3..data.start));
    }
}

/// The blocks of a cylinder that cannot be given out now.
pub fn taken(store: &Store, atlas: &mut Atlas, cylinder: CylinderNo) -> Result<Bitmap> {
    let pooled = store.state.lock().pool.taken(cylinder).cloned();
    pooled.map_or_else(|| atlas.bitmap(cylinder), Ok)
}

pub fn free_runs(
    geometry: Geometry,
    cylinder: CylinderNo,
    taken: &Bitmap,
) -> impl Iterator<Item = Run> {
    let data = geometry.data(cylinder);
    let (mut at, end) = (data.start as usize, data.end as usize);
    std::iter::from_fn(move || {
        let start = at + taken[at..end].first_zero()?;
        at = start + taken[start..end].leading_zeros();
        Some(geometry.run(cylinder, start as u32..at as u32))
    })
}
