//! Gathers free space into whole cylinders while the store serves, so that new files get long runs.
//!
//! It moves the data out of the emptiest cylinders, one extent in each step. A move is an ordinary
//! commit that changes no record's birth, so every view sees the same bytes. Blocks that clones may
//! share stay where they are, as do catalog nodes and units that have been partly overwritten.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Damage, Error, Result};
use crate::base::proceed::Proceed;
use crate::base::units::{BlockNo, CylinderNo, ObjectId, PageNo};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::cylinders::maps::CylinderMaps;
use crate::device::volume::ReadMode;
use crate::engine::{checkpoint, space, supply};
use crate::mvcc::extent_record::ExtentRecord;
use crate::mvcc::loans;
use crate::mvcc::step::Step;
use crate::objects::rewriting::{self, Piece};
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
            let Some((object, page)) = entry.owner.data() else { continue };
            if block >= done_to {
                match store.run(|step| relocate(step, cylinder, block, object, page)) {
                    Ok(blocks) => {
                        (moved_blocks, done_to) = (moved_blocks + blocks, block.plus(blocks))
                    }
                    // Damaged data stays where it is, for a scrub to report.
                    Err(Error::Damaged(Damage::Data { .. })) => {}
                    Err(Error::Abandoned) => {}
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
/// shared. Returns how many blocks were moved. Fails with `Abandoned` if there is no room elsewhere.
fn relocate(
    step: &mut Step<'_>,
    from: CylinderNo,
    block: BlockNo,
    file: ObjectId,
    page: PageNo,
) -> Result<u64> {
    let Some(record) = ExtentRecord::owning(step, block, file, page)? else { return Ok(0) };
    let extent = record.extent.clone();
    if loans::any(step, file)? || extent.owns_partial_unit() {
        return Ok(0);
    }
    let (blocks, count) = (rewriting::stored_blocks(step, &record)?, extent.own_blocks());
    if space::spare_blocks(step.state()) < space::reserve_blocks(step.state()) + count {
        return Err(WouldBlock::new(WaitFor::Room { blocks: count }).into());
    }
    match rewriting::replace(step, &[record], &[Piece { extent, blocks }], Some(from)) {
        Err(error) if error.is_no_space() => Err(Error::Abandoned),
        outcome => outcome.map(|_| count),
    }
}
