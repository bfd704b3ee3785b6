//! The sweep: one pass over all past records, in small steps, which frees those that nothing can
//! see any more. It then removes the loans under which a clone no longer borrows any block.
//!
//! Invariants: a record that something can see is never removed here. Its bytes may be *erased*,
//! but only if automatic history alone needs them. That leaves a marker, so that reading them is an
//! error and does not give wrong data.

use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::units::ObjectId;
use crate::features::forks::lifetime;
use crate::format::key::{Field, Key, Space};
use crate::format::past::{NeededBy, Past, PastState};
use crate::format::totals::SweepCause;
use crate::mvcc::step::Step;
use crate::mvcc::{loans, needed_by, past_records};
use crate::store::handle::Store;

/// How many past records one step looks at.
const RECORDS_PER_STEP: usize = if cfg!(test) { 5 } else { 48 };

/// What a sweep is to do with file data that only automatic history needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SweepAction {
    /// Leave it.
    Stay,
    /// Free its bytes, although an instant still sees it.
    Erase,
}

/// Sweeps the whole past, and returns about how many bytes that freed. `action_for` is asked about
/// each record that could be erased, and `on_kept` is told of each that is left as it was. Fails
/// with `Abandoned` if `proceed` returns false.
pub(crate) fn run(
    store: &Store,
    proceed: Proceed<'_>,
    action_for: &dyn Fn(&Past) -> SweepAction,
    on_kept: &mut dyn FnMut(&Past, NeededBy),
) -> Result<u64> {
    let (unswept, mut freed) = (store.state().totals().history.unswept, 0);
    let history_bytes = |step: &Step<'_>| {
        let history = step.totals().history;
        history.automatic_bytes.saturating_add(history.pinned_bytes)
    };
    lifetime::review(store, proceed)?;
    let mut from = Some(Key::new(Space::Past, ObjectId::default(), Field::Main));
    while let Some(start) = from.take() {
        let (kept, bytes);
        (kept, bytes, from) = store.run(|step| {
            let before = history_bytes(step);
            let batch = step.gather(&start, 1, RECORDS_PER_STEP, Past::from_record)?;
            let (next, mut kept) =
                (batch.last().map(|last| last.record_key().successor()), Vec::new());
            for past in batch {
                match needed_by::past_record(step, &past)? {
                    NeededBy::Nobody => past_records::remove(step, &past)?,
                    needed_by
                        if is_erasable(&past, needed_by)
                            && action_for(&past) == SweepAction::Erase =>
                    {
                        past_records::erase(step, &past)?
                    }
                    needed_by => {
                        let state = if needed_by == NeededBy::Pinned {
                            PastState::Pinned
                        } else {
                            PastState::Automatic
                        };
                        past_records::set_state(step, &past, state)?;
                        kept.push((past, needed_by));
                    }
                }
            }
            Ok((
                kept,
                before.saturating_sub(history_bytes(step)),
                next.filter(|next| **next > *start),
            ))
        })?;
        freed += bytes;
        kept.iter().for_each(|(past, needed_by)| on_kept(past, *needed_by));
        proceed().then_some(()).ok_or(Error::Abandoned)?;
    }
    from = Some(Key::new(Space::Loan, ObjectId::default(), Field::Main));
    while let Some(start) = from {
        from = store
            .run(|step| loans::remove_next_if_unused(step, &start))?
            .filter(|next| **next > *start);
        proceed().then_some(()).ok_or(Error::Abandoned)?;
    }
    store.run(|step| {
        // If another sweep was asked for while this one ran, that request stays.
        if unswept.is_some() && step.totals().history.unswept == unswept {
            step.totals_mut()?.history.unswept = None;
        }
        Ok(())
    })?;
    // The reclaimer may have stopped because there was no room for the history that freeing makes.
    // What held that history has gone, so let it try again.
    if matches!(unswept, Some((_, SweepCause::Release))) {
        store.tables().is_starved = false;
    }
    store.engine.holds.revisit(ObjectId::ROOT);
    Ok(freed)
}

/// Whether a past record is file data that only automatic history needs, and is not yet erased.
pub(crate) fn is_erasable(past: &Past, needed_by: NeededBy) -> bool {
    needed_by == NeededBy::History
        && past.state != PastState::Erased
        && matches!(past.field, Field::Inline | Field::Extent)
}
