//! Where each thread last searched the catalog, so that a search nearby need not descend again.
//!
//! A *finger* is the lowest branch that a search went through, and the child that it took.
//!
//! Invariants: no finger names a branch that has been removed from the tree.

use crate::base::per_thread::PerThread;
use crate::base::units::NodeId;
use crate::format::key::is_forked;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// How many fingers each thread has.
const REGIONS: usize = 32;
/// A finger is one word. Its low bits are the child's index, and the rest the branch's id.
const INDEX_BITS: u32 = 12;

#[derive(Default)]
pub(super) struct Fingers(PerThread<[AtomicU64; REGIONS]>);

pub(super) struct Finger<'a>(&'a AtomicU64);

impl Fingers {
    /// This thread's finger for `key`. Keys that a step reads by turns although they lie far apart
    /// have different ones: those of different spaces, and those of a fork and of its source.
    pub(super) fn of(&self, key: &[u8]) -> Finger<'_> {
        let space = key.first().map_or(0, |&space| usize::from(space));
        Finger(&self.0.own()[(2 * space + usize::from(is_forked(key))) % REGIONS])
    }

    pub(super) fn clear(&mut self) {
        self.0.all().flatten().for_each(|finger| finger.store(0, Relaxed));
    }
}

impl Finger<'_> {
    pub(super) fn get(&self) -> Option<(NodeId, usize)> {
        let word = self.0.load(Relaxed);
        (word != 0).then_some((NodeId(word >> INDEX_BITS), (word % (1 << INDEX_BITS)) as usize))
    }

    pub(super) fn set(&self, (branch, index): (NodeId, usize)) {
        debug_assert!(index < 1 << INDEX_BITS, "a branch has more children than bytes");
        let word = branch.0.checked_mul(1 << INDEX_BITS).map_or(0, |high| high + index as u64);
        self.0.store(word, Relaxed);
    }
}
