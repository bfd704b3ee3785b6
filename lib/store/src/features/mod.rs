//! TODO

pub(crate) mod federation;
pub(crate) mod gc;
pub(crate) mod history;
pub(crate) mod subtrees;
pub(crate) mod transactions;
pub(crate) mod tree_copy;
