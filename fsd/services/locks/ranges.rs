//! Advisory byte-range locks, as `fcntl` and `flock` take them.
//!
//! A lock's owner is a process on one connection. The lock lasts until it is unlocked, or until the
//! fid (9P file handle) through which it was taken is released.
//!
//! Invariants:
//! - No two held locks conflict, and no two locks of one owner overlap.
//! - Each held lock has a mode, and one permit from a connection's budget.
//! - A file with no locks has no entry.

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

/// The process that holds a lock. Locks of one owner never conflict.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Owner {
    /// The connection that the lock was taken on.
    pub session: ClientId,
    /// The name that the client gave itself in Tlock, usually its host name.
    pub client: Arc<[u8]>,
    /// The process id that the client gave in Tlock.
    pub process: u32,
}

/// A read lock or a write lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Shared,
    Exclusive,
}

/// A lock that is held, or a request to lock or unlock a range.
#[derive(Clone, Debug)]
pub(crate) struct Lock {
    pub owner: Owner,
    /// The fid through which it was taken.
    pub fid: Fid,
    /// The fid's flag, to set if this lock is broken by force.
    pub broken: Option<BrokenFlag>,
    pub bytes: RangeInclusive<u64>,
    /// `None` in a request to unlock.
    pub mode: Option<Mode>,
}

impl Lock {
    fn overlaps(&self, other: &Self) -> bool {
        self.bytes.start() <= other.bytes.end() && other.bytes.start() <= self.bytes.end()
    }

    /// Whether the ranges overlap or are adjacent, as 0..=9 and 10..=19 are.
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

/// The locks on one file.
#[derive(Default)]
struct FileLocks {
    held: Vec<(Lock, Permit)>,
    /// Wakes the requests that wait for a lock on the file. Dropping it wakes them too.
    changed: watch::Sender<()>,
}

/// All the byte-range locks on the server.
#[derive(Default)]
pub(crate) struct RangeLocks(Mutex<HashMap<FileKey, FileLocks>>);

impl RangeLocks {
    /// A held lock that conflicts with `wanted`, if there is one.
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

    /// Locks or unlocks a range, replacing whatever its owner had there. Fails with
    /// [`Fault::RetryOnChange`] if another owner's lock conflicts, and with ENOLCK at a limit.
    pub(crate) fn set(&self, file: FileKey, wanted: Lock, budget: &Budget) -> Result<()> {
        let mut files = self.0.lock();
        let locks = files.entry(file).or_default();
        let outcome = locks.set(wanted, budget);
        if locks.held.is_empty() {
            files.remove(&file);
        }
        outcome
    }

    /// Whether any client but `session` has a lock on a file.
    pub(crate) fn is_held_by_other(&self, file: FileKey, session: ClientId) -> bool {
        let files = self.0.lock();
        files
            .get(&file)
            .is_some_and(|it| it.held.iter().any(|(lock, _)| lock.owner.session != session))
    }

    pub(crate) fn list(&self) -> Vec<(FileKey, Lock)> {
        self.0
            .lock()
            .iter()
            .flat_map(|(file, locks)| locks.held.iter().map(|(lock, _)| (*file, lock.clone())))
            .collect()
    }

    /// Breaks every lock on a file by force. Returns whether there were any.
    pub(crate) fn break_all(&self, file: FileKey) -> bool {
        let Some(locks) = self.0.lock().remove(&file) else { return false };
        let flags = locks.held.iter().flat_map(|(lock, _)| &lock.broken);
        flags.for_each(|broken| broken.store(true, std::sync::atomic::Ordering::Relaxed));
        true
    }

    /// Gives one client's locks on a file to another.
    pub(crate) fn transfer(&self, file: FileKey, from: ClientId, to: ClientId) {
        let mut files = self.0.lock();
        let held = files.get_mut(&file).into_iter().flat_map(|locks| &mut locks.held);
        held.filter(|(lock, _)| lock.owner.session == from)
            .for_each(|(lock, _)| lock.owner.session = to);
    }

    /// Releases the locks that were taken through one fid.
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
        // Work out what replaces the owner's affected locks. Those of the same mode merge into the
        // new lock. Those of another mode keep only their parts outside the range.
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

        // Take any further permits before changing anything, so that a failure has no effect.
        let extra = pieces
            .len()
            .saturating_sub(self.held.iter().filter(|(lock, _)| affected(lock)).count());
        let permits = (0..extra).map(|_| budget.take()).collect::<Option<Vec<_>>>();
        let mut permits = permits
            .filter(|_| self.held.len() + extra <= limits::LOCKS_PER_FILE)
            .ok_or(Errno::NOLCK)?;
        permits
            .extend(self.held.extract_if(.., |(lock, _)| affected(lock)).map(|(_, permit)| permit));
        debug_assert!(permits.len() >= pieces.len(), "`zip` must not drop a lock");
        self.held.extend(pieces.into_iter().zip(permits));
        self.changed.send_replace(());
        Ok(())
    }
}
