//! Finds the last whole state of a tree that was deleted one name at a time.

use crate::base::error::Result;
use crate::base::units::{Instant, ObjectId};
use crate::format::key::{Field, Key, PREFIX_BYTES, Space, attr_key};
use crate::format::past::Past;
use crate::mvcc::step::Step;
use crate::mvcc::{instants, needed_by};
use crate::objects::attr::Kind;
use crate::objects::edge::{self, Edge};
use crate::store::handle::Store;
use std::{collections::BTreeSet, ops::Range};

const EDGES_PER_STEP: usize = 64;
/// Removals that are further apart are separate acts.
const PAUSE_NANOS: u64 = 3 * Instant::SECOND;

/// An edge that the tree had, and when the file that it led to was last changed.
struct Former {
    edge: Edge,
    life: Range<Instant>,
    changed: Option<Instant>,
}

fn former_edges(step: &mut Step<'_>, from: &Key) -> Result<(Vec<Former>, Option<Key>)> {
    let records = step.gather(from, PREFIX_BYTES, EDGES_PER_STEP, Past::from_record)?;
    let next = records.last().map(|last| last.record_key().successor());
    let former = records.into_iter().map(|past| {
        let edge = Edge::from_record(&past.key, &past.value)?;
        let attributes = needed_by::outliving(step, &attr_key(edge.target), past.birth)?;
        let mut last = attributes.filter(|_| edge.kind != Kind::Index);
        while let Some(earlier) = last.as_ref().filter(|earlier| earlier.death < past.death) {
            match needed_by::outliving(step, &earlier.key, earlier.death)?
                .filter(|next| next.birth < past.death)
            {
                Some(next) => last = Some(next),
                None => break,
            }
        }
        let changed = last.map(|last| last.birth).filter(|&birth| birth < past.death);
        Ok(Former { edge, life: past.life(), changed })
    });
    Ok((former.collect::<Result<_>>()?, next))
}

/// The removals from a tree that followed its last other change, up to the end of `life`.
fn last_removals(store: &Store, top: ObjectId, life: &Range<Instant>) -> Result<BTreeSet<Instant>> {
    let (mut removals, mut changes, mut built) = (BTreeSet::new(), Vec::new(), life.start);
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
                    built = built.max(former.life.start);
                    let Edge { target, is_home, .. } = former.edge;
                    pending.extend((is_home && seen.insert(target)).then_some(target));
                }
            }
        }
    }
    // Removing one of a file's names changes its attributes too.
    let built = changes.into_iter().filter(|at| !removals.contains(at)).fold(built, Instant::max);
    Ok(removals.split_off(&built.plus(1)))
}

/// For an index that had a name during `life`, each act of removal that led to its end, the last
/// first: from the retained instant before the act to its last removal. A tree that was moved away or
/// deleted whole has just one. One that still has its name has acts only if it has been emptied.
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
    let mut acts = Vec::new();
    for span in spans.into_iter().filter(|span| span.start < Instant::NEVER) {
        let whole = store.run(|step| instants::latest_in(step, &(life.start..span.start)))?;
        acts.extend(whole.map(|whole| whole..span.end));
    }
    Ok(acts)
}
