//! The image as it is in memory: the last checkpoint, and every change since.
//!
//! Invariants: the main lock guards it. That lock is not held across a wait for the disk, except
//! under [`State::read_nodes_in_place`]. Higher layers read through the methods here, and change
//! records only through a step.

use crate::base::block::Page;
use crate::base::error::Result;
use crate::base::unit::UNIT_PAGES;
use crate::base::units::{BlockNo, ChangeSeq, LogPosition, Run};
use crate::btree::search::Search;
use crate::btree::tree::Tree;
use crate::cylinders::pool::Pool;
use crate::device::volume::Volume;
use crate::engine::cache::DataCache;
use crate::engine::events::Events;
use crate::engine::limits::{Backlog, Limits, NODE_COST_BYTES, PAGE_COST_BYTES};
use crate::engine::pending::{Pending, Uncheckpointed};
use crate::engine::undo::UndoLog;
use crate::format::cylinder_map::Intention;
use crate::format::key::Key;
use crate::format::superblock::Superblock;
use crate::format::totals::Totals;
use std::{collections::BTreeSet, sync::Arc};

/// The limit on dirty pages while commits are hurried.
const HURRIED_PAGES: usize = 64;

/// The engine's part of what the main lock guards.
pub(crate) struct State {
    /// The catalog.
    pub(super) tree: Tree,
    /// File data.
    pub(super) cache: DataCache,
    /// The allocator.
    pub(super) pool: Pool,
    pub(super) totals: Totals,
    pub(super) pending: Pending,
    pub(super) undo: UndoLog,
    pub(super) limits: Limits,
    pub(super) events: Events,
    /// How many more commits are to be kept small, because a client with little to write waits for
    /// them behind one with much.
    pub(super) hurried_commits: u32,
    /// The pages of the stream that is being written. See [`Self::will_keep`].
    streamed_pages: usize,
    /// Set after a failure that leaves the disk in doubt. Only a restart clears it.
    pub(super) read_only: bool,
    /// The image is durably marked with at least this version.
    pub(super) format_version: u32,
    /// The spare blocks that are promised to the holders of delegations.
    pub(crate) credit_blocks: u64,
    /// The spare blocks that are set aside for the large commit, as of the latest step.
    pub(crate) commit_blocks: u64,
}

impl State {
    /// The state at the checkpoint that `superblock` records, with an empty cache and an empty
    /// pool.
    pub(super) fn new(superblock: &Superblock, cache_bytes: usize) -> Self {
        Self {
            tree: Tree::new(superblock.root),
            cache: DataCache::default(),
            pool: Pool::new(superblock.geometry),
            totals: superblock.totals,
            pending: Pending::new(superblock),
            undo: UndoLog::default(),
            limits: Limits::new(cache_bytes, superblock.geometry.log_blocks),
            events: Events::default(),
            hurried_commits: 0,
            streamed_pages: 0,
            read_only: false,
            format_version: superblock.version,
            credit_blocks: 0,
            commit_blocks: 0,
        }
    }

    pub(crate) fn tree(&self) -> &Tree {
        &self.tree
    }

    /// Searches the catalog. Changes go through [`Self::write_record`].
    pub(crate) fn search(&mut self) -> Search<'_> {
        self.tree.search()
    }

    pub(crate) fn cache(&self) -> &DataCache {
        &self.cache
    }

    pub(crate) fn pool(&self) -> &Pool {
        &self.pool
    }

    pub(crate) fn pool_mut(&mut self) -> &mut Pool {
        &mut self.pool
    }

    pub(crate) fn totals(&self) -> &Totals {
        &self.totals
    }

    /// Take a savepoint first, or the change cannot be undone.
    pub(crate) fn totals_mut(&mut self) -> &mut Totals {
        &mut self.totals
    }

    pub(crate) fn events(&self) -> &Events {
        &self.events
    }

    pub(crate) fn events_mut(&mut self) -> &mut Events {
        &mut self.events
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.read_only
    }

    /// Refuses all further changes.
    pub(crate) fn set_read_only(&mut self) {
        self.read_only = true;
    }

    pub(crate) fn format_version(&self) -> u32 {
        self.format_version
    }

    /// The latest change, durable or not.
    pub(crate) fn latest_change(&self) -> ChangeSeq {
        self.pending.latest
    }

    /// The position of the first group after the last checkpoint. The log must not overwrite it.
    pub(crate) fn log_tail(&self) -> LogPosition {
        self.pending.log_tail
    }

    /// Whether the next object number may be given out without a commit first.
    pub(crate) fn has_reserved_number(&self) -> bool {
        self.totals.next_number < self.pending.numbers_reserved
    }

    /// How many object numbers may be given out without a commit first.
    pub(crate) fn reserved_numbers(&self) -> u64 {
        self.pending.numbers_reserved.0.saturating_sub(self.totals.next_number.0)
    }

    /// The changes to the cylinder maps that the next checkpoint will make.
    pub(crate) fn intentions(&self) -> &[Intention] {
        &self.pending.uncheckpointed.intentions
    }

    /// The blocks whose only durable copy is in the log.
    pub(crate) fn carried_blocks(&self) -> BTreeSet<BlockNo> {
        self.pending.uncheckpointed.carried.iter().map(|(block, _)| *block).collect()
    }

    /// Logs a change to the cylinder maps, which the next checkpoint makes.
    pub(crate) fn intend(&mut self, intention: Intention) {
        self.pending.intend(intention);
    }

    /// Has the next commit write `page` to `block`. This cannot be undone.
    pub(crate) fn write_block(&mut self, block: BlockNo, page: Page) {
        self.cache.pin(block, page.clone());
        self.pending.uncommitted.blocks.push((block, page));
    }

    /// Drops any pages of an earlier unit that started at the block `start`.
    pub(crate) fn forget_unit(&mut self, start: BlockNo) {
        self.cache.forget(Run { start: start.in_unit(0), len: UNIT_PAGES as u32 });
    }

    /// Caches a clean page.
    pub(crate) fn cache_page(&mut self, block: BlockNo, page: Page) {
        self.cache.insert(block, page);
    }

    /// See [`Tree::pack`]. No step may be half done.
    pub(crate) fn pack_leaf(&mut self, key: &[u8]) -> Result<Option<Key>> {
        debug_assert_eq!(self.undo.len(), 0, "an undo could come to need the disk");
        self.tree.pack(key)
    }

    /// For a repair: replaces the catalog. `claims` are the intentions that allocate the blocks of
    /// the nodes which the new tree takes over from the disk.
    pub(crate) fn replace_tree(&mut self, tree: Tree, claims: Vec<Intention>) {
        self.tree = tree;
        self.pending.uncheckpointed.intentions.extend(claims);
    }

    /// With `Some`, a catalog node that is not cached is read at once with the lock held, instead
    /// of making the step wait and run again. `None` ends that. It is for recovery, offline tools,
    /// and a step that has been retried too often.
    pub(crate) fn read_nodes_in_place(&mut self, volume: Option<&Arc<Volume>>) {
        let keep = self.limits.cache_bytes / NODE_COST_BYTES / 2;
        self.tree.read_in_place(volume.map(|volume| (volume.clone(), keep)));
    }

    /// Says whether the cache should keep the `pages` that the next commit writes.
    ///
    /// A series of commits that each reach the limit on dirty pages is a stream. The cache keeps
    /// only as much of its start as fits. If it kept the end instead, a client that read the
    /// stream back would evict each page just before it needed it.
    pub(super) fn will_keep(&mut self, pages: usize) -> bool {
        if pages > 0 {
            let is_stream = pages >= self.dirty_pages_limit();
            self.streamed_pages = if is_stream { self.streamed_pages + pages } else { 0 };
        }
        let room = self.limits.cache_bytes / PAGE_COST_BYTES / 8 * 7;
        self.streamed_pages + 4 * self.limits.dirty_pages <= room
    }

    /// How many dirty pages start a commit.
    fn dirty_pages_limit(&self) -> usize {
        let limit = self.limits.dirty_pages;
        if self.hurried_commits > 0 { limit.min(HURRIED_PAGES) } else { limit }
    }

    /// Whether the uncommitted changes have reached `level`.
    pub(crate) fn needs_commit(&self, level: Backlog) -> bool {
        let pages =
            if level == Backlog::Full { self.limits.dirty_pages } else { self.dirty_pages_limit() };
        level.is_reached(self.uncommitted_pages(), pages)
            || level.is_reached(self.pending.uncommitted.records.len(), self.limits.record_bytes)
    }

    pub(super) fn uncommitted_pages(&self) -> usize {
        self.cache.dirty.len() + self.pending.uncommitted.blocks.len()
    }

    /// Whether a large commit is being made, or would be now.
    pub(crate) fn has_bulk_writes(&self) -> bool {
        let writing =
            self.cache.pinned_pages.saturating_sub(self.pending.uncheckpointed.carried.len());
        self.cache.dirty.len() + writing >= HURRIED_PAGES
    }

    /// Keeps the next commits small.
    pub(crate) fn hurry(&mut self) {
        const COMMITS: u32 = 16;
        self.hurried_commits = COMMITS;
    }

    /// Like [`Self::needs_commit`], for the changes that wait for a checkpoint.
    pub(crate) fn needs_checkpoint(&self, level: Backlog) -> bool {
        const INTENTIONS: usize = 1 << 15;
        const MOVED_BLOCKS: usize = 1 << 18;
        let Uncheckpointed { intentions, carried, moved_blocks } = &self.pending.uncheckpointed;
        level.is_reached(self.tree.dirty_nodes(), self.limits.dirty_nodes)
            || level.is_reached(carried.len(), self.limits.carried_pages)
            || level.is_reached(intentions.len(), INTENTIONS)
            || level.is_reached(*moved_blocks as usize, MOVED_BLOCKS)
    }

    /// The memory that cached pages and catalog nodes take now.
    pub(crate) fn cache_bytes(&self) -> usize {
        self.cache.pages() * PAGE_COST_BYTES + self.tree.cached_nodes() * NODE_COST_BYTES
    }

    pub(crate) fn cache_limit_bytes(&self) -> usize {
        self.limits.cache_bytes
    }

    pub(crate) fn needs_eviction(&self) -> bool {
        self.cache_bytes() > self.limits.cache_bytes
    }

    #[cfg(test)]
    pub(crate) fn drop_clean_pages(&mut self) {
        while self.cache.evict() {}
    }

    /// Brings the cache back within its limit, as far as it can. It drops clean data until that is
    /// down to an eighth of the cache, then clean nodes, and then the rest of the clean data.
    ///
    /// The end of a checkpoint can make tens of thousands of nodes clean. Dropping them all would
    /// hold the main lock too long, so this leaves the rest to later calls.
    pub(crate) fn evict(&mut self) {
        const EVICTIONS_MAX: usize = 1024;
        for _ in 0..EVICTIONS_MAX {
            let plenty = self.cache.clean_pages() * PAGE_COST_BYTES > self.limits.cache_bytes / 8;
            if !self.needs_eviction()
                || !((plenty && self.cache.evict()) || self.tree.evict() || self.cache.evict())
            {
                break;
            }
        }
    }
}
