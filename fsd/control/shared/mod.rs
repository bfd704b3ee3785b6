//! Work that more than one family of commands needs.

pub(crate) mod copy;
pub(crate) mod copy_guard;
pub(crate) mod outgoing;
pub(crate) mod restore;
pub(crate) mod routes;
