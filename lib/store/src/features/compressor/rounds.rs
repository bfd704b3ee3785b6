//! Finding the regions that the compressor is to work on: those that have been written lately, or
//! on request all that a tree has.

use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::units::ObjectId;
use crate::features::compressor::region::{Compressor, Effort, Report};
use crate::format::extent::{Extent, Ownership};
use crate::format::key::{Field, Key, Space, attr_key};
use crate::format::past;
use crate::mvcc::extent_map::continue_if;
use crate::mvcc::to_compress;
use crate::objects::compression;
use crate::store::handle::Store;
use crate::tables::to_compress::{Region, Round};

/// How many records, or regions, one step looks at.
const RECORDS_PER_STEP: usize = if cfg!(test) { 5 } else { 128 };
/// Files whose numbers are this close probably have their records in neighbouring leaves.
const NEIGHBOURS: u64 = 1024;

/// Takes up, in a store that has just been opened, the work that was left when it stopped.
pub(crate) fn resume(store: &Store) -> Result<()> {
    store.run(|step| {
        let (is_on, is_due) =
            (compression::is_set_anywhere(step)?, to_compress::reminder(step)?.is_some());
        let table = &mut step.tables.write()?.to_compress;
        (table.is_on, table.needs_search) = (is_on, is_due);
        if is_due {
            step.signals().compress.raise(false);
        }
        Ok(())
    })
}

/// Whether data has been written that the compressor has yet to look at.
pub fn is_pending(store: &Store) -> bool {
    !store.engine.locked.read().tables.to_compress.is_empty()
}

/// Runs a round: compresses the regions that have not been written during the last `rests` rounds.
/// Fails with `Abandoned` if `proceed` returns false.
pub(crate) fn round(store: &Store, rests: u64, proceed: Proceed<'_>) -> Result<Report> {
    store.engine.ensure_writable()?;
    if rests > 0 && store.tables().drafts.large.is_some() {
        // The settings for the data that a commit has moved may be still to come.
        return Ok(Report::default());
    }
    let before = Round(store.tables().to_compress.begin_round().0.saturating_sub(rests));
    if rests == 0 {
        store.sync()?;
    }
    let mut job = Job::new(store, Effort::Background, proceed);
    let mut from = Some(Region::default());
    while let Some(start) = from {
        let due;
        (due, from) = store.tables().to_compress.due(start, before, RECORDS_PER_STEP);
        for region in due {
            job.region(region)?;
            store.tables().to_compress.finish(region, before);
        }
    }
    if store.tables().to_compress.begin_search() {
        let searched = store.run(to_compress::reminder).and_then(|since| {
            job.compressor.since = since.unwrap_or_default();
            store.sync().and_then(|()| job.search(ObjectId::ROOT))
        });
        store.tables().to_compress.end_search(matches!(searched, Err(Error::Abandoned)));
        searched?;
    }
    store.run(|step| {
        let is_done = step.tables.to_compress.is_empty() && to_compress::reminder(step)?.is_some();
        if is_done { step.delete(to_compress::reminder_key()) } else { Ok(()) }
    })?;
    Ok(job.compressor.report)
}

/// Compresses all that has been written lately, without waiting for it to stop changing.
pub fn catch_up(store: &Store, proceed: Proceed<'_>) -> Result<Report> {
    round(store, 0, proceed)
}

/// Compresses all data and history below `top` that is not compressed yet, each file as its own
/// setting says. It reads the whole catalog. Fails with `Abandoned` if `proceed` returns false.
pub fn compress_tree(store: &Store, top: ObjectId, proceed: Proceed<'_>) -> Result<Report> {
    store.sync()?;
    let mut job = Job::new(store, Effort::Thorough, proceed);
    job.search(top).map(|()| job.compressor.report)
}

struct Job<'a> {
    compressor: Compressor<'a>,
    /// The last file that got a unit.
    last: Option<ObjectId>,
}

impl<'a> Job<'a> {
    fn new(store: &'a Store, effort: Effort, proceed: Proceed<'a>) -> Self {
        let (since, report) = Default::default();
        Self { compressor: Compressor { store, effort, since, proceed, report }, last: None }
    }

    fn region(&mut self, region: Region) -> Result<()> {
        match self.compressor.region(region) {
            Ok(true) => self.pack_catalog(region.file),
            // In the background, trying again would fail again.
            Err(error)
                if self.compressor.effort == Effort::Background
                    && (error.is_no_space() || matches!(error, Error::Damaged(_))) =>
            {
                Ok(())
            }
            outcome => outcome.map(drop),
        }
    }

    /// Fills the catalog's leaves from the last file that was compressed up to this one. Those of
    /// new files are a third empty, which is much beside small files that have been compressed.
    fn pack_catalog(&mut self, file: ObjectId) -> Result<()> {
        let is_near = |last: &ObjectId| (1..=NEIGHBOURS).contains(&file.0.wrapping_sub(last.0));
        let mut from = self.last.replace(file).filter(is_near).map(attr_key);
        while let Some(key) = from.take().filter(|key| **key < *attr_key(file)) {
            from = self.compressor.store.run(|step| step.pack_leaf(&key))?;
        }
        Ok(())
    }

    /// Goes through the extents of the present and the past, and works on those below `top`.
    fn search(&mut self, top: ObjectId) -> Result<()> {
        let Compressor { store, since, .. } = self.compressor;
        let is_wanted = |extent: &Extent| match extent.unit {
            Some(_) => extent.owns_partial_unit(),
            None => extent.ownership == Ownership::Own && extent.birth >= since,
        };
        for space in [Space::Object, Space::Past] {
            let (mut from, mut last) =
                (Some(Key::new(space, ObjectId::default(), Field::Main)), None);
            while let Some(start) = from {
                let records = store.read(|step| {
                    let mut records = Vec::new();
                    step.raw_scan(&start, 1, |key, value| {
                        records.push((Key::from(key), past::any_extent(key, value)?));
                        continue_if(records.len() < RECORDS_PER_STEP)
                    })?;
                    Ok(records)
                })?;
                from = records.last().map(|(key, _)| key.clone().successor());
                from = from.filter(|next| **next > *start);
                for (file, extent, _) in records.into_iter().filter_map(|(_, found)| found) {
                    let region = Region::holding(file, extent.pages().end - 1);
                    if is_wanted(&extent)
                        && last.replace(region) != Some(region)
                        && (top == ObjectId::ROOT
                            || store.run(|step| compression::ancestry(step, file))?.contains(&top))
                    {
                        self.region(region)?;
                    }
                }
                (self.compressor.proceed)().then_some(()).ok_or(Error::Abandoned)?;
            }
        }
        Ok(())
    }
}
