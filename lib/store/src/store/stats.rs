//! The store's sizes and counters, for status reports and metrics.

use crate::base::block::BLOCK_BYTES;
use crate::device::volume::Health;
use crate::engine::events::Events;
use crate::engine::shared::{Engine, Locked};
use crate::store::handle::Store;
use crate::store::host_space::{self, HostBudget};
use std::sync::atomic::Ordering;

/// The state of a store at one moment.
#[derive(Clone, Debug)]
pub struct Stats {
    /// How many objects exist, indices included.
    pub objects: u64,
    /// How many of the objects are indices.
    pub indices: u64,
    /// The size of the image. A sparse one may take less of the host's space.
    pub size_bytes: u64,
    /// What files and the catalog can occupy in an empty store, as far as the host has room.
    pub capacity_bytes: u64,
    /// What clients can still store. This includes `history_bytes`.
    pub free_bytes: u64,
    /// The space of automatic history, which is dropped when writers need the room.
    pub history_bytes: u64,
    /// The space of the history that snapshots, kept versions and clones need.
    pub pinned_bytes: u64,
    /// How many instants are retained.
    pub instants: u64,
    /// The memory that cached data and catalog nodes take now.
    pub cache_bytes: u64,
    /// The most memory that they should take.
    pub cache_limit_bytes: u64,
    /// Whether the store refuses all changes, as it does after a disk has failed.
    pub read_only: bool,
    /// Whether dead objects are still waiting to be freed.
    pub reclaiming: bool,
    /// Whether a pass of the collector is needed, or is open.
    pub awaits_collector: bool,
    /// The name and health of each replica.
    pub replicas: Vec<(String, Health)>,
    /// How many of the image's replicas are absent, and were not removed on purpose.
    pub missing_replicas: u64,
    /// Counts of what has happened since the store was opened.
    pub events: Events,
}

impl Store {
    /// How many replicas are working and up to date.
    pub fn healthy_replicas(&self) -> usize {
        self.engine.volume.healths().iter().filter(|(_, health)| *health == Health::Current).count()
    }

    /// Like [`Self::healthy_replicas`], but as of the last commit or other look at the replicas' files.
    pub fn replicas_at_last_check(&self) -> usize {
        self.engine.volume.replicas().iter().filter(|replica| replica.was_healthy()).count()
    }

    /// How much more space the present and the past would take without compression.
    pub fn saved_bytes(&self) -> u64 {
        let blocks = self.engine.peek(|state| state.totals().saved_blocks);
        blocks.max(0).unsigned_abs() * BLOCK_BYTES
    }

    /// The names of the local replicas that are not encrypted, other than those that cannot be opened.
    pub fn unencrypted_replicas(&self) -> Vec<String> {
        let replicas = self.engine.volume.replicas();
        let disks = replicas.iter().filter(|it| !it.is_remote()).map(|replica| &replica.disk);
        let plain = disks.filter(|disk| disk.encryption().is_none() && disk.size_bytes().is_ok());
        plain.map(|disk| disk.name().into()).collect()
    }

    /// For how long the store has been locked against readers, since it was opened.
    pub fn exclusive_time(&self) -> std::time::Duration {
        self.engine.locked.exclusive_time()
    }

    /// The store's sizes and counters, as they are now.
    pub fn stats(&self) -> Stats {
        let Engine { volume, holds, .. } = &self.engine;
        let (replicas, host) = (volume.healths(), HostBudget::of(volume));
        let Locked { state, tables } = &*self.engine.locked.read();
        let (totals, (capacity_blocks, free_blocks)) =
            (state.totals(), host_space::limit(state, host));
        Stats {
            objects: totals.objects,
            indices: totals.indices,
            size_bytes: state.pool().geometry().size_bytes(),
            capacity_bytes: capacity_blocks * BLOCK_BYTES,
            free_bytes: free_blocks * BLOCK_BYTES,
            history_bytes: totals.history.automatic_bytes,
            pinned_bytes: totals.history.pinned_bytes,
            instants: totals.history.instants,
            cache_bytes: state.cache_bytes() as u64,
            cache_limit_bytes: state.cache_limit_bytes() as u64,
            read_only: state.is_read_only(),
            reclaiming: totals.verdict.is_some()
                || holds.has_work()
                || tables.drafts.has_orphans()
                || totals.history.is_owed_space(),
            awaits_collector: holds.pass_needed() || tables.passes.count() > 0,
            replicas: replicas.iter().map(|(r, health)| (r.disk.name().into(), *health)).collect(),
            missing_replicas: self
                .replicas_wanted
                .load(Ordering::Relaxed)
                .saturating_sub(replicas.len()) as u64,
            events: Events {
                cache_hits: state.cache().hits.sum() + state.tree().hits(),
                cache_misses: state.events().cache_misses + self.engine.bypassed.blocks.get(),
                barriers: volume.barriers.get(),
                disk_reads: volume.reads.get(),
                bad_copies: volume.bad_copies.get(),
                healed_copies: volume.healed_copies.get(),
                ..*state.events()
            },
        }
    }
}
