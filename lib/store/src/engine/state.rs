//! The image as it is in memory: the last checkpoint, and every change since.
//!
//! One lock guards it, and that lock is never held across a wait for the disk. The fields are the
//! engine's own. Higher layers read through the methods here, and change records through a step.

use crate::base::block::Page;
use crate::base::units::{BlockNo, ChangeSeq, LogPosition};
use crate::btree::tree::Tree;
use crate::cylinders::pool::Pool;
use crate::device::volume::Volume;
use crate::engine::cache::DataCache;
use crate::engine::events::Events;
use crate::engine::limits::{Limits, NODE_COST_BYTES, PAGE_COST_BYTES};
use crate::engine::pending::{Pending, Uncheckpointed, Uncommitted};
use crate::engine::undo::UndoLog;
use crate::format::cylinder_map::Intention;
use crate::format::superblock::Superblock;
use crate::format::totals::Totals;
use std::{collections::BTreeSet, sync::Arc};

pub(crate) struct State {
    pub(super) tree: Tree,
    pub(super) cache: DataCache,
    pub(super) pool: Pool,
    pub(super) totals: Totals,
    pub(super) pending: Pending,
    pub(super) undo: UndoLog,
    pub(super) limits: Limits,
    pub(super) events: Events,
    pub(super) read_only: bool,
    /// The image is durably marked with at least this version.
    pub(super) format_version: u32,
}

impl State {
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
            read_only: false,
            format_version: superblock.version,
        }
    }

    pub(crate) fn tree(&self) -> &Tree {
        &self.tree
    }

    /// For searches, which mark the nodes that they use. Changes go through [`Self::write_record`].
    pub(crate) fn tree_mut(&mut self) -> &mut Tree {
        &mut self.tree
    }

    pub(crate) fn cache(&self) -> &DataCache {
        &self.cache
    }

    pub(crate) fn cache_mut(&mut self) -> &mut DataCache {
        &mut self.cache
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

    /// Where the log's oldest needed group is.
    pub(crate) fn log_tail(&self) -> LogPosition {
        self.pending.log_tail
    }

    /// Whether the next object number may be given out without a commit first.
    pub(crate) fn has_reserved_number(&self) -> bool {
        self.totals.next_number < self.pending.numbers_reserved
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

    /// For a repair: replaces the catalog by one whose existing nodes are allocated by `claims`.
    pub(crate) fn replace_tree(&mut self, tree: Tree, claims: Vec<Intention>) {
        self.tree = tree;
        self.pending.uncheckpointed.intentions.extend(claims);
    }

    /// With a volume, a catalog node that is not cached is read at once, although the lock is held.
    pub(crate) fn read_nodes_in_place(&mut self, volume: Option<&Arc<Volume>>) {
        let keep = self.limits.cache_bytes / NODE_COST_BYTES / 2;
        self.tree.read_in_place(volume.map(|volume| (volume.clone(), keep)));
    }

    /// Unpins blocks that have been written.
    pub(super) fn unpin(&mut self, blocks: &[(BlockNo, Page)]) {
        self.cache.unpin(blocks, blocks.len() >= self.limits.dirty_pages);
    }

    /// Whether a commit is due, with every limit multiplied by `factor`.
    pub(crate) fn needs_commit(&self, factor: usize) -> bool {
        let Uncommitted { records, blocks } = &self.pending.uncommitted;
        self.cache.dirty.len() + blocks.len() >= factor * self.limits.dirty_pages
            || records.len() >= factor * self.limits.record_bytes
    }

    /// Whether a checkpoint is due, with every limit multiplied by `factor`.
    pub(crate) fn needs_checkpoint(&self, factor: usize) -> bool {
        const INTENTIONS: usize = 1 << 15;
        const MOVED_BLOCKS: u64 = 1 << 18;
        let Uncheckpointed { intentions, carried, moved_blocks } = &self.pending.uncheckpointed;
        self.tree.dirty_nodes() >= factor * self.limits.dirty_nodes
            || carried.len() >= factor * self.limits.carried_pages
            || intentions.len() >= factor * INTENTIONS
            || *moved_blocks >= factor as u64 * MOVED_BLOCKS
    }

    pub(crate) fn cache_bytes(&self) -> usize {
        self.cache.pages() * PAGE_COST_BYTES + self.tree.cached_nodes() * NODE_COST_BYTES
    }

    pub(crate) fn cache_limit_bytes(&self) -> usize {
        self.limits.cache_bytes
    }

    /// Brings the cache back within its limit. Data goes first, down to an eighth of the cache.
    pub(crate) fn evict(&mut self) {
        while self.cache_bytes() > self.limits.cache_bytes {
            let plenty = self.cache.clean_pages() * PAGE_COST_BYTES > self.limits.cache_bytes / 8;
            if !((plenty && self.cache.evict()) || self.tree.evict() || self.cache.evict()) {
                break;
            }
        }
    }
}
