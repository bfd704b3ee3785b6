//! The entry point of every FUSE request: it picks a thread, and calls the operation.
//!
//! Invariants:
//! - Every request that may wait goes through [`Fuse::serve`]. The others run directly on the thread
//!   that read them, and must never wait for the server.

use crate::{
    base::{
        caller::{self, Caller, User},
        ino::Ino,
    },
    data::{close, sync},
    fuse::{
        attributes::{SetattrArgs, getxattr, setattr},
        config, directories, files,
        locks::{self, LockArgs},
        reply::{self, errno},
        services::Services,
        workers::Workers,
    },
    handles::locks::{LockFamily, LockHolder, LockRange},
    metadata::{lookup::lookup, notices},
    namespace::{
        attributes,
        changes::{self, NewEntry},
        xattrs::{self, apply_umask},
    },
};
use fuser::*;
use granta_wire::REMOVE_DIRECTORY;
use std::{
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::Arc,
    time::{Instant, SystemTime},
};

/// The mount, as fuser sees it. Clones share the same services and threads.
#[derive(Clone)]
pub(crate) struct Fuse {
    services: Arc<Services>,
    workers: Arc<Workers>,
}

impl Fuse {
    pub(crate) fn new(services: Services) -> io::Result<Self> {
        Ok(Self { services: services.into(), workers: Workers::new()?.into() })
    }

    pub(crate) fn services(&self) -> &Services {
        &self.services
    }

    /// Runs a handler that may wait, on this thread if it can be spared, and otherwise in the pool.
    ///
    /// `borrowed` are the names or data that the handler needs from the reader's buffer. They are
    /// passed on to it, and are copied only if it runs in the pool.
    fn serve<const N: usize>(
        &self,
        request: &Request,
        borrowed: [&[u8]; N],
        handler: impl FnOnce(&Arc<Services>, Caller, [&[u8]; N]) + Send + 'static,
    ) {
        let caller = Caller {
            request: request.request_id(),
            user: request.uid().map_or_else(User::mount_owner, User),
            thread: request.pid(),
            received_at: Instant::now(),
        };
        let run = move |fs: &Arc<Services>, borrowed: [&[u8]; N]| {
            caller::on_behalf_of(caller, || handler(fs, caller, borrowed));
            notices::invalidate_after_abandoned_change(&fs.inodes);
        };
        if let Some(_busy) = self.workers.occupy_reader() {
            return run(&self.services, borrowed);
        }
        let (fs, copied) = (self.services.clone(), borrowed.map(<[u8]>::to_vec));
        self.workers.hand_off(move || run(&fs, copied.each_ref().map(Vec::as_slice)));
    }
}

impl Filesystem for Fuse {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        config::negotiate(config)
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> Result<(), Errno> {
        self.services.inodes.session().interrupts().record(request);
        // EAGAIN has the interrupt repeated for as long as its request is unanswered. So the record
        // can simply expire, and nothing needs to remove it when the request ends.
        Err(Errno::EAGAIN)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(request, [name.as_bytes()], move |fs, caller, [name]| {
            let found = lookup(&fs.inodes, Ino(parent.0), name, caller.user);
            if found.is_err() {
                fs.opener.end_retry(caller.thread);
            }
            reply::entry(reply, &fs.inodes, found);
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.services.inodes.forget(Ino(ino.0), count);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(request, [], move |fs, _, []| {
            reply::attr(reply, &fs.inodes, attributes::get(&fs.writes, Ino(ino.0)))
        });
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        clears_setid: bool,
        reply: ReplyAttr,
    ) {
        let args = SetattrArgs { mode, uid, gid, size, atime, mtime, handle, clears_setid };
        self.serve(request, [], move |fs, caller, []| {
            reply::attr(reply, &fs.inodes, setattr(fs, caller, Ino(ino.0), &args))
        });
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(request, [], move |fs, _, []| {
            reply::data(reply, attributes::read_link(&fs.inodes, Ino(ino.0)))
        });
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        Owner { gid, .. }: Owner,
        reply: ReplyEntry,
    ) {
        self.serve(request, [name.as_bytes()], move |fs, caller, [name]| {
            let (parent, device) = (Ino(parent.0), device.into());
            let mode = apply_umask(&fs.inodes, parent, mode, umask);
            let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
            let new = NewEntry::Node { mode, major, minor, gid };
            let made = changes::make(&fs.writes, parent, name, caller.user, new);
            reply::entry(reply, &fs.inodes, made);
        });
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        Owner { gid, .. }: Owner,
        reply: ReplyEntry,
    ) {
        self.serve(request, [name.as_bytes()], move |fs, caller, [name]| {
            let parent = Ino(parent.0);
            let new =
                NewEntry::Directory { mode: apply_umask(&fs.inodes, parent, mode, umask), gid };
            let made = changes::make(&fs.writes, parent, name, caller.user, new);
            reply::entry(reply, &fs.inodes, made);
        });
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        Owner { gid, .. }: Owner,
        reply: ReplyEntry,
    ) {
        let borrowed = [name.as_bytes(), target.as_os_str().as_bytes()];
        self.serve(request, borrowed, move |fs, caller, [name, target]| {
            let new = NewEntry::Symlink { target, gid };
            let made = changes::make(&fs.writes, Ino(parent.0), name, caller.user, new);
            reply::entry(reply, &fs.inodes, made);
        });
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        self.serve(request, [name.as_bytes()], move |fs, caller, [name]| {
            let new = NewEntry::HardLink(Ino(ino.0));
            let made = changes::make(&fs.writes, Ino(parent.0), name, caller.user, new);
            reply::entry(reply, &fs.inodes, made);
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(request, [name.as_bytes()], move |fs, caller, [name]| {
            reply::empty(reply, changes::remove(&fs.inodes, Ino(parent.0), name, caller.user, 0))
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(request, [name.as_bytes()], move |fs, caller, [name]| {
            let removed =
                changes::remove(&fs.inodes, Ino(parent.0), name, caller.user, REMOVE_DIRECTORY);
            reply::empty(reply, removed)
        });
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        self.serve(request, [old.as_bytes(), new.as_bytes()], move |fs, caller, [old, new]| {
            // 9P's rename has no flags, so RENAME_NOREPLACE and RENAME_EXCHANGE are refused.
            if !flags.is_empty() {
                return reply.error(Errno::EINVAL);
            }
            let (old, new) = ((Ino(from.0), old), (Ino(to.0), new));
            reply::empty(reply, changes::rename(&fs.writes, old, new, caller.user))
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.serve(request, [], move |fs, caller, []| {
            files::open(fs, caller, Ino(ino.0), flags, reply)
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        Owner { gid, .. }: Owner,
        reply: ReplyCreate,
    ) {
        self.serve(request, [name.as_bytes()], move |fs, caller, [name]| {
            let (parent, flags) = (Ino(parent.0), flags.cast_unsigned());
            let mode = apply_umask(&fs.inodes, parent, mode, umask);
            files::created(fs, fs.opener.create(parent, name, caller.user, flags, mode, gid), reply)
        });
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.serve(request, [], move |fs, _, []| {
            let file = fs.open_files.get(handle.0);
            reply::data(reply, file.and_then(|file| fs.reader.read(&file, offset, size as usize)))
        });
    }

    fn write(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        write_flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.serve(request, [bytes], move |fs, _, [bytes]| {
            match files::write(fs, handle, offset, bytes, write_flags, open_flags) {
                Ok(()) => reply.written(bytes.len() as u32),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn flush(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.serve(request, [], move |fs, _, []| files::flush(fs, handle, owner.0, reply));
    }

    fn release(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(request, [], move |fs, _, []| {
            close::release(&fs.writes, handle.0);
            reply.ok();
        });
    }

    fn fsync(&self, request: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(request, [], move |fs, _, []| {
            let file = fs.open_files.get(handle.0);
            reply::empty(reply, file.and_then(|file| sync::sync_file(&fs.writes, &file)))
        });
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.serve(request, [], move |fs, caller, []| {
            directories::opendir(fs, caller, Ino(ino.0), reply)
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.serve(request, [], move |fs, caller, []| {
            directories::readdirplus(fs, caller, Ino(ino.0), handle, offset, reply)
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.services.listings.close(handle.0);
        reply.ok();
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(request, [], move |fs, _, []| reply::empty(reply, sync::sync_all(&fs.writes)));
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.serve(request, [], move |fs, _, []| {
            match attributes::statfs(&fs.inodes, Ino(ino.0)) {
                Ok(granta_wire::StatFs {
                    blocks,
                    bfree,
                    bavail,
                    files,
                    ffree,
                    bsize,
                    namelen,
                    ..
                }) => reply.statfs(blocks, bfree, bavail, files, ffree, bsize, namelen, bsize),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        self.serve(request, [name.as_bytes(), value], move |fs, caller, [name, value]| {
            let (ino, flags) = (Ino(ino.0), flags.cast_unsigned());
            reply::empty(reply, xattrs::set(&fs.writes, ino, caller.user, name, Some(value), flags))
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        self.serve(request, [name.as_bytes()], move |fs, caller, [name]| {
            getxattr(fs, caller, Ino(ino.0), name, size, reply)
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        self.serve(request, [], move |fs, caller, []| {
            getxattr(fs, caller, Ino(ino.0), b"", size, reply)
        });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(request, [name.as_bytes()], move |fs, caller, [name]| {
            reply::empty(reply, xattrs::set(&fs.writes, Ino(ino.0), caller.user, name, None, 0))
        });
    }

    fn getlk(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let args =
            LockArgs { handle, holder: LockHolder { owner: owner.0, pid }, start, last, kind };
        self.serve(request, [], move |fs, _, []| locks::getlk(fs, args, reply));
    }

    fn setlk(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        last: u64,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let args =
            LockArgs { handle, holder: LockHolder { owner: owner.0, pid }, start, last, kind };
        self.serve(request, [], move |fs, caller, []| {
            locks::setlk(fs, caller, args, LockFamily::Fcntl, waits, reply)
        });
    }

    fn flock(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let holder = LockHolder { owner: owner.0, pid };
        let args = LockArgs { handle, holder, start: 0, last: LockRange::END, kind };
        self.serve(request, [], move |fs, caller, []| {
            locks::setlk(fs, caller, args, LockFamily::Flock, waits, reply)
        });
    }
}
