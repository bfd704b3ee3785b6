//! Adding, erasing and removing past records: the old values that history still has.
//!
//! Invariants: the sums of bytes and blocks in `HistoryTotals` match the past records in the
//! catalog. Each function here changes both together.

use crate::base::error::Result;
use crate::format::extent::{Extent, Ownership};
use crate::format::key::{Field, Key};
use crate::format::past::{NeededBy, Past, PastState};
use crate::format::record::BIRTH_BYTES;
use crate::format::totals::SweepCause;
use crate::mvcc::extent_record::ExtentRecord;
use crate::mvcc::step::Step;
use crate::mvcc::{kept_versions, loans, pins, to_compress};

/// Asks for a sweep, the background job that removes the past records which nothing needs. The
/// request is stored in the totals, so it survives a restart.
pub(crate) fn request_sweep(step: &mut Step<'_>, cause: SweepCause) -> Result<()> {
    let now = step.instant()?;
    let unswept = &mut step.totals_mut()?.history.unswept;
    *unswept = Some((now, unswept.map_or(cause, |(_, earlier)| earlier.max(cause))));
    step.signals().history.raise(false);
    Ok(())
}

/// Adds to the past a record that the step has just replaced or deleted in the present. It is
/// pinned if a snapshot, a kept version, a clone or a fork may need it; a sweep corrects a
/// wrong guess.
pub(crate) fn move_to_past(step: &mut Step<'_>, key: Key, value: Vec<u8>) -> Result<()> {
    debug_assert!(key.is_versioned(), "only the records of objects have a past");
    let mut past = Past::new(key, value, step.instant()?, PastState::Automatic)?;
    let owned = past.extent()?.filter(|extent| extent.ownership == Ownership::Own);
    if past.birth <= step.totals().history.snapshot
        || kept_versions::needs(step, &past)?
        || (owned.is_some() && loans::any(step, past.object)?)
        || pins::need(step, &past)? == NeededBy::Pinned
    {
        past.state = PastState::Pinned;
    } else if step.retention().is_off() {
        request_sweep(step, SweepCause::Thinning)?;
    }
    if past.state == PastState::Pinned || step.tables.drafts.any_sees(&past.life()) {
        step.effects.pins = true;
        step.effects.pinned_blocks += past.own_blocks()?;
    }
    if let Some(extent) = owned {
        step.relabel(&extent, past.object, Some(past.death))?;
    }
    pins::note_kept(step, &past)?;
    if past.field == Field::Main {
        step.tables.write()?.recent.note(past.death, past.object);
    }
    step.totals_mut()?.count_past(&past, 1)?;
    step.write_history(past.record_key(), &past.record_value())
}

/// Rewrites a past record, or with `None` removes it, and adjusts the totals.
fn replace(step: &mut Step<'_>, old: &Past, new: Option<&Past>) -> Result<()> {
    let totals = step.totals_mut()?;
    totals.count_past(old, -1)?;
    new.map_or(Ok(()), |new| totals.count_past(new, 1))?;
    step.write(old.record_key(), new.map(Past::record_value).as_deref())
}

/// Frees the blocks of a past extent. If they are another's, their owner may now be able to free
/// them, which is left to a sweep or to the compressor.
fn release_blocks(step: &mut Step<'_>, past: &Past) -> Result<()> {
    let Some(extent) = past.extent()? else { return Ok(()) };
    match extent.ownership {
        Ownership::Own if extent.unit.is_some() => {
            // Whatever sees a sibling sees the owner too, so no more is lost by this.
            for record in ExtentRecord::family(step, past.object, &extent)? {
                let is_sibling = record.extent.ownership == Ownership::Sibling;
                record.past()?.filter(|_| is_sibling).map_or(Ok(()), |past| erase(step, &past))?;
            }
            step.free(extent.run())
        }
        Ownership::Own => step.free(extent.run()),
        Ownership::Borrowed(_) => request_sweep(step, SweepCause::Thinning),
        Ownership::Sibling => {
            let family = ExtentRecord::family(step, past.object, &extent)?;
            if family.iter().any(|it| it.ended.is_none() && it.extent.owns_wasteful_unit()) {
                to_compress::note(step, past.object, extent.pages())?;
            }
            Ok(())
        }
        Ownership::Erased => Ok(()),
    }
}

/// A record as it is now. One that was read earlier in the step may since have been erased along
/// with the owner of its unit.
fn refreshed(step: &mut Step<'_>, past: &Past) -> Result<Past> {
    if past.extent()?.is_none_or(|extent| extent.ownership != Ownership::Sibling) {
        return Ok(past.clone());
    }
    let key = past.record_key();
    step.raw_get(&key)?.map_or_else(|| Ok(past.clone()), |value| Past::from_record(&key, value))
}

/// Removes a past record, and frees its blocks.
pub(crate) fn remove(step: &mut Step<'_>, past: &Past) -> Result<()> {
    let past = &refreshed(step, past)?;
    release_blocks(step, past)?;
    replace(step, past, None)
}

/// Frees the data of a past extent or small file, and leaves a marker so that reading it is an
/// error. Other kinds of record are left alone.
pub(crate) fn erase(step: &mut Step<'_>, past: &Past) -> Result<()> {
    let past = &refreshed(step, past)?;
    let value = match past.extent()? {
        Some(extent) => Extent { ownership: Ownership::Erased, ..extent }.value(),
        None if past.field == Field::Inline => past.value[..BIRTH_BYTES].to_vec(),
        None => return Ok(()),
    };
    release_blocks(step, past)?;
    replace(step, past, Some(&Past { value, state: PastState::Erased, ..past.clone() }))
}

/// Pins or unpins a past record. An erased one stays erased.
pub(crate) fn set_state(step: &mut Step<'_>, past: &Past, state: PastState) -> Result<()> {
    if past.state == state || refreshed(step, past)?.state == PastState::Erased {
        return Ok(());
    }
    replace(step, past, Some(&Past { state, ..past.clone() }))
}
