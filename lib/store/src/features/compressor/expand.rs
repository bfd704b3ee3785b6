//! Storing what is left of a partly overwritten unit in plain blocks, so that the unit is freed.
//!
//! An overwrite leaves a unit whole, with bytes that no extent maps any more. That can waste space,
//! and a purge must remove those bytes.

use crate::base::error::{Refusal, Result};
use crate::base::units::ObjectId;
use crate::engine::space::{self, HEADROOM_BLOCKS};
use crate::engine::{checkpoint, supply};
use crate::format::extent::{Extent, Ownership};
use crate::format::past::NeededBy;
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::extent_record::ExtentRecord;
use crate::mvcc::needed_by;
use crate::mvcc::step::Step;
use crate::objects::rewriting::{self, Piece};
use crate::store::handle::Store;

/// How many extents one step looks through.
const EXTENTS_PER_STEP: usize = if cfg!(test) { 2 } else { 256 };

/// Runs a step that calls [`replace`]. If that lacks space, it gets what a checkpoint and the host
/// can give, and tries once more. History is never given up for it.
pub(super) fn run_with_room<T>(
    store: &Store,
    mut work: impl FnMut(&mut Step<'_>) -> Result<T>,
) -> Result<T> {
    match store.run(&mut work) {
        Err(error) if error.is_no_space() => {
            checkpoint::run(&store.engine)?;
            supply::refill(&store.engine, &mut store.engine.maps.lock(), 0)?;
            store.run(work)
        }
        outcome => outcome,
    }
}

/// Like [`rewriting::replace`]. If it frees more blocks than it takes, it may use the upper part of
/// the reserve, so that a full store can still be compressed.
pub(super) fn replace(
    step: &mut Step<'_>,
    old: &[ExtentRecord],
    pieces: &[Piece],
) -> Result<Vec<Extent>> {
    let state = step.state();
    let taken: u64 = pieces.iter().map(|piece| piece.blocks.len() as u64).sum();
    let frees = old.iter().map(|record| record.extent.own_blocks()).sum::<u64>() >= taken;
    let usable = if frees { space::reserve_blocks(state) - HEADROOM_BLOCKS } else { 0 };
    if space::spare_blocks(state) + usable < space::withheld_blocks(state) + taken {
        return Err(Refusal::NoSpace.into());
    }
    rewriting::replace(step, old, pieces, None)
}

/// Expands the unit that `owner` has in the present. Returns false, and does nothing, if history or
/// a clone needs the unit anyway.
pub(crate) fn unit(store: &Store, file: ObjectId, owner: &Extent) -> Result<bool> {
    run_with_room(store, |step| {
        let family = ExtentRecord::family(step, file, owner)?;
        if family.iter().any(|record| record.ended.is_some())
            || needed_by::any_borrower(step, file, owner)? > NeededBy::Nobody
        {
            return Ok(false);
        }
        let mut pieces = Vec::new();
        for record in &family {
            let blocks = rewriting::read(step, record, record.extent.pages())?;
            pieces.push(Piece {
                extent: Extent { ownership: Ownership::Own, unit: None, ..record.extent.clone() },
                blocks: blocks.into_iter().map(|summed| summed.page).collect(),
            });
        }
        if !family.is_empty() {
            replace(step, &family, &pieces)?;
        }
        Ok(true)
    })
}

/// The owners of the units of which a file has only a part in the present.
pub(crate) fn partial_units(store: &Store, file: ObjectId) -> Result<Vec<Extent>> {
    let (mut found, mut first) = (Vec::new(), Some(0));
    while let Some(page) = first {
        let map = ExtentMap::present(file);
        let extents = store.run(|step| map.recorded(step, page..u64::MAX, EXTENTS_PER_STEP))?;
        first = extents.last().map(|last| last.pages().end);
        found.extend(extents.into_iter().filter(Extent::owns_partial_unit));
    }
    Ok(found)
}
