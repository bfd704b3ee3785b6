//! The replicas of an image, acting as one disk whose reads are verified against checksums.
//!
//! A write goes to every replica that has not failed. A read takes the first good copy, and
//! rewrites ("heals") the bad copies that it met on the way.
//!
//! Invariants:
//! - A replica that fails a write or a barrier is taken out of service, and the caller sees no
//!   error.
//! - The last current replica on this machine is never taken out of service. Its errors go to the
//!   caller.
//! - A remote replica comes last in the list, so it is read only when the others are bad.
//! - A replica whose file is deleted counts as failed too. If it is the last, it goes on serving,
//!   so that it can still be copied to a new mirror.

use crate::base::block::{BLOCK_BYTES, BLOCK_SIZE, Checksum, Page};
use crate::base::counter::Counter;
use crate::base::units::{BlockNo, ReplicaId, Run};
use crate::device::disk::Disk;
use parking_lot::{Mutex, RwLock};
use std::{
    io::{self, IoSlice, IoSliceMut},
    panic::resume_unwind,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

/// The most replicas that an image can have.
pub const REPLICAS_MAX: usize = 8;
/// The least time between two warnings that the host's file system is full.
const HOST_FULL_WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// The state of one replica of an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// Up to date. It serves reads and receives writes.
    Current,
    /// Being filled. It receives every write, but still lacks older blocks, so it serves no reads.
    Joining,
    /// Out of service. It is neither read nor written.
    Failed,
}

/// One copy of the image.
pub(crate) struct Replica {
    pub id: ReplicaId,
    pub disk: Arc<dyn Disk>,
    health: Mutex<Health>,
    /// Whether a barrier has ever failed. It is locked for the length of each barrier.
    barrier_failed: Mutex<bool>,
    /// Whether its file was missing at the last check, so that the loss is logged only once.
    is_gone: AtomicBool,
}

impl Replica {
    pub(crate) fn new(id: ReplicaId, disk: Arc<dyn Disk>, health: Health) -> Arc<Self> {
        Arc::new(Self {
            id,
            disk,
            health: Mutex::new(health),
            barrier_failed: Mutex::new(false),
            is_gone: false.into(),
        })
    }

    pub(crate) fn health(&self) -> Health {
        *self.health.lock()
    }

    pub(crate) fn is_remote(&self) -> bool {
        self.disk.remote().is_some()
    }

    /// Whether it is current, and its file was there at the last check.
    pub(crate) fn was_healthy(&self) -> bool {
        self.health() == Health::Current && !self.is_gone.load(Ordering::Relaxed)
    }

    /// Flushes the disk. The host reports a lost write to only one caller, and a later flush would
    /// seem to succeed. So barriers run one at a time, and after one has failed, all fail.
    fn barrier(&self) -> io::Result<()> {
        let mut failed = self.barrier_failed.lock();
        if *failed {
            return Err(io::Error::other("an earlier barrier failed"));
        }
        self.disk.barrier().inspect_err(|_| *failed = true)
    }

    fn write<'a>(
        &self,
        start: BlockNo,
        parts: impl Iterator<Item = &'a [u8]>,
        caching: Caching,
    ) -> io::Result<()> {
        let mut buffers: Vec<_> = parts.map(IoSlice::new).collect();
        match caching {
            Caching::Host => self.disk.write(start.offset_bytes(), &mut buffers),
            Caching::None => self.disk.write_uncached(start.offset_bytes(), &mut buffers),
        }
    }

    /// Reads a run without verifying it. A block that cannot be read is `None`. If the whole read
    /// fails, each block is tried alone, so that one bad sector loses only one block.
    pub(crate) fn read(&self, run: Run) -> Vec<Option<Page>> {
        let mut pages = blank_pages(run.len as usize);
        match self.disk.read(run.start.offset_bytes(), &mut buffers(&mut pages)) {
            Ok(()) => pages.into_iter().map(Some).collect(),
            Err(_) if run.len == 1 => vec![None],
            Err(_) => run.blocks().flat_map(|block| self.read(Run::single(block))).collect(),
        }
    }
}

/// How many copies of a block a read checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReadMode {
    /// Stop at the first good copy.
    FirstGood,
    /// Check the copy on every current replica, and copy the block to those that are joining.
    AllCopies,
}

/// Whether a write should pass through the host's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caching {
    /// An ordinary write, which a later read may find in the host's memory.
    Host,
    /// A direct write, if the disk can do one.
    None,
}

/// All the replicas of one image.
#[derive(Default)]
pub(crate) struct Volume {
    /// The list is replaced whole when it changes, so I/O works on a clone and holds no lock.
    replicas: RwLock<Arc<[Arc<Replica>]>>,
    /// Whether a read may rewrite the bad copies that it finds. It is off at first, so that a
    /// check, or a recovery that fails, writes nothing.
    may_heal: Mutex<bool>,
    /// The replicas that the superblocks on the disk list as current.
    pub listed_replicas: Mutex<Vec<ReplicaId>>,
    /// Copies of blocks that were unreadable or failed their checksum.
    pub bad_copies: Counter,
    /// Bad copies that were rewritten from a good one.
    pub healed_copies: Counter,
    pub barriers: Counter,
    pub reads: Counter,
    /// When the last warning of a full host was logged.
    warned_of_full_host: Mutex<Option<Instant>>,
}

impl Volume {
    pub(crate) fn new(replicas: Vec<Arc<Replica>>) -> Self {
        Self { replicas: RwLock::new(replicas.into()), ..Self::default() }
    }

    /// From now on, lets reads rewrite the bad copies that they find.
    pub(crate) fn allow_healing(&self) {
        *self.may_heal.lock() = true;
    }

    /// Every replica, whatever its health.
    pub(crate) fn replicas(&self) -> Arc<[Arc<Replica>]> {
        self.replicas.read().clone()
    }

    /// The replicas that are up to date.
    pub(crate) fn current(&self) -> Vec<Arc<Replica>> {
        self.replicas().iter().filter(|r| r.health() == Health::Current).cloned().collect()
    }

    fn first_current(&self) -> Option<Arc<Replica>> {
        self.replicas().iter().find(|replica| replica.health() == Health::Current).cloned()
    }

    /// Checks that each replica's file still exists, and retires those whose file is gone. Returns
    /// the health to report for each, which is `Failed` even for a last replica that goes on
    /// serving.
    pub(crate) fn healths(&self) -> Vec<(Arc<Replica>, Health)> {
        let replicas = self.replicas();
        let check = |replica: &Arc<Replica>| {
            if replica.health() == Health::Failed {
                return (replica.clone(), Health::Failed);
            }
            let is_gone = !replica.disk.is_present();
            let was_gone = replica.is_gone.swap(is_gone, Ordering::Relaxed);
            if is_gone && !was_gone && !replica.is_remote() {
                tracing::error!(
                    replica = replica.disk.name(),
                    "a replica's file was deleted or moved; run `granta mirror sync` before fsd \
                     stops"
                );
            }
            if is_gone {
                self.retire(replica);
            }
            (replica.clone(), if is_gone { Health::Failed } else { replica.health() })
        };
        replicas.iter().map(check).collect()
    }

    /// Whether the current replicas differ from those that the superblocks list. If so, the
    /// superblocks must be written before another commit is acknowledged.
    pub(crate) fn listed_replicas_changed(&self) -> bool {
        let replicas = self.replicas();
        let current = replicas.iter().filter(|replica| replica.health() == Health::Current);
        !current.map(|replica| &replica.id).eq(self.listed_replicas.lock().iter())
    }

    /// Adds a local replica, after the others.
    pub(crate) fn attach(&self, replica: Arc<Replica>) {
        let mut replicas = self.replicas.write();
        let (local, remote) = split_remote(&replicas);
        *replicas = local.iter().chain([&replica]).chain(remote).cloned().collect();
    }

    /// Replaces the remote replica, if there is one.
    pub(crate) fn set_remote(&self, replica: Option<Arc<Replica>>) {
        let mut replicas = self.replicas.write();
        *replicas = split_remote(&replicas).0.iter().cloned().chain(replica).collect();
    }

    /// Puts `new` in the place that `old` has in the list.
    pub(crate) fn replace(&self, old: &Arc<Replica>, new: Arc<Replica>) {
        let mut replicas = self.replicas.write();
        *replicas =
            replicas.iter().map(|r| if Arc::ptr_eq(r, old) { &new } else { r }).cloned().collect();
    }

    /// Takes a replica out of service and off the list. Returns false, and does nothing, if no
    /// other replica is current.
    pub(crate) fn detach(&self, replica: &Arc<Replica>) -> bool {
        if !self.retire(replica) {
            return false;
        }
        let mut replicas = self.replicas.write();
        *replicas = replicas.iter().filter(|r| !Arc::ptr_eq(r, replica)).cloned().collect();
        true
    }

    /// Makes a joining replica current. Returns false if it has failed meanwhile.
    pub(crate) fn promote(&self, replica: &Replica) -> bool {
        let mut health = replica.health.lock();
        if *health == Health::Joining {
            *health = Health::Current;
        }
        *health == Health::Current
    }

    /// Marks a replica as failed. Returns false, and does nothing, if no other local replica is
    /// current.
    pub(crate) fn retire(&self, replica: &Replica) -> bool {
        // The write lock stops two threads from retiring the last two replicas at once.
        let replicas = self.replicas.write();
        let mut local = split_remote(&replicas).0.iter();
        let another_is_current = local.any(|r| r.id != replica.id && r.health() == Health::Current);
        if another_is_current {
            *replica.health.lock() = Health::Failed;
        }
        another_is_current
    }

    /// Handles the outcome of I/O on one replica. On an error, it retires the replica and returns
    /// success, unless no other replica is current.
    pub(crate) fn retire_on_error(
        &self,
        replica: &Replica,
        outcome: io::Result<()>,
    ) -> io::Result<()> {
        match outcome {
            Err(error) if self.retire(replica) => {
                tracing::error!(replica = replica.disk.name(), %error, "a replica has failed");
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Runs `action` on each replica in service, and handles its errors as
    /// [`Self::retire_on_error`] does. The remote one is first, so that it works while the others do.
    pub(crate) fn each(&self, action: impl Fn(&Replica) -> io::Result<()>) -> io::Result<()> {
        let replicas = self.replicas();
        let (local, remote) = split_remote(&replicas);
        in_service(remote.into_iter().chain(local))
            .try_for_each(|replica| self.retire_on_error(replica, action(replica)))
    }

    /// Writes `parts` one after another from block `start`, to every replica in service.
    pub(crate) fn write<'a>(
        &self,
        start: BlockNo,
        parts: impl Iterator<Item = &'a [u8]> + Clone,
        caching: Caching,
    ) -> io::Result<()> {
        self.each(|replica| replica.write(start, parts.clone(), caching))
    }

    /// Sorts blocks that may lie anywhere, and writes each run of consecutive ones with one call.
    ///
    /// `long_runs` applies to runs of 256 KiB or more. Shorter ones always go through the host's
    /// cache, because the host is better at ordering many small writes.
    pub(crate) fn write_scattered(
        &self,
        blocks: &mut [(BlockNo, Page)],
        long_runs: Caching,
    ) -> io::Result<()> {
        const LONG_RUN_BLOCKS: usize = 64;
        blocks.sort_by_key(|(block, _)| *block);
        let mut runs = blocks.chunk_by(|a, b| a.0.plus(1) == b.0);
        let write = |replica: &Replica, run: &[(BlockNo, Page)]| {
            let caching = if run.len() >= LONG_RUN_BLOCKS { long_runs } else { Caching::Host };
            replica.write(run[0].0, run.iter().map(|(_, page)| &**page), caching)
        };
        let replicas = self.replicas();
        let (local, Some(remote)) = split_remote(&replicas) else {
            return runs.try_for_each(|run| self.each(|replica| write(replica, run)));
        };
        let write_all = |replica: &Arc<Replica>| match replica.health() {
            Health::Failed => Ok(()),
            _ => {
                self.retire_on_error(replica, runs.clone().try_for_each(|run| write(replica, run)))
            }
        };
        // Sending much takes about as long as writing it, so another thread does that meanwhile.
        thread::scope(|scope| {
            let spawn = || thread::Builder::new().spawn_scoped(scope, || write_all(remote)).ok();
            let sending = (blocks.len() >= 4 * LONG_RUN_BLOCKS).then(spawn).flatten();
            if sending.is_none() {
                write_all(remote)?;
            }
            local.iter().try_for_each(write_all)?;
            sending.map_or(Ok(()), |it| it.join().unwrap_or_else(|panic| resume_unwind(panic)))
        })
    }

    /// Makes all earlier writes durable on every replica in service. It then checks for deleted
    /// files, since a write to one of those would not survive a restart.
    pub(crate) fn barrier(&self) -> io::Result<()> {
        self.barriers.add(1);
        let replicas = self.replicas();
        let (local, remote) = split_remote(&replicas);
        let begun = in_service(remote)
            .find_map(|replica| Some((replica, replica.disk.remote()?.begin_barrier())));
        in_service(local)
            .try_for_each(|replica| self.retire_on_error(replica, replica.barrier()))?;
        if let Some((replica, wait)) = begun {
            self.retire_on_error(replica, wait())?;
        }
        self.healths();
        Ok(())
    }

    /// Preallocates a run on every replica in service. If a host is full, that error is returned,
    /// but its replica stays in service.
    pub(crate) fn preallocate(&self, run: Run) -> io::Result<()> {
        for replica in in_service(&*self.replicas()) {
            match replica
                .disk
                .preallocate(run.start.offset_bytes(), u64::from(run.len) * BLOCK_BYTES)
            {
                Err(error) if is_host_full(&error) => {
                    self.warn_of_full_host(replica);
                    return Err(error);
                }
                outcome => self.retire_on_error(replica, outcome)?,
            }
        }
        Ok(())
    }

    fn warn_of_full_host(&self, replica: &Replica) {
        let mut warned = self.warned_of_full_host.lock();
        if warned.is_none_or(|last| last.elapsed() >= HOST_FULL_WARNING_INTERVAL) {
            *warned = Some(Instant::now());
            tracing::warn!(
                replica = replica.disk.name(),
                "the host's file system is full, so the image can take no more space"
            );
        }
    }

    /// Gives a run's space back to the host of every replica in service.
    pub(crate) fn release(&self, run: Run) {
        for replica in in_service(&*self.replicas()) {
            replica.disk.release(run.start.offset_bytes(), u64::from(run.len) * BLOCK_BYTES);
        }
    }

    /// Reads consecutive blocks with the given checksums, and heals bad copies from good ones. A
    /// block with no good copy is `None`. The caller must keep the blocks from being reused.
    pub(crate) fn read(
        &self,
        start: BlockNo,
        sums: &[Checksum],
        how: ReadMode,
    ) -> Vec<Option<Page>> {
        if sums.is_empty() {
            return Vec::new();
        }
        self.reads.add(1);
        let run = Run { start, len: sums.len() as u32 };
        let mut good: Vec<Option<Page>> = vec![None; sums.len()];
        let mut bad = Vec::new();
        let replicas = self.replicas();
        for replica in replicas.iter().filter(|replica| replica.health() == Health::Current) {
            let pages = replica.read(run);
            if replica.is_remote() && !replica.disk.is_present() {
                // The connection has failed, which says nothing of the copies.
                continue;
            }
            for (index, page) in pages.into_iter().enumerate() {
                match page.filter(|page| Checksum::of(page) == sums[index]) {
                    Some(page) => good[index] = Some(page),
                    None => bad.push((replica, index)),
                }
            }
            if how == ReadMode::FirstGood && good.iter().all(Option::is_some) {
                break;
            }
        }
        self.bad_copies.add(bad.len() as u64);
        for (replica, index) in bad {
            if let Some(page) = &good[index] {
                self.heal(replica, start.plus(index as u64), page);
            }
        }
        if how == ReadMode::AllCopies {
            self.fill_joining(start, &good);
        }
        good
    }

    /// Like [`Self::read`], for one block.
    pub(crate) fn read_one(&self, block: BlockNo, sum: Checksum, how: ReadMode) -> Option<Page> {
        self.read(block, &[sum], how).pop().flatten()
    }

    /// Reads consecutive blocks only if the host has them cached and all match their checksums.
    pub(crate) fn read_if_ready(&self, start: BlockNo, sums: &[Checksum]) -> Option<Vec<Page>> {
        let mut pages = blank_pages(sums.len());
        self.fill_if_ready(start, sums, pages.iter_mut().map(Page::bytes_mut))?;
        Some(pages)
    }

    /// Like [`Self::read_if_ready`], into buffers of whole blocks. On failure they may hold anything.
    pub(crate) fn fill_if_ready<'a>(
        &self,
        start: BlockNo,
        sums: &[Checksum],
        buffers: impl Iterator<Item = &'a mut [u8]>,
    ) -> Option<()> {
        let (replica, mut buffers) = (self.first_current()?, Vec::from_iter(buffers));
        let mut slices = Vec::from_iter(buffers.iter_mut().map(|buffer| IoSliceMut::new(buffer)));
        self.reads.add(1);
        let is_ready = replica.disk.read_if_ready(start.offset_bytes(), &mut slices);
        let found = buffers.iter().flat_map(|buffer| buffer.chunks(BLOCK_SIZE)).map(Checksum::of);
        (is_ready && found.eq(sums.iter().copied())).then_some(())
    }

    /// Tells the host that these runs will soon be read. Only the first current replica is told,
    /// because reads try that one first.
    pub(crate) fn prefetch(&self, runs: &[Run]) {
        if let Some(replica) = runs.first().and_then(|_| self.first_current()) {
            for run in runs {
                replica.disk.prefetch(run.start.offset_bytes(), u64::from(run.len) * BLOCK_BYTES);
            }
        }
    }

    /// Overwrites a block on every replica with `page`, if healing is allowed. It is for a copy of
    /// a catalog node that is bad on all replicas, and `page` comes from the node's other copy.
    pub(crate) fn restore(&self, block: BlockNo, page: &Page) {
        for replica in in_service(&*self.replicas()) {
            self.heal(replica, block, page);
        }
    }

    /// Overwrites a bad copy on one replica with the good `page`, if healing is allowed.
    fn heal(&self, replica: &Replica, block: BlockNo, page: &Page) {
        if !*self.may_heal.lock() {
            return;
        }
        let name = replica.disk.name();
        let outcome = replica.disk.write(block.offset_bytes(), &mut [IoSlice::new(page)]);
        if outcome.is_ok() {
            self.healed_copies.add(1);
            tracing::warn!(replica = name, %block, "rewrote a damaged block from a good copy");
        } else if let Err(error) = self.retire_on_error(replica, outcome) {
            tracing::error!(replica = name, %block, %error, "cannot rewrite a damaged block");
        }
    }

    /// Copies blocks that have just been read to the replicas that are being filled.
    fn fill_joining(&self, start: BlockNo, pages: &[Option<Page>]) {
        for replica in self.replicas().iter().filter(|r| r.health() == Health::Joining) {
            let mut at = start;
            // A block with no good copy is skipped: what the joining replica has there may be good.
            for run in pages.split(Option::is_none) {
                let mut buffers: Vec<_> =
                    run.iter().flatten().map(|page| IoSlice::new(page)).collect();
                let written = match replica.disk.remote() {
                    Some(remote) => remote.write_changed(at.offset_bytes(), &buffers),
                    None => replica.disk.write(at.offset_bytes(), &mut buffers),
                };
                // A current replica always exists, so a joining one can always be retired.
                let _ = self.retire_on_error(replica, written);
                at = at.plus(run.len() as u64 + 1);
            }
        }
    }
}

/// The local replicas of a volume, and its remote one.
fn split_remote(replicas: &[Arc<Replica>]) -> (&[Arc<Replica>], Option<&Arc<Replica>>) {
    match replicas.split_last() {
        Some((last, local)) if last.is_remote() => (local, Some(last)),
        _ => (replicas, None),
    }
}

fn in_service<'a>(
    replicas: impl IntoIterator<Item = &'a Arc<Replica>>,
) -> impl Iterator<Item = &'a Arc<Replica>> {
    replicas.into_iter().filter(|replica| replica.health() != Health::Failed)
}

/// Whether the error means that the host's file system, or the user's quota on it, is full.
pub fn is_host_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Pages for a read to fill.
fn blank_pages(count: usize) -> Vec<Page> {
    (0..count).map(|_| Page::recycled()).collect()
}

/// The pages as buffers for a vectored read.
fn buffers(pages: &mut [Page]) -> Vec<IoSliceMut<'_>> {
    pages.iter_mut().map(|page| IoSliceMut::new(page.bytes_mut())).collect()
}
