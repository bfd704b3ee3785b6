//! Byte-range locks. Taking one brings the file's cache up to date, and dropping one sends its writes.

use crate::{Mount, Result, files::Open, link::Kind, notices::Eviction};
use granta_wire::{Errno, Lock, Reply, Request, lock};
use std::{fs, thread, time::Duration};

const POLL_MAX: Duration = Duration::from_millis(50);

/// The kernel's owner of a lock, and the process that it is shown as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Locker {
    pub owner: u64,
    pub process: u32,
}

#[derive(Clone, Copy)]
pub struct Range {
    pub start: u64,
    pub last: u64,
    /// As the protocol has it.
    pub kind: u8,
}

impl Range {
    const END: u64 = i64::MAX as u64;
    const ALL_UNLOCKED: Self = Self { start: 0, last: Self::END, kind: lock::UNLOCK };

    fn lock(self, locker: Locker, owner: &[u8]) -> Lock<'_> {
        let length =
            if self.last >= Self::END { 0 } else { self.last.saturating_sub(self.start) + 1 };
        Lock { start: self.start, length, proc_id: locker.process, client_id: owner }
    }
}

/// Whether a thread has a signal to take. The kernel cannot tell us, and would not let it die.
fn is_signalled(thread: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let mask = |name: &str| {
        status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix(name)?.trim(), 16).ok())
            .unwrap_or_default()
    };
    (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:") != 0
}

impl Mount {
    /// The server knows an owner by its process too, so that must be the one that it first came with.
    fn known(&self, file: &Open, locker: Locker) -> Locker {
        let others = self.files.all().into_iter().filter(|other| other.ino == file.ino);
        others
            .flat_map(|other| other.record.lock().lockers.clone())
            .find(|known| known.owner == locker.owner)
            .unwrap_or(locker)
    }

    pub fn test_lock(&self, file: &Open, locker: Locker, range: Range) -> Result<(Range, u32)> {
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

    /// EAGAIN if another has the range.
    pub fn set_lock(&self, file: &Open, locker: Locker, range: Range) -> Result<()> {
        let (locker, owner) = (self.known(file, locker), locker.owner.to_le_bytes());
        self.drain(file.ino);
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
            let is_all = (range.start, range.last) == (0, Range::END);
            file.record.lock().lockers.retain(|known| !is_all || *known != locker);
            return answer.map(drop);
        } else if answer?.reply()? != (Reply::Lock { status: lock::SUCCESS }) {
            return Err(Errno::AGAIN);
        }
        let mut record = file.record.lock();
        record.lockers.retain(|known| *known != locker);
        record.lockers.push(locker);
        drop(record);
        self.attributes(file.ino)?;
        let mut table = self.table.lock();
        table.get(file.ino)?.has_had_locks = true;
        if !table.get(file.ino)?.keeps_pages() || !table.is_trusted() {
            drop(table);
            self.evict(Eviction::Pages(file.ino));
            self.await_evictions();
        }
        Ok(())
    }

    /// The session's requests are carried out in order, so this asks again and again rather than wait in the server.
    pub fn await_lock(&self, file: &Open, locker: Locker, range: Range, waiter: u32) -> Result<()> {
        let mut pause = Duration::from_millis(1);
        loop {
            thread::sleep(pause);
            match self.set_lock(file, locker, range) {
                Err(Errno::AGAIN) if is_signalled(waiter) => return Err(Errno::INTR),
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
        let holds = |other: &std::sync::Arc<Open>| {
            other.ino == file.ino
                && other.record.lock().lockers.iter().any(|known| known.owner == owner)
        };
        let unlocked =
            self.files.all().into_iter().filter(holds).map(|other| {
                self.set_lock(&other, Locker { owner, process: 0 }, Range::ALL_UNLOCKED)
            });
        Vec::from_iter(unlocked).into_iter().collect()
    }
}
