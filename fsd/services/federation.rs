//! Whether requests have to look out for portals. A lone server skips all of that for the price of
//! reading these flags.
//!
//! Invariants: a flag is never cleared once it is set.

use granta_store::{Store, portal};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub(crate) struct Federation {
    is_enabled: AtomicBool,
    has_moved: AtomicBool,
}

impl Federation {
    pub(crate) fn load(store: &Store) -> granta_store::Result<Self> {
        Ok(Self { is_enabled: store.run(portal::is_enabled)?.into(), has_moved: false.into() })
    }

    /// Whether the store has ever been in a cluster, and so may have portals. It need not be in one now.
    pub(crate) fn is_enabled(&self) -> bool {
        self.is_enabled.load(Relaxed)
    }

    pub(crate) fn enable(&self) {
        self.is_enabled.store(true, Relaxed);
    }

    /// Whether a tree may have moved away since fsd started. If so, the object of an existing fid
    /// may have become a portal.
    pub(crate) fn has_moved(&self) -> bool {
        self.has_moved.load(Relaxed)
    }

    /// Must come before a tree is frozen to be moved.
    pub(crate) fn note_move(&self) {
        self.has_moved.store(true, Relaxed);
    }
}
