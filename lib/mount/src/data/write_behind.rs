//! Write-behind: answering a write at once, and sending its bytes to the server later.
//!
//! Each inode has one buffer. It is sent when the next write cannot be merged into it, when it is a
//! second old, or when another operation flushes it. If the file is delegated, sending the buffer
//! only makes it a deferred change.
//!
//! Invariants:
//! - An inode's writes reach the server in order, because its buffer stays locked while it is sent.
//! - No failure is hidden, though the write has already returned. It is recorded for the open file
//!   that wrote, and for a later fsync. In a transaction, it fails the commit instead of that fsync.
//! - An append is applied at most once.

use crate::{
    base::{caller, error::Result, ino::Ino, readers},
    cache::kernel::Invalidation,
    data::file_fid::open_fid,
    handles::{
        file::OpenFile,
        open_files::OpenFiles,
        write_buffer::{SPLIT_WAIT_MAX, Write, WriteBuffer},
        write_errors::WriteErrors,
    },
    metadata::{
        inodes::Inodes,
        predictions::{self, Author},
    },
};
use granta_wire::{
    Data, Errno, explain,
    extension::{APPEND, traits},
    message::Request,
};
use parking_lot::Mutex;
use std::{sync::Arc, time::Duration};

/// A buffer this old is sent in the background.
const BUFFER_AGE_MAX: Duration = Duration::from_secs(1);

/// Deferred writes are not held back once this many bytes of them are unsent.
const UNSENT_BYTES_MAX: usize = 128 << 10;

/// Where a write comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WriteSource {
    /// A `write` or `pwrite` at a known offset.
    Write,
    /// A write to a file opened with O_APPEND.
    Append,
    /// The kernel's writeback of pages that were changed through `mmap`.
    Mapping,
}

pub(crate) struct WriteBehind {
    inodes: Arc<Inodes>,
    open_files: Arc<OpenFiles>,
    errors: WriteErrors,
}

impl WriteBehind {
    pub(crate) fn new(inodes: Arc<Inodes>, open_files: Arc<OpenFiles>) -> Self {
        Self { inodes, open_files, errors: WriteErrors::default() }
    }

    pub(crate) fn inodes(&self) -> &Inodes {
        &self.inodes
    }

    pub(crate) fn open_files(&self) -> &OpenFiles {
        &self.open_files
    }

    pub(crate) fn errors(&self) -> &WriteErrors {
        &self.errors
    }

    /// Adds a write to `buffer`, which is its inode's. With `sends_now`, it also sends the buffer.
    ///
    /// A program's write is refused while an earlier one's error is outstanding on the same file.
    pub(super) fn push(
        &self,
        buffer: &Mutex<Option<WriteBuffer>>,
        write: Write<'_>,
        source: WriteSource,
        sends_now: bool,
    ) -> Result<()> {
        let ino = write.file.ino();
        let mut buffer = self.inodes.session().interrupts().lock(buffer)?;
        if buffer.as_ref().is_some_and(|earlier| !earlier.accepts(write)) {
            self.send(&mut buffer)?;
        }
        if source != WriteSource::Mapping {
            write.file.start_write().inspect_err(|_| self.errors.mark_reported(ino))?;
        }
        buffer.get_or_insert_with(|| WriteBuffer::starting_at(write)).push(write);
        self.inodes.table().get(ino)?.set_buffered_end(write.offset + write.bytes.len() as u64);
        if sends_now {
            caller::uninterruptible(|| {
                self.send(&mut buffer).and_then(|()| self.hand_over(write.file))
            })?;
        }
        Ok(())
    }

    /// Sends a buffer and empties it. An error from the server is recorded, not returned. It fails
    /// only with EINTR, and the bytes then stay buffered.
    fn send(&self, locked: &mut Option<WriteBuffer>) -> Result<()> {
        let Some(buffer) = &*locked else { return Ok(()) };
        let (session, file) = (self.inodes.session(), buffer.file());
        if let Some(author) = self.author(file)
            && let Some(stamp) = predictions::write(&self.inodes, author, buffer)?
        {
            file.set_has_deferred();
            file.record_change(session.status(), Ok(stamp));
            self.update_inode(buffer, None);
            *locked = None;
            if session.status().unsent_bytes() >= UNSENT_BYTES_MAX {
                session.push()?;
            }
            return Ok(());
        }
        let write_at = |offset| {
            self.inodes.modify(file.ino(), |epoch, _| {
                let fid = open_fid(&self.inodes, file, epoch)?;
                Ok(Request::Write { fid, offset, data: Data(buffer.bytes()) })
            })
        };
        let sent = if buffer.is_append() {
            // If an append were interrupted in flight, sending it again might double it, and
            // dropping it might lose it. So only the wait before it is sent can be interrupted.
            session.wait_for_server()?;
            caller::uninterruptible(|| write_at(APPEND))
        } else {
            write_at(buffer.offset())
        };
        caller::check_interrupted()?;
        let stamp = sent.map(|replies| replies.stamp);
        file.record_change(session.status(), stamp);
        self.update_inode(buffer, stamp.err());
        *locked = None;
        Ok(())
    }

    /// Who makes the changes through an open file, if they may be deferred.
    pub(super) fn author(&self, file: &OpenFile) -> Option<Author> {
        let term = self.inodes.session().status().held().map(|held| held.term);
        file.may_defer(term).then(|| Author { user: file.user(), may_ask: true })
    }

    /// Makes sure that a file's deferred changes will reach the server, and records any failure of
    /// theirs as that of a write. Fails only with EINTR.
    pub(super) fn hand_over(&self, file: &OpenFile) -> Result<()> {
        if file.has_deferred() {
            let handed = self.inodes.session().hand_over();
            caller::check_interrupted()?;
            self.collect_failure(file, handed.err());
        }
        Ok(())
    }

    /// If a deferred change to a file has failed, or else with `error`, records a failed write.
    pub(super) fn collect_failure(&self, file: &OpenFile, error: Option<Errno>) {
        let (status, object) =
            (self.inodes.session().status(), self.inodes.table().ino_of(file.ino().0));
        if let Some(errno) = status.take_failure(object.0).or(error) {
            file.record_change(status, Err(errno));
            self.errors.record(file.ino(), errno);
        }
    }

    /// Records in its inode that a buffer has been sent, or has failed with `error`.
    fn update_inode(&self, buffer: &WriteBuffer, error: Option<Errno>) {
        let (file, ino, end) = (buffer.file(), buffer.file().ino(), buffer.end());
        let mut table = self.inodes.table();
        let Ok(inode) = table.get(ino) else { return };
        // If another client has also appended, the bytes are not where the kernel's pages have
        // them.
        let landed_elsewhere =
            buffer.is_append() && (inode.info().stat.size != end || inode.buffered_end() != end);
        inode.set_buffered_end(0);
        if let Some(errno) = error {
            tracing::error!(inode = ino.0, error = explain(errno), "a write has failed");
            if file.is_atomic() || !inode.is_cached() {
                self.inodes.session().status().queue_failed_write(inode.slot().clone());
            }
            // In a transaction, the commit reports the failure.
            if !inode.is_in_view() {
                self.errors.record(ino, errno);
            }
        }
        if error.is_some() || landed_elsewhere {
            inode.invalidate();
            self.inodes.kernel().invalidate(Invalidation::Pages(ino));
        }
    }

    /// Sends an inode's buffered writes. It fails only with EINTR: an error from the server is kept
    /// for the open file that wrote.
    pub(crate) fn flush(&self, ino: Ino) -> Result<()> {
        self.flush_if_older(ino, Duration::ZERO)
    }

    fn flush_if_older(&self, ino: Ino, age: Duration) -> Result<()> {
        let buffer = match self.inodes.table().get(ino) {
            Ok(inode) if inode.buffered_end() > 0 => inode.write_buffer(),
            _ => return Ok(()),
        };
        loop {
            let mut locked = self.inodes.session().interrupts().lock(&buffer)?;
            match locked.as_ref().filter(|buffer| buffer.age() >= age) {
                None => return Ok(()),
                // Wait for the second part, or another mount's append could land between the two.
                Some(buffer) if buffer.expects_rest_of_append() => {}
                Some(_) => return self.send(&mut locked),
            }
            drop(locked);
            readers::sleep(SPLIT_WAIT_MAX / 100);
        }
    }

    fn flush_all_older(&self, age: Duration) -> Result<()> {
        let files = self.open_files.all();
        let mut writable = files.iter().filter(|file| file.is_writable());
        writable.try_for_each(|file| self.flush_if_older(file.ino(), age))
    }

    /// Sends the buffers that have waited for a second. Call it periodically, and then send the
    /// deferred changes.
    pub(crate) fn flush_expired(&self) {
        let _ = caller::uninterruptible(|| self.flush_all_older(BUFFER_AGE_MAX));
    }

    /// Sends every buffered write, and waits for the last closes that are in progress.
    pub(crate) fn flush_all(&self) -> Result<()> {
        self.flush_all_older(Duration::ZERO)?;
        self.open_files.wait_for_releases(self.inodes.session().interrupts(), None)
    }

    /// Like [`Self::flush_all`], but first has the kernel send what was written through `mmap`.
    pub(crate) fn flush_all_with_mappings(&self) -> Result<()> {
        for file in self.open_files.all().iter().filter(|file| file.may_be_mapped()) {
            self.inodes.kernel().write_back(file.ino(), 0, None);
        }
        self.flush_all()
    }

    /// Waits until the writes to a special or immutable file that has been closed are visible.
    ///
    /// Those appear, or are discarded, at the last close, which we handle after `close` has
    /// returned. An open or a rename that follows the `close` must not overtake that.
    pub(crate) fn wait_for_atomic_close(&self, ino: Ino) -> Result<()> {
        let session = self.inodes.session();
        let is_atomic =
            self.inodes.table().get(ino).is_ok_and(|inode| inode.info().has(traits::ATOMIC));
        if is_atomic && !session.status().is_down() {
            self.open_files.wait_for_releases(session.interrupts(), Some(ino))?;
        }
        Ok(())
    }
}
