//! The handlers for the requests of an echo: a system call that the mount makes on itself, only to
//! raise an inotify event. The `notify` layer says why.
//!
//! Invariants: nothing here changes the store or the inode table, except to count a lookup.

use crate::{
    base::{
        caller::User,
        ino::{Ino, Tag},
    },
    fuse::{
        convert::file_attr,
        dispatch::{Call, Fuse, Reply},
        reply::{self, generation},
    },
    namespace::attributes,
    notify::script::Part,
};
use fuser::{
    FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyEmpty,
    ReplyEntry, ReplyOpen, Request,
};
use granta_wire::Errno;
use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, SystemTime},
};

/// Set in the number of a phantom, an inode that exists for one echo. No other number has both bits.
/// The lowest bit is set for a directory.
const PHANTOM_BITS: u64 = 0b11 << 61;
/// No open file has this handle, so its release does nothing.
const NO_HANDLE: FileHandle = FileHandle(u64::MAX);
/// The kernel need not ask again about a phantom, which never changes.
const PHANTOM_TTL: Duration = Duration::from_secs(3600);

fn phantom_attr(ino: INodeNo) -> FileAttr {
    let (time, is_directory) = (SystemTime::UNIX_EPOCH, ino.0 & 1 == 1);
    FileAttr {
        ino,
        size: 0,
        blocks: 0,
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: if is_directory { FileType::Directory } else { FileType::RegularFile },
        perm: if is_directory { 0o700 } else { 0o600 },
        nlink: 1,
        uid: User::mount_owner().0,
        gid: rustix::process::getegid().as_raw(),
        rdev: 0,
        blksize: 0,
        flags: 0,
    }
}

fn reply_phantom(is_directory: bool, reply: ReplyEntry) {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let number = (COUNT.fetch_add(2, Relaxed) % Ino::OBJECTS_END) | u64::from(is_directory);
    let attr = phantom_attr(INodeNo(PHANTOM_BITS | number));
    reply.entry_with_ttls(&PHANTOM_TTL, &Duration::ZERO, &attr, Generation(0));
}

impl Fuse {
    pub(super) fn is_echo(&self, request: &Request) -> bool {
        self.script.is_for(request.pid())
    }

    /// What the script says that a name leads to, if the request is part of an echo.
    pub(super) fn scripted(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
    ) -> Option<Part> {
        self.is_echo(request).then(|| self.script.ask(Ino(parent.0), name.as_bytes()))?
    }

    pub(super) fn echo_lookup(&self, request: &Request, part: Part, reply: ReplyEntry) {
        let (ino, loses_link) = match part {
            Part::Nothing => return self.readers.take_turn(|| reply.fail(Errno::NOENT)),
            Part::Phantom { is_directory } => {
                return self.readers.take_turn(|| reply_phantom(is_directory, reply));
            }
            Part::Real { ino, loses_link } => (ino, loses_link),
        };
        self.serve(
            (request, Tag::default().join(ino)),
            [],
            reply,
            move |Call { fs, .. }, [], reply| {
                let entry = attributes::get(&fs.writes, ino)
                    .and_then(|_| fs.inodes.table().add_lookup(ino));
                reply::with(reply, entry.or(Err(Errno::STALE)), |reply, entry| {
                    let mut attr = file_attr(&fs.inodes, &entry);
                    attr.nlink = attr.nlink.saturating_add(loses_link.into()).max(1);
                    reply.entry_with_ttls(&Duration::ZERO, &Duration::ZERO, &attr, generation(ino))
                })
            },
        );
    }

    /// Answers a MKNOD or a MKDIR.
    pub(super) fn echo_creation(&self, is_directory: bool, reply: ReplyEntry) {
        self.readers.take_turn(|| reply_phantom(is_directory, reply));
    }

    /// Answers an UNLINK, a RMDIR or a RENAME. If the kernel has used one of its real names, success
    /// would make it drop a link that the inode still has.
    pub(super) fn echo_removal(&self, names: &[(INodeNo, &OsStr)], reply: ReplyEmpty) {
        let is_scripted = names
            .iter()
            .all(|(parent, name)| self.script.was_asked(Ino(parent.0), name.as_bytes()));
        self.readers.take_turn(|| if is_scripted { reply.ok() } else { reply.fail(Errno::AGAIN) });
    }

    /// Answers a GETATTR or a SETATTR with the attributes as they are. A deleted inode still shows a
    /// link, or the kernel would end its watches before they had heard of the earlier changes.
    pub(super) fn echo_attributes(&self, request: &Request, ino: INodeNo, reply: ReplyAttr) {
        if ino.0 & PHANTOM_BITS == PHANTOM_BITS {
            return self.readers.take_turn(|| reply.attr(&PHANTOM_TTL, &phantom_attr(ino)));
        }
        self.serve((request, ino), [], reply, move |Call { fs, ino, .. }, [], reply| {
            reply::with(reply, attributes::get(&fs.writes, ino), |reply, entry| {
                let attr = file_attr(&fs.inodes, &entry);
                let ttl = entry.attribute_ttl * u32::from(attr.nlink > 0);
                reply.attr(&ttl, &FileAttr { nlink: attr.nlink.max(1), ..attr })
            })
        });
    }

    pub(super) fn echo_open(&self, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        self.readers.take_turn(|| reply.opened(NO_HANDLE, flags));
    }
}
