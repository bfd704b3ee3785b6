//! The host's clock, and the eras that relate the store's instants to it.
//!
//! Instants must always increase, but the host's clock can be set back. When it is, a new *era*
//! begins, whose instants run ahead of the clock by a fixed *shift*. The *time* of an instant,
//! which users see, is the instant minus its era's shift: what the clock showed then. Both times
//! and instants have the type [`Instant`], and all durations here are in nanoseconds.
//!
//! Invariants: eras are sorted by `after`, and no two have the same. A shift is a whole number of
//! days, so that one member of a cluster can work out another's exactly.

use crate::base::error::Result;
use crate::base::units::{Instant, Timestamp};
use crate::base::would_block::{WaitFor, WouldBlock};
use borsh::{BorshDeserialize, BorshSerialize};
use parking_lot::RwLock;

const DAY: u64 = 86_400 * Instant::SECOND;
/// The clock may go back by this much without beginning a new era.
pub(crate) const TOLERANCE: u64 = Instant::SECOND;
/// If the clock advances by more than this between two readings, it may have been set wrongly.
const JUMP_MIN: u64 = 600 * Instant::SECOND;
/// For this long after such a jump, history is aged as if the jump had not happened.
const JUMP_DISTRUST: u64 = 3600 * Instant::SECOND;

/// A span of instants that all have the same shift. It lasts until the next era begins. The default
/// value is the first era, which has no shift and is not stored.
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Era {
    /// The era's instants are those later than this one.
    pub after: Instant,
    /// How far its instants are ahead of the host's clock.
    pub shift_nanos: u64,
    /// What the host's clock showed when the era began.
    pub began: Instant,
    /// The last time of the previous era: what the clock showed before it was set back.
    pub reached: Instant,
}

/// What has been seen of the host's clock since the store was opened.
#[derive(Default)]
pub(crate) struct Readings {
    /// The latest time that the clock has shown in this era. `None` turns the checks off, as during
    /// recovery.
    highest: Option<Instant>,
    /// The readings just before and just after the last jump forwards.
    jump: Option<(Instant, Instant)>,
}

impl Readings {
    /// Notes a reading of the clock. If the clock has been set back and `may_wait` is true, this
    /// fails with the error that makes the step wait until a new era has begun.
    pub(crate) fn observe(&mut self, reading: Instant, may_wait: bool) -> Result<()> {
        let Some(highest) = self.highest else { return Ok(()) };
        if reading.plus(TOLERANCE) < highest && may_wait {
            return Err(WouldBlock::new(WaitFor::Era(None)).into());
        } else if reading > highest.plus(JUMP_MIN) {
            self.jump = Some((highest, reading));
        }
        self.highest = Some(highest.max(reading));
        Ok(())
    }

    /// Returns `reading` without the last jump forwards, if that jump is recent and so may yet be
    /// corrected. Ten minutes after a jump from 2030 to 2040, this gives ten minutes after the last
    /// reading of 2030.
    pub(crate) fn trusted(&self, reading: Instant) -> Instant {
        match self.jump {
            Some((from, to)) if reading < to.plus(JUMP_DISTRUST) => {
                from.plus(reading.minus(to.0).0)
            }
            _ => reading,
        }
    }

    /// Sets the reading that later ones are compared with, or with `None` stops comparing. Returns
    /// the former one.
    pub(crate) fn replace_highest(&mut self, highest: Option<Instant>) -> Option<Instant> {
        std::mem::replace(&mut self.highest, highest)
    }

    /// Begins to watch a clock that has shown `highest`.
    pub(crate) fn starting_at(highest: Instant) -> Self {
        Self { highest: Some(highest), jump: None }
    }
}

/// The host's clock, and the eras that relate the store's instants to it.
pub(crate) struct HostClock {
    /// Reads the host's clock, or a test's.
    read: fn() -> Timestamp,
    /// In ascending order. This has a lock of its own, so that a time can be shown outside a step.
    eras: RwLock<Vec<Era>>,
}

impl HostClock {
    pub(crate) fn new(read: fn() -> Timestamp) -> Self {
        Self { read, eras: RwLock::default() }
    }

    pub(crate) fn now(&self) -> Timestamp {
        (self.read)()
    }

    /// Adds an era, in place of any that begins after the same instant.
    pub(crate) fn add_era(&self, era: Era) {
        let mut eras = self.eras.write();
        eras.retain(|earlier| earlier.after != era.after);
        eras.push(era);
        eras.sort_by_key(|era| era.after);
    }

    /// The era that the instant `at` belongs to.
    fn era_of(&self, at: Instant) -> Era {
        self.eras.read().iter().rfind(|era| era.after < at).copied().unwrap_or_default()
    }

    /// The era of the instants that follow `latest`, which is the store's last one.
    pub(crate) fn present_era(&self, latest: Instant) -> Era {
        self.era_of(latest.plus(1))
    }

    /// What the host's clock showed at an instant.
    pub(crate) fn time_of(&self, at: Instant) -> Instant {
        at.minus(self.era_of(at).shift_nanos)
    }

    /// The instants at which the clock showed `time`, the latest first. There are several if the
    /// clock was set back over that time. Each is paired with the last time of its era, which is
    /// [`Instant::NEVER`] for the present era.
    pub(crate) fn occurrences(&self, time: Instant) -> Vec<(Instant, Instant)> {
        let (mut found, mut end, mut reached) = (Vec::new(), Instant::NEVER, Instant::NEVER);
        for era in self.eras.read().iter().rev().chain([&Era::default()]) {
            if (era.began..=reached).contains(&time) {
                found.push((time.plus(era.shift_nanos).min(end), reached));
            }
            (end, reached) = (era.after, era.reached);
        }
        found
    }

    /// The era that this store must begin before it can use `at`, the instant of a commit across
    /// members. `None` if its own shift is large enough. `latest` is this store's last instant.
    pub(crate) fn era_to_adopt(&self, latest: Instant, at: Instant) -> Option<Era> {
        let reading = Instant::from(self.now());
        // The members' clocks roughly agree, so the other's shift is the nearest whole day.
        let shift_nanos = at.minus(reading.0).plus(DAY / 2).0 / DAY * DAY;
        let began = at.minus(shift_nanos).min(reading);
        (shift_nanos > self.era_of(at).shift_nanos && at > latest).then(|| Era {
            after: at.previous(),
            shift_nanos,
            began,
            reached: reading,
        })
    }

    /// The era to begin if the clock has been set back, or `None` if it has not. `after` is the
    /// store's last instant. The shift is the fewest days that put new instants after that one, and
    /// is never less than the present shift.
    pub(crate) fn era_after_setback(&self, after: Instant, readings: &Readings) -> Option<Era> {
        let reading = Instant::from(self.now());
        let highest = readings.highest.filter(|&highest| reading.plus(TOLERANCE) < highest)?;
        let shift_nanos = (after.minus(reading.0).0 / DAY + 1).saturating_mul(DAY);
        let shift_nanos = shift_nanos.max(self.present_era(after).shift_nanos);
        Some(Era { after, shift_nanos, began: reading, reached: self.time_of(after).min(highest) })
    }
}
