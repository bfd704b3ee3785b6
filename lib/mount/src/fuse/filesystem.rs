//! The entry point of every FUSE request: it unpacks the arguments, and calls the operation.
//!
//! Invariants:
//! - Every request that may wait goes through [`Fuse::serve`].
//! - A request that an echo can cause, and that would change anything, goes to `echoes` instead.

use crate::{
    base::ino::Ino,
    data::{close, sync},
    fuse::{
        attributes::{SetattrArgs, getxattr, readlink, setattr, setxattr},
        directories::{self, make},
        dispatch::{Call, Fuse},
        features, files,
        locks::{self, LockArgs},
        ranges, reply,
    },
    handles::locks::{LockFamily, LockHolder, LockRange},
    namespace::{
        attributes,
        changes::{self, NewEntry},
        xattrs::creation_mode,
    },
};
use fuser::*;
use granta_wire::REMOVE_DIRECTORY;
use std::{ffi::OsStr, io, os::unix::ffi::OsStrExt, path::Path, time::SystemTime};

impl Filesystem for Fuse {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        features::negotiate(config, &self.forest.trunk().common)
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> Result<(), Errno> {
        self.record_interrupt(request);
        // EAGAIN has the interrupt repeated for as long as its request is unanswered. So the record
        // can simply expire, and nothing needs to remove it when the request ends.
        Err(Errno::EAGAIN)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if let Some(part) = self.scripted(request, parent, name) {
            return self.echo_lookup(request, part, reply);
        }
        let may_cache = !self.script.has(Ino(parent.0), name.as_bytes());
        self.serve((request, parent), [name.as_bytes()], reply, move |call, [name], reply| {
            directories::lookup(call, name, may_cache, reply)
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.forget_all([(ino, count)].into_iter());
    }

    fn batch_forget(&self, _: &Request, inodes: &[Forget]) {
        self.forget_all(inodes.iter().map(|inode| (inode.ino(), inode.nlookup())));
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        if self.is_echo(request) {
            return self.echo_attributes(request, ino, reply);
        }
        self.serve((request, ino), [], reply, move |Call { fs, ino, caller, .. }, [], reply| {
            let awaited = fs.stale_names.check_walk(ino, caller.thread);
            reply::attr(reply, &fs.inodes, awaited.and_then(|()| attributes::get(&fs.writes, ino)))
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
        if self.is_echo(request) {
            return self.echo_attributes(request, ino, reply);
        }
        self.serve((request, ino), [], reply, move |Call { fs, ino, caller, .. }, [], reply| {
            let args = SetattrArgs { mode, uid, gid, size, atime, mtime, handle, clears_setid };
            reply::attr(reply, &fs.inodes, setattr(fs, caller, ino, &args))
        });
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve((request, ino), [], reply, move |call, [], reply| {
            readlink(call.fs, call.ino, reply)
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
        if self.is_echo(request) {
            return self.echo_creation(false, reply);
        }
        self.serve((request, parent), [name.as_bytes()], reply, move |call, [name], reply| {
            let (mode, device) =
                (creation_mode(&call.fs.inodes, call.ino, mode, umask), device.into());
            let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
            make(&call, name, Ok(NewEntry::Node { mode, major, minor, gid }), reply)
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
        if self.is_echo(request) {
            return self.echo_creation(true, reply);
        }
        self.serve((request, parent), [name.as_bytes()], reply, move |call, [name], reply| {
            let mode = creation_mode(&call.fs.inodes, call.ino, mode, umask);
            make(&call, name, Ok(NewEntry::Directory { mode, gid }), reply)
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
        self.serve(
            (request, parent),
            [name.as_bytes(), target.as_os_str().as_bytes()],
            reply,
            move |call, [name, target], reply| {
                make(&call, name, Ok(NewEntry::Symlink { target, gid }), reply)
            },
        );
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        self.serve((request, parent), [name.as_bytes()], reply, move |call, [name], reply| {
            make(&call, name, call.other(ino).map(NewEntry::HardLink), reply)
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        if self.is_echo(request) {
            return self.echo_removal(&[(parent, name)], reply);
        }
        self.serve(
            (request, parent),
            [name.as_bytes()],
            reply,
            move |Call { fs, ino, caller, .. }, [name], reply| {
                reply::empty(reply, changes::remove(&fs.inodes, ino, name, caller.user, 0))
            },
        );
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        if self.is_echo(request) {
            return self.echo_removal(&[(parent, name)], reply);
        }
        self.serve(
            (request, parent),
            [name.as_bytes()],
            reply,
            move |Call { fs, ino, caller, .. }, [name], reply| {
                reply::empty(
                    reply,
                    changes::remove(&fs.inodes, ino, name, caller.user, REMOVE_DIRECTORY),
                )
            },
        );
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
        if self.is_echo(request) {
            return self.echo_removal(&[(from, old), (to, new)], reply);
        }
        self.serve(
            (request, from),
            [old.as_bytes(), new.as_bytes()],
            reply,
            move |call, [old, new], reply| {
                let rename = |to| {
                    changes::rename(
                        &call.fs.writes,
                        (call.ino, old),
                        (to, new),
                        call.caller.user,
                        flags.bits(),
                    )
                };
                reply::empty(reply, call.other(to).and_then(rename))
            },
        );
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.is_echo(request) {
            return self.echo_open(reply);
        }
        self.serve((request, ino), [], reply, move |call, [], reply| {
            files::open(&call, flags, reply)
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
        self.serve(
            (request, parent),
            [name.as_bytes()],
            reply,
            move |Call { fs, ino, caller, .. }, [name], reply| {
                let (mode, flags) =
                    (creation_mode(&fs.inodes, ino, mode, umask), flags.cast_unsigned());
                files::created(
                    fs,
                    fs.opener.create(ino, Some(name), caller.user, flags, mode, gid),
                    reply,
                )
            },
        );
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        Owner { gid, .. }: Owner,
        reply: ReplyCreate,
    ) {
        self.serve((request, parent), [], reply, move |Call { fs, ino, caller, .. }, [], reply| {
            let (mode, flags) =
                (creation_mode(&fs.inodes, ino, mode, umask), flags.cast_unsigned());
            files::created(fs, fs.opener.create(ino, None, caller.user, flags, mode, gid), reply)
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
        self.serve((request, ino), [], reply, move |call, [], reply| {
            reply::with(reply, files::read(&call, handle, offset, size as usize), |reply, bytes| {
                reply.data(&bytes)
            })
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
        self.serve((request, ino), [bytes], reply, move |call, [bytes], reply| {
            let written = files::write(&call, handle, offset, bytes, write_flags, open_flags);
            reply::with(reply, written, |reply, ()| reply.written(bytes.len() as u32))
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
        self.serve((request, ino), [], reply, move |call, [], reply| {
            files::flush(call.fs, handle, owner.0, reply)
        });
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
        self.serve((request, ino), [], reply, move |call, [], reply| {
            close::release(&call.fs.writes, handle.0);
            call.fs.locks.wake(call.ino);
            reply.ok()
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
        self.serve((request, ino), [], reply, move |Call { fs, .. }, [], reply| {
            let sync = || sync::sync_file(&fs.writes, &*fs.open_files.get(handle.0)?);
            reply::empty(reply, if fs.inodes.policy().hears_opens { sync() } else { Ok(()) })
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
        self.serve((request, ino), [], reply, move |call, [], reply| {
            reply::empty(reply, ranges::allocate(&call, handle, (offset, length), mode))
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
        self.serve((request, ino), [], reply, move |call, [], reply| {
            reply::with(reply, ranges::seek(&call, handle, offset, whence), ReplyLseek::offset)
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
        self.serve((request, ino), [], reply, move |call, [], reply| {
            let copied =
                ranges::copy(&call, (source_ino, source, source_offset), (handle, offset), length);
            reply::with(reply, copied, ReplyWrite::written)
        });
    }

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        self.readers.take_turn(|| reply.error(Errno::ENOTTY));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        // The kernel takes this as success, never asks again, and caches listings.
        reply.error(Errno::ENOSYS);
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.serve((request, ino), [], reply, move |call, [], reply| {
            directories::readdirplus(call, offset, reply)
        });
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve((request, ino), [], reply, move |call, [], reply| {
            reply::empty(reply, files::sync_all(&call))
        });
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.serve((request, ino), [], reply, move |Call { fs, ino, .. }, [], reply| {
            reply::with(reply, attributes::statfs(&fs.inodes, ino), |reply, it| {
                let (bsize, namelen) = (it.bsize, it.namelen);
                reply.statfs(
                    it.blocks, it.bfree, it.bavail, it.files, it.ffree, bsize, namelen, bsize,
                )
            })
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
        self.serve(
            (request, ino),
            [name.as_bytes(), value],
            reply,
            move |Call { fs, ino, caller, .. }, [name, value], reply| {
                reply::empty(
                    reply,
                    setxattr(fs, caller, ino, name, Some(value), flags.cast_unsigned()),
                )
            },
        );
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        self.serve((request, ino), [name.as_bytes()], reply, move |call, [name], reply| {
            getxattr(call.fs, call.caller, call.ino, name, size, reply)
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        self.serve((request, ino), [], reply, move |call, [], reply| {
            getxattr(call.fs, call.caller, call.ino, b"", size, reply)
        });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(
            (request, ino),
            [name.as_bytes()],
            reply,
            move |Call { fs, ino, caller, .. }, [name], reply| {
                reply::empty(reply, setxattr(fs, caller, ino, name, None, 0))
            },
        );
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
        self.serve((request, ino), [], reply, move |call, [], reply| {
            let holder = LockHolder { owner: owner.0, pid };
            locks::getlk(call.fs, LockArgs { handle, holder, start, last, kind }, reply)
        });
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
        self.serve((request, ino), [], reply, move |call, [], reply| {
            let args =
                LockArgs { handle, holder: LockHolder { owner: owner.0, pid }, start, last, kind };
            locks::setlk(call.fs, call.caller, args, LockFamily::Fcntl, waits, reply)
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
        self.serve((request, ino), [], reply, move |call, [], reply| {
            let holder = LockHolder { owner: owner.0, pid };
            let args = LockArgs { handle, holder, start: 0, last: LockRange::END, kind };
            locks::setlk(call.fs, call.caller, args, LockFamily::Flock, waits, reply)
        });
    }
}
