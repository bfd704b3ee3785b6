//! How instants relate to the host's clock, which can be set back, although they cannot.
//!
//! Instants begin as the clock's readings. When it is set back, a new *era* begins, whose instants
//! run ahead of it by a fixed shift. The *time* of an instant is always what the clock then showed.
//!
//! A shift is whole days, so that the members of a cluster, whose commits bear one instant, can
//! adopt one another's exactly.

use super::instants;
use crate::{
    Instant, ObjectId, Result, Stall, Store, Timestamp, Txn,
    block::decode,
    catalog::{
        Key,
        key::{Field, PREFIX_BYTES, Space},
    },
    stall::Need,
    state::State,
    txn::payload,
};
use borsh::{BorshDeserialize, BorshSerialize};

const DAY: u64 = 86_400 * Instant::SECOND;
/// Clocks that differ by no more than this agree.
const TOLERANCE: u64 = Instant::SECOND;
/// A client's clock may be this far ahead, and still mean the present.
const SKEW_MAX: u64 = 60 * Instant::SECOND;
/// A longer gap between two readings may be an error of the clock.
const LEAP_MIN: u64 = 600 * Instant::SECOND;
/// How long a leap must stand before history ages by it.
const PROBATION: u64 = 3600 * Instant::SECOND;

#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Era {
    /// It has the instants after this one.
    after: Instant,
    shift_nanos: u64,
    /// The time at which it began.
    began: Instant,
    /// The time that the era before it had reached.
    reached: Instant,
}

/// What has been seen of the host's clock since the store was opened.
#[derive(Default)]
pub(crate) struct Readings {
    /// `None` while the clock is not being watched.
    highest: Option<Instant>,
    /// The readings on either side of the last leap.
    leap: Option<(Instant, Instant)>,
}

fn key() -> Key {
    Key::new(Space::Era, ObjectId::default(), Field::Main)
}

fn era_of(store: &Store, at: Instant) -> Era {
    store.eras.read().iter().rfind(|era| era.after < at).copied().unwrap_or_default()
}

fn present_era(store: &Store, state: &State) -> Era {
    era_of(store, state.totals.clock.plus(1))
}

/// What the host's clock showed at an instant.
pub fn time_of(store: &Store, at: Instant) -> Instant {
    at.minus(era_of(store, at).shift_nanos)
}

/// Notes a reading. If the clock has been set back, the step waits for a new era.
fn observe(state: &mut State, reading: Instant) -> Result<()> {
    let Some(highest) = state.readings.highest else { return Ok(()) };
    if reading.plus(TOLERANCE) < highest && !state.read_only && state.totals.applying.is_none() {
        return Err(Stall::new(Need::Era(None)).into());
    } else if reading > highest.plus(LEAP_MIN) {
        state.readings.leap = Some((highest, reading));
    }
    state.readings.highest = Some(highest.max(reading));
    Ok(())
}

/// Returns the host's time, and that time shifted as the present era's instants are.
pub(crate) fn read_clock(store: &Store, state: &mut State) -> Result<(Timestamp, Timestamp)> {
    let wall = (store.clock)();
    observe(state, wall.into())?;
    let shift = (present_era(store, state).shift_nanos / Instant::SECOND).cast_signed();
    Ok((wall, Timestamp { seconds: wall.seconds.saturating_add(shift), ..wall }))
}

/// The host's time, or that of the last change if a commit across servers has put that ahead.
pub fn now(tx: &mut Txn<'_>) -> Result<Instant> {
    let (_, shifted) = read_clock(tx.store, tx.state)?;
    let shift = present_era(tx.store, tx.state).shift_nanos;
    Ok(tx.state.totals.clock.max(shifted.into()).minus(shift))
}

/// The time that history's ages are counted from. A clock that has leapt ahead may yet be corrected,
/// and what was thinned would not come back.
pub(super) fn trusted_now(tx: &mut Txn<'_>) -> Result<Instant> {
    let reading = Instant::from(read_clock(tx.store, tx.state)?.0);
    Ok(match tx.state.readings.leap {
        Some((from, to)) if reading < to.plus(PROBATION) => from.plus(reading.minus(to.0).0),
        _ => reading,
    })
}

/// An instant such that all later ones have later times than `time`.
pub(super) fn last_by(tx: &Txn<'_>, time: Instant) -> Instant {
    let era = present_era(tx.store, tx.state);
    time.plus(era.shift_nanos).max(era.after)
}

/// The instants at which the clock showed `time`, the latest first. Each comes with the last
/// time of its era.
fn occurrences(store: &Store, time: Instant) -> Vec<(Instant, Instant)> {
    let (mut found, mut end, mut reached) = (Vec::new(), Instant::NEVER, Instant::NEVER);
    for era in store.eras.read().iter().rev().chain([&Era::default()]) {
        if (era.began..=reached).contains(&time) {
            found.push((time.plus(era.shift_nanos).min(end), reached));
        }
        (end, reached) = (era.after, era.reached);
    }
    found
}

/// Every instant that has this time, the latest first.
pub fn instants_of(store: &Store, time: Instant) -> Vec<Instant> {
    occurrences(store, time).into_iter().map(|(at, _)| at).collect()
}

/// The instant that a time means. `None` if it has not come yet.
///
/// Of a time that the clock has shown twice this is the later, unless it names a retained instant
/// exactly, or the clock has since leapt over it.
pub fn instant_of(tx: &mut Txn<'_>, time: Instant) -> Result<Option<Instant>> {
    let (store, now) = (tx.store, now(tx)?);
    let mut meant = (time <= now.plus(TOLERANCE)).then(|| {
        let latest = occurrences(store, time.min(now)).first().map(|&(at, _)| at);
        latest.unwrap_or(time)
    });
    for (at, reached) in occurrences(store, time) {
        if reached == Instant::NEVER {
            continue;
        }
        let Some(nearest) = instants::latest(tx, at)? else { continue };
        if nearest == at {
            return Ok(Some(at));
        }
        let is_better = match meant {
            // It lies among the changes that were made while the clock was ahead.
            None => time_of(store, nearest) > now,
            Some(later) => {
                let last = instants::latest(tx, later.plus(reached.minus(time.0).0))?;
                let last =
                    last.max(Some(tx.state.totals.history.changed).filter(|&at| at <= later));
                let is_stale =
                    |last| last <= later && time_of(store, last) < time_of(store, nearest);
                reached < now && last.is_some_and(is_stale)
            }
        };
        if is_better {
            meant = Some(at);
        }
    }
    Ok(meant.or_else(|| (time <= now.plus(SKEW_MAX)).then(|| instants::now(tx))))
}

/// The era that an instant of another server's belongs to, if that is ahead of the present one.
fn adopted(store: &Store, state: &State, at: Instant) -> Option<Era> {
    let reading = Instant::from((store.clock)());
    let shift_nanos = at.minus(reading.0).plus(DAY / 2).0 / DAY * DAY;
    let began = at.minus(shift_nanos).min(reading);
    (shift_nanos > era_of(store, at).shift_nanos && at > state.totals.clock).then(|| Era {
        after: at.previous(),
        shift_nanos,
        began,
        reached: reading,
    })
}

/// Moves the store's clock on to the instant of a commit across servers.
pub(crate) fn advance_to(tx: &mut Txn<'_>, at: Instant) -> Result<()> {
    if adopted(tx.store, tx.state, at).is_some() {
        return Err(Stall::new(Need::Era(Some(at))).into());
    }
    let totals = tx.totals_mut()?;
    totals.clock = at.max(totals.clock);
    Ok(())
}

/// The era that begins now, if the host's clock has been set back.
fn corrected(store: &Store, state: &State) -> Option<Era> {
    let (reading, after) = (Instant::from((store.clock)()), state.totals.clock);
    let highest = state.readings.highest.filter(|&highest| reading.plus(TOLERANCE) < highest)?;
    let shift_nanos = (after.minus(reading.0).0 / DAY + 1).saturating_mul(DAY);
    let shift_nanos = shift_nanos.max(present_era(store, state).shift_nanos);
    Some(Era { after, shift_nanos, began: reading, reached: time_of(store, after).min(highest) })
}

/// Begins the era that another server's instant calls for, or with none the one that the host's clock does.
pub(crate) fn begin_era(store: &Store, foreign: Option<Instant>) -> Result<()> {
    store.upgrade()?;
    store.run(|tx| {
        let era = match foreign {
            Some(at) => adopted(store, tx.state, at),
            None => corrected(store, tx.state),
        };
        let Some(era) = era else { return Ok(()) };
        let highest = tx.state.readings.highest.take();
        // The step's own instant is no change's, so the era begins after it.
        let recorded = tx.instant().and_then(|now| {
            let era = Era { after: era.after.max(now), ..era };
            tx.put(key().numbered(era.after.0), &era, &[]).map(|()| era)
        });
        tx.state.readings.highest = highest;
        let (era, mut eras) = (recorded?, store.eras.write());
        tx.is_unconditional = true;
        eras.retain(|earlier| earlier.after != era.after);
        eras.push(era);
        eras.sort_by_key(|era| era.after);
        if foreign.is_none() {
            tx.state.readings = Readings { highest: Some(era.began), leap: None };
            tracing::warn!(
                seconds = highest.unwrap_or_default().minus(era.began.0).0 / Instant::SECOND,
                "the host's clock has gone back; earlier changes keep the times that it showed then"
            );
        }
        Ok(())
    })
}

/// Reads the eras of a store that has just been recovered, and begins to watch the clock.
pub(crate) fn resume(store: &Store) -> Result<()> {
    *store.eras.write() = store.run_committing(|tx| {
        tx.gather(&key(), PREFIX_BYTES, usize::MAX, |_, value| decode(payload(value)?))
    })?;
    store.run_committing(|tx| {
        let (clock, era) = (tx.state.totals.clock, present_era(store, tx.state));
        tx.state.readings.highest.get_or_insert(clock.minus(era.shift_nanos).max(era.began));
        read_clock(store, tx.state).map(drop)
    })
}
