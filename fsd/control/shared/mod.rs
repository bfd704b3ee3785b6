//! Work that more than one family of commands needs.
//!
//! - [`copy_guard`]: checks the user's permissions while a tree is copied.
//! - [`copy`]: copies a tree in one transaction, for `clone` and `restore`.
//! - [`restore`]: works out what a `restore` copies, and where to.
//! - [`routes`]: finds where to look for a path's history, for `log` and `purge`.
//! - [`outgoing`]: streams a long answer, for `dump`, `graph` and `map`.

pub(crate) mod copy;
pub(crate) mod copy_guard;
pub(crate) mod outgoing;
pub(crate) mod restore;
pub(crate) mod routes;
