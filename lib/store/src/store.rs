//! An open image.
//!
//! Locks are taken in the order of the fields below. Only `state` is on the path of a cache hit.

use crate::{
    BLOCK_BYTES, Error, Refusal, Result, Stall, Stats, Ticket, Timestamp, Txn,
    background::Signals,
    checkpoint, commit,
    cylinder::Atlas,
    history::{Ladder, calendar::Era},
    log::Log,
    objects::{Holds, reclaim},
    stall::Need,
    state::State,
    stats::{Counter, Events, host},
    superblock::Superblock,
    volume::{Health, Volume},
};
use parking_lot::{Condvar, Mutex, RwLock};
use std::sync::{
    Arc,
    atomic::{AtomicU64, AtomicUsize, Ordering},
};

pub const CACHE_BYTES_MIN: u64 = 4 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub cache_bytes: u64,
    pub clock: fn() -> Timestamp,
    pub ladder: Ladder,
}

impl Default for Options {
    fn default() -> Self {
        Self { cache_bytes: 256 << 20, clock: Timestamp::now, ladder: Ladder::DEFAULT }
    }
}

/// Counts one operation's retries. An operation that needs more nodes than the cache keeps would
/// retry for ever, so after many it reads them with the lock held.
#[derive(Clone, Copy, Debug, Default)]
pub struct Patience {
    stalls: u32,
    /// Set for the steps that commit a draft, while all others wait.
    commits: bool,
}

impl Patience {
    const STALLS_MAX: u32 = 64;
}

pub struct Store {
    /// Held by whoever is making history yield.
    pub(crate) yields: Mutex<()>,
    /// Held through a checkpoint, so the holder sees no block reused.
    pub(crate) atlas: Mutex<Atlas>,
    /// Held through a commit.
    pub(crate) log: Mutex<Log>,
    pub(crate) superblock: Mutex<Superblock>,
    /// Counts checkpoints. Read-locked while blocks are read, so that none is reused meanwhile.
    pub(crate) reuse: RwLock<u64>,
    pub(crate) state: Mutex<State>,
    pub(crate) eras: RwLock<Vec<Era>>,
    /// Tells of the end of a doubt or a freeze.
    pub(crate) settled: Condvar,
    pub(crate) holds: Arc<Holds>,
    pub(crate) volume: Arc<Volume>,
    pub(crate) signals: Arc<Signals>,
    pub(crate) clock: fn() -> Timestamp,
    pub ladder: Ladder,
    /// Operations of clients, by which background work knows to give way.
    pub(crate) client_steps: Counter,
    /// How many replicas the image had when it was opened, less those removed on purpose.
    pub(crate) replicas_wanted: AtomicUsize,
    pub observer: std::sync::OnceLock<crate::stamp::Observer>,
    durable: AtomicU64,
}

impl Store {
    pub(crate) fn assemble(
        volume: Arc<Volume>,
        superblock: Superblock,
        atlas: Atlas,
        options: Options,
    ) -> Self {
        let signals = Arc::<Signals>::default();
        Self {
            atlas: Mutex::new(atlas),
            log: Mutex::new(Log::new(&superblock)),
            reuse: RwLock::new(0),
            state: Mutex::new(State::new(&superblock, options.cache_bytes as usize)),
            replicas_wanted: AtomicUsize::new(superblock.members.len()),
            superblock: Mutex::new(superblock),
            eras: RwLock::default(),
            settled: Condvar::new(),
            holds: Holds::new(signals.clone()),
            volume,
            signals,
            clock: options.clock,
            ladder: options.ladder,
            yields: Mutex::new(()),
            client_steps: Counter::default(),
            observer: std::sync::OnceLock::new(),
            durable: AtomicU64::new(0),
        }
    }

    /// Runs `work` as one atomic step, waiting for the disk as needed. `work` may be started several
    /// times; only the last counts.
    pub fn run<T>(&self, work: impl FnMut(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        self.run_with(Patience::default(), work)
    }

    /// Gives the image the newest format version. This blocks.
    pub(crate) fn upgrade(&self) -> Result<()> {
        self.ensure_writable()?;
        self.vital(self.superblock.lock().upgrade(&self.volume).map_err(Into::into))?;
        self.state.lock().format_version = crate::superblock::FORMAT_VERSION;
        Ok(())
    }

    /// Runs a step of a draft's commit.
    pub(crate) fn run_committing<T>(
        &self,
        work: impl FnMut(&mut Txn<'_>) -> Result<T>,
    ) -> Result<T> {
        self.run_with(Patience { commits: true, ..Patience::default() }, work)
    }

    fn run_with<T>(
        &self,
        mut patience: Patience,
        mut work: impl FnMut(&mut Txn<'_>) -> Result<T>,
    ) -> Result<T> {
        loop {
            match self.step(&mut patience, &mut work) {
                Err(Error::Stalled(stall)) => stall.resolve(self)?,
                outcome => return outcome,
            }
        }
    }

    /// Like [`Self::run`], but returns [`Error::Stalled`] instead of waiting.
    pub fn try_run<T>(
        &self,
        patience: &mut Patience,
        mut work: impl FnMut(&mut Txn<'_>) -> Result<T>,
    ) -> Result<T> {
        self.client_steps.add(1);
        loop {
            match self.step(patience, &mut work) {
                Err(Error::Stalled(stall)) if stall.resolve_if_ready(self).is_some() => {}
                outcome => return outcome,
            }
        }
    }

    /// Runs a step that reads the catalog with the lock held. For a store that serves nobody.
    pub(crate) fn inspect<T>(&self, work: impl FnOnce(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        self.step(&mut Patience { stalls: Patience::STALLS_MAX, commits: false }, work)
    }

    fn step<T>(
        &self,
        patience: &mut Patience,
        work: impl FnOnce(&mut Txn<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut state = self.state.lock();
        if !patience.commits && state.drafts.validating.or(state.totals.applying).is_some() {
            return Err(Stall::new(Need::Draft).into());
        }
        let impatient = patience.stalls >= Patience::STALLS_MAX;
        if impatient {
            state.tree.source = Some((self.volume.clone(), state.nodes_max() / 2));
        }
        state.step = Default::default();
        let mut outcome = Txn::run(self, &mut state, work);
        state.tree.source = None;
        if let Err(Error::Stalled(stall)) = &mut outcome {
            patience.stalls = patience.stalls.saturating_add(1);
            stall.checkpoints = state.events.checkpoints;
        }
        // A retry must find what it has read so far, unless it is taking many tries.
        if outcome.is_ok() || patience.stalls.is_multiple_of(8) {
            state.evict();
        }
        outcome
    }

    /// Stands for all changes so far, unless they are durable already.
    pub fn unsynced(&self) -> Option<Ticket> {
        let latest = self.state.lock().latest;
        (!self.is_durable(latest)).then_some(latest)
    }

    pub(crate) fn is_durable(&self, ticket: Ticket) -> bool {
        self.durable.load(Ordering::Acquire) >= ticket.0
    }

    pub(crate) fn set_durable(&self, ticket: Ticket) {
        self.durable.fetch_max(ticket.0, Ordering::Release);
    }

    /// Waits until the changes that `ticket` stands for are durable on every healthy replica. All
    /// who wait at once share one barrier.
    pub fn sync_to(&self, ticket: Ticket) -> Result<()> {
        commit::sync(self, ticket)
    }

    pub fn sync(&self) -> Result<()> {
        self.unsynced().map_or(Ok(()), |ticket| self.sync_to(ticket))
    }

    /// Makes everything durable and empties the log.
    pub fn checkpoint(&self) -> Result<()> {
        checkpoint::run_if(self, |_| true)
    }

    /// Frees every dead object that there is room to free now, rather than in the background.
    pub fn reclaim(&self) -> Result<()> {
        while reclaim::step(self)? {}
        Ok(())
    }

    /// Whether dead objects are waiting for room, which freeing them takes if a snapshot sees them.
    pub fn is_starved(&self) -> bool {
        self.state.lock().is_starved
    }

    /// Passes on the outcome of something that must not fail. If it has, the disk can no longer be
    /// trusted to hold what the cache does, and the store turns read-only.
    pub(crate) fn vital<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(error) = &outcome
            && !std::mem::replace(&mut self.state.lock().read_only, true)
        {
            tracing::error!(%error, "the store is read-only until fsd restarts");
        }
        outcome
    }

    pub(crate) fn ensure_writable(&self) -> Result<()> {
        if self.state.lock().read_only { Err(Refusal::ReadOnly.into()) } else { Ok(()) }
    }

    /// The image's own random secret, which its replicas share.
    pub fn secret(&self) -> [u8; 32] {
        self.superblock.lock().secret
    }

    /// How many replicas hold everything.
    pub fn healthy_replicas(&self) -> usize {
        self.volume.survey().iter().filter(|(_, health)| *health == Health::Current).count()
    }

    pub fn stats(&self) -> Stats {
        let (replicas, host) = (self.volume.survey(), host::Supply::of(&self.volume));
        let state = self.state.lock();
        let (capacity_blocks, free_blocks) = host::limit(&state, host);
        Stats {
            objects: state.totals.objects,
            indices: state.totals.indices,
            size_bytes: state.pool.geometry.size_bytes(),
            capacity_bytes: capacity_blocks * BLOCK_BYTES,
            free_bytes: free_blocks * BLOCK_BYTES,
            history_bytes: state.totals.history.yielding_bytes,
            pinned_bytes: state.totals.history.pinned_bytes,
            instants: state.totals.history.instants,
            cache_bytes: state.cache_bytes() as u64,
            cache_limit_bytes: state.limits.cache_bytes as u64,
            read_only: state.read_only,
            reclaiming: state.totals.verdict.is_some()
                || self.holds.has_work()
                || state.drafts.has_litter()
                || state.totals.history.is_owed_space(),
            awaits_collector: self.holds.pass_needed()
                || state.watch.passes.iter().any(|notes| notes.open.strong_count() > 0),
            replicas: replicas.iter().map(|(r, health)| (r.disk.name().into(), *health)).collect(),
            missing_replicas: self
                .replicas_wanted
                .load(Ordering::Relaxed)
                .saturating_sub(replicas.len()) as u64,
            events: Events {
                cache_hits: state.events.cache_hits + state.tree.hits,
                barriers: self.volume.barriers.get(),
                disk_reads: self.volume.reads.get(),
                bad_copies: self.volume.bad_copies.get(),
                healed_copies: self.volume.healed_copies.get(),
                ..state.events
            },
        }
    }
}
