//! All the locks of the server, of every kind.

use super::{claims::Claims, exclusions::Exclusions, handover::Lockers, ranges::RangeLocks};
use granta_store::{ObjectId, View};
use std::sync::Arc;

/// Gathers the tables of the three kinds of lock.
#[derive(Default)]
pub(crate) struct Locks {
    ranges: RangeLocks,
    claims: Arc<Claims>,
    exclusions: Exclusions,
    lockers: Lockers,
}

impl Locks {
    pub(crate) fn ranges(&self) -> &RangeLocks {
        &self.ranges
    }

    pub(crate) fn claims(&self) -> &Arc<Claims> {
        &self.claims
    }

    pub(crate) fn exclusions(&self) -> &Exclusions {
        &self.exclusions
    }

    pub(crate) fn lockers(&self) -> &Lockers {
        &self.lockers
    }

    /// Breaks every claim and range lock on a file, except those taken in a transaction or in a
    /// view of the past. Returns whether there were any.
    pub(crate) fn break_all(&self, file: ObjectId) -> bool {
        self.claims.break_all(file) | self.ranges.break_all((View::Present, file))
    }

    /// The files that have a claim, or a range lock in the present view. A file may be listed more
    /// than once.
    pub(crate) fn locked_files(&self) -> Vec<ObjectId> {
        let ranges = self.ranges.list().into_iter().filter(|((view, _), _)| *view == View::Present);
        let claims = self.claims.list().into_iter().map(|(file, ..)| file);
        ranges.map(|((_, file), _)| file).chain(claims).collect()
    }
}
