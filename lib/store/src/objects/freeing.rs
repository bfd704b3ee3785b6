//! Finding out whether a deletion would give blocks back, in a store that is nearly full.
//!
//! Deleting what a snapshot sees frees nothing, and even takes space, because the records move to
//! history. When space is nearly gone, only deletions that give blocks back are allowed. The check
//! at the end of a step uses these functions to recognise such deletions, and the reclaimer uses
//! them to find work that it can still do.

use crate::base::error::Result;
use crate::base::units::{Instant, ObjectId, Slot};
use crate::engine::space;
use crate::format::edge::Edge;
use crate::format::extent::Ownership;
use crate::format::past::{NeededBy, Past, PastState};
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::needed_by;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::{edge, object};

/// The most edges that one search of a tree looks at, since it holds the store's lock.
const EDGES_MAX: usize = 1 << 16;

/// Whether emptying a file would give back any block.
pub(crate) fn frees_blocks(step: &mut Step<'_>, file: ObjectId) -> Result<bool> {
    let pinned = step.latest_pinned();
    if step.state().cache().dirty_in(file, 0..u64::MAX).any(|(_, page)| page.birth > pinned) {
        return Ok(true);
    }
    for extent in ExtentMap::present(file).recorded(step, 0..u64::MAX, usize::MAX)? {
        let past = Past::new(extent.key(file), extent.value(), Instant::NEVER, PastState::Pinned)?;
        if extent.ownership == Ownership::Own
            && needed_by::past_record(step, &past)? <= NeededBy::History
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Searches the dead index `top`, and the indices that would die with it, for an edge whose removal
/// would give back a block. That is the only edge to a file that nobody holds.
pub(crate) fn find_freeing_edge(step: &mut Step<'_>, top: ObjectId) -> Result<Option<Edge>> {
    let (mut pending, mut left) = (vec![top], EDGES_MAX);
    while let Some(index) = pending.pop().filter(|_| left > 0) {
        for edge in edge::edges(step, index, Slot::default(), left)? {
            left -= 1;
            let attr = object::attr(step, edge.target)?;
            if attr.links > 1 || edge.target == ObjectId::ROOT || step.holds().is_held(edge.target)
            {
                continue;
            } else if attr.is_index() {
                pending.push(edge.target);
            } else if attr.pages > 0 && frees_blocks(step, edge.target)? {
                return Ok(Some(edge));
            }
        }
    }
    Ok(None)
}

/// For a step that deletes or truncates `object`: sets `Effects::frees` if that will give blocks
/// back. The search is made only if the store is nearly full.
pub(crate) fn note_if_freeing(step: &mut Step<'_>, object: ObjectId) -> Result<()> {
    if space::is_short_of_headroom(step.state())
        && step.view() == View::Present
        && !step.effects.frees
    {
        step.effects.frees =
            frees_blocks(step, object)? || find_freeing_edge(step, object)?.is_some();
    }
    Ok(())
}
