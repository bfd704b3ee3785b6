//! Changing the pages that a file has in the present.
//!
//! The blocks that a file gives up are freed, unless an instant can see them or a clone may have
//! borrowed them. Then their extent moves to the past. These functions update the attributes that
//! they are given, and the caller saves them.
//!
//! Invariants:
//!
//! - Each page is exactly one of these: dirty (in the cache, with no block yet), in an extent, or a
//!   hole. So a write takes the page out of its extent at once.
//! - `Attr::pages` counts a file's pages that are not holes, and `Totals::data_blocks` counts the
//!   dirty pages of all files and the blocks that their extents own.

use crate::base::block::{BLOCK_BYTES, SummedPage};
use crate::base::error::Result;
use crate::base::sabotage::Sabotage;
use crate::base::units::{Instant, ObjectId, PageNo};
use crate::engine::cache::DirtyPage;
use crate::format::attr::{Attr, Class};
use crate::format::extent::{Extent, Ownership};
use crate::format::totals::SweepCause;
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::extent_record::ExtentRecord;
use crate::mvcc::past_records::{self, request_sweep};
use crate::mvcc::step::Step;
use crate::mvcc::{instants, loans, to_compress};
use std::ops::Range;

/// Extents freed in one step. The simulator's files are small, and must still take several.
const TRIM_EXTENTS: usize = if cfg!(test) { 3 } else { 64 };

/// Adds `change` dirty pages to the file's count and to the store's.
fn count_dirty(step: &mut Step<'_>, attr: &mut Attr, change: i64) -> Result<()> {
    attr.pages = attr.pages.saturating_add_signed(change);
    let totals = step.totals_mut()?;
    totals.data_blocks = totals.data_blocks.saturating_add_signed(change);
    Ok(())
}

/// Adds an extent to the file's count and to the store's if `sign` is 1, or subtracts it if -1.
fn count(step: &mut Step<'_>, attr: &mut Attr, extent: &Extent, sign: i64) -> Result<()> {
    attr.pages = attr.pages.saturating_add_signed(sign * extent.sums.len() as i64);
    step.totals_mut().map(|totals| totals.count_extent(extent, sign))
}

/// Replaces the file's pages from `first` on with `pages`, which become dirty.
pub(crate) fn replace(
    step: &mut Step<'_>,
    file: ObjectId,
    attr: &mut Attr,
    first: u64,
    pages: Vec<SummedPage>,
) -> Result<()> {
    clear(step, file, attr, first..first + pages.len() as u64, usize::MAX)?;
    let (birth, marked) = (step.instant()?, step.totals().history.latest_instant);
    // An extent has one birth, so pages written before and after an instant cannot share one. That
    // does not matter for a shadow file, which no instant sees.
    let latest_instant = if attr.class.is_shadow() { Default::default() } else { marked };
    let before = first.checked_sub(1).and_then(|page| step.state().cache().dirty_page(file, page));
    if before.is_none_or(|page| page.latest_instant != latest_instant) {
        step.begin_dirty_stretch()?;
    }
    count_dirty(step, attr, pages.len() as i64)?;
    to_compress::note_written(step, file, first..first + pages.len() as u64)?;
    for (number, SummedPage { page, sum }) in (first..).zip(pages) {
        let dirty = DirtyPage { page, sum, birth, latest_instant };
        step.set_page((file, PageNo(number)), Some(dirty))?;
    }
    Ok(())
}

/// Makes a hole of `pages`, but goes through no more than `most` extents. Says whether more may
/// remain.
pub(crate) fn clear(
    step: &mut Step<'_>,
    file: ObjectId,
    attr: &mut Attr,
    pages: Range<u64>,
    most: usize,
) -> Result<bool> {
    debug_assert!(step.draft().is_none(), "a draft would change the pages of the present");
    let horizon = horizon(step, attr)?;
    if attr.pages == 0 {
        return Ok(false);
    }
    // Dirty pages that an instant can see must get blocks first, since the past holds only extents.
    ExtentMap { file, at: Some(horizon) }.require_placed(step, pages.clone())?;
    let dirty = step.state().cache().dirty_in(file, pages.clone());
    let dirty: Vec<_> = dirty.map(|(page, _)| (file, page)).collect();
    dirty.iter().try_for_each(|&key| step.set_page(key, None))?;
    count_dirty(step, attr, -(dirty.len() as i64))?;

    let found = ExtentMap::present(file).extents(step, pages.clone(), most)?;
    let is_lent = !found.is_empty() && loans::any(step, file)?;
    for extent in &found {
        if extent.unit.is_some() && extent.is_original() {
            cut_unit(step, file, attr, extent, &pages, extent.birth <= horizon, is_lent)?;
            continue;
        }
        let Some(lost) = extent.clipped(pages.clone()) else { continue };
        let after = extent.clipped(pages.end..u64::MAX).map(|after| after.value());
        step.write(extent.key(file), after.as_deref())?;
        if let Some(before) = extent.clipped(0..pages.start) {
            step.write(before.key(file), Some(&before.value()))?;
        }
        count(step, attr, &lost, -1)?;
        let is_own = lost.ownership == Ownership::Own;
        if let Some(inherited) = attr.upkeep.inherited.as_mut().filter(|_| !is_own) {
            inherited.pages = inherited.pages.saturating_sub(lost.sums.len() as u64);
        }
        if lost.birth <= horizon || (is_own && is_lent) {
            past_records::move_to_past(step, lost.key(file), lost.value())?;
        } else if is_own {
            step.free(lost.run())?;
        }
        if is_lent || !is_own {
            request_sweep(step, SweepCause::Release)?;
        }
    }
    Ok(found.len() == most)
}

/// Takes `pages` out of a compressed extent and its siblings. The unit is neither read nor written.
/// It stays with what is left of them, or else goes with the last, as a plain extent's blocks would.
fn cut_unit(
    step: &mut Step<'_>,
    file: ObjectId,
    attr: &mut Attr,
    extent: &Extent,
    pages: &Range<u64>,
    is_seen: bool,
    is_lent: bool,
) -> Result<()> {
    let (present, past): (Vec<_>, Vec<_>) =
        ExtentRecord::family(step, file, extent)?.into_iter().partition(|it| it.ended.is_none());
    let parts = |pages: Range<u64>| {
        let parts = present.iter().filter_map(move |record| record.extent.clipped(pages.clone()));
        parts.map(|part| Extent { ownership: Ownership::Sibling, ..part })
    };
    let mut lost = Vec::from_iter(parts(pages.clone()));
    if lost.is_empty() {
        // An earlier sibling's call has done it.
        return Ok(());
    }
    let mut left = Vec::from_iter(parts(0..pages.start).chain(parts(pages.end..u64::MAX)));
    Extent::appoint_owner(if left.is_empty() { &mut lost } else { &mut left });
    for ExtentRecord { extent, .. } in &present {
        step.write(extent.key(file), None)?;
        count(step, attr, extent, -1)?;
    }
    for extent in &left {
        step.write(extent.key(file), Some(&extent.value()))?;
        count(step, attr, extent, 1)?;
    }
    if let Some(owner) = left.first() {
        step.relabel(owner, file, None)?;
        if owner.owns_wasteful_unit() {
            to_compress::note(step, file, owner.pages())?;
        }
    }
    let has_past = !past.is_empty() && !Sabotage::OrphanedSibling.is_on();
    if is_seen || (left.is_empty() && (is_lent || has_past)) {
        for extent in &lost {
            past_records::move_to_past(step, extent.key(file), extent.value())?;
        }
    } else if left.is_empty() {
        step.free(extent.run())?;
    }
    if is_lent { request_sweep(step, SweepCause::Release) } else { Ok(()) }
}

/// Frees a step's worth of the pages from `first` on, and says whether more may remain.
pub(crate) fn clear_from(
    step: &mut Step<'_>,
    file: ObjectId,
    attr: &mut Attr,
    first: u64,
) -> Result<bool> {
    clear(step, file, attr, first..u64::MAX, TRIM_EXTENTS)
}

/// Frees a step's worth of the pages past the end of the file.
pub(crate) fn trim(step: &mut Step<'_>, file: ObjectId, attr: &mut Attr) -> Result<()> {
    attr.upkeep.trimming = clear_from(step, file, attr, attr.size.div_ceil(BLOCK_BYTES))?;
    Ok(())
}

/// Takes a whole extent from a file, without freeing its blocks.
pub(crate) fn detach(
    step: &mut Step<'_>,
    file: ObjectId,
    attr: &mut Attr,
    extent: &Extent,
) -> Result<()> {
    debug_assert!(step.draft().is_none(), "a draft would change the pages of the present");
    step.write(extent.key(file), None)?;
    count(step, attr, extent, -1)
}

/// Gives a file blocks that exist: those of a detached extent, or borrowed ones. Siblings must all
/// be moved in one step.
pub(crate) fn attach(
    step: &mut Step<'_>,
    file: ObjectId,
    attr: &mut Attr,
    extent: Extent,
) -> Result<()> {
    clear(step, file, attr, extent.pages(), usize::MAX)?;
    let extent = Extent { birth: step.instant()?, ..extent };
    step.write(extent.key(file), Some(&extent.value()))?;
    match extent.ownership {
        Ownership::Borrowed(owner) => {
            loans::record(step, owner, file)?;
            // Blocks of the past count as free space until a sweep has found that they are in use.
            let owned = ExtentMap::present(owner).recorded(step, extent.pages(), 1)?;
            if !owned.iter().any(|own| own.shares_blocks(&extent)) {
                past_records::request_sweep(step, SweepCause::Thinning)?;
            }
        }
        Ownership::Sibling | Ownership::Erased => {}
        Ownership::Own => {
            step.relabel(&extent, file, None)?;
            to_compress::note_written(step, file, extent.pages())?;
        }
    }
    count(step, attr, &extent, 1)
}

/// The cut-off for data that a file overwrites or truncates: what was written at or before this
/// instant moves to the past, and the rest is freed. A scratch file, which has no automatic
/// history, keeps only what a snapshot, transaction or fork may see, or what it had before it
/// became scratch. A shadow file, which holds a draft's private pages, keeps nothing.
pub(crate) fn horizon(step: &mut Step<'_>, attr: &Attr) -> Result<Instant> {
    Ok(match attr.class {
        Class::Shadow(_) => Instant::default(),
        Class::Scratch { since } => instants::horizon(step)?.min(since.max(step.latest_pinned())),
        _ => instants::horizon(step)?,
    })
}
