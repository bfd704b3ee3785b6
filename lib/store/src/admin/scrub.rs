//! Reads every copy of every block while the store serves, and heals what it can.
//!
//! It follows the cylinder maps, which hold every block's checksum, so it reads in disk order. Each
//! batch is read with the maps locked, so that no checkpoint can let its blocks be reused
//! meanwhile.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Damage, OpenError, Result};
use crate::base::units::{BlockNo, ObjectId, PageNo};
use crate::cylinders::maps::CylinderMaps;
use crate::device::volume::{Health, ReadMode};
use crate::format::cylinder_map::{BlockOwner, MapEntry};
use crate::format::past::NeededBy;
use crate::format::superblock::Superblock;
use crate::mvcc::extent_record::ExtentRecord;
use crate::mvcc::{needed_by, past_records};
use crate::objects::paths;
use crate::store::handle::Store;
use std::io::IoSlice;

/// Losses listed by name; any more are only counted.
const LOSSES_LISTED_MAX: usize = 1000;

/// What a scrub has found so far.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// How much has been verified.
    pub checked_bytes: u64,
    /// How much there was to verify when the scrub began.
    pub total_bytes: u64,
    /// Copies and maps that were rewritten.
    pub repaired: u64,
    /// Blocks of which no good copy is left, apart from those that only automatic history had.
    pub lost_blocks: u64,
    /// The first thousand losses, in words. Unlike `lost_blocks`, this includes those of automatic
    /// history.
    pub losses: Vec<String>,
}

impl Report {
    fn list(&mut self, what: String) {
        tracing::error!("{what}");
        if self.losses.len() < LOSSES_LISTED_MAX {
            self.losses.push(what);
        }
    }
}

/// Scrubs the store. `progress` is called between steps; it may sleep, and cancels with `false`.
pub fn run(store: &Store, mut progress: impl FnMut(&Report) -> bool) -> Result<Report, OpenError> {
    let repairs = |maps: &CylinderMaps| store.engine.volume.healed_copies.get() + maps.rebuilt_maps;
    let mut report =
        Report { repaired: damaged_superblocks(store) + heal_headers(store)?, ..Report::default() };
    let before = repairs(&store.engine.maps.lock());
    // This rewrites the superblocks, and enters all that has been written in the maps.
    store.checkpoint()?;
    let mut maps = store.engine.maps.lock();
    report.repaired += maps.scrub_table();
    let taken = maps.geometry.all_cylinders().map(|c| u64::from(maps.summary(c).taken));
    report.total_bytes = taken.sum::<u64>() * BLOCK_BYTES;
    let pages = maps.pages_in_use();
    drop(maps);

    for (cylinder, page) in pages {
        let mut maps = store.engine.maps.lock();
        store.engine.ensure_writable()?;
        let entries = maps.rebuilding_if_damaged(cylinder, |maps| {
            maps.entries(cylinder, page, ReadMode::AllCopies)
        })?;
        let lost = verify(store, &entries);
        drop(maps);
        report.checked_bytes += entries.len() as u64 * BLOCK_BYTES;
        for (block, entry) in lost {
            if let Some(what) = drop_from_history(store, block, entry) {
                report.list(what);
            } else if let Some(what) = describe(store, block, entry) {
                report.lost_blocks += 1;
                report.list(what);
            }
        }
        if !entries.is_empty() && !progress(&report) {
            return Err(OpenError::Cancelled);
        }
    }
    store.checkpoint()?;
    report.repaired += repairs(&store.engine.maps.lock()) - before;
    Ok(report)
}

/// Counts the unreadable copies of the superblock, on all current replicas.
fn damaged_superblocks(store: &Store) -> u64 {
    let _unchanging = store.engine.superblock.lock();
    let damaged = |disk| Superblock::find(disk).map_or(3, |found| found.damaged.len() as u64);
    store.engine.volume.current().iter().map(|replica| damaged(&*replica.disk)).sum()
}

/// Rewrites the damaged copies of the headers of encrypted replicas, and counts them.
fn heal_headers(store: &Store) -> Result<u64> {
    let (volume, mut healed) = (&store.engine.volume, 0);
    for replica in volume.replicas().iter().filter(|it| it.health() != Health::Failed) {
        let Some(disk) = replica.disk.encryption() else { continue };
        for copy in disk.damaged_headers() {
            // The next checkpoint's barrier makes it durable. The copy that is sound stays untouched.
            let written =
                disk.raw.write(copy.place.offset_bytes(), &mut [IoSlice::new(&copy.page)]);
            healed += u64::from(written.is_ok());
            volume.retire_on_error(replica, written)?;
        }
    }
    Ok(healed)
}

/// Verifies and heals blocks, and returns those that have no good copy.
pub(crate) fn verify(store: &Store, entries: &[(BlockNo, MapEntry)]) -> Vec<(BlockNo, MapEntry)> {
    let mut lost = Vec::new();
    for run in entries.chunk_by(|a, b| a.0.plus(1) == b.0) {
        let sums: Vec<_> = run.iter().map(|(_, entry)| entry.sum).collect();
        let pages = store.engine.volume.read(run[0].0, &sums, ReadMode::AllCopies);
        for (&(block, entry), _) in run.iter().zip(pages).filter(|(_, page)| page.is_none()) {
            let twin = match entry.owner {
                BlockOwner::Catalog { twin } => {
                    store.engine.volume.read_one(twin, entry.sum, ReadMode::AllCopies)
                }
                _ => None,
            };
            match twin {
                Some(page) => store.engine.volume.restore(block, &page),
                None => lost.push((block, entry)),
            }
        }
    }
    lost
}

/// Says what a lost block held, unless nothing needs it any more.
pub(crate) fn describe(store: &Store, block: BlockNo, entry: MapEntry) -> Option<String> {
    match entry.owner {
        BlockOwner::Catalog { twin } => {
            (block < twin).then(|| Damage::Node([block, twin]).to_string())
        }
        BlockOwner::File { object, page, .. } | BlockOwner::Unit { object, page, .. } => {
            describe_data(store, block, object, page).unwrap_or_else(|_| {
                Some(
                    Damage::Data { object, offset: page.0.saturating_mul(BLOCK_BYTES) }.to_string(),
                )
            })
        }
        BlockOwner::Nobody => None,
    }
}

/// Erases a lost block's extent if only automatic history has it, and says whose it was.
fn drop_from_history(store: &Store, block: BlockNo, entry: MapEntry) -> Option<String> {
    let (object, page) = entry.owner.data()?;
    let dropped = store.run(|step| {
        let owner = ExtentRecord::owning(step, block, object, page)?;
        let Some(past) = owner.map_or(Ok(None), |owner| owner.past())? else { return Ok(None) };
        if needed_by::past_record(step, &past)? > NeededBy::History {
            return Ok(None);
        }
        past_records::erase(step, &past)?;
        Ok(Some(format!(
            "{}: an earlier version was damaged, and has been dropped",
            paths::last_path_to(step, object)?
        )))
    });
    dropped.ok().flatten()
}

/// Names the path and the bytes that a lost block of a file held, unless it has been freed since.
fn describe_data(
    store: &Store,
    block: BlockNo,
    object: ObjectId,
    page: PageNo,
) -> Result<Option<String>> {
    store.run(|step| {
        let Some(owner) = ExtentRecord::owning(step, block, object, page)? else { return Ok(None) };
        step.events_mut()?.damaged_reads += 1;
        let pages = owner.extent.unit_span().unwrap_or(page.0..page.0 + 1);
        let (start, last) = (pages.start * BLOCK_BYTES, pages.end * BLOCK_BYTES - 1);
        let path = paths::last_path_to(step, object)?;
        let version = if owner.ended.is_some() { " of an earlier version" } else { "" };
        Ok(Some(format!("{path}: bytes {start} to {last}{version} are damaged")))
    })
}
