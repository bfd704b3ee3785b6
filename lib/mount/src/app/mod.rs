//! The life of a mount: putting its parts together, running its threads, and shutting it down.

mod background;
pub(crate) mod mount;
