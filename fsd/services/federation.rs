//! Two flags that say whether requests must check for portals, the local stand-ins for objects on
//! other members. A server that has never been in a cluster only pays for reading the flags.
//!
//! Invariants: a flag is never cleared once it is set.

use granta_store::{Store, portal};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Whether any object may be on another member.
pub(crate) struct Federation {
    is_enabled: AtomicBool,
    has_moved: AtomicBool,
}

impl Federation {
    /// Reads from the store whether it has ever been in a cluster.
    pub(crate) fn load(store: &Store) -> granta_store::Result<Self> {
        Ok(Self { is_enabled: store.run(portal::is_enabled)?.into(), has_moved: false.into() })
    }

    /// Whether the store has ever been in a cluster, and so may have portals. It need not be in one
    /// now.
    pub(crate) fn is_enabled(&self) -> bool {
        self.is_enabled.load(Relaxed)
    }

    /// Notes that the server has joined a cluster.
    pub(crate) fn enable(&self) {
        self.is_enabled.store(true, Relaxed);
    }

    /// Whether a tree may have moved to another member since fsd started. If so, the object that a
    /// client has a handle on may have become a portal.
    pub(crate) fn has_moved(&self) -> bool {
        self.has_moved.load(Relaxed)
    }

    /// Sets [`Self::has_moved`]. Call this before a tree is frozen to be moved.
    pub(crate) fn note_move(&self) {
        self.has_moved.store(true, Relaxed);
    }
}
