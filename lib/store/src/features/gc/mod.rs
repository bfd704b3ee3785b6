//! Freeing what can no longer be reached. An object dies when its last edge goes. Indices that form
//! a cycle never do, so the collector, a separate program, finds those.
//!
//! - `charting`: adding a fork's inherited indices to the graph, when they may be garbage.
//! - `collector`: showing the graph to the collector, and checking what it proposes as garbage.
//! - `discard`: freeing what a deleted fork had of its own.
//! - `grant_sweep`: removing grants that have ended, and the edges made from them.
//! - `orphans`: removing the records of drafts that ended without a commit.
//! - `reclaim`: freeing dead objects, and emptying the indices that have been condemned.

pub(crate) mod charting;
pub(crate) mod collector;
pub(crate) mod discard;
pub(crate) mod grant_sweep;
pub(crate) mod orphans;
pub(crate) mod reclaim;
