//! The handlers for OPEN, CREATE, WRITE and FLUSH, and the caching flags that an open returns.

use crate::{
    base::{
        caller::{self, Caller},
        error::Result,
        ino::Ino,
    },
    cache::inode::Entry,
    data::{
        close,
        write::{self, clear_setid},
        write_behind::WriteSource,
    },
    fuse::{
        convert::{file_attr, ttl},
        reply::{self, GENERATION, errno},
        services::Services,
    },
    handles::file::{OpenFile, OpenMode},
};
use fuser::{FileHandle, FopenFlags, OpenFlags, ReplyCreate, ReplyEmpty, ReplyOpen, WriteFlags};
use rustix::fs::OFlags;

/// KEEP_CACHE if the kernel's pages of an inode are still valid. Without it, an open drops them.
pub(super) fn keep_cache_flag(fs: &Services, ino: Ino) -> FopenFlags {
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

pub(super) fn open(fs: &Services, caller: Caller, ino: Ino, flags: OpenFlags, reply: ReplyOpen) {
    let entry = fs.opener.revalidate(ino, caller.thread);
    match entry.and_then(|entry| fs.opener.open(&entry, caller.user, flags.0.cast_unsigned())) {
        Ok(file) => {
            let (handle, flags) = register(fs, file, Some(caller.thread));
            reply.opened(handle, flags)
        }
        Err(error) => reply.error(errno(error)),
    }
}

/// Answers a CREATE with its result.
pub(super) fn created(fs: &Services, result: Result<(Entry, OpenFile)>, reply: ReplyCreate) {
    match result {
        Ok((entry, file)) => {
            // No separate truncation follows a CREATE, so the opening thread need not be recorded.
            let (handle, flags) = register(fs, file, None);
            reply.created(ttl(&entry), &file_attr(&fs.inodes, &entry), GENERATION, handle, flags)
        }
        Err(error) => reply.error(errno(error)),
    }
}

pub(super) fn write(
    fs: &Services,
    handle: FileHandle,
    offset: u64,
    bytes: &[u8],
    write_flags: WriteFlags,
    open_flags: OpenFlags,
) -> Result<()> {
    let file = fs.open_files.get(handle.0)?;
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
    let Ok(file) = fs.open_files.get(handle.0) else { return reply.error(fuser::Errno::EBADF) };
    let closed = close::close(&fs.writes, &file);
    let unlock = || fs.locks.unlock_all(file.ino(), owner);
    reply::empty(reply, closed.and(unlock()));
    // An interrupted close has still closed the descriptor. Now that the program has its reply and
    // is no longer waiting, drop its locks, however long that takes.
    if caller::check_interrupted().is_err() {
        let _ = caller::uninterruptible(unlock);
    }
}
