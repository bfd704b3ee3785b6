//! What to do about each thing that a step can wait for.
//!
//! A step does not wait while it has the store's lock. It is undone, and returns a `WouldBlock`
//! that says what it lacked. The caller's thread then comes here, with no lock held that other
//! steps need, and afterwards runs the step again.

use crate::base::error::Result;
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::engine::space::{CLEARANCE_BLOCKS, HEADROOM_BLOCKS};
use crate::engine::{checkpoint, commit, fetch, placement};
use crate::features::federation::freeze;
use crate::features::history::eras;
use crate::features::transactions::{large, two_phase, validation};
use crate::objects::file;
use crate::runtime::room;
use crate::store::handle::Store;

/// Does, or waits for, whatever a step lacked. This blocks.
pub(crate) fn resolve(store: &Store, blocked: &WouldBlock) -> Result<()> {
    let engine = &store.engine;
    match &blocked.need {
        WaitFor::Node(_) | WaitFor::Data { .. } => fetch::read(engine, blocked),
        WaitFor::Exclusive => Ok(()),
        WaitFor::Commit => commit::catch_up(engine),
        WaitFor::Checkpoint => checkpoint::catch_up(engine),
        WaitFor::Placement(file) => placement::place(engine, Some(*file)).map(drop),
        WaitFor::Upgrade => engine.upgrade(),
        WaitFor::Room { blocks } => room::make_room(store, *blocks),
        WaitFor::Floor => room::make_floor(store),
        WaitFor::Headroom => room::make_headroom(store, HEADROOM_BLOCKS),
        WaitFor::Clearance => room::make_headroom(store, CLEARANCE_BLOCKS),
        WaitFor::Quota(charge) => room::make_quota_room(store, *charge),
        WaitFor::Era(foreign) => eras::begin_era(store, *foreign),
        WaitFor::Draft => validation::finish_commit(store),
        WaitFor::LargeCommit => large::finish(store),
        WaitFor::Apply(wanted) => large::apply_for(store, wanted),
        WaitFor::Decision(transaction) => two_phase::wait(store, *transaction),
        WaitFor::Thaw => freeze::wait(store),
        WaitFor::Recall(holder) => {
            store.recall(*holder);
            Ok(())
        }
        WaitFor::Trim(object) => {
            while store.run(|step| file::trim_step(step, *object))? {}
            Ok(())
        }
    }
}
