//! Reading the data that the kernel has not cached, from our own caches or from the server.
//!
//! Invariants:
//! - A read sees every earlier write through this mount, because the write buffer is sent first.
//! - The disk cache is optional. If it fails in any way, the server is read instead.

use crate::{
    base::{caller::User, error::Result, ino::Ino},
    cache::disk::DiskCache,
    data::{file_fid::open_fid, scan::Scan, write_behind::WriteBehind},
    handles::{
        file::{OpenFile, OpenMode},
        write_buffer::IO_BYTES_MAX,
    },
    metadata::{inodes::Inodes, user_fid::UserFid},
    session::batch::{Batch, Replies, Retry},
};
use granta_wire::{
    Errno,
    extension::{Info, Key, traits},
    message::{Reply, Request},
    open_flag,
};
use std::{os::unix::fs::FileExt, sync::Arc};

pub(crate) struct Reader {
    inodes: Arc<Inodes>,
    writes: Arc<WriteBehind>,
    disk_cache: Option<Arc<DiskCache>>,
}

impl Reader {
    pub(crate) fn new(
        inodes: Arc<Inodes>,
        writes: Arc<WriteBehind>,
        disk_cache: Option<Arc<DiskCache>>,
    ) -> Self {
        Self { inodes, writes, disk_cache }
    }

    /// Reads up to `len` bytes at `offset`.
    pub(crate) fn read(&self, file: &OpenFile, offset: u64, len: usize) -> Result<Vec<u8>> {
        let info = *self.inodes.table().get(file.ino())?.info();
        if let Some(bytes) = self.read_from_disk(file, &info, offset, len) {
            return Ok(bytes);
        }
        self.writes.flush(file.ino())?;
        // Only the server can tell a file that its locks have been lost or broken.
        let may_skip_server = file.mode() == OpenMode::Cached || self.writes.author(file).is_some();
        let written =
            may_skip_server.then(|| self.inodes.table().take_written(file.ino(), offset, len));
        written.flatten().map_or_else(|| self.read_from_server(file, offset, len), Ok)
    }

    /// Copies a file that is being opened into the disk cache, if it is immutable and not there
    /// yet.
    pub(super) fn prefetch(&self, file: &OpenFile, info: &Info) {
        debug_assert!(file.mode() == OpenMode::Cached);
        if let Some(cache) = &self.disk_cache {
            let read = |offset| self.read_from_server(file, offset, IO_BYTES_MAX);
            let _ = cache.insert(self.server_id(), info, read);
        }
    }

    fn server_id(&self) -> Key {
        self.inodes.session().status().identity().server
    }

    fn read_from_disk(
        &self,
        file: &OpenFile,
        info: &Info,
        offset: u64,
        len: usize,
    ) -> Option<Vec<u8>> {
        let may_have_copy = file.mode() == OpenMode::Cached && info.has(traits::IMMUTABLE);
        let cache = self.disk_cache.as_ref().filter(|_| may_have_copy)?;
        let copy = file.disk_copy(|| cache.open_verified(self.server_id(), info))?;
        // Stop at the file's size, since the copy goes on with its checksum.
        let mut bytes = vec![0; len.min(info.stat.size.saturating_sub(offset) as usize)];
        copy.read_exact_at(&mut bytes, offset).ok()?;
        Some(bytes)
    }

    /// Reads a file that the kernel has opened without asking us.
    pub(crate) fn read_unopened(
        &self,
        ino: Ino,
        user: User,
        offset: u64,
        len: usize,
    ) -> Result<Vec<u8>> {
        let user = if self.inodes.is_cached(ino) { User::mount_owner() } else { user };
        self.read_once(ino, user, offset, len)
    }

    /// Opens a file for one read alone, in the same round trip. A read of its start may also fetch
    /// the files that follow it in its directory.
    fn read_once(&self, ino: Ino, user: User, offset: u64, len: usize) -> Result<Vec<u8>> {
        if let Some(bytes) = self.inodes.table().read_scanned(ino, offset, len) {
            return Ok(bytes);
        }
        let temporary = UserFid::private(&self.inodes, ino, user);
        let scan = (offset == 0).then(|| Scan::after(&self.inodes, ino));
        let replies = self.inodes.session().exchange(Retry::Idempotent, |epoch| {
            let mut before = Vec::new();
            let fid = temporary.prepare(epoch, &mut before)?;
            before.push(Request::Lopen { fid, flags: open_flag::READ });
            let main = Request::Read { fid, offset, count: len as u32 };
            let after = scan.iter().flat_map(|scan| scan.requests(epoch)).collect();
            Ok(Batch { before, main, after })
        })?;
        self.inodes.table().note_read(ino);
        scan.inspect(|scan| scan.keep(&replies));
        data_of(&replies, len)
    }

    fn read_from_server(&self, file: &OpenFile, offset: u64, len: usize) -> Result<Vec<u8>> {
        // A cached file is usually not open on the server, so that its open and close stay free.
        if file.mode() == OpenMode::Cached && !file.slot().was_bound() {
            return self.read_once(file.ino(), User::mount_owner(), offset, len);
        }
        let retry = if file.mode() == OpenMode::Control { Retry::Never } else { Retry::Idempotent };
        let replies = self.inodes.session().exchange(retry, |epoch| {
            let fid = open_fid(&self.inodes, file, epoch)?;
            Ok(Request::Read { fid, offset, count: len as u32 }.into())
        })?;
        self.inodes.table().note_read(file.ino());
        data_of(&replies, len)
    }
}

fn data_of(replies: &Replies, len: usize) -> Result<Vec<u8>> {
    match replies.main()? {
        Reply::Read { data } if data.0.len() <= len => Ok(data.0.into()),
        _ => Err(Errno::IO),
    }
}
