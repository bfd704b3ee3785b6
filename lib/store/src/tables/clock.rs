//! TODO

use crate::base::error::Result;
use crate::base::units::{Instant, Timestamp};
use crate::base::would_block::{WaitFor, WouldBlock};
use borsh::{BorshDeserialize, BorshSerialize};
use parking_lot::RwLock;

const DAY: u64 = 86_400 * Instant::SECOND;
/// Clocks that differ by no more than this agree.
pub(crate) const TOLERANCE: u64 = Instant::SECOND;
/// A longer gap between two readings may be an error of the clock.
const LEAP_MIN: u64 = 600 * Instant::SECOND;
/// How long a leap must stand before history ages by it.
const PROBATION: u64 = 3600 * Instant::SECOND;

#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Era {
    /// It has the instants after this one.
    pub after: Instant,
    /// How far its instants are ahead of the host's clock.
    pub shift_nanos: u64,
    /// The time at which it began.
    pub began: Instant,
    /// The time that the era before it had reached.
    pub reached: Instant,
}

/// What has been seen of the host's clock since the store was opened.
#[derive(Default)]
pub(crate) struct Readings {
    /// `None` while the clock is not being watched.
    highest: Option<Instant>,
    /// The readings on either side of the last leap.
    leap: Option<(Instant, Instant)>,
}

impl Readings {
    /// Notes a reading. If the clock has been set back and the step `may_wait`, it waits for a new era.
    pub(crate) fn observe(&mut self, reading: Instant, may_wait: bool) -> Result<()> {
        let Some(highest) = self.highest else { return Ok(()) };
        if reading.plus(TOLERANCE) < highest && may_wait {
            return Err(WouldBlock::new(WaitFor::Era(None)).into());
        } else if reading > highest.plus(LEAP_MIN) {
            self.leap = Some((highest, reading));
        }
        self.highest = Some(highest.max(reading));
        Ok(())
    }

    /// A reading, less the last leap ahead if that is recent and so may yet be corrected.
    pub(crate) fn trusted(&self, reading: Instant) -> Instant {
        match self.leap {
            Some((from, to)) if reading < to.plus(PROBATION) => from.plus(reading.minus(to.0).0),
            _ => reading,
        }
    }

    /// Sets the reading that later ones are compared with, or with `None` stops comparing. Returns the
    /// former one.
    pub(crate) fn replace_highest(&mut self, highest: Option<Instant>) -> Option<Instant> {
        std::mem::replace(&mut self.highest, highest)
    }

    /// Begins to watch a clock that has shown `highest`.
    pub(crate) fn starting_at(highest: Instant) -> Self {
        Self { highest: Some(highest), leap: None }
    }
}

/// The host's clock, and the eras that relate the store's instants to it.
pub(crate) struct HostClock {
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

    /// The instants at which the clock showed `time`, the latest first. Each comes with the last
    /// time of its era.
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

    /// The era that another member's instant `at` belongs to, if that is ahead of this store's era.
    /// `latest` is this store's last instant.
    pub(crate) fn era_to_adopt(&self, latest: Instant, at: Instant) -> Option<Era> {
        let reading = Instant::from(self.now());
        let shift_nanos = at.minus(reading.0).plus(DAY / 2).0 / DAY * DAY;
        let began = at.minus(shift_nanos).min(reading);
        (shift_nanos > self.era_of(at).shift_nanos && at > latest).then(|| Era {
            after: at.previous(),
            shift_nanos,
            began,
            reached: reading,
        })
    }

    /// The era that is to begin `after` the store's last instant, if the clock has been set back.
    pub(crate) fn era_after_setback(&self, after: Instant, readings: &Readings) -> Option<Era> {
        let reading = Instant::from(self.now());
        let highest = readings.highest.filter(|&highest| reading.plus(TOLERANCE) < highest)?;
        let shift_nanos = (after.minus(reading.0).0 / DAY + 1).saturating_mul(DAY);
        let shift_nanos = shift_nanos.max(self.present_era(after).shift_nanos);
        Some(Era { after, shift_nanos, began: reading, reached: self.time_of(after).min(highest) })
    }
}
