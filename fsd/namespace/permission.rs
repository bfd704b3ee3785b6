//! The read, write and execute bits that an operation needs of a file.

use std::ops::BitOr;

/// Some of read, write and execute, as the bits of a mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Permission(pub(super) u16);

impl Permission {
    /// No permission, which every mode includes.
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const READ: Self = Self(4);
    pub(crate) const WRITE: Self = Self(2);
    pub(crate) const EXECUTE: Self = Self(1);

    /// Whether this has every bit of `other`.
    pub(crate) fn includes(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Permission {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
