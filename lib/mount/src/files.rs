//! Open files: reading, writing behind, and telling of what was lost.
//!
//! A cached file that is opened for reading needs nothing of the server, whose notices keep it right.

use crate::{
    Locking, Mount, Result,
    link::{Generation, Kind, Plan, Slot, Stamp, describe},
    locks::Locker,
    names::User,
    notices::Eviction,
    table::{Entry, Ino},
};
use foldhash::{HashMap, HashSet};
use granta_wire::{
    Data, Errno, Fid, NO_UID, Reply, Request, SetAttr, SetAttrMask,
    extension::{claim, traits},
    open_flag,
};
use parking_lot::{Mutex, MutexGuard};
use std::{
    fs::File,
    os::unix::fs::FileExt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

/// The most that one request moves.
pub const IO_BYTES: usize = 1 << 20;
const BEHIND_TIME_MAX: Duration = Duration::from_secs(1);
/// The kernel tells of a last close only after it has returned, so a file can seem busy for a moment.
const BUSY_TIME_MAX: Duration = Duration::from_millis(250);
const SETID: u32 = 0o6000;

/// Bytes that a program has written, and the server does not have yet.
pub struct Unwritten {
    file: Arc<Open>,
    offset: u64,
    bytes: Vec<u8>,
    since: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// It has no fid of its own until it takes a lock.
    Cached,
    Direct,
    /// Its unclosed writes, or its enforced lock, end with the session.
    Fragile,
    Control,
}

#[derive(Default)]
pub struct Record {
    last_change: Stamp,
    /// It fails every write and close until an fsync has told of it. A close may be that of a child at
    /// its exec, which nobody hears.
    error: Option<Errno>,
    pub lockers: Vec<Locker>,
}

pub struct Open {
    pub ino: Ino,
    user: User,
    /// The thread that opened it, if it is in `Files::writers`.
    opener: Option<u32>,
    access: u32,
    pub manner: Manner,
    pub slot: Slot,
    /// Held while the fid is being opened.
    opening: Mutex<()>,
    pub record: Mutex<Record>,
    /// The local copy of an immutable file, once it has been checked.
    copy: OnceLock<Option<File>>,
}

#[derive(Default)]
pub struct Files {
    last: AtomicU64,
    open: Mutex<HashMap<u64, Arc<Open>>>,
    /// The threads whose open has been sent round again.
    retrying: Mutex<HashSet<u32>>,
    /// The latest open for writing of each inode by each thread.
    writers: Mutex<HashMap<(Ino, u32), u64>>,
}

impl Files {
    pub fn get(&self, number: u64) -> Result<Arc<Open>> {
        self.open.lock().get(&number).cloned().ok_or(Errno::BADF)
    }

    pub fn all(&self) -> Vec<Arc<Open>> {
        self.open.lock().values().cloned().collect()
    }

    pub fn add(&self, file: Open) -> u64 {
        let number = self.last.fetch_add(1, Ordering::Relaxed);
        if let Some(thread) = file.opener {
            self.writers.lock().insert((file.ino, thread), number);
        }
        self.open.lock().insert(number, file.into());
        number
    }

    fn remove(&self, number: u64) -> Option<Arc<Open>> {
        let file = self.open.lock().remove(&number)?;
        if let Some(thread) = file.opener {
            let mut writers = self.writers.lock();
            if writers.get(&(file.ino, thread)) == Some(&number) {
                writers.remove(&(file.ino, thread));
            }
        }
        Some(file)
    }

    /// The open that a truncation belongs to, and that must hear of its loss. The kernel sends that of
    /// O_TRUNC without a handle.
    pub fn take_writer(&self, ino: Ino, thread: u32) -> Option<u64> {
        self.writers.lock().remove(&(ino, thread))
    }

    pub fn end_retry(&self, thread: u32) -> bool {
        self.retrying.lock().remove(&thread)
    }
}

impl Open {
    pub fn writes(&self) -> bool {
        self.access != open_flag::READ
    }
}

fn while_busy<T>(mut work: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match work() {
            Err(Errno::BUSY) if started.elapsed() < BUSY_TIME_MAX => {
                thread::sleep(BUSY_TIME_MAX / 100)
            }
            outcome => return outcome,
        }
    }
}

impl Mount {
    /// Checks an inode as it is opened. ESTALE makes the kernel look the whole path up again, once.
    pub fn validate(&self, ino: Ino, thread: u32) -> Result<Entry> {
        let is_retry = self.files.end_retry(thread);
        let is_doubtful = {
            let mut table = self.table.lock();
            table.get(ino)?.is_cached() && (table.is_doubtful(ino) || !table.is_trusted())
        };
        if is_doubtful && !is_retry {
            self.files.retrying.lock().insert(thread);
            return Err(Errno::STALE);
        }
        self.attributes(ino)
    }

    fn new_open(&self, entry: &Entry, user: User, flags: u32, slot: Slot) -> Open {
        let (access, info) =
            ((flags & open_flag::ACCESS_MASK).min(open_flag::READ_WRITE), entry.info);
        let writes = access != open_flag::READ || flags & open_flag::TRUNC != 0;
        let manner = match () {
            () if info.qid.version == 0 => Manner::Control,
            () if self.locking.is_some() && !info.has(traits::IMMUTABLE)
                || (writes && info.has(traits::ATOMIC)) =>
            {
                Manner::Fragile
            }
            () if writes || info.has(traits::EXCLUSIVE) || !self.is_cached(entry.ino) => {
                Manner::Direct
            }
            () => Manner::Cached,
        };
        let (opening, record, copy) = Default::default();
        Open { ino: entry.ino, user, opener: None, access, manner, slot, opening, record, copy }
    }

    pub fn open(&self, entry: &Entry, user: User, thread: u32, flags: u32) -> Result<Open> {
        let mut file = self.new_open(entry, user, flags, self.link.slot());
        file.opener = file.writes().then_some(thread);
        file.slot.unbind();
        if file.manner != Manner::Cached {
            while_busy(|| self.open_fid(&file, self.link.generation()))?;
            self.claim(&file)?;
        } else if let Some(copies) = &self.copies {
            // Without a copy, it is read from the server.
            let _ = copies.ensure(self.link.identity().1, &entry.info, |offset| {
                self.read_remote(&file, offset, IO_BYTES)
            });
        }
        Ok(file)
    }

    pub fn create(
        &self,
        parent: Ino,
        name: &[u8],
        user: User,
        flags: u32,
        mode: u32,
        gid: u32,
    ) -> Result<(Entry, Open)> {
        let flags = flags & (open_flag::ACCESS_MASK | open_flag::EXCL | open_flag::TRUNC);
        let (slot, own) = (self.link.slot(), self.link.slot());
        let answer = self.link.exchange(self.change_of(parent), |generation| {
            let directory = self.fid(parent, generation)?;
            Ok(Plan {
                before: vec![Request::Look {
                    fid: directory,
                    newfid: slot.fid,
                    uid: user.0,
                    name: b"",
                }],
                main: Request::Lcreate { fid: slot.fid, name, flags, mode, gid },
                after: vec![
                    Request::Look { fid: slot.fid, newfid: own.fid, uid: User::own().0, name: b"" },
                    describe(directory),
                ],
            })
        })?;
        slot.bind(answer.made_in);
        let entry = self.adopt(parent, name, user, own, &answer)?;
        let file = self.new_open(&entry, user, flags, slot);
        file.record.lock().last_change = answer.stamp;
        self.claim(&file).inspect_err(|_| self.table.lock().forget(entry.ino, 1))?;
        Ok((entry, file))
    }

    fn claim(&self, file: &Open) -> Result<()> {
        let mode = match self.locking.filter(|_| file.manner == Manner::Fragile) {
            None => return Ok(()),
            Some(_) if !file.writes() => claim::READ,
            Some(Locking::Exclusive) => claim::WRITE,
            Some(Locking::Cowriters) => claim::COWRITE,
        };
        while_busy(|| {
            self.link.exchange(Kind::Question, |generation| {
                Ok(Request::Claim { fid: self.open_fid(file, generation)?, mode }.into())
            })
        })
        .map(drop)
    }

    /// The file's own fid, which is opened again in a new generation unless something has gone with it.
    pub fn open_fid(&self, file: &Open, generation: Generation) -> Result<Fid> {
        let (_alone, fid) = (file.opening.lock(), file.slot.fid);
        if file.slot.is_bound(generation) {
            return Ok(fid);
        } else if file.slot.was_bound()
            && (matches!(file.manner, Manner::Fragile | Manner::Control)
                || !file.record.lock().lockers.is_empty())
        {
            return Err(Errno::IO);
        }
        let uid = if file.manner == Manner::Cached { NO_UID } else { file.user.0 };
        file.slot.doubt();
        let answer = self.link.exchange(Kind::Question, |generation| {
            let before = vec![Request::Look {
                fid: self.fid(file.ino, generation)?,
                newfid: fid,
                uid,
                name: b"",
            }];
            Ok(Plan { before, main: Request::Lopen { fid, flags: file.access }, after: Vec::new() })
        })?;
        file.slot.bind(answer.generation);
        Ok(fid)
    }

    /// Changes attributes through an open file, which stands in for permission to write.
    pub fn set_open(&self, file: &Open, valid: SetAttrMask, attr: SetAttr) -> Result<()> {
        if file.manner == Manner::Control {
            return Ok(());
        }
        self.drain(file.ino);
        let answer = while_busy(|| {
            self.alter(file.ino, |generation, _| {
                Ok(Request::Setattr { fid: self.open_fid(file, generation)?, valid, attr })
            })
        })?;
        self.note(file, Ok(answer.stamp));
        Ok(())
    }

    /// Records a change, or its failure, and whether the one before it has been lost.
    fn note(&self, file: &Open, change: Result<Stamp>) {
        let record = &mut *file.record.lock();
        let last = std::mem::replace(&mut record.last_change, change.unwrap_or_default());
        record.error =
            record.error.or(change.err()).or(self.link.is_lost(last).then_some(Errno::IO));
        if change.is_err() {
            record.last_change = last;
        }
    }

    pub fn read(&self, file: &Open, offset: u64, len: usize) -> Result<Vec<u8>> {
        let info = self.table.lock().get(file.ino)?.info;
        let copies = self
            .copies
            .as_ref()
            .filter(|_| file.manner == Manner::Cached && info.has(traits::IMMUTABLE));
        if let Some(copy) = copies.and_then(|copies| {
            file.copy.get_or_init(|| copies.check(self.link.identity().1, &info)).as_ref()
        }) {
            let mut bytes = vec![0; len.min(info.stat.size.saturating_sub(offset) as usize)];
            if copy.read_exact_at(&mut bytes, offset).is_ok() {
                return Ok(bytes);
            }
        }
        self.drain(file.ino);
        self.read_remote(file, offset, len)
    }

    fn read_remote(&self, file: &Open, offset: u64, len: usize) -> Result<Vec<u8>> {
        let passing = (file.manner == Manner::Cached && !file.slot.was_bound())
            .then(|| self.duplicate(file.ino, User::own()));
        let kind = if file.manner == Manner::Control { Kind::Command } else { Kind::Question };
        let answer = self.link.exchange(kind, |generation| {
            let mut before = Vec::new();
            let fid = passing.as_ref().map_or_else(
                || self.open_fid(file, generation),
                |own| self.lend(own, generation, &mut before),
            )?;
            before.extend(
                passing.is_some().then_some(Request::Lopen { fid, flags: open_flag::READ }),
            );
            Ok(Plan {
                before,
                main: Request::Read { fid, offset, count: len as u32 },
                after: Vec::new(),
            })
        })?;
        match answer.reply()? {
            Reply::Read { data } if data.0.len() <= len => Ok(data.0.into()),
            _ => Err(Errno::IO),
        }
    }

    pub fn write(&self, file: &Arc<Open>, offset: u64, bytes: &[u8]) -> Result<()> {
        if file.manner == Manner::Control {
            let written = self.link.exchange(Kind::Command, |generation| {
                Ok(Request::Write {
                    fid: self.open_fid(file, generation)?,
                    offset,
                    data: Data(bytes),
                }
                .into())
            });
            self.await_evictions();
            return written.map(drop);
        }
        let (unwritten, mode) = self
            .table
            .lock()
            .get(file.ino)
            .map(|inode| (inode.unwritten.clone(), inode.info.stat.mode))?;
        let mut unwritten = unwritten.lock();
        let continues = |earlier: &mut Unwritten| {
            Arc::ptr_eq(&earlier.file, file)
                && earlier.offset + earlier.bytes.len() as u64 == offset
                && earlier.bytes.len() + bytes.len() <= IO_BYTES
        };
        unwritten.take_if(|earlier| !continues(earlier)).inspect(|earlier| self.send(earlier));
        file.record.lock().error.map_or(Ok(()), Err)?;
        unwritten
            .get_or_insert_with(|| Unwritten {
                file: file.clone(),
                offset,
                bytes: Vec::new(),
                since: Instant::now(),
            })
            .bytes
            .extend_from_slice(bytes);
        self.table.lock().get(file.ino)?.unwritten_end = offset + bytes.len() as u64;
        // The server clears these bits, and the kernel must not go on honouring them.
        if mode & SETID != 0 {
            unwritten.take().inspect(|own| self.send(own));
            self.evict(Eviction::Attributes(file.ino));
            self.await_evictions();
        }
        Ok(())
    }

    fn send(&self, Unwritten { file, offset, bytes, .. }: &Unwritten) {
        let sent = self.alter(file.ino, |generation, _| {
            Ok(Request::Write {
                fid: self.open_fid(file, generation)?,
                offset: *offset,
                data: Data(bytes),
            })
        });
        self.note(file, sent.as_ref().map(|answer| answer.stamp).map_err(|errno| *errno));
        if let Ok(inode) = self.table.lock().get(file.ino) {
            inode.unwritten_end = 0;
            if sent.is_err() {
                inode.spoil();
                self.evict(Eviction::Pages(file.ino));
            }
        }
    }

    /// Sends what has been written to an inode. A failure is kept for the file that wrote it.
    pub fn drain(&self, ino: Ino) {
        self.drain_if(ino, |_| true);
    }

    fn drain_if(&self, ino: Ino, is_due: impl FnOnce(&mut Unwritten) -> bool) {
        let unwritten = self
            .table
            .lock()
            .get(ino)
            .ok()
            .filter(|inode| inode.unwritten_end > 0)
            .map(|inode| inode.unwritten.clone());
        if let Some(unwritten) = unwritten {
            let mut unwritten = unwritten.lock();
            unwritten.take_if(is_due).inspect(|own| self.send(own));
        }
    }

    pub fn write_behind(&self) {
        for file in self.files.all().into_iter().filter(|file| file.writes()) {
            self.drain_if(file.ino, |unwritten| unwritten.since.elapsed() >= BEHIND_TIME_MAX);
        }
    }

    /// What each close of a descriptor does.
    pub fn close(&self, file: &Open) -> Result<()> {
        self.drain(file.ino);
        let is_paranoid =
            file.writes() && self.table.lock().get(file.ino)?.info.has(traits::PARANOID);
        // An fsync would make part of a special file appear.
        let syncs = is_paranoid && file.manner == Manner::Direct;
        let synced = if syncs { self.make_durable(file) } else { Ok(()) };
        self.flush(file).error.map_or(synced, Err)
    }

    /// Sends a file's writes. Its record then tells of any that have failed or been lost.
    fn flush<'a>(&self, file: &'a Open) -> MutexGuard<'a, Record> {
        self.drain(file.ino);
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
        let synced = self.make_durable(file);
        let error = self.flush(file).error.take();
        error.map_or(Ok(()), Err).and(self.link.tell_loss()).and(synced)
    }

    fn make_durable(&self, file: &Open) -> Result<()> {
        self.drain(file.ino);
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
        self.files.all().iter().for_each(|file| self.drain(file.ino));
        let synced = self.ask(&self.borrow(Ino::ROOT, User::own()), |fid| Request::Fsync {
            fid,
            datasync: Some(0),
        });
        self.link.tell_loss().and(synced.map(drop))
    }

    /// The last close. The kernel tells nobody if this fails.
    pub fn release(&self, number: u64) {
        let Some(file) = self.files.remove(number).filter(|file| file.slot.was_bound()) else {
            return;
        };
        self.drain(file.ino);
        let kind = match file.manner {
            Manner::Fragile if file.writes() => self.change_of(file.ino),
            _ if self.is_cached(file.ino) => Kind::Tidying,
            _ => Kind::Question,
        };
        let closed = self.link.exchange(kind, |generation| {
            file.slot.is_bound(generation).then_some(()).ok_or(Errno::BADF)?;
            let after = Vec::from_iter(self.fid(file.ino, generation).map(describe));
            Ok(Plan { before: Vec::new(), main: Request::Clunk { fid: file.slot.fid }, after })
        });
        match closed {
            Ok(answer) => {
                file.slot.unbind();
                self.update(&mut self.table.lock(), file.ino, &answer, 0);
            }
            Err(errno)
                if file.writes() && (errno != Errno::BADF || file.manner == Manner::Fragile) =>
            {
                tracing::error!(
                    inode = file.ino.0,
                    error = granta_wire::explain(errno),
                    "a file could not be closed"
                );
                self.link.note_loss();
                self.table.lock().get(file.ino).into_iter().for_each(|inode| inode.spoil());
            }
            Err(_) => {}
        }
    }
}
