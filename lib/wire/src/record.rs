//! The records and constants that fill the fields of standard 9P messages.

use crate::codec::{Malformed, Name, Wire, fields};
use rs9p::{QId, QIdType};

/// The most path components in one Twalk. A longer path takes several.
pub const WALK_NAMES_MAX: usize = 16;
/// Stands in a uid field that names no user.
pub const NO_UID: u32 = rs9p::NONUNAME;

/// The bit that is set in a file's `qid.path` if the file is on another member of the cluster than
/// the one that the client is connected to.
pub const REMOTE_QID: u64 = 1 << 54;

pub use rs9p::p92000::{dm as plain_perm, om as plain_mode};

/// The flags of Tlopen and Tlcreate. They mean what open(2)'s do, but 9P fixes their values,
/// whereas those of `O_*` vary with the architecture.
pub mod open_flag {
    /// `O_RDONLY`.
    pub const READ: u32 = 0;
    /// `O_WRONLY`.
    pub const WRITE: u32 = 1;
    /// `O_RDWR`.
    pub const READ_WRITE: u32 = 2;
    /// The bits that hold one of [`READ`], [`WRITE`] and [`READ_WRITE`].
    pub const ACCESS_MASK: u32 = 3;
    /// `O_EXCL`: fail to create a file that already exists.
    pub const EXCL: u32 = 0o200;
    /// `O_TRUNC`: empty the file.
    pub const TRUNC: u32 = 0o1000;
    /// `O_APPEND`: the file is opened for appending.
    pub const APPEND: u32 = 0o2000;
    /// `O_DSYNC`: a write is answered only once its data is durable.
    pub const DSYNC: u32 = 0o10000;
    /// `O_DIRECTORY`: fail unless it is a directory.
    pub const DIRECTORY: u32 = 0o200000;
    /// `O_SYNC`: like [`DSYNC`], for the file's attributes too.
    pub const SYNC: u32 = 0o4000000;
    /// `O_TMPFILE`, which only Granta knows: Tlcreate ignores the name, and the file gets none.
    pub const TMPFILE: u32 = 0o20000000;
}

/// The flag that makes Tunlinkat remove a directory rather than a file: `AT_REMOVEDIR`.
pub const REMOVE_DIRECTORY: u32 = 0x200;

/// The flags of Txattrcreate, as in setxattr(2).
pub mod xattr_flag {
    /// Fail if the attribute exists.
    pub const CREATE: u32 = 1;
    /// Fail unless the attribute exists.
    pub const REPLACE: u32 = 2;
}

/// The constants of advisory byte-range locks, in Tlock, Tgetlock and their replies.
pub mod lock {
    use rs9p::{LockFlag, LockStatus, LockType};

    /// The kind of a shared lock.
    pub const READ: u8 = LockType::RDLOCK.bits();
    /// The kind of an exclusive lock.
    pub const WRITE: u8 = LockType::WRLOCK.bits();
    /// The kind that releases a lock. In Rgetlock it means that no lock conflicts.
    pub const UNLOCK: u8 = LockType::UNLOCK.bits();
    /// The flag that asks the server to wait for the lock. The reply may still be [`BLOCKED`].
    pub const FLAG_BLOCK: u32 = LockFlag::BLOCK.bits();
    /// The status of a lock that was taken or released.
    pub const SUCCESS: u8 = LockStatus::SUCCESS.bits();
    /// The status of a lock that was not taken, because another conflicts with it.
    pub const BLOCKED: u8 = LockStatus::BLOCKED.bits();
}

/// The range and the owner of an advisory lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock<'a> {
    /// The offset of the first byte.
    pub start: u64,
    /// How many bytes are locked. 0 means all from `start` on, however the file grows.
    pub length: u64,
    /// The owning process, as its client numbers it.
    pub proc_id: u32,
    /// The owning client, usually by its host name.
    pub client_id: Name<'a>,
}

/// One entry of Rreaddir's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DirEntry<'a> {
    /// Identifies the file.
    pub qid: QId,
    /// The offset to give Treaddir to continue after this entry. It is a cookie, and counts no
    /// bytes.
    pub offset: u64,
    /// `d_type`: the file type bits of the mode, shifted down by 12.
    pub kind: u8,
    /// The entry's name.
    pub name: Name<'a>,
}

/// A file's attributes in plain 9P2000. Despite 9P's name for it, it describes any file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dir<'a> {
    /// 9P's `type`, which is for the use of a client's kernel.
    pub kind: u16,
    /// A device number, which is also for the use of a client's kernel.
    pub dev: u32,
    /// Identifies the file.
    pub qid: QId,
    /// Permission bits, and type bits from [`plain_perm`].
    pub mode: u32,
    /// When it was last read, in seconds since 1970.
    pub atime: u32,
    /// When it was last written, in seconds since 1970.
    pub mtime: u32,
    /// Its size in bytes.
    pub length: u64,
    /// The last component of its path.
    pub name: Name<'a>,
    /// The name of its owner.
    pub uid: Name<'a>,
    /// The name of its group.
    pub gid: Name<'a>,
    /// The name of the user who last changed it.
    pub muid: Name<'a>,
}

fields! {
    Lock<'a> { start, length, proc_id, client_id }
    DirEntry<'a> { qid, offset, kind, name }
    Dir<'a> { kind, dev, qid, mode, atime, mtime, length, name, uid, gid, muid }
}

impl<'a> Dir<'a> {
    /// Whether a Twstat of this record leaves every attribute alone. That is how plain 9P2000 asks
    /// for an fsync. `kind`, `dev` and `qid` can never be changed, so they are ignored.
    pub fn changes_nothing(self) -> bool {
        (Dir { kind: !0, dev: !0, qid: Dir::UNCHANGED.qid, ..self }) == Dir::UNCHANGED
    }

    /// The record with which Twstat leaves every attribute alone: numbers are all ones, and strings
    /// are empty. Override just the fields that are to change.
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

    /// Appends the record after its 16-bit size, as it appears in the data of a directory.
    pub fn put_sized(&self, out: &mut Vec<u8>) {
        sized(out, |out| self.put(out));
    }

    /// Decodes what [`Self::put_sized`] wrote, and advances past it.
    pub fn take_sized(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        Self::take(&mut Name::take(bytes)?)
    }
}

/// A [`Dir`] as a field of Rstat or Twstat, where 9P puts a second size before the record's own.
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

/// Appends what `fill` writes, after its length in 16 bits.
fn sized(out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    0u16.put(out);
    fill(out);
    let size = (out.len() - start - 2) as u16;
    out[start..start + 2].copy_from_slice(&size.to_le_bytes());
}
