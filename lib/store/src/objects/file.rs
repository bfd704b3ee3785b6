//! The bytes of a file.
//!
//! Each page is dirty, or in an extent, or a hole; a write takes it out of its extent at once. A
//! small file has no pages, and its bytes are a catalog record. Bytes past the end of the file, in
//! its last page, are zero.

use super::{
    object::{self, Attr},
    reclaim,
};
use crate::{
    BLOCK_BYTES, BLOCK_SIZE, Checksum, Damage, ObjectId, Page, PageNo, Refusal, Result, Run, Stall,
    Txn,
    block::ZEROS,
    cache::DirtyPage,
    catalog::{Extent, Key, key::Field},
    stall::{Missing, Need},
};
use std::ops::{ControlFlow, Range};

pub const SIZE_MAX: u64 = i64::MAX as u64;
pub const INLINE_BYTES_MAX: u64 = 1920;
/// How far a small read that continues the last one reads ahead.
const READ_AHEAD_PAGES: u64 = 64;
/// How much of a scattered file the host is asked to fetch ahead.
const FORETOLD_PAGES: u64 = 2048;
const FORETOLD_EXTENTS: usize = 128;
/// Extents freed in one step. The simulator's files are small, and must still take several.
const TRIM_EXTENTS: usize = if cfg!(test) { 3 } else { 64 };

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

pub(crate) fn inline_key(file: ObjectId) -> Key {
    Key::object(file, Field::Inline)
}

fn inline_bytes<'t>(tx: &'t mut Txn<'_>, file: ObjectId) -> Result<&'t [u8]> {
    Ok(tx.get_bytes(&inline_key(file))?.ok_or(Damage::Data { object: file, offset: 0 })?)
}

fn file_attr(tx: &mut Txn<'_>, file: ObjectId) -> Result<Attr> {
    Some(object::attr(tx, file)?).filter(|attr| !attr.is_index()).ok_or(Refusal::IsIndex.into())
}

fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

/// The part of a page that lies within `bytes`.
fn part_of(page: u64, bytes: &Range<u64>) -> Range<usize> {
    let start = page * BLOCK_BYTES;
    bytes.start.saturating_sub(start) as usize..(bytes.end - start).min(BLOCK_BYTES) as usize
}

/// Up to `most` of the extents that hold any of `pages`.
pub(crate) fn extents(
    tx: &mut Txn<'_>,
    file: ObjectId,
    pages: Range<u64>,
    most: usize,
) -> Result<Vec<Extent>> {
    let mut found = Vec::new();
    tx.scan(&Extent::key_for(file, PageNo(pages.start)), |key, value| {
        let extent = Extent::from_record(key, value)?.map(|(_, extent)| extent);
        let Some(extent) = extent.filter(|extent| extent.first.0 < pages.end) else {
            return Ok(ControlFlow::Break(()));
        };
        let more = extent.pages().end < pages.end && found.len() + 1 < most;
        found.push(extent);
        Ok(if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    Ok(found)
}

/// Reads up to `len` bytes, and returns how many there were.
pub fn read(
    tx: &mut Txn<'_>,
    file: ObjectId,
    offset: u64,
    len: usize,
    sink: &mut impl Sink,
) -> Result<usize> {
    let attr = file_attr(tx, file)?;
    let bytes = offset..offset.saturating_add(len as u64).min(attr.size).min(SIZE_MAX);
    if bytes.is_empty() {
        return Ok(0);
    }
    let len = (bytes.end - bytes.start) as usize;
    if !attr.inline {
        return read_pages(tx, file, &bytes, sink).map(|()| len);
    }
    let inline = inline_bytes(tx, file)?;
    let held = inline.get(offset as usize..).unwrap_or_default();
    sink.copy(&held[..held.len().min(len)]);
    for start in (held.len()..len).step_by(BLOCK_SIZE) {
        sink.copy(&ZEROS[..BLOCK_SIZE.min(len - start)]);
    }
    Ok(len)
}

pub fn read_to_vec(tx: &mut Txn<'_>, file: ObjectId, offset: u64, len: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    read(tx, file, offset, len, &mut bytes)?;
    Ok(bytes)
}

fn read_pages(
    tx: &mut Txn<'_>,
    file: ObjectId,
    bytes: &Range<u64>,
    sink: &mut impl Sink,
) -> Result<()> {
    let pages = pages_of(bytes);
    let mapped = extents(tx, file, pages.clone(), usize::MAX)?;
    let mut mapped = mapped.iter().peekable();
    for number in pages.clone() {
        while mapped.next_if(|extent| extent.pages().end <= number).is_some() {}
        let part = part_of(number, bytes);
        let data = &mut tx.state.data;
        if let Some(extent) = mapped.peek().filter(|extent| extent.first.0 <= number) {
            let Some(page) = data.get(extent.locate(number).0) else {
                return Err(miss(tx, file, number..pages.end)?.into());
            };
            sink.share(page, part);
        } else if let Some(dirty) = data.dirty.get(&(file, PageNo(number))) {
            sink.share(&dirty.page, part);
        } else {
            sink.copy(&ZEROS[part]);
        }
    }
    tx.state.events.cache_hits += pages.end - pages.start;
    Ok(())
}

/// The stall that fetches `pages`, and more if the file is being read in order.
fn miss(tx: &mut Txn<'_>, file: ObjectId, pages: Range<u64>) -> Result<Stall> {
    let before = pages.start.saturating_sub(2);
    let ahead = pages.end.max(pages.start + READ_AHEAD_PAGES);
    let found = extents(tx, file, before..ahead, usize::MAX)?;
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
    let coming = if in_order { coming_runs(tx, file, pages.start..ahead)? } else { Vec::new() };
    Ok(Stall::new(Need::Data { object: file, blocks, needed, coming }))
}

/// Where a read of `pages` will go on, if that is in pieces. The host reads ahead in the image,
/// which serves only a file that is in one piece.
fn coming_runs(tx: &mut Txn<'_>, file: ObjectId, pages: Range<u64>) -> Result<Vec<Run>> {
    const STRIDE: u64 = FORETOLD_PAGES / 8;
    let mut runs: Vec<Run> = Vec::new();
    if pages.start < STRIDE || pages.start / STRIDE != pages.end / STRIDE {
        let window = pages.start..pages.end + FORETOLD_PAGES.min(4 * pages.end);
        for run in extents(tx, file, window, FORETOLD_EXTENTS)?.iter().map(Extent::run) {
            match runs.last_mut() {
                Some(last) if last.end() == run.start => last.len += run.len,
                _ => runs.push(run),
            }
        }
    }
    Ok(if runs.len() > 1 { runs } else { Vec::new() })
}

/// A private copy of one page, whatever the file's size.
fn copy_page(tx: &mut Txn<'_>, file: ObjectId, number: u64) -> Result<Page> {
    let mut bytes = Vec::with_capacity(BLOCK_SIZE);
    read_pages(tx, file, &(number * BLOCK_BYTES..(number + 1) * BLOCK_BYTES), &mut bytes)?;
    Ok(Page::holding(&bytes))
}

pub fn write(tx: &mut Txn<'_>, file: ObjectId, offset: u64, data: &[u8]) -> Result<()> {
    let mut attr = file_attr(tx, file)?;
    let end = offset.checked_add(data.len() as u64).filter(|&end| end <= SIZE_MAX);
    let bytes = offset..end.ok_or(Refusal::TooLarge)?;
    if bytes.is_empty() {
        return Ok(());
    } else if attr.trimming && bytes.end > attr.size {
        return Err(Stall::new(Need::Trim(file)).into());
    }
    attr.touch(tx.begin_change()?);
    let mut inline = Vec::new();
    if attr.inline {
        inline.extend(inline_bytes(tx, file)?);
    }
    if attr.pages == 0 && bytes.end <= INLINE_BYTES_MAX {
        inline.resize(inline.len().max(bytes.end as usize), 0);
        inline[offset as usize..][..data.len()].copy_from_slice(data);
        tx.put(inline_key(file), &(), &inline)?;
        attr.inline = true;
    } else {
        if std::mem::take(&mut attr.inline) {
            tx.delete(inline_key(file))?;
            replace_pages(tx, file, &mut attr, 0, vec![Page::holding(&inline)])?;
        }
        let mut pages = Vec::new();
        for number in pages_of(&bytes) {
            let part = part_of(number, &bytes);
            let source =
                &data[(number * BLOCK_BYTES + part.start as u64 - offset) as usize..][..part.len()];
            // Old bytes need not be read if none of them survives.
            if part.start == 0 && (part.end == BLOCK_SIZE || bytes.end >= attr.size) {
                pages.push(Page::holding(source));
            } else {
                let mut page = copy_page(tx, file, number)?;
                page.bytes_mut()[part].copy_from_slice(source);
                pages.push(page);
            }
        }
        tx.growth_blocks += pages.len() as u64;
        replace_pages(tx, file, &mut attr, offset / BLOCK_BYTES, pages)?;
    }
    attr.size = attr.size.max(bytes.end);
    object::save(tx, file, &attr)
}

fn count_pages(tx: &mut Txn<'_>, attr: &mut Attr, change: i64) -> Result<()> {
    attr.pages = attr.pages.saturating_add_signed(change);
    let totals = tx.totals_mut()?;
    totals.data_blocks = totals.data_blocks.saturating_add_signed(change);
    Ok(())
}

fn replace_pages(
    tx: &mut Txn<'_>,
    file: ObjectId,
    attr: &mut Attr,
    first: u64,
    pages: Vec<Page>,
) -> Result<()> {
    unmap(tx, file, attr, first..first + pages.len() as u64, usize::MAX)?;
    let birth = tx.instant()?;
    let near = (file, PageNo(first.saturating_sub(1)))..=(file, PageNo(first));
    if tx.state.data.dirty.range(near).next().is_none() {
        tx.state.dirty_stretches += 1;
    }
    let mut added = 0;
    for (number, page) in (first..).zip(pages) {
        let dirty = DirtyPage { sum: Checksum::of(&page), page, birth };
        added += i64::from(!tx.set_page((file, PageNo(number)), Some(dirty))?);
    }
    count_pages(tx, attr, added)
}

/// Frees the blocks under `pages`, in up to `most` extents. Says whether more may remain.
fn unmap(
    tx: &mut Txn<'_>,
    file: ObjectId,
    attr: &mut Attr,
    pages: Range<u64>,
    most: usize,
) -> Result<bool> {
    let found = extents(tx, file, pages.clone(), most)?;
    for extent in &found {
        let Some(freed) = extent.clipped(pages.clone()) else { continue };
        match extent.clipped(pages.end..u64::MAX) {
            Some(after) => tx.set(after.key(file), Some(&after.value()))?,
            None => tx.delete(extent.key(file))?,
        }
        if let Some(before) = extent.clipped(0..pages.start) {
            tx.set(before.key(file), Some(&before.value()))?;
        }
        tx.free(freed.run())?;
        count_pages(tx, attr, -i64::from(freed.run().len))?;
    }
    Ok(found.len() == most)
}

/// Sets a file's size. Growing makes a hole. What a large shrink cuts off is freed afterwards.
pub fn truncate(tx: &mut Txn<'_>, file: ObjectId, size: u64) -> Result<()> {
    let mut attr = file_attr(tx, file)?;
    if size > SIZE_MAX {
        return Err(Refusal::TooLarge.into());
    } else if attr.trimming && size > attr.size {
        return Err(Stall::new(Need::Trim(file)).into());
    }
    attr.touch(tx.begin_change()?);
    if size < std::mem::replace(&mut attr.size, size) {
        tx.uses_reserve = true;
        cut(tx, file, &mut attr)?;
        if attr.trimming && attr.links > 0 {
            reclaim::enqueue(tx, file, reclaim::Cause::Dropped)?;
        } else if attr.trimming {
            tx.store.holds.revisit(file);
        }
    }
    object::save(tx, file, &attr)
}

/// Removes what lies past `attr.size`, or a step's worth of it.
pub(crate) fn cut(tx: &mut Txn<'_>, file: ObjectId, attr: &mut Attr) -> Result<()> {
    if attr.inline && attr.size == 0 {
        attr.inline = false;
        return tx.delete(inline_key(file));
    } else if attr.inline {
        let inline = inline_bytes(tx, file)?;
        let kept = inline[..inline.len().min(attr.size as usize)].to_vec();
        return tx.put(inline_key(file), &(), &kept);
    } else if attr.pages == 0 {
        attr.trimming = false;
        return Ok(());
    }
    let (last, kept) = (attr.size / BLOCK_BYTES, (attr.size % BLOCK_BYTES) as usize);
    if kept > 0 {
        let mut page = copy_page(tx, file, last)?;
        if page[kept..] != ZEROS[kept..] {
            page.bytes_mut()[kept..].fill(0);
            replace_pages(tx, file, attr, last, vec![page])?;
        }
    }
    let beyond = (file, PageNo(attr.size.div_ceil(BLOCK_BYTES)))..(file, PageNo(u64::MAX));
    let dirty: Vec<_> = tx.state.data.dirty.range(beyond).map(|(key, _)| *key).collect();
    dirty.iter().try_for_each(|&key| tx.set_page(key, None).map(drop))?;
    count_pages(tx, attr, -(dirty.len() as i64))?;
    trim(tx, file, attr)
}

fn trim(tx: &mut Txn<'_>, file: ObjectId, attr: &mut Attr) -> Result<()> {
    attr.trimming = unmap(tx, file, attr, attr.size.div_ceil(BLOCK_BYTES)..u64::MAX, TRIM_EXTENTS)?;
    Ok(())
}

/// Frees some of the extents past a file's end, and says whether there were any.
pub(crate) fn trim_step(tx: &mut Txn<'_>, file: ObjectId) -> Result<bool> {
    let Some(mut attr) = object::find(tx, file)?.filter(|attr| attr.trimming) else {
        return Ok(false);
    };
    tx.uses_reserve = true;
    trim(tx, file, &mut attr)?;
    object::save(tx, file, &attr).map(|()| true)
}
