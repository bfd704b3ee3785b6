//! Finds what changed between two instants from the records of the past, without walking a tree.
//!
//! Any change to an object replaces its attributes, and the earlier instant sees the old ones. So
//! they are in the past, with a death between the two. A new object shows as a change to its index.

use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::units::{Instant, ObjectId};
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, PREFIX_BYTES, Space};
use crate::format::past::Past;
use crate::format::record::birth_of;
use crate::store::handle::Store;
use std::collections::BTreeSet;
use std::ops::{ControlFlow, Range};

/// How many records one step scans.
const RECORDS_PER_STEP: usize = if cfg!(test) { 7 } else { 1024 };

/// Visits the catalog's records from `from` on, up to the key `end`, in short steps. A record may
/// be visited twice.
fn scan(
    store: &Store,
    from: Key,
    end: &Key,
    proceed: Proceed<'_>,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    let mut next = Some(from);
    while let Some(from) = next.take() {
        store.run(|step| {
            let mut left = RECORDS_PER_STEP;
            step.raw_scan(&from, 1, |key, value| {
                if key >= &end[..] {
                    return Ok(ControlFlow::Break(()));
                }
                visit(key, value)?;
                left -= 1;
                next =
                    (left == 0).then(|| Key::from(key).successor()).filter(|next| **next > *from);
                Ok(if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })
        })?;
        proceed().then_some(()).ok_or(Error::Abandoned)?;
    }
    Ok(())
}

/// Whether a record that lived for `life` was there at the start of `span`, and gone at its end.
fn ends_in(life: &Range<Instant>, span: &Range<Instant>) -> bool {
    life.contains(&span.start) && !life.contains(&span.end)
}

/// The objects that existed at `span.start` and had changed by `span.end`, and perhaps others. It
/// includes all those of the tree below `top`.
pub(crate) fn objects(
    store: &Store,
    top: ObjectId,
    span: &Range<Instant>,
    proceed: Proceed<'_>,
) -> Result<BTreeSet<ObjectId>> {
    let (fork, recent) = store.run(|step| {
        step.tables.drafts.await_large()?;
        // At its birth, a fork has only objects that it has inherited.
        let fork = step.tables.forks.of(top).filter(|fork| fork.born == span.start);
        Ok((fork, if fork.is_none() { step.tables.recent.during(span) } else { None }))
    })?;
    if let Some(recent) = recent {
        return Ok(recent.into_iter().collect());
    }
    let numbers = fork.map_or(ObjectId::ROOT..ObjectId::MAX, |fork| fork.range());
    let [from, end] =
        [numbers.start, numbers.end].map(|object| Key::new(Space::Past, object, Field::Main));
    let mut found = BTreeSet::new();
    scan(store, from, &end, proceed, |key, value| {
        if key.get(PREFIX_BYTES - 1) == Some(&(Field::Main as u8)) {
            let past = Past::from_record(key, value)?;
            found.extend(ends_in(&past.life(), span).then_some(past.object));
        }
        Ok(())
    })?;
    Ok(found)
}

/// The edges of an index whose records ended during `span`, and those whose records began in it. An
/// edge that was written again without a change is in both.
pub(super) fn edges(
    store: &Store,
    index: ObjectId,
    span: &Range<Instant>,
    proceed: Proceed<'_>,
) -> Result<[Vec<Edge>; 2]> {
    let [mut gone, mut come] = [Vec::new(), Vec::new()];
    let (first, backwards) = (Key::object(index, Field::Edge), span.end..span.start);
    let end = Key::object(index.next(), Field::Main);
    // A record only moves from the present to the past, so in this order none is missed.
    scan(store, first.clone(), &end, proceed, |key, value| {
        if ends_in(&(birth_of(value)?..Instant::NEVER), &backwards) {
            come.push(Edge::from_record(key, value)?);
        }
        Ok(())
    })?;
    for (list, span) in [(&mut gone, span), (&mut come, &backwards)] {
        let mut next = Some(first.clone());
        while let Some(from) = next.take() {
            store.run(|step| {
                let mut left = RECORDS_PER_STEP;
                step.scan_past_at((&from, PREFIX_BYTES), None, span.start, |past| {
                    if ends_in(&past.life(), span) {
                        list.push(Edge::from_record(&past.key, &past.value)?);
                    }
                    left -= 1;
                    next = (left == 0).then(|| past.key.successor());
                    Ok(if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
                })
            })?;
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
    }
    Ok([gone, come].map(|mut edges| {
        edges.sort_by_key(|edge| edge.slot);
        edges.dedup();
        edges
    }))
}
