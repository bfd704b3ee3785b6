//! The versions of a name: the contents that it has had, under any object, and that are still
//! retained.
//!
//! Versions are not stored as such. The records of a name say which object it led to and when, and
//! the records of that object's attributes say when its contents changed. A version is a span in
//! which one record of each kind was alive.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{Instant, ObjectId, Slot};
use crate::format::attr::Attr;
use crate::format::edge::Edge;
use crate::format::key::{Key, PREFIX_BYTES, attr_key};
use crate::format::name::check_name;
use crate::format::past::Past;
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::mvcc::{instants, needed_by};
use std::ops::ControlFlow;

/// A file that is still being written is a version only if it stays unchanged this long.
const PAUSE_NANOS: u64 = 2 * Instant::SECOND;

/// One state of the contents of a name.
#[derive(Clone, Debug)]
pub struct Version {
    /// When the name came to have these contents. For an index, whose tree can change while its own
    /// attributes do not, this is the instant that `view` shows.
    pub at: Instant,
    /// When the name lost this object, if it has.
    pub unlinked: Option<Instant>,
    /// The object that the name led to.
    pub object: ObjectId,
    /// The attributes that the object had.
    pub attr: Attr,
    /// The view in which to read the object.
    pub view: View,
}

/// The version that a record of a name and a record of attributes make together. `None` if their
/// lives do not overlap, if the file was half written, unpublished or scratch, or if it is not
/// retained.
fn version(step: &mut Step<'_>, name_record: &Past, attributes: &Past) -> Result<Option<Version>> {
    let attr: Attr = decode(payload(&attributes.value)?)?;
    let life = name_record.birth.max(attributes.birth)..name_record.death.min(attributes.death);
    let is_settled = !attr.unfinished
        || life.end == name_record.death
        || life.end.0.saturating_sub(life.start.0) >= PAUSE_NANOS;
    let view = if life.is_empty() || !is_settled || attr.is_unpublished() || attr.is_scratch_file()
    {
        None
    } else if attr.is_index() {
        instants::earliest_in(step, &life)?.map(|at| View::Past(at, RetainedBy::History))
    } else {
        needed_by::is_retained(step, attributes)?
            .then_some(View::Past(life.start, RetainedBy::Version(attributes.object)))
    };
    let unlinked = Some(name_record.death).filter(|&death| death < Instant::NEVER);
    let at = if let Some(View::Past(at, _)) = view { at } else { life.start };
    Ok(view.map(|view| Version { at, unlinked, object: attributes.object, attr, view }))
}

/// The key of the attributes of the object that a name led to. `None` for a stub, which has no
/// versions.
fn target_key(name_record: &Past) -> Result<Option<Key>> {
    let edge = Edge::from_record(&name_record.key, &name_record.value)?;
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
    while let Some(name_record) =
        needed_by::first_alive_after(step, &Edge::name_key(index, name), at)?
            .filter(|name_record| name_record.death > at)
    {
        at = at.max(name_record.birth);
        while at < name_record.death
            && let Some(key) = target_key(&name_record)?
            && let Some(attributes) = needed_by::first_alive_after(step, &key, at)?
                .filter(|attributes| attributes.death > at)
        {
            at = attributes.death;
            let Some(version) = version(step, &name_record, &attributes)? else { continue };
            // Records that differ only in attributes such as the mode are one version.
            let contents = Some((name_record.death, version.attr.version));
            if std::mem::replace(&mut last, contents) != contents && version.at > after {
                found.push(version);
            }
            if found.len() >= most {
                return Ok(found);
            }
        }
        at = name_record.death;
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
    let Some(name_record) = needed_by::first_alive_after(step, &Edge::name_key(index, name), at)?
    else {
        return Ok(None);
    };
    let Some(key) = target_key(&name_record)? else { return Ok(None) };
    let Some(attributes) = needed_by::first_alive_after(step, &key, at)? else { return Ok(None) };
    let found = version(step, &name_record, &attributes)?.filter(|version| version.at <= at);
    Ok(match found {
        Some(version) if version.attr.is_index() => instants::latest(step, at)?.map(|at| Version {
            at,
            view: View::Past(at, RetainedBy::History),
            ..version
        }),
        found => found,
    })
}

/// A slot that an index uses, or has used, for a name.
pub struct Name {
    /// The slot. Pass it to [`next_name`] to go on.
    pub slot: Slot,
    /// The name, and when it was removed, which is [`Instant::NEVER`] if it still exists. `None` if
    /// the name was used again in another slot, so that each name is reported once.
    pub last: Option<(Vec<u8>, Instant)>,
}

/// The first slot after `after` that an index uses or has used. Calling this repeatedly lists all
/// the names that the index has in the present or in history.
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
    while let Some(record) =
        needed_by::first_alive_after(step, &key, ended)?.filter(|record| record.death > ended)
    {
        ended = record.death;
    }
    let is_last =
        needed_by::first_alive_after(step, &Edge::name_key(index, &edge.name), ended)?.is_none();
    Ok(Some(Name { slot: edge.slot, last: is_last.then(|| (edge.name.to_vec(), ended)) }))
}

/// Whether a name was removed from an index at exactly `at`, and not replaced at that instant.
pub fn ended_at(step: &mut Step<'_>, index: ObjectId, name: &[u8], at: Instant) -> Result<bool> {
    check_name(name)?;
    let key = Edge::name_key(index, name);
    Ok(needed_by::first_alive_after(step, &key, at.previous())?
        .is_some_and(|name_record| name_record.death == at)
        && needed_by::first_alive_after(step, &key, at)?
            .is_none_or(|name_record| name_record.birth > at))
}

/// Whether an index has had a name at any time since `after`.
pub fn has_had(step: &mut Step<'_>, index: ObjectId, name: &[u8], after: Instant) -> Result<bool> {
    check_name(name)?;
    Ok(needed_by::first_alive_after(step, &Edge::name_key(index, name), after)?.is_some())
}
