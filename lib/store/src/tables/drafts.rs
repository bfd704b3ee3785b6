//! TODO

use crate::base::charge::Charges;
use crate::base::error::{Refusal, Result};
use crate::base::object_path::ObjectPath;
use crate::base::units::{DraftId, Instant, ObjectId, TransactionId};
use crate::format::key::{Field, Key, Parts};
use crate::tables::holds::{Hold, Holds};
use crate::tables::in_doubt::ReadSet;
use foldhash::HashMap;
use parking_lot::Mutex;
use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

/// The names, objects and listings that one transaction may read. All together may read twice that.
pub const READS_MAX: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    /// Nothing was changed, because this had changed since the transaction began.
    Conflict(ObjectPath),
}

#[derive(Default)]
struct DraftStatus {
    /// Whether its handle is gone.
    is_abandoned: AtomicBool,
    outcome: Mutex<Option<Result<Outcome>>>,
}

impl DraftStatus {
    fn is_live(&self) -> bool {
        !self.is_abandoned.load(Ordering::Acquire)
    }
}

pub(crate) enum DraftBasis {
    /// `top` is the index that it was opened on.
    Instant {
        at: Instant,
        top: Hold,
    },
    File(ObjectId),
}

/// One row of the table: what is known in memory of a draft that has not ended.
pub(crate) struct OpenDraft {
    status: Arc<DraftStatus>,
    pub basis: DraftBasis,
    /// What a transaction has read, and its commit has not checked yet.
    reads: ReadSet,
    /// Present if the draft is to be prepared instead of applied. It then has the reads that have
    /// been checked.
    pub preparing: Option<(TransactionId, ReadSet)>,
    /// The first of its records that has not been checked against a commit in doubt or a frozen
    /// tree. `None` before any has.
    pub unchecked: Option<Key>,
    /// Whether it hands a frozen tree over to another member, and so may change that tree.
    pub is_mover: bool,
    /// What it adds to each quota account.
    pub charges: Charges,
    /// What its commit is known to free. Any change to the draft resets this.
    pub freed: Charges,
    /// Whether its result has been found to be over a quota, which its next submission is to say.
    pub is_over_quota: bool,
    /// Counts the steps that have changed it.
    pub revision: u64,
    /// The size of its records in the catalog.
    pub record_bytes: u64,
}

impl OpenDraft {
    /// Up to `most` of the reads that the commit has yet to check.
    pub(crate) fn unchecked_reads(&self, most: usize) -> Vec<Key> {
        self.reads.iter().take(most).map(|key| Key::from(&**key)).collect()
    }
}

/// Keeps a draft open. Dropping it needs no lock of the store's, and abandons the draft.
pub(crate) struct DraftToken {
    id: DraftId,
    status: Arc<DraftStatus>,
    abandoned: Arc<Mutex<Vec<DraftId>>>,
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

pub(crate) struct Drafts {
    open: HashMap<DraftId, OpenDraft>,
    /// The instant of each transaction.
    transactions: BTreeMap<DraftId, Instant>,
    /// The draft of each special file that has one.
    writers: HashMap<ObjectId, DraftId>,
    /// Files that no transaction may change.
    guarded: Vec<(ObjectId, std::sync::Weak<()>)>,
    reads: usize,
    /// Has its own lock, so that a draft can be dropped anywhere.
    abandoned: Arc<Mutex<Vec<DraftId>>>,
    /// The draft whose reads are being checked.
    validating: Option<DraftId>,
    /// Whether the catalog may hold records of drafts that are not open.
    may_have_orphans: bool,
    /// Whether a sweep has spared anything for a transaction's sake.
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
            may_have_orphans: true,
            holds_back_history: false,
        }
    }
}

impl Drafts {
    /// Enters a new draft.
    pub(crate) fn open(&mut self, id: DraftId, basis: DraftBasis, holds: Arc<Holds>) -> DraftToken {
        // A step that was undone may have had the same number.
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

    pub(crate) fn is_transaction(&self, id: DraftId) -> bool {
        self.transactions.contains_key(&id)
    }

    pub(crate) fn transaction_count(&self) -> usize {
        self.transactions.len()
    }

    /// The draft whose commit is checking its reads. No other step runs meanwhile.
    pub(crate) fn validating(&self) -> Option<DraftId> {
        self.validating
    }

    pub(crate) fn set_validating(&mut self, draft: Option<DraftId>) {
        self.validating = draft;
    }

    /// Notes that the commit has checked one of a draft's reads.
    pub(crate) fn note_checked(&mut self, id: DraftId, read: &[u8]) {
        if let Some(open) = self.open.get_mut(&id)
            && let Some(read) = open.reads.take(read)
        {
            self.reads -= 1;
            open.preparing.as_mut().map(|(_, checked)| checked.insert(read));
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

    /// The files that no transaction may change now: special files that have a writer, and guarded ones.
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

    /// Notes that a sweep has spared a past record for a transaction's sake.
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

    /// The instant that a draft lies over, or `None` for the present.
    pub(crate) fn basis(&self, id: DraftId) -> Result<Option<Instant>> {
        self.live(id).ok_or(Refusal::Gone)?;
        Ok(self.transactions.get(&id).copied())
    }

    pub(crate) fn latest_basis(&self) -> Instant {
        self.transactions.last_key_value().map_or(Instant::default(), |(_, at)| *at)
    }

    /// Whether any transaction sees what lived so.
    pub(crate) fn any_sees(&self, life: &Range<Instant>) -> bool {
        self.transactions.values().any(|at| life.contains(at))
    }

    /// Whether a file has unclosed writes in a draft of its own.
    pub(crate) fn is_writing(&self, file: ObjectId) -> bool {
        !self.writers.is_empty()
            && self.writers.get(&file).is_some_and(|&id| self.live(id).is_some())
    }

    pub(crate) fn has_orphans(&self) -> bool {
        self.may_have_orphans || !self.abandoned.lock().is_empty()
    }

    pub(crate) fn note_read(&mut self, id: DraftId, key: &[u8]) -> Result<()> {
        // The attributes tell whether the contents have changed, and nobody else knows a new object.
        let matters = Parts::of(key).is_some_and(|parts| {
            parts.object.0 < id.0 && !matches!(parts.field, Field::Inline | Field::Extent)
        });
        if let Some(OpenDraft { basis: DraftBasis::Instant { .. }, reads, .. }) =
            self.open.get_mut(&id)
            && matters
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

    /// Enters what a step has added to a draft.
    pub(crate) fn note_step(&mut self, id: DraftId, charges: &Charges, growth_bytes: isize) {
        if let Some(open) = self.open.get_mut(&id) {
            charges.iter().for_each(|charge| charge.add_to(&mut open.charges));
            open.freed.clear();
            open.is_over_quota = false;
            open.revision += 1;
            open.record_bytes = open.record_bytes.saturating_add_signed(growth_bytes as i64);
        }
    }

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
        self.may_have_orphans = true;
        *open.status.outcome.lock() = Some(outcome);
    }

    pub(crate) fn close_abandoned(&mut self) {
        let abandoned = std::mem::take(&mut *self.abandoned.lock());
        for id in abandoned {
            if self.live(id).is_none() {
                self.close(id, Err(Refusal::Gone.into()));
            }
        }
    }
}
