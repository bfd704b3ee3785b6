//! Converting between the store's instants and the times of the host's clock.
//!
//! Instants always increase, but the host's clock can be set back. When it is, a new *era* begins,
//! whose instants run ahead of the clock by a fixed shift. The *time* of an instant is what the
//! clock showed then, and is what users give and see. Both have the type [`Instant`].
//! `tables::clock` has the eras.

use crate::base::error::{Refusal, Result};
use crate::base::units::Instant;
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::mvcc::instants;
use crate::mvcc::step::Step;
use crate::tables::clock::TOLERANCE;

/// A time up to this far in the future is taken to mean the present, since a client's clock may be
/// ahead of the host's.
const SKEW_MAX: u64 = 60 * Instant::SECOND;

/// The present time: that of the host's clock, or that of the last change if it is later. A commit
/// across servers can put the last change a little ahead.
pub fn now(step: &mut Step<'_>) -> Result<Instant> {
    let (_, shifted) = step.read_clock()?;
    let shift = step.clock().present_era(step.totals().clock).shift_nanos;
    Ok(step.totals().clock.max(shifted.into()).minus(shift))
}

/// The time from which the ages of instants are counted when history is thinned. It ignores a
/// recent jump of the clock forwards: that may be a mistake, and thinning cannot be undone.
pub(crate) fn trusted_now(step: &mut Step<'_>) -> Result<Instant> {
    let reading = Instant::from(step.read_clock()?.0);
    Ok(step.tables.readings.trusted(reading))
}

/// The instant that `time` is in the present era, or the era's start if that is later. All instants
/// after it have times later than `time`.
pub(crate) fn instant_in_present_era(step: &Step<'_>, time: Instant) -> Instant {
    let era = step.clock().present_era(step.totals().clock);
    time.plus(era.shift_nanos).max(era.after)
}

/// The instant that a user means by `time`. `None` if that time has not come yet.
///
/// If the clock was set back, it may have shown the time twice. The later occurrence is then
/// chosen, with two exceptions. The earlier one wins if it is exactly a retained instant, or if the
/// clock was set forwards again over the later one, so that nothing happened then.
pub fn instant_of(step: &mut Step<'_>, time: Instant) -> Result<Option<Instant>> {
    let (clock, now) = (step.clock(), now(step)?);
    let mut best = (time <= now.plus(TOLERANCE)).then(|| {
        let latest = clock.occurrences(time.min(now)).first().map(|&(at, _)| at);
        latest.unwrap_or(time)
    });
    // See whether an occurrence in an earlier era is a better answer.
    for (at, reached) in clock.occurrences(time) {
        if reached == Instant::NEVER {
            continue;
        }
        let Some(nearest) = instants::latest(step, at)? else { continue };
        if nearest == at {
            return Ok(Some(at));
        }
        let is_better = match best {
            // The time is in the future, but changes were made then, while the clock was ahead.
            None => clock.time_of(nearest) > now,
            // The present era has been past these times without any change, while the earlier era
            // has changes that are nearer to `time`.
            Some(later) => {
                let last = instants::latest(step, later.plus(reached.minus(time.0).0))?;
                let last = last.max(Some(step.totals().history.changed).filter(|&at| at <= later));
                let is_stale = |last| last <= later && clock.time_of(last) < clock.time_of(nearest);
                reached < now && last.is_some_and(is_stale)
            }
        };
        if is_better {
            best = Some(at);
        }
    }
    Ok(best.or_else(|| (time <= now.plus(SKEW_MAX)).then(|| current_instant(step))))
}

/// Advances the store's clock to `at`, the instant of a commit across servers. If that is in
/// another member's era, the step first waits for this store to adopt the era.
pub(crate) fn advance_to(step: &mut Step<'_>, at: Instant) -> Result<()> {
    if step.clock().era_to_adopt(step.totals().clock, at).is_some() {
        return Err(WouldBlock::new(WaitFor::Era(Some(at))).into());
    }
    let totals = step.totals_mut()?;
    totals.clock = at.max(totals.clock);
    Ok(())
}

/// The instant that the host's clock shows, or that of the last change if that is later.
pub fn current_instant(step: &Step<'_>) -> Instant {
    step.totals().clock.max(instant_in_present_era(step, step.clock().now().into()))
}

/// The instant that shows how things were at `when`: the latest retained one that is no later. If
/// nothing has changed since `when`, the present is made an instant. Fails with `BeforeHistory` if
/// there is none that early.
pub fn at(step: &mut Step<'_>, when: Instant) -> Result<Instant> {
    if when >= step.totals().history.changed && !step.state().is_read_only() {
        return instants::make_instant(step);
    }
    Ok(instants::latest(step, when)?.ok_or(Refusal::BeforeHistory)?)
}
