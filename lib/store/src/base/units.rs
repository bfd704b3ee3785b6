//! The identifiers and units that every layer shares. Each is a type of its own, so that one cannot
//! be passed for another.
//!
//! Objects, edges, slots, passes, grants, drafts and transactions all take their numbers from one
//! store-wide counter, which this file calls "the id counter".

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
    /// Identifies a file or an index. It has 48 bits. It is from the id counter, and never reused,
/// unless it is one that a fork gives to what it inherits.
    ObjectId(u64);
    /// Identifies an edge (a directory entry), through any renames. It is from the id counter.
    EdgeId(u64);
    /// An edge's place in the listing of its index, and so the readdir cookie. It is from the id
    /// counter, so two drafts that add to one index never pick the same slot.
    Slot(u64);
    /// The number of a 4 KiB block, counted from the start of the image.
    BlockNo(u64);
    /// The number of a 4 KiB page, counted from the start of its file.
    PageNo(u64);
    /// The number of a cylinder: one of the equal regions that the image is divided into.
    CylinderNo(u32);
    /// Identifies a catalog node. It stays the same when the node is written to new blocks.
    NodeId(u64);
    /// Nanoseconds since 1970 on the store's clock, which never runs backwards.
    /// [`crate::history::calendar`] relates it to the host's clock.
    Instant(u64);
    /// A place in the log, as the number of blocks written to it since the image was made. It does
    /// not wrap around when the log does.
    LogPosition(u64);
    /// Names one copy of a mirrored image.
    ReplicaId(u64);
    /// Identifies one pass of the collector over the graph. It is from the id counter.
    PassId(u64);
    /// Identifies a grant: the record that a capability depends on. It is from the id counter.
    GrantId(u64);
    /// Identifies a draft: a set of private changes. It is from the id counter.
    DraftId(u64);
    /// Names a client for as long as it is connected.
    ClientId(u64);
    /// Identifies a server of a cluster. It is the start of the fingerprint of the server's key.
    MemberId(u64);
    /// The sequence number of a step that changed something, counted since the store was opened.
    /// Syncing to it makes that step and all earlier ones durable.
    ChangeSeq(u64);
    /// A Unix user id.
    Uid(u32);
    /// A Unix group id.
    Gid(u32);
}

impl ObjectId {
    /// The root index.
    pub const ROOT: Self = Self(1);
    /// The index that has an edge for each reference that other servers hold to objects here, which
    /// keeps those objects alive. No path leads to it, and it exists only in a member of a cluster.
    pub const EXPORTS: Self = Self(2);
    /// The greatest id. A catalog key has six bytes for it.
    pub const MAX: Self = Self((1 << 48) - 1);

    /// The least id of an object that a fork has inherited. The id counter stays below it.
    pub(crate) const FORKED: Self = Self(1 << 47);

    /// Whether this is the number that a fork gives to an object of the tree that it was made from.
    pub fn is_forked(self) -> bool {
        self >= Self::FORKED
    }

    /// Whether the object may have existed when the id counter gave out `number`.
    pub(crate) fn may_predate(self, number: u64) -> bool {
        self.0 < number || self.is_forked()
    }

    /// The id after this one.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// A range of consecutive blocks of the image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Run {
    /// The first block.
    pub start: BlockNo,
    /// The number of blocks.
    pub len: u32,
}

impl Run {
    /// A run of one block.
    pub fn single(start: BlockNo) -> Self {
        Self { start, len: 1 }
    }

    /// The first block after the run.
    pub fn end(self) -> BlockNo {
        self.start.plus(self.len.into())
    }

    /// The run's blocks, in order.
    pub fn blocks(self) -> impl Iterator<Item = BlockNo> {
        (self.start.0..self.end().0).map(BlockNo)
    }
}

impl BlockNo {
    /// The block that is `blocks` further on. It saturates, so a damaged number cannot overflow.
    #[must_use]
    pub fn plus(self, blocks: u64) -> Self {
        Self(self.0.saturating_add(blocks))
    }

    /// A *virtual block*: the number under which the cache keeps one page of the compressed unit
    /// that starts at this block. `index` is below 16. No real block has such a number.
    pub(crate) fn in_unit(self, index: u64) -> Self {
        Self(1 << 63 | self.0 << 4 | index)
    }

    /// Where the block starts in the image.
    pub fn offset_bytes(self) -> u64 {
        self.0.saturating_mul(BLOCK_BYTES)
    }
}

/// A time on the host's clock, such as a file's mtime. Unlike an [`Instant`], it can go backwards.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub struct Timestamp {
    /// Whole seconds since 1970, in UTC.
    pub seconds: i64,
    /// Nanoseconds past those seconds.
    pub nanos: u32,
}

impl Timestamp {
    /// Reads the host's clock.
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
    /// The nanoseconds in a second.
    pub(crate) const SECOND: u64 = 1_000_000_000;
    /// Later than every real instant. It stands for the time of death of a record that is still
    /// current.
    pub const NEVER: Self = Self(u64::MAX);

    /// Advances the store's clock: to the host's time `wall`, or by one nanosecond if that is
    /// later.
    #[must_use]
    pub fn tick(self, wall: Timestamp) -> Self {
        Self::from(wall).max(Self(self.0.saturating_add(1)))
    }

    /// One nanosecond earlier.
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
    /// The member that decides whether the transaction commits.
    pub coordinator: MemberId,
    /// A number from the coordinator's id counter.
    pub number: u64,
}
