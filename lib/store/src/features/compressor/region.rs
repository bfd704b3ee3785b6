//! Compressing the extents of one region of a file, in the present and in the past.
//!
//! It takes a *group* of consecutive plain extents at a time. One step reads its pages. They are
//! compressed without the lock. Another step swaps the extents, unless they have changed meanwhile.
//!
//! Invariants: blocks that a clone has borrowed stay as they are.

use crate::base::block::{Page, SummedPage};
use crate::base::error::{Damage, Error, Result};
use crate::base::proceed::Proceed;
use crate::base::sabotage::Sabotage;
use crate::base::unit::{self, Compression, UNIT_PAGES, window};
use crate::base::units::{Instant, PageNo};
use crate::features::compressor::expand;
use crate::format::extent::{EXTENT_BLOCKS_MAX, Extent, Ownership, Unit};
use crate::format::past::{NeededBy, Past, PastState};
use crate::mvcc::extent_record::ExtentRecord;
use crate::mvcc::step::Step;
use crate::mvcc::{needed_by, pins};
use crate::objects::rewriting::{self, Piece};
use crate::objects::{compression, object};
use crate::store::handle::Store;
use crate::tables::to_compress::Region;
use std::ops::Range;

/// How hard to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effort {
    /// Skip a group if two sample pages do not compress. Expand a unit only if that saves space.
    Background,
    /// Try all pages. Expand any partial unit, to compress it with what has overwritten it.
    Thorough,
}

/// What a run of the compressor has done.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The blocks that it has freed, less those that it has taken.
    pub freed_blocks: u64,
    /// The blocks that it left alone because clones share them.
    pub shared_blocks: u64,
    /// The blocks that it left alone because some of them are damaged.
    pub damaged_blocks: u64,
}

pub(crate) struct Compressor<'a> {
    pub store: &'a Store,
    pub effort: Effort,
    /// Plain extents that are older than this are left alone.
    pub since: Instant,
    pub proceed: Proceed<'a>,
    pub report: Report,
}

impl Compressor<'_> {
    /// Returns whether it made any unit.
    pub(super) fn region(&mut self, region: Region) -> Result<bool> {
        let Region { file, .. } = region;
        let list = |step: &mut Step<'_>| ExtentRecord::all_in(step, file, region.pages());
        // A shadow file is below no index, so it follows the root's setting.
        let (method, mut records) =
            self.store.read(|step| Ok((compression::get(step, file)?, list(step)?)))?;
        let is_thorough = self.effort == Effort::Thorough && method != Compression::Off;
        let mut has_expanded = false;
        for ExtentRecord { extent, .. } in records.iter().filter(|it| it.ended.is_none()) {
            if extent.owns_partial_unit() && (is_thorough || extent.owns_wasteful_unit()) {
                has_expanded |= self.attempt(extent.own_blocks(), |compressor| {
                    expand::unit(compressor.store, file, extent)
                })?;
            }
        }
        if has_expanded {
            records = self.store.read(list)?;
        }
        records.retain(|ExtentRecord { extent, .. }| {
            (extent.ownership == Ownership::Own && extent.unit.is_none())
                && (method != Compression::Off && extent.birth >= self.since)
        });
        let (mut rest, mut has_worked, mut misses) = (&records[..], false, 0);
        while let Some(group) = rest.split_off(..group_len(rest)).filter(|it| !it.is_empty()) {
            let blocks = group.iter().map(|record| record.extent.own_blocks()).sum();
            if blocks < 2 {
                continue;
            }
            // After two groups that do not compress, only one in four is tried until one does.
            let is_tried = self.effort == Effort::Thorough || misses < 2 || misses % 4 == 1;
            let is_done =
                is_tried && self.attempt(blocks, |this| this.consecutive(method, group))?;
            has_worked |= is_done;
            misses = if is_done { 0 } else { misses + 1 };
        }
        Ok(has_worked)
    }

    /// Does one piece of work. Damaged data stays where it is, for a scrub to report.
    fn attempt(
        &mut self,
        blocks: u64,
        work: impl FnOnce(&mut Self) -> Result<bool>,
    ) -> Result<bool> {
        let outcome = match work(self) {
            Err(Error::Damaged(Damage::Data { .. })) => {
                self.report.damaged_blocks += blocks;
                Ok(false)
            }
            outcome => outcome,
        };
        (self.proceed)().then_some(outcome).ok_or(Error::Abandoned)?
    }

    /// Compresses consecutive extents, in as few groups as they can share units in.
    fn consecutive(&mut self, method: Compression, mut rest: &[ExtentRecord]) -> Result<bool> {
        if self.effort == Effort::Background && !self.sample_shrinks(method, rest)? {
            return Ok(false);
        }
        let mut has_worked = false;
        while let Some(first) = rest.first() {
            let len = self.store.read(|step| joinable(step, rest))?;
            let (group, after) = rest.split_at(len.max(1));
            if len == 0 {
                self.report.shared_blocks += first.extent.own_blocks();
            } else {
                has_worked |= self.group(method, group)?;
            }
            rest = after;
        }
        Ok(has_worked)
    }

    /// Whether the first or the middle page compresses.
    fn sample_shrinks(&self, method: Compression, group: &[ExtentRecord]) -> Result<bool> {
        let pages = pages_of(group);
        for page in [pages.start.midpoint(pages.end), pages.start] {
            let sample = self.read(group, page..page + 1)?;
            if sample.is_some_and(|sample| sample.iter().any(|one| method.shrinks(&one.page))) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Some of a group's pages. `None` if their extents have changed, so that the blocks may be free.
    fn read(&self, group: &[ExtentRecord], pages: Range<u64>) -> Result<Option<Vec<SummedPage>>> {
        let mut found = Vec::new();
        for record in group.iter().filter(|it| it.extent.clipped(pages.clone()).is_some()) {
            let more = self.store.read(|step| {
                let is_current = record.is_current(step)?;
                is_current.then(|| rewriting::read(step, record, pages.clone())).transpose()
            })?;
            let Some(more) = more else { return Ok(None) };
            found.extend(more);
        }
        Ok(Some(found))
    }

    fn group(&mut self, method: Compression, group: &[ExtentRecord]) -> Result<bool> {
        let range = pages_of(group);
        if range.end - range.start < 2 {
            return Ok(false);
        }
        let Some(pages) = self.read(group, range.clone())? else { return Ok(false) };
        let pieces = pieces(method, group, &pages);
        if pieces.iter().all(|piece| piece.blocks.is_empty()) {
            return Ok(false);
        }
        (self.proceed)().then_some(()).ok_or(Error::Abandoned)?;
        let extents = expand::run_with_room(self.store, |step| {
            for record in group.iter().filter(|_| !Sabotage::BlindCompressor.is_on()) {
                if !record.is_current(step)? {
                    return Ok(Vec::new());
                }
            }
            if joinable(step, group)? < group.len() {
                return Ok(Vec::new());
            }
            let extents = expand::replace(step, group, &pieces)?;
            // What was cached stays so, at its new address.
            for extent in extents.iter().filter(|extent| extent.unit.is_some()) {
                for page in extent.pages().filter(|_| group[0].ended.is_none()) {
                    let cached = pages[(page - range.start) as usize].page.clone();
                    step.cache_page(extent.locate(page).0, cached)?;
                }
            }
            Ok(extents)
        })?;
        self.report.freed_blocks +=
            extents.iter().map(|extent| extent.saved_blocks().unsigned_abs()).sum::<u64>();
        Ok(!extents.is_empty())
    }
}

/// The pages of consecutive extents.
fn pages_of(group: &[ExtentRecord]) -> Range<u64> {
    let end = group.last().map_or(0, |last| last.extent.pages().end);
    group.first().map_or(0, |first| first.extent.first.0)..end
}

/// How many of the records, from the first, are consecutive and few enough for one step. A past
/// extent stands alone.
fn group_len(records: &[ExtentRecord]) -> usize {
    let follows = |pair: &&[ExtentRecord]| {
        let (before, after) = (&pair[0].extent, &pair[1].extent);
        (pair[0].ended.is_none() && pair[1].ended.is_none())
            && before.pages().end == after.first.0
            && after.pages().end - records[0].extent.first.0
                <= u64::from(EXTENT_BLOCKS_MAX) + UNIT_PAGES
    };
    records.len().min(1 + records.windows(2).take_while(follows).count())
}

/// How many of some consecutive extents, from the first, may share units. That is 0 if a clone has
/// borrowed from the first.
///
/// A unit has one birth, so nothing may see the file at a time between theirs. And no fork may have
/// inherited them, since it may have replaced one and not the next.
fn joinable(step: &mut Step<'_>, records: &[ExtentRecord]) -> Result<usize> {
    // No instant or fork sees a shadow file.
    let is_seen = |step: &mut Step<'_>, file| {
        Ok::<_, Error>(object::find(step, file)?.is_none_or(|attr| !attr.class.is_shadow()))
    };
    let mut births = Instant::NEVER..Instant::default();
    for (count, record @ ExtentRecord { file, extent, .. }) in records.iter().enumerate() {
        if needed_by::any_borrower(step, *file, extent)? > NeededBy::Nobody {
            return Ok(count);
        }
        births = births.start.min(extent.birth)..births.end.max(extent.birth);
        let living = |life: Range<Instant>| {
            let extent =
                Extent { birth: life.start, ownership: Ownership::Erased, ..extent.clone() };
            Past::new(extent.key(record.file), extent.value(), life.end, PastState::Automatic)
        };
        if count > 0
            && !Sabotage::JoinedBirths.is_on()
            && is_seen(step, *file)?
            && (step.tables.in_doubt.is_some()
                || pins::need(step, &living(births.start..Instant::NEVER)?)? > NeededBy::Nobody
                || (!births.is_empty()
                    && needed_by::past_record(step, &living(births.clone())?)? > NeededBy::Nobody))
        {
            return Ok(count);
        }
    }
    Ok(records.len())
}

/// What is to replace a group: a unit for each window that compresses, and the old blocks between.
fn pieces(method: Compression, group: &[ExtentRecord], pages: &[SummedPage]) -> Vec<Piece> {
    let (all, mut pieces) = (pages_of(group), Vec::new());
    let parts =
        |pages: Range<u64>| group.iter().filter_map(move |it| it.extent.clipped(pages.clone()));
    let unchanged = |pages| parts(pages).map(|extent| Piece { extent, blocks: Vec::new() });
    let (mut done, mut first) = (all.start, all.start);
    while first < all.end {
        let end = window(first).end.min(all.end);
        let own = &pages[(first - all.start) as usize..(end - all.start) as usize];
        let bytes = Vec::from_iter(own.iter().map(|one| one.page.clone()));
        if let Some(stored) = unit::compress(method, first, &bytes) {
            let mut extents = [Extent {
                first: PageNo(first),
                start: Default::default(),
                birth: parts(first..end).map(|part| part.birth).max().unwrap_or_default(),
                ownership: Ownership::Own,
                sums: own.iter().map(|one| one.sum).collect(),
                unit: Some(Unit::new(own.len() as u8, stored.iter().map(|it| it.sum).collect())),
            }];
            Extent::appoint_owner(&mut extents);
            let ([extent], blocks): (_, Vec<Page>) =
                (extents, stored.into_iter().map(|block| block.page).collect());
            pieces.extend(unchanged(done..first).chain([Piece { extent, blocks }]));
            done = end;
        }
        first = end;
    }
    pieces.extend(unchanged(done..all.end));
    pieces
}
