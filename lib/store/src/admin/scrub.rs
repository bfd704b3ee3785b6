//! Reads every copy of every block while the store serves, and heals what it can.
//!
//! It follows the cylinder maps, which hold every block's checksum, so it reads in disk order. Each
//! batch is read with the maps locked, so that no checkpoint can let its blocks be reused
//! meanwhile.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Damage, OpenError, Result};
use crate::base::units::{BlockNo, ObjectId, PageNo};
use crate::cylinders::maps::CylinderMaps;
use crate::device::volume::ReadMode;
use crate::format::cylinder_map::{BlockOwner, MapEntry};
use crate::format::extent::{Extent, Ownership};
use crate::format::past::{NeededBy, Past};
use crate::format::superblock::Superblock;
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::step::Step;
use crate::mvcc::{needed_by, past_records};
use crate::objects::paths;
use crate::store::handle::Store;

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
    let mut report = Report { repaired: damaged_superblocks(store), ..Report::default() };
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
        BlockOwner::File { object, page, .. } => describe_data(store, block, object, page)
            .unwrap_or_else(|_| {
                Some(
                    Damage::Data { object, offset: page.0.saturating_mul(BLOCK_BYTES) }.to_string(),
                )
            }),
        BlockOwner::Nobody => None,
    }
}

/// Looks for the extent in which `file` owns `block` as this page. Returns `Some(None)` if that is
/// in the present, `Some(Some(record))` if it is in the past, and `None` if the block has been
/// freed.
pub(crate) fn holder(
    step: &mut Step<'_>,
    block: BlockNo,
    file: ObjectId,
    page: PageNo,
) -> Result<Option<Option<Past>>> {
    let pages = page.0..page.0.saturating_add(1);
    let owns = |extent: &Extent| {
        extent.ownership == Ownership::Own
            && extent.pages().contains(&page.0)
            && extent.locate(page.0).0 == block
    };
    let mut found =
        ExtentMap::present(file).extents(step, pages.clone(), 1)?.iter().any(owns).then_some(None);
    ExtentMap::scan_past(step, file, &pages, |past, extent| {
        found = found.take().or(owns(&extent).then(|| Some(past.clone())));
        found.is_none()
    })?;
    Ok(found)
}

/// Erases a lost block's extent if only automatic history has it, and says whose it was.
fn drop_from_history(store: &Store, block: BlockNo, entry: MapEntry) -> Option<String> {
    let BlockOwner::File { object, page, .. } = entry.owner else { return None };
    let dropped = store.run(|step| {
        let Some(Some(past)) = holder(step, block, object, page)? else { return Ok(None) };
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
        let Some(past) = holder(step, block, object, page)? else { return Ok(None) };
        step.events_mut()?.damaged_reads += 1;
        let (path, start) = (paths::last_path_to(step, object)?, page.0 * BLOCK_BYTES);
        let version = if past.is_some() { " of an earlier version" } else { "" };
        Ok(Some(format!(
            "{path}: bytes {start} to {}{version} are damaged",
            start + BLOCK_BYTES - 1
        )))
    })
}
