//! Rebuilds entries of the journal from the births and deaths of the records in history.
//!
//! History has only the records that some instant has seen. A change that was undone before the next
//! instant leaves no entry, and a series of writes leaves one. But whatever differs between the start
//! and the end of the span has an entry, provided that [`reaches`] holds.

use crate::base::encoding::decode;
use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::retention;
use crate::base::units::{Instant, ObjectId};
use crate::features::diff::changed;
use crate::features::history::{deleted, lineage::Binding};
use crate::format::attr::Attr;
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, PREFIX_BYTES, attr_key};
use crate::format::record::{birth_of, payload};
use crate::mvcc::step::Step;
use crate::mvcc::{instants, needed_by};
use crate::store::handle::Store;
use crate::tables::journal::{Aspects, Entry, Trail, What};
use std::ops::{ControlFlow, Range};

/// The most entries that are rebuilt at once.
const ENTRIES_MAX: usize = 1 << 19;
/// How many versions of an object's attributes one step reads.
const VERSIONS_PER_STEP: usize = if cfg!(test) { 2 } else { 128 };
/// While the store changes, it makes an instant at least this often.
const INSTANT_NANOS: u64 = 2 * Instant::SECOND;

/// Whether history still has all that existed at `at`. It does if that is an instant. It also does
/// until the instants around it are thinned, since one is made before a new name is lost.
pub(super) fn reaches(step: &mut Step<'_>, at: Instant) -> Result<bool> {
    let age_nanos = step.totals().clock.minus(at.0).0;
    let first_tier = step.retention().tiers().next();
    let is_unthinned = first_tier
        .is_some_and(|tier| tier.grain.is_zero() && age_nanos < retention::nanos(tier.reach));
    let near = at.minus(INSTANT_NANOS)..at.plus(INSTANT_NANOS);
    Ok(instants::latest(step, at)? == Some(at)
        || (is_unthinned && instants::latest_in(step, &near)?.is_some()))
}

/// The edges that have led to an object since `since`, with their lives, by id and then by age.
fn edges_to(
    step: &mut Step<'_>,
    object: ObjectId,
    since: Instant,
) -> Result<Vec<(Edge, Range<Instant>)>> {
    let first = Key::object(object, Field::Back);
    let mut edges = step.gather(&first, PREFIX_BYTES, usize::MAX, |key, value| {
        Ok((Edge::from_record(key, value)?, birth_of(value)?..Instant::NEVER))
    })?;
    step.scan_past(&first, PREFIX_BYTES, |past| {
        if past.death > since {
            edges.push((Edge::from_record(&past.key, &past.value)?, past.life()));
        }
        Ok(ControlFlow::Continue(()))
    })?;
    // A new fork is one addition. What it inherits was not added name by name.
    if let Some(fork) = step.tables.forks.of(object) {
        let inherited = edges
            .iter_mut()
            .filter(|(edge, life)| life.start == fork.born && fork.range().contains(&edge.index));
        inherited.for_each(|(_, life)| life.start = Instant::default());
    }
    edges.sort_by_key(|(edge, life)| (edge.id, life.start));
    Ok(edges)
}

/// The attributes that an object has had during `span`, with their lives, the oldest first.
fn attributes(
    store: &Store,
    object: ObjectId,
    span: &Range<Instant>,
) -> Result<Vec<(Attr, Range<Instant>)>> {
    let mut found = Vec::<(Attr, Range<Instant>)>::new();
    loop {
        let from = found.last().map_or(span.start, |(_, life)| life.end);
        let more = store.run(|step| {
            let (mut more, mut at) = (Vec::new(), from);
            while more.len() < VERSIONS_PER_STEP
                && at <= span.end
                && let Some(next) = needed_by::first_alive_after(step, &attr_key(object), at)?
                && next.death > at
            {
                at = next.death;
                more.push((decode(payload(&next.value)?)?, next.life()));
            }
            Ok(more)
        })?;
        let is_last = more.len() < VERSIONS_PER_STEP;
        found.extend(more);
        if is_last {
            return Ok(found);
        }
    }
}

/// What was done to one object, and when. Some of it may lie outside `span`.
fn story(store: &Store, object: ObjectId, span: &Range<Instant>) -> Result<Vec<(Instant, What)>> {
    let (edges, versions) =
        (store.run(|step| edges_to(step, object, span.start))?, attributes(store, object, span)?);
    let is_hidden = |at: Instant| {
        let around = |life: &Range<Instant>| life.contains(&at) || life.end == at;
        versions.iter().any(|(attr, life)| around(life) && attr.is_unpublished())
    };
    let mut story = Vec::new();
    for lives in edges.chunk_by(|(a, _), (b, _)| a.id == b.id) {
        let (mut old, mut ended) = (None, Instant::NEVER);
        for (edge, life) in lives {
            let new = Some(edge.clone());
            if old != new {
                story.push((
                    life.start,
                    What::Edge { old, new: new.clone(), is_hidden: is_hidden(life.start) },
                ));
            }
            (old, ended) = (new, life.end);
        }
        story.push((ended, What::Edge { old, new: None, is_hidden: is_hidden(ended) }));
    }
    // No instant saw what came before these attributes, so anything may have changed.
    if let Some((first, life)) = versions.first().filter(|(first, _)| !first.is_unpublished()) {
        let is_file = !first.is_index();
        let was_there = edges.iter().any(|(_, edge_life)| edge_life.start < life.start);
        let is_older = edges.iter().any(|(_, edge_life)| edge_life.start <= span.start);
        if was_there && (is_file || is_older) && life.start != born(store, object) {
            let aspects = Aspects {
                written: is_file,
                attributes: !is_file,
                closed: is_file && !first.unfinished,
            };
            story.push((life.start, What::Modified(aspects)));
        } else if !was_there && life.start != born(store, object) {
            story.extend(What::of_first_attributes(first).map(|what| (life.start, what)));
        }
    }
    for [(old, _), (new, life)] in versions.array_windows() {
        story.extend(What::of_attributes(old, Some(new)).map(|what| (life.start, what)));
    }
    Ok(story)
}

/// When the fork was made that has inherited `object`.
fn born(store: &Store, object: ObjectId) -> Instant {
    store.tables().forks.of(object).map_or(Instant::NEVER, |fork| fork.born)
}

/// The entries after `span.start` and up to `span.end`, of the whole store. `None` if there are too
/// many. This blocks.
pub(super) fn trail(
    store: &Store,
    span: &Range<Instant>,
    proceed: Proceed<'_>,
) -> Result<Option<Trail>> {
    // An object that has changed since an instant has left attributes in the past. One that is newer
    // than the instant was given a name in an index that has changed, or is newer itself.
    let base = store.run(|step| instants::latest(step, span.start))?.unwrap_or_default();
    let mut seen = changed::objects(store, ObjectId::ROOT, &(base..span.end), proceed)?;
    seen.insert(ObjectId::ROOT);
    let (mut pending, mut entries) = (Vec::from_iter(seen.iter().copied()), Vec::new());
    while let Some(object) = pending.pop() {
        let inherited_at = born(store, object);
        for Binding { edge, life } in
            deleted::bindings(store, object, &(base..Instant::NEVER), true)?
        {
            if life.start > base && life.start != inherited_at && seen.insert(edge.target) {
                pending.push(edge.target);
            }
        }
        let story = story(store, object, span)?.into_iter();
        let within = story.filter(|(at, _)| span.start < *at && *at <= span.end);
        entries.extend(within.map(|(at, what)| Entry { at, object, author: None, what }));
        if entries.len() > ENTRIES_MAX {
            return Ok(None);
        }
        proceed().then_some(()).ok_or(Error::Abandoned)?;
    }
    entries.sort_by_key(|entry| entry.at);
    let mut trail = Trail::default();
    entries.into_iter().for_each(|entry| trail.add(entry));
    Ok(Some(trail))
}
