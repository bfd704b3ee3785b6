//! Dumps: a tree at one instant, and all that it reaches, as a stream of records.
//!
//! A dump names objects by small numbers of its own, since their ids differ from store to store. An
//! incremental dump holds only the changes since a *base*, which is a snapshot that was dumped and
//! loaded earlier. Both sides number the base's objects by walking it in the same order, and
//! compute a digest of it. So neither side has to remember the other, and a copy that has changed
//! since it was loaded is noticed.
//!
//! - `stream`: the format, with its encoder and decoder.
//! - `census`: the walk that numbers a base.
//! - `dump` writes a stream, and `load` applies one.
//! - `backup_error`: why a load or a verification failed.

pub(crate) mod backup_error;
pub(crate) mod census;
pub(crate) mod dump;
pub(crate) mod load;
pub(crate) mod stream;
