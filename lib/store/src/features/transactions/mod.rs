//! Drafts and their commit. A draft is a private set of changes that become real all at once, or
//! never. A user's transaction is one.
//!
//! - `apply`: moving a committed draft's records to the present.
//! - `draft`: `Draft`, the handle by which a draft is begun, committed or aborted.
//! - `large`: committing a large draft while other steps go on.
//! - `quota`: checking a transaction's result against quotas.
//! - `two_phase`: this store's side of a commit across the members of a cluster.
//! - `validation`: the stages of a commit, and the check for conflicts.

pub(crate) mod apply;
pub(crate) mod draft;
pub(crate) mod large;
pub(crate) mod quota;
pub(crate) mod two_phase;
pub(crate) mod validation;
