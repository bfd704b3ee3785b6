//! The delegation that the mount holds, if any: its credit, its object numbers and its clock.
//!
//! The inode table records which objects belong to it.
//!
//! Invariants: a term that has ended is never held again, and object numbers are used in order.

use crate::session::counters::Stamp;
use granta_wire::{Time, delegation::Terms};
use std::{
    ops::Range,
    time::{Duration, Instant, SystemTime},
};

/// A delegation that has not been used for this long is returned. Other clients then need not wait
/// for this mount, should it be cut off.
const IDLE_TIME: Duration = Duration::from_secs(1);
const SECOND: i128 = 1_000_000_000;

/// This machine's time, in nanoseconds since 1970.
pub(crate) fn local_time() -> i128 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos().cast_signed()
}

fn nanos(time: Time) -> i128 {
    i128::from(time.sec.cast_signed()) * SECOND + i128::from(time.nsec)
}

/// What the mount may rely on when it defers a change.
#[derive(Clone, Copy)]
pub(crate) struct Held {
    pub(crate) term: u64,
    pub(crate) credit: u64,
    /// Whether a grant has fixed the user, so that the server checks permissions itself.
    pub(crate) is_user_fixed: bool,
    /// A group, and the group that a new object gets when the first is asked for.
    pub(crate) group: (u32, u32),
    pub(crate) has_number: bool,
}

#[derive(Default)]
pub(super) struct Tenure {
    held: Option<Held>,
    /// The latest term that has ended.
    ended: u64,
    /// The stamp of the last change under the latest term that has been held.
    last_change: (u64, Stamp),
    /// Whether the server has yet to be told that `ended` has.
    owes_return: bool,
    used_at: Option<Instant>,
    numbers: Range<u64>,
    /// The server's clock less this machine's, in nanoseconds.
    offset: i128,
    /// No edit gets an earlier time than this, so that times do not run backwards.
    latest_time: i128,
    /// Whether what is written to the socket is safe from the mount's being killed. `None` until
    /// the server has said.
    pub(super) is_direct: Option<bool>,
}

impl Tenure {
    pub(super) fn held(&self) -> Option<Held> {
        self.held.map(|held| Held { has_number: !self.numbers.is_empty(), ..held })
    }

    /// Takes up what an Rdelegate gives, and says whether its term is still running. The request
    /// asked about the group `gid`, and was sent at the [`local_time`] `sent`.
    pub(super) fn accept(&mut self, terms: Terms, gid: u32, sent: i128) -> bool {
        let Terms { term, first_number, end_number, .. } = terms;
        if term <= self.ended || self.held.is_some_and(|held| held.term > term) {
            return false;
        }
        let is_known = self.numbers.end == end_number;
        self.numbers = first_number.max(if is_known { self.numbers.start } else { 0 })..end_number;
        // The clocks are taken to agree unless this shows that they do not.
        let (theirs, ours) = (nanos(terms.time), local_time());
        self.offset = if (sent..=ours).contains(&theirs) { 0 } else { theirs - ours };
        let left = self.held.filter(|held| held.term == term).map_or(0, |held| held.credit);
        self.held = Some(Held {
            term,
            credit: left.saturating_add(terms.credit),
            is_user_fixed: terms.is_user_fixed != 0,
            group: (gid, terms.gid),
            has_number: true,
        });
        (self.is_direct, self.used_at) = (Some(terms.is_direct != 0), Some(Instant::now()));
        true
    }

    pub(super) fn add_credit(&mut self, term: u64, credit: u64) {
        if let Some(held) = self.held.as_mut().filter(|held| held.term == term) {
            held.credit = held.credit.saturating_add(credit);
        }
    }

    /// Records a change under the delegation that is held.
    pub(super) fn spend(&mut self, cost: u64, stamp: Stamp) {
        if let Some(held) = &mut self.held {
            debug_assert!(held.credit >= cost, "a change was deferred without credit");
            held.credit = held.credit.saturating_sub(cost);
            (self.last_change, self.used_at) = ((held.term, stamp), Some(Instant::now()));
        }
    }

    pub(super) fn take_number(&mut self) -> Option<u64> {
        self.numbers.next()
    }

    /// The server's time, as near as we can tell.
    pub(super) fn now(&mut self) -> Time {
        let now = local_time() + self.offset;
        // A greater gap means that a clock has been set back.
        let is_behind = (now..now + SECOND / 2).contains(&self.latest_time);
        self.latest_time = if is_behind { self.latest_time + 1 } else { now };
        let (sec, nsec) =
            (self.latest_time.div_euclid(SECOND), self.latest_time.rem_euclid(SECOND));
        Time { sec: sec as u64, nsec: nsec as u64 }
    }

    /// Records a time that the server has given to a change of ours.
    pub(super) fn note_time(&mut self, time: Time) {
        self.latest_time = self.latest_time.max(nanos(time));
    }

    /// Stops using the delegation `term`, or with `None` whichever is held.
    pub(super) fn end(&mut self, term: Option<u64>) {
        let Some(term) = term.or(self.held.map(|held| held.term)) else { return };
        self.held.take_if(|held| held.term <= term);
        self.owes_return |= term >= self.ended;
        self.ended = self.ended.max(term);
    }

    /// Forgets the object numbers, which a new session's server may not know of.
    pub(super) fn forget_numbers(&mut self) {
        self.numbers = 0..0;
    }

    /// The term to send in a Treturn now, if any, and the stamp of its last change.
    pub(super) fn take_return(&mut self) -> Option<(u64, Stamp)> {
        if self.used_at.take_if(|at| at.elapsed() > IDLE_TIME).is_some() {
            self.end(None);
        }
        let (term, stamp) = self.last_change;
        let last = if term == self.ended { stamp } else { Stamp::default() };
        std::mem::take(&mut self.owes_return).then_some((self.ended, last))
    }
}
