//! Reading, writing and truncating the bytes of a file.
//!
//! Invariants:
//!
//! - A file has either pages or *inline* bytes, which are one catalog record, but never both.
//! - In a file's last page, the bytes past its end are zero. So growing a file needs no write.

use crate::base::block::{BLOCK_BYTES, BLOCK_SIZE, Page, ZEROS};
use crate::base::error::{Refusal, Result};
use crate::base::units::ObjectId;
use crate::engine::bypass::Bypass;
use crate::format::attr::{Attr, INLINE_BYTES_MAX, SIZE_MAX};
use crate::mvcc::step::Step;
use crate::objects::contents::{self, Contents};
use crate::objects::payload::Payload;
use crate::objects::queue::{self, ReclaimCause};
use crate::objects::sink::Sink;
use crate::objects::{object, pages};
use std::ops::Range;

/// The attributes of an object that has bytes in this store: neither an index nor a portal.
pub(crate) fn file_attr(step: &mut Step<'_>, file: ObjectId) -> Result<Attr> {
    match object::attr(step, file)? {
        attr if attr.is_index() => Err(Refusal::IsIndex.into()),
        attr if attr.class.is_portal() => Err(Refusal::REMOTE.into()),
        attr => Ok(attr),
    }
}

/// Gives `sink` up to `len` bytes from `offset` on, and returns how many. That is fewer than `len`
/// only at the end of the file. Holes read as zeros.
pub fn read(
    step: &mut Step<'_>,
    file: ObjectId,
    offset: u64,
    len: usize,
    sink: &mut impl Sink,
) -> Result<usize> {
    let (attr, contents) = (file_attr(step, file)?, Contents::of(step, file));
    let bytes = within(&attr, offset, len);
    if bytes.is_empty() {
        return Ok(0);
    }
    let len = (bytes.end - bytes.start) as usize;
    if !attr.inline {
        return contents.read_pages(step, &bytes, sink).map(|()| len);
    }
    let inline = contents.inline(step)?;
    let stored = inline.get(offset as usize..).unwrap_or_default();
    sink.copy(&stored[..stored.len().min(len)]);
    for start in (stored.len()..len).step_by(BLOCK_SIZE) {
        sink.copy(&ZEROS[..BLOCK_SIZE.min(len - start)]);
    }
    Ok(len)
}

/// Like [`read`], but says where the bytes are on the disk, for [`crate::Store::read_bypassing`].
/// Returns `None` if the read should go through the cache: if it is small, or of a small file, or
/// cached, or has been made recently.
pub fn bypass(
    step: &mut Step<'_>,
    file: ObjectId,
    offset: u64,
    len: usize,
) -> Result<Option<Bypass>> {
    // The simulator's files are small.
    const READ_BYTES_MIN: u64 = if cfg!(test) { 1 } else { 64 << 10 };
    const FILE_BYTES_MIN: u64 = if cfg!(test) { 1 } else { 4 << 20 };
    if (len as u64) < READ_BYTES_MIN {
        return Ok(None);
    }
    let attr = file_attr(step, file)?;
    let bytes = within(&attr, offset, len);
    if bytes.is_empty() || attr.size < FILE_BYTES_MIN {
        return Ok(None);
    }
    Contents::of(step, file).bypass(step, &bytes)
}

/// Those of `len` bytes from `offset` on that a file has.
fn within(attr: &Attr, offset: u64, len: usize) -> Range<u64> {
    offset..offset.saturating_add(len as u64).min(attr.size).min(SIZE_MAX)
}

/// Like [`read`], but returns the bytes.
pub fn read_to_vec(
    step: &mut Step<'_>,
    file: ObjectId,
    offset: u64,
    len: usize,
) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    read(step, file, offset, len, &mut bytes)?;
    Ok(bytes)
}

/// Writes all of `data` at `offset`, growing the file if need be.
pub fn write(step: &mut Step<'_>, file: ObjectId, offset: u64, data: &[u8]) -> Result<()> {
    write_payload(step, file, offset, &Payload::unprepared(data))
}

/// Like [`write`], for data that was prepared before the step, which keeps the step short.
pub fn write_payload(
    step: &mut Step<'_>,
    file: ObjectId,
    offset: u64,
    payload: &Payload<'_>,
) -> Result<()> {
    let data = payload.bytes();
    let (mut attr, contents) = (file_attr(step, file)?, Contents::of(step, file));
    let end = offset.checked_add(data.len() as u64).filter(|&end| end <= SIZE_MAX);
    let bytes = offset..end.ok_or(Refusal::TooLarge)?;
    if bytes.is_empty() {
        return Ok(());
    }
    contents.begin_writing(step, &mut attr, bytes.end)?;
    let mut inline = Vec::new();
    if attr.inline {
        inline.extend(contents.inline(step)?);
    }
    if attr.pages == 0 && bytes.end <= INLINE_BYTES_MAX {
        inline.resize(inline.len().max(bytes.end as usize), 0);
        inline[offset as usize..][..data.len()].copy_from_slice(data);
        contents.set_inline(step, &mut attr, Some(&inline))?;
    } else {
        if attr.inline {
            contents.set_inline(step, &mut attr, None)?;
            contents.replace_pages(step, &mut attr, 0, vec![Page::holding(&inline).into()])?;
        }
        let mut pages = Vec::with_capacity(data.len() / BLOCK_SIZE + 2);
        for number in contents::pages_of(&bytes) {
            let part = contents::part_of(number, &bytes);
            let start = (number * BLOCK_BYTES + part.start as u64 - offset) as usize;
            let source = &data[start..][..part.len()];
            // Old bytes need not be read if none of them survives.
            if part.start == 0 && (part.end == BLOCK_SIZE || bytes.end >= attr.size) {
                pages.push(payload.page_at(start));
            } else {
                let mut page = contents.copy_page(step, number)?;
                page.bytes_mut()[part].copy_from_slice(source);
                pages.push(page.into());
            }
        }
        step.effects.growth_blocks += pages.len() as u64;
        contents.replace_pages(step, &mut attr, offset / BLOCK_BYTES, pages)?;
    }
    attr.size = attr.size.max(bytes.end);
    object::save(step, file, &attr)
}

/// Sets a file's size. Growing makes a hole. If a shrink cuts off more than one step can free, the
/// reclaimer frees the rest.
pub fn truncate(step: &mut Step<'_>, file: ObjectId, size: u64) -> Result<()> {
    let (mut attr, contents) = (file_attr(step, file)?, Contents::of(step, file));
    if size > SIZE_MAX {
        return Err(Refusal::TooLarge.into());
    }
    contents.begin_writing(step, &mut attr, size)?;
    if size < std::mem::replace(&mut attr.size, size) {
        step.effects.uses_reserve = true;
        contents.cut(step, &mut attr)?;
        if attr.upkeep.trimming && attr.links > 0 {
            queue::enqueue(step, file, ReclaimCause::Dropped)?;
        } else if attr.upkeep.trimming {
            // A file without edges is in the reclaim queue already.
            step.holds().revisit(file);
        }
    }
    object::save(step, file, &attr)
}

/// Frees some of the extents past a file's end, and says whether there were any.
pub(crate) fn trim_step(step: &mut Step<'_>, file: ObjectId) -> Result<bool> {
    let Some(mut attr) = object::find(step, file)?.filter(|attr| attr.upkeep.trimming) else {
        return Ok(false);
    };
    step.effects.uses_reserve = true;
    pages::trim(step, file, &mut attr)?;
    object::save(step, file, &attr).map(|()| true)
}
