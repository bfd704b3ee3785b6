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
use crate::base::per_thread::PerThread;
use crate::base::retention::RetentionPolicy;
use crate::base::units::{ChangeSeq, ClientId, Timestamp};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::cylinders::maps::CylinderMaps;
use crate::device::key_file::Key;
use crate::device::volume::Volume;
use crate::engine::bypass::{Bypass, BypassBuffer};
use crate::engine::limits::Backlog;
use crate::engine::main_lock::Part;
use crate::engine::shared::{Engine, Locked, StateGuard};
use crate::engine::state::State;
use crate::engine::{checkpoint, commit, fetch, placement, space, supply};
use crate::format::superblock::Superblock;
use crate::mvcc::changes::Observer;
use crate::mvcc::step::Step;
use crate::store::checks;
use crate::tables::all::Tables;
use crate::tables::clock::HostClock;
use parking_lot::Mutex;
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
    /// Whether the step is tried with the lock shared.
    is_shared: bool,
    /// The backlog at which the step waits for the disk.
    waits_at: Backlog,
}

impl RetryState {
    /// For an operation that will probably only read, so that its steps can run beside others. If
    /// one changes something after all, it is run again alone.
    pub fn for_reading() -> Self {
        Self { is_shared: true, ..Self::default() }
    }

    /// For a change by a client that is flooding the store. It lets others have the lock first. And
    /// it waits for the disk sooner than other changes, so that those need not wait at all.
    pub fn for_flood() -> Self {
        Self { waits_at: Backlog::Crowded, ..Self::default() }
    }

    /// After this many retries, a step reads catalog nodes with the lock held.
    const RETRIES_MAX: u32 = 64;

    /// Makes the step wait if a draft is being committed, unless the step is part of that.
    fn await_commit(self, Locked { state, tables }: &Locked) -> Result<()> {
        let drafts = &tables.drafts;
        match drafts.validating().or(drafts.exclusive(state.totals().applying)) {
            Some(_) if !self.is_committing => Err(WouldBlock::new(WaitFor::Draft).into()),
            _ => Ok(()),
        }
    }

    /// Notes the outcome of an attempt, and says whether to evict now. Evicting after a failed
    /// attempt could drop what the retry needs, so that is done only at every eighth retry.
    fn note<T>(&mut self, outcome: &mut Result<T>, state: &State) -> bool {
        if let Err(Error::Stalled(blocked)) = outcome {
            self.retries = self.retries.saturating_add(1);
            blocked.checkpoints = state.events().checkpoints;
        }
        outcome.is_ok() || self.retries.is_multiple_of(8)
    }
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
    /// The retention policy: how much automatic history is kept.
    pub ladder: RetentionPolicy,
    /// Counts the calls of [`Self::try_run`]. Background work watches it to give way to clients.
    pub(crate) client_steps: PerThread<Counter>,
    /// How many replicas the image had when it was opened, less those removed on purpose.
    pub(crate) replicas_wanted: AtomicUsize,
    /// Once set, this is called after each step that changes anything.
    pub observer: OnceLock<Observer>,
    /// It must be set before anything is delegated.
    pub recaller: OnceLock<Recaller>,
    /// Once set, every replica that is made or brought up to date is encrypted, with this key. It is
    /// set from the start if a replica is encrypted.
    pub key: OnceLock<Key>,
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
        let key = volume.replicas().iter().find_map(|it| Some(it.disk.encryption()?.key.clone()));
        Self {
            key: key.map(OnceLock::from).unwrap_or_default(),
            replicas_wanted: AtomicUsize::new(superblock.listed_replicas.len()),
            freeing_history: Mutex::new(()),
            engine: Engine::new(volume, superblock, maps, cache_bytes, clock),
            resolver,
            ladder: options.ladder,
            client_steps: PerThread::default(),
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
        // The simulator tries every step with the lock shared, to show that none is harmed by that.
        self.run_with(RetryState { is_shared: cfg!(test), ..RetryState::default() }, work)
    }

    /// Like [`Self::run`], with [`RetryState::for_reading`].
    pub fn read<T>(&self, work: impl FnMut(&mut Step<'_>) -> Result<T>) -> Result<T> {
        self.run_with(RetryState::for_reading(), work)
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
            if !retry.is_shared {
                self.engine.locked.let_waiters_in();
            }
            let outcome = self.attempt(&mut retry, |step| {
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
        let is_due = |test: fn(&State) -> bool| engine.peek(test);
        if is_due(|state| state.needs_checkpoint(Backlog::Due)) {
            let _ = checkpoint::catch_up(engine);
        }
        if is_due(|state| state.needs_commit(Backlog::Due)) {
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
        self.client_steps.own().add(1);
        if retry.waits_at == Backlog::Crowded {
            self.engine.locked.let_waiters_in();
        }
        loop {
            match self.attempt(retry, &mut work) {
                Err(Error::Stalled(blocked)) if self.resolve_if_ready(&blocked).is_some() => {}
                outcome => return outcome,
            }
        }
    }

    /// Does, or waits for, whatever a step lacked. This blocks, but holds no lock that steps need.
    pub fn wait_for(&self, blocked: &WouldBlock) -> Result<()> {
        (self.resolver)(self, blocked)
    }

    /// Reads into `buffer`. It does not wait for the disk or report damage. In those cases it returns
    /// false, and the caller must use `file::read`.
    pub fn read_bypassing(&self, bypass: Bypass, buffer: &mut BypassBuffer) -> bool {
        buffer.read(&self.engine, bypass).is_some()
    }

    /// Prepares the next [`Self::read_bypassing`], if a file is being read in order. Call it once
    /// the buffer's data is no longer needed, at a time when the caller would be idle.
    pub fn read_ahead(&self, buffer: &mut BypassBuffer) {
        buffer.read_ahead(&self.engine);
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
            &mut RetryState { retries: RetryState::RETRIES_MAX, ..RetryState::default() },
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

    /// Makes one attempt at a step, with the lock shared if that is allowed and is enough.
    fn attempt<T>(
        &self,
        retry: &mut RetryState,
        mut work: impl FnMut(&mut Step<'_>) -> Result<T>,
    ) -> Result<T> {
        if retry.is_shared && retry.retries < RetryState::RETRIES_MAX {
            let locked = self.engine.locked.read();
            retry.await_commit(&locked)?;
            let mut step = Step::shared(&self.engine, &locked, &self.ladder);
            let mut outcome = work(&mut step);
            if !step.needs_exclusive() {
                let evicts =
                    retry.note(&mut outcome, &locked.state) && locked.state.needs_eviction();
                drop(step);
                drop(locked);
                if evicts {
                    self.state().evict();
                }
                return outcome;
            }
            retry.is_shared = false;
        }
        self.run_once(retry, work)
    }

    /// Makes one attempt at a step: takes the lock exclusively, runs `work` and the checks, and then accepts
    /// the step or rolls it back.
    fn run_once<T>(
        &self,
        retry: &mut RetryState,
        work: impl FnOnce(&mut Step<'_>) -> Result<T>,
    ) -> Result<T> {
        let locked = &mut *self.engine.lock();
        retry.await_commit(locked)?;
        let reads_in_place = retry.retries >= RetryState::RETRIES_MAX;
        if reads_in_place {
            locked.state.read_nodes_in_place(Some(&self.engine.volume));
        }
        let mut step = Step::new(&self.engine, locked, &self.ladder);
        step.waits_at = retry.waits_at;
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
        if retry.note(&mut outcome, &locked.state) {
            locked.state.evict();
        }
        outcome
    }

    /// The latest change, for [`Self::sync_to`]. `None` if all changes are durable already.
    pub fn unsynced(&self) -> Option<ChangeSeq> {
        let latest = self.engine.peek(State::latest_change);
        (!self.engine.is_durable(latest)).then_some(latest)
    }

    /// Waits until the changes up to `seq` are durable on every healthy replica. Threads that wait
    /// at the same time share one disk flush.
    pub fn sync_to(&self, seq: ChangeSeq) -> Result<()> {
        commit::sync(&self.engine, seq)
    }

    /// Like [`Self::sync_to`], but only if the commit is small, has the disk to itself, and can be
    /// expected to take under half a millisecond. Returns whether the changes are now durable.
    pub fn sync_to_if_quick(&self, seq: ChangeSeq) -> bool {
        commit::sync_if_quick(&self.engine);
        self.engine.is_durable(seq)
    }

    /// Says that a client which has written little is about to wait for a commit. If others are
    /// writing much, the next commits are kept small, so that such waits are short.
    pub fn hurry_commits(&self) {
        if self.engine.peek(State::has_bulk_writes) {
            self.state().hurry();
        }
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

    /// The secret behind the server's identity. It is [`Self::secret`], unless that was replaced
    /// while the server was a member of a cluster.
    pub fn identity_secret(&self) -> [u8; 32] {
        let superblock = self.engine.superblock.lock();
        superblock.identity.unwrap_or(superblock.secret)
    }

    /// Takes the main lock, for the state.
    pub(crate) fn state(&self) -> StateGuard<'_> {
        self.engine.state()
    }

    /// Takes the main lock, for the tables.
    pub(crate) fn tables(&self) -> Part<'_, Locked, Tables> {
        self.engine.lock().part(|locked| &locked.tables, |locked| &mut locked.tables)
    }

    /// Blocks while `condition` is true, but for no longer than `limit`. Returns false if the time
    /// ran out. The condition is tested again after each [`Self::wake_waiters`].
    pub(crate) fn wait_while(&self, condition: impl Fn(&Tables) -> bool, limit: Duration) -> bool {
        self.engine.locked.wait_while(|locked| condition(&locked.tables), limit)
    }

    /// Wakes the threads in [`Self::wait_while`]. Call it after changing what they wait for.
    pub(crate) fn wake_waiters(&self) {
        self.engine.locked.wake_waiters();
    }
}
