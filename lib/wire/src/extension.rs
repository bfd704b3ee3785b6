//! Granta's additions to 9P2000.L, for a client that caches and reconnects. `docs/design.md` says how
//! they are used.

use crate::codec::{Malformed, Wire, fields};
use rs9p::{QId, Stat};
use std::time::Duration;

/// The secret by which a client takes up its session again.
pub type Key = [u8; 16];

/// Tawait is answered after this long, if there is no notice sooner.
pub const POLL: Duration = Duration::from_secs(1);
/// From sending a Tawait that has been answered, a client may trust its cache for this long.
pub const LEASE: Duration = Duration::from_secs(3);
/// The offset of a session's Twrite that goes to the end of a file that has [`traits::APPENDS`].
pub const APPEND: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Info {
    pub qid: QId,
    pub stat: Stat,
    /// Changes whenever the contents do.
    pub version: u32,
    pub traits: u8,
}

pub mod traits {
    pub const IMMUTABLE: u8 = 1;
    /// Writes to it are held back until it is closed.
    pub const ATOMIC: u8 = 2;
    pub const XATTRS: u8 = 4;
    /// Only one may have it open.
    pub const EXCLUSIVE: u8 = 8;
    /// A close must wait for the disk.
    pub const PARANOID: u8 = 16;
    /// Its server knows [`super::APPEND`].
    pub const APPENDS: u8 = 32;
}

impl Info {
    pub fn has(&self, wanted: u8) -> bool {
        self.traits & wanted != 0
    }
}

/// An object has changed or, unless `name` is 0, the entry that has that [`name_hash`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Notice {
    pub object: u64,
    pub name: u64,
}

/// A notice gives this in place of a name, which its reader may have no permission to list. It is FNV-1a.
pub fn name_hash(name: &[u8]) -> u64 {
    name.iter()
        .fold(0xcbf2_9ce4_8422_2325, |hash: u64, &byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        })
        .max(1)
}

/// The modes of Tclaim.
pub mod claim {
    pub const READ: u8 = 0;
    pub const WRITE: u8 = 1;
    /// Shuts out only other clients.
    pub const COWRITE: u8 = 2;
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
