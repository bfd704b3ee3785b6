//! Finds space for a step that could not run for lack of it, on the disk or under a quota.
//!
//! The remedies are tried from the cheapest on: preallocate more cylinders on the host, take back
//! the credit of delegations, free dead objects, compress what has been written lately, write a
//! checkpoint, and last give up automatic history. If none helps, the step fails with `NoSpace`. `engine::space` says how much room each
//! kind of change needs.

use crate::base::block::BLOCK_BYTES;
use crate::base::charge::Charge;
use crate::base::error::{Error, Refusal, Result};
use crate::engine::space::{self, FLOOR_BLOCKS, SLACK_BLOCKS};
use crate::engine::{checkpoint, supply};
use crate::features::compressor::rounds;
use crate::features::gc::reclaim;
use crate::features::history::pressure;
use crate::features::transactions::quota;
use crate::objects::account;
use crate::store::handle::Store;

/// Makes room for a change that adds `blocks`, on top of the reserve. This may use every remedy.
pub(crate) fn make_room(store: &Store, blocks: u64) -> Result<()> {
    let committing = store.state().commit_blocks;
    let wanted = space::reserve_blocks(&store.state()) + SLACK_BLOCKS + blocks + committing;
    let credit = store.state().credit_blocks;
    if supply::refill(&store.engine, &mut store.engine.maps.lock(), wanted + credit)? {
        return Ok(());
    } else if credit > 0 {
        store.recall(None);
        return Ok(());
    }
    while reclaim::step(store)? {}
    if rounds::is_pending(store) {
        let enough = store.saved_bytes() + wanted * BLOCK_BYTES;
        match rounds::catch_up(store, &mut || store.saved_bytes() < enough) {
            Ok(_) | Err(Error::Abandoned) => {}
            Err(error) => return Err(error),
        }
    }
    checkpoint_or_yield(store, wanted, blocks)
}

/// Makes `wanted` blocks spare, for a deletion that moves records to history. This does not run the
/// reclaimer, whose own steps may be what is waiting.
pub(crate) fn make_headroom(store: &Store, wanted: u64) -> Result<()> {
    let enough = supply::refill(&store.engine, &mut store.engine.maps.lock(), wanted)?;
    if enough { Ok(()) } else { checkpoint_or_yield(store, wanted, 0) }
}

/// Writes checkpoints and gives up automatic history, by turns, until `wanted` blocks are spare.
/// `blocks` is what the change itself adds: if the image has fewer vacant, a checkpoint alone
/// cannot help and is skipped.
fn checkpoint_or_yield(store: &Store, wanted: u64, blocks: u64) -> Result<()> {
    loop {
        let could_fit = space::vacant_blocks(&store.state()) >= blocks;
        match could_fit.then(|| checkpoint_for_room(store, wanted)) {
            None | Some(Err(Error::Refused(Refusal::NoSpace))) => {}
            Some(outcome) => return outcome,
        }
        if !pressure::yield_to_writer(store, (blocks + SLACK_BLOCKS) * BLOCK_BYTES)? {
            return Err(Refusal::NoSpace.into());
        }
    }
}

/// Makes room for a change that frees space and makes no history. It needs only `FLOOR_BLOCKS`.
pub(crate) fn make_floor(store: &Store) -> Result<()> {
    let enough = supply::refill(&store.engine, &mut store.engine.maps.lock(), FLOOR_BLOCKS)?;
    if enough { Ok(()) } else { checkpoint_for_room(store, FLOOR_BLOCKS) }
}

/// Writes a checkpoint, which makes freed blocks reusable and releases the space reserved for
/// pending changes. Fails with `NoSpace` if fewer than `wanted` blocks are then free. Blocks that
/// other writers have only reserved count as free.
fn checkpoint_for_room(store: &Store, wanted: u64) -> Result<()> {
    checkpoint::run(&store.engine)?;
    let mut maps = store.engine.maps.lock();
    if supply::refill(&store.engine, &mut maps, wanted)? {
        return Ok(());
    }
    // Other writers may have reserved the space since the checkpoint. Their reservations are for
    // the worst case, so if the blocks themselves are still free the step should try again.
    let has_room_but_for_pending = store.state().pool().free_blocks() >= wanted;
    if has_room_but_for_pending { Ok(()) } else { Err(Refusal::NoSpace.into()) }
}

/// Reclaims deleted objects, which count against their quota until then, until `charge` fits. For a
/// transaction, this adds up what its commit will free.
pub(crate) fn make_quota_room(store: &Store, charge: Charge) -> Result<()> {
    if let Some(draft) = charge.draft {
        return quota::count_freed(store, draft);
    }
    loop {
        let may_be_more = reclaim::step(store)?;
        if store.run(|step| account::get(step, charge.account))?.admits(charge) {
            return Ok(());
        } else if !may_be_more {
            return Err(Refusal::OverQuota.into());
        }
    }
}
