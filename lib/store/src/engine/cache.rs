//! File data in memory.
//!
//! A block enters on probation, and is kept past it only if it is read again, so one long scan
//! cannot push out what is in steady use.

use crate::base::block::{BLOCK_SIZE, Checksum, Page};
use crate::base::units::{BlockNo, Instant, ObjectId, PageNo, Run};
use foldhash::{HashMap, fast::RandomState};
use hashlink::LinkedHashMap;
use std::{collections::BTreeMap, ops::Range};

/// The read that brought a block in counts as one.
const READS_TO_STAY: u8 = 2;

/// A page that has been written but has no block yet.
#[derive(Clone)]
pub(crate) struct DirtyPage {
    pub page: Page,
    pub sum: Checksum,
    pub birth: Instant,
    /// The latest retained instant at its birth. Only pages of one era can share an extent.
    pub era: Instant,
}

struct Cached {
    page: Page,
    reads: u8,
}

#[derive(Default)]
pub(crate) struct DataCache {
    pub(super) dirty: BTreeMap<(ObjectId, PageNo), DirtyPage>,
    /// An upper bound on the stretches of consecutive dirty pages.
    pub(super) dirty_stretches: u64,
    /// How many pages have been pinned and not unpinned. One that is forgotten meanwhile still
    /// counts, since the commit that is writing it holds its memory.
    pinned_pages: usize,
    /// Pages written by the latest unbroken series of full commits.
    streamed_pages: usize,
    /// Blocks that the disk does not hold yet.
    pinned: HashMap<BlockNo, Page>,
    probation: LinkedHashMap<BlockNo, Cached, RandomState>,
    regulars: LinkedHashMap<BlockNo, Cached, RandomState>,
}

impl DataCache {
    pub(crate) fn clean_pages(&self) -> usize {
        self.probation.len() + self.regulars.len()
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

    pub(crate) fn contains(&self, block: BlockNo) -> bool {
        self.probation.contains_key(&block)
            || self.regulars.contains_key(&block)
            || self.pinned.contains_key(&block)
    }

    pub(crate) fn get(&mut self, block: BlockNo) -> Option<&Page> {
        match self.probation.get_mut(&block).or_else(|| self.regulars.get_mut(&block)) {
            Some(cached) => {
                cached.reads = READS_TO_STAY.min(cached.reads + 1);
                Some(&cached.page)
            }
            None => self.pinned.get(&block),
        }
    }

    pub(super) fn insert(&mut self, block: BlockNo, page: Page) {
        if !self.contains(block) {
            self.probation.insert(block, Cached { page, reads: 0 });
        }
    }

    /// Keeps a page cached until its block has been written.
    pub(super) fn pin(&mut self, block: BlockNo, page: Page) {
        self.forget(Run::single(block));
        self.pinned.insert(block, page);
        self.pinned_pages += 1;
    }

    /// Unpins blocks that a commit has written. A commit `is_full` if it was forced by the limit on
    /// dirty pages. Past the first 64 MiB of a series of those, the pages are dropped, so that their
    /// memory serves the next writes and they displace nothing that is being read.
    pub(super) fn unpin(&mut self, blocks: &[(BlockNo, Page)], is_full: bool) {
        debug_assert!(blocks.len() <= self.pinned_pages, "a page was unpinned twice");
        if !blocks.is_empty() {
            self.streamed_pages = if is_full { self.streamed_pages + blocks.len() } else { 0 };
        }
        let keep = self.streamed_pages <= STREAM_PAGES_KEPT;
        for (block, _) in blocks {
            if let Some(page) = self.pinned.remove(block).filter(|_| keep) {
                self.probation.insert(*block, Cached { page, reads: 0 });
            }
        }
        self.pinned_pages -= blocks.len();
    }

    pub(super) fn forget(&mut self, run: Run) {
        for block in run.blocks() {
            if self.probation.remove(&block).or_else(|| self.regulars.remove(&block)).is_none() {
                self.pinned.remove(&block);
            }
        }
    }

    /// Drops one clean block, if there is any.
    pub(super) fn evict(&mut self) -> bool {
        loop {
            let crowded = self.regulars.len() > 3 * self.probation.len();
            let queue = if crowded { &mut self.regulars } else { &mut self.probation };
            let Some((block, cached)) = queue.pop_front() else { return false };
            if cached.reads < READS_TO_STAY {
                return true;
            }
            self.regulars.insert(block, Cached { reads: READS_TO_STAY - 1, ..cached });
        }
    }
}

const STREAM_PAGES_KEPT: usize = (64 << 20) / BLOCK_SIZE;
