//! Work that takes many steps. Each feature cuts its job into steps that are short enough not to
//! hold clients up, and runs them through `Store::run`.
//!
//! - `delegation`: letting a client change objects without waiting for the store.
//! - `federation`: the store's part in moving a tree to another member of a cluster.
//! - `gc`: freeing dead objects, and checking what the collector proposes.
//! - `history`: thinning, sweeping, searching and purging the past.
//! - `subtrees`: extending a new quota or keep to an existing tree.
//! - `transactions`: drafts, their commit, and two-phase commit.
//! - `tree_copy`: clones and restores.

pub(crate) mod delegation;
pub(crate) mod federation;
pub(crate) mod gc;
pub(crate) mod history;
pub(crate) mod subtrees;
pub(crate) mod transactions;
pub(crate) mod tree_copy;
