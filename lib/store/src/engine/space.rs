//! Accounting for space: how much is free, and how much must be held back.
//!
//! A write that has been accepted must never fail later for lack of room. So a change is accepted
//! only if the pool can hold the worst case of everything accepted so far, and a reserve as well.
//!
//! Deleting takes space too, because the catalog is copy-on-write and deleted records may move to
//! history. So deletions may use the reserve, down to one of three levels: headroom, clearance and
//! the floor. The more a deletion helps, the lower it may go, so that less useful ones cannot use
//! up its room.

use crate::base::block::BLOCK_BYTES;
use crate::engine::state::State;

/// The spare blocks that any change needs before it begins. It is more than the nodes that one step
/// can dirty. A deletion that makes no history, such as that of a snapshot, needs only this.
pub(crate) const FLOOR_BLOCKS: u64 = 256;
/// The spare blocks needed by a deletion that makes history, but frees space or pins nothing. It is
/// above the floor, so that a snapshot can still be deleted afterwards.
pub(crate) const CLEARANCE_BLOCKS: u64 = FLOOR_BLOCKS + 12;
/// The spare blocks needed by a deletion that frees nothing and adds pinned history, as when a
/// snapshot still sees the file. It is above the clearance, so that deletions which free space can
/// still run afterwards.
pub(crate) const HEADROOM_BLOCKS: u64 = FLOOR_BLOCKS + 48;
/// Extra room that a waiting writer asks for. After a checkpoint its nodes are clean, and dirtying
/// them again takes blocks beyond those of its own data.
pub(crate) const SLACK_BLOCKS: u64 = 128;

/// The spare blocks that a change which takes space must leave, so that deleting stays possible. It
/// is the floor plus 1/128 of the image, where that share is at least 256 KiB and at most 32 MiB.
pub(crate) fn reserve_blocks(state: &State) -> u64 {
    FLOOR_BLOCKS + (state.pool().data_blocks() / 128).clamp(64, 8192)
}

/// The pool's free blocks, less the most that the changes accepted so far can still need. A dirty
/// page needs one block, and a dirty node needs two.
pub(crate) fn spare_blocks(state: &State) -> u64 {
    let pages = state.cache.dirty.len() as u64;
    // Placing a stretch of pages can dirty a whole path of nodes and split one. At worst each page
    // also gets an extent of its own, and 16 of those take about a block.
    let placing = state.cache.dirty_stretches * 2 * (state.tree.depth() + 1) + pages / 16;
    let promised = pages + placing + 2 * state.tree.dirty_nodes() as u64;
    state.pool.free_blocks().saturating_sub(promised)
}

/// The size of the store as clients see it: all blocks that can be allocated, less those held back.
pub(crate) fn capacity_blocks(state: &State) -> u64 {
    state.pool().data_blocks().saturating_sub(reserve_blocks(state) + SLACK_BLOCKS)
}

/// The capacity that nothing occupies, once pending frees have taken effect. Unlike
/// [`free_blocks`], this counts automatic history as occupied.
pub(crate) fn vacant_blocks(state: &State) -> u64 {
    capacity_blocks(state).saturating_sub(used_blocks(state))
}

/// The blocks of file data, present and past, and of both copies of each catalog node.
fn used_blocks(state: &State) -> u64 {
    let data = state.totals.data_blocks.saturating_add(state.totals.history.blocks);
    data.saturating_add(2 * state.tree.nodes())
}

/// What clients can still store. Automatic history counts as free, because it is given up when
/// writers need the space.
pub(crate) fn free_blocks(state: &State) -> u64 {
    let yielding = state.totals.history.automatic_bytes / BLOCK_BYTES;
    capacity_blocks(state).saturating_sub(used_blocks(state).saturating_sub(yielding))
}

/// Whether to give up automatic history now, in the background, so that writers need not wait for
/// that and can still find long free runs. It is so when history takes over 1/64 of the capacity,
/// and the vacant space is less than both 1/8 of the capacity and half of that history.
pub(crate) fn is_crowded_by_history(state: &State) -> bool {
    let (capacity, yielding) =
        (capacity_blocks(state), state.totals.history.automatic_bytes / BLOCK_BYTES);
    yielding > capacity / 64 && vacant_blocks(state) < (capacity / 8).min(yielding / 2)
}

/// The spare blocks that an ordinary change must leave: the reserve, and what is promised to
/// delegations and to the large commit.
pub(crate) fn withheld_blocks(state: &State) -> u64 {
    reserve_blocks(state) + state.credit_blocks + state.commit_blocks
}

/// How many spare blocks the pool should hold, so that writers seldom wait for the host.
pub(super) fn refill_target_blocks(state: &State) -> u64 {
    withheld_blocks(state) + u64::from(state.pool.geometry().cylinder_blocks)
}

/// Whether the pool is running low although the image has more to give.
pub(crate) fn needs_refill(state: &State) -> bool {
    let (spare, target) = (spare_blocks(state), refill_target_blocks(state));
    let low = (target - state.commit_blocks) * 3 / 4 + state.commit_blocks;
    spare < low && vacant_blocks(state) > target
}

/// Whether the running step may have begun with fewer than [`HEADROOM_BLOCKS`] spare blocks, and so
/// may be made to wait for them at its end. This errs on the side of yes.
pub(crate) fn is_short_of_headroom(state: &State) -> bool {
    spare_blocks(state) < HEADROOM_BLOCKS + 16
}
