//! The versions of a name: each state of contents that it has had, under any object, and that is
//! still retained.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{Instant, ObjectId, Slot};
use crate::format::key::{Key, PREFIX_BYTES, attr_key};
use crate::format::name::check_name;
use crate::format::past::Past;
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::mvcc::{instants, needed_by};
use crate::objects::attr::Attr;
use crate::objects::edge::Edge;
use std::ops::ControlFlow;

/// A file that is still being written is a version only if it stays unchanged this long.
const PAUSE_NANOS: u64 = 2 * Instant::SECOND;

#[derive(Clone, Debug)]
pub struct Version {
    /// When the name came to have these contents. For an index, whose tree changes without it, this is
    /// the instant that the view shows.
    pub at: Instant,
    /// When the name lost this object, if it has.
    pub unlinked: Option<Instant>,
    pub object: ObjectId,
    pub attr: Attr,
    pub view: View,
}

/// The version that one record of a name and one of attributes make together, if they do.
fn version(step: &mut Step<'_>, binding: &Past, attributes: &Past) -> Result<Option<Version>> {
    let attr: Attr = decode(payload(&attributes.value)?)?;
    let life = binding.birth.max(attributes.birth)..binding.death.min(attributes.death);
    let is_whole = !attr.unfinished
        || life.end == binding.death
        || life.end.0.saturating_sub(life.start.0) >= PAUSE_NANOS;
    let view = if life.is_empty() || !is_whole || attr.unborn.is_some() || attr.is_scratch_file() {
        None
    } else if attr.is_index() {
        instants::earliest_in(step, &life)?.map(|at| View::Past(at, RetainedBy::History))
    } else {
        needed_by::is_retained(step, attributes)?
            .then_some(View::Past(life.start, RetainedBy::Version(attributes.object)))
    };
    let unlinked = Some(binding.death).filter(|&death| death < Instant::NEVER);
    let at = if let Some(View::Past(at, _)) = view { at } else { life.start };
    Ok(view.map(|view| Version { at, unlinked, object: attributes.object, attr, view }))
}

fn target_key(binding: &Past) -> Result<Option<Key>> {
    let edge = Edge::from_record(&binding.key, &binding.value)?;
    Ok((!edge.is_stub()).then(|| attr_key(edge.target)))
}

/// Up to `most` of the versions after `after`, the oldest first.
pub fn list(
    step: &mut Step<'_>,
    index: ObjectId,
    name: &[u8],
    after: Instant,
    most: usize,
) -> Result<Vec<Version>> {
    check_name(name)?;
    let (mut found, mut at, mut last) = (Vec::new(), after, None);
    while let Some(binding) = needed_by::outliving(step, &Edge::name_key(index, name), at)?
        .filter(|binding| binding.death > at)
    {
        at = at.max(binding.birth);
        while at < binding.death
            && let Some(key) = target_key(&binding)?
            && let Some(attributes) =
                needed_by::outliving(step, &key, at)?.filter(|attributes| attributes.death > at)
        {
            at = attributes.death;
            let Some(version) = version(step, &binding, &attributes)? else { continue };
            let contents = Some((binding.death, version.attr.version));
            if std::mem::replace(&mut last, contents) != contents && version.at > after {
                found.push(version);
            }
            if found.len() >= most {
                return Ok(found);
            }
        }
        at = binding.death;
    }
    Ok(found)
}

/// The version that began at exactly `at`. An index has one at every retained instant.
pub fn find(
    step: &mut Step<'_>,
    index: ObjectId,
    name: &[u8],
    at: Instant,
) -> Result<Option<Version>> {
    Ok(covering(step, index, name, at)?.filter(|version| version.at == at))
}

/// The version that a name had at `at`.
pub fn covering(
    step: &mut Step<'_>,
    index: ObjectId,
    name: &[u8],
    at: Instant,
) -> Result<Option<Version>> {
    check_name(name)?;
    let Some(binding) = needed_by::outliving(step, &Edge::name_key(index, name), at)? else {
        return Ok(None);
    };
    let Some(key) = target_key(&binding)? else { return Ok(None) };
    let Some(attributes) = needed_by::outliving(step, &key, at)? else { return Ok(None) };
    let found = version(step, &binding, &attributes)?.filter(|version| version.at <= at);
    Ok(match found {
        Some(version) if version.attr.is_index() => instants::latest(step, at)?.map(|at| Version {
            at,
            view: View::Past(at, RetainedBy::History),
            ..version
        }),
        found => found,
    })
}

/// A name that an index has, or has had.
pub struct Name {
    pub slot: Slot,
    /// `None` if the name belongs to a later slot.
    pub last: Option<(Vec<u8>, Instant)>,
}

/// The first slot after `after` that an index uses or has used, with its name and when that ended.
pub fn next_name(step: &mut Step<'_>, index: ObjectId, after: Slot) -> Result<Option<Name>> {
    let from = Edge::slot_key(index, Slot(after.0.saturating_add(1)));
    let mut edges = step.gather(&from, PREFIX_BYTES, 1, Edge::from_record)?;
    step.scan_past(&from, PREFIX_BYTES, |past| {
        edges.push(Edge::from_record(&past.key, &past.value)?);
        Ok(ControlFlow::Break(()))
    })?;
    let Some(edge) =
        edges.into_iter().filter(|edge| edge.slot > after).min_by_key(|edge| edge.slot)
    else {
        return Ok(None);
    };
    let (key, mut ended) = (Edge::slot_key(index, edge.slot), Instant::default());
    if step.get_bytes(&key)?.is_some() {
        ended = Instant::NEVER;
    }
    while let Some(life) =
        needed_by::outliving(step, &key, ended)?.filter(|life| life.death > ended)
    {
        ended = life.death;
    }
    let is_last = needed_by::outliving(step, &Edge::name_key(index, &edge.name), ended)?.is_none();
    Ok(Some(Name { slot: edge.slot, last: is_last.then(|| (edge.name.to_vec(), ended)) }))
}

/// Whether an index lost a name at exactly `at`, and has no other edge of that name from then.
pub fn ended_at(step: &mut Step<'_>, index: ObjectId, name: &[u8], at: Instant) -> Result<bool> {
    check_name(name)?;
    let key = Edge::name_key(index, name);
    Ok(needed_by::outliving(step, &key, at.previous())?.is_some_and(|binding| binding.death == at)
        && needed_by::outliving(step, &key, at)?.is_none_or(|binding| binding.birth > at))
}

/// Whether an index has had a name at any time since `after`.
pub fn has_had(step: &mut Step<'_>, index: ObjectId, name: &[u8], after: Instant) -> Result<bool> {
    check_name(name)?;
    Ok(needed_by::outliving(step, &Edge::name_key(index, name), after)?.is_some())
}
