//! The life of a mount: putting its parts together, and shutting it down.

pub(crate) mod mount;
