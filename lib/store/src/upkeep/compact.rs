//! Gathers free space into whole cylinders while the store serves, so that new files get long runs.
//!
//! It moves the data out of the emptiest cylinders, one extent in each step. A move is an ordinary
//! commit that changes no record's birth, so every view sees the same bytes. Blocks that clones may
//! share stay where they are, as do catalog nodes.

use super::scrub;
use crate::{
    BLOCK_BYTES, BlockNo, CylinderNo, Error, ObjectId, PageNo, Refusal, Result, Stall, Store, Txn,
    catalog::{Extent, Past},
    checkpoint,
    cylinder::{Atlas, Owner},
    history::{Proceed, loans},
    objects::Layer,
    space,
    stall::{Missing, Need},
    volume::Thoroughness::FirstGood,
};

/// A cylinder with less than this share free is not worth emptying.
const SHARE_FREE_MIN: u32 = 8;

/// A few blocks, such as catalog nodes, do not count.
fn is_empty(atlas: &Atlas, cylinder: CylinderNo) -> bool {
    u32::from(atlas.summary(cylinder).taken) < atlas.geometry.cylinder_blocks / 32
}

fn is_worth_emptying(atlas: &Atlas, cylinder: CylinderNo) -> bool {
    !is_empty(atlas, cylinder)
        && atlas.free_blocks(cylinder) > atlas.geometry.cylinder_blocks / SHARE_FREE_MIN
}

/// Whether three quarters of the free blocks are in empty cylinders.
fn is_compact(atlas: &Atlas) -> bool {
    let free = |empty| {
        let alike =
            atlas.geometry.all_cylinders().filter(|&cylinder| is_empty(atlas, cylinder) == empty);
        alike.map(|cylinder| u64::from(atlas.free_blocks(cylinder))).sum::<u64>()
    };
    free(true) >= 3 * free(false)
}

/// Returns how many bytes were moved.
pub fn compact(store: &Store, proceed: Proceed<'_>) -> Result<u64> {
    store.checkpoint()?;
    let atlas = store.atlas.lock();
    let mut cylinders: Vec<_> =
        atlas.geometry.all_cylinders().filter(|&c| is_worth_emptying(&atlas, c)).collect();
    cylinders.sort_by_key(|&cylinder| atlas.summary(cylinder).taken);
    let pages = atlas.geometry.map_pages();
    drop(atlas);
    let mut moved_blocks = 0;
    for cylinder in cylinders {
        let mut atlas = store.atlas.lock();
        if is_compact(&atlas) {
            break;
        } else if !is_worth_emptying(&atlas, cylinder) {
            continue;
        }
        let wanted =
            space::reserve_blocks(&store.state.lock()) + u64::from(atlas.geometry.cylinder_blocks);
        space::stock(store, &mut atlas, wanted)?;
        let mut entries = Vec::new();
        for page in 0..pages {
            entries
                .extend(atlas.mending(cylinder, |atlas| atlas.entries(cylinder, page, FirstGood))?);
        }
        drop(atlas);
        let mut done_to = BlockNo(0);
        for (block, entry) in entries {
            let Owner::File { object, page, .. } = entry.owner else { continue };
            if block >= done_to {
                match store.run(|tx| relocate(tx, cylinder, block, object, page)) {
                    Ok(blocks) => {
                        (moved_blocks, done_to) = (moved_blocks + blocks, block.plus(blocks))
                    }
                    // The scrub reports these.
                    Err(Error::Damaged(crate::Damage::Data { .. })) => {}
                    Err(error) => return Err(error),
                }
                proceed().then_some(()).ok_or(Error::Abandoned)?;
            }
        }
        checkpoint::run(store)?;
    }
    Ok(moved_blocks * BLOCK_BYTES)
}

/// Moves the extent that has a block, if it still has, and returns how many blocks that was.
fn relocate(
    tx: &mut Txn<'_>,
    from: CylinderNo,
    block: BlockNo,
    file: ObjectId,
    page: PageNo,
) -> Result<u64> {
    let Some(past) = scrub::holder(tx, block, file, page)? else { return Ok(0) };
    let extent = match &past {
        Some(past) => past.extent()?,
        None => Layer::present(file).extents(tx, page.0..page.0 + 1, 1)?.pop(),
    };
    let Some(extent) = extent else { return Ok(0) };
    if loans::any(tx, file)? {
        return Ok(0);
    }
    let (mut data, mut missing) = (Vec::new(), Vec::new());
    for page in extent.pages() {
        let (block, sum) = extent.locate(page);
        match tx.state.data.get(block) {
            Some(cached) => data.push(cached.clone()),
            None => missing.push(Missing { page: PageNo(page), block, sum }),
        }
    }
    let blocks = extent.own_blocks();
    if !missing.is_empty() {
        let need =
            Need::Data { object: file, needed: missing.len(), blocks: missing, coming: Vec::new() };
        return Err(Stall::new(need).into());
    } else if space::spare_blocks(tx.state) < space::reserve_blocks(tx.state) + blocks {
        return Err(Stall::new(Need::Room { blocks }).into());
    }
    tx.begin_change()?;

    let (mut pieces, mut rest) = (Vec::<Extent>::new(), Some(extent.clone()));
    while let Some(whole) = rest.take()
        && let Some(run) = tx.state.pool.allocate_outside(from, whole.run().len)
    {
        let end = whole.first.0 + u64::from(run.len);
        pieces.extend(whole.clipped(0..end).map(|piece| Extent { start: run.start, ..piece }));
        rest = whole.clipped(end..u64::MAX);
    }
    let is_whole = pieces.iter().map(Extent::own_blocks).sum::<u64>() == blocks;
    let rewritten = if is_whole {
        rewrite(tx, file, &extent, past.as_ref(), &pieces)
    } else {
        Err(Refusal::NoSpace.into())
    };
    if let Err(error) = rewritten {
        pieces.iter().for_each(|piece| tx.state.pool.release(piece.run()));
        return if is_whole { Err(error) } else { Ok(0) };
    }
    tx.is_unconditional = true;
    for (block, page) in pieces.iter().flat_map(|piece| piece.run().blocks()).zip(data) {
        tx.state.pin(block, page.clone());
        tx.state.uncommitted.blocks.push((block, page));
    }
    Ok(blocks)
}

/// The last piece has the key of the old extent, and so replaces it.
fn rewrite(
    tx: &mut Txn<'_>,
    file: ObjectId,
    old: &Extent,
    past: Option<&Past>,
    pieces: &[Extent],
) -> Result<()> {
    past.map_or(Ok(()), |past| tx.state.totals.history.count(past, -1))?;
    for piece in pieces {
        let (mut key, mut value) = (piece.key(file), piece.value());
        if let Some(past) = past {
            let past = Past { key, value, ..past.clone() };
            tx.state.totals.history.count(&past, 1)?;
            (key, value) = (past.record_key(), past.record_value());
        }
        tx.write(key, Some(&value))?;
        tx.state.intend(piece.claim(file, past.map(|past| past.death)));
    }
    tx.free(old.run())
}
