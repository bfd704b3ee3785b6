//! TODO

use crate::base::units::{
    ClientId, DraftId, EdgeId, Gid, Instant, MemberId, ObjectId, Timestamp, Uid,
};
use borsh::{BorshDeserialize, BorshSerialize};

/// An index has a class only to pass it on to what is made in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Class {
    #[default]
    Normal,
    /// It is written through a draft.
    Special,
    Immutable,
    /// Immutable from its next close after writing, and until then special.
    Pliable,
    /// What it is given after `since` gets no automatic history.
    Scratch {
        since: Instant,
    },
    /// It has no name, and holds pages that a draft has written to another file.
    Shadow(DraftId),
    /// It is empty, and stands for an object of another server.
    Portal(MemberId),
}

impl Class {
    /// Scratch, for an object that has never been anything else.
    pub const SCRATCH: Self = Self::Scratch { since: Instant(0) };

    /// The class of what is made in, or copied from, an object of this class.
    pub(crate) fn inherited_by(self, kind: Kind) -> Self {
        match (self, kind) {
            (Self::Immutable, Kind::File) => Self::Pliable,
            (Self::Scratch { .. }, Kind::File | Kind::Index) => Self::SCRATCH,
            (_, Kind::File | Kind::Index) => self,
            _ => Self::Normal,
        }
    }

    /// Whether a writer's changes are held back until it closes the file.
    pub fn is_atomic(self) -> bool {
        matches!(self, Self::Special | Self::Pliable)
    }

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

impl Attr {
    pub(crate) fn is_scratch_file(&self) -> bool {
        matches!(self.class, Class::Scratch { .. }) && !self.is_index()
    }
}

pub const SIZE_MAX: u64 = i64::MAX as u64;
pub const INLINE_BYTES_MAX: u64 = 1920;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Kind {
    File,
    Index,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// The modes that Plan 9 has and POSIX lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Flags {
    pub append: bool,
    pub exclusive: bool,
    pub temporary: bool,
}

/// The attributes that clients set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Meta {
    /// The permission, setuid, setgid and sticky bits.
    pub mode: u16,
    pub flags: Flags,
    pub uid: Uid,
    pub gid: Gid,
    pub atime: Timestamp,
    pub mtime: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Device {
    pub major: u32,
    pub minor: u32,
}

/// The edge by which an index appears as a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Home {
    pub index: ObjectId,
    pub edge: EdgeId,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Listing {
    pub home: Option<Home>,
    pub edges: u64,
    /// How many of its edges are homes.
    pub homes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Attr {
    pub kind: Kind,
    pub meta: Meta,
    pub ctime: Timestamp,
    pub created: Timestamp,
    /// Changes whenever the contents do.
    pub version: u32,
    /// The edges that lead here.
    pub links: u32,
    pub size: u64,
    /// The pages that are not holes.
    pub pages: u64,
    /// Whether the file's first bytes are in the catalog. It then has no pages.
    pub inline: bool,
    /// Whether extents past the end are still waiting to be freed.
    pub(crate) trimming: bool,
    pub class: Class,
    /// Whether it has been written since it was last closed.
    pub unfinished: bool,
    /// The client that is making it. Until that closes it, no other sees it.
    pub unborn: Option<ClientId>,
    /// What its extended attributes count against their limit.
    pub xattr_bytes: u32,
    /// The index whose quota account it is charged to.
    pub account: Option<ObjectId>,
    pub device: Option<Device>,
    /// Present for an index, and only for one.
    pub listing: Option<Listing>,
}

/// What a new object is to be.
#[derive(Clone, Copy, Debug)]
pub struct Template {
    pub kind: Kind,
    pub mode: u16,
    pub flags: Flags,
    pub uid: Uid,
    pub gid: Gid,
    pub device: Option<Device>,
}

impl Template {
    pub fn new(kind: Kind, mode: u16, uid: Uid, gid: Gid) -> Self {
        Self { kind, mode, flags: Flags::default(), uid, gid, device: None }
    }
}

impl Attr {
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
            trimming: false,
            class: Class::Normal,
            unfinished: false,
            unborn: None,
            xattr_bytes: 0,
            account: None,
            device,
            listing: (kind == Kind::Index).then(Listing::default),
        }
    }

    pub fn is_index(&self) -> bool {
        self.listing.is_some()
    }

    /// Whether it is a file that can never change again.
    pub(crate) fn is_sealed(&self) -> bool {
        self.class == Class::Immutable && !self.is_index()
    }

    pub fn home(&self) -> Option<Home> {
        self.listing?.home
    }

    /// Records a change of contents.
    pub(crate) fn touch(&mut self, now: Timestamp) {
        (self.meta.mtime, self.ctime) = (now, now);
        self.version = self.version.checked_add(1).unwrap_or(1);
    }
}

impl Class {
    /// The class without what holds only for one object of one store.
    pub(crate) fn portable(self) -> Self {
        if let Self::Scratch { .. } = self { Self::SCRATCH } else { self }
    }
}
