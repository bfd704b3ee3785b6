//! Storing the same pages in other blocks, which is what compaction and compression do.
//!
//! Every view sees the same bytes afterwards, and no attribute changes. The caller makes sure that
//! no clone has borrowed the old blocks.

use crate::base::block::{Page, SummedPage};
use crate::base::error::{Refusal, Result};
use crate::base::units::{BlockNo, CylinderNo, Run};
use crate::format::extent::Extent;
use crate::mvcc::extent_map;
use crate::mvcc::extent_record::ExtentRecord;
use crate::mvcc::step::Step;
use std::ops::Range;

/// One of the extents that take the place of others.
#[derive(Clone)]
pub(crate) struct Piece {
    pub extent: Extent,
    /// What to write to new blocks. If this is empty, the extent keeps those that it names.
    pub blocks: Vec<Page>,
}

/// Some pages of an extent, as the file has them. The step waits for those that are not cached.
pub(crate) fn read(
    step: &Step<'_>,
    record: &ExtentRecord,
    pages: Range<u64>,
) -> Result<Vec<SummedPage>> {
    let (parts, cache) = (Vec::from_iter(record.extent.clipped(pages)), step.state().cache());
    let located = parts.iter().flat_map(|part| part.pages().map(|page| part.locate(page)));
    let cached = located.map(|(block, sum)| Some(SummedPage { page: cache.peek(block)?, sum }));
    let missing = || extent_map::fetch(cache, record.file, &parts, 0..u64::MAX, u64::MAX, vec![]);
    cached.collect::<Option<_>>().ok_or_else(|| missing().into())
}

/// An extent's blocks as they are stored. The step waits for those that are not cached.
pub(crate) fn stored_blocks(step: &Step<'_>, record: &ExtentRecord) -> Result<Vec<Page>> {
    let sums = record.extent.stored_sums().to_vec();
    let plain = record.with(Extent { sums, unit: None, ..record.extent.clone() });
    Ok(read(step, &plain, 0..u64::MAX)?.into_iter().map(|summed| summed.page).collect())
}

/// Replaces the extents `old`, which have one file and one death, by `pieces`, and frees the blocks
/// that are left over. No new block is in the cylinder `avoid`. Returns the new extents.
///
/// Fails with `NoSpace` if the pool lacks a run for a unit. The caller must not fail afterwards,
/// because this cannot be rolled back.
pub(crate) fn replace(
    step: &mut Step<'_>,
    old: &[ExtentRecord],
    pieces: &[Piece],
    avoid: Option<CylinderNo>,
) -> Result<Vec<Extent>> {
    step.begin_change()?;
    let mut placed = Vec::new();
    let outcome = pieces.iter().try_for_each(|piece| place(step, piece, avoid, &mut placed));
    if let Err(error) = outcome.and_then(|()| swap_records(step, old, &placed)) {
        let pool = step.pool_mut()?;
        let new = placed.iter().filter(|piece| !piece.blocks.is_empty());
        new.for_each(|piece| pool.release(piece.extent.run()));
        return Err(error);
    }
    step.effects.is_unconditional = true;
    for Piece { extent, blocks } in &placed {
        for (block, page) in extent.run().blocks().zip(blocks) {
            step.write_block(block, page.clone())?;
        }
        step.forget_unit(extent)?;
    }
    Ok(placed.into_iter().map(|piece| piece.extent).collect())
}

/// Allocates a piece's blocks. Unless it is a unit, it is split to fit the runs that are free.
fn place(
    step: &mut Step<'_>,
    piece: &Piece,
    avoid: Option<CylinderNo>,
    placed: &mut Vec<Piece>,
) -> Result<()> {
    if piece.blocks.is_empty() {
        placed.push(piece.clone());
        return Ok(());
    }
    let (pool, mut rest, mut blocks) =
        (step.pool_mut()?, Some(piece.extent.clone()), &piece.blocks[..]);
    while let Some(whole) = rest.take() {
        let run = pool.allocate_outside(avoid, whole.run().len).ok_or(Refusal::NoSpace)?;
        let mut extent = Extent { start: run.start, ..whole.clone() };
        if whole.unit.is_none() {
            extent.sums.truncate(run.len as usize);
            rest = whole.clipped(extent.pages().end..u64::MAX);
        } else if run.len < whole.run().len {
            pool.release(run);
            return Err(Refusal::NoSpace.into());
        }
        let own = blocks.split_off(..run.len as usize).unwrap_or_default();
        placed.push(Piece { extent, blocks: own.to_vec() });
    }
    Ok(())
}

fn swap_records(step: &mut Step<'_>, old: &[ExtentRecord], new: &[Piece]) -> Result<()> {
    let Some(first) = old.first() else { return Ok(()) };
    debug_assert!(old.iter().all(|one| (one.file, one.ended) == (first.file, first.ended)));
    debug_assert!(
        (old.iter().flat_map(|one| one.extent.pages().zip(&one.extent.sums)))
            .eq(new.iter().flat_map(|one| one.extent.pages().zip(&one.extent.sums))),
        "a file's contents would change"
    );
    old.iter().try_for_each(|record| set(step, record, false))?;
    for piece in new {
        set(step, &first.with(piece.extent.clone()), true)?;
        if !piece.blocks.is_empty() {
            step.intend(piece.extent.claim(first.file, first.death()))?;
        }
    }
    let is_kept = |block: &BlockNo| {
        new.iter().any(|piece| (piece.extent.start..piece.extent.run().end()).contains(block))
    };
    let owners = old.iter().filter(|record| record.extent.own_blocks() > 0);
    for record in owners {
        let freed = Vec::from_iter(record.extent.run().blocks().filter(|block| !is_kept(block)));
        for run in freed.chunk_by(|a, b| a.plus(1) == *b) {
            step.free(Run { start: run[0], len: run.len() as u32 })?;
        }
    }
    Ok(())
}

/// Writes or removes a record, and adjusts the totals.
fn set(step: &mut Step<'_>, record: &ExtentRecord, is_added: bool) -> Result<()> {
    let ((key, value), sign) = (record.encode()?, if is_added { 1 } else { -1 });
    match record.past()? {
        Some(past) => step.totals_mut()?.count_past(&past, sign)?,
        None => step.totals_mut()?.count_extent(&record.extent, sign),
    }
    step.write(key, is_added.then_some(&value))
}
