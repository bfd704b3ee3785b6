//! The periodic upkeep of history, which a background thread runs after the store has changed.
//!
//! A step moves a record that it replaces to the past if the record was born by the latest instant.
//! That test needs no search, and errs only by keeping too much. This job removes the excess, along
//! with whatever only expired instants could see.

use crate::base::error::Result;
use crate::base::proceed::Proceed;
use crate::engine::space;
use crate::features::history::sweep::{self, SweepAction};
use crate::features::history::{pressure, thinning};
use crate::store::handle::Store;

/// Drops the instants that the retention policy no longer wants, and frees the past records that
/// nothing can see. If history has taken most of the free space, it gives up more than that. Fails
/// with `Abandoned` if `proceed` returns false.
pub fn maintain(store: &Store, proceed: Proceed<'_>) -> Result<()> {
    thinning::thin(store, proceed)?;
    if space::is_crowded_by_history(&store.state()) {
        pressure::take_turn(store, 0, proceed)?;
    } else if store.state().totals().history.unswept.is_some() {
        sweep::run(store, proceed, &|_| SweepAction::Stay, &mut |_, _| ())?;
    }
    Ok(())
}
