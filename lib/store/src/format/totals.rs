//! The store-wide counters and flags. The superblock and every group of the log hold a copy, so
//! after a crash they always match the catalog.

use crate::base::error::Result;
use crate::base::units::{DraftId, Instant, ObjectId, PassId};
use crate::format::extent::Extent;
use crate::format::past::{Past, PastState};
use borsh::{BorshDeserialize, BorshSerialize};

/// The store-wide values that change together with the catalog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Totals {
    /// The next number for an object, an edge or any other id. The copy on the disk is set well
    /// ahead, so that a number that a client has seen is never given out again after a crash.
    pub next_number: ObjectId,
    /// The store's clock: the instant of the latest step that changed anything.
    pub clock: Instant,
    /// How many objects exist, including indices.
    pub objects: u64,
    pub indices: u64,
    /// The blocks of files' present contents. Those of history are in `history.blocks`.
    pub data_blocks: u64,
    /// The pass of the collector whose garbage is being freed. The indices that it marked are dead.
    pub verdict: Option<PassId>,
    /// The draft that has committed, but whose changes are not all in place yet. Setting this is
    /// the draft's commit record: a restart finishes the work.
    pub applying: Option<DraftId>,
    pub history: HistoryTotals,
    /// The blocks that compression saves, in the present and the past. It is stored apart from the
    /// rest, as [`Saving`].
    #[borsh(skip)]
    pub saved_blocks: i64,
}

/// [`Totals::saved_blocks`] in six bytes, which is the room that format version 1 leaves as zeros
/// at the end of a group's header. The superblock ends with it too.
#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Saving([u8; 6]);

impl Saving {
    pub(crate) fn of(totals: &Totals) -> Self {
        let [_, _, bytes @ ..] = (totals.saved_blocks << 16).to_le_bytes();
        Self(bytes)
    }

    pub(crate) fn added_to(self, totals: Totals) -> Totals {
        let mut bytes = [0; 8];
        bytes[2..].copy_from_slice(&self.0);
        Totals { saved_blocks: i64::from_le_bytes(bytes) >> 16, ..totals }
    }
}

impl Totals {
    /// Adds an extent of the present to the totals if `sign` is 1, or subtracts it if `sign` is -1.
    pub(crate) fn count_extent(&mut self, extent: &Extent, sign: i64) {
        let blocks = sign * extent.own_blocks().cast_signed();
        self.data_blocks = self.data_blocks.saturating_add_signed(blocks);
        self.saved_blocks += sign * extent.saved_blocks();
    }

    /// Like [`Self::count_extent`], for a past record.
    pub(crate) fn count_past(&mut self, past: &Past, sign: i64) -> Result<()> {
        self.saved_blocks += sign * past.saved_blocks()?;
        self.history.count(past, sign)
    }
}

/// Why a sweep is due. A sweep frees the past records that nothing needs any more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(crate) enum SweepCause {
    /// Instants have been dropped. The records that they saw are automatic history, which is
    /// reported as free space already.
    Thinning,
    /// A snapshot, a kept version or a clone has gone, so pinned records may now be freed.
    Release,
}

/// The part of the totals that is about history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct HistoryTotals {
    /// When an object last changed.
    pub changed: Instant,
    /// The latest instant that was made, even if it has been dropped since. No instant can see a
    /// record that was born after it.
    pub latest_instant: Instant,
    /// The latest instant of any snapshot.
    pub snapshot: Instant,
    /// How many instants are retained.
    pub instants: u64,
    /// The blocks that past extents own.
    pub blocks: u64,
    /// The space that automatic history takes, and gives up when writers need it: the instants, and
    /// the past records that are not pinned.
    pub automatic_bytes: u64,
    /// The space of the past records that snapshots, keeps and clones need.
    pub pinned_bytes: u64,
    /// When and why a sweep was last asked for, unless one has run since.
    pub unswept: Option<(Instant, SweepCause)>,
    /// Whether a keep has ever been set. Until then, steps skip looking for them.
    pub has_keeps: bool,
}

impl HistoryTotals {
    /// The space that an instant's record takes: 16 bytes of key and 8 of value.
    const INSTANT_BYTES: i64 = Past::record_cost(24) as i64;

    /// Whether a sweep is due that may add to the free space that clients see.
    pub(crate) fn is_owed_space(self) -> bool {
        matches!(self.unswept, Some((_, SweepCause::Release)))
    }

    /// Adds a past record's space to the totals if `sign` is 1, or subtracts it if `sign` is -1.
    fn count(&mut self, past: &Past, sign: i64) -> Result<()> {
        let bytes = if past.state == PastState::Pinned {
            &mut self.pinned_bytes
        } else {
            &mut self.automatic_bytes
        };
        *bytes = bytes.saturating_add_signed(sign * past.cost_bytes()?.cast_signed());
        self.blocks = self.blocks.saturating_add_signed(sign * past.own_blocks()?.cast_signed());
        Ok(())
    }

    /// Adds an instant to the totals if `sign` is 1, or subtracts one if `sign` is -1.
    pub(crate) fn count_instant(&mut self, sign: i64) {
        self.instants = self.instants.saturating_add_signed(sign);
        self.automatic_bytes =
            self.automatic_bytes.saturating_add_signed(sign * Self::INSTANT_BYTES);
    }
}
