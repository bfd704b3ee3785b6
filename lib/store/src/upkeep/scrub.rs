//! Reads every copy of every block while the store serves, and heals what it can.
//!
//! It follows the cylinder maps, which hold every block's checksum, so it reads in disk order. Each
//! step holds off checkpoints, and so the reuse of its blocks.

use crate::{
    BLOCK_BYTES, BlockNo, Damage, ObjectId, OpenError, PageNo, Result, Store, Txn,
    catalog::{Extent, Holding, Past},
    cylinder::{Atlas, Entry, Owner},
    history::{
        self,
        sweep::{self, Want},
    },
    objects::Layer,
    superblock::Superblock,
    volume::Thoroughness::AllCopies,
};

/// Losses listed by name; any more are only counted.
const LOSSES_LISTED_MAX: usize = 1000;

#[derive(Clone, Debug, Default)]
pub struct Report {
    pub checked_bytes: u64,
    pub total_bytes: u64,
    /// Copies and maps that were rewritten.
    pub repaired: u64,
    /// Blocks of which no good copy is left, apart from those that only automatic history had.
    pub lost_blocks: u64,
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
    let repairs = |atlas: &Atlas| store.volume.healed_copies.get() + atlas.rebuilt_maps;
    let mut report = Report { repaired: damaged_superblocks(store), ..Report::default() };
    let before = repairs(&store.atlas.lock());
    // This rewrites the superblocks, and enters all that has been written in the maps.
    store.checkpoint()?;
    let mut atlas = store.atlas.lock();
    report.repaired += atlas.scrub_table();
    let taken = atlas.geometry.all_cylinders().map(|c| u64::from(atlas.summary(c).taken));
    report.total_bytes = taken.sum::<u64>() * BLOCK_BYTES;
    let pages = atlas.pages_in_use();
    drop(atlas);

    for (cylinder, page) in pages {
        let mut atlas = store.atlas.lock();
        store.ensure_writable()?;
        let entries = atlas.mending(cylinder, |atlas| atlas.entries(cylinder, page, AllCopies))?;
        let lost = verify(store, &entries);
        drop(atlas);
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
    report.repaired += repairs(&store.atlas.lock()) - before;
    Ok(report)
}

fn damaged_superblocks(store: &Store) -> u64 {
    let _unchanging = store.superblock.lock();
    let damaged = |disk| Superblock::find(disk).map_or(3, |found| found.damaged.len() as u64);
    store.volume.current().iter().map(|replica| damaged(&*replica.disk)).sum()
}

/// Verifies and heals blocks, and returns those that have no good copy.
pub(crate) fn verify(store: &Store, entries: &[(BlockNo, Entry)]) -> Vec<(BlockNo, Entry)> {
    let mut lost = Vec::new();
    for run in entries.chunk_by(|a, b| a.0.plus(1) == b.0) {
        let sums: Vec<_> = run.iter().map(|(_, entry)| entry.sum).collect();
        let pages = store.volume.read(run[0].0, &sums, AllCopies);
        for (&(block, entry), _) in run.iter().zip(pages).filter(|(_, page)| page.is_none()) {
            let twin = match entry.owner {
                Owner::Catalog { twin } => store.volume.read_one(twin, entry.sum, AllCopies),
                _ => None,
            };
            match twin {
                Some(page) => store.volume.restore(block, &page),
                None => lost.push((block, entry)),
            }
        }
    }
    lost
}

/// Says what a lost block held, unless nothing needs it any more.
pub(crate) fn describe(store: &Store, block: BlockNo, entry: Entry) -> Option<String> {
    match entry.owner {
        Owner::Catalog { twin } => (block < twin).then(|| Damage::Node([block, twin]).to_string()),
        Owner::File { object, page, .. } => describe_data(store, block, object, page)
            .unwrap_or_else(|_| {
                Some(
                    Damage::Data { object, offset: page.0.saturating_mul(BLOCK_BYTES) }.to_string(),
                )
            }),
        Owner::Nobody => None,
    }
}

/// Whether a file has a block as this page: `Some(None)` if it has now, or else the record of when it had.
pub(crate) fn holder(
    tx: &mut Txn<'_>,
    block: BlockNo,
    file: ObjectId,
    page: PageNo,
) -> Result<Option<Option<Past>>> {
    let pages = page.0..page.0.saturating_add(1);
    let owns = |extent: &Extent| {
        extent.holding == Holding::Own
            && extent.pages().contains(&page.0)
            && extent.locate(page.0).0 == block
    };
    let mut found =
        Layer::present(file).extents(tx, pages.clone(), 1)?.iter().any(owns).then_some(None);
    Layer::scan_past(tx, file, &pages, |past, extent| {
        found = found.take().or(owns(&extent).then(|| Some(past.clone())));
        found.is_none()
    })?;
    Ok(found)
}

/// Erases a lost block's extent if only automatic history has it, and says whose it was.
fn drop_from_history(store: &Store, block: BlockNo, entry: Entry) -> Option<String> {
    let Owner::File { object, page, .. } = entry.owner else { return None };
    let dropped = store.run(|tx| {
        let Some(Some(past)) = holder(tx, block, object, page)? else { return Ok(None) };
        if sweep::want(tx, &past)? > Want::History {
            return Ok(None);
        }
        history::erase(tx, &past)?;
        Ok(Some(format!(
            "{}: an earlier version was damaged, and has been dropped",
            history::trail(tx, object)?
        )))
    });
    dropped.ok().flatten()
}

fn describe_data(
    store: &Store,
    block: BlockNo,
    object: ObjectId,
    page: PageNo,
) -> Result<Option<String>> {
    store.run(|tx| {
        let Some(past) = holder(tx, block, object, page)? else { return Ok(None) };
        tx.state.events.damaged_reads += 1;
        let (path, start) = (history::trail(tx, object)?, page.0 * BLOCK_BYTES);
        let version = if past.is_some() { " of an earlier version" } else { "" };
        Ok(Some(format!(
            "{path}: bytes {start} to {}{version} are damaged",
            start + BLOCK_BYTES - 1
        )))
    })
}
