//! The bytes of a file.
//!
//! A small file has no pages, and its bytes are a catalog record. Bytes past the end of the file, in
//! its last page, are zero.

pub use super::reading::Sink;
use super::{
    class::{self, Class},
    object::{self, Attr, Kind},
    pages,
    reading::{self, copy_page, pages_of, part_of},
    reclaim,
};
use crate::{
    BLOCK_BYTES, BLOCK_SIZE, Damage, ObjectId, Page, Refusal, Result, Stall, Txn,
    block::ZEROS,
    catalog::{Key, key::Field},
    draft::Overlay,
    stall::Need,
};

pub const SIZE_MAX: u64 = i64::MAX as u64;
pub const INLINE_BYTES_MAX: u64 = 1920;

pub(crate) fn inline_key(file: ObjectId) -> Key {
    Key::object(file, Field::Inline)
}

pub(crate) fn inline_bytes<'t>(tx: &'t mut Txn<'_>, file: ObjectId) -> Result<&'t [u8]> {
    Ok(tx.get_bytes(&inline_key(file))?.ok_or(Damage::Data { object: file, offset: 0 })?)
}

pub(crate) fn set_inline(
    tx: &mut Txn<'_>,
    file: ObjectId,
    attr: &mut Attr,
    bytes: Option<&[u8]>,
) -> Result<()> {
    attr.inline = bytes.is_some();
    let value = bytes.map(|bytes| tx.newborn(&(), bytes)).transpose()?;
    if tx.draft().is_some() {
        return tx.set(inline_key(file), value.as_deref());
    }
    let horizon = class::horizon(tx, attr)?;
    tx.supersede(inline_key(file), value.as_deref(), horizon)
}

fn file_attr(tx: &mut Txn<'_>, file: ObjectId) -> Result<Attr> {
    match object::attr(tx, file)? {
        attr if attr.is_index() => Err(Refusal::IsIndex.into()),
        attr if attr.class.is_portal() => Err(Refusal::Abroad.into()),
        attr => Ok(attr),
    }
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
        return reading::read(tx, file, &bytes, sink).map(|()| len);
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

/// Readies a file for a change of its contents that reaches as far as `end`.
fn begin_writing(tx: &mut Txn<'_>, file: ObjectId, attr: &mut Attr, end: u64) -> Result<()> {
    attr.touch(tx.begin_change()?);
    attr.unfinished = attr.kind == Kind::File;
    if attr.class == Class::Immutable {
        Err(Refusal::Immutable.into())
    } else if tx.draft().is_some() {
        Overlay::prepare(tx, file, attr)
    } else if tx.state.drafts.is_writing(file) {
        Err(Refusal::BeingWritten.into())
    } else if attr.trimming && end > attr.size {
        Err(Stall::new(Need::Trim(file)).into())
    } else {
        Ok(())
    }
}

fn replace_pages(
    tx: &mut Txn<'_>,
    file: ObjectId,
    attr: &mut Attr,
    first: u64,
    new: Vec<Page>,
) -> Result<()> {
    if tx.draft().is_none() {
        return pages::replace(tx, file, attr, first, new);
    }
    let end = first + new.len() as u64;
    Overlay::extend(tx, file, attr, end, |tx, shadow, attr| {
        pages::replace(tx, shadow, attr, first, new)
    })
}

pub fn write(tx: &mut Txn<'_>, file: ObjectId, offset: u64, data: &[u8]) -> Result<()> {
    let mut attr = file_attr(tx, file)?;
    let end = offset.checked_add(data.len() as u64).filter(|&end| end <= SIZE_MAX);
    let bytes = offset..end.ok_or(Refusal::TooLarge)?;
    if bytes.is_empty() {
        return Ok(());
    }
    begin_writing(tx, file, &mut attr, bytes.end)?;
    let mut inline = Vec::new();
    if attr.inline {
        inline.extend(inline_bytes(tx, file)?);
    }
    if attr.pages == 0 && bytes.end <= INLINE_BYTES_MAX {
        inline.resize(inline.len().max(bytes.end as usize), 0);
        inline[offset as usize..][..data.len()].copy_from_slice(data);
        set_inline(tx, file, &mut attr, Some(&inline))?;
    } else {
        if attr.inline {
            set_inline(tx, file, &mut attr, None)?;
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

/// Sets a file's size. Growing makes a hole. What a large shrink cuts off is freed afterwards.
pub fn truncate(tx: &mut Txn<'_>, file: ObjectId, size: u64) -> Result<()> {
    let mut attr = file_attr(tx, file)?;
    if size > SIZE_MAX {
        return Err(Refusal::TooLarge.into());
    }
    begin_writing(tx, file, &mut attr, size)?;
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
        return set_inline(tx, file, attr, None);
    } else if attr.inline {
        let inline = inline_bytes(tx, file)?;
        let kept = inline[..inline.len().min(attr.size as usize)].to_vec();
        return set_inline(tx, file, attr, Some(&kept));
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
    if tx.draft().is_some() { Overlay::cut(tx, file, attr) } else { pages::trim(tx, file, attr) }
}

/// Frees some of the extents past a file's end, and says whether there were any.
pub(crate) fn trim_step(tx: &mut Txn<'_>, file: ObjectId) -> Result<bool> {
    let Some(mut attr) = object::find(tx, file)?.filter(|attr| attr.trimming) else {
        return Ok(false);
    };
    tx.uses_reserve = true;
    pages::trim(tx, file, &mut attr)?;
    object::save(tx, file, &attr).map(|()| true)
}
