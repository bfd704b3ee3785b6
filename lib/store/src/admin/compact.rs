//! Gathers free space into whole cylinders while the store serves, so that new files get long runs.
//!
//! It moves the data out of the emptiest cylinders, one extent in each step. A move is an ordinary
//! commit that changes no record's birth, so every view sees the same bytes. Blocks that clones may
//! share stay where they are, as do catalog nodes.

use crate::admin::scrub;
use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Damage, Error, Refusal, Result};
use crate::base::proceed::Proceed;
use crate::base::units::{BlockNo, CylinderNo, ObjectId, PageNo};
use crate::base::would_block::{MissingBlock, WaitFor, WouldBlock};
use crate::cylinders::maps::CylinderMaps;
use crate::device::volume::ReadMode;
use crate::engine::{checkpoint, space, supply};
use crate::format::cylinder_map::BlockOwner;
use crate::format::extent::Extent;
use crate::format::past::Past;
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::loans;
use crate::mvcc::step::Step;
use crate::store::handle::Store;

/// A cylinder is worth emptying only if more than one part in this many is free.
const SHARE_FREE_MIN: u32 = 8;

/// Whether a cylinder is nearly empty. Under a thirty-second taken, as by a few catalog nodes, does
/// not count.
fn is_empty(maps: &CylinderMaps, cylinder: CylinderNo) -> bool {
    u32::from(maps.summary(cylinder).taken) < maps.geometry.cylinder_blocks / 32
}

fn is_worth_emptying(maps: &CylinderMaps, cylinder: CylinderNo) -> bool {
    !is_empty(maps, cylinder)
        && maps.free_blocks(cylinder) > maps.geometry.cylinder_blocks / SHARE_FREE_MIN
}

/// Whether three quarters of the free blocks are in empty cylinders.
fn is_compact(maps: &CylinderMaps) -> bool {
    let free = |empty| {
        let alike =
            maps.geometry.all_cylinders().filter(|&cylinder| is_empty(maps, cylinder) == empty);
        alike.map(|cylinder| u64::from(maps.free_blocks(cylinder))).sum::<u64>()
    };
    free(true) >= 3 * free(false)
}

/// Empties sparsely used cylinders until most free space is in empty ones. Returns how many bytes
/// were moved.
pub fn compact(store: &Store, proceed: Proceed<'_>) -> Result<u64> {
    store.checkpoint()?;
    let maps = store.engine.maps.lock();
    let mut cylinders: Vec<_> =
        maps.geometry.all_cylinders().filter(|&c| is_worth_emptying(&maps, c)).collect();
    cylinders.sort_by_key(|&cylinder| maps.summary(cylinder).taken);
    let pages = maps.geometry.map_pages();
    drop(maps);
    let mut moved_blocks = 0;
    for cylinder in cylinders {
        let mut maps = store.engine.maps.lock();
        if is_compact(&maps) {
            break;
        } else if !is_worth_emptying(&maps, cylinder) {
            continue;
        }
        let wanted =
            space::reserve_blocks(&store.state()) + u64::from(maps.geometry.cylinder_blocks);
        supply::refill(&store.engine, &mut maps, wanted)?;
        let mut entries = Vec::new();
        for page in 0..pages {
            entries.extend(maps.rebuilding_if_damaged(cylinder, |maps| {
                maps.entries(cylinder, page, ReadMode::FirstGood)
            })?);
        }
        drop(maps);
        let mut done_to = BlockNo(0);
        for (block, entry) in entries {
            let BlockOwner::File { object, page, .. } = entry.owner else { continue };
            if block >= done_to {
                match store.run(|step| relocate(step, cylinder, block, object, page)) {
                    Ok(blocks) => {
                        (moved_blocks, done_to) = (moved_blocks + blocks, block.plus(blocks))
                    }
                    // Damaged data stays where it is, for a scrub to report.
                    Err(Error::Damaged(Damage::Data { .. })) => {}
                    Err(error) => return Err(error),
                }
                proceed().then_some(()).ok_or(Error::Abandoned)?;
            }
        }
        checkpoint::run(&store.engine)?;
    }
    Ok(moved_blocks * BLOCK_BYTES)
}

/// Moves the extent that holds `block` out of the cylinder `from`, unless it has been freed or is
/// shared. Returns how many blocks were moved.
fn relocate(
    step: &mut Step<'_>,
    from: CylinderNo,
    block: BlockNo,
    file: ObjectId,
    page: PageNo,
) -> Result<u64> {
    let Some(past) = scrub::holder(step, block, file, page)? else { return Ok(0) };
    let extent = match &past {
        Some(past) => past.extent()?,
        None => ExtentMap::present(file).extents(step, page.0..page.0 + 1, 1)?.pop(),
    };
    let Some(extent) = extent else { return Ok(0) };
    if loans::any(step, file)? {
        return Ok(0);
    }
    let (mut data, mut missing) = (Vec::new(), Vec::new());
    for page in extent.pages() {
        let (block, sum) = extent.locate(page);
        match step.state().cache().get(block) {
            Some(cached) => data.push(cached.clone()),
            None => missing.push(MissingBlock { page: PageNo(page), block, sum }),
        }
    }
    let blocks = extent.own_blocks();
    if !missing.is_empty() {
        let need = WaitFor::Data {
            object: file,
            needed: missing.len(),
            blocks: missing,
            coming: Vec::new(),
        };
        return Err(WouldBlock::new(need).into());
    } else if space::spare_blocks(step.state()) < space::reserve_blocks(step.state()) + blocks {
        return Err(WouldBlock::new(WaitFor::Room { blocks }).into());
    }
    step.begin_change()?;

    let (mut pieces, mut rest) = (Vec::<Extent>::new(), Some(extent.clone()));
    while let Some(whole) = rest.take()
        && let Some(run) = step.pool_mut()?.allocate_outside(from, whole.run().len)
    {
        let end = whole.first.0 + u64::from(run.len);
        pieces.extend(whole.clipped(0..end).map(|piece| Extent { start: run.start, ..piece }));
        rest = whole.clipped(end..u64::MAX);
    }
    let is_whole = pieces.iter().map(Extent::own_blocks).sum::<u64>() == blocks;
    let rewritten = if is_whole {
        rewrite(step, file, &extent, past.as_ref(), &pieces)
    } else {
        Err(Refusal::NoSpace.into())
    };
    if let Err(error) = rewritten {
        let pool = step.pool_mut()?;
        pieces.iter().for_each(|piece| pool.release(piece.run()));
        return if is_whole { Err(error) } else { Ok(0) };
    }
    step.effects.is_unconditional = true;
    for (block, page) in pieces.iter().flat_map(|piece| piece.run().blocks()).zip(data) {
        step.write_block(block, page)?;
    }
    Ok(blocks)
}

/// Replaces the record of an extent by those of its moved `pieces`, and frees its old blocks. The
/// last piece has the old extent's key, and so overwrites its record.
fn rewrite(
    step: &mut Step<'_>,
    file: ObjectId,
    old: &Extent,
    past: Option<&Past>,
    pieces: &[Extent],
) -> Result<()> {
    if let Some(past) = past {
        step.totals_mut()?.history.count(past, -1)?;
    }
    for piece in pieces {
        let (mut key, mut value) = (piece.key(file), piece.value());
        if let Some(past) = past {
            let past = Past { key, value, ..past.clone() };
            step.totals_mut()?.history.count(&past, 1)?;
            (key, value) = (past.record_key(), past.record_value());
        }
        step.write(key, Some(&value))?;
        step.intend(piece.claim(file, past.map(|past| past.death)))?;
    }
    step.free(old.run())
}
