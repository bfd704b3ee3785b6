//! Forks: private copies of a tree, what has changed in them, and bringing that back.

pub(crate) mod diff;
pub(crate) mod fork;
pub(crate) mod list;
pub(crate) mod merge;
