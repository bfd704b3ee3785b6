//! The table of open drafts.
//!
//! A draft is a private set of changes that take effect all at once, or never. It is either a
//! transaction, which starts from one instant of the whole store, or the unclosed writes to one
//! special file. A draft's changes are in the catalog. This table has the rest: what the draft is
//! based on, what it has read, and how far its commit has got.
//!
//! A draft is *live* until its [`DraftToken`] is dropped, and *open* until [`Drafts::close`]
//! removes it. Records that a closed draft leaves in the catalog are *orphans*, which the reclaimer
//! removes.
//!
//! Invariants:
//!
//! - Every draft in `transactions`, `writers` and `validating` is open.
//! - Only transactions have reads, and `Drafts::reads` is the sum of their numbers.

use crate::base::charge::Charges;
use crate::base::error::{Refusal, Result};
use crate::base::object_path::ObjectPath;
use crate::base::units::{DraftId, Instant, ObjectId, TransactionId};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::format::key::{Field, Key, Parts};
use crate::tables::holds::{Hold, Holds};
use crate::tables::in_doubt::ReadSet;
use foldhash::HashMap;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

/// How many names, objects and listings one transaction may read. All open transactions together
/// may read twice as many.
pub const READS_MAX: usize = 1 << 20;

/// About how many records a commit may have and still be small. A small one takes a millisecond or
/// two.
pub(crate) const SMALL_RECORDS_MAX: usize = if cfg!(test) { 16 } else { 512 };

/// The commit of a large draft. Other steps run beside it, and there is at most one at a time.
pub(crate) struct LargeCommit {
    pub draft: DraftId,
    /// Its instant. `None` while its reads are still being checked.
    pub at: Option<Instant>,
    /// The first of its records that the observer has not been told of. `None` when it has of all.
    pub unannounced: Option<Key>,
    /// The spare blocks that other steps must leave it.
    pub blocks: u64,
}

/// How the commit of a draft ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// All the draft's changes were made.
    Committed,
    /// Nothing was changed, because someone else had changed the object at this path since the
    /// transaction began, or was in the middle of changing it.
    Conflict(ObjectPath),
}

/// What a draft's token shares with its row in the table. It outlives the row.
#[derive(Default)]
struct DraftStatus {
    /// Whether the token has been dropped.
    is_abandoned: AtomicBool,
    /// How the draft ended. It is set when the draft is closed.
    outcome: Mutex<Option<Result<Outcome>>>,
    /// Its reads, once it is closed. Freeing them takes too long to do with the main lock held.
    litter: Mutex<[ReadSet; 2]>,
}

impl DraftStatus {
    fn is_live(&self) -> bool {
        !self.is_abandoned.load(Ordering::Acquire)
    }
}

/// What a draft sees wherever it has made no change of its own.
pub(crate) enum DraftBasis {
    /// A transaction sees the whole store as it was at `at`. `top` keeps alive the index that the
    /// transaction was opened on.
    Instant { at: Instant, top: Hold },
    /// The draft of one file sees the present. Nobody else may write that file meanwhile.
    File(ObjectId),
}

/// One row of the table: what is known in memory of a draft that has not ended.
pub(crate) struct OpenDraft {
    status: Arc<DraftStatus>,
    pub basis: DraftBasis,
    /// What a transaction has read, and its commit has not checked yet.
    reads: ReadSet,
    /// What its commit has found unchanged.
    pub checked: ReadSet,
    /// Set if the draft is part of a two-phase commit, and so is to be prepared instead of applied.
    pub preparing: Option<TransactionId>,
    /// Where to go on checking the draft's changes against a commit in doubt or a frozen tree.
    /// `None` before that check has begun.
    pub unchecked: Option<Key>,
    /// Whether it hands a frozen tree over to another member, and so may change that tree.
    pub is_mover: bool,
    /// What it adds to each quota account.
    pub charges: Charges,
    /// What its commit is known to free in each quota account. Any change to the draft resets this.
    pub freed: Charges,
    /// Whether its result exceeds a quota even after `freed` is counted. The next attempt to commit
    /// it is then refused.
    pub is_over_quota: bool,
    /// Counts the steps that have changed it.
    pub revision: u64,
    /// The size of its records in the catalog.
    pub record_bytes: u64,
    /// How many pages it has written.
    pages: u64,
}

impl OpenDraft {
    /// Whether its commit would take too long for all other steps to wait for it.
    pub(crate) fn is_large(&self) -> bool {
        self.record_bytes > 64 * SMALL_RECORDS_MAX as u64
            || self.reads.len() > SMALL_RECORDS_MAX
            || self.pages > 32 * SMALL_RECORDS_MAX as u64
    }

    /// Up to `most` of the reads that the commit has yet to check.
    pub(crate) fn unchecked_reads(&self, most: usize) -> Vec<Key> {
        self.reads.iter().take(most).map(|key| Key::from(&**key)).collect()
    }
}

/// Keeps a draft live. Dropping it abandons the draft, and does not take the store's main lock.
pub(crate) struct DraftToken {
    id: DraftId,
    status: Arc<DraftStatus>,
    /// The table's list of abandoned drafts, which the token adds itself to when it is dropped.
    abandoned: Arc<Mutex<Vec<DraftId>>>,
    /// For waking the reclaimer.
    holds: Arc<Holds>,
}

impl DraftToken {
    pub(crate) fn id(&self) -> DraftId {
        self.id
    }

    /// How the draft ended. This can be taken once.
    pub(crate) fn take_outcome(&self) -> Result<Outcome> {
        self.status.outcome.lock().take().unwrap_or(Err(Refusal::Gone.into()))
    }
}

impl Drop for DraftToken {
    fn drop(&mut self) {
        self.status.is_abandoned.store(true, Ordering::Release);
        self.abandoned.lock().push(self.id);
        // This wakes the reclaimer, which removes the draft's records.
        self.holds.revisit(ObjectId::MAX);
    }
}

/// All open drafts.
pub(crate) struct Drafts {
    open: HashMap<DraftId, OpenDraft>,
    /// The instant that each transaction sees. A later id never has an earlier instant.
    transactions: BTreeMap<DraftId, Instant>,
    /// The draft of each special file that has one.
    writers: HashMap<ObjectId, DraftId>,
    /// Files that no transaction may change, each for as long as its token has an owner.
    guarded: Vec<(ObjectId, Weak<()>)>,
    /// The number of unchecked reads of all transactions together.
    reads: usize,
    /// Drafts whose tokens have been dropped, and which are yet to be closed. This has a lock of
    /// its own, so that a token can be dropped anywhere.
    abandoned: Arc<Mutex<Vec<DraftId>>>,
    /// The small draft whose reads are being checked.
    validating: Option<DraftId>,
    pub large: Option<LargeCommit>,
    /// Whether the catalog may hold records of drafts that are not open. It starts as true, since a
    /// restart ends the drafts that were open.
    may_have_orphans: bool,
    /// Whether a sweep has kept a past record only because a transaction could see it.
    holds_back_history: bool,
}

impl Default for Drafts {
    fn default() -> Self {
        Self {
            open: HashMap::default(),
            transactions: BTreeMap::new(),
            writers: HashMap::default(),
            guarded: Vec::new(),
            reads: 0,
            abandoned: Arc::default(),
            validating: None,
            large: None,
            may_have_orphans: true,
            holds_back_history: false,
        }
    }
}

impl Drafts {
    /// Adds a draft to the table, and returns the token that keeps it live.
    pub(crate) fn open(&mut self, id: DraftId, basis: DraftBasis, holds: Arc<Holds>) -> DraftToken {
        // A step that was rolled back may have opened a draft under the same id.
        self.close(id, Err(Refusal::Gone.into()));
        match basis {
            DraftBasis::Instant { at, .. } => drop(self.transactions.insert(id, at)),
            DraftBasis::File(file) => drop(self.writers.insert(file, id)),
        }
        let status = Arc::<DraftStatus>::default();
        let open = OpenDraft {
            status: status.clone(),
            basis,
            reads: ReadSet::new(),
            preparing: None,
            unchecked: None,
            is_mover: false,
            charges: Charges::new(),
            freed: Charges::new(),
            is_over_quota: false,
            revision: 0,
            record_bytes: 0,
            pages: 0,
            checked: ReadSet::new(),
        };
        self.open.insert(id, open);
        DraftToken { id, status, abandoned: self.abandoned.clone(), holds }
    }

    /// A draft that has not been closed, even if its token has been dropped.
    pub(crate) fn get(&self, id: DraftId) -> Option<&OpenDraft> {
        self.open.get(&id)
    }

    pub(crate) fn get_mut(&mut self, id: DraftId) -> Option<&mut OpenDraft> {
        self.open.get_mut(&id)
    }

    /// Every draft whose token has not been dropped.
    pub(crate) fn all_live(&self) -> impl Iterator<Item = (DraftId, &OpenDraft)> {
        self.open.iter().filter(|(_, open)| open.status.is_live()).map(|(&id, open)| (id, open))
    }

    /// Whether `id` is an open transaction, and not the draft of one file.
    pub(crate) fn is_transaction(&self, id: DraftId) -> bool {
        self.transactions.contains_key(&id)
    }

    pub(crate) fn transaction_count(&self) -> usize {
        self.transactions.len()
    }

    /// The large draft that has committed and is being applied, and the instant of its commit.
    pub(crate) fn large_instant(&self) -> Option<(DraftId, Instant)> {
        self.large.as_ref().and_then(|large| Some((large.draft, large.at?)))
    }

    /// `applying`, from the totals, if that is a small draft. No other step runs beside those.
    pub(crate) fn exclusive(&self, applying: Option<DraftId>) -> Option<DraftId> {
        applying.filter(|&id| self.large.as_ref().is_none_or(|large| large.draft != id))
    }

    /// What the large commit has found unchanged, for as long as that must stay so.
    pub(crate) fn protected_reads(&self) -> Option<&ReadSet> {
        let large = self.large.as_ref().filter(|large| large.at.is_none())?;
        Some(&self.open.get(&large.draft)?.checked)
    }

    /// Fails, so that the step waits, while there is a large commit.
    pub(crate) fn await_large(&self) -> Result<(), WouldBlock> {
        if self.large.is_none() { Ok(()) } else { Err(WouldBlock::new(WaitFor::LargeCommit)) }
    }

    /// The small draft whose commit is checking its reads. No other step runs meanwhile.
    pub(crate) fn validating(&self) -> Option<DraftId> {
        self.validating
    }

    pub(crate) fn set_validating(&mut self, draft: Option<DraftId>) {
        debug_assert!(draft.is_none_or(|id| self.open.contains_key(&id)), "the draft has ended");
        self.validating = draft;
    }

    /// Notes that the commit has checked one of a draft's reads.
    pub(crate) fn note_checked(&mut self, id: DraftId, read: &[u8]) {
        if let Some(open) = self.open.get_mut(&id)
            && let Some(read) = open.reads.take(read)
        {
            self.reads -= 1;
            open.checked.insert(read);
        }
    }

    /// Forbids transactions to change `file`, for as long as the token that this returns lives.
    pub(crate) fn guard(&mut self, file: ObjectId) -> Arc<()> {
        if self.guarded.len() == self.guarded.capacity() {
            self.guarded.retain(|(_, token)| token.strong_count() > 0);
        }
        let token = Arc::new(());
        self.guarded.push((file, Arc::downgrade(&token)));
        token
    }

    /// The files that no transaction may change now: special files that have a writer, and guarded
    /// ones.
    pub(crate) fn busy_files(&self) -> Vec<ObjectId> {
        let guarded = self.guarded.iter().filter(|(_, token)| token.strong_count() > 0);
        let written = self.writers.keys().copied().filter(|&file| self.is_writing(file));
        written.chain(guarded.map(|(file, _)| *file)).collect()
    }

    /// Notes that the catalog may hold records of a draft that has ended.
    pub(crate) fn note_orphans(&mut self) {
        self.may_have_orphans = true;
    }

    pub(crate) fn may_have_orphans(&self) -> bool {
        self.may_have_orphans
    }

    /// Notes that a sweep has kept a past record because a transaction can see it.
    pub(crate) fn note_holding_back_history(&mut self) {
        self.holds_back_history = true;
    }

    /// Whether the end of a transaction may have left history that nothing needs.
    pub(crate) fn holds_back_history(&self) -> bool {
        self.holds_back_history
    }

    /// Notes that no orphaned records remain, and that any sweep which was due has been asked for.
    pub(crate) fn note_clean(&mut self) {
        (self.may_have_orphans, self.holds_back_history) = (false, false);
    }

    /// A draft whose token has not been dropped.
    pub(crate) fn live(&self, id: DraftId) -> Option<&OpenDraft> {
        self.open.get(&id).filter(|open| open.status.is_live())
    }

    /// The instant that a transaction sees, or `None` for the draft of one file, which sees the
    /// present. Fails with `Gone` if the draft is not live.
    pub(crate) fn basis(&self, id: DraftId) -> Result<Option<Instant>> {
        self.live(id).ok_or(Refusal::Gone)?;
        Ok(self.transactions.get(&id).copied())
    }

    /// The latest instant that any open transaction sees, or zero if none is open.
    pub(crate) fn latest_basis(&self) -> Instant {
        self.transactions.last_key_value().map_or(Instant::default(), |(_, at)| *at)
    }

    /// Whether an open transaction can see a record that existed from `life.start` until
    /// `life.end`.
    pub(crate) fn any_sees(&self, life: &Range<Instant>) -> bool {
        self.transactions.values().any(|at| life.contains(at))
    }

    /// Whether a file has unclosed writes in a draft of its own.
    pub(crate) fn is_writing(&self, file: ObjectId) -> bool {
        !self.writers.is_empty()
            && self.writers.get(&file).is_some_and(|&id| self.live(id).is_some())
    }

    /// Whether the reclaimer may have records of ended or abandoned drafts to remove.
    pub(crate) fn has_orphans(&self) -> bool {
        self.may_have_orphans || !self.abandoned.lock().is_empty()
    }

    /// Notes that a transaction has read `key`, or scanned the keys with that prefix, so that its
    /// commit can check for conflicts. Fails at [`READS_MAX`]. For the draft of one file this does
    /// nothing.
    pub(crate) fn note_read(&mut self, id: DraftId, key: &[u8]) -> Result<()> {
        // Two kinds of read need no note. A file's data cannot change unless its attributes do. And
        // an object with a higher number than the draft's was made by the draft itself.
        let can_conflict = Parts::of(key).is_some_and(|parts| {
            parts.object.may_predate(id.0) && !matches!(parts.field, Field::Inline | Field::Extent)
        });
        if let Some(OpenDraft { basis: DraftBasis::Instant { .. }, reads, .. }) =
            self.open.get_mut(&id)
            && can_conflict
            && !reads.contains(key)
        {
            if reads.len() >= READS_MAX || self.reads >= 2 * READS_MAX {
                return Err(Refusal::TooManyDrafts.into());
            }
            reads.insert(key.into());
            self.reads += 1;
        }
        Ok(())
    }

    /// Adds an accepted step's quota charges and catalog growth to the draft that it changed.
    pub(crate) fn note_step(
        &mut self,
        id: DraftId,
        charges: &Charges,
        growth_bytes: isize,
        pages: u64,
    ) {
        if let Some(open) = self.open.get_mut(&id) {
            charges.iter().for_each(|charge| charge.add_to(&mut open.charges));
            open.freed.clear();
            open.is_over_quota = false;
            open.revision += 1;
            open.pages += pages;
            open.record_bytes = open.record_bytes.saturating_add_signed(growth_bytes as i64);
        }
    }

    /// Removes a draft from the table, if it is there, and leaves `outcome` for its token.
    pub(crate) fn close(&mut self, id: DraftId, outcome: Result<Outcome>) {
        let Some(open) = self.open.remove(&id) else { return };
        self.transactions.remove(&id);
        if let DraftBasis::File(file) = open.basis
            && self.writers.get(&file) == Some(&id)
        {
            self.writers.remove(&file);
        }
        self.reads -= open.reads.len();
        debug_assert!(
            !self.transactions.is_empty() || self.reads == 0,
            "only transactions have reads"
        );
        self.validating.take_if(|validating| *validating == id);
        self.large.take_if(|large| large.draft == id && large.at.is_none());
        self.may_have_orphans = true;
        *open.status.litter.lock() = [open.reads, open.checked];
        *open.status.outcome.lock() = Some(outcome);
    }

    /// Closes the drafts whose tokens have been dropped.
    pub(crate) fn close_abandoned(&mut self) {
        let abandoned = std::mem::take(&mut *self.abandoned.lock());
        for id in abandoned {
            // The id is live again if the step that first opened it was rolled back and rerun.
            if self.live(id).is_none() {
                self.close(id, Err(Refusal::Gone.into()));
            }
        }
    }
}
