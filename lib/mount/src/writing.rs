//! Writing behind, and telling of what was lost.
//!
//! A write is answered before it is sent, so a failure is kept for those who ask later: the open file that
//! wrote it, the next fsync of its inode, the next fsync of a directory, and its transaction's commit.

use crate::{
    Mount, Result, callers,
    callers::User,
    files::{IO_BYTES, Manner, Open, Record},
    link::{Kind, Plan, Stamp},
    notices::Eviction,
    table::Ino,
};
use foldhash::HashMap;
use granta_wire::{
    Data, Errno, Request, SetAttr, SetAttrMask, Time, explain,
    extension::{APPEND, traits},
};
use parking_lot::{Mutex, MutexGuard};
use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

const BEHIND_TIME_MAX: Duration = Duration::from_secs(1);
/// How long the first part of an append waits for the rest.
const SPLIT_TIME_MAX: Duration = Duration::from_millis(100);
const SETUID: u32 = 0o4000;
const SETGID: u32 = 0o2000;
const GROUP_EXECUTE: u32 = 0o010;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Write,
    /// Its offset is only the size that the kernel has cached.
    Append,
    /// Pages that were changed in memory. No program waits for the answer.
    Mapping,
}

/// Bytes that a program has written, and the server does not have yet.
pub struct Unwritten {
    file: Arc<Open>,
    offset: u64,
    is_append: bool,
    bytes: Vec<u8>,
    since: Instant,
    /// Present if the last piece of an append may be only the first part of its write.
    split: Option<Split>,
}

struct Split {
    at: Instant,
    writer: Option<u32>,
}

impl Split {
    /// A writer that asks for something else has ended its write.
    fn may_continue(&self) -> bool {
        self.at.elapsed() < SPLIT_TIME_MAX && self.writer != callers::thread()
    }
}

/// The inodes that have lost a write which no fsync of theirs has reported.
#[derive(Default)]
pub struct Failures(Mutex<HashMap<Ino, Failure>>);

struct Failure {
    errno: Errno,
    /// Whether a program has surely heard of it. A close does not count, since shells ignore its result.
    is_heard: bool,
}

impl Failures {
    fn note(&self, ino: Ino, errno: Errno) {
        self.0.lock().insert(ino, Failure { errno, is_heard: false });
    }

    fn hear(&self, ino: Ino) {
        self.0.lock().entry(ino).and_modify(|failure| failure.is_heard = true);
    }

    pub fn take(&self, ino: Ino) -> Option<Errno> {
        self.0.lock().remove(&ino).map(|failure| failure.errno)
    }

    /// Fails if there is any that no program has heard of.
    pub fn tell_unheard(&self) -> Result<()> {
        let mut outcome = Ok(());
        for failure in self.0.lock().values_mut() {
            if !std::mem::replace(&mut failure.is_heard, true) {
                outcome = Err(failure.errno);
            }
        }
        outcome
    }
}

impl Record {
    fn outcome(&self) -> Result<()> {
        self.error.map_or(Ok(()), Err)
    }
}

/// The kernel cuts a write in two where it leaves a first page that is not cached.
fn may_be_split(offset: u64, len: usize) -> bool {
    let page = rustix::param::page_size();
    let within = offset as usize % page;
    within > 0 && within + len == page
}

impl Mount {
    pub fn write(&self, file: &Arc<Open>, offset: u64, bytes: &[u8], source: Source) -> Result<()> {
        if file.manner == Manner::Control {
            return self.command(file, offset, bytes);
        }
        let (unwritten, info) =
            self.table.lock().get(file.ino).map(|inode| (inode.unwritten.clone(), inode.info))?;
        let is_append = source == Source::Append && info.has(traits::APPENDS);
        let is_split = is_append && may_be_split(offset, bytes.len());
        let room = if is_split { IO_BYTES / 2 } else { IO_BYTES };
        let continues = |earlier: &Unwritten| {
            Arc::ptr_eq(&earlier.file, file)
                && earlier.is_append == is_append
                && (is_append || earlier.offset + earlier.bytes.len() as u64 == offset)
                && earlier.bytes.len() + bytes.len() <= room
        };
        let mut unwritten = self.link.interrupts.acquire(&unwritten)?;
        if !unwritten.as_ref().is_none_or(continues) {
            self.send(&mut unwritten)?;
        }
        if source != Source::Mapping {
            let mut record = file.record.lock();
            record.closed_at = None;
            record.outcome().inspect_err(|_| self.failures.hear(file.ino))?;
        }
        let held = unwritten.get_or_insert_with(|| Unwritten {
            file: file.clone(),
            offset,
            is_append,
            bytes: Vec::new(),
            since: Instant::now(),
            split: None,
        });
        held.bytes.extend_from_slice(bytes);
        held.split = is_split.then(|| Split { at: Instant::now(), writer: callers::thread() });
        self.table.lock().get(file.ino)?.unwritten_end = offset + bytes.len() as u64;
        let is_privileged = info.stat.mode & (SETUID | SETGID) != 0;
        // Nothing waits for the last close of a mapping, so its pages cannot wait for that either.
        if source == Source::Mapping || is_privileged {
            callers::uninterrupted(|| self.send(&mut unwritten))?;
        }
        drop(unwritten);
        // The server clears these bits, and the kernel must not go on honouring them.
        if is_privileged && source != Source::Mapping {
            self.evict(Eviction::Attributes(file.ino));
            self.await_evictions();
        }
        Ok(())
    }

    /// Writes to a control file. A commit or a snapshot must include all that has been written before it.
    fn command(&self, file: &Open, offset: u64, bytes: &[u8]) -> Result<()> {
        self.settle_with_mappings()?;
        let written = self.link.exchange(Kind::Command, |generation| {
            let fid = self.open_fid(file, generation)?;
            Ok(Request::Write { fid, offset, data: Data(bytes) }.into())
        });
        self.await_evictions();
        written.map(drop)
    }

    /// Comes before a change by an ordinary user. The server would take it for that of whoever opened the file.
    pub fn drop_privileges(&self, file: &Open) -> Result<()> {
        let is_privileged =
            self.table.lock().get(file.ino)?.info.stat.mode & (SETUID | SETGID) != 0;
        if file.manner == Manner::Control || (file.user != User::ROOT && !is_privileged) {
            return Ok(());
        }
        let old = self.attributes(file.ino)?.info.stat.mode;
        let mode = old & !(SETUID | if old & GROUP_EXECUTE != 0 { SETGID } else { 0 });
        if mode != old {
            let time = Time { sec: 0, nsec: 0 };
            let attr = SetAttr { mode, uid: 0, gid: 0, size: 0, atime: time, mtime: time };
            self.set_open(file, SetAttrMask::MODE, attr)?;
            self.evict(Eviction::Attributes(file.ino));
            self.await_evictions();
        }
        Ok(())
    }

    /// Records a change, or its failure, and whether the one before it has been lost.
    pub fn note(&self, file: &Open, change: Result<Stamp>) {
        let record = &mut *file.record.lock();
        let is_lost = self.link.is_lost(record.last_change);
        record.error = record.error.or(change.err()).or(is_lost.then_some(Errno::IO));
        record.last_change = change.unwrap_or(record.last_change);
    }

    /// Fails only if the caller gives up, and the bytes then stay.
    fn send(&self, unwritten: &mut Option<Unwritten>) -> Result<()> {
        let Some(Unwritten { file, offset, is_append, bytes, .. }) = &*unwritten else {
            return Ok(());
        };
        let write = |offset| {
            self.alter(file.ino, |generation, _| {
                let fid = self.open_fid(file, generation)?;
                Ok(Request::Write { fid, offset, data: Data(bytes) })
            })
        };
        let sent = if *is_append {
            // Were it given up on its way, it could be neither repeated nor dropped.
            self.link.await_server()?;
            callers::uninterrupted(|| write(APPEND))
        } else {
            write(*offset)
        };
        callers::confirm()?;
        self.note(file, sent.as_ref().map(|answer| answer.stamp).map_err(|errno| *errno));
        if let Ok(inode) = self.table.lock().get(file.ino) {
            let end = offset + bytes.len() as u64;
            let is_displaced =
                *is_append && (inode.info.stat.size != end || inode.unwritten_end != end);
            inode.unwritten_end = 0;
            if let Err(errno) = sent {
                tracing::error!(inode = file.ino.0, error = explain(errno), "a write has failed");
                if file.is_atomic || !inode.is_cached() {
                    self.link.report_lost_write(inode.slot.clone());
                }
                // In a transaction, the commit tells of it.
                if !inode.is_in_view() {
                    self.failures.note(file.ino, errno);
                }
            }
            if sent.is_err() || is_displaced {
                inode.spoil();
                self.evict(Eviction::Pages(file.ino));
            }
        }
        *unwritten = None;
        Ok(())
    }

    /// Sends what has been written to an inode. A failure is kept for the file that wrote it.
    pub fn drain(&self, ino: Ino) -> Result<()> {
        self.drain_older(ino, Duration::ZERO)
    }

    fn drain_older(&self, ino: Ino, age: Duration) -> Result<()> {
        let unwritten = match self.table.lock().get(ino) {
            Ok(inode) if inode.unwritten_end > 0 => inode.unwritten.clone(),
            _ => return Ok(()),
        };
        loop {
            let mut unwritten = self.link.interrupts.acquire(&unwritten)?;
            match unwritten.as_ref().filter(|held| held.since.elapsed() >= age) {
                None => return Ok(()),
                // Another mount's append must not come between the two parts.
                Some(held) if held.split.as_ref().is_some_and(Split::may_continue) => {}
                Some(_) => return self.send(&mut unwritten),
            }
            drop(unwritten);
            thread::sleep(SPLIT_TIME_MAX / 100);
        }
    }

    fn drain_all(&self, age: Duration) -> Result<()> {
        let files = self.files.all();
        files
            .iter()
            .filter(|file| file.writes())
            .try_for_each(|file| self.drain_older(file.ino, age))
    }

    pub fn write_behind(&self) {
        let _ = callers::uninterrupted(|| self.drain_all(BEHIND_TIME_MAX));
    }

    /// Sends all that has been written, and finishes the closes that programs have seen return.
    pub fn settle(&self) -> Result<()> {
        self.drain_all(Duration::ZERO)?;
        self.await_releases(None)
    }

    /// The same, with what has been written to mappings.
    pub fn settle_with_mappings(&self) -> Result<()> {
        for file in self.files.all().iter().filter(|file| file.may_be_mapped()) {
            self.write_back(file.ino, 0, None);
        }
        self.settle()
    }

    /// What each close of a descriptor does.
    pub fn close(&self, file: &Open) -> Result<()> {
        let drained = self.drain(file.ino);
        file.record.lock().closed_at = Some(Instant::now());
        drained?;
        let is_paranoid =
            file.writes() && self.table.lock().get(file.ino)?.info.has(traits::PARANOID);
        // An fsync would make part of a special file appear.
        let syncs = is_paranoid && file.manner == Manner::Direct;
        let synced = if syncs { self.make_durable(file) } else { Ok(()) };
        self.audit(file).outcome().and(synced)
    }

    /// A file's record, which tells of any of its writes that have failed or been lost.
    fn audit<'a>(&self, file: &'a Open) -> MutexGuard<'a, Record> {
        let is_broken =
            file.manner == Manner::Fragile && !file.slot.is_bound(self.link.generation());
        let mut record = file.record.lock();
        let is_lost = self.link.is_lost(record.last_change);
        if is_lost {
            record.last_change = Stamp::default();
        }
        record.error = record.error.or((is_lost || is_broken).then_some(Errno::IO));
        record
    }

    pub fn sync(&self, file: &Open) -> Result<()> {
        self.drain(file.ino)?;
        let synced = self.make_durable(file);
        callers::confirm()?;
        let mut record = self.audit(file);
        let own = record.outcome();
        // What is left of a special file's writes will never appear.
        record.error = record.error.filter(|_| file.is_atomic);
        drop(record);
        let others = self.failures.take(file.ino).map_or(Ok(()), Err);
        own.and(others).and(self.link.tell_loss()).and(synced)
    }

    fn make_durable(&self, file: &Open) -> Result<()> {
        let own = self.borrow(file.ino, User::own());
        let kind = if self.is_cached(file.ino) { Kind::Tidying } else { Kind::Question };
        let synced = self.link.exchange(kind, |generation| {
            let mut before = Vec::new();
            let fid = if file.slot.was_bound() {
                self.open_fid(file, generation)
            } else {
                self.lend(&own, generation, &mut before)
            }?;
            Ok(Plan { before, main: Request::Fsync { fid, datasync: Some(0) }, after: Vec::new() })
        });
        synced.map(drop)
    }

    /// Makes all that has been written through the mount durable.
    pub fn sync_all(&self) -> Result<()> {
        self.settle()?;
        let synced = self.ask(&self.borrow(Ino::ROOT, User::own()), |fid| Request::Fsync {
            fid,
            datasync: Some(0),
        });
        callers::confirm()?;
        self.tell_losses().and(synced.map(drop))
    }

    /// Fails if anything has been lost that no program has heard of.
    pub fn tell_losses(&self) -> Result<()> {
        self.failures.tell_unheard().and(self.link.tell_loss())
    }
}
