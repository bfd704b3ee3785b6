//! Changing the pages that a file has in the present.
//!
//! Each page is dirty, or in an extent, or a hole; a write takes it out of its extent at once. What
//! a file gives up is freed, unless an instant can see it or another file may have borrowed it.

use super::{Layer, class, object::Attr};
use crate::{
    BLOCK_BYTES, Checksum, ObjectId, Page, PageNo, Result, Txn,
    cache::DirtyPage,
    catalog::{Extent, Holding},
    history::{self, loans},
};
use std::ops::Range;

/// Extents freed in one step. The simulator's files are small, and must still take several.
const TRIM_EXTENTS: usize = if cfg!(test) { 3 } else { 64 };

fn count(tx: &mut Txn<'_>, attr: &mut Attr, holding: Holding, change: i64) -> Result<()> {
    attr.pages = attr.pages.saturating_add_signed(change);
    if holding == Holding::Own {
        let totals = tx.totals_mut()?;
        totals.data_blocks = totals.data_blocks.saturating_add_signed(change);
    }
    Ok(())
}

pub fn replace(
    tx: &mut Txn<'_>,
    file: ObjectId,
    attr: &mut Attr,
    first: u64,
    pages: Vec<Page>,
) -> Result<()> {
    clear(tx, file, attr, first..first + pages.len() as u64, usize::MAX)?;
    let (birth, era) = (tx.instant()?, tx.state.totals.history.marked);
    // No instant sees a shadow, so its extents need not end at one.
    let era = if attr.class.is_shadow() { Default::default() } else { era };
    let before =
        first.checked_sub(1).and_then(|page| tx.state.data.dirty.get(&(file, PageNo(page))));
    if before.is_none_or(|page| page.era != era) {
        tx.state.dirty_stretches += 1;
    }
    count(tx, attr, Holding::Own, pages.len() as i64)?;
    for (number, page) in (first..).zip(pages) {
        let dirty = DirtyPage { sum: Checksum::of(&page), page, birth, era };
        tx.set_page((file, PageNo(number)), Some(dirty))?;
    }
    Ok(())
}

/// Makes a hole of `pages`, or of as much as `most` extents hold. Says whether more may remain.
pub fn clear(
    tx: &mut Txn<'_>,
    file: ObjectId,
    attr: &mut Attr,
    pages: Range<u64>,
    most: usize,
) -> Result<bool> {
    let horizon = class::horizon(tx, attr)?;
    if attr.pages == 0 {
        return Ok(false);
    }
    Layer { file, at: Some(horizon) }.require_placed(tx, pages.clone())?;
    let dirty = tx.state.data.dirty.range((file, PageNo(pages.start))..(file, PageNo(pages.end)));
    let dirty: Vec<_> = dirty.map(|(key, _)| *key).collect();
    dirty.iter().try_for_each(|&key| tx.set_page(key, None))?;
    count(tx, attr, Holding::Own, -(dirty.len() as i64))?;

    let found = Layer::present(file).extents(tx, pages.clone(), most)?;
    let is_lent = !found.is_empty() && loans::any(tx, file)?;
    for extent in &found {
        let Some(lost) = extent.clipped(pages.clone()) else { continue };
        let after = extent.clipped(pages.end..u64::MAX).map(|after| after.value());
        tx.write(extent.key(file), after.as_deref())?;
        if let Some(before) = extent.clipped(0..pages.start) {
            tx.write(before.key(file), Some(&before.value()))?;
        }
        count(tx, attr, lost.holding, -i64::from(lost.run().len))?;
        let is_own = lost.holding == Holding::Own;
        if lost.birth <= horizon || (is_own && is_lent) {
            history::bury(tx, lost.key(file), lost.value())?;
        } else if is_own {
            tx.free(lost.run())?;
        }
        if is_lent || !is_own {
            history::request_sweep(tx, history::Cause::Release)?;
        }
    }
    Ok(found.len() == most)
}

/// Frees a step's worth of the pages from `first` on, and says whether more may remain.
pub fn clear_from(tx: &mut Txn<'_>, file: ObjectId, attr: &mut Attr, first: u64) -> Result<bool> {
    clear(tx, file, attr, first..u64::MAX, TRIM_EXTENTS)
}

/// Frees a step's worth of the pages past the end of the file.
pub fn trim(tx: &mut Txn<'_>, file: ObjectId, attr: &mut Attr) -> Result<()> {
    attr.trimming = clear_from(tx, file, attr, attr.size.div_ceil(BLOCK_BYTES))?;
    Ok(())
}

/// Takes a whole extent from a file, without freeing its blocks.
pub fn detach(tx: &mut Txn<'_>, file: ObjectId, attr: &mut Attr, extent: &Extent) -> Result<()> {
    tx.write(extent.key(file), None)?;
    count(tx, attr, extent.holding, -i64::from(extent.run().len))
}

/// Gives a file blocks that exist: those of a detached extent, or borrowed ones.
pub fn attach(tx: &mut Txn<'_>, file: ObjectId, attr: &mut Attr, extent: Extent) -> Result<()> {
    clear(tx, file, attr, extent.pages(), usize::MAX)?;
    let extent = Extent { birth: tx.instant()?, ..extent };
    tx.write(extent.key(file), Some(&extent.value()))?;
    match extent.holding {
        Holding::Borrowed(owner) => loans::record(tx, owner, file)?,
        _ => tx.relabel(&extent, file, None)?,
    }
    count(tx, attr, extent.holding, extent.run().len.into())
}
