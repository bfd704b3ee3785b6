//! The retention policy: which instants of automatic history are kept as they get older.
//!
//! Invariants: a policy's tiers fill its array from the front, and each has a greater `grain` and a
//! greater `reach` than the one before.

use crate::base::error::Result;
use crate::base::units::Instant;
use std::time::Duration;

const TIERS_MAX: usize = 8;

/// One rule of a retention policy, such as "keep one instant an hour, for a week".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RetentionTier {
    /// Time is divided into intervals of this length, and only the last instant of each is kept.
    /// With a grain of zero, every instant is kept.
    pub grain: Duration,
    /// The age up to which this tier applies.
    pub reach: Duration,
}

/// How much automatic history is kept: up to 8 tiers, from the finest to the coarsest. An instant
/// is governed by the first tier that reaches its age, and is dropped if none does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RetentionPolicy([Option<RetentionTier>; TIERS_MAX]);

/// The tiers given to [`RetentionPolicy::new`] are too many, or are out of order.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "a retention policy has up to {TIERS_MAX} tiers, each coarser than the last and reaching \
     further back"
)]
pub struct BadRetentionPolicy;

/// A duration in nanoseconds, or `u64::MAX` if it has more.
pub(crate) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl RetentionPolicy {
    /// Keeps no automatic history.
    pub const OFF: Self = Self([None; TIERS_MAX]);
    /// Keeps every instant for an hour, one a minute for a day, one an hour for a week, and one a
    /// day for 30 days.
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

    /// A policy of up to 8 tiers. Each must have a greater grain and reach than the one before.
    pub fn new(tiers: &[RetentionTier]) -> Result<Self, BadRetentionPolicy> {
        let ascends = tiers.is_sorted_by(|a, b| a.grain < b.grain && a.reach < b.reach);
        if !ascends || tiers.len() > TIERS_MAX {
            return Err(BadRetentionPolicy);
        }
        Ok(Self(std::array::from_fn(|place| tiers.get(place).copied())))
    }

    /// The tiers, from the finest to the coarsest.
    pub fn tiers(&self) -> impl Iterator<Item = RetentionTier> {
        self.0.iter().flatten().copied()
    }

    /// Whether the policy has no tiers, and so keeps no automatic history.
    pub fn is_off(&self) -> bool {
        self.0[0].is_none()
    }

    /// Whether the instant `at` should be dropped, given that `next` is the one after it.
    ///
    /// An instant shows how things were until `next`, so its age counts from `next`. For example,
    /// if a store is idle for a year and then changes, its state before the change is still new
    /// history.
    pub(crate) fn is_surplus(&self, at: Instant, next: Instant, now: Instant) -> bool {
        match self.tiers().find(|tier| now.0.saturating_sub(next.0) <= nanos(tier.reach)) {
            _ if at == next => self.is_off(),
            Some(tier) => share_interval(at, next, tier.grain),
            None => true,
        }
    }
}

/// Whether two different instants fall in the same interval of length `grain`, so that only the
/// later one need be kept.
pub(crate) fn share_interval(a: Instant, b: Instant, grain: Duration) -> bool {
    a != b && !grain.is_zero() && a.0 / nanos(grain) == b.0 / nanos(grain)
}
