//! Moves the records of a committed draft to the present, and makes those that follow from them.

use super::{Overlay, Revision, SETTING, is_missing, prefix, records};
use crate::{
    Damage, DraftId, ObjectId, Result, Txn,
    block::decode,
    catalog::{
        Key,
        key::{Field, PREFIX_BYTES, Parts, leading_number},
    },
    class::Class,
    file,
    history::keep,
    index::{Edge, settings},
    object::{self, Attr, Kind, Listing, Meta},
    objects::{
        Layer, pages,
        reclaim::{self, Cause},
    },
    txn::payload,
};

/// Each can dirty a few leaves, and a step must fit in the floor.
const RECORDS_PER_STEP: usize = if cfg!(test) { 2 } else { 12 };
const EXTENTS_PER_STEP: usize = if cfg!(test) { 2 } else { 8 };
const MALFORMED: Damage = Damage::Malformed("a draft's record does not decode");

/// Applies a few records, and says whether there were any.
pub fn step(tx: &mut Txn<'_>, id: DraftId) -> Result<bool> {
    let records = records(tx, id, RECORDS_PER_STEP)?;
    for (key, value) in &records {
        match record(tx, id, key, value) {
            Ok(false) => break,
            Ok(true) => {}
            // Only a repair leaves such a record, and it mends what follows from dropping it.
            Err(error) if is_missing(&error) => tracing::error!(%error, "part of a commit is lost"),
            Err(error) => return Err(error),
        }
        tx.delete(key.clone())?;
    }
    Ok(!records.is_empty())
}

/// Applies one record or part of it, and says whether it is done.
fn record(tx: &mut Txn<'_>, id: DraftId, record: &Key, value: &[u8]) -> Result<bool> {
    let outer = Parts::of(record).ok_or(MALFORMED)?;
    if outer.field == Field::Name {
        // A pledged draft has read this.
        return Ok(true);
    } else if outer.field == Field::Back {
        let object = ObjectId(leading_number(outer.rest)?);
        return match &outer.rest[8..] {
            [] => keep::refresh_file(tx, object),
            name => keep::refresh(tx, object, name),
        }
        .map(|()| true);
    } else if outer.rest.first() == Some(&SETTING) {
        let (index, setting) = decode(payload(value)?)?;
        return settings::apply(tx, index, &setting).map(|()| true);
    }
    let key = Key::from(&record[PREFIX_BYTES..]);
    let Parts { object, field, rest, .. } =
        Parts::of(&key).filter(|_| key.is_versioned()).ok_or(MALFORMED)?;
    let bytes = (!value.is_empty()).then(|| payload(value)).transpose()?;
    if tx.state.totals.history.has_keeps && matches!(field, Field::Main | Field::Name) {
        // These sort last, so they are seen to once every name is in place.
        tx.put(prefix(id, Field::Back).numbered(object.0).with(rest), &(), &[])?;
    }
    match (field, bytes) {
        (Field::Main, Some(bytes)) => attributes(tx, object, decode(bytes)?)?,
        (Field::Extent, Some(bytes)) => return overlay(tx, record, object, decode(bytes)?),
        (Field::Main | Field::Extent, None) => return Err(MALFORMED.into()),
        (Field::Inline, _) => {
            let mut attr = object::attr(tx, object)?;
            file::set_inline(tx, object, &mut attr, bytes)?;
        }
        (Field::Back | Field::Name | Field::Edge | Field::Xattr, _) => {
            if field == Field::Back {
                side_records(tx, &key, bytes.map(|_| Edge::from_record(&key, value)).transpose()?)?;
            }
            let value = bytes.map(|bytes| tx.newborn(&(), bytes)).transpose()?;
            tx.set(key, value.as_deref())?;
        }
    }
    Ok(true)
}

fn attributes(tx: &mut Txn<'_>, object: ObjectId, (mine, found): Revision) -> Result<()> {
    let attr = match found {
        Some(found) => {
            let mut attr = merge(&found, &mine, object::attr(tx, object)?);
            // Instants until now have seen it in another class.
            if let Class::Scratch { since } = &mut attr.class
                && mine.class != found.class
            {
                *since = tx.instant()?;
            }
            attr
        }
        None => object::register(tx, object, mine.kind).map(|()| Attr {
            pages: 0,
            unfinished: false,
            ..mine
        })?,
    };
    object::save(tx, object, &attr)?;
    if (attr.links == 0 && object != ObjectId::ROOT) || attr.class.is_portal() {
        reclaim::enqueue(tx, object, Cause::Dropped)?;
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
fn side_records(tx: &mut Txn<'_>, back_key: &Key, new: Option<Edge>) -> Result<()> {
    if let Some(old) = Edge::get(tx, back_key)? {
        old.side_keys().try_for_each(|key| tx.delete(key))?;
        if old.kind == Kind::Index {
            tx.store.holds.set_pass_needed(true);
        }
    }
    let Some(new) = new else { return Ok(()) };
    if new.kind == Kind::Index {
        tx.state.watch.note(new.target);
    }
    new.side_keys().try_for_each(|key| tx.put(key, &new.target, &[]))
}

/// Cuts a file off at the floor, and then gives it the shadow's extents.
fn overlay(tx: &mut Txn<'_>, record: &Key, file: ObjectId, mut overlay: Overlay) -> Result<bool> {
    let mut attr = object::attr(tx, file)?;
    if overlay.floor < u64::MAX {
        let more = pages::clear_from(tx, file, &mut attr, overlay.floor)?;
        attr.trimming &= more;
        object::save(tx, file, &attr)?;
        if more {
            return Ok(false);
        }
        overlay.floor = u64::MAX;
        tx.put(record.clone(), &overlay, &[])?;
    }
    let Some(shadow) = overlay.shadow else { return Ok(true) };
    if file::trim_step(tx, shadow)? {
        return Ok(false);
    }
    let (layer, mut own) = (Layer::present(shadow), object::attr(tx, shadow)?);
    layer.require_placed(tx, 0..u64::MAX)?;
    let extents = layer.extents(tx, 0..u64::MAX, EXTENTS_PER_STEP)?;
    let is_done = extents.len() < EXTENTS_PER_STEP;
    for extent in extents {
        pages::detach(tx, shadow, &mut own, &extent)?;
        pages::attach(tx, file, &mut attr, extent)?;
    }
    object::save(tx, shadow, &own)?;
    object::save(tx, file, &attr)?;
    if is_done {
        reclaim::enqueue(tx, shadow, Cause::Dropped)?;
    }
    Ok(is_done)
}
