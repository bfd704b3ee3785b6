//! Applies a committed draft: moves its records to the present, and updates the records that are
//! derived from them, such as the collector's graph and kept versions.
//!
//! Invariants:
//! - No other step uses a record while the draft still has a value for it.
//! - Each record of the draft is deleted in the step that finishes applying it. So after a crash,
//!   the records that remain are exactly the work that remains.

use crate::base::encoding::decode;
use crate::base::error::{Damage, Error, Refusal, Result};
use crate::base::units::{DraftId, ObjectId};
use crate::format::attr::{Attr, Class, Inherited, Kind, Listing, Meta, Upkeep};
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, PREFIX_BYTES, Parts, leading_number};
use crate::format::record::payload;
use crate::mvcc::draft_records::{self, MERGED, SETTING};
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::step::Step;
use crate::objects::contents::Contents;
use crate::objects::edge::EdgeRecords;
use crate::objects::linking::Linking;
use crate::objects::object::{self, DraftedAttr};
use crate::objects::overlay::Overlay;
use crate::objects::queue::{self, ReclaimCause};
use crate::objects::{file, fork, keep, pages, settings};

/// Records applied in one step. Each can dirty a few leaves of the catalog, and a step must fit in
/// `FLOOR_BLOCKS`, the space that even a full store keeps for it.
pub(super) const RECORDS_PER_STEP: usize = if cfg!(test) { 2 } else { 12 };
/// Extents moved from a shadow file to its real file in one step.
const EXTENTS_PER_STEP: usize = if cfg!(test) { 2 } else { 8 };
const MALFORMED: Damage = Damage::Malformed("a draft's record does not decode");

/// Applies a few of a draft's records in order, or as many of them as fit in the step.
pub(super) fn records(step: &mut Step<'_>, id: DraftId, records: &[(Key, Vec<u8>)]) -> Result<()> {
    debug_assert!(step.is_applying(), "the draft has no commit record");
    for (key, value) in records {
        match apply_record(step, id, key, value) {
            Ok(false) => break,
            Ok(true) => {}
            // A record can refer to something missing only after an offline repair, and that repair
            // also mends what follows from dropping the record.
            Err(error) if is_missing(&error) => tracing::error!(%error, "part of a commit is lost"),
            Err(error) => return Err(error),
        }
        step.delete(key.clone())?;
    }
    Ok(())
}

/// Applies one record of a draft, or a part of it. Returns false if it needs another step.
fn apply_record(step: &mut Step<'_>, id: DraftId, record: &Key, value: &[u8]) -> Result<bool> {
    let draft_parts = Parts::of(record).ok_or(MALFORMED)?;
    if draft_parts.field == Field::Name {
        // This only lists a key that a prepared draft has read, or dates the commit.
        return Ok(true);
    } else if draft_parts.field == Field::Back {
        // A reminder, written below, to update the kept versions of a file or of a name.
        let object = ObjectId(leading_number(draft_parts.rest)?);
        return match &draft_parts.rest[8..] {
            [] => keep::refresh_file(step, object),
            name => keep::refresh(step, object, name),
        }
        .map(|()| true);
    } else if draft_parts.rest.first() == Some(&SETTING) {
        let (index, setting) = decode(payload(value)?)?;
        return settings::apply(step, index, &setting).map(|()| true);
    } else if draft_parts.rest.first() == Some(&MERGED) {
        return fork::apply_note(step, decode(payload(value)?)?).map(|()| true);
    }
    let key = Key::from(&record[PREFIX_BYTES..]);
    let Parts { object, field, rest, .. } =
        Parts::of(&key).filter(|_| key.is_versioned()).ok_or(MALFORMED)?;
    let bytes = (!value.is_empty()).then(|| payload(value)).transpose()?;
    if step.totals().history.has_keeps && matches!(field, Field::Main | Field::Name) {
        // Kept versions can be updated only once every name is in place. So leave a reminder, which
        // sorts after all the draft's changes.
        step.put(draft_records::prefix(id, Field::Back).numbered(object.0).with(rest), &(), &[])?;
    }
    match (field, bytes) {
        (Field::Main, Some(bytes)) => apply_attributes(step, object, decode(bytes)?)?,
        (Field::Extent, Some(bytes)) => return apply_overlay(step, record, object, decode(bytes)?),
        (Field::Main | Field::Extent, None) => return Err(MALFORMED.into()),
        (Field::Inline, _) => {
            let mut attr = object::attr(step, object)?;
            Contents::of(step, object).set_inline(step, &mut attr, bytes)?;
        }
        (Field::Back | Field::Name | Field::Edge | Field::Xattr, _) => {
            if field == Field::Back {
                replace_side_records(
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

/// Applies a draft's attributes for one object. `mine` is what the draft made them, and `found` is
/// what they were before that, or `None` if the draft created the object.
fn apply_attributes(
    step: &mut Step<'_>,
    object: ObjectId,
    (mine, found): DraftedAttr,
) -> Result<()> {
    let attr = match found {
        Some(found) => {
            let mut attr = merge(&found, &mine, object::attr(step, object)?);
            // It becomes a scratch file only at the commit. Earlier instants saw its old class.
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

/// A three-way merge: `present`, with the changes by which the draft turned `found` into `mine`.
/// Counts are merged by adding the difference, so two transactions can add names to one index. The
/// count of pages is left alone here, and is updated as the extents move.
fn merge(found: &Attr, mine: &Attr, present: Attr) -> Attr {
    macro_rules! pick {
        ($($name:ident).+) => {
            if mine.$($name).+ == found.$($name).+ { present.$($name).+ } else { mine.$($name).+ }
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
    let inherited = present
        .upkeep
        .inherited
        .zip(mine.upkeep.inherited)
        .map(|(present, mine)| Inherited { bytes: present.bytes.min(mine.bytes), ..present });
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
        upkeep: Upkeep { inherited, ..present.upkeep },
        listing,
        ..present
    }
}

/// Replaces the records that list an edge for the collector, and under the grant that it was made
/// from. `new` is `None` if the draft removed the edge.
fn replace_side_records(step: &mut Step<'_>, back_key: &Key, new: Option<Edge>) -> Result<()> {
    if let Some(old) = Edge::get(step, back_key)? {
        old.side_keys().try_for_each(|key| step.delete(key))?;
        if old.kind == Kind::Index {
            old.note_loss(step)?;
        }
    }
    let Some(new) = new else { return Ok(()) };
    if new.kind == Kind::Index {
        step.tables.write()?.passes.note(new.target);
    }
    new.side_keys().try_for_each(|key| step.put(key, &new.target, &[]))
}

/// Applies a draft's changes to the pages of a file. First it drops the pages that the draft
/// truncated away, those from `overlay.truncated_at` on. Then it moves the shadow file's extents to
/// the file. Returns false if it needs another step.
fn apply_overlay(
    step: &mut Step<'_>,
    record: &Key,
    file: ObjectId,
    mut overlay: Overlay,
) -> Result<bool> {
    let mut attr = object::attr(step, file)?;
    if overlay.truncated_at < u64::MAX {
        let more = pages::clear_from(step, file, &mut attr, overlay.truncated_at)?;
        attr.upkeep.trimming &= more;
        object::save(step, file, &attr)?;
        if more {
            return Ok(false);
        }
        overlay.truncated_at = u64::MAX;
        step.put(record.clone(), &overlay, &[])?;
    }
    let Some(shadow) = overlay.shadow else { return Ok(true) };
    if file::trim_step(step, shadow)? {
        return Ok(false);
    }
    let (map, mut shadow_attr) = (ExtentMap::present(shadow), object::attr(step, shadow)?);
    map.require_placed(step, 0..u64::MAX)?;
    let mut extents = map.extents(step, 0..u64::MAX, EXTENTS_PER_STEP)?;
    let is_done = extents.len() < EXTENTS_PER_STEP;
    // The parts of a compressed unit must stay in one file. They all lie within its window.
    let reach = extents.iter().map(|extent| extent.reach().end).max().unwrap_or(0);
    let moved = extents.last().map_or(0, |last| last.pages().end);
    if moved < reach {
        let rest = map.extents(step, moved..reach, usize::MAX)?;
        extents.extend(rest);
    }
    for extent in extents {
        pages::detach(step, shadow, &mut shadow_attr, &extent)?;
        pages::attach(step, file, &mut attr, extent)?;
    }
    object::save(step, shadow, &shadow_attr)?;
    object::save(step, file, &attr)?;
    if is_done {
        queue::enqueue(step, shadow, ReclaimCause::Dropped)?;
    }
    Ok(is_done)
}

/// Whether an error means that a record cannot be decoded, or refers to something that is gone.
fn is_missing(error: &Error) -> bool {
    matches!(error, Error::Refused(Refusal::NotFound) | Error::Damaged(Damage::Malformed(_)))
}
