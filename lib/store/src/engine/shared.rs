//! [`Engine`]: everything that the threads of an open image share, and its locks.
//!
//! Invariants: locks are taken in the order of [`Engine`]'s fields. A request that finds all it
//! needs in the cache takes only `locked`, which is called the main lock.

use crate::base::error::{Refusal, Result};
use crate::base::signal::Signals;
use crate::base::units::ChangeSeq;
use crate::cylinders::maps::CylinderMaps;
use crate::device::volume::Volume;
use crate::engine::bypassed::Bypassed;
use crate::engine::main_lock::{Exclusive, MainLock, Part};
use crate::engine::state::State;
use crate::format::label::FORMAT_VERSION;
use crate::format::log::Log;
use crate::format::superblock::Superblock;
use crate::tables::all::Tables;
use crate::tables::clock::HostClock;
use crate::tables::holds::Holds;
use parking_lot::{Mutex, RwLock};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// What the main lock guards.
pub(crate) struct Locked {
    pub state: State,
    pub tables: Tables,
}

pub(crate) type StateGuard<'a> = Part<'a, Locked, State>;

/// The shared parts of an open image.
pub(crate) struct Engine {
    /// Held through a checkpoint. Only a checkpoint releases freed blocks, so no block is reused
    /// while this is held.
    pub maps: Mutex<CylinderMaps>,
    /// Held through a commit.
    pub log: Mutex<Log>,
    /// The superblock as it was last written.
    pub superblock: Mutex<Superblock>,
    /// The number of completed checkpoints. A read into the cache holds this shared, and a
    /// checkpoint takes it exclusively to release blocks. So no block is reused while it is being
    /// read.
    pub(super) reuse: RwLock<u64>,
    /// The main lock.
    pub locked: MainLock<Locked>,
    pub bypassed: Bypassed,
    pub clock: HostClock,
    /// The objects that are in use, and so must not be freed although they may have no name.
    pub holds: Arc<Holds>,
    pub volume: Arc<Volume>,
    /// Wakes the background threads.
    pub signals: Arc<Signals>,
    /// The latest [`ChangeSeq`] that is on the disk.
    durable: AtomicU64,
    /// How many microseconds a small commit has taken lately. See `commit::sync_if_quick`.
    pub(super) small_commit_micros: AtomicU64,
}

impl Engine {
    /// An engine at the checkpoint that `superblock` records. The log has not been replayed.
    pub(crate) fn new(
        volume: Arc<Volume>,
        superblock: Superblock,
        maps: CylinderMaps,
        cache_bytes: usize,
        clock: HostClock,
    ) -> Self {
        let signals = Arc::<Signals>::default();
        let state = State::new(&superblock, cache_bytes);
        let log = Log::new(superblock.geometry.log(), superblock.log_seed, superblock.log_start);
        Self {
            maps: Mutex::new(maps),
            log: Mutex::new(log),
            superblock: Mutex::new(superblock),
            reuse: RwLock::new(0),
            locked: MainLock::new(Locked { state, tables: Tables::default() }),
            bypassed: Bypassed::default(),
            clock,
            holds: Holds::new(signals.clone()),
            volume,
            signals,
            durable: AtomicU64::new(0),
            small_commit_micros: AtomicU64::new(u64::MAX),
        }
    }

    /// Takes the main lock exclusively.
    pub(crate) fn lock(&self) -> Exclusive<'_, Locked> {
        self.locked.write()
    }

    /// Like [`Self::lock`], for the state alone.
    pub(crate) fn state(&self) -> StateGuard<'_> {
        self.lock().part(|locked| &locked.state, |locked| &mut locked.state)
    }

    /// Looks at the state, beside other readers.
    pub(crate) fn peek<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.locked.read().state)
    }

    /// Whether the changes up to `seq` would survive a crash. It takes no lock.
    pub(crate) fn is_durable(&self, seq: ChangeSeq) -> bool {
        self.durable.load(Ordering::Acquire) >= seq.0
    }

    /// Records that the changes up to `seq` are on the disk.
    pub(super) fn set_durable(&self, seq: ChangeSeq) {
        self.durable.fetch_max(seq.0, Ordering::Release);
    }

    /// Gives the image the newest format version. This blocks.
    pub(crate) fn upgrade(&self) -> Result<()> {
        self.ensure_writable()?;
        self.or_read_only(self.superblock.lock().upgrade(&self.volume).map_err(Into::into))?;
        self.state().format_version = FORMAT_VERSION;
        Ok(())
    }

    /// Returns `outcome`, and turns the store read-only if it is an error. Use it for work such as
    /// a commit, after whose failure the disk may not hold what the cache does. It takes the main
    /// lock on an error.
    pub(crate) fn or_read_only<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(error) = &outcome
            && !std::mem::replace(&mut self.state().read_only, true)
        {
            tracing::error!(%error, "the store is read-only until fsd restarts");
        }
        outcome
    }

    /// Fails if the store has turned read-only.
    pub(crate) fn ensure_writable(&self) -> Result<()> {
        if self.peek(State::is_read_only) { Err(Refusal::ReadOnly.into()) } else { Ok(()) }
    }
}
