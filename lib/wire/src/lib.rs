//! What travels between Granta's programs and its clients. Nothing here does I/O.
//!
//! Decoding borrows from the frame and allocates no more than the frame's own size, whatever the
//! lengths in it claim. Names are bytes.

pub mod capability;
mod codec;
pub mod collector;
pub mod control;
pub mod extension;
mod frame;
mod message;
mod record;
pub mod report;
pub mod when;

pub use codec::{Data, Malformed, Name, Wire};
pub use frame::{HEADER_BYTES, IO_HEADER_BYTES, MSIZE_MAX, MSIZE_MIN, begin_data, frame_len};
pub use message::{Fid, Reply, Request, Tag};
pub use record::*;
pub use rs9p::{GetAttrMask, QId, QIdType, SetAttr, SetAttrMask, Stat, StatFs, Time};
pub use rustix::io::Errno;

/// The bit that is set in the qid path of whatever is on another server than the client's own.
pub const FOREIGN_QID: u64 = 1 << 54;

/// The two dialects that Granta speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Plain,
    Linux,
}

impl Dialect {
    /// The dialect with which to answer an offer. Any unknown extension gets the plain one.
    pub fn for_offer(version: &[u8]) -> Option<Self> {
        match version {
            b"9P2000.L" => Some(Self::Linux),
            b"9P2000" | [b'9', b'P', b'2', b'0', b'0', b'0', b'.', ..] => Some(Self::Plain),
            _ => None,
        }
    }

    pub fn name(self) -> &'static [u8] {
        match self {
            Self::Plain => rs9p::P92000.as_bytes(),
            Self::Linux => rs9p::P92000L.as_bytes(),
        }
    }
}

/// The C library's words for an error, which is what clients of the plain dialect match on.
pub fn strerror(errno: Errno) -> String {
    let text = errno.to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}

/// Like [`strerror`], but for people: it says what Granta means by the errors of capabilities and
/// of history.
pub fn explain(errno: Errno) -> String {
    match errno {
        Errno::KEYREJECTED => "the capability is altered, or is another server's".into(),
        Errno::KEYEXPIRED => "the capability has expired".into(),
        Errno::KEYREVOKED => {
            "the capability has been revoked, or is a ticket that has been used".into()
        }
        Errno::IDRM => {
            "the object has been deleted and reclaimed, or is no longer kept for this edge".into()
        }
        Errno::REMOTE => "it is on another server".into(),
        Errno::HOSTDOWN => "a member of the cluster, or etcd, cannot be reached".into(),
        Errno::STALE => "that version has given up its space, or its transaction has ended".into(),
        _ => strerror(errno),
    }
}
