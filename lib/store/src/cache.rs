//! File data in memory.
//!
//! A block enters on probation, and is kept past it only if it is read again, so one long scan
//! cannot push out what is in steady use.

use crate::{BlockNo, Checksum, Instant, ObjectId, Page, PageNo, Run};
use foldhash::{HashMap, fast::RandomState};
use hashlink::LinkedHashMap;
use std::collections::BTreeMap;

/// The read that brought a block in counts as one.
const READS_TO_STAY: u8 = 2;

/// A page that has been written but has no block yet.
#[derive(Clone)]
pub struct DirtyPage {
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
pub struct DataCache {
    pub dirty: BTreeMap<(ObjectId, PageNo), DirtyPage>,
    /// Blocks that the disk does not hold yet.
    pinned: HashMap<BlockNo, Page>,
    probation: LinkedHashMap<BlockNo, Cached, RandomState>,
    regulars: LinkedHashMap<BlockNo, Cached, RandomState>,
}

impl DataCache {
    pub fn clean_pages(&self) -> usize {
        self.probation.len() + self.regulars.len()
    }

    pub fn contains(&self, block: BlockNo) -> bool {
        self.probation.contains_key(&block)
            || self.regulars.contains_key(&block)
            || self.pinned.contains_key(&block)
    }

    pub fn get(&mut self, block: BlockNo) -> Option<&Page> {
        match self.probation.get_mut(&block).or_else(|| self.regulars.get_mut(&block)) {
            Some(cached) => {
                cached.reads = READS_TO_STAY.min(cached.reads + 1);
                Some(&cached.page)
            }
            None => self.pinned.get(&block),
        }
    }

    pub fn insert(&mut self, block: BlockNo, page: Page) {
        if !self.contains(block) {
            self.probation.insert(block, Cached { page, reads: 0 });
        }
    }

    pub fn pin(&mut self, block: BlockNo, page: Page) {
        self.forget(Run::single(block));
        self.pinned.insert(block, page);
    }

    pub fn unpin(&mut self, block: BlockNo, keep: bool) {
        if let Some(page) = self.pinned.remove(&block).filter(|_| keep) {
            self.probation.insert(block, Cached { page, reads: 0 });
        }
    }

    pub fn forget(&mut self, run: Run) {
        for block in run.blocks() {
            if self.probation.remove(&block).or_else(|| self.regulars.remove(&block)).is_none() {
                self.pinned.remove(&block);
            }
        }
    }

    /// Drops one clean block, if there is any.
    pub fn evict(&mut self) -> bool {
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
