//! TODO

use crate::base::block::BLOCK_BYTES;
use crate::base::charge::Charge;
use crate::base::error::{Error, Refusal, Result};
use crate::engine::space::{self, FLOOR_BLOCKS, SLACK_BLOCKS};
use crate::engine::{checkpoint, supply};
use crate::features::gc::reclaim;
use crate::features::history::pressure;
use crate::features::transactions::quota;
use crate::objects::account;
use crate::store::handle::Store;

/// Waits until a change that adds `blocks` fits, freeing whatever can be freed first.
pub(crate) fn make_room(store: &Store, blocks: u64) -> Result<()> {
    let wanted = space::reserve_blocks(&store.state()) + SLACK_BLOCKS + blocks;
    if supply::refill(&store.engine, &mut store.engine.maps.lock(), wanted)? {
        return Ok(());
    }
    while reclaim::step(store)? {}
    checkpoint_or_yield(store, wanted, blocks)
}

/// Waits until a deletion that makes history has `wanted` spare blocks.
pub(crate) fn make_headroom(store: &Store, wanted: u64) -> Result<()> {
    let enough = supply::refill(&store.engine, &mut store.engine.maps.lock(), wanted)?;
    if enough { Ok(()) } else { checkpoint_or_yield(store, wanted, 0) }
}

fn checkpoint_or_yield(store: &Store, wanted: u64, blocks: u64) -> Result<()> {
    loop {
        let has_hope = space::vacant_blocks(&store.state()) >= blocks;
        match has_hope.then(|| checkpoint_for_room(store, wanted)) {
            None | Some(Err(Error::Refused(Refusal::NoSpace))) => {}
            Some(outcome) => return outcome,
        }
        if !pressure::yield_to_writer(store, (blocks + SLACK_BLOCKS) * BLOCK_BYTES)? {
            return Err(Refusal::NoSpace.into());
        }
    }
}

/// Waits until a change that frees space fits.
pub(crate) fn make_floor(store: &Store) -> Result<()> {
    let enough = supply::refill(&store.engine, &mut store.engine.maps.lock(), FLOOR_BLOCKS)?;
    if enough { Ok(()) } else { checkpoint_for_room(store, FLOOR_BLOCKS) }
}

/// Checkpoints, which releases pending frees and turns worst cases into actual ones.
fn checkpoint_for_room(store: &Store, wanted: u64) -> Result<()> {
    checkpoint::run(&store.engine)?;
    let mut maps = store.engine.maps.lock();
    if supply::refill(&store.engine, &mut maps, wanted)? {
        return Ok(());
    }
    // Others may have spent the space meanwhile, but only on paper if their changes are pending.
    let settled_room = store.state().pool().free_blocks() >= wanted;
    if settled_room { Ok(()) } else { Err(Refusal::NoSpace.into()) }
}

/// Frees what has been deleted until a charge fits.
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
