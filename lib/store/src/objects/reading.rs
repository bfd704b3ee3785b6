//! Reading the pages of a file, in any view.

use crate::{
    BLOCK_BYTES, BLOCK_SIZE, Instant, ObjectId, Page, PageNo, Refusal, Result, Run, Stall, Txn,
    block::ZEROS,
    catalog::{EXTENT_BLOCKS_MAX, Extent, Holding, Past, key::PREFIX_BYTES},
    draft::Overlay,
    stall::{Missing, Need},
};
use smallvec::{SmallVec, smallvec};
use std::ops::{ControlFlow, Range};

/// How far a small read that continues the last one reads ahead.
const READ_AHEAD_PAGES: u64 = 64;
/// How much of a scattered file the host is asked to fetch ahead.
const FORETOLD_PAGES: u64 = 2048;
const FORETOLD_EXTENTS: usize = 128;

/// Receives what is read, in order. After an error, what it has received is to be discarded.
pub trait Sink {
    fn copy(&mut self, bytes: &[u8]);

    /// Receives part of a cached page, which it may keep instead of copying.
    fn share(&mut self, page: &Page, range: Range<usize>) {
        self.copy(&page[range]);
    }
}

impl Sink for Vec<u8> {
    fn copy(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

pub fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

/// The part of a page that lies within `bytes`.
pub fn part_of(page: u64, bytes: &Range<u64>) -> Range<usize> {
    let start = page * BLOCK_BYTES;
    bytes.start.saturating_sub(start) as usize..(bytes.end - start).min(BLOCK_BYTES) as usize
}

/// The pages that one file has now, or had at an instant.
#[derive(Clone, Copy)]
pub struct Layer {
    pub file: ObjectId,
    pub at: Option<Instant>,
}

fn go_on(more: bool) -> Result<ControlFlow<()>> {
    Ok(if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
}

impl Layer {
    pub fn present(file: ObjectId) -> Self {
        Self { file, at: None }
    }

    fn sees(self, birth: Instant) -> bool {
        self.at.is_none_or(|at| birth <= at)
    }

    /// Up to `most` of the extents that hold any of `pages`.
    pub fn extents(self, tx: &mut Txn<'_>, pages: Range<u64>, most: usize) -> Result<Vec<Extent>> {
        let mut found = Vec::new();
        tx.state.tree.scan(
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
            Self::scan_past(tx, self.file, &pages, |past, extent| {
                found.extend(past.life().contains(&at).then_some(extent));
                found.len() < most_of_both
            })?;
            found.sort_by_key(|extent| extent.first);
            found.truncate(most);
        }
        Ok(found)
    }

    /// Visits every past extent that held any of `pages`, for as long as `visit` agrees.
    pub fn scan_past(
        tx: &mut Txn<'_>,
        file: ObjectId,
        pages: &Range<u64>,
        mut visit: impl FnMut(&Past, Extent) -> bool,
    ) -> Result<()> {
        let from = Extent::key_for(file, PageNo(pages.start));
        Past::scan(&mut tx.state.tree, &from, PREFIX_BYTES, |past| match past.extent()? {
            Some(extent) if extent.first.0 < pages.end => go_on(visit(&past, extent)),
            // They are in the order of their last pages, so a longer one may yet reach back.
            Some(extent) => {
                go_on(extent.pages().end < pages.end.saturating_add(EXTENT_BLOCKS_MAX.into()))
            }
            None => go_on(false),
        })
    }

    /// Stalls until none of `pages` is dirty, of those that the layer sees.
    pub fn require_placed(self, tx: &Txn<'_>, pages: Range<u64>) -> Result<()> {
        let keys = (self.file, PageNo(pages.start))..(self.file, PageNo(pages.end));
        if tx.state.data.dirty.range(keys).any(|(_, page)| self.sees(page.birth)) {
            return Err(Stall::new(Need::Place(self.file)).into());
        }
        Ok(())
    }

    /// The stall that fetches `pages`, and more if the file is being read in order.
    fn miss(self, tx: &mut Txn<'_>, object: ObjectId, pages: Range<u64>) -> Result<Stall> {
        let before = pages.start.saturating_sub(2);
        let ahead = pages.end.max(pages.start + READ_AHEAD_PAGES);
        let mut found = self.extents(tx, before..ahead, usize::MAX)?;
        found.retain(|extent| extent.holding != Holding::Erased);
        let located = |range: Range<u64>| {
            let parts = found.iter().filter_map(move |extent| extent.clipped(range.clone()));
            parts.flat_map(|part| part.pages().map(move |page| (page, part.locate(page))))
        };
        let data = &tx.state.data;
        let cached_before =
            located(before..pages.start).filter(|(_, (block, _))| data.contains(*block));
        let in_order = cached_before.count() as u64 == pages.start - before;
        let blocks: Vec<_> = located(pages.start..if in_order { ahead } else { pages.end })
            .filter(|(_, (block, _))| !data.contains(*block))
            .map(|(page, (block, sum))| Missing { page: PageNo(page), block, sum })
            .collect();
        let needed = blocks.iter().take_while(|missing| missing.page.0 < pages.end).count();
        // This waits for the nodes that it needs. Left to the reads, they would come too late for any hint.
        let coming = if in_order { self.coming_runs(tx, pages.start..ahead)? } else { Vec::new() };
        Ok(Stall::new(Need::Data { object, blocks, needed, coming }))
    }

    /// Where a read of `pages` will go on, if that is in pieces. The host reads ahead in the image,
    /// which serves only a file that is in one piece.
    fn coming_runs(self, tx: &mut Txn<'_>, pages: Range<u64>) -> Result<Vec<Run>> {
        const STRIDE: u64 = FORETOLD_PAGES / 8;
        let mut runs: Vec<Run> = Vec::new();
        if pages.start < STRIDE || pages.start / STRIDE != pages.end / STRIDE {
            let window = pages.start..pages.end + FORETOLD_PAGES.min(4 * pages.end);
            for run in self.extents(tx, window, FORETOLD_EXTENTS)?.iter().map(Extent::run) {
                match runs.last_mut() {
                    Some(last) if last.end() == run.start => last.len += run.len,
                    _ => runs.push(run),
                }
            }
        }
        Ok(if runs.len() > 1 { runs } else { Vec::new() })
    }
}

/// A layer that is being read, up to a page.
struct Cursor {
    layer: Layer,
    end: u64,
    extents: std::iter::Peekable<std::vec::IntoIter<Extent>>,
}

pub fn read(
    tx: &mut Txn<'_>,
    file: ObjectId,
    bytes: &Range<u64>,
    sink: &mut impl Sink,
) -> Result<()> {
    let (pages, own) = (pages_of(bytes), Layer { file, at: tx.lens.at });
    let mut layers: SmallVec<[_; 2]> = smallvec![(own, pages.end)];
    if let Some(overlay) = Overlay::find(tx, file)? {
        layers[0].1 = overlay.floor.min(pages.end);
        layers.insert_many(0, overlay.shadow.map(|shadow| (Layer::present(shadow), pages.end)));
    }
    let mut cursors = SmallVec::<[Cursor; 2]>::new();
    for (layer, end) in layers {
        let extents = layer.extents(tx, pages.start..end, usize::MAX)?.into_iter().peekable();
        cursors.push(Cursor { layer, end, extents });
    }
    'pages: for number in pages.clone() {
        let (part, data) = (part_of(number, bytes), &mut tx.state.data);
        for Cursor { layer, end, extents } in
            cursors.iter_mut().filter(|cursor| number < cursor.end)
        {
            while extents.next_if(|extent| extent.pages().end <= number).is_some() {}
            let page = match extents.peek().filter(|extent| extent.first.0 <= number) {
                Some(extent) if extent.holding == Holding::Erased => {
                    return Err(Refusal::Gone.into());
                }
                Some(extent) => match data.get(extent.locate(number).0) {
                    None => return Err(layer.miss(tx, file, number..*end)?.into()),
                    page => page,
                },
                None => data
                    .dirty
                    .get(&(layer.file, PageNo(number)))
                    .filter(|dirty| layer.sees(dirty.birth))
                    .map(|dirty| &dirty.page),
            };
            if let Some(page) = page {
                sink.share(page, part);
                continue 'pages;
            }
        }
        sink.copy(&ZEROS[part]);
    }
    tx.state.events.cache_hits += pages.end - pages.start;
    Ok(())
}

/// A private copy of one page, whatever the file's size.
pub fn copy_page(tx: &mut Txn<'_>, file: ObjectId, number: u64) -> Result<Page> {
    let mut bytes = Vec::with_capacity(BLOCK_SIZE);
    read(tx, file, &(number * BLOCK_BYTES..(number + 1) * BLOCK_BYTES), &mut bytes)?;
    Ok(Page::holding(&bytes))
}
