//! Inode numbers.

/// The number by which the kernel names an inode in its requests. Programs see it as `st_ino`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ino(pub(crate) u64);

impl Ino {
    /// FUSE requires the root of a mount to be inode 1.
    pub(crate) const ROOT: Self = Self(1);
}
