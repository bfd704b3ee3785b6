//! Finds the last whole state of a tree that was deleted one name at a time, as `rm -r` does.
//!
//! Just before such a tree's own name went, it was already empty, so restoring that state would be
//! useless. This looks for the run of removals that emptied it, and for the instant before them.

use crate::base::error::Result;
use crate::base::units::{Instant, ObjectId};
use crate::format::attr::Kind;
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, PREFIX_BYTES, Space, attr_key};
use crate::format::past::Past;
use crate::mvcc::step::Step;
use crate::mvcc::{instants, needed_by};
use crate::objects::edge;
use crate::store::handle::Store;
use std::collections::BTreeSet;
use std::ops::Range;

/// How many past edges one step reads.
const EDGES_PER_STEP: usize = 64;
/// Removals that are further apart than this are taken to come from separate commands.
const PAUSE_NANOS: u64 = 3 * Instant::SECOND;

/// An edge that an index of the tree once had.
struct FormerEdge {
    edge: Edge,
    life: Range<Instant>,
    /// When the attributes of the edge's file last changed before the edge was removed. `None` for
    /// an edge to an index.
    changed: Option<Instant>,
}

/// A few past edges of one index from the key `from` on, and the key at which to go on.
fn former_edges(step: &mut Step<'_>, from: &Key) -> Result<(Vec<FormerEdge>, Option<Key>)> {
    let records = step.gather(from, PREFIX_BYTES, EDGES_PER_STEP, Past::from_record)?;
    let next = records.last().map(|last| last.record_key().successor());
    let former = records.into_iter().map(|past| {
        let edge = Edge::from_record(&past.key, &past.value)?;
        let attributes = needed_by::first_alive_after(step, &attr_key(edge.target), past.birth)?;
        let mut last = attributes.filter(|_| edge.kind != Kind::Index);
        while let Some(earlier) = last.as_ref().filter(|earlier| earlier.death < past.death) {
            match needed_by::first_alive_after(step, &earlier.key, earlier.death)?
                .filter(|next| next.birth < past.death)
            {
                Some(next) => last = Some(next),
                None => break,
            }
        }
        let changed = last.map(|last| last.birth).filter(|&birth| birth < past.death);
        Ok(FormerEdge { edge, life: past.life(), changed })
    });
    Ok((former.collect::<Result<_>>()?, next))
}

/// The times of the removals from the tree below `top` that came after its last other change, up to
/// the end of `life`. There are none if `top` still had entries when `life` ended.
fn last_removals(store: &Store, top: ObjectId, life: &Range<Instant>) -> Result<BTreeSet<Instant>> {
    let (mut removals, mut changes, mut last_other_change) =
        (BTreeSet::new(), Vec::new(), life.start);
    let (mut pending, mut seen) = (vec![top], BTreeSet::from([top]));
    while let Some(index) = pending.pop() {
        let mut from = Some(Key::new(Space::Past, index, Field::Edge));
        while let Some(start) = from {
            let batch;
            (batch, from) = store.run(|step| former_edges(step, &start))?;
            for former in batch.into_iter().filter(|former| former.life.start < life.end) {
                if former.life.end > life.end && index == top {
                    return Ok(BTreeSet::new());
                } else if former.life.end <= life.end {
                    removals.insert(former.life.end);
                    changes.extend(former.changed);
                    last_other_change = last_other_change.max(former.life.start);
                    let Edge { target, is_home, .. } = former.edge;
                    pending.extend((is_home && seen.insert(target)).then_some(target));
                }
            }
        }
    }
    // Removing one of a file's names changes its attributes too. That is not another change.
    let last_other_change = changes
        .into_iter()
        .filter(|at| !removals.contains(at))
        .fold(last_other_change, Instant::max);
    Ok(removals.split_off(&last_other_change.plus(1)))
}

/// The states from which a deleted tree could be restored, the latest first. `top` is an index that
/// had a name during `life`.
///
/// There is one range for each run of removals that led to the tree's end, where a pause of over
/// three seconds ends a run. It goes from the retained instant before the run to the run's last
/// removal. A tree that was moved away or deleted in one step has one range. A tree that still has
/// its name has ranges only if it has been emptied.
pub fn whole_states(
    store: &Store,
    top: ObjectId,
    life: &Range<Instant>,
) -> Result<Vec<Range<Instant>>> {
    let is_empty =
        store.run(|step| Ok(edge::edges(step, top, Default::default(), 1)?.is_empty()))?;
    let removals = if is_empty { last_removals(store, top, life)? } else { BTreeSet::new() };
    let mut spans = vec![life.end..life.end; 1];
    for at in removals.into_iter().rev() {
        match spans.last_mut().filter(|span| at.plus(PAUSE_NANOS) >= span.start) {
            Some(span) => span.start = at,
            None => spans.push(at..at),
        }
    }
    let mut states = Vec::new();
    for span in spans.into_iter().filter(|span| span.start < Instant::NEVER) {
        let whole = store.run(|step| instants::latest_in(step, &(life.start..span.start)))?;
        states.extend(whole.map(|whole| whole..span.end));
    }
    Ok(states)
}
