//! Where each thread last found things in the catalog, so that it need not descend again.
//!
//! A *finger* is a node and an index in it. It is only a guess, which its user must check.
//!
//! Invariants: no finger names a node that has been removed from the tree.

use crate::base::per_thread::PerThread;
use crate::base::units::NodeId;
use crate::format::key::is_forked;
use foldhash::fast::FixedState;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// How many fingers of each kind a thread has.
const FINGERS: usize = 32;
/// A finger is one word. Its low bits are the index, and the rest the node's id.
const INDEX_BITS: u32 = 12;

#[derive(Default)]
pub(super) struct Fingers {
    branches: PerThread<[AtomicU64; FINGERS]>,
    records: PerThread<[AtomicU64; FINGERS]>,
}

pub(super) struct Finger<'a>(&'a AtomicU64);

impl Fingers {
    /// The lowest branch that the last search near `key` went through, and the child that it took.
    /// Keys that a step reads by turns although they lie far apart have different fingers: those of
    /// different spaces, and those of a fork and of its source.
    pub(super) fn branch(&self, key: &[u8]) -> Finger<'_> {
        let space = key.first().map_or(0, |&space| usize::from(space));
        Finger(&self.branches.own()[(2 * space + usize::from(is_forked(key))) % FINGERS])
    }

    /// The leaf and the place in it where exactly this key was last found.
    pub(super) fn record(&self, key: &[u8]) -> Finger<'_> {
        Finger(&self.records.own()[FixedState::default().hash_one(key) as usize % FINGERS])
    }

    /// Call this when a node of `level` is removed from the tree.
    pub(super) fn forget(&mut self, level: u8) {
        let fingers = if level == 0 { &self.records } else { &self.branches };
        fingers.all().flatten().for_each(|finger| finger.store(0, Relaxed));
    }
}

impl Finger<'_> {
    pub(super) fn get(&self) -> Option<(NodeId, usize)> {
        let word = self.0.load(Relaxed);
        (word != 0).then_some((NodeId(word >> INDEX_BITS), (word % (1 << INDEX_BITS)) as usize))
    }

    pub(super) fn set(&self, (node, index): (NodeId, usize)) {
        debug_assert!(index < 1 << INDEX_BITS, "a node has more records than bytes");
        let word = node.0.checked_mul(1 << INDEX_BITS).map_or(0, |high| high + index as u64);
        self.0.store(word, Relaxed);
    }
}
