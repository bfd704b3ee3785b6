//! Advisory locks (`fcntl` and `flock`): their ranges, and which are held through an open file.
//!
//! The server decides who gets a lock. The mount records only enough to unlock when a file is
//! closed, and to know which writes to send before an unlock.
//!
//! Invariants:
//! - [`HeldLocks`] may list a lock that is no longer held, but never omits one that may be.

use granta_wire::{Lock, lock};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Who holds or wants a lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct LockHolder {
    /// The kernel's id of the owner: a process for `fcntl`, and an open file for `flock`.
    pub(crate) owner: u64,
    /// The process id that others see when they ask who has the lock.
    pub(crate) pid: u32,
}

/// The system call that asked for a lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LockFamily {
    Fcntl,
    Flock,
}

/// A range of bytes, and the kind of lock on it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct LockRange {
    pub(crate) start: u64,
    /// The last byte that is included, or [`Self::END`].
    pub(crate) last: u64,
    /// [`lock::READ`], [`lock::WRITE`] or [`lock::UNLOCK`].
    pub(crate) kind: u8,
}

impl LockRange {
    /// The kernel's `last` for a range that goes to the end of the file, however far that grows.
    pub(crate) const END: u64 = i64::MAX as u64;
    pub(crate) const UNLOCK_ALL: Self = Self { start: 0, last: Self::END, kind: lock::UNLOCK };

    pub(crate) fn is_whole_file(self) -> bool {
        (self.start, self.last) == (0, Self::END)
    }

    /// The number of bytes, or `None` if the range goes to the end of the file.
    pub(crate) fn len(self) -> Option<u64> {
        (self.last < Self::END).then(|| self.last.saturating_sub(self.start) + 1)
    }

    fn intersect(self, other: Self) -> Option<Self> {
        let (start, last) = (self.start.max(other.start), self.last.min(other.last));
        (start <= last).then_some(Self { start, last, ..self })
    }

    /// The range as 9P has it, where a length of 0 means "to the end of the file".
    pub(crate) fn to_wire(self, pid: u32, owner: &[u8]) -> Lock<'_> {
        Lock { start: self.start, length: self.len().unwrap_or(0), proc_id: pid, client_id: owner }
    }

    pub(crate) fn from_wire(kind: u8, &Lock { start, length, .. }: &Lock<'_>) -> Self {
        let last = length
            .checked_sub(1)
            .map_or(Self::END, |rest| start.saturating_add(rest).min(Self::END));
        Self { start, last, kind }
    }
}

/// The locks that have been taken through one open file.
#[derive(Default)]
pub(crate) struct HeldLocks {
    /// Each stays listed until it unlocks the whole file.
    holders: Vec<LockHolder>,
    /// The write locks, each with its [`LockHolder::owner`].
    write_locks: Vec<(u64, LockRange)>,
    /// How many locks have been taken since there was no holder.
    pub(crate) taken: usize,
}

impl HeldLocks {
    pub(crate) fn has_holders(&self) -> bool {
        !self.holders.is_empty()
    }

    /// The holder that has this [`LockHolder::owner`].
    pub(crate) fn holder(&self, owner: u64) -> Option<LockHolder> {
        self.holders.iter().copied().find(|holder| holder.owner == owner)
    }

    pub(crate) fn has_holder_other_than(&self, owner: u64) -> bool {
        self.holders.iter().any(|holder| holder.owner != owner)
    }

    /// Records a lock that the server has granted, or may yet grant.
    pub(crate) fn add(&mut self, holder: LockHolder, range: LockRange) {
        debug_assert_ne!(range.kind, lock::UNLOCK);
        self.taken = if self.has_holders() { self.taken + 1 } else { 1 };
        self.remove_holder(holder);
        self.holders.push(holder);
        if range.kind == lock::WRITE && !self.write_locks.contains(&(holder.owner, range)) {
            self.write_locks.push((holder.owner, range));
        }
    }

    pub(crate) fn remove_holder(&mut self, holder: LockHolder) {
        self.holders.retain(|known| *known != holder);
    }

    pub(crate) fn clear_holders(&mut self) {
        self.holders.clear();
    }

    /// Adds to `released` the parts of `owner`'s write locks that lie in `range`. It forgets the
    /// locks that lie wholly in the range, and keeps the others at their full size.
    pub(crate) fn release_write_locks(
        &mut self,
        owner: u64,
        range: LockRange,
        released: &mut Vec<LockRange>,
    ) {
        self.write_locks.retain(|&(held_by, held)| {
            let part = held.intersect(range).filter(|_| held_by == owner);
            released.extend(part);
            part != Some(held)
        });
    }
}

/// Counts the requests for locks, so that one can tell whether any other overlaps it in time.
#[derive(Default)]
pub(crate) struct LockRequests {
    begun: AtomicU64,
    ended: AtomicU64,
}

/// One request, until its outcome has been recorded in [`HeldLocks`].
pub(crate) struct LockRequest<'a> {
    all: &'a LockRequests,
    /// Its number, if all earlier requests had ended when it began.
    number: Option<u64>,
}

impl LockRequests {
    pub(crate) fn begin(&self) -> LockRequest<'_> {
        let (ended, earlier) = (self.ended.load(SeqCst), self.begun.fetch_add(1, SeqCst));
        LockRequest { all: self, number: (ended == earlier).then_some(earlier + 1) }
    }
}

impl LockRequest<'_> {
    /// Whether no other request has been in progress since this one began.
    pub(crate) fn is_alone(&self) -> bool {
        self.number == Some(self.all.begun.load(SeqCst))
    }
}

impl Drop for LockRequest<'_> {
    fn drop(&mut self) {
        self.all.ended.fetch_add(1, SeqCst);
    }
}
