//! Whether there is room for a change, and keeping the pool stocked with space from the host.
//!
//! A change is accepted only if the pool can hold everything already accepted, in the worst case,
//! and a reserve besides. Changes that free space may dip into the reserve, down to a floor that
//! any one of them fits in.

use crate::base::block::BLOCK_BYTES;
use crate::engine::state::State;

/// More blocks than the nodes that one change can dirty.
pub(crate) const FLOOR_BLOCKS: u64 = 256;
/// A deletion that makes history stops here, so that deleting a snapshot always has the floor.
pub(crate) const CLEARANCE_BLOCKS: u64 = FLOOR_BLOCKS + 12;
/// One that takes space for good stops here, so that one which frees space always has the clearance.
pub(crate) const HEADROOM_BLOCKS: u64 = FLOOR_BLOCKS + 48;
/// What a change may need beyond its own data, when a checkpoint has just cleaned its nodes.
pub(crate) const SLACK_BLOCKS: u64 = 128;

pub(crate) fn reserve_blocks(state: &State) -> u64 {
    FLOOR_BLOCKS + (state.pool().data_blocks() / 128).clamp(64, 8192)
}

/// The pool's blocks that nothing accepted so far can need.
pub(crate) fn spare_blocks(state: &State) -> u64 {
    let pages = state.cache.dirty.len() as u64;
    // Placing a stretch of pages can dirty a path of nodes, and adds at worst a record per page.
    let placing = state.cache.dirty_stretches * 2 * (state.tree.depth() + 1) + pages / 16;
    let promised = pages + placing + 2 * state.tree.dirty_nodes() as u64;
    state.pool.free_blocks().saturating_sub(promised)
}

pub(crate) fn capacity_blocks(state: &State) -> u64 {
    state.pool().data_blocks().saturating_sub(reserve_blocks(state) + SLACK_BLOCKS)
}

/// What nothing occupies, once pending frees have taken effect.
pub(crate) fn vacant_blocks(state: &State) -> u64 {
    capacity_blocks(state).saturating_sub(used_blocks(state))
}

fn used_blocks(state: &State) -> u64 {
    let data = state.totals.data_blocks.saturating_add(state.totals.history.blocks);
    data.saturating_add(2 * state.tree.nodes())
}

/// What clients can still store. Automatic history counts, because it yields.
pub(crate) fn free_blocks(state: &State) -> u64 {
    let yielding = state.totals.history.yielding_bytes / BLOCK_BYTES;
    capacity_blocks(state).saturating_sub(used_blocks(state).saturating_sub(yielding))
}

/// Whether history should yield now, so that writers need not wait for it and find long runs.
pub(crate) fn is_crowded_by_history(state: &State) -> bool {
    let (capacity, yielding) =
        (capacity_blocks(state), state.totals.history.yielding_bytes / BLOCK_BYTES);
    yielding > capacity / 64 && vacant_blocks(state) < (capacity / 8).min(yielding / 2)
}

/// How many spare blocks the pool should hold, so that writers seldom wait for the host.
pub(crate) fn refill_target_blocks(state: &State) -> u64 {
    reserve_blocks(state) + u64::from(state.pool.geometry().cylinder_blocks)
}

/// Whether the pool is running low although the image has more to give.
pub(crate) fn needs_refill(state: &State) -> bool {
    let (spare, stock) = (spare_blocks(state), refill_target_blocks(state));
    spare < stock * 3 / 4 && vacant_blocks(state) > stock
}

/// Whether the running step may have begun without headroom.
pub(crate) fn is_short_of_headroom(state: &State) -> bool {
    spare_blocks(state) < HEADROOM_BLOCKS + 16
}
