//! The records inside messages, and the constants that fill them.

use crate::codec::{Malformed, Name, Wire, fields};
use rs9p::{QId, QIdType};

/// The most names in one walk.
pub const WALK_NAMES_MAX: usize = 16;
pub const NO_UID: u32 = rs9p::NONUNAME;

/// The bit that is set in the qid path of whatever is on another server than the client's own.
pub const FOREIGN_QID: u64 = 1 << 54;

pub use rs9p::p92000::{dm as plain_perm, om as plain_mode};

/// The flags of Tlopen and Tlcreate, which are the same on every architecture.
pub mod open_flag {
    pub const READ: u32 = 0;
    pub const WRITE: u32 = 1;
    pub const READ_WRITE: u32 = 2;
    pub const ACCESS_MASK: u32 = 3;
    pub const EXCL: u32 = 0o200;
    pub const TRUNC: u32 = 0o1000;
    pub const APPEND: u32 = 0o2000;
    pub const DSYNC: u32 = 0o10000;
    pub const DIRECTORY: u32 = 0o200000;
    pub const SYNC: u32 = 0o4000000;
}

/// The flag of Tunlinkat that asks for a directory.
pub const REMOVE_DIRECTORY: u32 = 0x200;

pub mod xattr_flag {
    pub const CREATE: u32 = 1;
    pub const REPLACE: u32 = 2;
}

pub mod lock {
    use rs9p::{LockFlag, LockStatus, LockType};

    pub const READ: u8 = LockType::RDLOCK.bits();
    pub const WRITE: u8 = LockType::WRLOCK.bits();
    pub const UNLOCK: u8 = LockType::UNLOCK.bits();
    pub const FLAG_BLOCK: u32 = LockFlag::BLOCK.bits();
    pub const SUCCESS: u8 = LockStatus::SUCCESS.bits();
    pub const BLOCKED: u8 = LockStatus::BLOCKED.bits();
}

/// The range and the owner of a lock. A length of 0 means to the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock<'a> {
    pub start: u64,
    pub length: u64,
    pub proc_id: u32,
    pub client_id: Name<'a>,
}

/// One entry of Rreaddir's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DirEntry<'a> {
    pub qid: QId,
    /// Where to resume after this entry.
    pub offset: u64,
    /// `d_type`: the file type bits of the mode, shifted down by 12.
    pub kind: u8,
    pub name: Name<'a>,
}

/// The plain dialect's description of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dir<'a> {
    pub kind: u16,
    pub dev: u32,
    pub qid: QId,
    pub mode: u32,
    pub atime: u32,
    pub mtime: u32,
    pub length: u64,
    pub name: Name<'a>,
    pub uid: Name<'a>,
    pub gid: Name<'a>,
    pub muid: Name<'a>,
}

fields! {
    Lock<'a> { start, length, proc_id, client_id }
    DirEntry<'a> { qid, offset, kind, name }
    Dir<'a> { kind, dev, qid, mode, atime, mtime, length, name, uid, gid, muid }
}

impl<'a> Dir<'a> {
    /// Whether a Twstat of this asks only for a barrier.
    pub fn changes_nothing(self) -> bool {
        (Dir { kind: !0, dev: !0, qid: Dir::UNCHANGED.qid, ..self }) == Dir::UNCHANGED
    }

    /// In Twstat, leaves every field alone.
    pub const UNCHANGED: Self = Self {
        kind: !0,
        dev: !0,
        qid: QId { typ: QIdType::from_bits_retain(!0), version: !0, path: !0 },
        mode: !0,
        atime: !0,
        mtime: !0,
        length: !0,
        name: b"",
        uid: b"",
        gid: b"",
        muid: b"",
    };

    /// Appends the record as a directory read has it: after its size.
    pub fn put_sized(&self, out: &mut Vec<u8>) {
        sized(out, |out| self.put(out));
    }

    pub fn take_sized(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        Self::take(&mut Name::take(bytes)?)
    }
}

/// A [`Dir`] as Rstat and Twstat have it: after two sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlainStat<'a>(pub Dir<'a>);

impl<'a> Wire<'a> for PlainStat<'a> {
    fn put(&self, out: &mut Vec<u8>) {
        sized(out, |out| self.0.put_sized(out));
    }

    fn take(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        Dir::take_sized(&mut Name::take(bytes)?).map(Self)
    }
}

fn sized(out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    0u16.put(out);
    fill(out);
    let size = (out.len() - start - 2) as u16;
    out[start..start + 2].copy_from_slice(&size.to_le_bytes());
}
