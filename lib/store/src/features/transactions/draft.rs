//! [`Draft`]: the handle on a private set of changes that become real all at once, or never.
//!
//! There are two kinds. A transaction is a draft over one instant of the whole store. The unclosed
//! writes to a special file are a draft over the present state of that file.
//!
//! A draft's records are in the catalog, under its id, and its pages are in nameless shadow files.
//! So it can be larger than the cache. Only the keys that it has read are kept in memory.
//!
//! Invariants:
//! - A file that has a draft of its own has no other writer.
//! - A restart aborts every draft that had not been committed or prepared. The reclaimer removes
//!   the records that it leaves.

use crate::base::error::{Refusal, Result};
use crate::base::object_path::ObjectPath;
use crate::base::units::{DraftId, Instant, ObjectId, TransactionId};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::engine::space::{self, HEADROOM_BLOCKS};
use crate::features::transactions::{large, quota, validation};
use crate::format::key::attr_key;
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::mvcc::{instants, prepare};
use crate::objects::{conflicts, object};
use crate::store::handle::Store;
use crate::tables::drafts::{DraftBasis, DraftToken, LargeCommit, Outcome};
use std::sync::Arc;

/// How many transactions may be open at once.
pub const TRANSACTIONS_MAX: usize = 1024;

/// An open draft. Dropping this before the draft is submitted aborts it.
pub struct Draft {
    token: DraftToken,
    /// The instant that a transaction sees. `None` for the draft of one file.
    at: Option<Instant>,
}

impl Draft {
    /// Begins a transaction that sees the store as it is now. `top` is the index that the client
    /// works from: it is kept alive, and the path of a conflict is given from it.
    pub fn transaction(step: &mut Step<'_>, top: ObjectId) -> Result<Self> {
        step.tables.delegations.await_all()?;
        step.tables.write()?.drafts.close_abandoned();
        if step.tables.drafts.transaction_count() >= TRANSACTIONS_MAX {
            return Err(Refusal::TooManyDrafts.into());
        }
        let top = object::attr(step, top).and_then(|attr| object::hold(step, top, &attr))?;
        let at = instants::make_instant(step)?;
        Self::begin(step, DraftBasis::Instant { at, top })
    }

    /// Begins the transaction that ends a move to another member. Unlike any other, it may change
    /// the frozen tree.
    pub(crate) fn of_mover(step: &mut Step<'_>) -> Result<Self> {
        let draft = Self::transaction(step, ObjectId::ROOT)?;
        if let Some(open) = step.tables.write()?.drafts.get_mut(draft.id()) {
            open.is_mover = true;
        }
        Ok(draft)
    }

    /// Begins a set of changes to one file, and shuts out its other writers. Fails if the file has
    /// such a draft already.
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
        Ok(Self { token: step.tables.write()?.drafts.open(id, basis, holds), at })
    }

    /// The number under which the draft's records are stored.
    pub fn id(&self) -> DraftId {
        self.token.id()
    }

    /// The view in which a step sees the draft's changes, and adds to them.
    pub fn view(&self) -> View {
        View::Draft(self.id())
    }

    /// The view without the draft's changes: a transaction's instant, or the present for the draft
    /// of one file.
    pub fn basis(&self) -> View {
        self.at.map_or(View::Present, |at| View::Past(at, RetainedBy::Draft(self.id())))
    }

    /// Starts the commit; call [`Self::conclude`] to finish it and get the outcome. This must be
    /// all that its step does. If it fails, the draft is still open.
    pub fn submit(&self, step: &mut Step<'_>) -> Result<()> {
        let open = step.tables.drafts.live(self.id()).ok_or(Refusal::Gone)?;
        // Applying moves records, so it needs room only for nodes that end up less full.
        let (blocks, is_large) = (open.record_bytes / 4096, open.is_large());
        if is_large {
            step.tables.drafts.await_large()?;
        } else {
            large::allow_overlap(step)?;
        }
        if let DraftBasis::File(file) = open.basis {
            await_file(step, file)?;
        }
        // A file's draft is committed when the file is closed, and few programs check whether a
        // close fails. So it skips the quota check, and may use the reserve.
        let (wanted, need) = if self.at.is_some() {
            step.tables.delegations.await_all()?;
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
        if is_large {
            step.tables.write()?.drafts.large =
                Some(LargeCommit { draft: self.id(), at: None, unannounced: None, blocks });
        } else {
            step.tables.write()?.drafts.set_validating(Some(self.id()));
        }
        Ok(())
    }

    /// Finishes a commit that has been submitted, and returns its outcome. The commit is durable
    /// once the store has been synced.
    pub fn conclude(&self, store: &Store) -> Result<Outcome> {
        validation::finish_commit(store)?;
        if store.tables().drafts.large.as_ref().is_some_and(|large| large.draft == self.id()) {
            large::finish(store)?;
        }
        self.token.take_outcome()
    }

    /// Does [`Self::submit`] in a step of its own, and then [`Self::conclude`].
    pub fn commit(&self, store: &Store) -> Result<Outcome> {
        store.run(|step| self.submit(step))?;
        self.conclude(store)
    }

    /// The first phase of a two-phase commit: checks the transaction, and records that it can be
    /// applied. [`decide`](crate::two_phase::decide) then commits or aborts it. If there is a
    /// conflict, this returns its path, and nothing is prepared.
    pub fn prepare(&self, store: &Store, transaction: TransactionId) -> Result<Option<ObjectPath>> {
        store.run(|step| {
            prepare::await_decision(step)?;
            step.tables.drafts.await_large()?;
            self.submit(step)?;
            if let Some(open) = step.tables.write()?.drafts.get_mut(self.id()) {
                open.preparing = Some(transaction);
            }
            Ok(())
        })?;
        Ok(if let Outcome::Conflict(path) = self.conclude(store)? { Some(path) } else { None })
    }
}

/// Protects one file from transactions. Until this is dropped, the commit of a transaction that has
/// changed the file's contents or class ends in a conflict.
pub struct Guarded(#[expect(dead_code, reason = "held for its drop")] Arc<()>);

impl Guarded {
    /// Begins to protect `file`.
    pub fn new(step: &mut Step<'_>, file: ObjectId) -> Self {
        Self(step.tables.write().map(|tables| tables.drafts.guard(file)).unwrap_or_default())
    }
}

/// Has the step wait while the file is frozen, or changing it would spoil the commit in doubt.
fn await_file(step: &mut Step<'_>, file: ObjectId) -> Result<()> {
    conflicts::wait_for_conflict(step, &attr_key(file), |step| {
        Ok([object::find(step, file)?, None])
    })
}
