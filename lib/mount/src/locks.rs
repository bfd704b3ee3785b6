//! Advisory locks. Taking one brings the file's cache up to date, and dropping one sends its writes.

use crate::{
    Mount, Result,
    callers::{self, Caller},
    files::Open,
    link::Kind,
    notices::Eviction,
};
use granta_wire::{Errno, Lock, Reply, Request, lock};
use std::{
    thread,
    time::{Duration, Instant},
};

const POLL_MIN: Duration = Duration::from_millis(1);
const POLL_MAX: Duration = Duration::from_millis(50);
/// The kernel tells of a last close only after it has returned. So a program that will not wait for a lock
/// still waits this long for one whose holder may have closed its file.
const LATE_CLOSE_MAX: Duration = Duration::from_millis(100);

/// The kernel's owner of a lock, and the process that it is shown as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Locker {
    pub owner: u64,
    pub process: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Fcntl,
    Flock,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Range {
    pub start: u64,
    pub last: u64,
    /// As the protocol has it.
    pub kind: u8,
}

impl Range {
    pub const END: u64 = i64::MAX as u64;
    const ALL_UNLOCKED: Self = Self { start: 0, last: Self::END, kind: lock::UNLOCK };

    fn is_all(self) -> bool {
        (self.start, self.last) == (0, Self::END)
    }

    /// `None` if it has no end.
    fn len(self) -> Option<u64> {
        (self.last < Self::END).then(|| self.last.saturating_sub(self.start) + 1)
    }

    fn within(self, other: Self) -> Option<Self> {
        let (start, last) = (self.start.max(other.start), self.last.min(other.last));
        (start <= last).then_some(Self { start, last, ..self })
    }

    fn lock(self, locker: Locker, owner: &[u8]) -> Lock<'_> {
        let length = self.len().unwrap_or(0);
        Lock { start: self.start, length, proc_id: locker.process, client_id: owner }
    }
}

impl Mount {
    /// The server knows an owner by its process too, so that must be the one that it first came with.
    fn known(&self, file: &Open, locker: Locker) -> Locker {
        self.files
            .of(file.ino)
            .iter()
            .flat_map(|other| other.record.lock().lockers.clone())
            .find(|known| known.owner == locker.owner)
            .unwrap_or(locker)
    }

    pub fn test_lock(&self, file: &Open, locker: Locker, range: Range) -> Result<(Range, u32)> {
        self.await_releases(Some(file.ino))?;
        let (locker, owner) = (self.known(file, locker), locker.owner.to_le_bytes());
        let answer = self.link.exchange(Kind::Question, |generation| {
            Ok(Request::Getlock {
                fid: self.open_fid(file, generation)?,
                kind: range.kind,
                lock: range.lock(locker, &owner),
            }
            .into())
        })?;
        let Reply::Getlock { kind, lock: Lock { start, length, proc_id, .. } } = answer.reply()?
        else {
            return Err(Errno::IO);
        };
        let last = length
            .checked_sub(1)
            .map_or(Range::END, |rest| start.saturating_add(rest).min(Range::END));
        Ok((Range { start, last, kind }, proc_id))
    }

    /// Sends what an owner has written under the write locks that it is giving up.
    fn publish(&self, file: &Open, owner: u64, range: Range) -> Result<()> {
        let files = self.files.of(file.ino);
        let mut given_up = Vec::new();
        for other in &files {
            other.record.lock().write_locks.retain(|&(holder, held)| {
                let part = held.within(range).filter(|_| holder == owner);
                given_up.extend(part);
                part != Some(held)
            });
        }
        if files.iter().any(|other| other.may_be_mapped()) {
            given_up.iter().for_each(|part| self.write_back(file.ino, part.start, part.len()));
        }
        // A lock on a whole file often guards other files.
        if given_up.iter().any(|part| part.is_all()) { self.settle() } else { Ok(()) }
    }

    /// EAGAIN if another has the range.
    fn set_lock(&self, file: &Open, locker: Locker, range: Range) -> Result<()> {
        self.await_releases(Some(file.ino))?;
        let (locker, owner) = (self.known(file, locker), locker.owner.to_le_bytes());
        if range.kind != lock::WRITE {
            self.publish(file, locker.owner, range)?;
        }
        self.drain(file.ino)?;
        let answer = self.link.exchange(Kind::Question, |generation| {
            Ok(Request::Lock {
                fid: self.open_fid(file, generation)?,
                kind: range.kind,
                flags: 0,
                lock: range.lock(locker, &owner),
            }
            .into())
        });
        if range.kind == lock::UNLOCK {
            // If they were lost, this is where that is told, and the file then carries on.
            callers::confirm()?;
            file.record.lock().lockers.retain(|known| !range.is_all() || *known != locker);
            return answer.map(drop);
        }
        // One that was given up may yet be granted, so a close must drop it too.
        if callers::confirm().is_ok() && answer?.reply()? != (Reply::Lock { status: lock::SUCCESS })
        {
            return Err(Errno::AGAIN);
        }
        let mut record = file.record.lock();
        record.lockers.retain(|known| *known != locker);
        record.lockers.push(locker);
        if range.kind == lock::WRITE && !record.write_locks.contains(&(locker.owner, range)) {
            record.write_locks.push((locker.owner, range));
        }
        drop(record);
        self.table.lock().get(file.ino)?.has_had_locks = true;
        callers::confirm()?;
        self.attributes(file.ino)?;
        let mut table = self.table.lock();
        if !table.get(file.ino)?.keeps_pages() || !table.is_trusted() {
            self.evict(Eviction::Pages(file.ino));
        }
        drop(table);
        self.await_evictions();
        Ok(())
    }

    /// Asks once. EAGAIN if another has the range.
    pub fn ask_lock(
        &self,
        file: &Open,
        locker: Locker,
        range: Range,
        family: Family,
    ) -> Result<()> {
        let outcome = self.set_lock(file, locker, range);
        let holds = || file.record.lock().lockers.iter().any(|known| known.owner == locker.owner);
        // As in Linux, a conversion drops the old lock. Else two that convert would wait for each other.
        if outcome == Err(Errno::AGAIN) && family == Family::Flock && holds() {
            self.set_lock(file, locker, Range::ALL_UNLOCKED)?;
        }
        outcome
    }

    /// How long a lock that is in the way may outlast its holder's close.
    fn lateness(&self, file: &Open, owner: u64, family: Family) -> Duration {
        let mut holders = self.files.of(file.ino);
        holders.retain(|other| other.record.lock().lockers.iter().any(|held| held.owner != owner));
        let may_be_closed = |other: &Open| {
            let record = other.record.lock();
            // Any close that we hear of ends fcntl's locks at once.
            let is_recent = |at: Instant| at.elapsed() < LATE_CLOSE_MAX;
            record.closes_unheard
                || (family == Family::Flock && record.closed_at.is_some_and(is_recent))
        };
        match family {
            _ if holders.iter().any(|other| may_be_closed(other)) => LATE_CLOSE_MAX,
            // It is on another mount, whose closes we know nothing of.
            Family::Flock if holders.is_empty() => LATE_CLOSE_MAX / 2,
            _ => Duration::ZERO,
        }
    }

    /// For a program that will not wait.
    pub fn try_lock(
        &self,
        file: &Open,
        locker: Locker,
        range: Range,
        family: Family,
    ) -> Result<()> {
        let mut left = self.lateness(file, locker.owner, family);
        let mut pause = POLL_MIN;
        loop {
            match self.ask_lock(file, locker, range, family) {
                Err(Errno::AGAIN) if !left.is_zero() => thread::sleep(pause.min(left)),
                outcome => return outcome,
            }
            (left, pause) = (left.saturating_sub(pause), 2 * pause);
        }
    }

    /// The session's requests are carried out in order, so this asks again and again rather than wait in the server.
    pub fn await_lock(
        &self,
        file: &Open,
        locker: Locker,
        range: Range,
        waiter: Caller,
    ) -> Result<()> {
        let mut pause = POLL_MIN;
        loop {
            thread::sleep(pause);
            if self.link.interrupts.has(waiter.request) {
                return Err(Errno::INTR);
            }
            match self.set_lock(file, locker, range) {
                Err(Errno::AGAIN) => pause = POLL_MAX.min(2 * pause),
                outcome => return outcome,
            }
        }
    }

    /// Closing any descriptor of a file drops all of that owner's locks on it.
    pub fn drop_locks(&self, file: &Open, owner: u64) -> Result<()> {
        if !self.table.lock().get(file.ino)?.has_had_locks {
            return Ok(());
        }
        self.await_releases(Some(file.ino))?;
        let mut holders = self.files.of(file.ino);
        holders.retain(|other| other.record.lock().lockers.iter().any(|held| held.owner == owner));
        let unlock =
            |other: &Open| self.set_lock(other, Locker { owner, process: 0 }, Range::ALL_UNLOCKED);
        holders.iter().map(|other| unlock(other)).fold(Ok(()), Result::and)
    }
}
