//! The cache of file data. A page in it is in one of three states:
//!
//! - *Dirty*: written by a client, and not given a block yet. It is found by file and page number.
//! - *Pinned*: given a block, but not written to that block yet. It is found by block.
//! - *Clean*: the same as its block on the disk. Only these can be evicted.
//!
//! A clean page starts in the probation queue, and moves to the protected queue only if it is read
//! twice. So one long scan, or one long write, cannot push out what is in steady use.
//!
//! The pages of a compressed unit are clean pages under virtual block numbers. They stay when the
//! unit is freed, and are dropped when another unit is put at the same block.
//!
//! Invariants: a block is in at most one of `pinned`, `probation` and `protected`.

use crate::base::block::{Checksum, Page};
use crate::base::counter::Counter;
use crate::base::per_thread::PerThread;
use crate::base::units::{BlockNo, Instant, ObjectId, PageNo, Run};
use crate::engine::block_hash::BlockHash;
use hashlink::LinkedHashMap;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
};

/// How many reads save a page from eviction. The read that brought it in counts as one.
const READS_TO_STAY: u8 = 2;

/// A page that has been written but has no block yet.
#[derive(Clone)]
pub(crate) struct DirtyPage {
    pub page: Page,
    pub sum: Checksum,
    pub birth: Instant,
    /// The latest instant that had been made when the page was written. Pages share an extent only
    /// if this is the same for all, because an extent has one birth, and an instant between two
    /// pages must see one and not the other.
    pub latest_instant: Instant,
}

/// A clean page.
struct Cached {
    page: Page,
    /// How often it has been read, up to [`READS_TO_STAY`].
    reads: AtomicU8,
}

impl Cached {
    fn new(page: Page, reads: u8) -> Self {
        Self { page, reads: reads.into() }
    }
}

/// The cached pages of all files.
#[derive(Default)]
pub(crate) struct DataCache {
    /// How many pages have been read from memory.
    pub hits: PerThread<Counter>,
    pub(super) dirty: BTreeMap<(ObjectId, PageNo), DirtyPage>,
    /// An upper bound on the number of stretches of consecutive dirty pages. Each will need an
    /// extent, for which space is held back.
    pub(super) dirty_stretches: u64,
    /// Pages pinned and not yet unpinned. This can exceed `pinned.len()`: when a block is freed its
    /// page leaves that map, but the commit or checkpoint that will write it still holds its
    /// memory.
    pub(super) pinned_pages: usize,
    /// The pages of blocks that the disk does not hold yet.
    pinned: HashMap<BlockNo, Page, BlockHash>,
    /// Clean pages that are new to the cache, oldest first.
    probation: LinkedHashMap<BlockNo, Cached, BlockHash>,
    /// Clean pages that were read again while on probation, oldest first.
    protected: LinkedHashMap<BlockNo, Cached, BlockHash>,
}

impl DataCache {
    pub(super) fn clean_pages(&self) -> usize {
        self.probation.len() + self.protected.len()
    }

    /// Every page that takes memory: clean, dirty or pinned.
    pub(crate) fn pages(&self) -> usize {
        self.clean_pages() + self.dirty.len() + self.pinned_pages
    }

    pub(crate) fn dirty_page(&self, file: ObjectId, page: u64) -> Option<&DirtyPage> {
        self.dirty.get(&(file, PageNo(page)))
    }

    /// Those of a file's `pages` that are dirty, in order.
    pub(crate) fn dirty_in(
        &self,
        file: ObjectId,
        pages: Range<u64>,
    ) -> impl Iterator<Item = (PageNo, &DirtyPage)> {
        let keys = (file, PageNo(pages.start))..(file, PageNo(pages.end));
        self.dirty.range(keys).map(|((_, number), page)| (*number, page))
    }

    /// Whether a block is cached. This does not count as a read.
    pub(crate) fn contains(&self, block: BlockNo) -> bool {
        self.probation.contains_key(&block)
            || self.protected.contains_key(&block)
            || self.pinned.contains_key(&block)
    }

    /// Whether a block has yet to be written, so that only the cache has its contents.
    pub(crate) fn is_pinned(&self, block: BlockNo) -> bool {
        self.pinned.contains_key(&block)
    }

    /// A block's page, if it is cached. This counts as a read.
    pub(crate) fn get(&self, block: BlockNo) -> Option<&Page> {
        match self.probation.get(&block).or_else(|| self.protected.get(&block)) {
            Some(cached) => {
                let reads = cached.reads.load(Relaxed);
                if reads < READS_TO_STAY {
                    cached.reads.store(reads + 1, Relaxed);
                }
                Some(&cached.page)
            }
            None => self.pinned.get(&block),
        }
    }

    /// Like [`Self::get`], but this does not count as a read.
    pub(crate) fn peek(&self, block: BlockNo) -> Option<Page> {
        let clean = self.probation.get(&block).or_else(|| self.protected.get(&block));
        clean.map(|cached| &cached.page).or_else(|| self.pinned.get(&block)).cloned()
    }

    /// Caches a page that has been read from the disk, unless its block is cached already.
    pub(super) fn insert(&mut self, block: BlockNo, page: Page) {
        if !self.contains(block) {
            self.probation.insert(block, Cached::new(page, 0));
        }
    }

    /// Keeps a page cached until its block has been written.
    pub(super) fn pin(&mut self, block: BlockNo, page: Page) {
        self.forget(Run::single(block));
        self.pinned.insert(block, page);
        self.pinned_pages += 1;
    }

    /// Turns pinned pages into clean ones, now that their blocks have been written. Unless `keep`, it
    /// drops them instead.
    pub(super) fn unpin(&mut self, blocks: &[(BlockNo, Page)], keep: bool) {
        debug_assert!(blocks.len() <= self.pinned_pages, "a page was unpinned twice");
        for (block, _) in blocks {
            if let Some(page) = self.pinned.remove(block).filter(|_| keep) {
                self.probation.insert(*block, Cached::new(page, 0));
            }
        }
        self.pinned_pages -= blocks.len();
    }

    /// Drops the pages of blocks that have been freed, so that a later owner does not see them.
    pub(super) fn forget(&mut self, run: Run) {
        for block in run.blocks() {
            if self.probation.remove(&block).or_else(|| self.protected.remove(&block)).is_none() {
                self.pinned.remove(&block);
            }
        }
    }

    /// Evicts one clean page, or returns false if there is none. It looks at the oldest page on
    /// probation, or at the oldest protected one if those are over three quarters of the clean
    /// pages. A page with [`READS_TO_STAY`] reads is spared: it goes to the back of the protected
    /// queue, and must be read again to be spared next time.
    pub(super) fn evict(&mut self) -> bool {
        loop {
            let crowded = self.protected.len() > 3 * self.probation.len();
            let queue = if crowded { &mut self.protected } else { &mut self.probation };
            let Some((block, cached)) = queue.pop_front() else { return false };
            if cached.reads.into_inner() < READS_TO_STAY {
                return true;
            }
            self.protected.insert(block, Cached::new(cached.page, READS_TO_STAY - 1));
        }
    }
}
