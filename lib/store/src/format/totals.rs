//! TODO

use crate::base::error::Result;
use crate::base::units::{DraftId, Instant, ObjectId, PassId};
use crate::format::past::{Past, PastState};
use borsh::{BorshDeserialize, BorshSerialize};

/// The store-wide values that change together with the catalog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Totals {
    /// The next number to give out. On disk, a number above any that can have been given out.
    pub next_number: ObjectId,
    pub clock: Instant,
    pub objects: u64,
    pub indices: u64,
    pub data_blocks: u64,
    /// Indices marked by this pass are condemned.
    pub verdict: Option<PassId>,
    /// The draft that has been committed, and whose changes are not all made yet.
    pub applying: Option<DraftId>,
    pub history: HistoryTotals,
}

/// Why a sweep is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(crate) enum SweepCause {
    /// Instants have been dropped. What they saw counts as free already.
    Thinning,
    /// What is pinned may have changed.
    Release,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct HistoryTotals {
    /// When an object last changed.
    pub changed: Instant,
    /// The latest instant, whether or not it is still retained.
    pub marked: Instant,
    /// The latest instant of any snapshot.
    pub snapshot: Instant,
    pub instants: u64,
    /// The blocks that past extents own.
    pub blocks: u64,
    /// The cost of the instants, and of the past records that are not pinned.
    pub yielding_bytes: u64,
    pub pinned_bytes: u64,
    /// When a sweep was last asked for, unless one has run since.
    pub unswept: Option<(Instant, SweepCause)>,
    pub has_keeps: bool,
}

impl HistoryTotals {
    const INSTANT_BYTES: i64 = Past::record_cost(24) as i64;

    pub(crate) fn is_owed_space(self) -> bool {
        matches!(self.unswept, Some((_, SweepCause::Release)))
    }

    /// Adds a record with a `sign` of 1, or takes it off with -1.
    pub(crate) fn count(&mut self, past: &Past, sign: i64) -> Result<()> {
        let bytes = if past.state == PastState::Pinned {
            &mut self.pinned_bytes
        } else {
            &mut self.yielding_bytes
        };
        *bytes = bytes.saturating_add_signed(sign * past.cost_bytes()?.cast_signed());
        self.blocks = self.blocks.saturating_add_signed(sign * past.own_blocks()?.cast_signed());
        Ok(())
    }

    pub(crate) fn count_instant(&mut self, sign: i64) {
        self.instants = self.instants.saturating_add_signed(sign);
        self.yielding_bytes = self.yielding_bytes.saturating_add_signed(sign * Self::INSTANT_BYTES);
    }
}
