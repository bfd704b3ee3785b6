//! Everything that a request touches, behind one lock that is never held across disk I/O.

use crate::{
    BLOCK_BYTES, BlockNo, Instant, LogPosition, ObjectId, Page, Ticket,
    cache::DataCache,
    catalog::Tree,
    cylinder::{Intention, Pool},
    draft::Drafts,
    history::{Readers, calendar::Readings},
    log::Record,
    objects::Watch,
    stats::Events,
    superblock::{Superblock, Totals},
    txn::Journal,
};

/// What a cached page or node costs, with its bookkeeping.
const PAGE_COST_BYTES: usize = 4096 + 160;
const NODE_COST_BYTES: usize = 4096 + 400;
const STREAM_PAGES_KEPT: usize = (64 << 20) / crate::BLOCK_SIZE;

/// The changes that no group of the log holds yet.
#[derive(Default)]
pub struct Uncommitted {
    pub records: Vec<u8>,
    /// Pages that have been given blocks.
    pub blocks: Vec<(BlockNo, Page)>,
}

/// The changes that no checkpoint has taken up yet.
#[derive(Default)]
pub struct Unsettled {
    pub intentions: Vec<Intention>,
    /// Blocks whose only durable copy is in the log.
    pub carried: Vec<(BlockNo, Page)>,
    /// How many blocks the intentions name.
    pub moved_blocks: u64,
}

/// What history and the rules of space need to know of the running step.
#[derive(Default)]
pub struct Step {
    pub deletes: bool,
    /// Whether it makes history that will not yield.
    pub pins: bool,
    /// The blocks of that history.
    pub pinned_blocks: u64,
    /// Whether later steps will free blocks because of it.
    pub frees: bool,
}

/// The shares of the cache at which background work starts. At twice as much, writers wait.
#[derive(Clone, Copy)]
pub struct Limits {
    pub cache_bytes: usize,
    pub dirty_pages: usize,
    pub dirty_nodes: usize,
    pub carried_pages: usize,
    pub record_bytes: usize,
}

impl Limits {
    fn new(cache_bytes: usize, log_blocks: u32) -> Self {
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

pub struct State {
    pub tree: Tree,
    pub data: DataCache,
    pub pool: Pool,
    pub totals: Totals,
    pub uncommitted: Uncommitted,
    pub unsettled: Unsettled,
    /// Pages that stay cached because their blocks have not been written.
    pub pinned_pages: usize,
    /// Pages written by the latest unbroken series of full commits.
    streamed_pages: usize,
    /// An upper bound on the stretches of consecutive dirty pages.
    pub dirty_stretches: u64,
    /// The latest change.
    pub latest: Ticket,
    /// Numbers below this may be given out: the disk knows that they may have been.
    pub numbers_reserved: ObjectId,
    /// Where the log's oldest needed group is.
    pub log_tail: LogPosition,
    /// The blocks of the image that can hold data or nodes.
    pub data_blocks: u64,
    pub read_only: bool,
    pub limits: Limits,
    pub watch: Watch,
    pub drafts: Drafts,
    pub doubt: Option<crate::doubt::Doubt>,
    /// The objects of the tree that is being moved.
    pub frozen: Option<foldhash::HashSet<ObjectId>>,
    /// The image is durably marked with at least this version.
    pub format_version: u32,
    pub readers: Readers,
    pub readings: Readings,
    pub step: Step,
    /// When an object last changed, other than by a deletion.
    pub built: Instant,
    /// When a client last deleted a name.
    pub deleted: Instant,
    /// Whether the reclaimer has left work undone, for lack of room for the history that it makes.
    pub is_starved: bool,
    /// False only if no file has been unborn since the start.
    pub any_unborn: bool,
    pub journal: Journal,
    pub events: Events,
}

impl State {
    pub fn new(superblock: &Superblock, cache_bytes: usize) -> Self {
        Self {
            tree: Tree::new(superblock.root),
            data: DataCache::default(),
            pool: Pool::new(superblock.geometry),
            totals: superblock.totals,
            uncommitted: Uncommitted::default(),
            unsettled: Unsettled::default(),
            pinned_pages: 0,
            streamed_pages: 0,
            dirty_stretches: 0,
            latest: Ticket(0),
            numbers_reserved: superblock.totals.next_number,
            log_tail: superblock.log_start.position,
            data_blocks: superblock.geometry.data_blocks(),
            read_only: false,
            limits: Limits::new(cache_bytes, superblock.geometry.log_blocks),
            watch: Watch::default(),
            drafts: Drafts::default(),
            doubt: None,
            frozen: None,
            format_version: superblock.version,
            readers: Readers::default(),
            readings: Readings::default(),
            step: Step::default(),
            built: Instant::default(),
            deleted: Instant::default(),
            is_starved: false,
            any_unborn: false,
            journal: Journal::default(),
            events: Events::default(),
        }
    }

    /// Logs an intention and keeps it for the next checkpoint.
    pub fn intend(&mut self, intention: Intention) {
        let record = Record::Intend(intention);
        record.encode(&mut self.uncommitted.records);
        if let Record::Intend(intention) = record {
            self.unsettled.moved_blocks += u64::from(intention.run.len);
            self.unsettled.intentions.push(intention);
        }
    }

    pub fn pin(&mut self, block: BlockNo, page: Page) {
        self.data.pin(block, page);
        self.pinned_pages += 1;
    }

    /// Unpins blocks that have been written. The rest of a long stream is not kept, so that its
    /// memory serves the next writes and it displaces nothing that is being read.
    pub fn unpin(&mut self, blocks: &[(BlockNo, Page)]) {
        let is_full = blocks.len() >= self.limits.dirty_pages;
        if !blocks.is_empty() {
            self.streamed_pages = if is_full { self.streamed_pages + blocks.len() } else { 0 };
        }
        let keep = self.streamed_pages <= STREAM_PAGES_KEPT;
        blocks.iter().for_each(|(block, _)| self.data.unpin(*block, keep));
        self.pinned_pages -= blocks.len();
    }

    /// Whether a commit is due, with every limit multiplied by `factor`.
    pub fn needs_commit(&self, factor: usize) -> bool {
        self.data.dirty.len() + self.uncommitted.blocks.len() >= factor * self.limits.dirty_pages
            || self.uncommitted.records.len() >= factor * self.limits.record_bytes
    }

    /// Whether a checkpoint is due, with every limit multiplied by `factor`.
    pub fn needs_checkpoint(&self, factor: usize) -> bool {
        const INTENTIONS: usize = 1 << 15;
        const MOVED_BLOCKS: u64 = 1 << 18;
        self.tree.dirty_nodes() >= factor * self.limits.dirty_nodes
            || self.unsettled.carried.len() >= factor * self.limits.carried_pages
            || self.unsettled.intentions.len() >= factor * INTENTIONS
            || self.unsettled.moved_blocks >= factor as u64 * MOVED_BLOCKS
    }

    pub fn cache_bytes(&self) -> usize {
        let pages = self.data.clean_pages() + self.data.dirty.len() + self.pinned_pages;
        pages * PAGE_COST_BYTES + self.tree.cached_nodes() * NODE_COST_BYTES
    }

    /// The most clean nodes that the cache could hold.
    pub fn nodes_max(&self) -> usize {
        self.limits.cache_bytes / NODE_COST_BYTES
    }

    /// Brings the cache back within its limit. Data goes first, down to an eighth of the cache.
    pub fn evict(&mut self) {
        while self.cache_bytes() > self.limits.cache_bytes {
            let plenty = self.data.clean_pages() * PAGE_COST_BYTES > self.limits.cache_bytes / 8;
            if !((plenty && self.data.evict()) || self.tree.evict() || self.data.evict()) {
                break;
            }
        }
    }
}
