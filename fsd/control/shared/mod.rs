//! Work that more than one family of commands needs.
//!
//! - [`copy_guard`]: checks the user's permissions while a tree is copied.
//! - [`copy`]: copies a tree in one transaction, for `clone` and `restore`.
//! - [`changes`]: who may see a fork's changes, and how they are reported.
//! - [`deleted`]: searches history for what a path has lost.
//! - [`granting`]: makes a grant, for `grant` and `fork`.
//! - [`past`]: finds what a path named at some time.
//! - [`restore`]: works out what a `restore` copies, and where to.
//! - [`routes`]: finds where to look for a path's history, for `log` and `purge`.
//! - [`outgoing`]: streams a long answer, for `dump`, `graph`, `map` and patches.

pub(crate) mod changes;
pub(crate) mod copy;
pub(crate) mod copy_guard;
pub(crate) mod deleted;
pub(crate) mod granting;
pub(crate) mod outgoing;
pub(crate) mod past;
pub(crate) mod restore;
pub(crate) mod routes;
