//! Commands for a cluster: several servers, called members, that present one tree of files.

pub(crate) mod members;
pub(crate) mod move_tree;
mod pair;
