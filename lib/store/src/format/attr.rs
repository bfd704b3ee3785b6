//! The types of an object's attributes.
//!
//! All but [`Template`] are stored in the catalog with Borsh, so the order of their fields and
//! variants is part of the image format.

use crate::base::units::{
    ClientId, DraftId, EdgeId, Gid, Instant, MemberId, ObjectId, Timestamp, Uid,
};
use borsh::{BorshDeserialize, BorshSerialize};
use std::io;

/// The largest size of a file, in bytes.
pub const SIZE_MAX: u64 = i64::MAX as u64;
/// A file that has no data beyond this many bytes can be kept *inline*: in a catalog record,
/// instead of in a block.
pub const INLINE_BYTES_MAX: u64 = 1920;

/// What an entry costs its index, so that a quota of bytes bounds empty files and links too.
pub const EDGE_BYTES: u64 = 512;

/// A file's class, which says how it may be written and what history it gets. An index has a class
/// only to pass it on to what is created in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Class {
    /// An ordinary file: each write is visible at once.
    #[default]
    Normal,
    /// A special file: a writer's changes go to a draft, and appear all at once when it closes the
    /// file.
    Special,
    /// Its contents can never change again. Files created in such an index are write-once.
    Immutable,
    /// Write-once: it acts as a special file until it has been written and closed, and is immutable
    /// from then on.
    Pliable,
    /// A file whose data gets no automatic history. Snapshots and transactions still see it.
    Scratch {
        /// When it became scratch. Data written before then keeps its history.
        since: Instant,
    },
    /// A shadow file: it has no name, and holds the pages that this draft has written to another
    /// file.
    Shadow(DraftId),
    /// A portal: it is empty, and stands for an object on this other member of the cluster.
    Portal(MemberId),
}

impl Class {
    /// Immutable from its next close after writing. This is the plain name of [`Self::Pliable`].
    pub const WRITE_ONCE: Self = Self::Pliable;

    /// Scratch, for an object that has never been anything else.
    pub const SCRATCH: Self = Self::Scratch { since: Instant(0) };

    /// The class of what is made in, or copied from, an object of this class.
    pub(crate) fn inherited_by(self, kind: Kind) -> Self {
        match (self, kind) {
            (Self::Immutable, Kind::File) => Self::WRITE_ONCE,
            (Self::Scratch { .. }, Kind::File | Kind::Index) => Self::SCRATCH,
            (_, Kind::File | Kind::Index) => self,
            _ => Self::Normal,
        }
    }

    /// The class as a copy or a dump should have it. This drops the instant at which a file became
    /// scratch, which means nothing for another object.
    pub(crate) fn portable(self) -> Self {
        if let Self::Scratch { .. } = self { Self::SCRATCH } else { self }
    }

    /// Whether a writer's changes are held back until it closes the file.
    pub fn is_atomic(self) -> bool {
        matches!(self, Self::Special | Self::WRITE_ONCE)
    }

    /// The member that a portal leads to. `None` for any other class.
    pub fn destination(self) -> Option<MemberId> {
        if let Self::Portal(member) = self { Some(member) } else { None }
    }

    pub(crate) fn is_portal(self) -> bool {
        self.destination().is_some()
    }

    pub(crate) fn is_shadow(self) -> bool {
        matches!(self, Self::Shadow(_))
    }
}

/// What kind of object something is. It never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Index,
    /// A symbolic link. Its contents are the path that it points to.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A Unix-domain socket.
    Socket,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
}

/// The modes that Plan 9 has and POSIX lacks. The store only records them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Flags {
    /// `DMAPPEND`: every write goes to the end of the file.
    pub append: bool,
    /// `DMEXCL`: the file may be open only once at a time.
    pub exclusive: bool,
    /// `DMTMP`: the file is marked as temporary.
    pub temporary: bool,
}

/// The attributes that clients set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Meta {
    /// The permission, setuid, setgid and sticky bits.
    pub mode: u16,
    /// Plan 9's further modes.
    pub flags: Flags,
    /// The owner.
    pub uid: Uid,
    /// The group.
    pub gid: Gid,
    /// The time of last access. Reading does not update it.
    pub atime: Timestamp,
    /// When the contents last changed, unless a client has set another time.
    pub mtime: Timestamp,
}

/// The numbers of a character or block device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Device {
    /// The major number, which selects a driver.
    pub major: u32,
    /// The minor number, which selects one of the driver's devices.
    pub minor: u32,
}

/// The one edge through which an index appears as a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Home {
    /// The parent: the index that holds the edge.
    pub index: ObjectId,
    /// The edge's id.
    pub edge: EdgeId,
}

/// The attributes that only an index has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Listing {
    /// Its home. `None` for the root, and for an index that only stubs lead to.
    pub home: Option<Home>,
    /// How many edges it holds.
    pub edges: u64,
    /// How many of those are homes: that is, how many subdirectories it has.
    pub homes: u64,
}

/// All the attributes of an object, like an inode's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Attr {
    /// What kind of object it is.
    pub kind: Kind,
    /// The attributes that clients set.
    pub meta: Meta,
    /// When its attributes or contents last changed.
    pub ctime: Timestamp,
    /// When it was created.
    pub created: Timestamp,
    /// Changes whenever the contents do. It is never 0.
    pub version: u32,
    /// How many edges lead to it.
    pub links: u32,
    /// The length of its data in bytes, holes included.
    pub size: u64,
    /// How many of its 4 KiB pages are not holes.
    pub pages: u64,
    /// Whether its data is in a catalog record. It then has no pages, and any bytes between that
    /// record's end and `size` are zeros.
    pub inline: bool,
    /// What only the store itself needs to know.
    pub(crate) upkeep: Upkeep,
    /// How it may be written, and what history it gets.
    pub class: Class,
    /// Whether it has been written since it was last closed.
    pub unfinished: bool,
    /// Set while the file is *unpublished*, to the client that is creating it. No other client sees
    /// the file until that one closes it.
    pub unborn: Option<ClientId>,
    /// What its extended attributes count towards `xattr::TOTAL_BYTES_MAX`.
    pub xattr_bytes: u32,
    /// The index whose quota account it is charged to.
    pub account: Option<ObjectId>,
    /// Its numbers, if it is a device.
    pub device: Option<Device>,
    /// Present for an index, and only for one.
    pub listing: Option<Listing>,
}

/// The attributes that only the store itself needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Upkeep {
    /// Whether extents past the end are still waiting to be freed.
    pub trimming: bool,
    /// Present for an object that a fork has inherited.
    pub inherited: Option<Inherited>,
}

/// What an object of a fork still has from the fork's source, and so is not charged for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Inherited {
    /// The pages that have not been overwritten or freed.
    pub pages: u64,
    /// What its entries, inline data and extended attributes cost. A write to a file makes it 0.
    pub bytes: u64,
    /// Whether it counts as an object even if it costs no bytes, which keeps its account open.
    pub is_counted: bool,
}

/// One byte of flags, and then `inherited` if it is present. So without that, the encoding is the
/// single `bool` that format version 1 has.
impl BorshSerialize for Upkeep {
    fn serialize<W: io::Write>(&self, out: &mut W) -> io::Result<()> {
        (u8::from(self.trimming) | u8::from(self.inherited.is_some()) << 1).serialize(out)?;
        self.inherited.map_or(Ok(()), |inherited| inherited.serialize(out))
    }
}

impl BorshDeserialize for Upkeep {
    fn deserialize_reader<R: io::Read>(bytes: &mut R) -> io::Result<Self> {
        let flags = u8::deserialize_reader(bytes)?;
        let inherited = match flags >> 1 {
            0 => None,
            1 => Some(Inherited::deserialize_reader(bytes)?),
            _ => return Err(io::ErrorKind::InvalidData.into()),
        };
        Ok(Self { trimming: flags & 1 == 1, inherited })
    }
}

/// The attributes that the creator of an object chooses.
#[derive(Clone, Copy, Debug)]
pub struct Template {
    /// What kind of object to make.
    pub kind: Kind,
    /// The permission, setuid, setgid and sticky bits.
    pub mode: u16,
    /// Plan 9's further modes.
    pub flags: Flags,
    /// The owner.
    pub uid: Uid,
    /// The group.
    pub gid: Gid,
    /// Its numbers, if it is a device.
    pub device: Option<Device>,
}

impl Template {
    /// A template with no flags and no device numbers.
    pub fn new(kind: Kind, mode: u16, uid: Uid, gid: Gid) -> Self {
        Self { kind, mode, flags: Flags::default(), uid, gid, device: None }
    }
}

impl Attr {
    /// Whether the file is hidden from all but the client that is making it.
    pub fn is_unpublished(&self) -> bool {
        self.unborn.is_some()
    }

    /// The attributes of an empty object that is created at `now`, and has no edges yet.
    pub fn new(template: &Template, now: Timestamp) -> Self {
        let Template { kind, mode, flags, uid, gid, device } = *template;
        Self {
            kind,
            meta: Meta { mode, flags, uid, gid, atime: now, mtime: now },
            ctime: now,
            created: now,
            version: 1,
            links: 0,
            size: 0,
            pages: 0,
            inline: false,
            upkeep: Upkeep::default(),
            class: Class::Normal,
            unfinished: false,
            unborn: None,
            xattr_bytes: 0,
            account: None,
            device,
            listing: (kind == Kind::Index).then(Listing::default),
        }
    }

    /// Whether the object is an index (a directory).
    pub fn is_index(&self) -> bool {
        self.listing.is_some()
    }

    /// Whether it is scratch itself, unlike an index, which only passes that class on.
    pub(crate) fn is_scratch_file(&self) -> bool {
        matches!(self.class, Class::Scratch { .. }) && !self.is_index()
    }

    /// Whether it is a file that can never change again.
    pub(crate) fn is_sealed(&self) -> bool {
        self.class == Class::Immutable && !self.is_index()
    }

    /// The object's home, if it is an index that has one.
    pub fn home(&self) -> Option<Home> {
        self.listing?.home
    }

    /// What its entries, inline data and extended attributes count towards a quota.
    pub(crate) fn catalog_bytes(&self) -> u64 {
        let inline = if self.inline { self.size.min(INLINE_BYTES_MAX) } else { 0 };
        let edges = self.listing.map_or(0, |listing| listing.edges).saturating_mul(EDGE_BYTES);
        edges.saturating_add(inline + u64::from(self.xattr_bytes))
    }

    /// Records a change of contents.
    pub(crate) fn touch(&mut self, now: Timestamp) {
        (self.meta.mtime, self.ctime) = (now, now);
        self.version = self.version.checked_add(1).unwrap_or(1);
        if let (Some(inherited), None) = (&mut self.upkeep.inherited, self.listing) {
            inherited.bytes = 0;
        }
    }
}
