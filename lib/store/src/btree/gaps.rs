//! Remembers which parts of the catalog a view of the past has found nothing in.
//!
//! A *gap* of a node is a span of time in which no record in or below that node was alive. A scan
//! at an instant within the gap can skip the node, without even reading it.
//!
//! Invariants: a node's gaps are forgotten whenever a record in or below it changes.

use crate::base::units::{Instant, NodeId};
use foldhash::HashMap;
use smallvec::SmallVec;
use std::ops::Range;

/// How many nodes may have gaps before all are forgotten. Each takes about 64 bytes.
const NODES_MAX: usize = 1 << 18;
/// Most nodes need two: the time before their records, and the time after.
const GAPS_PER_NODE: usize = 4;

#[derive(Default)]
pub(super) struct Gaps(HashMap<NodeId, SmallVec<[Range<Instant>; 2]>>);

impl Gaps {
    /// The gap of `node` that contains `at`, if one is known.
    pub(super) fn around(&self, node: NodeId, at: Instant) -> Option<Range<Instant>> {
        self.0.get(&node)?.iter().find(|gap| gap.contains(&at)).cloned()
    }

    pub(super) fn add(&mut self, node: NodeId, gap: Range<Instant>) {
        if self.0.len() >= NODES_MAX {
            self.0.clear();
        }
        let gaps = self.0.entry(node).or_default();
        gaps.truncate(GAPS_PER_NODE - 1);
        gaps.insert(0, gap);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn forget(&mut self, nodes: impl IntoIterator<Item = NodeId>) {
        if !self.is_empty() {
            nodes.into_iter().for_each(|node| drop(self.0.remove(&node)));
        }
    }
}
