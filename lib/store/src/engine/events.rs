//! Counters of what the store has done, for statistics and metrics.

/// How often each thing has happened since the store was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Events {
    /// Batches of changes made durable.
    pub commits: u64,
    /// Checkpoints completed.
    pub checkpoints: u64,
    /// Disk flushes. One across all replicas counts once.
    pub barriers: u64,
    /// Requests to read a run of blocks, including those that the host's cache answered.
    pub disk_reads: u64,
    /// Pages of files that were read from memory, and catalog searches that reached their leaf.
    pub cache_hits: u64,
    /// Data blocks and catalog nodes that were read into the cache.
    pub cache_misses: u64,
    /// Objects freed, for whatever reason.
    pub freed_objects: u64,
    /// Those of `freed_objects` that only the collector could find to be garbage.
    pub collected_objects: u64,
    /// Portals freed. A portal is the local stand-in for an object on another member.
    pub freed_portals: u64,
    /// Copies of blocks that failed their checksum or could not be read.
    pub bad_copies: u64,
    /// Bad copies that were rewritten from a good one.
    pub healed_copies: u64,
    /// Reads for which no good copy existed.
    pub damaged_reads: u64,
    /// Cylinder maps that were rebuilt from the catalog.
    pub rebuilt_maps: u64,
    /// Times that history was given up for its space, earlier than the retention policy asks.
    pub yields: u64,
    /// Users' transactions that committed.
    pub transaction_commits: u64,
    /// Users' transactions that were refused because what they had read had changed.
    pub transaction_conflicts: u64,
    /// Passes of the collector that ran to the end, and so decided what is garbage.
    pub verdicts: u64,
    /// Times that the reclaimer has run out of work.
    pub drains: u64,
}
