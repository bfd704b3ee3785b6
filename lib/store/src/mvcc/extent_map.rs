//! TODO

use crate::base::error::Result;
use crate::base::units::{Instant, ObjectId, PageNo, Run};
use crate::base::would_block::{MissingBlock, WaitFor, WouldBlock};
use crate::format::extent::{EXTENT_BLOCKS_MAX, Extent, Ownership};
use crate::format::key::PREFIX_BYTES;
use crate::format::past::Past;
use crate::mvcc::step::Step;
use std::ops::{ControlFlow, Range};

/// How far a small read that continues the last one reads ahead.
const READ_AHEAD_PAGES: u64 = 64;
/// How much of a scattered file the host is asked to fetch ahead.
const PREFETCH_PAGES: u64 = 2048;
const PREFETCH_EXTENTS: usize = 128;

/// The pages that one file has now, or had at an instant.
#[derive(Clone, Copy)]
pub(crate) struct ExtentMap {
    pub file: ObjectId,
    pub at: Option<Instant>,
}

fn go_on(more: bool) -> Result<ControlFlow<()>> {
    Ok(if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
}

impl ExtentMap {
    pub(crate) fn present(file: ObjectId) -> Self {
        Self { file, at: None }
    }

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
        let mut found = Vec::new();
        step.raw_scan(
            &Extent::key_for(self.file, PageNo(pages.start)),
            PREFIX_BYTES,
            |key, value| {
                let extent = Extent::from_record(key, value)?.map(|(_, extent)| extent);
                let Some(extent) = extent.filter(|extent| extent.first.0 < pages.end) else {
                    return go_on(false);
                };
                let end = extent.pages().end;
                found.extend(self.sees(extent.birth).then_some(extent));
                go_on(end < pages.end && found.len() < most)
            },
        )?;
        if let Some(at) = self.at {
            let most_of_both = most.saturating_add(found.len());
            Self::scan_past(step, self.file, &pages, |past, extent| {
                found.extend(past.life().contains(&at).then_some(extent));
                found.len() < most_of_both
            })?;
            found.sort_by_key(|extent| extent.first);
            found.truncate(most);
        }
        Ok(found)
    }

    /// Visits every past extent that held any of `pages`, for as long as `visit` agrees.
    pub(crate) fn scan_past(
        step: &mut Step<'_>,
        file: ObjectId,
        pages: &Range<u64>,
        mut visit: impl FnMut(&Past, Extent) -> bool,
    ) -> Result<()> {
        let from = Extent::key_for(file, PageNo(pages.start));
        step.scan_past(&from, PREFIX_BYTES, |past| match past.extent()? {
            Some(extent) if extent.first.0 < pages.end => go_on(visit(&past, extent)),
            // They are in the order of their last pages, so a longer one may yet reach back.
            Some(extent) => {
                go_on(extent.pages().end < pages.end.saturating_add(EXTENT_BLOCKS_MAX.into()))
            }
            None => go_on(false),
        })
    }

    /// Stalls until none of `pages` is dirty, of those that the layer sees.
    pub(crate) fn require_placed(self, step: &Step<'_>, pages: Range<u64>) -> Result<()> {
        if step.state().cache().dirty_in(self.file, pages).any(|(_, page)| self.sees(page.birth)) {
            return Err(WouldBlock::new(WaitFor::Placement(self.file)).into());
        }
        Ok(())
    }

    /// The stall that fetches `pages`, and more if the file is being read in order.
    pub(crate) fn miss(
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
        let data = step.state().cache();
        let cached_before =
            located(before..pages.start).filter(|(_, (block, _))| data.contains(*block));
        let in_order = cached_before.count() as u64 == pages.start - before;
        let blocks: Vec<_> = located(pages.start..if in_order { ahead } else { pages.end })
            .filter(|(_, (block, _))| !data.contains(*block))
            .map(|(page, (block, sum))| MissingBlock { page: PageNo(page), block, sum })
            .collect();
        let needed = blocks.iter().take_while(|missing| missing.page.0 < pages.end).count();
        // This waits for the nodes that it needs. Left to the reads, they would come too late for any hint.
        let coming =
            if in_order { self.coming_runs(step, pages.start..ahead)? } else { Vec::new() };
        Ok(WouldBlock::new(WaitFor::Data { object, blocks, needed, coming }))
    }

    /// Where a read of `pages` will go on, if that is in pieces. The host reads ahead in the image,
    /// which serves only a file that is in one piece.
    fn coming_runs(self, step: &mut Step<'_>, pages: Range<u64>) -> Result<Vec<Run>> {
        const STRIDE: u64 = PREFETCH_PAGES / 8;
        let mut runs: Vec<Run> = Vec::new();
        if pages.start < STRIDE || pages.start / STRIDE != pages.end / STRIDE {
            let window = pages.start..pages.end + PREFETCH_PAGES.min(4 * pages.end);
            for run in self.extents(step, window, PREFETCH_EXTENTS)?.iter().map(Extent::run) {
                match runs.last_mut() {
                    Some(last) if last.end() == run.start => last.len += run.len,
                    _ => runs.push(run),
                }
            }
        }
        Ok(if runs.len() > 1 { runs } else { Vec::new() })
    }
}
