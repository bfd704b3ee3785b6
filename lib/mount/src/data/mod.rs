//! Operations on open files, from open to the last close.
//!
//! Writes are buffered in [`write_behind`]. An operation that must see them, in this layer or
//! above, asks that to flush first.

pub(crate) mod close;
mod file_fid;
pub(crate) mod locks;
pub(crate) mod open;
pub(crate) mod ranges;
pub(crate) mod read;
mod scan;
pub(crate) mod stale_names;
pub(crate) mod sync;
pub(crate) mod write;
pub(crate) mod write_behind;
