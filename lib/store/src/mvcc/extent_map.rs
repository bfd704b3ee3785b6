//! Finding the blocks of a file, in the present or at an instant, and deciding what to read ahead.
//!
//! An extent maps consecutive pages of a file to consecutive blocks. A page that has been written
//! but has no block yet is *dirty*: it is in the cache, and in no extent. A page that is neither
//! dirty nor in an extent is a hole.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::Result;
use crate::base::units::{BlockNo, Instant, ObjectId, PageNo, Run};
use crate::base::would_block::{MissingBlock, MissingUnit, WaitFor, WouldBlock};
use crate::engine::bypass::{Bypass, Located};
use crate::engine::cache::DataCache;
use crate::format::extent::{EXTENT_BLOCKS_MAX, Extent, Ownership};
use crate::format::key::{Key, PREFIX_BYTES, leading_number};
use crate::format::past::Past;
use crate::mvcc::masks;
use crate::mvcc::step::Step;
use std::ops::{ControlFlow, Range};

/// How far a small read that continues the last one reads ahead.
const READ_AHEAD_PAGES: u64 = 64;
/// How much of a scattered file the host is asked to fetch ahead.
const PREFETCH_PAGES: u64 = 2048;
/// The most extents that one such request to the host covers.
const PREFETCH_EXTENTS: usize = 128;

/// The extents that one file has now, or had at an instant. Drafts are ignored.
#[derive(Clone, Copy)]
pub(crate) struct ExtentMap {
    pub file: ObjectId,
    /// The instant, or `None` for the present.
    pub at: Option<Instant>,
}

pub(crate) fn continue_if(more: bool) -> Result<ControlFlow<()>> {
    Ok(if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
}

/// The wait that reads those of `pages` which `extents` map and the cache lacks, and the rest of any
/// units that they are in. The step needs only those before the page `needed`.
pub(crate) fn fetch(
    cache: &DataCache,
    object: ObjectId,
    extents: &[Extent],
    pages: Range<u64>,
    needed: u64,
    coming: Vec<Run>,
) -> WouldBlock {
    let (mut blocks, mut units) = (Vec::new(), Vec::new());
    for extent in extents {
        let located = |page| {
            let (block, sum) = extent.locate(page);
            MissingBlock { page: PageNo(page), block, sum }
        };
        let wanted = extent.pages().filter(|page| pages.contains(page));
        let mut missing = wanted.map(located).filter(|one| !cache.contains(one.block));
        if extent.unit.is_none() {
            blocks.extend(missing);
        } else if let Some(first) = missing.next() {
            units.push(MissingUnit {
                start: extent.start,
                sums: extent.stored_sums().to_vec(),
                cached: extent.run().blocks().map(|block| cache.peek(block)).collect(),
                pages: extent.pages().map(located).collect(),
                is_needed: first.page.0 < needed,
            });
        }
    }
    let needed = blocks.iter().take_while(|missing| missing.page.0 < needed).count();
    WouldBlock::new(WaitFor::Data { object, blocks, needed, units, coming })
}

impl ExtentMap {
    pub(crate) fn present(file: ObjectId) -> Self {
        Self { file, at: None }
    }

    /// Whether a present extent or dirty page with this birth already existed at the map's instant.
    pub(crate) fn sees(self, birth: Instant) -> bool {
        self.at.is_none_or(|at| birth <= at)
    }

    /// Up to `most` of the extents that hold any of `pages`.
    pub(crate) fn extents(
        self,
        step: &mut Step<'_>,
        pages: Range<u64>,
        most: usize,
    ) -> Result<Vec<Extent>> {
        let mut found = self.recorded(step, pages.clone(), most)?;
        if self.file.is_forked() {
            // No more are wanted beyond the last of `most`.
            let end = found.get(most.saturating_sub(1)).map_or(pages.end, |last| last.first.0);
            found.extend(self.inherited(step, pages.start..end, most)?);
            found.sort_by_key(|extent| extent.first);
            found.truncate(most);
        }
        Ok(found)
    }

    /// Like [`Self::extents`], for those that the file inherits from the source of its fork.
    pub(crate) fn inherited(
        self,
        step: &mut Step<'_>,
        pages: Range<u64>,
        most: usize,
    ) -> Result<Vec<Extent>> {
        let (mut found, mut first) = (Vec::new(), pages.start);
        let Some(fork) = step.tables.forks.of(self.file).filter(|fork| self.sees(fork.born)) else {
            return Ok(found);
        };
        let source = Self { file: fork.down(self.file), at: Some(fork.at) };
        let page_of = |key: &Key| leading_number(&key[PREFIX_BYTES..]);
        while first < pages.end && found.len() < most {
            let mask = masks::next(step, &Extent::key_for(self.file, PageNo(first)))?;
            let end =
                mask.as_ref().map_or(Ok(u64::MAX), |mask| page_of(&mask.start))?.min(pages.end);
            if first < end {
                let extents = source.extents(step, first..end, most - found.len())?.into_iter();
                found.extend(extents.map(|extent| extent.inherited_from(source.file, fork.born)));
            }
            let next = mask.and_then(|mask| mask.end).map_or(Ok(u64::MAX), |end| page_of(&end))?;
            first = next.max(first + 1);
        }
        Ok(found)
    }

    /// Like [`Self::extents`], for those that the catalog records under the file's own number.
    pub(crate) fn recorded(
        self,
        step: &mut Step<'_>,
        pages: Range<u64>,
        most: usize,
    ) -> Result<Vec<Extent>> {
        let mut found = Vec::new();
        step.raw_scan(
            &Extent::key_for(self.file, PageNo(pages.start)),
            PREFIX_BYTES,
            |key, value| {
                let extent = Extent::from_record(key, value)?.map(|(_, extent)| extent);
                let Some(extent) = extent.filter(|extent| extent.first.0 < pages.end) else {
                    return continue_if(false);
                };
                let end = extent.pages().end;
                found.extend(self.sees(extent.birth).then_some(extent));
                continue_if(end < pages.end && found.len() < most)
            },
        )?;
        if let Some(at) = self.at {
            let most_of_both = most.saturating_add(found.len());
            // Extents are sorted by their last page, which may lie beyond `pages`.
            let beyond = pages.end.checked_add(EXTENT_BLOCKS_MAX.into());
            let end = beyond.map(|page| Extent::key_for(self.file, PageNo(page)));
            let from = Extent::key_for(self.file, PageNo(pages.start));
            step.scan_past_at((&from, PREFIX_BYTES), end.as_deref(), at, |past| {
                let extent = past.extent()?.filter(|extent| extent.first.0 < pages.end);
                let is_wanted = extent.is_some();
                found.extend(extent);
                continue_if(is_wanted && found.len() < most_of_both)
            })?;
            found.sort_by_key(|extent| extent.first);
            found.truncate(most);
        }
        Ok(found)
    }

    /// Visits every past extent of `file` that held any of `pages`, until `visit` returns false.
    pub(crate) fn scan_past(
        step: &mut Step<'_>,
        file: ObjectId,
        pages: &Range<u64>,
        mut visit: impl FnMut(&Past, Extent) -> bool,
    ) -> Result<()> {
        let from = Extent::key_for(file, PageNo(pages.start));
        step.scan_past(&from, PREFIX_BYTES, |past| match past.extent()? {
            Some(extent) if extent.first.0 < pages.end => continue_if(visit(&past, extent)),
            // This one starts after `pages`. But extents are sorted by their last page, so a later
            // and longer one may still overlap them.
            Some(extent) => {
                continue_if(extent.pages().end < pages.end.saturating_add(EXTENT_BLOCKS_MAX.into()))
            }
            None => continue_if(false),
        })
    }

    /// Makes the step wait until all the dirty pages among `pages` that this map sees have blocks.
    pub(crate) fn require_placed(self, step: &Step<'_>, pages: Range<u64>) -> Result<()> {
        if step.state().cache().dirty_in(self.file, pages).any(|(_, page)| self.sees(page.birth)) {
            return Err(WouldBlock::new(WaitFor::Placement(self.file)).into());
        }
        Ok(())
    }

    /// What a read must wait for when some of `pages` are not cached. If the two pages before them
    /// are cached, the file is taken to be read in order, and more is fetched. `object` is the file
    /// to name if a block is damaged, which differs from `self.file` for a draft's shadow file.
    pub(crate) fn request_pages(
        self,
        step: &mut Step<'_>,
        object: ObjectId,
        pages: Range<u64>,
    ) -> Result<WouldBlock> {
        let before = pages.start.saturating_sub(2);
        let ahead = pages.end.max(pages.start + READ_AHEAD_PAGES);
        let mut found = self.extents(step, before..ahead, usize::MAX)?;
        found.retain(|extent| extent.ownership != Ownership::Erased);
        let located = |range: Range<u64>| {
            let parts = found.iter().filter_map(move |extent| extent.clipped(range.clone()));
            parts.flat_map(|part| part.pages().map(move |page| (page, part.locate(page))))
        };
        let cache = step.state().cache();
        let cached_before =
            located(before..pages.start).filter(|(_, (block, _))| cache.contains(*block));
        let in_order = cached_before.count() as u64 == pages.start - before;
        // This may itself have to wait for catalog nodes. That is intended: if they were fetched
        // only when the reads reached them, it would be too late to prefetch the data.
        let coming =
            if in_order { self.runs_to_prefetch(step, pages.start..ahead)? } else { Vec::new() };
        let wanted = pages.start..if in_order { ahead } else { pages.end };
        Ok(fetch(step.state().cache(), object, &found, wanted, pages.end, coming))
    }

    /// Says where `bytes` are on the disk, if a read of them should bypass the cache. They must not
    /// be empty.
    pub(crate) fn bypass(self, step: &mut Step<'_>, bytes: &Range<u64>) -> Result<Option<Bypass>> {
        let (bypassed, len) = (step.bypassed(), bytes.end - bytes.start);
        let pages = |start: u64| start / BLOCK_BYTES..(start + len).div_ceil(BLOCK_BYTES);
        let blocks = self.locate_uncached(step, pages(bytes.start))?;
        let Some(blocks) = blocks.filter(|_| !bypassed.has_reached(self.file, bytes.end)) else {
            return Ok(None);
        };
        let (mut next, mut coming) = (None, Vec::new());
        if bypassed.has_reached(self.file, bytes.start) {
            next = self.locate_uncached(step, pages(bytes.end))?;
            coming = self.runs_to_prefetch(step, pages(bytes.start))?;
        }
        bypassed.note(self.file, bytes, step.state().cache_limit_bytes() as u64 / 2);
        let skipped = (bytes.start % BLOCK_BYTES) as usize;
        Ok(Some(Bypass { blocks, wanted: skipped..skipped + len as usize, next, coming }))
    }

    /// The blocks of `pages`, if the disk has them all uncompressed, and the cache lacks the last. That one stands
    /// for all, because the first may be cached as the end of the read before.
    fn locate_uncached(self, step: &mut Step<'_>, pages: Range<u64>) -> Result<Option<Located>> {
        let found = self.extents(step, pages.clone(), usize::MAX)?;
        let cache = step.state().cache();
        let last = found.last().filter(|last| last.pages().contains(&(pages.end - 1)));
        if last.is_none_or(|last| cache.contains(last.locate(pages.end - 1).0)) {
            return Ok(None);
        }
        let (mut runs, mut next) = (Vec::<(BlockNo, Vec<_>)>::new(), pages.start);
        for part in found.iter().filter_map(|extent| extent.clipped(pages.clone())) {
            if part.first.0 != next
                || part.ownership == Ownership::Erased
                || part.unit.is_some()
                || part.run().blocks().any(|block| cache.is_pinned(block))
            {
                return Ok(None);
            }
            next = part.pages().end;
            match runs.last_mut() {
                Some((start, sums)) if start.plus(sums.len() as u64) == part.start => {
                    sums.extend(part.sums);
                }
                _ => runs.push((part.start, part.sums)),
            }
        }
        Ok(Some(Located { runs, checkpoints: step.state().events().checkpoints }))
    }

    /// The runs of blocks that a sequential read will need from `pages` on, if there are more than
    /// two. The host's own read-ahead is cheaper, but it follows the image, so it helps only a file
    /// that is in long pieces.
    fn runs_to_prefetch(self, step: &mut Step<'_>, pages: Range<u64>) -> Result<Vec<Run>> {
        const STRIDE: u64 = PREFETCH_PAGES / 8;
        let mut runs: Vec<Run> = Vec::new();
        // Ask near the start of the file, and then once in each stride.
        if pages.start < STRIDE || pages.start / STRIDE != pages.end / STRIDE {
            let window = pages.start..pages.end + PREFETCH_PAGES.min(4 * pages.end);
            for run in self.extents(step, window, PREFETCH_EXTENTS)?.iter().map(Extent::run) {
                match runs.last_mut() {
                    Some(last) if last.end() == run.start => last.len += run.len,
                    Some(last) if last.end() == run.end() => {}
                    _ => runs.push(run),
                }
            }
        }
        Ok(if runs.len() > 2 { runs } else { Vec::new() })
    }
}
