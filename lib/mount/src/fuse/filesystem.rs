//! The entry point of every FUSE request: it unpacks the arguments, and calls the operation.
//!
//! Invariants:
//! - Every request that may wait goes through [`Fuse::serve`].

use crate::{
    base::ino::Ino,
    data::{close, sync},
    fuse::{
        attributes::{SetattrArgs, getxattr, setattr},
        directories,
        dispatch::Fuse,
        features, files,
        locks::{self, LockArgs},
        ranges,
        reply::{self, errno},
    },
    handles::locks::{LockFamily, LockHolder, LockRange},
    metadata::lookup::lookup,
    namespace::{
        attributes,
        changes::{self, NewEntry},
        xattrs::{self, apply_umask},
    },
};
use fuser::*;
use granta_wire::REMOVE_DIRECTORY;
use std::{ffi::OsStr, io, os::unix::ffi::OsStrExt, path::Path, time::SystemTime};

impl Filesystem for Fuse {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        features::negotiate(config)
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> Result<(), Errno> {
        self.record_interrupt(request);
        // EAGAIN has the interrupt repeated for as long as its request is unanswered. So the record
        // can simply expire, and nothing needs to remove it when the request ends.
        Err(Errno::EAGAIN)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(request, parent, [name.as_bytes()], move |fs, caller, [name]| {
            let found = lookup(&fs.inodes, Ino(parent.0), name, caller.user);
            if found.is_err() {
                fs.opener.end_retry(caller.thread);
            }
            reply::entry(reply, &fs.inodes, found);
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.serve_at_once(ino, |fs| fs.inodes.forget(Ino(ino.0), count));
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(request, ino, [], move |fs, _, []| {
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
        self.serve(request, ino, [], move |fs, caller, []| {
            reply::attr(reply, &fs.inodes, setattr(fs, caller, Ino(ino.0), &args))
        });
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(request, ino, [], move |fs, _, []| {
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
        self.serve(request, parent, [name.as_bytes()], move |fs, caller, [name]| {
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
        self.serve(request, parent, [name.as_bytes()], move |fs, caller, [name]| {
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
        self.serve(request, parent, borrowed, move |fs, caller, [name, target]| {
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
        self.serve(request, ino, [name.as_bytes()], move |fs, caller, [name]| {
            let new = NewEntry::HardLink(Ino(ino.0));
            let made = changes::make(&fs.writes, Ino(parent.0), name, caller.user, new);
            reply::entry(reply, &fs.inodes, made);
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(request, parent, [name.as_bytes()], move |fs, caller, [name]| {
            reply::empty(reply, changes::remove(&fs.inodes, Ino(parent.0), name, caller.user, 0))
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(request, parent, [name.as_bytes()], move |fs, caller, [name]| {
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
        self.serve(
            request,
            from,
            [old.as_bytes(), new.as_bytes()],
            move |fs, caller, [old, new]| {
                // 9P's rename has no flags, so RENAME_NOREPLACE and RENAME_EXCHANGE are refused.
                if !flags.is_empty() {
                    return reply.error(Errno::EINVAL);
                }
                let (old, new) = ((Ino(from.0), old), (Ino(to.0), new));
                reply::empty(reply, changes::rename(&fs.writes, old, new, caller.user))
            },
        );
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.serve(request, ino, [], move |fs, caller, []| {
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
        self.serve(request, parent, [name.as_bytes()], move |fs, caller, [name]| {
            let (parent, flags) = (Ino(parent.0), flags.cast_unsigned());
            let mode = apply_umask(&fs.inodes, parent, mode, umask);
            files::created(fs, fs.opener.create(parent, name, caller.user, flags, mode, gid), reply)
        });
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.serve(request, ino, [], move |fs, _, []| {
            let file = fs.open_files.get(handle.0);
            reply::data(reply, file.and_then(|file| fs.reader.read(&file, offset, size as usize)))
        });
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        write_flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.serve(request, ino, [bytes], move |fs, _, [bytes]| {
            match files::write(fs, handle, offset, bytes, write_flags, open_flags) {
                Ok(()) => reply.written(bytes.len() as u32),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn flush(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.serve(request, ino, [], move |fs, _, []| files::flush(fs, handle, owner.0, reply));
    }

    fn release(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(request, ino, [], move |fs, _, []| {
            close::release(&fs.writes, handle.0);
            reply.ok();
        });
    }

    fn fsync(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(request, ino, [], move |fs, _, []| {
            let file = fs.open_files.get(handle.0);
            reply::empty(reply, file.and_then(|file| sync::sync_file(&fs.writes, &file)))
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.serve(request, ino, [], move |fs, caller, []| {
            reply::empty(reply, ranges::allocate(fs, caller, (handle, offset), length, mode))
        });
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.serve(request, ino, [], move |fs, _, []| {
            ranges::seek(fs, handle, offset, whence, reply)
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source_ino: INodeNo,
        source: FileHandle,
        source_offset: u64,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        self.serve(request, ino, [], move |fs, caller, []| {
            let source = (Ino(source_ino.0), source, source_offset);
            ranges::copy(fs, caller, source, (handle, offset), length, reply)
        });
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.serve(request, ino, [], move |fs, caller, []| {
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
        self.serve(request, ino, [], move |fs, caller, []| {
            directories::readdirplus(fs, caller, Ino(ino.0), handle, offset, reply)
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        reply.ok();
        self.serve_at_once(ino, |fs| fs.listings.close(handle.0));
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(request, ino, [], move |fs, _, []| {
            reply::empty(reply, sync::sync_all(&fs.writes))
        });
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.serve(request, ino, [], move |fs, _, []| {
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
        self.serve(request, ino, [name.as_bytes(), value], move |fs, caller, [name, value]| {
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
        self.serve(request, ino, [name.as_bytes()], move |fs, caller, [name]| {
            getxattr(fs, caller, Ino(ino.0), name, size, reply)
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        self.serve(request, ino, [], move |fs, caller, []| {
            getxattr(fs, caller, Ino(ino.0), b"", size, reply)
        });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(request, ino, [name.as_bytes()], move |fs, caller, [name]| {
            reply::empty(reply, xattrs::set(&fs.writes, Ino(ino.0), caller.user, name, None, 0))
        });
    }

    fn getlk(
        &self,
        request: &Request,
        ino: INodeNo,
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
        self.serve(request, ino, [], move |fs, _, []| locks::getlk(fs, args, reply));
    }

    fn setlk(
        &self,
        request: &Request,
        ino: INodeNo,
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
        self.serve(request, ino, [], move |fs, caller, []| {
            locks::setlk(fs, caller, args, LockFamily::Fcntl, waits, reply)
        });
    }

    fn flock(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let holder = LockHolder { owner: owner.0, pid };
        let args = LockArgs { handle, holder, start: 0, last: LockRange::END, kind };
        self.serve(request, ino, [], move |fs, caller, []| {
            locks::setlk(fs, caller, args, LockFamily::Flock, waits, reply)
        });
    }
}
