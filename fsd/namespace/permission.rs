//! The read, write and execute bits that an operation needs of a file.

use std::ops::BitOr;

/// Some of read, write and execute, as the bits of a mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Permission(pub(super) u16);

impl Permission {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(4);
    pub const WRITE: Self = Self(2);
    pub const EXECUTE: Self = Self(1);

    pub fn includes(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Permission {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
