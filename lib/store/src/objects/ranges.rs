//! Finding a file's holes, making and filling them, and sharing blocks between files.
//!
//! Each function does a step's worth of work from the start of its range, and says how far it got.
//!
//! A draft records which pages it has written, but not which it has emptied. So in a draft a file
//! appears to have no holes, punching writes zeros, and nothing is shared.

use crate::base::block::{BLOCK_BYTES, ZEROS};
use crate::base::error::{Refusal, Result};
use crate::base::units::ObjectId;
use crate::format::attr::{Attr, SIZE_MAX};
use crate::format::extent::Extent;
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::contents::Contents;
use crate::objects::file::{self, file_attr};
use crate::objects::{freeing, object, pages};
use std::ops::Range;

/// How many extents one step frees or shares. The simulator's files must take several steps too.
const EXTENTS_PER_STEP: usize = if cfg!(test) { 2 } else { 8 };
/// How many extents one step looks through for a hole.
const EXTENTS_SEARCHED: usize = if cfg!(test) { 2 } else { 1024 };
/// The most zeros that one step writes.
const ZEROS_PER_STEP: u64 = 1 << 20;

/// A stretch of a file that is all data or all hole. The next one may be of the same kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Span {
    /// Whether it has blocks, or is in the catalog.
    pub is_data: bool,
    /// The offset just past it, which is no more than the file's size.
    pub end: u64,
}

/// The span that starts at `offset`. `None` at the end of the file, or beyond.
pub fn span_at(step: &mut Step<'_>, file: ObjectId, offset: u64) -> Result<Option<Span>> {
    let attr = file_attr(step, file)?;
    let span = |is_data, end: u64| Ok(Some(Span { is_data, end: end.min(attr.size) }));
    if offset >= attr.size {
        return Ok(None);
    } else if step.draft().is_some() {
        return span(true, attr.size);
    } else if attr.inline {
        let stored = Contents::of(step, file).inline(step)?.len() as u64;
        return if offset < stored { span(true, stored) } else { span(false, attr.size) };
    }
    let (map, first) = (ExtentMap { file, at: step.view_instant() }, offset / BLOCK_BYTES);
    let extents = map.extents(step, first..u64::MAX, EXTENTS_SEARCHED)?;
    let dirty = step.state().cache().dirty_in(file, first..u64::MAX);
    let dirty = dirty.filter(|(_, page)| map.sees(page.birth)).map(|(page, _)| page.0..page.0 + 1);
    let mut runs = Vec::from_iter(extents.iter().map(Extent::pages).chain(dirty));
    runs.sort_by_key(|run| run.start);
    let next = runs.first().map_or(u64::MAX, |run| run.start);
    if next > first {
        return span(false, next.saturating_mul(BLOCK_BYTES));
    }
    let end = runs.iter().fold(first, |end, run| if run.start <= end { run.end } else { end });
    span(true, end.saturating_mul(BLOCK_BYTES))
}

fn write_zeros(step: &mut Step<'_>, file: ObjectId, bytes: Range<u64>) -> Result<u64> {
    // Stop at the end of a page, so that the next step need not read the page back.
    let end = bytes.end.min(bytes.start / BLOCK_BYTES * BLOCK_BYTES + ZEROS_PER_STEP);
    file::write(step, file, bytes.start, &vec![0; (end - bytes.start) as usize]).map(|()| end)
}

/// Gives blocks to the holes in `bytes`, by writing zeros there, and grows the file to hold the
/// range. Returns the offset up to which that is done.
pub fn fill(step: &mut Step<'_>, file: ObjectId, bytes: Range<u64>) -> Result<u64> {
    if bytes.end > SIZE_MAX {
        return Err(Refusal::TooLarge.into());
    }
    match span_at(step, file, bytes.start)? {
        _ if bytes.is_empty() => Ok(bytes.end),
        Some(Span { is_data: true, end }) => Ok(end.min(bytes.end)),
        Some(Span { end, .. }) => write_zeros(step, file, bytes.start..end.min(bytes.end)),
        None => write_zeros(step, file, bytes),
    }
}

/// Makes `bytes` read as zeros, and frees the pages that lie wholly in the range. The size stays.
/// Returns the offset up to which that is done.
pub fn punch(step: &mut Step<'_>, file: ObjectId, bytes: Range<u64>) -> Result<u64> {
    let mut attr = file_attr(step, file)?;
    let end = match span_at(step, file, bytes.start)?.filter(|_| !bytes.is_empty()) {
        None => return Ok(bytes.end),
        Some(Span { is_data: false, end }) => return Ok(end.min(bytes.end)),
        Some(Span { end, .. }) => end.min(bytes.end),
    };
    let (first, within) = (bytes.start / BLOCK_BYTES, bytes.start % BLOCK_BYTES);
    let whole = first..whole_pages(end, &attr);
    if attr.inline || step.draft().is_some() {
        return write_zeros(step, file, bytes.start..end);
    } else if within > 0 || whole.is_empty() {
        let len = (BLOCK_BYTES - within).min(end - bytes.start);
        file::write(step, file, bytes.start, &ZEROS[..len as usize])?;
        return Ok(bytes.start + len);
    }
    Contents::of(step, file).begin_writing(step, &mut attr, 0)?;
    step.effects.uses_reserve = true;
    freeing::note_if_freeing(step, file)?;
    let has_more = pages::clear(step, file, &mut attr, whole.clone(), EXTENTS_PER_STEP)?;
    object::save(step, file, &attr)?;
    Ok(if has_more { bytes.start } else { end.min(whole.end * BLOCK_BYTES) })
}

/// How many pages lie wholly before the offset `end`. A file's last page does if all its bytes do.
fn whole_pages(end: u64, attr: &Attr) -> u64 {
    if end >= attr.size { end.div_ceil(BLOCK_BYTES) } else { end / BLOCK_BYTES }
}

/// Makes `file` have the same `bytes` as `source`, at the same offsets, by borrowing its blocks.
/// Returns the offset up to which that is done, or `None` if the next bytes must be copied instead.
///
/// The offset can be `bytes.start` although the step has made progress.
pub fn share(
    step: &mut Step<'_>,
    file: ObjectId,
    source: ObjectId,
    bytes: Range<u64>,
) -> Result<Option<u64>> {
    let (mut attr, source_attr) = (file_attr(step, file)?, file_attr(step, source)?);
    let end = bytes.end.min(source_attr.size);
    // A part of a page is shared only if it ends both files.
    let last = whole_pages(end, &attr).min(whole_pages(end, &source_attr));
    let range = bytes.start / BLOCK_BYTES..last;
    let is_paged = !attr.inline && !source_attr.inline && bytes.start.is_multiple_of(BLOCK_BYTES);
    if step.view() != View::Present || file == source || !is_paged || range.is_empty() {
        return Ok(None);
    }
    let extents = Contents::of(step, source).extents(step, range.clone(), EXTENTS_PER_STEP)?;
    let extents = Vec::from_iter(extents.iter().filter_map(|extent| extent.clipped(range.clone())));
    let last = extents.get(EXTENTS_PER_STEP - 1).map_or(range.end, |extent| extent.pages().end);
    let end = end.min(last * BLOCK_BYTES);
    Contents::of(step, file).begin_writing(step, &mut attr, end)?;
    if pages::clear(step, file, &mut attr, range.start..last, EXTENTS_PER_STEP)? {
        return object::save(step, file, &attr).map(|()| Some(bytes.start));
    }
    for extent in extents {
        pages::attach(step, file, &mut attr, extent.lent_by(source)?)?;
    }
    attr.size = attr.size.max(end);
    object::save(step, file, &attr).map(|()| Some(end))
}
