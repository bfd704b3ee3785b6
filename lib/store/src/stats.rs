//! What the store tells of itself.

pub(crate) mod host;

use crate::Health;
use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, count: u64) {
        self.0.fetch_add(count, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Events since the store was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Events {
    pub commits: u64,
    pub checkpoints: u64,
    pub barriers: u64,
    pub disk_reads: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
    /// Objects freed, for whatever reason.
    pub freed_objects: u64,
    /// Those among them that only the collector could free.
    pub collected_objects: u64,
    pub freed_portals: u64,
    /// Copies of blocks that failed their checksum or could not be read.
    pub bad_copies: u64,
    pub healed_copies: u64,
    /// Reads for which no good copy existed.
    pub damaged_reads: u64,
    pub rebuilt_maps: u64,
    /// Times that history has given up space ahead of its ladder.
    pub yields: u64,
    pub transaction_commits: u64,
    pub transaction_conflicts: u64,
    /// Passes of the collector that have reached their verdict.
    pub verdicts: u64,
    /// Times that the reclaimer has run out of work.
    pub drains: u64,
}

#[derive(Clone, Debug)]
pub struct Stats {
    pub objects: u64,
    pub indices: u64,
    pub size_bytes: u64,
    /// What files and the catalog can occupy in an empty store, as far as the host has room.
    pub capacity_bytes: u64,
    /// This includes `history_bytes`.
    pub free_bytes: u64,
    /// Automatic history, which yields its space.
    pub history_bytes: u64,
    /// History that snapshots, kept versions and clones need.
    pub pinned_bytes: u64,
    pub instants: u64,
    pub cache_bytes: u64,
    pub cache_limit_bytes: u64,
    pub read_only: bool,
    /// Whether dead objects are still waiting to be freed.
    pub reclaiming: bool,
    /// Whether a pass of the collector is needed, or is open.
    pub awaits_collector: bool,
    pub replicas: Vec<(String, Health)>,
    /// Replicas that the image had when it was opened, and that were not given.
    pub missing_replicas: u64,
    pub events: Events,
}
