//! Work that more than one family of commands needs.

pub mod copy;
pub mod copy_guard;
pub mod outgoing;
pub mod restore;
pub mod routes;
