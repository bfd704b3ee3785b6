//! Entering and removing past records, and the sums that follow them.

use crate::base::error::Result;
use crate::format::extent::{Extent, Ownership};
use crate::format::key::{Field, Key};
use crate::format::past::{Past, PastState};
use crate::format::record::BIRTH_BYTES;
use crate::format::totals::SweepCause;
use crate::mvcc::step::Step;
use crate::mvcc::{kept_versions, loans};

pub(crate) fn request_sweep(step: &mut Step<'_>, cause: SweepCause) -> Result<()> {
    let now = step.instant()?;
    let unswept = &mut step.totals_mut()?.history.unswept;
    *unswept = Some((now, unswept.map_or(cause, |(_, earlier)| earlier.max(cause))));
    step.signals().history.raise(false);
    Ok(())
}

/// Enters in the past a record that the step has taken from the present.
pub(crate) fn move_to_past(step: &mut Step<'_>, key: Key, value: Vec<u8>) -> Result<()> {
    let mut past = Past::new(key, value, step.instant()?, PastState::Automatic)?;
    let own = past.extent()?.filter(|extent| extent.ownership == Ownership::Own);
    if past.birth <= step.totals().history.snapshot
        || kept_versions::needs(step, &past)?
        || (own.is_some() && loans::any(step, past.object)?)
    {
        past.state = PastState::Pinned;
    } else if step.retention().is_off() {
        request_sweep(step, SweepCause::Thinning)?;
    }
    if past.state == PastState::Pinned || step.tables.drafts.any_sees(&past.life()) {
        step.effects.pins = true;
        step.effects.pinned_blocks += past.own_blocks()?;
    }
    if let Some(extent) = own {
        step.relabel(&extent, past.object, Some(past.death))?;
    }
    step.totals_mut()?.history.count(&past, 1)?;
    step.write_history(past.record_key(), &past.record_value())
}

fn replace(step: &mut Step<'_>, old: &Past, new: Option<&Past>) -> Result<()> {
    let history = &mut step.totals_mut()?.history;
    history.count(old, -1)?;
    new.map_or(Ok(()), |new| history.count(new, 1))?;
    step.write(old.record_key(), new.map(Past::record_value).as_deref())
}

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

/// Frees the bytes of a past extent or small file, and leaves a mark in their place.
pub(crate) fn erase(step: &mut Step<'_>, past: &Past) -> Result<()> {
    let value = match past.extent()? {
        Some(extent) => Extent { ownership: Ownership::Erased, ..extent }.value(),
        None if past.field == Field::Inline => past.value[..BIRTH_BYTES].to_vec(),
        None => return Ok(()),
    };
    release_blocks(step, past)?;
    replace(step, past, Some(&Past { value, state: PastState::Erased, ..past.clone() }))
}

pub(crate) fn set_state(step: &mut Step<'_>, past: &Past, state: PastState) -> Result<()> {
    if past.state == state || past.state == PastState::Erased {
        return Ok(());
    }
    replace(step, past, Some(&Past { state, ..past.clone() }))
}
