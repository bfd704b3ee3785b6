//! The handlers for opening, reading, writing, closing and syncing files.

use crate::{
    base::{caller, error::Result, ino::Ino},
    cache::inode::{Entry, is_control},
    data::{
        close, sync,
        write::{self, clear_setid},
        write_behind::WriteSource,
    },
    fuse::{
        convert::file_attr,
        dispatch::{Call, Reply},
        reply::{self, generation},
        services::Services,
    },
    handles::file::{OpenFile, OpenMode},
};
use fuser::{FileHandle, FopenFlags, OpenFlags, ReplyCreate, ReplyEmpty, ReplyOpen, WriteFlags};
use granta_wire::{Errno, open_flag};
use rustix::fs::OFlags;
use std::sync::Arc;

/// KEEP_CACHE if the kernel's pages of an inode are still valid. Without it, an open drops them.
fn keep_cache_flag(fs: &Services, ino: Ino) -> FopenFlags {
    let are_valid = fs.inodes.table().get(ino).is_ok_and(|inode| inode.revalidate_pages());
    if are_valid { FopenFlags::FOPEN_KEEP_CACHE } else { FopenFlags::empty() }
}

/// Gives a newly opened file its handle, and chooses how the kernel is to cache it.
fn register(fs: &Services, file: OpenFile, opener: Option<u32>) -> (FileHandle, FopenFlags) {
    let ino = file.ino();
    let has_had_locks = || fs.inodes.table().get(ino).is_ok_and(|inode| inode.has_had_locks());
    let flags = match file.mode() {
        OpenMode::Control => FopenFlags::FOPEN_DIRECT_IO,
        // A close would have no writes to send and no locks to drop, so spare it the FLUSH.
        OpenMode::Cached if !has_had_locks() => {
            keep_cache_flag(fs, ino) | FopenFlags::FOPEN_NOFLUSH
        }
        _ => keep_cache_flag(fs, ino),
    };
    file.set_skips_flush(flags.contains(FopenFlags::FOPEN_NOFLUSH));
    (FileHandle(fs.open_files.insert(file, opener)), flags)
}

pub(super) fn open(call: &Call<'_>, flags: OpenFlags, reply: ReplyOpen) {
    let (Call { fs, ino, caller, .. }, flags) = (call, flags.0.cast_unsigned());
    if !fs.inodes.policy().hears_opens {
        // The kernel takes this as success, and never asks again.
        return reply.fail(Errno::NOSYS);
    }
    let opened = fs.writes.wait_for_atomic_close(*ino).and_then(|()| {
        fs.stale_names.check_open(*ino, caller.thread)?;
        let entry = fs.inodes.attributes(*ino)?;
        if is_control(&entry.info) && flags & open_flag::ACCESS_MASK != open_flag::READ {
            flush_other_trees(call)?;
        }
        let file = fs.opener.open(&entry, caller.user, flags)?;
        let counts = file.access() != open_flag::WRITE && flags & OFlags::NOATIME.bits() == 0;
        if counts && fs.common.settings.is_relatime {
            fs.opener.note_access(&entry, caller.user)?;
        }
        Ok(file)
    });
    reply::with(reply, opened, |reply, file| {
        let (handle, flags) = register(fs, file, Some(caller.thread));
        reply.opened(handle, flags)
    })
}

/// Before a transaction or a command, has the servers of the mount's other trees get all their writes.
pub(super) fn flush_other_trees(call: &Call<'_>) -> Result<()> {
    for tree in call.forest.trees().iter().filter(|tree| !Arc::ptr_eq(tree, call.fs)) {
        tree.writes.flush_all_with_mappings()?;
        // If that server is down, its own programs hear of it. The command may not concern it.
        if !tree.inodes.session().status().is_down() {
            let _ = tree.inodes.session().settle();
        }
    }
    caller::check_interrupted()
}

/// Makes everything that has been written through the mount durable, on every server.
pub(super) fn sync_all(call: &Call<'_>) -> Result<()> {
    let sync = |tree: &Arc<Services>| match Arc::ptr_eq(tree, call.fs) {
        true => sync::sync_all(&tree.writes),
        false => sync::sync_if_changed(&tree.writes),
    };
    let synced = call.forest.trees().iter().map(sync).fold(call.forest.report_loss(), Result::and);
    caller::check_interrupted()?;
    synced.and(call.fs.inodes.session().status().report_loss_of(call.ino))
}

/// Answers a CREATE or a TMPFILE with its result.
pub(super) fn created(fs: &Services, result: Result<(Entry, OpenFile)>, reply: ReplyCreate) {
    reply::with(reply, result, |reply, (entry, file)| {
        // No separate truncation follows, so the opening thread need not be recorded.
        let (handle, flags) = register(fs, file, None);
        let (ttl, attr) = (entry.attribute_ttl.min(entry.name_ttl), file_attr(&fs.inodes, &entry));
        reply.created(&ttl, &attr, generation(entry.ino), handle, flags)
    })
}

pub(super) fn read(
    call: &Call<'_>,
    handle: FileHandle,
    offset: u64,
    len: usize,
) -> Result<Vec<u8>> {
    let Call { fs, ino, caller, .. } = call;
    if fs.inodes.policy().hears_opens {
        fs.reader.read(&*fs.open_files.get(handle.0)?, offset, len)
    } else {
        fs.reader.read_unopened(*ino, caller.user, offset, len)
    }
}

pub(super) fn write(
    call @ Call { fs, .. }: &Call<'_>,
    handle: FileHandle,
    offset: u64,
    bytes: &[u8],
    write_flags: WriteFlags,
    open_flags: OpenFlags,
) -> Result<()> {
    let file = fs.open_files.get(handle.0)?;
    if file.mode() == OpenMode::Control {
        flush_other_trees(call)?;
    }
    let write = |source| write::write(&fs.writes, &file, offset, bytes, source);
    if write_flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
        // The kernel is writing back mapped pages. If that were interrupted, they would be lost.
        return caller::uninterruptible(|| write(WriteSource::Mapping));
    }
    if write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
        clear_setid(&fs.writes, &file)?;
    }
    let is_append = open_flags.0.cast_unsigned() & OFlags::APPEND.bits() != 0;
    write(if is_append { WriteSource::Append } else { WriteSource::Write })
}

/// Handles the close of one descriptor, which also drops the locks of its `owner`.
pub(super) fn flush(fs: &Services, handle: FileHandle, owner: u64, reply: ReplyEmpty) {
    if !fs.inodes.policy().hears_opens {
        return reply.fail(Errno::NOSYS);
    }
    let Ok(file) = fs.open_files.get(handle.0) else { return reply.fail(Errno::BADF) };
    let closed = close::close(&fs.writes, &file);
    let unlock = || fs.locks.unlock_all(file.ino(), owner);
    reply::empty(reply, closed.and(unlock()));
    // An interrupted close has still closed the descriptor. Now that the program has its reply and
    // is no longer waiting, drop its locks, however long that takes.
    if caller::check_interrupted().is_err() {
        let _ = caller::uninterruptible(unlock);
    }
}
