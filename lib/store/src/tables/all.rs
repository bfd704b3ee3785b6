//! All the tables that share the store's lock.

use crate::base::units::Instant;
use crate::tables::clock::Readings;
use crate::tables::drafts::Drafts;
use crate::tables::frozen_set::FrozenSet;
use crate::tables::in_doubt::InDoubt;
use crate::tables::passes::Passes;
use crate::tables::readers::Readers;

/// What the store's features keep in memory. None of it is undone when a step fails, so a step
/// changes it last, or in a way that does no harm if the step then runs again.
#[derive(Default)]
pub(crate) struct Tables {
    pub drafts: Drafts,
    pub passes: Passes,
    /// The two-phase commit that this store has prepared, until it is told the outcome.
    pub in_doubt: Option<InDoubt>,
    pub frozen: FrozenSet,
    pub readers: Readers,
    pub readings: Readings,
    /// When an object last changed, other than by a deletion.
    pub last_built: Instant,
    /// When a client last deleted a name.
    pub last_deleted: Instant,
    /// Whether the reclaimer has left work undone, for lack of room for the history that it makes.
    pub is_starved: bool,
    /// False only if no file has been unpublished since the store was opened.
    pub any_unpublished: bool,
}
