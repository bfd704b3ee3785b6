//! What can still be freed in a store that has no room for more pinned history.
//!
//! Deleting what a snapshot sees takes space. Once that has run out, only what gives blocks back may
//! be deleted, and the reclaimer looks for it behind the work that it cannot do.

use crate::{
    Instant, ObjectId, PageNo, Result, Slot, Txn,
    catalog::{Holding, Past, Standing},
    history,
    objects::{Edge, Layer, index, object},
};

/// Bounds the search of a tree, which holds the lock.
const EDGES_MAX: usize = 1 << 16;

/// Whether emptying a file would give back any block.
pub fn frees_blocks(tx: &mut Txn<'_>, file: ObjectId) -> Result<bool> {
    let pinned = tx.state.totals.history.snapshot.max(tx.state.drafts.latest_basis());
    let mut dirty = tx.state.data.dirty.range((file, PageNo(0))..=(file, PageNo(u64::MAX)));
    if dirty.any(|(_, page)| page.birth > pinned) {
        return Ok(true);
    }
    for extent in Layer::present(file).extents(tx, 0..u64::MAX, usize::MAX)? {
        let past = Past::new(extent.key(file), extent.value(), Instant::NEVER, Standing::Pinned)?;
        if extent.holding == Holding::Own
            && history::sweep::want(tx, &past)? <= history::sweep::Want::History
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The last edge of a file that would give back a block, in a dead index or in one that dies with it.
pub fn find_freeing_edge(tx: &mut Txn<'_>, top: ObjectId) -> Result<Option<Edge>> {
    let (mut pending, mut left) = (vec![top], EDGES_MAX);
    while let Some(index) = pending.pop().filter(|_| left > 0) {
        for edge in index::edges(tx, index, Slot::default(), left)? {
            left -= 1;
            let attr = object::attr(tx, edge.target)?;
            if attr.links > 1
                || edge.target == ObjectId::ROOT
                || tx.store.holds.is_held(edge.target)
            {
                continue;
            } else if attr.is_index() {
                pending.push(edge.target);
            } else if attr.pages > 0 && frees_blocks(tx, edge.target)? {
                return Ok(Some(edge));
            }
        }
    }
    Ok(None)
}

/// If room is short, notes whether the step leads to freeing blocks by dooming or emptying an object.
pub fn weigh(tx: &mut Txn<'_>, object: ObjectId) -> Result<()> {
    if crate::space::is_short(tx.state) && tx.view() == crate::View::Present && !tx.state.step.frees
    {
        tx.state.step.frees = frees_blocks(tx, object)? || find_freeing_edge(tx, object)?.is_some();
    }
    Ok(())
}
