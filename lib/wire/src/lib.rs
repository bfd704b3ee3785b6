//! What travels between Granta's programs and its clients. Nothing here does I/O.
//!
//! Decoding borrows from the frame and allocates no more than the frame's own size, whatever the
//! lengths in it claim. Names are bytes.

pub mod capability;
mod codec;
pub mod collector;
pub mod control;
mod dialect;
mod errno;
pub mod extension;
mod frame;
mod id;
pub mod message;
mod record;
pub mod report;
pub mod when;

pub use codec::{Data, Malformed, Name, Wire};
pub use dialect::Dialect;
pub use errno::{explain, strerror};
pub use frame::{HEADER_BYTES, IO_HEADER_BYTES, MSIZE_MAX, MSIZE_MIN, begin_data, frame_len};
pub use id::{Fid, Tag};
pub use message::{reply::frozen::Reply, request::frozen::Request};
pub use record::*;
pub use rs9p::{GetAttrMask, QId, QIdType, SetAttr, SetAttrMask, Stat, StatFs, Time};
pub use rustix::io::Errno;
