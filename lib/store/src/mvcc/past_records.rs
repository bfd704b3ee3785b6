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
use crate::mvcc::step::Step;
use crate::mvcc::{kept_versions, loans, pins};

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
    step.totals_mut()?.history.count(&past, 1)?;
    step.write_history(past.record_key(), &past.record_value())
}

/// Rewrites a past record, or with `None` removes it, and adjusts the totals.
fn replace(step: &mut Step<'_>, old: &Past, new: Option<&Past>) -> Result<()> {
    let history = &mut step.totals_mut()?.history;
    history.count(old, -1)?;
    new.map_or(Ok(()), |new| history.count(new, 1))?;
    step.write(old.record_key(), new.map(Past::record_value).as_deref())
}

/// Frees the blocks of a past extent. If they were borrowed, their owner may now be able to free
/// them, which is left to a sweep.
fn release_blocks(step: &mut Step<'_>, past: &Past) -> Result<()> {
    match past.extent()? {
        Some(extent @ Extent { ownership: Ownership::Own, .. }) => step.free(extent.run()),
        Some(Extent { ownership: Ownership::Borrowed(_), .. }) => {
            request_sweep(step, SweepCause::Thinning)
        }
        _ => Ok(()),
    }
}

/// Removes a past record, and frees its blocks.
pub(crate) fn remove(step: &mut Step<'_>, past: &Past) -> Result<()> {
    release_blocks(step, past)?;
    replace(step, past, None)
}

/// Frees the data of a past extent or small file, and leaves a marker so that reading it is an
/// error. Other kinds of record are left alone.
pub(crate) fn erase(step: &mut Step<'_>, past: &Past) -> Result<()> {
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
    if past.state == state || past.state == PastState::Erased {
        return Ok(());
    }
    replace(step, past, Some(&Past { state, ..past.clone() }))
}
