//! Drafts: private changes that become real all at once, or never.
//!
//! A transaction is a draft over one instant of the whole store. The unclosed writes to a special
//! file are a draft over the present of that file, which nobody else may write meanwhile.
//!
//! A draft's records are in the catalog, under its id, and its pages in nameless shadow files. So it
//! can be larger than the cache. What it has read is kept in memory. At a restart every draft is
//! litter, but for one that had been committed or pledged.

mod apply;
mod commit;
mod overlay;
pub(crate) mod quota;
mod reads;

pub(crate) use commit::drive;
pub(crate) use overlay::Overlay;
pub(crate) use reads::{Reads, await_leave};

use crate::{
    DraftId, Error, Hold, Instant, Keeper, ObjectId, Refusal, Result, Stall, Store, Txn, View,
    block::decode,
    catalog::{
        Key,
        key::{Field, PREFIX_BYTES, Parts, Space},
    },
    doubt::{self, Ballot, Deed},
    history,
    index::Trail,
    object::{self, Attr},
    objects::{
        Holds,
        account::Charges,
        reclaim::{self, Cause},
    },
    space,
    stall::Need,
    txn::payload,
};
use foldhash::HashMap;
use parking_lot::Mutex;
use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

pub const TRANSACTIONS_MAX: usize = 1024;
/// The names, objects and listings that one transaction may read. All together may read twice that.
pub const READS_MAX: usize = 1 << 20;
const RECORDS_PER_STEP: usize = 32;
/// Stands in the place of a key's space.
const SETTING: u8 = 255;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    /// Nothing was changed, because this had changed since the transaction began.
    Conflict(Trail),
}

#[derive(Default)]
struct Fate {
    /// Whether its handle is gone.
    is_abandoned: AtomicBool,
    outcome: Mutex<Option<Result<Outcome>>>,
}

impl Fate {
    fn is_live(&self) -> bool {
        !self.is_abandoned.load(Ordering::Acquire)
    }
}

enum Basis {
    /// `top` is the index that it was opened on.
    Instant {
        at: Instant,
        top: Hold,
    },
    File(ObjectId),
}

struct Open {
    fate: Arc<Fate>,
    basis: Basis,
    reads: BTreeSet<Box<[u8]>>,
    /// Present if it is only to be pledged. It then has the reads that have been checked.
    ballot: Option<(Ballot, Reads)>,
    /// The first of its records that has not been checked against a doubt or a freeze.
    unchecked: Key,
    is_mover: bool,
    charges: Charges,
    /// What its commit is known to free. Any change to it resets this, and counts as a revision.
    freed: Charges,
    /// Whether its result has been found to be over a quota, which its next submission is to say.
    is_over_quota: bool,
    revision: u64,
    record_bytes: u64,
}

/// A draft, which is aborted if this is dropped before it is submitted.
pub struct Draft {
    id: DraftId,
    at: Option<Instant>,
    fate: Arc<Fate>,
    holds: Arc<Holds>,
    abandoned: Arc<Mutex<Vec<DraftId>>>,
}

pub(crate) struct Drafts {
    open: HashMap<DraftId, Open>,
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
    pub validating: Option<DraftId>,
    /// Whether the catalog may hold records of drafts that are not open.
    pub litter: bool,
    /// Whether a sweep has spared anything for a transaction's sake.
    pub holds_back_history: bool,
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
            litter: true,
            holds_back_history: false,
        }
    }
}

impl Drafts {
    fn live(&self, id: DraftId) -> Option<&Open> {
        self.open.get(&id).filter(|open| open.fate.is_live())
    }

    /// The instant that a draft lies over, or `None` for the present.
    pub fn basis(&self, id: DraftId) -> Result<Option<Instant>> {
        self.live(id).ok_or(Refusal::Gone)?;
        Ok(self.transactions.get(&id).copied())
    }

    pub fn latest_basis(&self) -> Instant {
        self.transactions.last_key_value().map_or(Instant::default(), |(_, at)| *at)
    }

    /// Whether any transaction sees what lived so.
    pub fn see(&self, life: &Range<Instant>) -> bool {
        self.transactions.values().any(|at| life.contains(at))
    }

    /// Whether a file has unclosed writes in a draft of its own.
    pub fn is_writing(&self, file: ObjectId) -> bool {
        !self.writers.is_empty()
            && self.writers.get(&file).is_some_and(|&id| self.live(id).is_some())
    }

    pub fn has_litter(&self) -> bool {
        self.litter || !self.abandoned.lock().is_empty()
    }

    pub fn note_read(&mut self, id: DraftId, key: &[u8]) -> Result<()> {
        // The attributes tell whether the contents have changed, and nobody else knows a new object.
        let matters = Parts::of(key).is_some_and(|parts| {
            parts.object.0 < id.0 && !matches!(parts.field, Field::Inline | Field::Extent)
        });
        if let Some(Open { basis: Basis::Instant { .. }, reads, .. }) = self.open.get_mut(&id)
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
    pub fn enter(&mut self, id: DraftId, charges: &Charges, growth_bytes: isize) {
        if let Some(open) = self.open.get_mut(&id) {
            charges.iter().for_each(|charge| charge.add_to(&mut open.charges));
            open.freed.clear();
            open.is_over_quota = false;
            open.revision += 1;
            open.record_bytes = open.record_bytes.saturating_add_signed(growth_bytes as i64);
        }
    }

    fn close(&mut self, id: DraftId, outcome: Result<Outcome>) {
        let Some(open) = self.open.remove(&id) else { return };
        self.transactions.remove(&id);
        if let Basis::File(file) = open.basis
            && self.writers.get(&file) == Some(&id)
        {
            self.writers.remove(&file);
        }
        self.reads -= open.reads.len();
        self.validating.take_if(|validating| *validating == id);
        self.litter = true;
        *open.fate.outcome.lock() = Some(outcome);
    }

    fn close_abandoned(&mut self) {
        let abandoned = std::mem::take(&mut *self.abandoned.lock());
        for id in abandoned {
            if self.live(id).is_none() {
                self.close(id, Err(Refusal::Gone.into()));
            }
        }
    }
}

impl Draft {
    /// Begins a transaction, for a client that will start from the index `top`.
    pub fn transaction(tx: &mut Txn<'_>, top: ObjectId) -> Result<Self> {
        tx.state.drafts.close_abandoned();
        if tx.state.drafts.transactions.len() >= TRANSACTIONS_MAX {
            return Err(Refusal::TooManyDrafts.into());
        }
        let top = object::attr(tx, top).and_then(|attr| object::hold(tx, top, &attr))?;
        let at = history::fix(tx)?;
        Self::begin(tx, Basis::Instant { at, top })
    }

    /// Begins a transaction that may change what is frozen.
    pub(crate) fn of_mover(tx: &mut Txn<'_>) -> Result<Self> {
        let draft = Self::transaction(tx, ObjectId::ROOT)?;
        tx.state.drafts.open.entry(draft.id).and_modify(|open| open.is_mover = true);
        Ok(draft)
    }

    /// Begins a set of changes to one file, and shuts out its other writers.
    pub fn of_file(tx: &mut Txn<'_>, file: ObjectId) -> Result<Self> {
        if tx.state.drafts.is_writing(file) {
            return Err(Refusal::BeingWritten.into());
        }
        await_file(tx, file)?;
        Self::begin(tx, Basis::File(file))
    }

    fn begin(tx: &mut Txn<'_>, basis: Basis) -> Result<Self> {
        let (id, fate) = (DraftId(tx.fresh_number()?), Arc::<Fate>::default());
        let drafts = &mut tx.state.drafts;
        // A step that was undone may have had the same number.
        drafts.close(id, Err(Refusal::Gone.into()));
        match basis {
            Basis::Instant { at, .. } => drop(drafts.transactions.insert(id, at)),
            Basis::File(file) => drop(drafts.writers.insert(file, id)),
        }
        let (reads, charges, freed) = Default::default();
        let (ballot, unchecked) = (None, prefix(id, Field::Main));
        drafts.open.insert(
            id,
            Open {
                fate: fate.clone(),
                basis,
                reads,
                ballot,
                unchecked,
                is_mover: false,
                charges,
                freed,
                is_over_quota: false,
                revision: 0,
                record_bytes: 0,
            },
        );
        let (at, abandoned) = (drafts.transactions.get(&id).copied(), drafts.abandoned.clone());
        Ok(Self { id, at, fate, holds: tx.store.holds.clone(), abandoned })
    }

    pub fn id(&self) -> DraftId {
        self.id
    }

    pub fn view(&self) -> View {
        View::Draft(self.id)
    }

    /// What the draft lies over.
    pub fn basis(&self) -> View {
        self.at.map_or(View::Present, |at| View::Past(at, Keeper::Draft(self.id)))
    }

    /// Starts the commit, so that no later step runs before it has ended. This must be all that its
    /// step does. If it fails, the draft is still open.
    pub fn submit(&self, tx: &mut Txn<'_>) -> Result<()> {
        let open = tx.state.drafts.live(self.id).ok_or(Refusal::Gone)?;
        // Applying moves records, so it needs room only for nodes that end up less full.
        let blocks = open.record_bytes / 4096;
        if let Basis::File(file) = open.basis {
            await_file(tx, file)?;
        }
        // Few programs look whether a close fails, so a file's draft is held to less.
        let (wanted, need) = if self.at.is_some() {
            quota::check_result(tx, self.id)?;
            (space::reserve_blocks(tx.state) + blocks, Need::Room { blocks })
        } else {
            (space::HEADROOM_BLOCKS, Need::Headroom)
        };
        if tx.state.read_only {
            return Err(Refusal::ReadOnly.into());
        } else if space::spare_blocks(tx.state) < wanted {
            return Err(Stall::new(need).into());
        }
        tx.state.drafts.validating = Some(self.id);
        Ok(())
    }

    /// Carries a submitted commit through. It is durable once the store has been synced.
    pub fn conclude(&self, store: &Store) -> Result<Outcome> {
        drive(store)?;
        self.fate.outcome.lock().take().unwrap_or(Err(Refusal::Gone.into()))
    }

    pub fn commit(&self, store: &Store) -> Result<Outcome> {
        store.run(|tx| self.submit(tx))?;
        self.conclude(store)
    }

    /// Does the first half of a transaction's commit, and leaves the rest to [`doubt::decide`].
    /// Returns the conflict, if there is one.
    pub fn pledge(&self, store: &Store, ballot: Ballot) -> Result<Option<Trail>> {
        store.run(|tx| {
            doubt::await_turn(tx)?;
            self.submit(tx)?;
            tx.state
                .drafts
                .open
                .entry(self.id)
                .and_modify(|open| open.ballot = Some((ballot, Reads::default())));
            Ok(())
        })?;
        Ok(if let Outcome::Conflict(trail) = self.conclude(store)? { Some(trail) } else { None })
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.fate.is_abandoned.store(true, Ordering::Release);
        self.abandoned.lock().push(self.id);
        self.holds.revisit(ObjectId::MAX);
    }
}

/// Until this is dropped, a transaction that changes its file meets a conflict.
pub struct Guarded(#[expect(dead_code, reason = "held for its drop")] Arc<()>);

impl Guarded {
    pub fn new(tx: &mut Txn<'_>, file: ObjectId) -> Self {
        let (guarded, token) = (&mut tx.state.drafts.guarded, Arc::new(()));
        if guarded.len() == guarded.capacity() {
            guarded.retain(|(_, token)| token.strong_count() > 0);
        }
        guarded.push((file, Arc::downgrade(&token)));
        Self(token)
    }
}

/// Has the step wait until a file's contents may change.
fn await_file(tx: &mut Txn<'_>, file: ObjectId) -> Result<()> {
    await_leave(tx, &object::key(file), |tx| Ok([object::find(tx, file)?, None]))
}

fn prefix(id: DraftId, field: Field) -> Key {
    Key::new(Space::Draft, ObjectId(id.0), field)
}

/// Where a draft keeps its value for a key.
pub(crate) fn key(id: DraftId, key: &[u8]) -> Key {
    prefix(id, Field::Main).with(key)
}

/// Where a draft has a setting. These sort after its objects, and so are applied when those exist.
pub(crate) fn setting_key(index: ObjectId, topic: &[u8]) -> Key {
    Key::from(&[SETTING][..]).numbered(index.0).with(topic)
}

pub(crate) fn set(tx: &mut Txn<'_>, id: DraftId, own: &Key, value: Option<&[u8]>) -> Result<()> {
    tx.drafted.get_or_insert((id, Charges::new()));
    tx.write(key(id, own), Some(value.unwrap_or_default()))
}

/// The attributes that a draft has given an object, and those that it found, for the commit to merge.
type Revision = (Attr, Option<Attr>);

pub(crate) fn save_attr(
    tx: &mut Txn<'_>,
    id: DraftId,
    object: ObjectId,
    attr: &Attr,
) -> Result<()> {
    let found = match tx.state.tree.get(&key(id, &object::key(object)))? {
        Some(value) => decode::<Revision>(payload(value)?)?.1,
        None => object::find(tx, object)?,
    };
    tx.put(object::key(object), &(attr, found), &[])
}

/// Whether a draft's records still name the shadows that it made.
pub(crate) fn has_records(tx: &mut Txn<'_>, id: DraftId) -> Result<bool> {
    Ok(!tx.gather(&prefix(id, Field::Main), PREFIX_BYTES, 1, |_, _| Ok(()))?.is_empty())
}

/// Removes a few records of drafts that have ended, and says whether there may be more.
pub(crate) fn clear_litter(store: &Store) -> Result<bool> {
    store.run(|tx| {
        tx.state.drafts.close_abandoned();
        let mut from = prefix(DraftId::default(), Field::Main);
        while tx.state.drafts.litter {
            let Some(id) = tx.gather(&from, 1, 1, |key, _| reclaim::object_of(key))?.pop() else {
                if tx.state.drafts.holds_back_history {
                    history::request_sweep(tx, history::Cause::Release)?;
                }
                (tx.state.drafts.litter, tx.state.drafts.holds_back_history) = (false, false);
                break;
            };
            let is_pledged = |pledge: doubt::Pledge| matches!(pledge.deed, Deed::Commit { draft, .. } if draft.0 == id.0);
            let is_open = tx.state.drafts.open.contains_key(&DraftId(id.0));
            if !is_open && !doubt::recorded(tx)?.is_some_and(is_pledged) {
                return clear_records(tx, DraftId(id.0)).map(|()| true);
            }
            from = prefix(DraftId(id.next().0), Field::Main);
        }
        Ok(false)
    })
}

/// Up to `most` of a draft's records.
fn records(tx: &mut Txn<'_>, id: DraftId, most: usize) -> Result<Vec<(Key, Vec<u8>)>> {
    tx.gather(&prefix(id, Field::Main), PREFIX_BYTES - 1, most, |key, value| {
        Ok((key.into(), value.to_vec()))
    })
}

fn clear_records(tx: &mut Txn<'_>, id: DraftId) -> Result<()> {
    tx.uses_reserve = true;
    for (key, value) in records(tx, id, RECORDS_PER_STEP)? {
        let is_overlay = Parts::of(&key[PREFIX_BYTES.min(key.len())..])
            .is_some_and(|parts| (parts.space, parts.field) == (Space::Object, Field::Extent));
        let overlay =
            is_overlay.then(|| payload(&value).and_then(decode::<Overlay>).ok()).flatten();
        if let Some(shadow) = overlay.and_then(|overlay| overlay.shadow) {
            reclaim::enqueue(tx, shadow, Cause::Dropped)?;
        }
        tx.delete(key)?;
    }
    Ok(())
}

fn is_missing(error: &Error) -> bool {
    matches!(error, Error::Refused(Refusal::NotFound) | Error::Damaged(crate::Damage::Malformed(_)))
}
