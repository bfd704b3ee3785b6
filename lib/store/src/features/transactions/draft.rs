//! Drafts: private changes that become real all at once, or never.
//!
//! A transaction is a draft over one instant of the whole store. The unclosed writes to a special
//! file are a draft over the present of that file, which nobody else may write meanwhile.
//!
//! A draft's records are in the catalog, under its id, and its pages in nameless shadow files. So it
//! can be larger than the cache. What it has read is kept in memory. At a restart every draft is
//! litter, but for one that had been committed or pledged.

use crate::base::error::{Refusal, Result};
use crate::base::object_path::ObjectPath;
use crate::base::units::{DraftId, Instant, ObjectId, TransactionId};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::engine::space::{self, HEADROOM_BLOCKS};
use crate::features::transactions::{quota, validation};
use crate::format::key::attr_key;
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::mvcc::{instants, prepare};
use crate::objects::{conflicts, object};
use crate::store::handle::Store;
use crate::tables::drafts::{DraftBasis, DraftToken, Outcome};
use crate::tables::in_doubt::ReadSet;
use std::sync::Arc;

pub const TRANSACTIONS_MAX: usize = 1024;

/// A draft, which is aborted if this is dropped before it is submitted.
pub struct Draft {
    token: DraftToken,
    /// The instant that a transaction sees. `None` for the draft of one file.
    at: Option<Instant>,
}

impl Draft {
    /// Begins a transaction, for a client that will start from the index `top`.
    pub fn transaction(step: &mut Step<'_>, top: ObjectId) -> Result<Self> {
        step.tables.drafts.close_abandoned();
        if step.tables.drafts.transaction_count() >= TRANSACTIONS_MAX {
            return Err(Refusal::TooManyDrafts.into());
        }
        let top = object::attr(step, top).and_then(|attr| object::hold(step, top, &attr))?;
        let at = instants::make_instant(step)?;
        Self::begin(step, DraftBasis::Instant { at, top })
    }

    /// Begins a transaction that may change what is frozen.
    pub(crate) fn of_mover(step: &mut Step<'_>) -> Result<Self> {
        let draft = Self::transaction(step, ObjectId::ROOT)?;
        if let Some(open) = step.tables.drafts.get_mut(draft.id()) {
            open.is_mover = true;
        }
        Ok(draft)
    }

    /// Begins a set of changes to one file, and shuts out its other writers.
    pub fn of_file(step: &mut Step<'_>, file: ObjectId) -> Result<Self> {
        if step.tables.drafts.is_writing(file) {
            return Err(Refusal::BeingWritten.into());
        }
        await_file(step, file)?;
        Self::begin(step, DraftBasis::File(file))
    }

    fn begin(step: &mut Step<'_>, basis: DraftBasis) -> Result<Self> {
        let (id, holds) = (DraftId(step.fresh_number()?), step.holds().clone());
        let at = if let DraftBasis::Instant { at, .. } = basis { Some(at) } else { None };
        Ok(Self { token: step.tables.drafts.open(id, basis, holds), at })
    }

    pub fn id(&self) -> DraftId {
        self.token.id()
    }

    pub fn view(&self) -> View {
        View::Draft(self.id())
    }

    /// What the draft lies over.
    pub fn basis(&self) -> View {
        self.at.map_or(View::Present, |at| View::Past(at, RetainedBy::Draft(self.id())))
    }

    /// Starts the commit, so that no later step runs before it has ended. This must be all that its
    /// step does. If it fails, the draft is still open.
    pub fn submit(&self, step: &mut Step<'_>) -> Result<()> {
        let open = step.tables.drafts.live(self.id()).ok_or(Refusal::Gone)?;
        // Applying moves records, so it needs room only for nodes that end up less full.
        let blocks = open.record_bytes / 4096;
        if let DraftBasis::File(file) = open.basis {
            await_file(step, file)?;
        }
        // Few programs look whether a close fails, so a file's draft is held to less.
        let (wanted, need) = if self.at.is_some() {
            quota::check_result(step, self.id())?;
            (space::reserve_blocks(step.state()) + blocks, WaitFor::Room { blocks })
        } else {
            (HEADROOM_BLOCKS, WaitFor::Headroom)
        };
        if step.state().is_read_only() {
            return Err(Refusal::ReadOnly.into());
        } else if space::spare_blocks(step.state()) < wanted {
            return Err(WouldBlock::new(need).into());
        }
        step.tables.drafts.set_validating(Some(self.id()));
        Ok(())
    }

    /// Carries a submitted commit through. It is durable once the store has been synced.
    pub fn conclude(&self, store: &Store) -> Result<Outcome> {
        validation::drive(store)?;
        self.token.take_outcome()
    }

    pub fn commit(&self, store: &Store) -> Result<Outcome> {
        store.run(|step| self.submit(step))?;
        self.conclude(store)
    }

    /// Does the first half of a transaction's commit, and leaves the rest to [`doubt::decide`].
    /// Returns the conflict, if there is one.
    pub fn prepare(&self, store: &Store, transaction: TransactionId) -> Result<Option<ObjectPath>> {
        store.run(|step| {
            prepare::await_decision(step)?;
            self.submit(step)?;
            if let Some(open) = step.tables.drafts.get_mut(self.id()) {
                open.preparing = Some((transaction, ReadSet::new()));
            }
            Ok(())
        })?;
        Ok(if let Outcome::Conflict(path) = self.conclude(store)? { Some(path) } else { None })
    }
}

/// Until this is dropped, a transaction that changes its file meets a conflict.
pub struct Guarded(#[expect(dead_code, reason = "held for its drop")] Arc<()>);

impl Guarded {
    pub fn new(step: &mut Step<'_>, file: ObjectId) -> Self {
        Self(step.tables.drafts.guard(file))
    }
}

/// Has the step wait until a file's contents may change.
fn await_file(step: &mut Step<'_>, file: ObjectId) -> Result<()> {
    conflicts::wait_for_conflict(step, &attr_key(file), |step| {
        Ok([object::find(step, file)?, None])
    })
}
