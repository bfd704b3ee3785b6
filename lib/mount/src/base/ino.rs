//! Inode numbers.
//!
//! A mount has a tree of inodes for its own server, and one for each directory that it reaches on
//! another member directly. Each tree numbers its inodes by itself. The number that the kernel and
//! programs see is that number with the tree's [`Tag`] in it.

use fuser::INodeNo;

/// The number of an inode within its tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ino(pub(crate) u64);

impl Ino {
    /// FUSE requires the root of a mount to be inode 1. Every tree's root is.
    pub(crate) const ROOT: Self = Self(1);
    /// The numbers of objects are below this. Those of stubs come next.
    pub(crate) const OBJECTS_END: u64 = 1 << 48;
}

/// Tells the trees of a mount apart. The tree at the mount's root has the default, 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Tag(u64);

impl Tag {
    /// A tag takes the bits from 49 to 60, which no [`Ino`] has.
    const SHIFT: u32 = 49;
    const MAX: u64 = (1 << 12) - 1;

    /// A tag other than 0, which is always the same for the same `seed`.
    pub(crate) fn from_seed(seed: u64) -> Self {
        Self(seed % Self::MAX + 1)
    }

    pub(crate) fn split(number: INodeNo) -> (Self, Ino) {
        let tag = number.0 >> Self::SHIFT & Self::MAX;
        (Self(tag), Ino(number.0 ^ tag << Self::SHIFT))
    }

    pub(crate) fn join(self, ino: Ino) -> INodeNo {
        INodeNo(ino.0 | self.0 << Self::SHIFT)
    }
}
