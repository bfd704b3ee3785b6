//! Opening and creating files.
//!
//! Opening a cached file for reading needs no request to the server, because notices keep the cache
//! right. Nor does opening or creating a file that is delegated. Any other open also opens the file on the server.

use crate::{
    base::{caller::User, error::Result, ino::Ino, options::Locking},
    cache::{
        inode::{Entry, is_control},
        kernel::Invalidation,
    },
    data::{
        file_fid::{open_fid, retry_while_busy},
        read::Reader,
        write_behind::WriteBehind,
    },
    handles::file::{OpenFile, OpenMode},
    metadata::{
        deferral::send_later,
        inodes::Inodes,
        lookup::insert_created,
        predictions::{self, Author, New},
    },
    session::{
        batch::{Batch, Retry, clone_fid, getattr},
        fid::FidSlot,
        tenure::local_time,
    },
};
use granta_wire::{
    Errno, Time,
    delegation::Edit,
    extension::{claim, traits},
    message::Request,
    open_flag,
};
use std::sync::Arc;

/// The type bits in a regular file's mode.
const FILE: u32 = 0o100000;

pub(crate) struct Opener {
    inodes: Arc<Inodes>,
    writes: Arc<WriteBehind>,
    reader: Arc<Reader>,
    locking: Option<Locking>,
}

impl Opener {
    pub(crate) fn new(
        inodes: Arc<Inodes>,
        writes: Arc<WriteBehind>,
        reader: Arc<Reader>,
        locking: Option<Locking>,
    ) -> Self {
        Self { inodes, writes, reader, locking }
    }

    /// Opens an existing file, given its current entry and the flags of `open`.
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
        } else if !self.is_delegated(&file)? {
            retry_while_busy(|| open_fid(&self.inodes, &file, session.status().epoch()))?;
            self.take_enforced_lock(&file)?;
        }
        Ok(file)
    }

    /// Whether a file is, or can be, delegated. The server then has no reason to refuse an open.
    fn is_delegated(&self, file: &OpenFile) -> Result<bool> {
        let Some(author) = self.writes.author(file) else { return Ok(false) };
        predictions::may_write(&self.inodes, file.ino(), author)
    }

    /// Updates the access time of a file that is being opened for reading, if `relatime` would.
    pub(crate) fn note_access(&self, &Entry { ino, info, .. }: &Entry, user: User) -> Result<()> {
        const DAY: i64 = 24 * 60 * 60;
        let at = |time: Time| (time.sec.cast_signed(), time.nsec);
        let (stat, now) = (info.stat, (local_time() / 1_000_000_000) as i64);
        let is_due = at(stat.atime) <= at(stat.mtime).max(at(stat.ctime))
            || at(stat.atime).0.saturating_add(DAY) <= now;
        if is_due && self.inodes.is_cached(ino) && self.inodes.is_extended(ino) {
            send_later(&self.inodes, ino, user, Edit::Access {})?;
            self.inodes
                .table()
                .get(ino)?
                .expire_attributes(self.inodes.session().status().last_seq());
            self.inodes.kernel().invalidate_now(&Invalidation::Attributes(ino));
        }
        Ok(())
    }

    /// Creates a file and opens it. Without a name, it is as with `O_TMPFILE`. The entry counts as
    /// one of the kernel's references.
    pub(crate) fn create(
        &self,
        parent: Ino,
        name: Option<&[u8]>,
        user: User,
        flags: u32,
        mode: u32,
        gid: u32,
    ) -> Result<(Entry, OpenFile)> {
        let (inodes, session) = (&self.inodes, self.inodes.session());
        let flags = flags & (open_flag::ACCESS_MASK | open_flag::EXCL | open_flag::TRUNC);
        let (author, new) =
            (Author { user, may_ask: true }, New { mode: FILE | mode & 0o7777, gid, target: b"" });
        if let Some(name) = name
            && let Some((entry, stamp)) = predictions::create(inodes, (parent, name), author, new)?
        {
            // Even a file that is only for reading has a close to report.
            let file = self.new_file(&entry, user, flags | open_flag::TRUNC, session.new_fid());
            file.slot().set_unbound();
            file.set_has_deferred();
            file.record_creation(stamp);
            return Ok((entry, file));
        } else if name.is_none() && !inodes.is_extended(parent) {
            return Err(Errno::OPNOTSUPP);
        }
        let flags = flags | if name.is_none() { open_flag::TMPFILE } else { 0 };
        let (file_slot, inode_slot) = (session.new_fid(), session.new_fid());
        let replies = session.exchange(inodes.retry_for_change(parent), |epoch| {
            // Tlcreate turns a fid of the directory into an open fid of the new file.
            let (directory, fid) = (inodes.fid(parent, epoch)?, file_slot.fid());
            Ok(Batch {
                before: vec![clone_fid(directory, fid, user.0)],
                main: Request::Lcreate { fid, name: name.unwrap_or_default(), flags, mode, gid },
                after: vec![
                    clone_fid(fid, inode_slot.fid(), User::mount_owner().0),
                    getattr(directory),
                ],
            })
        })?;
        file_slot.set_bound(replies.main_epoch);
        let entry = match name {
            Some(name) => insert_created(inodes, parent, name, user, inode_slot, &replies)?,
            None => inodes.table().insert_unnamed(
                parent,
                inode_slot,
                replies.after_info(0)?,
                &replies,
            )?,
        };
        let file = self.new_file(&entry, user, flags, file_slot);
        file.record_creation(replies.stamp);
        self.take_enforced_lock(&file).inspect_err(|_| _ = inodes.forget(entry.ino, 1))?;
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
