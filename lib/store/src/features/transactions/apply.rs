//! Moves the records of a committed draft to the present, and makes those that follow from them.

use crate::base::encoding::decode;
use crate::base::error::{Damage, Error, Refusal, Result};
use crate::base::units::{DraftId, ObjectId};
use crate::format::key::{Field, Key, PREFIX_BYTES, Parts, leading_number};
use crate::format::record::payload;
use crate::mvcc::draft_records::{self, SETTING};
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::step::Step;
use crate::objects::attr::{Attr, Class, Kind, Listing, Meta};
use crate::objects::contents::Contents;
use crate::objects::edge::Edge;
use crate::objects::object::{self, Revision};
use crate::objects::overlay::Overlay;
use crate::objects::queue::{self, ReclaimCause};
use crate::objects::{file, keep, pages, settings};

/// Each can dirty a few leaves, and a step must fit in the floor.
const RECORDS_PER_STEP: usize = if cfg!(test) { 2 } else { 12 };
const EXTENTS_PER_STEP: usize = if cfg!(test) { 2 } else { 8 };
const MALFORMED: Damage = Damage::Malformed("a draft's record does not decode");

/// Applies a few records, and says whether there were any.
pub(crate) fn step(step: &mut Step<'_>, id: DraftId) -> Result<bool> {
    let records = draft_records::records(step, id, RECORDS_PER_STEP)?;
    for (key, value) in &records {
        match record(step, id, key, value) {
            Ok(false) => break,
            Ok(true) => {}
            // Only a repair leaves such a record, and it mends what follows from dropping it.
            Err(error) if is_missing(&error) => tracing::error!(%error, "part of a commit is lost"),
            Err(error) => return Err(error),
        }
        step.delete(key.clone())?;
    }
    Ok(!records.is_empty())
}

/// Applies one record or part of it, and says whether it is done.
fn record(step: &mut Step<'_>, id: DraftId, record: &Key, value: &[u8]) -> Result<bool> {
    let outer = Parts::of(record).ok_or(MALFORMED)?;
    if outer.field == Field::Name {
        // A pledged draft has read this.
        return Ok(true);
    } else if outer.field == Field::Back {
        let object = ObjectId(leading_number(outer.rest)?);
        return match &outer.rest[8..] {
            [] => keep::refresh_file(step, object),
            name => keep::refresh(step, object, name),
        }
        .map(|()| true);
    } else if outer.rest.first() == Some(&SETTING) {
        let (index, setting) = decode(payload(value)?)?;
        return settings::apply(step, index, &setting).map(|()| true);
    }
    let key = Key::from(&record[PREFIX_BYTES..]);
    let Parts { object, field, rest, .. } =
        Parts::of(&key).filter(|_| key.is_versioned()).ok_or(MALFORMED)?;
    let bytes = (!value.is_empty()).then(|| payload(value)).transpose()?;
    if step.totals().history.has_keeps && matches!(field, Field::Main | Field::Name) {
        // These sort last, so they are seen to once every name is in place.
        step.put(draft_records::prefix(id, Field::Back).numbered(object.0).with(rest), &(), &[])?;
    }
    match (field, bytes) {
        (Field::Main, Some(bytes)) => attributes(step, object, decode(bytes)?)?,
        (Field::Extent, Some(bytes)) => return overlay(step, record, object, decode(bytes)?),
        (Field::Main | Field::Extent, None) => return Err(MALFORMED.into()),
        (Field::Inline, _) => {
            let mut attr = object::attr(step, object)?;
            Contents::of(step, object).set_inline(step, &mut attr, bytes)?;
        }
        (Field::Back | Field::Name | Field::Edge | Field::Xattr, _) => {
            if field == Field::Back {
                side_records(
                    step,
                    &key,
                    bytes.map(|_| Edge::from_record(&key, value)).transpose()?,
                )?;
            }
            let value = bytes.map(|bytes| step.encode_record(&(), bytes)).transpose()?;
            step.set(key, value.as_deref())?;
        }
    }
    Ok(true)
}

fn attributes(step: &mut Step<'_>, object: ObjectId, (mine, found): Revision) -> Result<()> {
    let attr = match found {
        Some(found) => {
            let mut attr = merge(&found, &mine, object::attr(step, object)?);
            // Instants until now have seen it in another class.
            if let Class::Scratch { since } = &mut attr.class
                && mine.class != found.class
            {
                *since = step.instant()?;
            }
            attr
        }
        None => object::register(step, object, mine.kind).map(|()| Attr {
            pages: 0,
            unfinished: false,
            ..mine
        })?,
    };
    object::save(step, object, &attr)?;
    if (attr.links == 0 && object != ObjectId::ROOT) || attr.class.is_portal() {
        queue::enqueue(step, object, ReclaimCause::Dropped)?;
    }
    Ok(())
}

/// `present`, with the changes that turned `found` into `mine`. Its pages are counted as they move.
fn merge(found: &Attr, mine: &Attr, present: Attr) -> Attr {
    macro_rules! pick {
        ($($field:ident).+) => {
            if mine.$($field).+ == found.$($field).+ { present.$($field).+ } else { mine.$($field).+ }
        };
    }
    let sum =
        |found: u64, mine: u64, present: u64| present.saturating_add(mine).saturating_sub(found);
    let listing = present.listing.map(|present| {
        let (found, mine) = (found.listing.unwrap_or_default(), mine.listing.unwrap_or_default());
        Listing {
            home: if mine.home == found.home { present.home } else { mine.home },
            edges: sum(found.edges, mine.edges, present.edges),
            homes: sum(found.homes, mine.homes, present.homes),
        }
    });
    let is_touched = mine.version != found.version;
    Attr {
        meta: Meta {
            mode: pick!(meta.mode),
            flags: pick!(meta.flags),
            uid: pick!(meta.uid),
            gid: pick!(meta.gid),
            atime: pick!(meta.atime),
            mtime: pick!(meta.mtime),
        },
        ctime: mine.ctime.max(present.ctime),
        version: present.version.checked_add(is_touched.into()).unwrap_or(1),
        links: sum(found.links.into(), mine.links.into(), present.links.into()) as u32,
        xattr_bytes: sum(
            found.xattr_bytes.into(),
            mine.xattr_bytes.into(),
            present.xattr_bytes.into(),
        ) as u32,
        size: pick!(size),
        inline: pick!(inline),
        class: pick!(class),
        account: pick!(account),
        unfinished: present.unfinished && !is_touched,
        listing,
        ..present
    }
}

/// Replaces the collector's and the grant's records of an edge.
fn side_records(step: &mut Step<'_>, back_key: &Key, new: Option<Edge>) -> Result<()> {
    if let Some(old) = Edge::get(step, back_key)? {
        old.side_keys().try_for_each(|key| step.delete(key))?;
        if old.kind == Kind::Index {
            step.holds().set_pass_needed(true);
        }
    }
    let Some(new) = new else { return Ok(()) };
    if new.kind == Kind::Index {
        step.tables.passes.note(new.target);
    }
    new.side_keys().try_for_each(|key| step.put(key, &new.target, &[]))
}

/// Cuts a file off at the floor, and then gives it the shadow's extents.
fn overlay(
    step: &mut Step<'_>,
    record: &Key,
    file: ObjectId,
    mut overlay: Overlay,
) -> Result<bool> {
    let mut attr = object::attr(step, file)?;
    if overlay.floor < u64::MAX {
        let more = pages::clear_from(step, file, &mut attr, overlay.floor)?;
        attr.trimming &= more;
        object::save(step, file, &attr)?;
        if more {
            return Ok(false);
        }
        overlay.floor = u64::MAX;
        step.put(record.clone(), &overlay, &[])?;
    }
    let Some(shadow) = overlay.shadow else { return Ok(true) };
    if file::trim_step(step, shadow)? {
        return Ok(false);
    }
    let (map, mut own) = (ExtentMap::present(shadow), object::attr(step, shadow)?);
    map.require_placed(step, 0..u64::MAX)?;
    let extents = map.extents(step, 0..u64::MAX, EXTENTS_PER_STEP)?;
    let is_done = extents.len() < EXTENTS_PER_STEP;
    for extent in extents {
        pages::detach(step, shadow, &mut own, &extent)?;
        pages::attach(step, file, &mut attr, extent)?;
    }
    object::save(step, shadow, &own)?;
    object::save(step, file, &attr)?;
    if is_done {
        queue::enqueue(step, shadow, ReclaimCause::Dropped)?;
    }
    Ok(is_done)
}

fn is_missing(error: &Error) -> bool {
    matches!(error, Error::Refused(Refusal::NotFound) | Error::Damaged(Damage::Malformed(_)))
}
