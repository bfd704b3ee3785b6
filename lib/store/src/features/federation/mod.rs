//! TODO

pub(crate) mod aliases;
pub(crate) mod freeze;
