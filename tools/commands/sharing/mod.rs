//! Commands for sharing a store among users and machines: access, limits, locks and published sets
//! of files.

pub(crate) mod grants;
pub(crate) mod locks;
pub(crate) mod proxy;
pub(crate) mod quota;
pub(crate) mod sets;
