//! Opening and creating files.
//!
//! Opening a cached file for reading needs no request to the server, because notices keep the cache
//! right. Any other open also opens the file on the server.
//!
//! Invariants:
//! - An open sees whatever any client has closed, renamed or removed before it, even if the kernel
//!   has not yet been told.

use crate::{
    base::{caller::User, error::Result, ino::Ino, options::Locking},
    cache::inode::{Entry, is_control},
    data::{
        file_fid::{open_fid, retry_while_busy},
        read::Reader,
        write_behind::WriteBehind,
    },
    handles::file::{OpenFile, OpenMode},
    metadata::{inodes::Inodes, lookup::insert_created},
    session::{
        batch::{Batch, Retry, clone_fid, getattr},
        fid::FidSlot,
    },
};
use foldhash::HashSet;
use granta_wire::{
    Errno,
    extension::{claim, traits},
    message::Request,
    open_flag,
};
use parking_lot::Mutex;
use std::sync::Arc;

pub(crate) struct Opener {
    inodes: Arc<Inodes>,
    writes: Arc<WriteBehind>,
    reader: Arc<Reader>,
    locking: Option<Locking>,
    /// The threads whose last open was answered with ESTALE, and whose next is the kernel's retry.
    retrying: Mutex<HashSet<u32>>,
}

impl Opener {
    pub(crate) fn new(
        inodes: Arc<Inodes>,
        writes: Arc<WriteBehind>,
        reader: Arc<Reader>,
        locking: Option<Locking>,
    ) -> Self {
        Self { inodes, writes, reader, locking, retrying: Mutex::default() }
    }

    /// Checks a file or directory that a thread is opening, and returns its current attributes.
    ///
    /// If the kernel may have reached it through an out-of-date name, this fails with ESTALE, which
    /// makes the kernel look the whole path up again. The kernel retries only once, so the same
    /// thread's next open is let through.
    pub(crate) fn revalidate(&self, ino: Ino, thread: u32) -> Result<Entry> {
        let is_retry = self.end_retry(thread);
        self.writes.wait_for_atomic_close(ino)?;
        let may_be_stale = {
            let mut table = self.inodes.table();
            table.get(ino)?.is_cached()
                && (table.path_needs_revalidation(ino) || !table.has_lease())
        };
        if may_be_stale && !is_retry {
            self.retrying.lock().insert(thread);
            return Err(Errno::STALE);
        }
        self.inodes.attributes(ino)
    }

    /// Forgets that a thread is retrying an open, and returns whether it was. Call it when a lookup
    /// fails, since the retry then ends without reaching [`Self::revalidate`].
    pub(crate) fn end_retry(&self, thread: u32) -> bool {
        self.retrying.lock().remove(&thread)
    }

    /// Opens an existing file, given the entry from [`Self::revalidate`] and the flags of `open`.
    pub(crate) fn open(&self, entry: &Entry, user: User, flags: u32) -> Result<OpenFile> {
        let session = self.inodes.session();
        let file = self.new_file(entry, user, flags, session.new_fid());
        file.slot().set_unbound();
        // Opening a control file may begin a transaction, which must see all earlier writes.
        if file.mode() == OpenMode::Control && file.is_writable() {
            self.writes.flush_all_with_mappings()?;
        }
        if file.mode() == OpenMode::Cached {
            self.reader.prefetch(&file, &entry.info);
        } else {
            retry_while_busy(|| open_fid(&self.inodes, &file, session.status().epoch()))?;
            self.take_enforced_lock(&file)?;
        }
        Ok(file)
    }

    /// Creates a file and opens it. The entry counts as one of the kernel's references.
    pub(crate) fn create(
        &self,
        parent: Ino,
        name: &[u8],
        user: User,
        flags: u32,
        mode: u32,
        gid: u32,
    ) -> Result<(Entry, OpenFile)> {
        let (inodes, session) = (&self.inodes, self.inodes.session());
        let flags = flags & (open_flag::ACCESS_MASK | open_flag::EXCL | open_flag::TRUNC);
        let (file_slot, inode_slot) = (session.new_fid(), session.new_fid());
        let replies = session.exchange(inodes.retry_for_change(parent), |epoch| {
            // Tlcreate turns a fid of the directory into an open fid of the new file.
            let (directory, fid) = (inodes.fid(parent, epoch)?, file_slot.fid());
            Ok(Batch {
                before: vec![clone_fid(directory, fid, user.0)],
                main: Request::Lcreate { fid, name, flags, mode, gid },
                after: vec![
                    clone_fid(fid, inode_slot.fid(), User::mount_owner().0),
                    getattr(directory),
                ],
            })
        })?;
        file_slot.set_bound(replies.main_epoch);
        let entry = insert_created(inodes, parent, name, user, inode_slot, &replies)?;
        let file = self.new_file(&entry, user, flags, file_slot);
        file.record_creation(replies.stamp);
        self.take_enforced_lock(&file).inspect_err(|_| inodes.table().forget(entry.ino, 1))?;
        Ok((entry, file))
    }

    /// Chooses the file's [`OpenMode`], from its traits and the flags of `open`.
    fn new_file(
        &self,
        &Entry { ino, info, .. }: &Entry,
        user: User,
        flags: u32,
        slot: FidSlot,
    ) -> OpenFile {
        let access = (flags & open_flag::ACCESS_MASK).min(open_flag::READ_WRITE);
        let may_change = access != open_flag::READ || flags & open_flag::TRUNC != 0;
        let is_atomic = may_change && info.has(traits::ATOMIC);
        let mode = if is_control(&info) {
            OpenMode::Control
        } else if is_atomic || (self.locking.is_some() && !info.has(traits::IMMUTABLE)) {
            OpenMode::SessionBound
        } else if may_change || info.has(traits::EXCLUSIVE) || !self.inodes.is_cached(ino) {
            OpenMode::Reopenable
        } else {
            OpenMode::Cached
        };
        OpenFile::new(ino, user, access, mode, is_atomic, slot)
    }

    /// Takes the whole-file lock that [`Locking`] asks for, if any. It lasts until the release.
    fn take_enforced_lock(&self, file: &OpenFile) -> Result<()> {
        let mode = match self.locking.filter(|_| file.mode() == OpenMode::SessionBound) {
            None => return Ok(()),
            Some(_) if !file.is_writable() => claim::READ,
            Some(Locking::Exclusive) => claim::WRITE,
            Some(Locking::Cowriters) => claim::COWRITE,
        };
        retry_while_busy(|| {
            self.inodes.session().exchange(Retry::Idempotent, |epoch| {
                Ok(Request::Claim { fid: open_fid(&self.inodes, file, epoch)?, mode }.into())
            })
        })
        .map(drop)
    }
}
