//! The handlers for looking up, making and listing the entries of a directory.

use crate::{
    base::{error::Result, ino::Ino},
    cache::{inode::Entry, kernel::Invalidation},
    fuse::{
        convert::file_attr,
        dispatch::{Call, Reply},
        files::flush_other_trees,
        reply::{self, generation},
        services::Services,
    },
    metadata::lookup::{self, Found},
    namespace::{
        changes::{self, NewEntry},
        listing::Dirent,
    },
};
use fuser::{FileAttr, Generation, INodeNo, ReplyDirectoryPlus, ReplyEntry};
use granta_wire::{Errno, QIdType};
use std::{ffi::OsStr, os::unix::ffi::OsStrExt, time::Duration};

/// Set in the inode number of an entry that is listed, but whose lookup failed. No inode in the
/// table has this bit, so the entry's made-up attributes cannot replace a real inode's.
const PLACEHOLDER_INO_BIT: u64 = 1 << 61;

/// Looks a name up. The kernel is to ask again at its next use, unless it `may_cache` the answer.
pub(super) fn lookup(
    Call { forest, fs, ino, caller }: Call<'_>,
    name: &[u8],
    may_cache: bool,
    reply: ReplyEntry,
) {
    if matches!(name, b"." | b"..") {
        return reply::entry(reply, &fs.inodes, lookup::lookup_dots(&fs.inodes, ino, name));
    }
    let found = lookup::lookup(&fs.inodes, ino, name, caller.user);
    if let Ok(Found::Entry(entry)) = found {
        fs.stale_names.note_lookup(caller.thread, Some(&entry.info));
        drop_unwatched_pages(fs, &entry);
        let (tree, entry) = forest.graft(fs, ino, entry);
        let name_ttl = entry.name_ttl * u32::from(may_cache);
        return reply::entry(reply, &tree.inodes, Ok(Entry { name_ttl, ..entry }));
    }
    fs.stale_names.note_lookup(caller.thread, None);
    let directory = fs.inodes.table().entry(ino);
    match (found, directory) {
        (Ok(Found::Nothing(ttl)), Some(directory)) if may_cache && !ttl.is_zero() => {
            // Inode 0 says that there is no such name. The other attributes are ignored.
            let attr = FileAttr { ino: INodeNo(0), ..file_attr(&fs.inodes, &directory) };
            reply.entry(&ttl, &attr, Generation(0))
        }
        (found, _) => reply.fail(found.err().unwrap_or(Errno::NOENT)),
    }
}

/// On a mount that hears of no opens, drops the pages of a file that no notices cover. The kernel
/// looks such a file up before each open.
fn drop_unwatched_pages(fs: &Services, entry: &Entry) {
    let is_file = entry.info.qid.typ == QIdType::FILE;
    if !fs.inodes.policy().hears_opens && is_file && !fs.inodes.is_cached(entry.ino) {
        let ticket = fs.inodes.kernel().invalidate(Invalidation::Pages(entry.ino));
        fs.inodes.kernel().wait_for(ticket, Duration::from_secs(1));
    }
}

/// Makes a name in the request's directory.
pub(super) fn make(call: &Call<'_>, name: &[u8], new: Result<NewEntry<'_>>, reply: ReplyEntry) {
    let Call { fs, ino, caller, .. } = call;
    let made = new.and_then(|new| {
        if let NewEntry::HardLink(linked) = new {
            fs.stale_names.check_change(linked, caller.thread)?;
        }
        // A `mkdir` in a control directory may begin a transaction.
        if fs.inodes.table().get(*ino)?.is_control() {
            flush_other_trees(call)?;
        }
        changes::make(&fs.writes, *ino, name, caller.user, new)
    });
    reply::entry(reply, &fs.inodes, made)
}

pub(super) fn readdirplus(
    Call { forest, fs, ino, caller }: Call<'_>,
    offset: u64,
    mut reply: ReplyDirectoryPlus,
) {
    let Some(directory) = fs.inodes.table().entry(ino) else { return reply.fail(Errno::STALE) };
    let listed = match fs.listings.read(ino, caller, offset, reply.remaining_capacity()) {
        Ok(listed) => listed,
        Err(errno) => return reply.fail(errno),
    };
    for (dirent, entry) in listed {
        let (tree, entry) = match entry {
            Some(entry) => forest.graft(fs, ino, entry),
            None => (fs.clone(), placeholder(fs, directory, &dirent)),
        };
        let (attr, ttl) =
            (file_attr(&tree.inodes, &entry), entry.attribute_ttl.min(entry.name_ttl));
        let name = OsStr::from_bytes(&dirent.name);
        // The buffer cannot be full, because `read` returned only as many entries as fit.
        let _is_full =
            reply.add(attr.ino, dirent.next_offset, name, &ttl, &attr, generation(entry.ino));
    }
    reply.ok()
}

/// Attributes for `.`, `..`, or a name whose lookup failed, since READDIRPLUS needs some for every
/// entry. Only the type and number mean anything, and the kernel may not cache them.
fn placeholder(fs: &Services, directory: Entry, dirent: &Dirent) -> Entry {
    let mut entry = Entry { name_ttl: Duration::ZERO, ..directory };
    entry.info.stat.mode = dirent.file_type;
    entry.ino = match &dirent.name[..] {
        b"." => directory.ino,
        b".." => fs.inodes.table().ino_of(dirent.qid.path),
        _ => Ino(PLACEHOLDER_INO_BIT | (dirent.qid.path % Ino::OBJECTS_END)),
    };
    entry
}
