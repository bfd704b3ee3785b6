//! How instants relate to the host's clock, which can be set back, although they cannot.
//!
//! Instants begin as the clock's readings. When it is set back, a new *era* begins, whose instants
//! run ahead of it by a fixed shift. The *time* of an instant is always what the clock then showed.
//!
//! A shift is whole days, so that the members of a cluster, whose commits bear one instant, can
//! adopt one another's exactly.

use crate::base::error::{Refusal, Result};
use crate::base::units::Instant;
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::mvcc::instants;
use crate::mvcc::step::Step;
use crate::tables::clock::TOLERANCE;

/// A client's clock may be this far ahead, and still mean the present.
const SKEW_MAX: u64 = 60 * Instant::SECOND;

/// The host's time, or that of the last change if a commit across servers has put that ahead.
pub fn now(step: &mut Step<'_>) -> Result<Instant> {
    let (_, shifted) = step.read_clock()?;
    let shift = step.clock().present_era(step.totals().clock).shift_nanos;
    Ok(step.totals().clock.max(shifted.into()).minus(shift))
}

/// The time that history's ages are counted from. A clock that has leapt ahead may yet be corrected,
/// and what was thinned would not come back.
pub(crate) fn trusted_now(step: &mut Step<'_>) -> Result<Instant> {
    let reading = Instant::from(step.read_clock()?.0);
    Ok(step.tables.readings.trusted(reading))
}

/// An instant such that all later ones have later times than `time`.
pub(crate) fn last_by(step: &Step<'_>, time: Instant) -> Instant {
    let era = step.clock().present_era(step.totals().clock);
    time.plus(era.shift_nanos).max(era.after)
}

/// The instant that a time means. `None` if it has not come yet.
///
/// Of a time that the clock has shown twice this is the later, unless it names a retained instant
/// exactly, or the clock has since leapt over it.
pub fn instant_of(step: &mut Step<'_>, time: Instant) -> Result<Option<Instant>> {
    let (clock, now) = (step.clock(), now(step)?);
    let mut meant = (time <= now.plus(TOLERANCE)).then(|| {
        let latest = clock.occurrences(time.min(now)).first().map(|&(at, _)| at);
        latest.unwrap_or(time)
    });
    for (at, reached) in clock.occurrences(time) {
        if reached == Instant::NEVER {
            continue;
        }
        let Some(nearest) = instants::latest(step, at)? else { continue };
        if nearest == at {
            return Ok(Some(at));
        }
        let is_better = match meant {
            // It lies among the changes that were made while the clock was ahead.
            None => clock.time_of(nearest) > now,
            Some(later) => {
                let last = instants::latest(step, later.plus(reached.minus(time.0).0))?;
                let last = last.max(Some(step.totals().history.changed).filter(|&at| at <= later));
                let is_stale = |last| last <= later && clock.time_of(last) < clock.time_of(nearest);
                reached < now && last.is_some_and(is_stale)
            }
        };
        if is_better {
            meant = Some(at);
        }
    }
    Ok(meant.or_else(|| (time <= now.plus(SKEW_MAX)).then(|| current_instant(step))))
}

/// Moves the store's clock on to the instant of a commit across servers.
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
    step.totals().clock.max(last_by(step, step.clock().now().into()))
}

/// The instant that shows how things were at `when`: the nearest that is no later.
pub fn at(step: &mut Step<'_>, when: Instant) -> Result<Instant> {
    if when >= step.totals().history.changed && !step.state().is_read_only() {
        return instants::make_instant(step);
    }
    Ok(instants::latest(step, when)?.ok_or(Refusal::BeforeHistory)?)
}
