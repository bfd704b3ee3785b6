//! What the caller of a merge supplies, and what it gets back.

use crate::features::diff::changes::Change;
use crate::features::tree_copy::options::Guard;
use crate::mvcc::step::Step;

/// The side whose version settles a conflict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Prefer {
    /// The origin gets what the fork has.
    Fork,
    /// The origin keeps what it has.
    Origin,
}

/// Why a change cannot be merged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Clash {
    /// Both have changed the same lines, or a file that is not text, or the same attribute.
    #[error("changed on both sides")]
    BothChanged,
    /// Each has put something else under the name.
    #[error("both sides have put something different there")]
    BothAdded,
    /// Each has given it another name.
    #[error("renamed differently on the two sides")]
    BothRenamed,
    /// The fork has deleted what the origin has changed, renamed or added to.
    #[error("deleted in the fork, but changed in the origin")]
    DeletedInFork,
    /// The origin has deleted what the fork has changed, renamed or added to.
    #[error("changed in the fork, but deleted in the origin")]
    DeletedInOrigin,
    /// Together, the two sides' renames would put an index below itself.
    #[error("the two sides have moved directories into each other")]
    Cycle,
}

/// What a merge has found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The fork's changes.
    pub changes: Vec<Change>,
    /// The path in the fork of each conflict, in order. Without a preference, the draft is then
    /// left as it was.
    pub conflicts: Vec<(Vec<u8>, Clash)>,
    /// The paths of the new names that lead to another member, or were made from a capability. They
    /// are not merged.
    pub left_out: Vec<Vec<u8>>,
}

/// Runs the steps of a merge for a user.
pub trait Runner {
    /// The user's permissions.
    type Guard: Guard;

    /// Runs `work` as one step, as `Store::run` does. `path` is what to name if that fails.
    fn run<T>(
        &mut self,
        path: &[u8],
        work: impl FnMut(&mut Step<'_>, &mut Self::Guard) -> Outcome<T, Self>,
    ) -> Outcome<T, Self>;

    /// The error for a change to the owner, mode or extended attributes of another user's file.
    fn not_permitted() -> <Self::Guard as Guard>::Error;
}

/// A result whose error is that of a runner's guard.
pub type Outcome<T, R> = Result<T, <<R as Runner>::Guard as Guard>::Error>;
