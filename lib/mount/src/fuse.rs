//! The kernel's requests, and our answers in its terms.

use crate::{
    Mount, Result,
    callers::{self, Caller, User},
    description,
    files::{IO_BYTES, Manner, Open},
    locks::{Family, Locker, Range},
    table::{Entry, Ino},
    writing::Source,
};
use fuser::*;
use granta_wire::{REMOVE_DIRECTORY, Request as Ask, SetAttr, SetAttrMask, Time, lock};
use rustix::{
    fs::{FileType as Type, OFlags},
    io::Errno as Code,
};
use std::{
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

/// Notices, not time, end what the kernel keeps.
const KEEP: Duration = Duration::from_hours(24);
const KEEP_BRIEFLY: Duration = Duration::from_secs(1);
/// The number of an entry that is listed, and cannot be looked up. The kernel keeps nothing of it.
const UNKNOWN: u64 = 1 << 61;
/// F_RDLCK, F_WRLCK and F_UNLCK, in order.
const LOCK_KINDS: [u8; 3] = [lock::READ, lock::WRITE, lock::UNLOCK];

/// Last closes and read-ahead are among these, so a few closes that wait for the server must not use them up.
const BACKGROUND_REQUESTS: u16 = 128;

#[derive(Clone)]
pub struct Fuse(pub(crate) Arc<Mount>);

/// Gives a reply its value, or else the error.
macro_rules! answer {
    ($reply:ident, $outcome:expr, $value:pat => $success:expr) => {
        match $outcome {
            Ok($value) => $success,
            Err(code) => $reply.error(Errno::from_i32(Code::raw_os_error(code))),
        }
    };
    ($reply:ident, $outcome:expr) => {
        answer!($reply, $outcome, () => $reply.ok())
    };
}

fn caller(request: &Request) -> Caller {
    Caller {
        request: request.request_id(),
        user: request.uid().map_or_else(User::own, User),
        thread: request.pid(),
        since: Instant::now(),
    }
}

fn system_time(time: Time) -> SystemTime {
    let (seconds, epoch) = (time.sec.cast_signed(), SystemTime::UNIX_EPOCH);
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let whole = if seconds < 0 { epoch.checked_sub(whole) } else { epoch.checked_add(whole) };
    whole.and_then(|whole| whole.checked_add(Duration::from_nanos(time.nsec))).unwrap_or(epoch)
}

fn wire_time(time: Option<TimeOrNow>) -> Time {
    let Some(TimeOrNow::SpecificTime(time)) = time else { return Time { sec: 0, nsec: 0 } };
    let nanos = time.duration_since(SystemTime::UNIX_EPOCH).map_or_else(
        |before| -before.duration().as_nanos().cast_signed(),
        |after| after.as_nanos().cast_signed(),
    );
    Time {
        sec: nanos.div_euclid(1_000_000_000) as u64,
        nsec: nanos.rem_euclid(1_000_000_000) as u64,
    }
}

fn file_type(mode: u32) -> FileType {
    match Type::from_raw_mode(mode) {
        Type::Directory => FileType::Directory,
        Type::Symlink => FileType::Symlink,
        Type::Fifo => FileType::NamedPipe,
        Type::Socket => FileType::Socket,
        Type::CharacterDevice => FileType::CharDevice,
        Type::BlockDevice => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

fn lifetime(entry: &Entry) -> &'static Duration {
    match entry {
        Entry { has_unwritten: true, .. } => &Duration::ZERO,
        Entry { may_keep: true, .. } => &KEEP,
        Entry { may_keep_briefly: true, .. } => &KEEP_BRIEFLY,
        _ => &Duration::ZERO,
    }
}

fn range(start: u64, last: u64, kind: i32) -> Result<Range> {
    Ok(Range { start, last, kind: *LOCK_KINDS.get(kind as usize).ok_or(Code::INVAL)? })
}

impl Fuse {
    /// Serves a request that may wait. `parts` are what it borrows of the reader's buffer.
    fn serve<const N: usize>(
        &self,
        request: &Request,
        parts: [&[u8]; N],
        work: impl FnOnce(&Self, Caller, [&[u8]; N]) + Send + 'static,
    ) {
        let caller = caller(request);
        let run = move |fuse: &Self, parts: [&[u8]; N]| {
            callers::on_behalf(caller, || work(fuse, caller, parts));
            fuse.0.allow_for_abandoned();
        };
        if let Some(_busy) = self.0.workers.occupy_reader() {
            return run(self, parts);
        }
        let (fuse, parts) = (self.clone(), parts.map(<[u8]>::to_vec));
        self.0.workers.hand_off(move || run(&fuse, parts.each_ref().map(Vec::as_slice)));
    }

    fn lock(
        &self,
        request: &Request,
        handle: FileHandle,
        (locker, range, family): (Locker, Result<Range>, Family),
        waits: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(request, [], move |fuse, caller, []| {
            let asked = fuse.0.files.get(handle.0).and_then(|file| Ok((file, range?)));
            let ask = if waits { Mount::ask_lock } else { Mount::try_lock };
            answer!(reply, asked, (file, range) => match ask(&fuse.0, &file, locker, range, family) {
                Err(Code::AGAIN) if waits => {
                    let mount = fuse.0.clone();
                    let wait = move || answer!(reply, mount.await_lock(&file, locker, range, caller));
                    // If there is no thread to be had, dropping the reply fails the request.
                    let _ = std::thread::Builder::new().spawn(move || callers::on_behalf(caller, wait));
                }
                outcome => answer!(reply, outcome),
            })
        });
    }

    /// An ordinary user whom a grant makes another sees that one's files as its own, and the reverse.
    fn swap_uid(&self, uid: u32) -> u32 {
        match (User::own().0, self.0.link.identity().0) {
            (0, _) => uid,
            (local, remote) if uid == remote => local,
            (local, remote) if uid == local => remote,
            _ => uid,
        }
    }

    fn attr(&self, &Entry { ino, info, .. }: &Entry) -> FileAttr {
        let stat = info.stat;
        FileAttr {
            ino: INodeNo(ino.0),
            size: stat.size,
            blocks: stat.blocks,
            atime: system_time(stat.atime),
            mtime: system_time(stat.mtime),
            ctime: system_time(stat.ctime),
            crtime: SystemTime::UNIX_EPOCH,
            kind: file_type(stat.mode),
            perm: (stat.mode & 0o7777) as u16,
            nlink: stat.nlink.try_into().unwrap_or(u32::MAX),
            uid: self.swap_uid(stat.uid),
            gid: stat.gid,
            rdev: stat.rdev as u32,
            blksize: stat.blksize as u32,
            flags: 0,
        }
    }

    fn entry(&self, outcome: Result<Entry>, reply: ReplyEntry) {
        answer!(reply, outcome, entry => reply.entry(lifetime(&entry), &self.attr(&entry), Generation(0)))
    }

    fn keeps(&self, ino: Ino) -> FopenFlags {
        let keeps = self.0.table.lock().get(ino).is_ok_and(|inode| inode.keeps_pages());
        if keeps { FopenFlags::FOPEN_KEEP_CACHE } else { FopenFlags::empty() }
    }

    fn handle(&self, file: Open) -> (FileHandle, FopenFlags) {
        let has_had_locks =
            || self.0.table.lock().get(file.ino).is_ok_and(|inode| inode.has_had_locks);
        let flags = match file.manner {
            Manner::Control => FopenFlags::FOPEN_DIRECT_IO,
            // Its close has nothing to send, so it need not wait for us.
            Manner::Cached if !has_had_locks() => self.keeps(file.ino) | FopenFlags::FOPEN_NOFLUSH,
            _ => self.keeps(file.ino),
        };
        file.record.lock().closes_unheard = flags.contains(FopenFlags::FOPEN_NOFLUSH);
        (FileHandle(self.0.files.add(file)), flags)
    }

    fn xattr(&self, request: &Request, ino: INodeNo, name: &[u8], size: u32, reply: ReplyXattr) {
        self.serve(request, [name], move |fuse, caller, [name]| {
            let value = if name == description::ATTRIBUTE {
                Ok(fuse.0.description.encode(caller.user, caller.thread))
            } else {
                fuse.0.xattr(Ino(ino.0), caller.user, name)
            };
            let value = value.and_then(|value| {
                if size > 0 && value.len() > size as usize { Err(Code::RANGE) } else { Ok(value) }
            });
            answer!(reply, value, value => if size == 0 { reply.size(value.len() as u32) } else { reply.data(&value) })
        });
    }
}

impl Filesystem for Fuse {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Not ATOMIC_O_TRUNC: the kernel may still refuse to truncate after we have opened, as it does for a
        // running program or under Landlock.
        let wanted = InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_ACL;
        let refused = |flags| io::Error::other(format!("this kernel's FUSE lacks {flags:?}"));
        config.add_capabilities(wanted).map_err(refused)?;
        // Without this, each write is preceded by a question about file capabilities.
        let _ = config.add_capabilities(InitFlags::FUSE_HANDLE_KILLPRIV_V2);
        let _ = config.set_max_write(IO_BYTES as u32);
        let _ = config.set_max_background(BACKGROUND_REQUESTS);
        Ok(())
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> std::result::Result<(), Errno> {
        self.0.link.interrupts.note(request);
        // It is then repeated while the request lasts, and so the note can expire.
        Err(Errno::EAGAIN)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(request, [name.as_bytes()], move |fuse, caller, [name]| {
            let found = fuse.0.lookup(Ino(parent.0), name, caller.user);
            fuse.entry(found.inspect_err(|_| _ = fuse.0.files.end_retry(caller.thread)), reply);
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.0.forget(Ino(ino.0), count);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(request, [], move |fuse, _, []| {
            let found = fuse.0.drain(Ino(ino.0)).and_then(|()| fuse.0.attributes(Ino(ino.0)));
            answer!(reply, found, entry => reply.attr(lifetime(&entry), &fuse.attr(&entry)))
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
        is_unprivileged: bool,
        reply: ReplyAttr,
    ) {
        self.serve(request, [], move |fuse, caller, []| {
            let is_given = |time| matches!(time, Some(TimeOrNow::SpecificTime(_)));
            let asked = [
                (mode.is_some(), SetAttrMask::MODE),
                (uid.is_some(), SetAttrMask::UID),
                (gid.is_some(), SetAttrMask::GID),
                (size.is_some(), SetAttrMask::SIZE),
                (atime.is_some(), SetAttrMask::ATIME),
                (mtime.is_some(), SetAttrMask::MTIME),
                (is_given(atime), SetAttrMask::ATIME_SET),
                (is_given(mtime), SetAttrMask::MTIME_SET),
            ];
            let valid =
                asked.into_iter().filter(|(is_asked, _)| *is_asked).map(|(_, bit)| bit).collect();
            let [mode, uid, gid] =
                [mode, uid.map(|uid| fuse.swap_uid(uid)), gid].map(Option::unwrap_or_default);
            let attr = SetAttr {
                mode,
                uid,
                gid,
                size: size.unwrap_or_default(),
                atime: wire_time(atime),
                mtime: wire_time(mtime),
            };
            let ino = Ino(ino.0);
            let handle = match (size, handle) {
                (Some(_), Some(handle)) => Some(handle.0),
                (Some(0), None) => fuse.0.files.take_writer(ino, caller.thread),
                _ => None,
            };
            let set = match handle {
                Some(handle) => fuse
                    .0
                    .files
                    .get(handle)
                    .and_then(|file| {
                        if is_unprivileged {
                            fuse.0.drop_privileges(&file)?;
                        }
                        fuse.0.set_open(&file, valid, attr)
                    })
                    .and_then(|()| fuse.0.attributes(ino)),
                None => fuse.0.set_attributes(ino, caller.user, valid, attr),
            };
            // A write that was lost is no part of a file that starts afresh.
            if set.is_ok() && size == Some(0) {
                fuse.0.failures.take(ino);
            }
            answer!(reply, set, entry => reply.attr(lifetime(&entry), &fuse.attr(&entry)))
        });
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(request, [], move |fuse, _, []| {
            answer!(reply, fuse.0.read_link(Ino(ino.0)), target => reply.data(&target))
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
        self.serve(request, [name.as_bytes()], move |fuse, caller, [name]| {
            let (parent, device) = (Ino(parent.0), device.into());
            let (mode, major, minor) = (
                fuse.0.masked(parent, mode, umask),
                rustix::fs::major(device),
                rustix::fs::minor(device),
            );
            fuse.entry(
                fuse.0.make(parent, name, caller.user, None, |dfid, _| Ask::Mknod {
                    dfid,
                    name,
                    mode,
                    major,
                    minor,
                    gid,
                }),
                reply,
            );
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
        self.serve(request, [name.as_bytes()], move |fuse, caller, [name]| {
            let parent = Ino(parent.0);
            let mode = fuse.0.masked(parent, mode, umask);
            fuse.entry(
                fuse.0.make(parent, name, caller.user, None, |dfid, _| Ask::Mkdir {
                    dfid,
                    name,
                    mode,
                    gid,
                }),
                reply,
            );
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
            request,
            [name.as_bytes(), target.as_os_str().as_bytes()],
            move |fuse, caller, [name, target]| {
                fuse.entry(
                    fuse.0.make(Ino(parent.0), name, caller.user, None, |fid, _| Ask::Symlink {
                        fid,
                        name,
                        target,
                        gid,
                    }),
                    reply,
                );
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
        self.serve(request, [name.as_bytes()], move |fuse, caller, [name]| {
            fuse.entry(
                fuse.0.make(Ino(parent.0), name, caller.user, Some(Ino(ino.0)), |dfid, fid| {
                    Ask::Link { dfid, fid, name }
                }),
                reply,
            );
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(request, [name.as_bytes()], move |fuse, caller, [name]| {
            answer!(reply, fuse.0.remove(Ino(parent.0), name, caller.user, 0))
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(request, [name.as_bytes()], move |fuse, caller, [name]| {
            answer!(reply, fuse.0.remove(Ino(parent.0), name, caller.user, REMOVE_DIRECTORY))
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
        self.serve(request, [old.as_bytes(), new.as_bytes()], move |fuse, caller, [old, new]| {
            let renamed = || fuse.0.rename((Ino(from.0), old), (Ino(to.0), new), caller.user);
            answer!(reply, if flags.is_empty() { renamed() } else { Err(Code::INVAL) })
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.serve(request, [], move |fuse, caller, []| {
            let entry = fuse.0.validate(Ino(ino.0), caller.thread);
            let opened = entry.and_then(|entry| {
                fuse.0.open(&entry, caller.user, caller.thread, flags.0.cast_unsigned())
            });
            answer!(reply, opened.map(|file| fuse.handle(file)), (handle, flags) => reply.opened(handle, flags))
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
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.serve(request, [name.as_bytes()], move |fuse, caller, [name]| {
            let mode = fuse.0.masked(Ino(parent.0), mode, umask);
            let made = fuse.0.create(
                Ino(parent.0),
                name,
                caller.user,
                flags.cast_unsigned(),
                mode,
                owner.gid,
            );
            let made = made.map(|(entry, file)| (entry, fuse.handle(file)));
            answer!(reply, made, (entry, (handle, flags)) => reply.created(lifetime(&entry), &fuse.attr(&entry), Generation(0), handle, flags))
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
        self.serve(request, [], move |fuse, _, []| {
            answer!(reply, fuse.0.files.get(handle.0).and_then(|file| fuse.0.read(&file, offset, size as usize)), bytes => reply.data(&bytes))
        });
    }

    fn write(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.serve(request, [bytes], move |fuse, _, [bytes]| {
            let written = fuse.0.files.get(handle.0).and_then(|file| {
                if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
                    return callers::uninterrupted(|| {
                        fuse.0.write(&file, offset, bytes, Source::Mapping)
                    });
                } else if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                    fuse.0.drop_privileges(&file)?;
                }
                let appends = flags.0.cast_unsigned() & OFlags::APPEND.bits() != 0;
                fuse.0.write(
                    &file,
                    offset,
                    bytes,
                    if appends { Source::Append } else { Source::Write },
                )
            });
            answer!(reply, written, () => reply.written(bytes.len() as u32))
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
        self.serve(request, [], move |fuse, _, []| {
            let Ok(file) = fuse.0.files.get(handle.0) else { return reply.error(Errno::EBADF) };
            let closed = fuse.0.close(&file);
            let drop_locks = || fuse.0.drop_locks(&file, owner.0);
            answer!(reply, closed.and(drop_locks()));
            // The program has not waited for the server, but its locks must still go.
            if callers::confirm().is_err() {
                let _ = callers::uninterrupted(drop_locks);
            }
        });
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
        self.serve(request, [], move |fuse, _, []| {
            fuse.0.release(handle.0);
            reply.ok();
        });
    }

    fn fsync(&self, request: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(request, [], move |fuse, _, []| {
            answer!(reply, fuse.0.files.get(handle.0).and_then(|file| fuse.0.sync(&file)))
        });
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.serve(request, [], move |fuse, caller, []| {
            let ino = Ino(ino.0);
            let flags = || {
                if fuse.0.is_cached(ino) {
                    FopenFlags::FOPEN_CACHE_DIR | fuse.keeps(ino)
                } else {
                    FopenFlags::empty()
                }
            };
            answer!(reply, fuse.0.validate(ino, caller.thread), _ => reply.opened(FileHandle(fuse.0.listings.open()), flags()))
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        self.serve(request, [], move |fuse, caller, []| {
            let own = fuse.0.table.lock().entry(Ino(ino.0)).ok_or(Code::STALE);
            let listed = own.and_then(|own| {
                Ok((
                    own,
                    fuse.0.list(
                        own.ino,
                        handle.0,
                        caller.user,
                        offset,
                        reply.remaining_capacity(),
                    )?,
                ))
            });
            answer!(reply, listed, (own, items) => {
                for (item, entry) in items {
                    let entry = entry.unwrap_or_else(|| {
                        let mut entry = Entry { may_keep: false, may_keep_briefly: false, ..own };
                        entry.info.stat.mode = item.kind;
                        entry.ino = match &item.name[..] {
                            b"." => own.ino,
                            b".." => fuse.0.table.lock().ino_of(item.qid.path),
                            _ => Ino(UNKNOWN | item.qid.path),
                        };
                        entry
                    });
                    let _fits = reply.add(INodeNo(entry.ino.0), item.offset, OsStr::from_bytes(&item.name), lifetime(&entry), &fuse.attr(&entry), Generation(0));
                }
                reply.ok()
            })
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
        self.0.listings.close(handle.0);
        reply.ok();
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(request, [], move |fuse, _, []| answer!(reply, fuse.0.sync_all()));
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.serve(request, [], move |fuse, _, []| {
            answer!(reply, fuse.0.space(Ino(ino.0)), s => reply.statfs(s.blocks, s.bfree, s.bavail, s.files, s.ffree, s.bsize, s.namelen, s.bsize))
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
        self.serve(request, [name.as_bytes(), value], move |fuse, caller, [name, value]| {
            answer!(
                reply,
                fuse.0.set_xattr(Ino(ino.0), caller.user, name, Some(value), flags.cast_unsigned())
            )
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
        self.xattr(request, ino, name.as_bytes(), size, reply);
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        self.xattr(request, ino, b"", size, reply);
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(request, [name.as_bytes()], move |fuse, caller, [name]| {
            answer!(reply, fuse.0.set_xattr(Ino(ino.0), caller.user, name, None, 0))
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
        process: u32,
        reply: ReplyLock,
    ) {
        self.serve(request, [], move |fuse, _, []| {
            let found = fuse.0.files.get(handle.0).and_then(|file| {
                fuse.0.test_lock(&file, Locker { owner: owner.0, process }, range(start, last, kind)?)
            });
            answer!(reply, found, (Range { start, last, kind }, process) => {
                reply.locked(start, last, LOCK_KINDS.iter().position(|own| *own == kind).unwrap_or_default() as i32, process)
            })
        });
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
        process: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let locker = Locker { owner: owner.0, process };
        self.lock(request, handle, (locker, range(start, last, kind), Family::Fcntl), waits, reply);
    }

    fn flock(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        kind: i32,
        process: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let locker = Locker { owner: owner.0, process };
        self.lock(
            request,
            handle,
            (locker, range(0, Range::END, kind), Family::Flock),
            waits,
            reply,
        );
    }
}
