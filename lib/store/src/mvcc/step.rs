//! A step: one atomic operation on the store. It runs with the main lock held, sees the latest
//! state, and either all of its changes happen or none.
//!
//! A step never waits. If it needs something that is not ready, such as a block that is not cached,
//! it fails with `Error::Stalled`, is rolled back, and is run again once that is ready.
//!
//! A step that is expected only to read shares the lock with others like it. If it tries to change
//! anything, it is run again with the lock to itself.
//!
//! This file has the step's life cycle and its access to the engine. Reading records is in
//! `lookup`, writing them in `write`, and choosing the view in `enter`.
//!
//! Invariants: all the changes of one step have the same birth. A step in a view of the past
//! changes nothing.

use crate::base::charge::Charges;
use crate::base::error::{Refusal, Result};
use crate::base::maybe_mut::MaybeMut;
use crate::base::retention::RetentionPolicy;
use crate::base::signal::Signals;
use crate::base::units::{ClientId, DraftId, Instant, ObjectId, Timestamp};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::btree::search::Search;
use crate::cylinders::pool::Pool;
use crate::engine::bypassed::Bypassed;
use crate::engine::events::Events;
use crate::engine::limits::Backlog;
use crate::engine::savepoint::Savepoint;
use crate::engine::shared::{Engine, Locked};
use crate::engine::space;
use crate::engine::state::State;
use crate::format::fork::Fork;
use crate::format::key::Key;
use crate::format::totals::Totals;
use crate::mvcc::changes::{Changes, Observer};
use crate::mvcc::journaling::Replaced;
use crate::mvcc::view::{ResolvedView, View};
use crate::tables::all::Tables;
use crate::tables::clock::HostClock;
use crate::tables::holds::Holds;
use std::sync::Arc;

/// What a step has done, as far as the checks at its end need to know.
#[derive(Default)]
pub(crate) struct Effects {
    /// The bytes that the step adds to the catalog, less those that it removes.
    pub growth_bytes: isize,
    /// The new data blocks that the step needs.
    pub growth_blocks: u64,
    /// Set by steps that lead to freeing space, though they may take a little first. Such a step
    /// may use the store's reserve of blocks, and may exceed a quota.
    pub uses_reserve: bool,
    /// Whether the step adds to history, which even a deletion can.
    pub makes_history: bool,
    /// Whether a snapshot, a keep, a clone or a transaction needs some of that history. Such
    /// history is *pinned*: it cannot be dropped when space runs short.
    pub pins: bool,
    /// How many data blocks the step has moved to pinned history.
    pub pinned_blocks: u64,
    /// Whether the step is a client's deletion of a name.
    pub deletes: bool,
    /// Whether later steps will free blocks because of this one. It is worked out only when the
    /// store is nearly full.
    pub frees: bool,
    /// Set by a step that has had an effect which cannot be undone, so no check may refuse it.
    pub is_unconditional: bool,
    /// Set by a step that hands a frozen tree over to another member, and so may change that tree.
    pub is_mover: bool,
    /// Set by a step whose space and quota were promised to the holder of a delegation.
    pub is_on_credit: bool,
    /// What the step adds to quota accounts in the present.
    pub charges: Charges,
    /// The draft that the step changes, and what it adds to quota accounts there.
    pub drafted: Option<(DraftId, Charges)>,
    /// What the table of forks had before each of the step's changes to it.
    pub former_forks: Vec<(ObjectId, Option<Fork>)>,
    /// For each past record that a paying fork keeps: that fork, the record's object, and its
    /// bytes.
    pub kept: Vec<(ObjectId, ObjectId, u64)>,
    /// Set by the steps that carry out the large commit.
    pub is_large_commit: bool,
    /// Set by those of them that move its records. It is the commit's instant, and so their birth.
    pub applies_at: Option<Instant>,
    /// Keys that the large commit will change, which the observer is to be told of in advance.
    pub announced: Vec<Key>,
    /// What the step has replaced, if the journal is on.
    pub replaced: Option<Box<Replaced>>,
}

/// One atomic operation on the store, which `Store::run` hands to its closure. Pass it to the
/// functions of the modules `object`, `index`, `file` and the others.
pub struct Step<'a> {
    engine: &'a Engine,
    /// How much automatic history is kept.
    retention: &'a RetentionPolicy,
    pub(super) state: MaybeMut<'a, State>,
    pub(crate) tables: MaybeMut<'a, Tables>,
    /// Set at the first change: the state to roll back to, and the host's time at that moment.
    start: Option<(Savepoint, Timestamp)>,
    /// The view that the step reads and writes in.
    pub(super) resolved: ResolvedView,
    pub(crate) effects: Effects,
    /// The backlog at which the step waits before it changes anything.
    pub(crate) waits_at: Backlog,
    /// The client that asked for the step. The observer is told it, so that this client is not sent
    /// notices of its own changes.
    pub author: Option<ClientId>,
    /// The client that the step serves. If set, the step waits for a recall before it reads an
    /// object that is delegated to another.
    pub(crate) client: Option<ClientId>,
    /// What [`Self::fresh_number`] is to return next, having been given out in advance.
    pub(crate) chosen_number: Option<u64>,
    /// The inherited value that was read last, so that it can be lent out like one in the catalog.
    pub(super) inherited_value: Option<Vec<u8>>,
}

impl<'a> Step<'a> {
    /// Begins a step in the present. It must end with [`Self::accept`] or [`Self::roll_back`].
    pub(crate) fn new(
        engine: &'a Engine,
        locked: &'a mut Locked,
        retention: &'a RetentionPolicy,
    ) -> Self {
        locked.state.commit_blocks =
            locked.tables.drafts.large.as_ref().map_or(0, |large| large.blocks);
        let Locked { state, tables } = locked;
        Self::over(engine, MaybeMut::Exclusive(state), MaybeMut::Exclusive(tables), retention)
    }

    /// Like [`Self::new`], for a step that shares the lock. It changes nothing, so it needs no end.
    pub(crate) fn shared(
        engine: &'a Engine,
        Locked { state, tables }: &'a Locked,
        retention: &'a RetentionPolicy,
    ) -> Self {
        Self::over(engine, MaybeMut::shared(state), MaybeMut::shared(tables), retention)
    }

    /// Whether the step shares the lock and has tried to change something, so that its outcome
    /// counts for nothing.
    pub(crate) fn needs_exclusive(&self) -> bool {
        self.state.was_refused() || self.tables.was_refused()
    }

    fn over(
        engine: &'a Engine,
        state: MaybeMut<'a, State>,
        tables: MaybeMut<'a, Tables>,
        retention: &'a RetentionPolicy,
    ) -> Self {
        Self {
            engine,
            retention,
            state,
            tables,
            start: None,
            resolved: ResolvedView::default(),
            effects: Effects::default(),
            waits_at: Backlog::Full,
            author: None,
            client: None,
            chosen_number: None,
            inherited_value: None,
        }
    }

    /// Readies the step for a change, and returns the host's time, for use as an mtime or ctime.
    ///
    /// The first call takes a savepoint and advances the store's clock. Later calls return the same
    /// time. It fails with `ReadOnly` in a view of the past.
    pub fn begin_change(&mut self) -> Result<Timestamp> {
        if let View::Past(..) = self.resolved.view {
            return Err(Refusal::ReadOnly.into());
        } else if let Some((_, wall)) = self.start {
            return Ok(wall);
        }
        let is_applying = self.is_applying();
        let savepoint = self.state.write()?.savepoint(is_applying, self.waits_at)?;
        let (wall, shifted) = self.read_clock()?;
        self.start = Some((savepoint, wall));
        let totals = self.state.write()?.totals_mut();
        // All the steps that apply one draft share one instant, so history never shows half of it.
        if self.effects.applies_at.is_none()
            && self.tables.drafts.exclusive(totals.applying).is_none()
        {
            totals.clock = match &self.tables.in_doubt {
                Some(in_doubt) => in_doubt.tick(totals.clock, shifted),
                None => totals.clock.tick(shifted),
            };
        }
        Ok(wall)
    }

    /// Makes `time` the mtime or ctime of the step's further changes. History is not affected.
    pub fn set_time(&mut self, time: Timestamp) -> Result<()> {
        self.begin_change()?;
        self.start.iter_mut().for_each(|(_, wall)| *wall = time);
        Ok(())
    }

    /// Whether the step has begun to change anything.
    pub fn has_changed(&self) -> bool {
        self.start.is_some()
    }

    /// The state before the step's first change, if it has made one.
    pub(crate) fn savepoint(&self) -> Option<&Savepoint> {
        self.start.as_ref().map(|(savepoint, _)| savepoint)
    }

    /// Keeps the step's changes, shows them to `observer`, and wakes the background work that is
    /// due.
    pub(crate) fn accept(&mut self, observer: Option<&Observer>) {
        let announced = &self.effects.announced[..];
        if let Some(observer) = observer.filter(|_| self.start.is_some() || !announced.is_empty()) {
            observer(&Changes { undo: self.state.undo_log(), announced, author: self.author });
        }
        let Some((savepoint, _)) = self.start.take() else { return };
        let (Ok(state), Ok(tables)) = (self.state.write(), self.tables.write()) else { return };
        debug_assert!(self.effects.charges.is_empty(), "a quota account was not charged");
        if let Some((draft, charges)) = &self.effects.drafted {
            tables.drafts.note_step(
                *draft,
                charges,
                self.effects.growth_bytes,
                self.effects.growth_blocks,
            );
        }
        if let Some(replaced) = self.effects.replaced.take() {
            let at = self.effects.applies_at.unwrap_or(state.totals().clock);
            replaced.enter(&mut tables.journal, at, self.client);
        }
        state.accept(savepoint);
        let signals = &self.engine.signals;
        signals.commit.raise(state.needs_commit(Backlog::Due));
        signals.checkpoint.raise(state.needs_checkpoint(Backlog::Due));
        if self.effects.makes_history {
            signals.history.raise(space::is_crowded_by_history(state));
        }
        if space::needs_refill(state) {
            signals.refill.raise(false);
        }
    }

    /// Takes back the step's changes to records, pages and totals.
    pub(crate) fn roll_back(&mut self) {
        let (Ok(state), Ok(tables)) = (self.state.write(), self.tables.write()) else { return };
        if let Some((savepoint, _)) = self.start.take() {
            state.roll_back(savepoint);
        }
        while let Some((first, fork)) = self.effects.former_forks.pop() {
            tables.forks.set(first, fork);
        }
    }

    /// Returns the host's time, and that time shifted as the present era's instants are.
    pub(crate) fn read_clock(&mut self) -> Result<(Timestamp, Timestamp)> {
        let (wall, totals) = (self.clock().now(), self.state.totals());
        let may_wait = !self.state.is_read_only() && !self.is_applying();
        self.tables.write()?.readings.observe(wall.into(), may_wait)?;
        let shift = self.clock().present_era(totals.clock).shift_nanos / Instant::SECOND;
        Ok((wall, Timestamp { seconds: wall.seconds.saturating_add(shift.cast_signed()), ..wall }))
    }

    /// The birth of every record that this step writes. Asking for it counts as a change.
    pub(crate) fn instant(&mut self) -> Result<Instant> {
        let clock = self.totals_mut()?.clock;
        Ok(self.effects.applies_at.unwrap_or(clock))
    }

    /// Whether the step applies a draft that has committed, and so may not be refused.
    pub(crate) fn is_applying(&self) -> bool {
        let drafts = &self.tables.drafts;
        drafts.exclusive(self.totals().applying).is_some()
            || (self.effects.is_large_commit && drafts.large_instant().is_some())
    }

    /// The latest instant that a snapshot, a transaction or a fork sees.
    pub(crate) fn latest_pinned(&self) -> Instant {
        let snapshot = self.totals().history.snapshot;
        snapshot.max(self.tables.drafts.latest_basis()).max(self.tables.forks.latest_pin())
    }

    /// A number for a new object, edge, slot, grant or draft. Once the step is accepted, the number
    /// is never given out again, even after a crash.
    pub(crate) fn fresh_number(&mut self) -> Result<u64> {
        let number = self.totals_mut()?.next_number;
        if let Some(chosen) = self.chosen_number.take() {
            debug_assert!(chosen < number.0, "a number is used that was never given out");
            return Ok(chosen);
        }
        if number.next() >= ObjectId::FORKED {
            return Err(Refusal::NoSpace.into());
        } else if !self.state.has_reserved_number() {
            return Err(WouldBlock::new(WaitFor::Commit).into());
        }
        self.state.write()?.totals_mut().next_number = number.next();
        Ok(number.0)
    }

    pub(crate) fn state(&self) -> &State {
        &self.state
    }

    pub(super) fn catalog(&mut self) -> Search<'_> {
        match &mut self.state {
            MaybeMut::Shared(state, _) => state.tree().search_shared(),
            MaybeMut::Exclusive(state) => state.search(),
        }
    }

    pub(crate) fn totals(&self) -> &Totals {
        self.state.totals()
    }

    /// The store-wide counters, for changing. They are rolled back with the step.
    pub(crate) fn totals_mut(&mut self) -> Result<&mut Totals> {
        self.begin_change()?;
        Ok(self.state.write()?.totals_mut())
    }

    /// Records how many blocks are promised to delegations. This is not rolled back.
    pub(crate) fn set_credit_blocks(&mut self, blocks: u64) -> Result<()> {
        self.state.write().map(|state| state.credit_blocks = blocks)
    }

    /// The counters for metrics. They are not rolled back.
    pub(crate) fn events_mut(&mut self) -> Result<&mut Events> {
        self.state.write().map(State::events_mut)
    }

    /// The allocator. A step that takes blocks and then fails must give them back itself.
    pub(crate) fn pool_mut(&mut self) -> Result<&mut Pool> {
        self.state.write().map(State::pool_mut)
    }

    pub(super) fn bypassed(&self) -> &'a Bypassed {
        &self.engine.bypassed
    }

    pub(crate) fn holds(&self) -> &'a Arc<Holds> {
        &self.engine.holds
    }

    pub(crate) fn signals(&self) -> &'a Signals {
        &self.engine.signals
    }

    pub(crate) fn clock(&self) -> &'a HostClock {
        &self.engine.clock
    }

    pub(crate) fn retention(&self) -> &'a RetentionPolicy {
        self.retention
    }
}
