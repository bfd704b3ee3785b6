//! The replicas of an image, acting as one disk whose reads are verified.
//!
//! Writes go to every replica that has not failed. A replica that fails a write or a barrier is
//! never trusted again; when the last current one does, the error goes to the caller. One whose file
//! is deleted counts as failed too, but the last one goes on serving, so that it can be copied.

use crate::base::block::{BLOCK_BYTES, Checksum, Page};
use crate::base::counter::Counter;
use crate::base::units::{BlockNo, ReplicaId, Run};
use crate::device::disk::Disk;
use parking_lot::{Mutex, RwLock};
use std::{
    io::{self, IoSlice, IoSliceMut},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

/// How often the log may say that the host is full.
const HOST_FULL_WARNING_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// Holds everything.
    Current,
    /// Receives every write, but still lacks older blocks.
    Joining,
    /// Out of service.
    Failed,
}

pub(crate) struct Replica {
    pub id: ReplicaId,
    pub disk: Arc<dyn Disk>,
    health: Mutex<Health>,
    barrier_failed: Mutex<bool>,
    /// Whether its file had gone at the last look.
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

    /// The host reports a lost write to only one caller, so barriers take turns and remember.
    fn barrier(&self) -> io::Result<()> {
        let mut failed = self.barrier_failed.lock();
        if *failed {
            return Err(io::Error::other("an earlier barrier failed"));
        }
        self.disk.barrier().inspect_err(|_| *failed = true)
    }

    /// Reads a run. A block that cannot be read is `None`.
    pub(crate) fn read(&self, run: Run) -> Vec<Option<Page>> {
        let mut pages = blank_pages(run.len as usize);
        match self.disk.read(run.start.offset_bytes(), &mut buffers(&mut pages)) {
            Ok(()) => pages.into_iter().map(Some).collect(),
            Err(_) if run.len == 1 => vec![None],
            Err(_) => run.blocks().flat_map(|block| self.read(Run::single(block))).collect(),
        }
    }
}

/// How much of the redundancy a read looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReadMode {
    /// Stop at the first good copy.
    FirstGood,
    /// Read every replica, and fill in those that are joining.
    AllCopies,
}

/// Whether a write should pass through the host's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caching {
    Host,
    None,
}

#[derive(Default)]
pub(crate) struct Volume {
    replicas: RwLock<Arc<[Arc<Replica>]>>,
    /// Whether a read may rewrite the bad copies that it finds.
    heals: Mutex<bool>,
    /// The replicas that the durable superblocks name.
    pub members: Mutex<Vec<ReplicaId>>,
    pub bad_copies: Counter,
    pub healed_copies: Counter,
    pub barriers: Counter,
    pub reads: Counter,
    warned_of_full_host: Mutex<Option<Instant>>,
}

impl Volume {
    pub(crate) fn new(replicas: Vec<Arc<Replica>>) -> Self {
        Self { replicas: RwLock::new(replicas.into()), ..Self::default() }
    }

    pub(crate) fn allow_healing(&self) {
        *self.heals.lock() = true;
    }

    pub(crate) fn replicas(&self) -> Arc<[Arc<Replica>]> {
        self.replicas.read().clone()
    }

    pub(crate) fn current(&self) -> Vec<Arc<Replica>> {
        self.replicas().iter().filter(|r| r.health() == Health::Current).cloned().collect()
    }

    fn first_current(&self) -> Option<Arc<Replica>> {
        self.replicas().iter().find(|replica| replica.health() == Health::Current).cloned()
    }

    /// Looks whether each replica's file is still there, and gives the health to report for it.
    pub(crate) fn healths(&self) -> Vec<(Arc<Replica>, Health)> {
        let replicas = self.replicas();
        let look = |replica: &Arc<Replica>| {
            if replica.health() == Health::Failed {
                return (replica.clone(), Health::Failed);
            }
            let is_gone = !replica.disk.is_present();
            let was_gone = replica.is_gone.swap(is_gone, Ordering::Relaxed);
            if is_gone && !was_gone {
                tracing::error!(
                    replica = replica.disk.name(),
                    "a replica's file was deleted or moved; run `granta mirror sync` before fsd stops"
                );
            }
            if is_gone {
                self.retire(replica);
            }
            (replica.clone(), if is_gone { Health::Failed } else { replica.health() })
        };
        replicas.iter().map(look).collect()
    }

    /// Whether the superblocks name other replicas than the current ones.
    pub(crate) fn membership_changed(&self) -> bool {
        let replicas = self.replicas();
        let current = replicas.iter().filter(|replica| replica.health() == Health::Current);
        !current.map(|replica| &replica.id).eq(self.members.lock().iter())
    }

    pub(crate) fn attach(&self, replica: Arc<Replica>) {
        let mut replicas = self.replicas.write();
        *replicas = replicas.iter().cloned().chain([replica]).collect();
    }

    pub(crate) fn replace(&self, old: &Arc<Replica>, new: Arc<Replica>) {
        let mut replicas = self.replicas.write();
        *replicas =
            replicas.iter().map(|r| if Arc::ptr_eq(r, old) { &new } else { r }).cloned().collect();
    }

    /// Takes a replica out of service and forgets it, unless it is the last current one.
    pub(crate) fn detach(&self, replica: &Arc<Replica>) -> bool {
        if !self.retire(replica) {
            return false;
        }
        let mut replicas = self.replicas.write();
        *replicas = replicas.iter().filter(|r| !Arc::ptr_eq(r, replica)).cloned().collect();
        true
    }

    /// Makes a joining replica current, unless it has failed meanwhile.
    pub(crate) fn promote(&self, replica: &Replica) -> bool {
        let mut health = replica.health.lock();
        if *health == Health::Joining {
            *health = Health::Current;
        }
        *health == Health::Current
    }

    /// Takes a replica out of service, unless it is the last current one.
    pub(crate) fn retire(&self, replica: &Replica) -> bool {
        let replicas = self.replicas.write();
        let spare = replicas.iter().any(|r| r.id != replica.id && r.health() == Health::Current);
        if spare {
            *replica.health.lock() = Health::Failed;
        }
        spare
    }

    /// Absorbs the failure of one replica, by retiring it, if another is current.
    pub(crate) fn survive(&self, replica: &Replica, outcome: io::Result<()>) -> io::Result<()> {
        match outcome {
            Err(error) if self.retire(replica) => {
                tracing::error!(replica = replica.disk.name(), %error, "a replica has failed");
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Runs `action` on each replica in service.
    pub(crate) fn each(&self, action: impl Fn(&Replica) -> io::Result<()>) -> io::Result<()> {
        let replicas = self.replicas();
        let mut serving = replicas.iter().filter(|replica| replica.health() != Health::Failed);
        serving.try_for_each(|replica| self.survive(replica, action(replica)))
    }

    pub(crate) fn write<'a>(
        &self,
        start: BlockNo,
        parts: impl Iterator<Item = &'a [u8]> + Clone,
        caching: Caching,
    ) -> io::Result<()> {
        self.each(|replica| {
            let mut buffers: Vec<_> = parts.clone().map(IoSlice::new).collect();
            match caching {
                Caching::Host => replica.disk.write(start.offset_bytes(), &mut buffers),
                Caching::None => replica.disk.write_uncached(start.offset_bytes(), &mut buffers),
            }
        })
    }

    /// Writes blocks that may lie anywhere, with one call for each run of them. `long_runs` applies
    /// only to those: the host is better at ordering short ones.
    pub(crate) fn write_scattered(
        &self,
        blocks: &mut [(BlockNo, Page)],
        long_runs: Caching,
    ) -> io::Result<()> {
        const LONG_RUN_BLOCKS: usize = 64;
        blocks.sort_by_key(|(block, _)| *block);
        blocks.chunk_by(|a, b| a.0.plus(1) == b.0).try_for_each(|run| {
            let caching = if run.len() >= LONG_RUN_BLOCKS { long_runs } else { Caching::Host };
            self.write(run[0].0, run.iter().map(|(_, page)| &**page), caching)
        })
    }

    pub(crate) fn barrier(&self) -> io::Result<()> {
        self.barriers.add(1);
        self.each(Replica::barrier)?;
        self.healths();
        Ok(())
    }

    /// Obtains host space under a run on every replica. A full host is no failure of its replica.
    pub(crate) fn preallocate(&self, run: Run) -> io::Result<()> {
        for replica in self.replicas().iter().filter(|r| r.health() != Health::Failed) {
            match replica
                .disk
                .preallocate(run.start.offset_bytes(), u64::from(run.len) * BLOCK_BYTES)
            {
                Err(error) if is_host_full(&error) => {
                    self.warn_of_full_host(replica);
                    return Err(error);
                }
                outcome => self.survive(replica, outcome)?,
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

    pub(crate) fn release(&self, run: Run) {
        for replica in self.replicas().iter().filter(|r| r.health() != Health::Failed) {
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
            for (index, page) in replica.read(run).into_iter().enumerate() {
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

    pub(crate) fn read_one(&self, block: BlockNo, sum: Checksum, how: ReadMode) -> Option<Page> {
        self.read(block, &[sum], how).pop().flatten()
    }

    /// Reads consecutive blocks only if the host has them at hand and all are good.
    pub(crate) fn read_if_ready(&self, start: BlockNo, sums: &[Checksum]) -> Option<Vec<Page>> {
        let replica = self.first_current()?;
        let mut pages = blank_pages(sums.len());
        self.reads.add(1);
        let ready = replica.disk.read_if_ready(start.offset_bytes(), &mut buffers(&mut pages));
        let good = ready && pages.iter().zip(sums).all(|(page, sum)| Checksum::of(page) == *sum);
        good.then_some(pages)
    }

    /// Has the replica that is read first start to fetch some runs.
    pub(crate) fn prefetch(&self, runs: &[Run]) {
        if let Some(replica) = runs.first().and_then(|_| self.first_current()) {
            for run in runs {
                replica.disk.prefetch(run.start.offset_bytes(), u64::from(run.len) * BLOCK_BYTES);
            }
        }
    }

    /// Rewrites a block that has no good copy from its twin elsewhere in the image.
    pub(crate) fn restore(&self, block: BlockNo, page: &Page) {
        for replica in self.replicas().iter().filter(|r| r.health() != Health::Failed) {
            self.heal(replica, block, page);
        }
    }

    fn heal(&self, replica: &Replica, block: BlockNo, page: &Page) {
        if !*self.heals.lock() {
            return;
        }
        let name = replica.disk.name();
        let outcome = replica.disk.write(block.offset_bytes(), &mut [IoSlice::new(page)]);
        if outcome.is_ok() {
            self.healed_copies.add(1);
            tracing::warn!(replica = name, %block, "rewrote a damaged block from a good copy");
        } else if let Err(error) = self.survive(replica, outcome) {
            tracing::error!(replica = name, %block, %error, "cannot rewrite a damaged block");
        }
    }

    fn fill_joining(&self, start: BlockNo, pages: &[Option<Page>]) {
        for replica in self.replicas().iter().filter(|r| r.health() == Health::Joining) {
            let mut at = start;
            // Where no good copy is known, the newcomer's old one is left alone. It may be good.
            for run in pages.split(Option::is_none) {
                let mut buffers: Vec<_> =
                    run.iter().flatten().map(|page| IoSlice::new(page)).collect();
                // A current replica always exists, so a joining one can always be retired.
                let _ = self.survive(replica, replica.disk.write(at.offset_bytes(), &mut buffers));
                at = at.plus(run.len() as u64 + 1);
            }
        }
    }
}

pub(crate) fn is_host_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

fn blank_pages(count: usize) -> Vec<Page> {
    (0..count).map(|_| Page::zeroed()).collect()
}

fn buffers(pages: &mut [Page]) -> Vec<IoSliceMut<'_>> {
    pages.iter_mut().map(|page| IoSliceMut::new(page.bytes_mut())).collect()
}

pub const REPLICAS_MAX: usize = 8;
