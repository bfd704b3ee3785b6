//! One pass over the past, in small steps, which frees what nobody can see any more.

use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::units::ObjectId;
use crate::format::key::{Field, Key, Space};
use crate::format::past::{Past, PastState};
use crate::format::totals::SweepCause;
use crate::mvcc::needed_by::{self, NeededBy};
use crate::mvcc::step::Step;
use crate::mvcc::{loans, past_records};
use crate::store::handle::Store;

const RECORDS_PER_STEP: usize = if cfg!(test) { 5 } else { 48 };

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SweepAction {
    Stay,
    Erase,
}

/// `fate` is asked about each record that could be erased, and `remains` is told of each that stays.
/// Returns about how many bytes were freed.
pub(crate) fn run(
    store: &Store,
    proceed: Proceed<'_>,
    fate: &dyn Fn(&Past) -> SweepAction,
    remains: &mut dyn FnMut(&Past, NeededBy),
) -> Result<u64> {
    let (unswept, mut freed) = (store.state().totals().history.unswept, 0);
    let footprint = |step: &Step<'_>| {
        let history = step.totals().history;
        history.yielding_bytes.saturating_add(history.pinned_bytes)
    };
    let mut from = Some(Key::new(Space::Past, ObjectId::default(), Field::Main));
    while let Some(start) = from.take() {
        let (stayed, bytes);
        (stayed, bytes, from) = store.run(|step| {
            let before = footprint(step);
            let batch = step.gather(&start, 1, RECORDS_PER_STEP, Past::from_record)?;
            let (next, mut stayed) =
                (batch.last().map(|last| last.record_key().successor()), Vec::new());
            for past in batch {
                match needed_by::past_record(step, &past)? {
                    NeededBy::Nobody => past_records::remove(step, &past)?,
                    needed_by
                        if is_erasable(&past, needed_by) && fate(&past) == SweepAction::Erase =>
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
                        stayed.push((past, needed_by));
                    }
                }
            }
            Ok((
                stayed,
                before.saturating_sub(footprint(step)),
                next.filter(|next| **next > *start),
            ))
        })?;
        freed += bytes;
        stayed.iter().for_each(|(past, needed_by)| remains(past, *needed_by));
        proceed().then_some(()).ok_or(Error::Abandoned)?;
    }
    from = Some(Key::new(Space::Loan, ObjectId::default(), Field::Main));
    while let Some(start) = from {
        from = store.run(|step| loans::settle_next(step, &start))?.filter(|next| **next > *start);
        proceed().then_some(()).ok_or(Error::Abandoned)?;
    }
    store.run(|step| {
        if unswept.is_some() && step.totals().history.unswept == unswept {
            step.totals_mut()?.history.unswept = None;
        }
        Ok(())
    })?;
    // The reclaimer may have stopped for lack of room for the history that it makes.
    if matches!(unswept, Some((_, SweepCause::Release))) {
        store.tables().is_starved = false;
    }
    store.engine.holds.revisit(ObjectId::ROOT);
    Ok(freed)
}

pub(crate) fn is_erasable(past: &Past, needed_by: NeededBy) -> bool {
    needed_by == NeededBy::History
        && past.state != PastState::Erased
        && matches!(past.field, Field::Inline | Field::Extent)
}
