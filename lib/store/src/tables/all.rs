//! All the tables that the store's main lock guards. `Holds` and `HostClock` are not among them,
//! because they have locks of their own.

use crate::base::units::Instant;
use crate::tables::clock::Readings;
use crate::tables::delegations::Delegations;
use crate::tables::drafts::Drafts;
use crate::tables::forks::Forks;
use crate::tables::frozen_set::FrozenSet;
use crate::tables::in_doubt::InDoubt;
use crate::tables::journal::Journal;
use crate::tables::passes::Passes;
use crate::tables::readers::Readers;
use crate::tables::recent::RecentChanges;
use crate::tables::to_compress::ToCompress;

/// What the store's features keep in memory. None of it is undone when a step fails, so a step
/// changes it last, or in a way that does no harm if the step then runs again.
#[derive(Default)]
pub(crate) struct Tables {
    pub delegations: Delegations,
    pub drafts: Drafts,
    pub forks: Forks,
    pub passes: Passes,
    /// The two-phase commit that this store has prepared, until it is told the outcome.
    pub in_doubt: Option<InDoubt>,
    pub frozen: FrozenSet,
    pub readers: Readers,
    pub journal: Journal,
    pub recent: RecentChanges,
    pub to_compress: ToCompress,
    /// What the host's clock has shown, from which the store notices that it has jumped.
    pub readings: Readings,
    /// When an object last changed, other than by deleting or freeing. With `last_deleted`, this
    /// shows where a series of deletions begins and ends, so that both can be made instants.
    pub last_non_deletion: Instant,
    /// When a client last deleted a name.
    pub last_deleted: Instant,
    /// Whether the reclaimer has left dead objects unfreed for lack of space. Freeing an object
    /// that a snapshot sees takes space, because its records move to history.
    pub is_starved: bool,
    /// Whether any file has been marked unpublished since the store was opened. If none has,
    /// listings need not look for files to hide.
    pub any_unpublished: bool,
}
