//! How history thins with age.

use super::{
    Proceed, calendar,
    instants::{self, Sparing},
};
use crate::{Instant, Result, Store};
use std::time::Duration;

const RUNGS_MAX: usize = 8;

/// Up to an age of `reach`, the last instant in each `grain` of time is retained. With a grain of
/// zero, all are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rung {
    pub grain: Duration,
    pub reach: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ladder([Option<Rung>; RUNGS_MAX]);

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "a ladder has up to {RUNGS_MAX} rungs, each coarser than the last and reaching further back"
)]
pub struct BadLadder;

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Ladder {
    /// There is no automatic history.
    pub const OFF: Self = Self([None; RUNGS_MAX]);
    pub const DEFAULT: Self = {
        const fn rung(grain_minutes: u64, reach_hours: u64) -> Option<Rung> {
            Some(Rung {
                grain: Duration::from_mins(grain_minutes),
                reach: Duration::from_hours(reach_hours),
            })
        }
        Self([
            rung(0, 1),
            rung(1, 24),
            rung(60, 7 * 24),
            rung(24 * 60, 30 * 24),
            None,
            None,
            None,
            None,
        ])
    };

    pub fn new(rungs: &[Rung]) -> Result<Self, BadLadder> {
        let ascends = rungs.is_sorted_by(|a, b| a.grain < b.grain && a.reach < b.reach);
        if !ascends || rungs.len() > RUNGS_MAX {
            return Err(BadLadder);
        }
        Ok(Self(std::array::from_fn(|place| rungs.get(place).copied())))
    }

    pub fn rungs(&self) -> impl Iterator<Item = Rung> {
        self.0.iter().flatten().copied()
    }

    pub fn is_off(&self) -> bool {
        self.0[0].is_none()
    }

    /// An instant shows how things were until the `next`, so its age counts from then. The last state
    /// of a store that was idle for a year is not old when it finally changes.
    pub(crate) fn is_surplus(&self, at: Instant, next: Instant, now: Instant) -> bool {
        match self.rungs().find(|rung| now.0.saturating_sub(next.0) <= nanos(rung.reach)) {
            _ if at == next => self.is_off(),
            Some(rung) => share_grain(at, next, rung.grain),
            None => true,
        }
    }
}

pub(super) fn share_grain(a: Instant, b: Instant, grain: Duration) -> bool {
    a != b && !grain.is_zero() && a.0 / nanos(grain) == b.0 / nanos(grain)
}

/// Drops the instants that the ladder has no place for.
pub(super) fn thin(store: &Store, proceed: Proceed<'_>) -> Result<u64> {
    let ladder = store.ladder;
    let whole = ladder.rungs().next().filter(|rung| rung.grain.is_zero());
    let (now, from) = store.run(|tx| {
        let now = calendar::trusted_now(tx)?;
        let young = whole.map(|rung| calendar::last_by(tx, now.minus(nanos(rung.reach))));
        Ok((now, young.unwrap_or(Instant::NEVER)))
    })?;
    instants::prune(store, from, Sparing::SnapshotsAndReaders, proceed, |at, next| {
        let [began, ended] = [at, next].map(|at| calendar::time_of(store, at));
        // A state cannot have ended before it began, whatever the clock showed.
        let ended = if at == next { began } else { ended.max(began.plus(1)) };
        // The instant after the first one asked about is not known.
        next != from && ladder.is_surplus(began, ended, now)
    })
}
