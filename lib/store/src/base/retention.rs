//! How history thins with age.

use crate::base::error::Result;
use crate::base::units::Instant;
use std::time::Duration;

const TIERS_MAX: usize = 8;

/// Up to an age of `reach`, the last instant in each `grain` of time is retained. With a grain of
/// zero, all are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RetentionTier {
    pub grain: Duration,
    pub reach: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RetentionPolicy([Option<RetentionTier>; TIERS_MAX]);

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "a retention policy has up to {TIERS_MAX} tiers, each coarser than the last and reaching further back"
)]
pub struct BadRetentionPolicy;

pub(crate) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl RetentionPolicy {
    /// There is no automatic history.
    pub const OFF: Self = Self([None; TIERS_MAX]);
    pub const DEFAULT: Self = {
        const fn tier(grain_minutes: u64, reach_hours: u64) -> Option<RetentionTier> {
            Some(RetentionTier {
                grain: Duration::from_mins(grain_minutes),
                reach: Duration::from_hours(reach_hours),
            })
        }
        Self([
            tier(0, 1),
            tier(1, 24),
            tier(60, 7 * 24),
            tier(24 * 60, 30 * 24),
            None,
            None,
            None,
            None,
        ])
    };

    pub fn new(tiers: &[RetentionTier]) -> Result<Self, BadRetentionPolicy> {
        let ascends = tiers.is_sorted_by(|a, b| a.grain < b.grain && a.reach < b.reach);
        if !ascends || tiers.len() > TIERS_MAX {
            return Err(BadRetentionPolicy);
        }
        Ok(Self(std::array::from_fn(|place| tiers.get(place).copied())))
    }

    pub fn tiers(&self) -> impl Iterator<Item = RetentionTier> {
        self.0.iter().flatten().copied()
    }

    pub fn is_off(&self) -> bool {
        self.0[0].is_none()
    }

    /// An instant shows how things were until the `next`, so its age counts from then. The last state
    /// of a store that was idle for a year is not old when it finally changes.
    pub(crate) fn is_surplus(&self, at: Instant, next: Instant, now: Instant) -> bool {
        match self.tiers().find(|tier| now.0.saturating_sub(next.0) <= nanos(tier.reach)) {
            _ if at == next => self.is_off(),
            Some(tier) => share_interval(at, next, tier.grain),
            None => true,
        }
    }
}

pub(crate) fn share_interval(a: Instant, b: Instant, grain: Duration) -> bool {
    a != b && !grain.is_zero() && a.0 / nanos(grain) == b.0 / nanos(grain)
}
