//! The identifiers and units that every layer shares.

use crate::base::block::BLOCK_BYTES;
use borsh::{BorshDeserialize, BorshSerialize};
use std::{fmt, time::SystemTime};

macro_rules! newtypes {
    ($($(#[$doc:meta])* $name:ident($inner:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(BorshSerialize, BorshDeserialize)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

newtypes! {
    /// Names a file or an index. It has 48 bits and is never reused.
    ObjectId(u64);
    /// Names an edge for as long as it exists, through any renames. Drawn like an [`ObjectId`].
    EdgeId(u64);
    /// An edge's place in the listing of its index. Drawn like an [`ObjectId`], so drafts never clash.
    Slot(u64);
    /// A block's place in the image.
    BlockNo(u64);
    /// A block's place in its file.
    PageNo(u64);
    /// A cylinder's place in the image.
    CylinderNo(u32);
    /// Names a catalog node, wherever it is written.
    NodeId(u64);
    /// Nanoseconds since 1970 on the store's clock, which never runs backwards. [`crate::history::calendar`]
    /// relates it to the host's.
    Instant(u64);
    /// A count of blocks written to the log since the image was made.
    LogPosition(u64);
    /// Names one copy of a mirrored image.
    ReplicaId(u64);
    /// Names one pass of the collector. Drawn like an [`ObjectId`].
    PassId(u64);
    /// Names one grant of rights. Drawn like an [`ObjectId`].
    GrantId(u64);
    /// Names a set of private changes. Drawn like an [`ObjectId`].
    DraftId(u64);
    /// Names a client for as long as it is connected.
    ClientId(u64);
    /// Names a server of a cluster. It is the start of the fingerprint of its key.
    MemberId(u64);
    /// Stands for every change made up to some moment.
    ChangeSeq(u64);
    /// A numeric user.
    Uid(u32);
    /// A numeric group.
    Gid(u32);
}

impl ObjectId {
    pub const ROOT: Self = Self(1);
    /// The index whose edges other servers hold. No path leads to it, and a lone store lacks it.
    pub const EXPORTS: Self = Self(2);
    pub const MAX: Self = Self((1 << 48) - 1);

    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// Consecutive blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Run {
    pub start: BlockNo,
    pub len: u32,
}

impl Run {
    pub fn single(start: BlockNo) -> Self {
        Self { start, len: 1 }
    }

    pub fn end(self) -> BlockNo {
        self.start.plus(self.len.into())
    }

    pub fn blocks(self) -> impl Iterator<Item = BlockNo> {
        (self.start.0..self.end().0).map(BlockNo)
    }
}

impl BlockNo {
    #[must_use]
    pub fn plus(self, blocks: u64) -> Self {
        Self(self.0.saturating_add(blocks))
    }

    pub fn offset_bytes(self) -> u64 {
        self.0.saturating_mul(BLOCK_BYTES)
    }
}

/// A time as clients see it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

impl Timestamp {
    pub fn now() -> Self {
        let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { seconds: since.as_secs().cast_signed(), nanos: since.subsec_nanos() }
    }
}

impl From<Timestamp> for Instant {
    fn from(wall: Timestamp) -> Self {
        let seconds = u64::try_from(wall.seconds).unwrap_or(0);
        Self(seconds.saturating_mul(Self::SECOND).saturating_add(wall.nanos.into()))
    }
}

impl Instant {
    pub(crate) const SECOND: u64 = 1_000_000_000;
    /// The death of what is still present.
    pub const NEVER: Self = Self(u64::MAX);

    /// The first instant after this one that is no earlier than `wall`.
    #[must_use]
    pub fn tick(self, wall: Timestamp) -> Self {
        Self::from(wall).max(Self(self.0.saturating_add(1)))
    }

    #[must_use]
    pub(crate) fn previous(self) -> Self {
        self.minus(1)
    }

    #[must_use]
    pub(crate) fn plus(self, nanos: u64) -> Self {
        Self(self.0.saturating_add(nanos))
    }

    #[must_use]
    pub(crate) fn minus(self, nanos: u64) -> Self {
        Self(self.0.saturating_sub(nanos))
    }
}

/// Names one two-phase commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct TransactionId {
    pub coordinator: MemberId,
    /// Drawn like an [`ObjectId`].
    pub number: u64,
}
