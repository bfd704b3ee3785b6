//! TODO

use crate::base::block::BLOCK_BYTES;

/// What a cached page or node costs, with its bookkeeping.
pub(crate) const PAGE_COST_BYTES: usize = 4096 + 160;
pub(crate) const NODE_COST_BYTES: usize = 4096 + 400;

/// The shares of the cache at which background work starts. At twice as much, writers wait.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub cache_bytes: usize,
    pub dirty_pages: usize,
    pub dirty_nodes: usize,
    pub carried_pages: usize,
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
