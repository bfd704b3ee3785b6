//! The types and constants of the messages that Granta adds to 9P2000.L. The messages themselves
//! are in [`message`](crate::message), from `Begin` on.
//!
//! They let a client such as `granta mount` cache files and survive a broken connection. The client
//! starts a *session* with Tbegin, and takes it up again with Tresume. On a second connection it
//! keeps a Tawait outstanding, which the server answers with a [`Notice`] of each change to what
//! the client caches.
//!
//! Invariant: the server does not acknowledge a change until each session that caches the object
//! has acknowledged the notice, or has let its [`LEASE`] run out.

use crate::codec::{Malformed, Wire, fields};
use rs9p::{QId, Stat};
use std::time::Duration;

/// The random secret that identifies a session. Whoever knows it can take the session over.
pub type Key = [u8; 16];

/// How long the server holds a Tawait when it has no notice to send.
pub const POLL: Duration = Duration::from_secs(1);
/// How long a client may trust its cache, counted from when it sent the last Tawait that has been
/// answered.
pub const LEASE: Duration = Duration::from_secs(3);
/// How long the answer to a Trefer holds, unless the request is repeated.
pub const REFERRAL: Duration = Duration::from_secs(15);
/// As the offset of a session's Twrite, this means the end of the file, wherever that is when the
/// write arrives. Use it only on a file that has [`traits::APPENDS`].
pub const APPEND: u64 = u64::MAX;
/// As the uname of a Tattach that also has a numeric user, this says that the client checks Unix
/// permissions itself. The server then leaves them to it, unless a grant fixes the user.
pub const CHECKING_UNAME: &[u8] = b"granta:checks-permissions";

/// What Rlook says about a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Info {
    /// Identifies the file.
    pub qid: QId,
    /// The fields of stat(2).
    pub stat: Stat,
    /// Changes whenever the contents do, so a client can tell whether its cached copy is current.
    pub version: u32,
    /// Bits from [`traits`].
    pub traits: u8,
}

/// The bits of [`Info::traits`]: what a client must know about a file to cache it correctly.
pub mod traits {
    /// The file is of the immutable class: once it has been written, its contents never change.
    pub const IMMUTABLE: u8 = 1;
    /// Writes to the file take effect all together, when it is closed.
    pub const ATOMIC: u8 = 2;
    /// The file has extended attributes. Without this bit, a client need not ask for any.
    pub const XATTRS: u8 = 4;
    /// Only one fid at a time may have the file open.
    pub const EXCLUSIVE: u8 = 8;
    /// The file's paranoia factor is above 0, so closing it must wait until its data is durable.
    pub const PARANOID: u8 = 16;
    /// The server that holds the file understands the offset [`super::APPEND`].
    pub const APPENDS: u8 = 32;
    /// The server that holds the file understands the messages from Tallocate on. A server that
    /// forwards them must too, so look for this bit on the mount's root as well.
    pub const EXTENDED: u8 = 64;
}

impl Info {
    /// Whether the file has any of the [`traits`] in `wanted`.
    pub fn has(&self, wanted: u8) -> bool {
        self.traits & wanted != 0
    }
}

/// Tells a session that something which it may have cached has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Notice {
    /// The number of the file or directory.
    pub object: u64,
    /// 0 if the object itself has changed. Otherwise, the [`name_hash`] of the entry in this
    /// directory that has changed.
    pub name: u64,
}

/// The hash by which a [`Notice`] refers to a directory entry. Notices do not carry names, because
/// the client may lack permission to list the directory. It is 64-bit FNV-1a, but never 0.
pub fn name_hash(name: &[u8]) -> u64 {
    name.iter()
        .fold(0xcbf2_9ce4_8422_2325, |hash: u64, &byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        })
        .max(1)
}

/// The modes of Tclaim, which takes an enforced lock on a whole file.
pub mod claim {
    /// Shared with other readers. It keeps out every writer, except a [`COWRITE`] of the same
    /// client.
    pub const READ: u8 = 0;
    /// Exclusive: it conflicts with every other enforced lock, even of the same client.
    pub const WRITE: u8 = 1;
    /// For writing, but shared with the same client's other `COWRITE` and [`READ`] locks.
    pub const COWRITE: u8 = 2;
}

/// The modes of Tallocate.
pub mod allocation {
    /// Gives blocks to the holes in the range, and grows the file to hold it.
    pub const FILL: u8 = 0;
    /// Makes the range a hole. The file's size stays.
    pub const PUNCH: u8 = 1;
}

/// The flags of Trenameat2.
pub mod rename_flag {
    /// Fails with EEXIST if the new name is taken.
    pub const NOREPLACE: u32 = 1;
    /// Swaps the two entries, which must both exist.
    pub const EXCHANGE: u32 = 2;
}

fields! {
    Info { qid, stat, version, traits }
    Notice { object, name }
}

impl Wire<'_> for Key {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn take(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        let (key, rest) = bytes.split_first_chunk().ok_or(Malformed::Truncated)?;
        *bytes = rest;
        Ok(*key)
    }
}
