//! [`MaybeMut`]: a reference that may or may not allow changes, as a step's to the store does.

use crate::base::error::Result;
use crate::base::would_block::{WaitFor, WouldBlock};
use std::ops::Deref;

/// Gives `T` for reading through `Deref`, and for changing through [`Self::write`].
pub(crate) enum MaybeMut<'a, T> {
    /// The flag records that a change was refused.
    Shared(&'a T, bool),
    Exclusive(&'a mut T),
}

impl<'a, T> MaybeMut<'a, T> {
    pub(crate) fn shared(value: &'a T) -> Self {
        Self::Shared(value, false)
    }

    /// If the reference is shared this fails, and the step is run again with the lock to itself.
    /// That happens even if the caller ignores the error.
    pub(crate) fn write(&mut self) -> Result<&mut T> {
        match self {
            Self::Exclusive(value) => Ok(value),
            Self::Shared(_, was_refused) => {
                *was_refused = true;
                Err(WouldBlock::new(WaitFor::Exclusive).into())
            }
        }
    }

    /// Whether [`Self::write`] has failed.
    pub(crate) fn was_refused(&self) -> bool {
        matches!(self, Self::Shared(_, true))
    }

    pub(crate) fn into_ref(self) -> &'a T {
        match self {
            Self::Shared(value, _) => value,
            Self::Exclusive(value) => value,
        }
    }
}

impl<T> Deref for MaybeMut<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        match self {
            Self::Shared(value, _) => value,
            Self::Exclusive(value) => value,
        }
    }
}
