//! Work that takes many steps. Each feature cuts its job into steps that are short enough not to
//! hold clients up, and runs them through `Store::run`.
//!
//! - `delegation`: letting a client change objects without waiting for the store.
//! - `compressor`: compressing file data after it has been written.
//! - `diff`: what has changed in a tree between two instants.
//! - `federation`: the store's part in moving a tree to another member of a cluster.
//! - `forks`: making forks, and dropping those that have ended.
//! - `gc`: freeing dead objects, and checking what the collector proposes.
//! - `history`: thinning, sweeping, searching and purging the past.
//! - `merge`: applying a fork's changes to its origin.
//! - `subtrees`: extending a new quota or keep to an existing tree.
//! - `transactions`: drafts, their commit, and two-phase commit.
//! - `tree_copy`: clones and restores.
//! - `watch`: following the changes to a tree as they are made.

pub(crate) mod compressor;
pub(crate) mod delegation;
pub(crate) mod diff;
pub(crate) mod federation;
pub(crate) mod forks;
pub(crate) mod gc;
pub(crate) mod history;
pub(crate) mod merge;
pub(crate) mod subtrees;
pub(crate) mod transactions;
pub(crate) mod tree_copy;
pub(crate) mod watch;
