//! Recovery after a restart: replays the log over the last checkpoint, and then writes a checkpoint
//! under a new epoch, so that no old group of the log can be taken for a new one.
//!
//! Invariants:
//! - Nothing is written until the replay has succeeded.
//! - A crash during that checkpoint leaves the log as it was, so recovery can run again.

use crate::base::block::Page;
use crate::base::error::{Damage, Result};
use crate::base::units::{BlockNo, CylinderNo, LogPosition, ObjectId};
use crate::cylinders::maps::CylinderMaps;
use crate::device::volume::{Caching, ReadMode, Volume};
use crate::engine::checkpoint::{self, Logging};
use crate::engine::{replay, supply};
use crate::features::forks::lifetime;
use crate::features::history::eras;
use crate::features::transactions::{large, validation};
use crate::format::log::{LogGroup, LogRecord};
use crate::format::superblock::Superblock;
use crate::mvcc::calendar;
use crate::runtime::waits;
use crate::store::handle::{Options, Store};
use std::sync::Arc;

/// What a replay does if a group of the log that was once durable cannot be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnLogDamage {
    /// Fail, rather than lose changes that clients were told are durable.
    Refuse,
    /// Keep the groups before the damage, and drop the rest.
    Truncate,
}

/// A store that has been read from its disks, but has written nothing to them yet.
pub(crate) struct Loaded {
    pub store: Store,
    /// Cylinders whose maps are known to need rebuilding.
    pub lost_maps: Vec<CylinderNo>,
    /// The file data of replayed groups whose barriers are not known to have completed. It may be
    /// only in the host's cache, so it is written again.
    unsynced_data: Vec<(BlockNo, Page)>,
}

impl Loaded {
    /// Loads the checkpoint that `superblock` describes. The log is not replayed yet.
    pub(crate) fn new(volume: Arc<Volume>, superblock: Superblock, options: Options) -> Self {
        let (maps, lost_maps) = CylinderMaps::load(volume.clone(), &superblock);
        Self {
            store: Store::assemble(volume, superblock, maps, options, waits::resolve),
            lost_maps,
            unsynced_data: Vec::new(),
        }
    }

    /// Applies the log in memory. If it is damaged and `on_damage` allows that, returns where.
    pub(crate) fn replay(&mut self, on_damage: OnLogDamage) -> Result<Option<LogPosition>> {
        let store = &self.store;
        let mut log = store.engine.log.lock();
        let last_barrier = log.last_barrier(&store.engine.volume);
        while let Some(group) = log.read(&store.engine.volume) {
            // The crash may have come before this group's barrier. It counts only if all its file
            // data reached the disk too.
            if group.next.position > last_barrier {
                let Some(data) = data_if_complete(&store.engine.volume, &group)? else { break };
                self.unsynced_data.extend(data);
            }
            let mut state = store.state();
            state.read_nodes_in_place(Some(&store.engine.volume));
            let applied = replay::apply(&mut state, &group);
            state.read_nodes_in_place(None);
            applied?;
            log.head = group.next;
        }
        let damaged = (log.head.position < last_barrier).then_some(log.head.position);
        match damaged {
            Some(position) if on_damage == OnLogDamage::Refuse => Err(Damage::Log(position).into()),
            _ => Ok(damaged),
        }
    }

    /// Makes the replayed state durable and the store writable. Also finishes the commit of a draft
    /// that the crash interrupted.
    pub(crate) fn start(mut self) -> Result<Store> {
        let store = self.store;
        // What the replay read may be only in the host's cache, which never retries a write whose
        // barrier failed. So write it again.
        store.engine.volume.allow_healing();
        store.engine.volume.write_scattered(&mut self.unsynced_data, Caching::Host)?;
        copy_logged_data_to_replicas(&store);
        store.engine.volume.barrier()?;
        // A crash may have left older superblocks that name blocks which are about to be reused.
        store.engine.superblock.lock().publish(&store.engine.volume)?;

        let mut maps = store.engine.maps.lock();
        if !self.lost_maps.is_empty() {
            tracing::warn!("the cylinder table is damaged; rebuilding it from the catalog");
            maps.rebuild(&self.lost_maps)?;
        }
        claim_logged_blocks(&store, &mut maps)?;
        supply::refill(&store.engine, &mut maps, 0)?;
        let mut log = store.engine.log.lock();
        log.head.epoch = log.head.epoch.wrapping_add(1);
        drop(log);
        checkpoint::run_holding(&store.engine, &mut maps, Logging::Never)?;
        drop(maps);
        resume_commits(&store)?;
        eras::resume(&store)?;
        store.engine.holds.revisit(ObjectId::ROOT);
        store.engine.signals.history.raise(false);
        Ok(store)
    }
}

/// Loads the forks, and finishes the commits that a crash cut short.
pub(crate) fn resume_commits(store: &Store) -> Result<()> {
    lifetime::load(store)?;
    large::resume(store)?;
    validation::finish_commit(store)?;
    large::finish(store)?;
    let clock = store.state().totals().clock;
    store.with_step(|step| {
        step.tables.write()?.recent.complete_after = clock;
        step.tables.write()?.journal.recovered = (clock, calendar::current_instant(step));
        Ok(())
    })
}

/// The file data that a log group wrote outside the log, or `None` if any of it fails its checksum.
/// A group that carries its data inside the log has none outside.
fn data_if_complete(volume: &Volume, group: &LogGroup) -> Result<Option<Vec<(BlockNo, Page)>>> {
    let records = group.records()?;
    let mut data = Vec::new();
    if !records.iter().any(|record| matches!(record, LogRecord::Carry { .. })) {
        for record in &records {
            if let LogRecord::Intend(intention) = record
                && intention.is_new_allocation()
            {
                let pages = volume.read(intention.run.start, &intention.sums, ReadMode::FirstGood);
                data.extend(intention.run.blocks().zip(pages));
            }
        }
    }
    Ok(data.into_iter().map(|(block, page)| Some((block, page?))).collect())
}

/// Copies the data of replayed groups to any replica that it had not reached. Reading all copies
/// does that, because the volume heals a bad copy from a good one.
fn copy_logged_data_to_replicas(store: &Store) {
    if store.engine.volume.current().len() > 1 {
        let state = store.state();
        let carried = state.carried_blocks();
        for intention in state.intentions().iter().filter(|i| i.is_new_allocation()) {
            if !carried.contains(&intention.run.start) {
                store.engine.volume.read(intention.run.start, &intention.sums, ReadMode::AllCopies);
            }
        }
    }
}

/// Marks the blocks that the replayed groups allocated as taken in the pool, so that they are not
/// given out again. The cylinder maps learn of them only at the next checkpoint.
fn claim_logged_blocks(store: &Store, maps: &mut CylinderMaps) -> Result<()> {
    let state = store.state();
    let claims = state.intentions().iter().filter(|intention| intention.is_new_allocation());
    let runs: Vec<_> = claims.map(|intention| intention.run).collect();
    drop(state);
    for run in runs {
        let Some((cylinder, _)) = maps.geometry.locate(run) else { continue };
        if !store.state().pool().contains(cylinder) {
            supply::preallocate(&store.engine, maps, cylinder)?;
            let taken = maps.bitmap(cylinder)?;
            store.state().pool_mut().admit(cylinder, taken);
        }
        store.state().pool_mut().claim(run);
    }
    Ok(())
}
