//! Time: the instants that are retained, and the past records that they can see.
//!
//! - A record that is superseded goes to the past if it was born by the latest instant. That needs
//!   no search, and errs only by keeping too much, which a sweep removes.
//! - An instant is the time of the last change before it, so it sees exactly the steps up to then.
//! - A record that a retained instant can see is never just removed. It is erased, which leaves a
//!   mark, or else the object's attributes go first.

use crate::base::error::Result;
use crate::base::proceed::Proceed;
use crate::engine::space;
use crate::features::history::sweep::{self, SweepAction};
use crate::features::history::{pressure, thinning};
use crate::store::handle::Store;

/// Thins history by the ladder, frees what nobody can see, and makes history yield if it has
/// taken most of the free space.
pub fn tend(store: &Store, proceed: Proceed<'_>) -> Result<()> {
    thinning::thin(store, proceed)?;
    if space::is_crowded_by_history(&store.state()) {
        pressure::take_turn(store, 0, proceed)?;
    } else if store.state().totals().history.unswept.is_some() {
        sweep::run(store, proceed, &|_| SweepAction::Stay, &mut |_, _| ())?;
    }
    Ok(())
}
