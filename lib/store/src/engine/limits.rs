//! How much may wait in memory for a commit or a checkpoint. The limits are shares of the cache,
//! because none of it can be evicted.

use crate::base::block::BLOCK_BYTES;

/// The memory that a cached page takes, with its bookkeeping.
pub(super) const PAGE_COST_BYTES: usize = 4096 + 160;
/// The memory that a cached catalog node takes, with its bookkeeping.
pub(super) const NODE_COST_BYTES: usize = 4096 + 400;

/// Levels of the changes that wait for the disk. Each value is in quarters of a limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Backlog {
    /// The work starts in the background.
    Due = 4,
    /// The steps of a client that floods the store wait, which leaves the rest of the room to others.
    Crowded = 7,
    /// Every step that changes anything waits.
    #[default]
    Full = 8,
}

impl Backlog {
    pub(super) fn is_reached(self, amount: usize, limit: usize) -> bool {
        4 * amount >= self as usize * limit
    }
}

/// The size of the cache, and the amounts at which a commit or a checkpoint starts in the
/// background. See [`Backlog`] for when steps wait for it.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The most memory for pages and nodes together.
    pub cache_bytes: usize,
    /// Pages of file data that are not committed. This many start a commit.
    pub dirty_pages: usize,
    /// Changed catalog nodes. This many start a checkpoint.
    pub dirty_nodes: usize,
    /// Pages that are in the log but not in their own blocks yet. This many start a checkpoint.
    pub carried_pages: usize,
    /// Bytes of log records that are not committed. This many start a commit.
    pub record_bytes: usize,
}

impl Limits {
    pub(crate) fn new(cache_bytes: usize, log_blocks: u32) -> Self {
        let eighth = cache_bytes / 8;
        Self {
            cache_bytes,
            dirty_pages: (eighth / PAGE_COST_BYTES).min(4096),
            dirty_nodes: (eighth / NODE_COST_BYTES).min(8192),
            carried_pages: eighth / 2 / PAGE_COST_BYTES,
            record_bytes: (eighth / 4).min(log_blocks as usize * BLOCK_BYTES as usize / 16),
        }
    }
}
