//! Which of the mount's changes the server has, and which it lost in a crash.
//!
//! The server acknowledges a change before the change is durable. Suppose that it has acknowledged
//! stamp 10, crashes, and reports 7 as its last stamp when it is back. Then 8 to 10 are lost, and
//! the programs that made them must get an error.
//!
//! Invariants:
//! - A stamp that is recorded as lost stays so, since an open file may ask about it at any time.
//! - The mount's next fsync of anything reports a loss, but that may be another program's. So each inode
//!   that a lost change touched reports it too.

use crate::{base::ino::Ino, session::counters::Stamp};
use foldhash::HashSet;
use std::{
    collections::VecDeque,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

/// A change is surely durable if the server is still reachable this long after it. That allows the
/// five seconds that the server promises, and the time that the mount takes to notice an outage.
const DURABLE_WITHIN: Duration = Duration::from_secs(15);

/// How many touches are remembered. The server makes changes durable long before there are this many.
const TOUCHES_MAX: usize = 1 << 17;

/// Says that a change has touched an inode.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Touch {
    pub(crate) stamp: Stamp,
    pub(crate) ino: Ino,
    /// Whether it is a directory whose entries a deferred change has changed.
    pub(crate) is_deferred_entry: bool,
}

#[derive(Default)]
pub(super) struct Ledger {
    /// The last stamp that the server reported, when the current connection was made.
    applied: Stamp,
    /// The last stamp whose change the server has answered with success.
    acknowledged: Stamp,
    /// When the server last acknowledged a change or a command.
    changed_at: Option<Instant>,
    lost: Vec<RangeInclusive<Stamp>>,
    /// Whether something has been lost since the last time that a program was told of a loss.
    has_unreported_loss: bool,
    /// The latest touches, in the order of their stamps.
    touches: VecDeque<Touch>,
    /// The inodes that have lost a change since their last fsync.
    harmed: HashSet<Ino>,
}

impl Ledger {
    /// Records a successful batch. `is_change` says whether it may have changed the store.
    pub(super) fn acknowledge(&mut self, stamp: Stamp, is_change: bool) {
        self.acknowledged = stamp.max(self.acknowledged);
        self.changed_at = is_change.then(Instant::now).or(self.changed_at);
    }

    /// Records the last stamp that the server reports on a new connection. If the session is new
    /// too, the server may have crashed, and any later stamps that it had acknowledged are lost.
    /// Returns whether any are.
    pub(super) fn reconcile(&mut self, applied: Stamp, is_new_session: bool) -> bool {
        self.applied = applied;
        let has_lost = is_new_session && applied < self.acknowledged;
        if has_lost {
            tracing::error!(
                changes = self.acknowledged.0 - applied.0,
                "the server has lost changes that were not synced"
            );
            self.lost.push(Stamp(applied.0 + 1)..=self.acknowledged);
            (self.acknowledged, self.has_unreported_loss) = (applied, true);
            let kept = self.touches.partition_point(|touch| touch.stamp <= applied);
            self.harmed.extend(self.touches.drain(kept..).map(|touch| touch.ino));
        }
        has_lost
    }

    pub(super) fn note_touch(&mut self, touch: Touch) {
        if self.is_lost(touch.stamp) {
            self.harmed.insert(touch.ino);
        } else if self.touches.back() != Some(&touch) {
            if self.touches.len() == TOUCHES_MAX {
                self.touches.pop_front();
            }
            let later = self.touches.iter().rev().take_while(|other| other.stamp > touch.stamp);
            self.touches.insert(self.touches.len() - later.count(), touch);
        }
    }

    /// Records that the server has refused a deferred change. A file hears of that as a failed write.
    pub(super) fn note_refusal(&mut self, stamp: Stamp) {
        let first = self.touches.partition_point(|touch| touch.stamp < stamp);
        let own = self.touches.range(first..).take_while(|touch| touch.stamp == stamp);
        self.harmed.extend(own.filter(|touch| touch.is_deferred_entry).map(|touch| touch.ino));
    }

    pub(super) fn take_harm(&mut self, ino: Ino) -> bool {
        self.harmed.remove(&ino)
    }

    /// Whether a change had reached the server by the time that the current connection was made.
    pub(super) fn was_applied(&self, stamp: Stamp) -> bool {
        self.applied >= stamp
    }

    pub(super) fn is_lost(&self, stamp: Stamp) -> bool {
        self.lost.iter().any(|lost| lost.contains(&stamp))
    }

    /// Whether there has been a change, and the server is not known to have stayed up for long
    /// enough to make it durable. `down_since` is when the current outage began, if there is one.
    pub(super) fn may_have_unsynced(&self, down_since: Option<Instant>) -> bool {
        self.changed_at
            .is_some_and(|changed| down_since.is_none_or(|down| down < changed + DURABLE_WITHIN))
    }

    pub(super) fn record_loss(&mut self) {
        self.has_unreported_loss = true;
    }

    pub(super) fn take_unreported_loss(&mut self) -> bool {
        std::mem::take(&mut self.has_unreported_loss)
    }
}
