//! The handlers for OPENDIR and READDIRPLUS.

use crate::{
    base::{caller::Caller, ino::Ino},
    cache::inode::Entry,
    fuse::{
        convert::{file_attr, ttl},
        files::keep_cache_flag,
        reply::{GENERATION, errno},
        services::Services,
    },
    namespace::listing::Dirent,
};
use fuser::{FileHandle, FopenFlags, INodeNo, ReplyDirectoryPlus, ReplyOpen};
use granta_wire::Errno;
use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

/// Set in the inode number of an entry that is listed, but whose lookup failed. No inode in the
/// table has this bit, so the entry's made-up attributes cannot replace a real inode's.
const PLACEHOLDER_INO_BIT: u64 = 1 << 61;

pub(super) fn opendir(fs: &Services, caller: Caller, ino: Ino, reply: ReplyOpen) {
    if let Err(error) = fs.opener.revalidate(ino, caller.thread) {
        return reply.error(errno(error));
    }
    let handle = FileHandle(fs.listings.open());
    let flags = if fs.inodes.is_cached(ino) {
        FopenFlags::FOPEN_CACHE_DIR | keep_cache_flag(fs, ino)
    } else {
        FopenFlags::empty()
    };
    reply.opened(handle, flags)
}

pub(super) fn readdirplus(
    fs: &Services,
    caller: Caller,
    ino: Ino,
    handle: FileHandle,
    offset: u64,
    mut reply: ReplyDirectoryPlus,
) {
    let Some(directory) = fs.inodes.table().entry(ino) else {
        return reply.error(errno(Errno::STALE));
    };
    let capacity = reply.remaining_capacity();
    let listed = match fs.listings.read(ino, handle.0, caller.user, offset, capacity) {
        Ok(listed) => listed,
        Err(error) => return reply.error(errno(error)),
    };
    for (dirent, entry) in listed {
        let entry = entry.unwrap_or_else(|| placeholder(fs, directory, &dirent));
        // The buffer cannot be full, because `read` returned only as many entries as fit.
        let _is_full = reply.add(
            INodeNo(entry.ino.0),
            dirent.next_offset,
            OsStr::from_bytes(&dirent.name),
            ttl(&entry),
            &file_attr(&fs.inodes, &entry),
            GENERATION,
        );
    }
    reply.ok()
}

/// Attributes for `.`, `..`, or a name whose lookup failed, since READDIRPLUS needs some for every
/// entry. Only the type and number mean anything, and the kernel may not cache them.
fn placeholder(fs: &Services, directory: Entry, dirent: &Dirent) -> Entry {
    let mut entry = Entry { is_cacheable: false, is_briefly_cacheable: false, ..directory };
    entry.info.stat.mode = dirent.file_type;
    entry.ino = match &dirent.name[..] {
        b"." => directory.ino,
        b".." => fs.inodes.table().ino_of(dirent.qid.path),
        _ => Ino(PLACEHOLDER_INO_BIT | dirent.qid.path),
    };
    entry
}
