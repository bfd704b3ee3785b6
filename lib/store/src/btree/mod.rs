//! TODO

pub(crate) mod dirty_nodes;
pub(crate) mod past_scan;
pub(crate) mod tree;
pub(crate) mod walk;
