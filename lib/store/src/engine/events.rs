//! TODO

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
