//! The store's part in moving a tree from one member of a cluster to another. The server does the
//! talking between members.
//!
//! - `aliases`: finding what a path is called on the members that have held its tree, for a purge.
//! - `freeze`: holding a tree still for the end of a move, and then replacing it with portals.

pub(crate) mod aliases;
pub(crate) mod freeze;
