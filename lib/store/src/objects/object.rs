//! Reading and saving the attributes that every object has, and holding an object.
//!
//! An object exists in a view if it has a record of attributes there.

use crate::base::encoding::decode;
use crate::base::error::{Refusal, Result};
use crate::base::units::{DraftId, ObjectId, PassId, Timestamp};
use crate::format::attr::{Attr, Kind, Meta, Template};
use crate::format::key::{Field, attr_key, graph_key};
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::mvcc::{draft_records, prepare};
use crate::objects::charges;
use crate::tables::holds::Hold;

/// What a draft stores for an object: its new attributes, and the original ones, which are `None`
/// if the draft created it. The commit compares the two to merge the draft's changes with the
/// present. The new ones come first, so the record also decodes as a plain [`Attr`].
pub(crate) type DraftedAttr = (Attr, Option<Attr>);

/// An object's attributes, or `None` if it does not exist in the step's view.
pub fn find(step: &mut Step<'_>, object: ObjectId) -> Result<Option<Attr>> {
    step.get(&attr_key(object))
}

/// Like [`find`], but the read is not noted, so it cannot make a transaction conflict.
pub(crate) fn peek(step: &mut Step<'_>, object: ObjectId) -> Result<Option<Attr>> {
    step.peek(&attr_key(object))?.map(|value| decode(payload(value)?)).transpose()
}

/// Like [`find`], but fails with `NotFound` if the object does not exist.
pub fn attr(step: &mut Step<'_>, object: ObjectId) -> Result<Attr> {
    Ok(find(step, object)?.ok_or(Refusal::NotFound)?)
}

/// Writes an object's attributes, and charges its quota account for the difference.
pub(crate) fn save(step: &mut Step<'_>, object: ObjectId, attr: &Attr) -> Result<()> {
    charges::recharge(step, object, Some(attr))?;
    if let Some(draft) = step.draft() {
        return save_in_draft(step, draft, object, attr);
    }
    let value = step.encode_record(attr, &[])?;
    set_record(step, object, attr, Some(&value))
}

/// Sets or removes the record of an object's attributes, without charging for it. The old record of
/// a shadow file never moves to the past, since no instant can see such a file.
pub(crate) fn set_record(
    step: &mut Step<'_>,
    object: ObjectId,
    attr: &Attr,
    value: Option<&[u8]>,
) -> Result<()> {
    if attr.class.is_shadow() {
        step.write(attr_key(object), value)
    } else {
        step.set(attr_key(object), value)
    }
}

/// Reads an object's attributes, lets `change` alter them, and saves and returns them. `change` is
/// given the step's time.
pub(crate) fn update(
    step: &mut Step<'_>,
    object: ObjectId,
    change: impl FnOnce(&mut Attr, Timestamp) -> Result<()>,
) -> Result<Attr> {
    let mut attr = attr(step, object)?;
    change(&mut attr, step.begin_change()?)?;
    save(step, object, &attr)?;
    Ok(attr)
}

/// Changes the attributes that clients may set, and returns all the new attributes. `change` is
/// given the step's time, which also becomes the ctime.
pub fn set_meta(
    step: &mut Step<'_>,
    object: ObjectId,
    change: impl FnOnce(&mut Meta, Timestamp),
) -> Result<Attr> {
    update(step, object, |attr, now| {
        change(&mut attr.meta, now);
        attr.ctime = now;
        Ok(())
    })
}

/// Sets an object's access time to the step's, and leaves its ctime alone.
pub fn note_access(step: &mut Step<'_>, object: ObjectId) -> Result<()> {
    let note = |attr: &mut Attr, now| {
        attr.meta.atime = now;
        Ok(())
    };
    update(step, object, note).map(drop)
}

/// Counts a new object in the totals, and adds an index to the collector's graph. In a draft, this
/// is left to the commit.
pub(crate) fn register(step: &mut Step<'_>, object: ObjectId, kind: Kind) -> Result<()> {
    if step.draft().is_some() {
        return Ok(());
    }
    let totals = step.totals_mut()?;
    totals.objects = totals.objects.saturating_add(1);
    if kind == Kind::Index {
        totals.indices = totals.indices.saturating_add(1);
        step.put(graph_key(object, Field::Main), &PassId::default(), &[])?;
    }
    Ok(())
}

/// Makes the root index of a new image.
pub(crate) fn create_root(step: &mut Step<'_>, template: &Template) -> Result<()> {
    let attr = Attr::new(&Template { kind: Kind::Index, ..*template }, step.begin_change()?);
    register(step, ObjectId::ROOT, Kind::Index)?;
    save(step, ObjectId::ROOT, &attr)
}

/// Whether an object may be held or given a new edge. It may not if it has neither edges nor holds,
/// if its fork has been discarded, or if the collector has condemned it. If that verdict is still
/// in doubt, the step waits.
pub fn is_alive(step: &mut Step<'_>, object: ObjectId, attr: &Attr) -> Result<bool> {
    if step.view() != View::Present {
        return Ok(attr.links > 0 || object == ObjectId::ROOT);
    } else if step.tables.forks.is_discarded(object)
        || (attr.links == 0 && object != ObjectId::ROOT && !step.holds().is_held(object))
    {
        return Ok(false);
    }
    let verdict = step.totals().verdict;
    match verdict {
        Some(verdict)
            if attr.is_index() && step.get(&graph_key(object, Field::Main))? == Some(verdict) =>
        {
            let in_doubt = step.tables.in_doubt.as_ref().filter(|in_doubt| in_doubt.is_verdict());
            in_doubt.map_or(Ok(false), |in_doubt| Err(in_doubt.would_block()))
        }
        _ => Ok(true),
    }
}

/// Keeps an object, and all that it reaches, alive until the hold is dropped. Fails with `NotFound`
/// if the object is no longer alive.
pub fn hold(step: &mut Step<'_>, object: ObjectId, attr: &Attr) -> Result<Hold> {
    prepare::await_thaw(step, object)?;
    if !is_alive(step, object, attr)? {
        return Err(Refusal::NotFound.into());
    }
    if attr.is_index() && step.tables.passes.count() > 0 {
        step.tables.write()?.passes.note(object);
    }
    Ok(step.holds().acquire(object, attr.is_index()))
}

/// Writes an object's [`DraftedAttr`], keeping the original attributes of any earlier one.
fn save_in_draft(step: &mut Step<'_>, id: DraftId, object: ObjectId, attr: &Attr) -> Result<()> {
    let original = match step.raw_get(&draft_records::key(id, &attr_key(object)))? {
        Some(value) => decode::<DraftedAttr>(payload(value)?)?.1,
        None => find(step, object)?,
    };
    step.put(attr_key(object), &(attr, original), &[])
}
