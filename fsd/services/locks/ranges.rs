//! Advisory byte-range locks.
//!
//! A lock's owner is a process on one connection. It lasts until it is unlocked, or until the fid
//! through which it was taken goes.

use super::claims::BrokenFlag;
use crate::base::{
    client::FileKey,
    fault::{Fault, Result},
    limits::{self, Budget, Permit},
};
use foldhash::HashMap;
use granta_store::ClientId;
use granta_wire::{Errno, Fid};
use parking_lot::Mutex;
use std::{ops::RangeInclusive, sync::Arc};
use tokio::sync::watch;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Owner {
    pub session: ClientId,
    pub client: Arc<[u8]>,
    pub process: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Shared,
    Exclusive,
}

#[derive(Clone, Debug)]
pub(crate) struct Lock {
    pub owner: Owner,
    pub fid: Fid,
    /// That of the fid.
    pub broken: Option<BrokenFlag>,
    pub bytes: RangeInclusive<u64>,
    /// `None` unlocks.
    pub mode: Option<Mode>,
}

impl Lock {
    fn overlaps(&self, other: &Self) -> bool {
        self.bytes.start() <= other.bytes.end() && other.bytes.start() <= self.bytes.end()
    }

    fn touches(&self, other: &Self) -> bool {
        *self.bytes.start() <= other.bytes.end().saturating_add(1)
            && *other.bytes.start() <= self.bytes.end().saturating_add(1)
    }

    fn conflicts(&self, other: &Self) -> bool {
        let exclusive = matches!(
            (self.mode, other.mode),
            (Some(Mode::Exclusive), Some(_)) | (Some(_), Some(Mode::Exclusive))
        );
        exclusive && self.owner != other.owner && self.overlaps(other)
    }
}

#[derive(Default)]
struct FileLocks {
    held: Vec<(Lock, Permit)>,
    /// Dropping this wakes the waiters too.
    changed: watch::Sender<()>,
}

#[derive(Default)]
pub(crate) struct RangeLocks(Mutex<HashMap<FileKey, FileLocks>>);

impl RangeLocks {
    pub(crate) fn conflict(&self, file: FileKey, wanted: &Lock) -> Option<Lock> {
        let files = self.0.lock();
        files
            .get(&file)?
            .held
            .iter()
            .map(|(lock, _)| lock)
            .find(|lock| lock.conflicts(wanted))
            .cloned()
    }

    /// Sets or clears a range, replacing whatever its owner had there. Fails with
    /// [`Fault::RetryOnChange`] if another owner is in the way.
    pub(crate) fn set(&self, file: FileKey, wanted: Lock, budget: &Budget) -> Result<()> {
        let mut files = self.0.lock();
        let locks = files.entry(file).or_default();
        let outcome = locks.set(wanted, budget);
        if locks.held.is_empty() {
            files.remove(&file);
        }
        outcome
    }

    pub(crate) fn list(&self) -> Vec<(FileKey, Lock)> {
        self.0
            .lock()
            .iter()
            .flat_map(|(file, locks)| locks.held.iter().map(|(lock, _)| (*file, lock.clone())))
            .collect()
    }

    /// Says whether there were any.
    pub(crate) fn break_all(&self, file: FileKey) -> bool {
        let Some(locks) = self.0.lock().remove(&file) else { return false };
        let flags = locks.held.iter().flat_map(|(lock, _)| &lock.broken);
        flags.for_each(|broken| broken.store(true, std::sync::atomic::Ordering::Relaxed));
        true
    }

    pub(crate) fn release(&self, file: FileKey, session: ClientId, fid: Fid) {
        let mut files = self.0.lock();
        let Some(locks) = files.get_mut(&file) else { return };
        locks.held.retain(|(lock, _)| (lock.owner.session, lock.fid) != (session, fid));
        locks.changed.send_replace(());
        if locks.held.is_empty() {
            files.remove(&file);
        }
    }
}

impl FileLocks {
    fn set(&mut self, mut wanted: Lock, budget: &Budget) -> Result<()> {
        if self.held.iter().any(|(lock, _)| lock.conflicts(&wanted)) {
            return Err(Fault::RetryOnChange(self.changed.subscribe()));
        }
        let asked = wanted.clone();
        let merges = |lock: &Lock| lock.mode == asked.mode && lock.touches(&asked);
        let affected =
            |lock: &Lock| lock.owner == asked.owner && (merges(lock) || lock.overlaps(&asked));
        let (start, end) = (*asked.bytes.start(), *asked.bytes.end());
        let mut pieces = Vec::new();
        for (lock, _) in self.held.iter().filter(|(lock, _)| affected(lock)) {
            let (first, last) = (*lock.bytes.start(), *lock.bytes.end());
            if merges(lock) {
                wanted.bytes = first.min(*wanted.bytes.start())..=last.max(*wanted.bytes.end());
            } else {
                pieces.extend(
                    (first < start).then(|| Lock { bytes: first..=start - 1, ..lock.clone() }),
                );
                pieces.extend((last > end).then(|| Lock { bytes: end + 1..=last, ..lock.clone() }));
            }
        }
        pieces.extend(wanted.mode.is_some().then_some(wanted));

        let extra = pieces
            .len()
            .saturating_sub(self.held.iter().filter(|(lock, _)| affected(lock)).count());
        let permits = (0..extra).map(|_| budget.take()).collect::<Option<Vec<_>>>();
        let mut permits = permits
            .filter(|_| self.held.len() + extra <= limits::LOCKS_PER_FILE)
            .ok_or(Errno::NOLCK)?;
        permits
            .extend(self.held.extract_if(.., |(lock, _)| affected(lock)).map(|(_, permit)| permit));
        self.held.extend(pieces.into_iter().zip(permits));
        self.changed.send_replace(());
        Ok(())
    }
}
