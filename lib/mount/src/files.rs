//! Open files: opening, reading and the last close.
//!
//! A cached file that is opened for reading needs nothing of the server, whose notices keep it right.

use crate::{
    Locking, Mount, Result, callers,
    callers::User,
    link::{Generation, Kind, Plan, Slot, Stamp, describe},
    locks::{Locker, Range},
    notices::Eviction,
    table::{Entry, Ino},
};
use foldhash::{HashMap, HashSet};
use granta_wire::{
    Errno, Fid, NO_UID, Reply, Request, SetAttr, SetAttrMask,
    extension::{claim, traits},
    open_flag,
};
use parking_lot::Mutex;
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
/// The kernel tells of a last close only after it has returned, so a file can seem busy for a moment.
const BUSY_TIME_MAX: Duration = Duration::from_millis(250);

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
    pub last_change: Stamp,
    /// It fails every write and close until an fsync has told of it. A close may be that of a child at
    /// its exec, which nobody hears.
    pub error: Option<Errno>,
    pub lockers: Vec<Locker>,
    /// By the kernel's owner. What was written under one is sent before it is dropped.
    pub write_locks: Vec<(u64, Range)>,
    /// When a descriptor of it was last closed, unless it has been written since.
    pub closed_at: Option<Instant>,
    /// Whether the kernel tells only of its last close.
    pub closes_unheard: bool,
}

pub struct Open {
    pub ino: Ino,
    pub user: User,
    /// The thread that opened it, if it is in `Files::writers`.
    opener: Option<u32>,
    access: u32,
    pub manner: Manner,
    /// Whether its writes appear together or not at all.
    pub is_atomic: bool,
    pub slot: Slot,
    /// Held while the fid is being opened.
    opening: Mutex<()>,
    /// Held through its last close, and says whether that has been done.
    is_released: Mutex<bool>,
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

    pub fn of(&self, ino: Ino) -> Vec<Arc<Open>> {
        self.open.lock().values().filter(|file| file.ino == ino).cloned().collect()
    }

    pub fn add(&self, file: Open) -> u64 {
        let number = self.last.fetch_add(1, Ordering::Relaxed);
        if let Some(thread) = file.opener {
            self.writers.lock().insert((file.ino, thread), number);
        }
        self.open.lock().insert(number, file.into());
        number
    }

    fn remove(&self, number: u64, file: &Open) {
        self.open.lock().remove(&number);
        if let Some(thread) = file.opener {
            let mut writers = self.writers.lock();
            if writers.get(&(file.ino, thread)) == Some(&number) {
                writers.remove(&(file.ino, thread));
            }
        }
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

    /// Whether a mapping of it could be written. The kernel does not say when one is made.
    pub fn may_be_mapped(&self) -> bool {
        self.access == open_flag::READ_WRITE && self.manner != Manner::Control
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
        self.await_publishing(ino)?;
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
        let (opening, is_released, record, copy) = Default::default();
        let (ino, opener) = (entry.ino, None);
        let is_atomic = writes && info.has(traits::ATOMIC);
        Open {
            ino,
            user,
            opener,
            access,
            manner,
            is_atomic,
            slot,
            opening,
            is_released,
            record,
            copy,
        }
    }

    pub fn open(&self, entry: &Entry, user: User, thread: u32, flags: u32) -> Result<Open> {
        let mut file = self.new_open(entry, user, flags, self.link.slot());
        file.opener = file.writes().then_some(thread);
        file.slot.unbind();
        // This may begin a transaction, which must see what has been written.
        if file.manner == Manner::Control && file.writes() {
            self.settle_with_mappings()?;
        }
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
        let (_alone, fid) = (self.link.interrupts.acquire(&file.opening)?, file.slot.fid);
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
        self.drain(file.ino)?;
        let answer = while_busy(|| {
            self.alter(file.ino, |generation, _| {
                Ok(Request::Setattr { fid: self.open_fid(file, generation)?, valid, attr })
            })
        })?;
        self.note(file, Ok(answer.stamp));
        Ok(())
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
        self.drain(file.ino)?;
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

    /// Waits for the last closes that are under way, of one inode or of all.
    pub fn await_releases(&self, ino: Option<Ino>) -> Result<()> {
        let files = ino.map_or_else(|| self.files.all(), |ino| self.files.of(ino));
        files.iter().try_for_each(|file| self.link.interrupts.acquire(&file.is_released).map(drop))
    }

    /// A special or immutable file appears, or is dropped, at its last close. An open or a rename that
    /// follows the close must not overtake that.
    pub fn await_publishing(&self, ino: Ino) -> Result<()> {
        let is_atomic =
            self.table.lock().get(ino).is_ok_and(|inode| inode.info.has(traits::ATOMIC));
        if is_atomic && !self.link.is_down() { self.await_releases(Some(ino)) } else { Ok(()) }
    }

    /// After an unmount, makes the last closes that the kernel had no time to tell of.
    pub fn release_closed(&self) {
        let open = self.files.open.lock().clone();
        let closed = open.iter().filter(|(_, file)| file.record.lock().closed_at.is_some());
        closed.for_each(|(&number, _)| self.release(number));
    }

    /// The last close. The kernel tells nobody if this fails.
    pub fn release(&self, number: u64) {
        let Ok(file) = self.files.get(number) else { return };
        let mut is_released = file.is_released.lock();
        if !std::mem::replace(&mut *is_released, true) && (file.writes() || file.slot.was_bound()) {
            callers::uninterrupted(|| self.clunk(&file));
            file.record.lock().lockers.clear();
        }
        self.files.remove(number, &file);
    }

    fn clunk(&self, file: &Open) {
        let _ = self.drain(file.ino);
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
                // The server refuses to close a special file after a failed write, which is known already.
                if !file.is_atomic || file.record.lock().error != Some(errno) {
                    self.link.note_loss();
                }
                self.table.lock().get(file.ino).into_iter().for_each(|inode| inode.spoil());
                self.evict(Eviction::Pages(file.ino));
            }
            Err(_) => {}
        }
    }
}
