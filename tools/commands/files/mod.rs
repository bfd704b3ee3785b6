//! Commands that list, read and copy files without a mount.

pub(crate) mod attributes;
pub(crate) mod cat;
mod copy;
pub(crate) mod get;
pub(crate) mod mkdir;
pub(crate) mod put;
