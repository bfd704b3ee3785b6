//! The two-phase commit that this store has prepared and whose outcome it does not know yet.
//!
//! Invariants: a store is in doubt about at most one commit, and while it is, the catalog holds the
//! same [`PrepareRecord`].

use crate::base::error::Error;
use crate::base::units::{DraftId, Instant, ObjectId, Timestamp, TransactionId};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::format::key::PREFIX_BYTES;
use crate::tables::holds::{Hold, Holds};
use borsh::{BorshDeserialize, BorshSerialize};
use std::{collections::BTreeSet, sync::Arc};

/// The longest that the store's clock is held back for a commit in doubt. There is a limit because
/// other changes get too early a time meanwhile.
const HOLD_BACK_NANOS_MAX: u64 = 60 * Instant::SECOND;

/// What the store has promised to do if the coordinator decides to commit.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum PreparedAction {
    /// Apply a transaction's draft, which was opened on the index `top`.
    Commit { draft: DraftId, top: ObjectId },
    /// Make a snapshot of this name.
    Snapshot(Vec<u8>),
    /// Free the indices that the collector has condemned. `Totals::verdict` names its pass.
    Verdict,
}

/// The durable record of a prepared commit.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct PrepareRecord {
    pub transaction: TransactionId,
    /// The coordinator may give the commit any time from this on.
    pub earliest: Instant,
    /// What to do if the decision is to commit.
    pub action: PreparedAction,
}

/// The keys that a transaction has read, and the prefixes of those that it has scanned.
pub(crate) type ReadSet = BTreeSet<Box<[u8]>>;

/// Whether `reads` has this key, or a scan that includes it.
pub(crate) fn has_read(reads: &ReadSet, key: &[u8]) -> bool {
    reads.contains(key) || key.get(..PREFIX_BYTES).is_some_and(|prefix| reads.contains(prefix))
}

/// A prepared commit, with what must be protected until its outcome is known.
pub(crate) struct InDoubt {
    record: PrepareRecord,
    /// What the prepared draft has read. A step that would change any of it has to wait.
    reads: ReadSet,
    /// Keeps alive the index that the prepared draft was opened on.
    _top: Option<Hold>,
}

impl InDoubt {
    /// A commit that has read nothing. For a draft, call [`Self::set_reads`] next.
    pub(crate) fn new(record: PrepareRecord, holds: &Arc<Holds>) -> Self {
        let top = match record.action {
            PreparedAction::Commit { top, .. } => Some(holds.acquire(top, true)),
            _ => None,
        };
        Self { record, reads: ReadSet::new(), _top: top }
    }

    pub(crate) fn record(&self) -> &PrepareRecord {
        &self.record
    }

    /// The draft that has been prepared, if the action is to commit one.
    pub(crate) fn draft(&self) -> Option<DraftId> {
        if let PreparedAction::Commit { draft, .. } = self.record.action {
            Some(draft)
        } else {
            None
        }
    }

    /// Whether the action is to free what the collector has condemned.
    pub(crate) fn is_verdict(&self) -> bool {
        self.record.action == PreparedAction::Verdict
    }

    pub(crate) fn set_reads(&mut self, reads: ReadSet) {
        debug_assert!(self.draft().is_some(), "only a draft has reads");
        self.reads = reads;
    }

    /// Whether the prepared draft has read this key, or scanned a range that includes it.
    pub(crate) fn has_read(&self, key: &[u8]) -> bool {
        has_read(&self.reads, key)
    }

    /// The error that makes a step wait for the outcome.
    pub(crate) fn would_block(&self) -> Error {
        WouldBlock::new(WaitFor::Decision(self.record.transaction)).into()
    }

    /// The instant for the next step, given the last one (`clock`) and the host's shifted time.
    ///
    /// A prepared draft may be committed at any instant from `earliest` on, and the store's clock
    /// cannot go back. So while one is in doubt, each step advances the clock by only a nanosecond,
    /// to stay before `earliest`.
    pub(crate) fn tick(&self, clock: Instant, wall: Timestamp) -> Instant {
        let (next, earliest) = (clock.0.saturating_add(1), self.record.earliest.0);
        let holds_back = self.draft().is_some()
            && next < earliest.saturating_sub(1)
            && Instant::from(wall).0 < earliest.saturating_add(HOLD_BACK_NANOS_MAX);
        if holds_back { Instant(next) } else { clock.tick(wall) }
    }
}
