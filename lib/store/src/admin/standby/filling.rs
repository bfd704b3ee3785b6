//! The active server's side: listing a standby among the replicas, and bringing it up to date while
//! the store serves.
//!
//! Invariants: at most one replica is remote. It is not on its own list of replicas, and so cannot be
//! opened, until it has every block.

use super::{receiving::Holdings, survey::Survey};
use crate::admin::{mirror, scrub};
use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Error, OpenError, Result};
use crate::base::units::{CylinderNo, ReplicaId};
use crate::cylinders::maps::CylinderMaps;
use crate::device::disk::Disk;
use crate::device::volume::{Health, ReadMode, Replica};
use crate::engine::checkpoint::{self, Logging};
use crate::engine::supply;
use crate::store::handle::Store;
use std::sync::{Arc, atomic::Ordering};

/// Durably records the pair's epoch in the image. With 0, the image is in no pair.
pub fn set_epoch(store: &Store, epoch: u64) -> Result<()> {
    let engine = &store.engine;
    // A release that knows nothing of pairs would serve the image beside its partner.
    engine.upgrade()?;
    let mut superblock = engine.superblock.lock();
    superblock.pair_epoch = epoch;
    engine.or_read_only(superblock.publish(&engine.volume).map_err(Error::from))
}

/// Lists a remote disk as a failed replica, in place of any other standby. With `None`, the store has
/// no standby.
pub fn set_absent(store: &Store, disk: Option<Arc<dyn Disk>>) {
    let is_removed = disk.is_none();
    let replica = disk.map(|disk| Replica::new(ReplicaId::default(), disk, Health::Failed));
    store.engine.volume.set_remote(replica);
    if is_removed {
        expect_no_others(store);
    }
}

/// Stops reporting as missing the replicas that the image used to have. After a takeover, those are
/// on the other machine.
pub fn expect_no_others(store: &Store) {
    store.replicas_wanted.fetch_min(store.engine.volume.replicas().len(), Ordering::Relaxed);
}

/// Makes a remote disk the store's standby, and copies what it lacks. When this returns, it is a
/// current replica. `progress` is given the bytes that are left, and cancels with `false`.
pub fn fill(
    store: &Store,
    disk: &Arc<dyn Disk>,
    holdings: &Holdings,
    mut progress: impl FnMut(u64) -> bool,
) -> Result<(), OpenError> {
    debug_assert!(disk.remote().is_some(), "a local replica is filled by `mirror::resync`");
    let engine = &store.engine;
    let former = holdings.former.as_ref().map(|former| former.superblock()).transpose()?;
    let mut survey = Survey::new(disk, former.as_ref());
    // The survey sees only what is in the maps.
    store.checkpoint()?;
    // Most of the survey is done a cylinder at a time, so that checkpoints can go on.
    let cylinders = engine.maps.lock().geometry.all_cylinders();
    for cylinder in cylinders {
        examine(store, &mut engine.maps.lock(), &mut survey, &**disk, cylinder)?;
    }

    let mut maps = engine.maps.lock();
    engine.ensure_writable()?;
    disk.grow(maps.geometry.size_bytes()).map_err(OpenError::io(disk.name()))?;
    for cylinder in maps.geometry.all_cylinders() {
        let is_new = examine(store, &mut maps, &mut survey, &**disk, cylinder)?;
        // It may have joined the pool since it was examined.
        if !is_new && engine.peek(|state| state.pool().contains(cylinder)) {
            mirror::preallocate(store, &maps, &**disk, cylinder)?;
        }
    }
    let joining = Replica::new(holdings.replica, disk.clone(), Health::Joining);
    engine.volume.set_remote(Some(joining.clone()));
    // From this checkpoint on, every block is either in the maps or written to the standby too.
    let started = checkpoint::run_holding(engine, &mut maps, Logging::IfRoom);
    maps.scrub_table();
    drop(maps);

    let mut proceed = |left| joining.health() == Health::Joining && progress(left);
    let copied = started.map_err(OpenError::from).and_then(|()| copy(store, &survey, &mut proceed));
    mirror::finish_joining(store, &joining, disk.name(), copied)
}

/// Surveys one cylinder. If it differs anew, this takes space for it on the standby, and returns true.
fn examine(
    store: &Store,
    maps: &mut CylinderMaps,
    survey: &mut Survey,
    disk: &dyn Disk,
    cylinder: CylinderNo,
) -> Result<bool, OpenError> {
    let is_pooled = store.engine.peek(|state| state.pool().contains(cylinder));
    let differs = survey.update(maps, cylinder, is_pooled)?;
    if differs {
        mirror::preallocate(store, maps, disk, cylinder)?;
    }
    Ok(differs)
}

/// Copies the maps of the cylinders that differ, and the blocks that the standby may lack.
fn copy(
    store: &Store,
    survey: &Survey,
    proceed: &mut dyn FnMut(u64) -> bool,
) -> Result<(), OpenError> {
    let engine = &store.engine;
    let geometry = engine.maps.lock().geometry;
    let mut left = survey.lacking_blocks(&engine.maps.lock());
    for (&cylinder, difference) in &survey.differences {
        let first = geometry.block(cylinder, 0);
        for page in 0..geometry.map_pages() {
            // No block is reused while the maps are locked.
            let mut maps = engine.maps.lock();
            engine.ensure_writable()?;
            let mut entries = maps.rebuilding_if_damaged(cylinder, |maps| {
                let header = maps.read_header(cylinder, ReadMode::FirstGood)?;
                // Reading all copies of a block also gives it to a replica that is joining.
                match page > 0 && header.is_blank(page) {
                    true => Ok(Vec::new()),
                    false => maps.entries(cylinder, page, ReadMode::AllCopies),
                }
            })?;
            entries.retain(|(block, _)| !difference.has((block.0 - first.0) as u32));
            // A block that has no good copy here is left for a scrub to report.
            scrub::verify(store, &entries);
            drop(maps);
            left = left.saturating_sub(entries.len() as u64);
            if !entries.is_empty() && !proceed(left * BLOCK_BYTES) {
                return Err(OpenError::Cancelled);
            }
        }
        // The standby's host may still hold blocks that were freed while it was away.
        let mut maps = engine.maps.lock();
        if !engine.peek(|state| state.pool().contains(cylinder))
            && !maps.summary(cylinder).is_preallocated
        {
            let taken = maps.bitmap(cylinder)?;
            supply::release_to_host(engine, &maps, cylinder, &taken);
        }
    }
    Ok(())
}
