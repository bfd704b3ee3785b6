//! Commands that show, use and erase the past.
//!
//! The server keeps past states of the store, called instants, and thins them out as they age. A
//! snapshot is an instant with a name, which is kept until it is deleted.

pub(crate) mod clone;
pub(crate) mod deleted;
pub(crate) mod keep;
pub(crate) mod log;
mod paths;
pub(crate) mod purge;
pub(crate) mod restore;
pub(crate) mod snapshot;
pub(crate) mod undelete;
pub(crate) mod watch;
