//! Thinning: dropping instants. This frees no file data itself. It asks for a sweep, which frees
//! the past records that only those instants could see.
//!
//! Invariants: the instant of a snapshot is never dropped, and nor, while history is on, is that of
//! the latest change.

use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::retention;
use crate::base::units::Instant;
use crate::features::history::eras;
use crate::format::totals::SweepCause;
use crate::mvcc::past_records::request_sweep;
use crate::mvcc::step::Step;
use crate::mvcc::{calendar, instants, snapshot};
use crate::store::handle::Store;

/// How many instants one step looks at.
const INSTANTS_PER_STEP: usize = if cfg!(test) { 3 } else { 128 };

/// Which instants [`prune`] keeps even if they are surplus.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sparing {
    /// Only those of snapshots. This is for when space is short.
    Snapshots,
    /// Also those that a client is reading.
    SnapshotsAndReaders,
}

/// Goes through the instants from `from` backwards, and drops each for which `is_surplus(at, next)`
/// is true. Returns how many it dropped.
///
/// `next` is the instant that was asked about before, and so is when the state at `at` ended. For
/// the first, it is `from` or the time of the last change, whichever is earlier.
pub(crate) fn prune(
    store: &Store,
    from: Instant,
    sparing: Sparing,
    proceed: Proceed<'_>,
    mut is_surplus: impl FnMut(Instant, Instant) -> bool,
) -> Result<u64> {
    let mut next = from.min(store.state().totals().history.changed);
    let (mut from, mut dropped) = (Some(from), 0);
    while let Some(start) = from {
        let batch = store.run(|step| instants::back_from(step, start, INSTANTS_PER_STEP))?;
        from = batch
            .last()
            .and_then(|last| last.0.checked_sub(1))
            .map(Instant)
            .filter(|&from| from < start);
        let mut surplus = batch;
        surplus.retain(|&at| is_surplus(at, std::mem::replace(&mut next, at).max(at)));
        dropped += store.run(|step| {
            surplus
                .iter()
                .map(|&at| drop_one(step, at, sparing).map(u64::from))
                .sum::<Result<u64>>()
        })?;
        if !proceed() {
            return Err(Error::Abandoned);
        }
    }
    Ok(dropped)
}

/// Drops one instant, unless it must be kept or has gone already. Says whether it did.
fn drop_one(step: &mut Step<'_>, at: Instant, sparing: Sparing) -> Result<bool> {
    let is_read = step.tables.readers.is_read(at);
    // The instant of the latest change holds no past records, and if it were dropped nothing would
    // make it again.
    let is_present = at == step.totals().history.changed && !step.retention().is_off();
    if is_present
        || (is_read && sparing == Sparing::SnapshotsAndReaders)
        || snapshot::first_from(step, at)? == Some(at)
        || instants::latest(step, at)? != Some(at)
    {
        return Ok(false);
    }
    step.delete(instants::key(at))?;
    step.totals_mut()?.history.count_instant(-1);
    request_sweep(step, SweepCause::Thinning).map(|()| true)
}

/// Drops all automatic history: every instant that may be dropped.
pub(crate) fn drop_automatic(store: &Store) -> Result<()> {
    prune(store, Instant::NEVER, Sparing::Snapshots, &mut || true, |_, _| true).map(drop)
}

/// Drops the instants that the retention policy no longer wants, and returns how many.
pub(crate) fn thin(store: &Store, proceed: Proceed<'_>) -> Result<u64> {
    let policy = store.ladder;
    // The first tier may keep every instant up to some age. Those need not be looked at.
    let keep_all = policy.tiers().next().filter(|tier| tier.grain.is_zero());
    let (now, from) = store.run(|step| {
        let now = calendar::trusted_now(step)?;
        let keep_all_after = keep_all.map(|tier| {
            calendar::instant_in_present_era(step, now.minus(retention::nanos(tier.reach)))
        });
        Ok((now, keep_all_after.unwrap_or(Instant::NEVER)))
    })?;
    prune(store, from, Sparing::SnapshotsAndReaders, proceed, |at, next| {
        let [began, ended] = [at, next].map(|at| eras::time_of(store, at));
        // A state cannot have ended before it began, whatever the clock showed.
        let ended = if at == next { began } else { ended.max(began.plus(1)) };
        // The first instant is kept: the scan did not see the next one, so its end is not known.
        next != from && policy.is_surplus(began, ended, now)
    })
}
