//! The formats that Granta's programs and their clients exchange. Nothing here does I/O.
//!
//! - [`message`]: the requests and replies of 9P, the file protocol. [`extension`] has the types
//!   and constants of the messages that Granta adds to it.
//! - [`control`] and [`report`]: the commands written to control files, and the JSON read back.
//!   [`changes`] has that of the commands for forks, [`past`] of those that search history, and
//!   [`watch`] the stream of changes. [`path`] is how those two give a path exactly.
//! - [`capability`]: the secret strings that give access to a server.
//! - [`collector`]: the protocol between the garbage collector and the server.
//! - [`when`]: times as people type them.
//!
//! Three words of 9P occur throughout. A *fid* is a client's handle on a file, like a file
//! descriptor. A *qid* is the server's identity for a file, whose `path` is like an inode number.
//! To *clunk* a fid is to close it.
//!
//! Invariants:
//! - Decoding never panics, whatever the bytes.
//! - Decoding borrows names and data from the frame. What it allocates is bounded by the frame's
//!   real size, whatever the lengths inside it claim.
//! - File names are bytes, and need not be UTF-8.

pub mod capability;
pub mod changes;
mod codec;
pub mod collector;
pub mod control;
pub mod delegation;
mod deprecated;
mod dialect;
mod errno;
pub mod extension;
mod frame;
mod id;
pub mod message;
pub mod pair;
pub mod past;
pub mod path;
mod record;
pub mod report;
pub mod watch;
pub mod when;

pub use codec::{Data, Malformed, Name, Wire};
pub use deprecated::*;
pub use dialect::Dialect;
pub use errno::{explain, strerror};
pub use frame::{HEADER_BYTES, IO_HEADER_BYTES, MSIZE_MAX, MSIZE_MIN, begin_data, frame_len};
pub use id::{Fid, Tag};
pub use message::{reply::frozen::Reply, request::frozen::Request};
pub use record::*;
pub use rs9p::{GetAttrMask, QId, QIdType, SetAttr, SetAttrMask, Stat, StatFs, Time};
pub use rustix::io::Errno;
