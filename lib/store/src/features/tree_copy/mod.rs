//! TODO

pub(crate) mod counterpart;
pub(crate) mod filling;
pub(crate) mod shape;
