//! What a search for deleted files needs to know: the edges that an index has had, how each one
//! ended, and which state of its target history still has.

use crate::base::error::{Error, Refusal, Result};
use crate::base::units::{Instant, ObjectId};
use crate::features::history::lineage::Binding;
use crate::format::attr::Attr;
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, PREFIX_BYTES, Space};
use crate::format::past::Past;
use crate::format::record::birth_of;
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::mvcc::{instants, needed_by};
use crate::objects::{class, object, versions};
use crate::store::handle::Store;
use std::ops::Range;

/// How many records one step reads.
const RECORDS_PER_STEP: usize = if cfg!(test) { 3 } else { 256 };

/// Applies `read` to the records of `view` that begin as `first` does, in short steps.
fn read_all(
    store: &Store,
    view: View,
    first: Key,
    read: impl Fn(&[u8], &[u8]) -> Result<Binding>,
) -> Result<Vec<Binding>> {
    let (mut found, mut from) = (Vec::new(), Some(first));
    while let Some(start) = from {
        let batch = store.run(|step| {
            step.enter(view)?;
            step.gather(&start, PREFIX_BYTES, RECORDS_PER_STEP, |key, value| {
                Ok((Key::from(key), read(key, value)?))
            })
        })?;
        from = batch.get(RECORDS_PER_STEP - 1).map(|(key, _)| key.clone().successor());
        from = from.filter(|from| **from > *start);
        found.extend(batch.into_iter().map(|(_, binding)| binding));
    }
    Ok(found)
}

/// The edges that an index has had during `window`, by name and then from the oldest. Their lives
/// are cut to the window. It returns none if the index has neither lost an edge nor has a
/// subdirectory, unless `even_if_plain`. This blocks.
pub fn bindings(
    store: &Store,
    index: ObjectId,
    window: &Range<Instant>,
    even_if_plain: bool,
) -> Result<Vec<Binding>> {
    let ended = Key::new(Space::Past, index, Field::Name);
    let (view, is_plain) = store.run(|step| {
        let view = match window.end {
            Instant::NEVER => Some(View::Present),
            _ => instants::latest_in(step, window)?.map(|at| View::Past(at, RetainedBy::History)),
        };
        let listing = object::find(step, index)?.and_then(|attr| attr.listing);
        let is_plain = listing.is_some_and(|listing| listing.homes == 0)
            && step.gather(&ended, PREFIX_BYTES, 1, |_, _| Ok(()))?.is_empty();
        Ok((view, is_plain))
    })?;
    let Some(view) = view.filter(|_| even_if_plain || !is_plain) else { return Ok(Vec::new()) };
    // A record only moves from the present to the past, so in this order none is missed.
    let mut found = read_all(store, view, Key::object(index, Field::Name), |key, value| {
        Ok(Binding { edge: Edge::from_record(key, value)?, life: birth_of(value)?..Instant::NEVER })
    })?;
    found.extend(read_all(store, View::Present, ended, |key, value| {
        let past = Past::from_record(key, value)?;
        Ok(Binding { edge: Edge::from_record(&past.key, &past.value)?, life: past.life() })
    })?);
    let order = |it: &Binding| (it.life.start, it.life.end);
    found.sort_by(|a, b| a.edge.name.cmp(&b.edge.name).then(order(a).cmp(&order(b))));
    found.dedup_by(|a, b| a.edge.name == b.edge.name && a.life.start == b.life.start);
    found.retain_mut(|Binding { life, .. }| {
        *life = life.start.max(window.start)..life.end.min(window.end);
        !life.is_empty()
    });
    Ok(found)
}

/// How an edge stopped having its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// It was removed.
    Deleted,
    /// Another edge took the name in the same step, as when an editor saves.
    Replaced,
    /// It was renamed, into this index.
    Moved(ObjectId),
}

/// How a binding ended. Its life must have ended with the edge's, and not have been cut.
pub fn ending(step: &mut Step<'_>, Binding { edge, life }: &Binding) -> Result<Ending> {
    let back_key = Edge::back_key(edge.target, edge.id);
    if let Some(next) = needed_by::first_alive_after(step, &back_key, life.end)? {
        return Ok(Ending::Moved(Edge::from_record(&next.key, &next.value)?.index));
    }
    let is_deleted = versions::ended_at(step, edge.index, &edge.name, life.end)?;
    Ok(if is_deleted { Ending::Deleted } else { Ending::Replaced })
}

/// The attributes of an object at a retained instant, if history shows it there.
pub fn shown_at(step: &mut Step<'_>, object: ObjectId, at: Instant) -> Result<Option<Attr>> {
    let shown = step.within(View::Past(at, RetainedBy::History), |step| {
        let is_shown = class::is_shown(step, object, None)?;
        Ok(object::find(step, object)?.filter(|_| is_shown))
    });
    if let Err(Error::Refused(Refusal::Gone)) = shown { Ok(None) } else { shown }
}

/// The last state that history has of a binding's target while it had that name, and its time. With
/// `even_if_kept`, that may be a version which only a keep retains, and no instant.
pub fn last_state(
    step: &mut Step<'_>,
    Binding { edge, life }: &Binding,
    even_if_kept: bool,
) -> Result<Option<(Instant, Attr)>> {
    let at = instants::latest_in(step, life)?;
    if even_if_kept
        && let Some(version) =
            versions::covering(step, edge.index, &edge.name, life.end.previous())?
        && life.contains(&version.at)
        && Some(version.at) > at
    {
        return Ok(Some((version.at, version.attr)));
    }
    let Some(at) = at else { return Ok(None) };
    Ok(shown_at(step, edge.target, at)?.map(|attr| (at, attr)))
}
