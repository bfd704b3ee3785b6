//! [`Store`]: an open image, and the loop that runs a step, waits for what it lacked, and runs it
//! again.
//!
//! Invariants:
//!
//! - A step is accepted or rolled back before the main lock is released.
//! - While a small draft is being committed, only the steps of commits run. So nobody sees half of
//!   it.

use crate::base::counter::Counter;
use crate::base::error::{Error, Result};
use crate::base::retention::RetentionPolicy;
use crate::base::units::{ChangeSeq, ClientId, Timestamp};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::cylinders::maps::CylinderMaps;
use crate::device::volume::Volume;
use crate::engine::shared::{Engine, Locked};
use crate::engine::state::State;
use crate::engine::{checkpoint, commit, fetch, placement, space, supply};
use crate::format::superblock::Superblock;
use crate::mvcc::changes::Observer;
use crate::mvcc::step::Step;
use crate::store::checks;
use crate::tables::all::Tables;
use crate::tables::clock::HostClock;
use parking_lot::{Condvar, MappedMutexGuard, Mutex, MutexGuard};
use std::{
    sync::{Arc, OnceLock, atomic::AtomicUsize},
    time::Duration,
};

/// The smallest cache that a server should be given.
pub const CACHE_BYTES_MIN: u64 = 4 << 20;

/// How to open an image. None of this is stored in it.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The most memory that cached data and catalog nodes may take together.
    pub cache_bytes: u64,
    /// Reads the host's clock. Tests give their own.
    pub clock: fn() -> Timestamp,
    /// The retention policy: how much automatic history is kept.
    pub ladder: RetentionPolicy,
}

impl Default for Options {
    fn default() -> Self {
        Self { cache_bytes: 256 << 20, clock: Timestamp::now, ladder: RetentionPolicy::DEFAULT }
    }
}

/// Counts one operation's retries; start each operation with the default value.
///
/// An operation that needs more catalog nodes than the cache holds would retry for ever. So after
/// 64 retries it reads the nodes with the lock held, and is sure to finish.
#[derive(Clone, Copy, Debug, Default)]
pub struct RetryState {
    retries: u32,
    /// Set for the steps that commit a draft, while all others wait.
    is_committing: bool,
}

impl RetryState {
    /// After this many retries, a step reads catalog nodes with the lock held.
    const RETRIES_MAX: u32 = 64;
}

/// Does, or waits for, what a step lacked. That can be the work of any layer, such as reclaiming or
/// finishing a transaction, so whoever opens the store supplies this. It is the only call upwards.
pub(crate) type Resolver = fn(&Store, &WouldBlock) -> Result<()>;

/// Blocks until a client, or with `None` every client, has had its delegation ended.
pub type Recaller = Box<dyn Fn(Option<ClientId>) + Send + Sync>;

/// An open image. Any number of threads may share it.
pub struct Store {
    /// Held by the thread that is dropping history to make room, so that only one does at a time.
    /// It is taken before any lock of the engine's.
    pub(crate) freeing_history: Mutex<()>,
    pub(crate) engine: Engine,
    resolver: Resolver,
    /// Notified when a commit in doubt has been decided, or a tree is no longer frozen.
    tables_changed: Condvar,
    /// The retention policy: how much automatic history is kept.
    pub ladder: RetentionPolicy,
    /// Counts the calls of [`Self::try_run`]. Background work watches it to give way to clients.
    pub(crate) client_steps: Counter,
    /// How many replicas the image had when it was opened, less those removed on purpose.
    pub(crate) replicas_wanted: AtomicUsize,
    /// Once set, this is called after each step that changes anything.
    pub observer: OnceLock<Observer>,
    /// It must be set before anything is delegated.
    pub recaller: OnceLock<Recaller>,
}

impl Store {
    /// A store at the checkpoint that `superblock` records. The log has not been replayed.
    pub(crate) fn assemble(
        volume: Arc<Volume>,
        superblock: Superblock,
        maps: CylinderMaps,
        options: Options,
        resolver: Resolver,
    ) -> Self {
        let (cache_bytes, clock) = (options.cache_bytes as usize, HostClock::new(options.clock));
        Self {
            replicas_wanted: AtomicUsize::new(superblock.listed_replicas.len()),
            freeing_history: Mutex::new(()),
            engine: Engine::new(volume, superblock, maps, cache_bytes, clock),
            resolver,
            tables_changed: Condvar::new(),
            ladder: options.ladder,
            client_steps: Counter::default(),
            observer: OnceLock::new(),
            recaller: OnceLock::new(),
        }
    }

    /// Runs `work` as one atomic step, waiting for the disk as needed. If `work` fails, its changes
    /// are rolled back.
    ///
    /// `work` runs again from the start after each wait, so any effect that it has outside the
    /// store must be safe to repeat.
    pub fn run<T>(&self, work: impl FnMut(&mut Step<'_>) -> Result<T>) -> Result<T> {
        self.run_with(RetryState::default(), work)
    }

    /// Runs a step of a draft's commit. Unlike other steps, it does not wait for that commit to
    /// end.
    pub(crate) fn run_committing<T>(
        &self,
        work: impl FnMut(&mut Step<'_>) -> Result<T>,
    ) -> Result<T> {
        self.run_with(RetryState { is_committing: true, ..RetryState::default() }, work)
    }

    /// Runs `work`, and waits, until it ends with anything but [`Error::Stalled`].
    fn run_with<T>(
        &self,
        mut retry: RetryState,
        mut work: impl FnMut(&mut Step<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut is_bulk = false;
        loop {
            self.engine.let_waiters_in();
            let outcome = self.run_once(&mut retry, |step| {
                let value = work(step);
                is_bulk = step.effects.is_large_commit || step.effects.drafted.is_some();
                value
            });
            match outcome {
                Err(Error::Stalled(blocked)) => self.wait_for(&blocked)?,
                Ok(value) if is_bulk && !retry.is_committing => {
                    self.clear_backlog();
                    return Ok(value);
                }
                outcome => return outcome,
            }
        }
    }

    /// Does the commit, checkpoint or refill that is due. A job that fills or applies a draft calls
    /// this between steps, so that it never builds the backlog at which clients must wait.
    ///
    /// The step before has been accepted, so a failure here is left for the next one to meet.
    fn clear_backlog(&self) {
        let engine = &self.engine;
        let is_due = |test: fn(&State) -> bool| test(&engine.state());
        if is_due(|state| state.needs_checkpoint(1)) {
            let _ = checkpoint::catch_up(engine);
        }
        if is_due(|state| state.needs_commit(1)) {
            let _ = commit::catch_up(engine);
        }
        if is_due(space::needs_refill) {
            let _ = supply::refill(engine, &mut engine.maps.lock(), 0);
        }
    }

    /// Like [`Self::run`], but returns [`Error::Stalled`] instead of waiting. Give what that holds
    /// to [`Self::wait_for`], and then try again with the same `retry`.
    pub fn try_run<T>(
        &self,
        retry: &mut RetryState,
        mut work: impl FnMut(&mut Step<'_>) -> Result<T>,
    ) -> Result<T> {
        self.client_steps.add(1);
        loop {
            match self.run_once(retry, &mut work) {
                Err(Error::Stalled(blocked)) if self.resolve_if_ready(&blocked).is_some() => {}
                outcome => return outcome,
            }
        }
    }

    /// Does, or waits for, whatever a step lacked. This blocks, but holds no lock that steps need.
    pub fn wait_for(&self, blocked: &WouldBlock) -> Result<()> {
        (self.resolver)(self, blocked)
    }

    /// Blocks until a client, or with `None` every client, has returned what is delegated to it.
    pub fn recall(&self, holder: Option<ClientId>) {
        self.recaller.get().iter().for_each(|recall| recall(holder));
    }

    /// Like [`Self::wait_for`], but returns `None` instead of blocking.
    fn resolve_if_ready(&self, blocked: &WouldBlock) -> Option<()> {
        match blocked.need {
            WaitFor::Placement(file) => placement::place_if_ready(&self.engine, file),
            _ => fetch::read_if_ready(&self.engine, blocked),
        }
    }

    /// Runs a step once, reading catalog nodes from the disk with the lock held. That would hold up
    /// clients, so it is for offline work such as checking and repair.
    pub(crate) fn inspect<T>(&self, work: impl FnOnce(&mut Step<'_>) -> Result<T>) -> Result<T> {
        self.run_once(
            &mut RetryState { retries: RetryState::RETRIES_MAX, is_committing: false },
            work,
        )
    }

    /// Runs `work`, which must change no record, even while a draft is being committed.
    pub(crate) fn with_step<T>(&self, work: impl FnOnce(&mut Step<'_>) -> T) -> T {
        let locked = &mut *self.engine.lock();
        let mut step = Step::new(&self.engine, locked, &self.ladder);
        let value = work(&mut step);
        debug_assert!(!step.has_changed(), "a change was made outside a step");
        value
    }

    /// Makes one attempt at a step: takes the lock, runs `work` and the checks, and then accepts
    /// the step or rolls it back.
    fn run_once<T>(
        &self,
        retry: &mut RetryState,
        work: impl FnOnce(&mut Step<'_>) -> Result<T>,
    ) -> Result<T> {
        let locked = &mut *self.engine.lock();
        let drafts = &locked.tables.drafts;
        let committing = drafts.validating().or(drafts.exclusive(locked.state.totals().applying));
        if !retry.is_committing && committing.is_some() {
            return Err(WouldBlock::new(WaitFor::Draft).into());
        }
        let reads_in_place = retry.retries >= RetryState::RETRIES_MAX;
        if reads_in_place {
            locked.state.read_nodes_in_place(Some(&self.engine.volume));
        }
        let mut step = Step::new(&self.engine, locked, &self.ladder);
        let mut outcome = work(&mut step).and_then(|value| checks::run(&mut step).map(|()| value));
        if outcome.is_ok() {
            step.accept(self.observer.get())
        } else {
            step.roll_back()
        }
        drop(step);
        if reads_in_place {
            locked.state.read_nodes_in_place(None);
        }
        if let Err(Error::Stalled(blocked)) = &mut outcome {
            retry.retries = retry.retries.saturating_add(1);
            blocked.checkpoints = locked.state.events().checkpoints;
        }
        // Evicting after a failed attempt could drop what the retry needs, so do it only at every
        // eighth retry, to keep the cache bounded.
        if outcome.is_ok() || retry.retries.is_multiple_of(8) {
            locked.state.evict();
        }
        outcome
    }

    /// The latest change, for [`Self::sync_to`]. `None` if all changes are durable already.
    pub fn unsynced(&self) -> Option<ChangeSeq> {
        let latest = self.state().latest_change();
        (!self.engine.is_durable(latest)).then_some(latest)
    }

    /// Waits until the changes up to `seq` are durable on every healthy replica. Threads that wait
    /// at the same time share one disk flush.
    pub fn sync_to(&self, seq: ChangeSeq) -> Result<()> {
        commit::sync(&self.engine, seq)
    }

    /// Waits until all changes so far are durable.
    pub fn sync(&self) -> Result<()> {
        self.unsynced().map_or(Ok(()), |seq| self.sync_to(seq))
    }

    /// Makes everything durable and empties the log.
    pub fn checkpoint(&self) -> Result<()> {
        checkpoint::run_if(&self.engine, |_| true)
    }

    /// Whether dead objects cannot be freed for lack of space. Freeing an object that a snapshot
    /// sees takes space, because its records move to history.
    pub fn is_starved(&self) -> bool {
        self.tables().is_starved
    }

    /// The image's own random secret, which its replicas share.
    pub fn secret(&self) -> [u8; 32] {
        self.engine.superblock.lock().secret
    }

    /// Takes the main lock, for the state.
    pub(crate) fn state(&self) -> MappedMutexGuard<'_, State> {
        self.engine.state()
    }

    /// Takes the main lock, for the tables.
    pub(crate) fn tables(&self) -> MappedMutexGuard<'_, Tables> {
        MutexGuard::map(self.engine.lock(), |locked| &mut locked.tables)
    }

    /// Blocks while `condition` is true, but for no longer than `limit`. Returns false if the time
    /// ran out. The condition is tested again after each [`Self::wake_waiters`].
    pub(crate) fn wait_while(&self, condition: impl Fn(&Tables) -> bool, limit: Duration) -> bool {
        let is_true = |locked: &mut Locked| condition(&locked.tables);
        !self.tables_changed.wait_while_for(&mut self.engine.lock(), is_true, limit).timed_out()
    }

    /// Wakes the threads in [`Self::wait_while`]. Call it after changing what they wait for.
    pub(crate) fn wake_waiters(&self) {
        self.tables_changed.notify_all();
    }
}
