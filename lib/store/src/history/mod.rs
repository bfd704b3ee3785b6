//! Time: the instants that are retained, and the past records that they can see.
//!
//! - A record that is superseded goes to the past if it was born by the latest instant. That needs
//!   no search, and errs only by keeping too much, which a sweep removes.
//! - An instant is the time of the last change before it, so it sees exactly the steps up to then.
//! - A record that a retained instant can see is never just removed. It is erased, which leaves a
//!   mark, or else the object's attributes go first.

pub mod calendar;
pub mod demolition;
pub mod graft;
mod instants;
pub mod keep;
mod ladder;
mod ledger;
pub mod lineage;
pub(crate) mod loans;
mod pressure;
pub mod purge;
pub mod snapshot;
pub(crate) mod sweep;
pub mod versions;

pub use instants::{Reader, at, earliest_in, mark, mark_before_deletion, now, oldest};
pub(crate) use instants::{Readers, fix, horizon};
pub use ladder::{BadLadder, Ladder, Rung};
pub(crate) use ledger::{Cause, Ledger, bury, erase, forget, request_sweep};
pub(crate) use pressure::yield_to_writer;

use crate::{
    EdgeId, Instant, Keeper, ObjectId, Refusal, Result, Store, Txn,
    catalog::{Key, Past, key::Field, key::PREFIX_BYTES},
    index::{self, Edge, Trail},
    space,
};
use std::ops::ControlFlow;

/// Is called between the steps of a long job. It may sleep, and ends the job by returning false.
pub type Proceed<'a> = &'a mut dyn FnMut() -> bool;

/// Fails unless `keeper` still keeps what can be seen at an instant.
pub(crate) fn confirm(tx: &mut Txn<'_>, at: Instant, keeper: Keeper) -> Result<()> {
    let stands = match keeper {
        Keeper::History => instants::latest(tx, at)? == Some(at),
        Keeper::Snapshot => snapshot::first_from(tx, at)? == Some(at),
        Keeper::Version(file) => versions::stands(tx, file, at)?,
        Keeper::Draft(id) => tx.state.drafts.basis(id)? == Some(at),
    };
    if stands { Ok(()) } else { Err(Refusal::Gone.into()) }
}

/// Thins history by the ladder, frees what nobody can see, and makes history yield if it has
/// taken most of the free space.
pub fn tend(store: &Store, proceed: Proceed<'_>) -> Result<()> {
    ladder::thin(store, proceed)?;
    if space::is_crowded_by_history(&store.state.lock()) {
        pressure::take_turn(store, 0, proceed)?;
    } else if store.state.lock().totals.history.unswept.is_some() {
        sweep::run(store, proceed, &|_| sweep::Fate::Stay, &mut |_, _| ())?;
    }
    Ok(())
}

/// Drops every instant that is not a snapshot's.
pub(crate) fn drop_automatic(store: &Store) -> Result<()> {
    instants::prune(store, Instant::NEVER, instants::Sparing::Snapshots, &mut || true, |_, _| true)
        .map(drop)
}

/// A way to an object, or if it has no edge, the way that it last had.
pub fn trail(tx: &mut Txn<'_>, object: ObjectId) -> Result<Trail> {
    const DEPTH_MAX: usize = 64;
    let mut trail = index::trail(tx, ObjectId::ROOT, object)?;
    while trail.start != ObjectId::ROOT
        && trail.names.len() < DEPTH_MAX
        && index::edges_to(tx, trail.start, EdgeId::default(), 1)?.is_empty()
    {
        let mut last: Option<Past> = None;
        Past::scan(
            &mut tx.state.tree,
            &Key::object(trail.start, Field::Back),
            PREFIX_BYTES,
            |past| {
                last = last.take().into_iter().chain([past]).max_by_key(|past| past.death);
                Ok(ControlFlow::Continue(()))
            },
        )?;
        let Some(edge) = last.map(|past| Edge::from_record(&past.key, &past.value)).transpose()?
        else {
            break;
        };
        let above = index::trail(tx, ObjectId::ROOT, edge.index)?;
        trail = Trail {
            start: above.start,
            names: [above.names, vec![edge.name.to_vec()], trail.names].concat(),
        };
    }
    Ok(trail)
}
