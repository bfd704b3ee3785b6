//! TODO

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

/// Drops every instant that is not a snapshot's.
pub(crate) fn drop_automatic(store: &Store) -> Result<()> {
    prune(store, Instant::NEVER, Sparing::Snapshots, &mut || true, |_, _| true).map(drop)
}

const INSTANTS_PER_STEP: usize = if cfg!(test) { 3 } else { 128 };

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sparing {
    Snapshots,
    SnapshotsAndReaders,
}

/// Asks about each instant from `from` backwards, giving the next later one or else the time of the
/// last change, and drops those that `is_surplus`. Returns how many it dropped.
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

fn drop_one(step: &mut Step<'_>, at: Instant, sparing: Sparing) -> Result<bool> {
    let is_read = step.tables.readers.is_read(at);
    // The present costs nothing to retain, and would not be marked again.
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

/// Drops the instants that the ladder has no place for.
pub(crate) fn thin(store: &Store, proceed: Proceed<'_>) -> Result<u64> {
    let policy = store.ladder;
    let whole = policy.tiers().next().filter(|tier| tier.grain.is_zero());
    let (now, from) = store.run(|step| {
        let now = calendar::trusted_now(step)?;
        let young =
            whole.map(|tier| calendar::last_by(step, now.minus(retention::nanos(tier.reach))));
        Ok((now, young.unwrap_or(Instant::NEVER)))
    })?;
    prune(store, from, Sparing::SnapshotsAndReaders, proceed, |at, next| {
        let [began, ended] = [at, next].map(|at| eras::time_of(store, at));
        // A state cannot have ended before it began, whatever the clock showed.
        let ended = if at == next { began } else { ended.max(began.plus(1)) };
        // The instant after the first one asked about is not known.
        next != from && policy.is_surplus(began, ended, now)
    })
}
