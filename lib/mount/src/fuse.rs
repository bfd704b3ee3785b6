//! The kernel's requests, and our answers in its terms.

use crate::{
    Mount, Result, description,
    files::{IO_BYTES, Manner, Open},
    locks::{Locker, Range},
    names::User,
    table::{Entry, Ino},
};
use fuser::*;
use granta_wire::{REMOVE_DIRECTORY, Request as Ask, SetAttr, SetAttrMask, Time, lock};
use rustix::{fs::FileType as Type, io::Errno as Code};
use std::{
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

/// Notices, not time, end what the kernel keeps.
const KEEP: Duration = Duration::from_hours(24);
const KEEP_BRIEFLY: Duration = Duration::from_secs(1);
/// The number of an entry that is listed, and cannot be looked up. The kernel keeps nothing of it.
const UNKNOWN: u64 = 1 << 61;
/// F_RDLCK, F_WRLCK and F_UNLCK, in order.
const LOCK_KINDS: [u8; 3] = [lock::READ, lock::WRITE, lock::UNLOCK];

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

fn user(request: &Request) -> User {
    request.uid().map_or(User::own(), User)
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
        Entry { may_keep: true, .. } => &KEEP,
        Entry { may_keep_briefly: true, .. } => &KEEP_BRIEFLY,
        _ => &Duration::ZERO,
    }
}

fn range(start: u64, last: u64, kind: i32) -> Result<Range> {
    Ok(Range { start, last, kind: *LOCK_KINDS.get(kind as usize).ok_or(Code::INVAL)? })
}

impl Fuse {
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
        (FileHandle(self.0.files.add(file)), flags)
    }

    fn xattr(&self, request: &Request, ino: INodeNo, name: &[u8], size: u32, reply: ReplyXattr) {
        let value = if name == description::ATTRIBUTE {
            Ok(self.0.description.encode(user(request), request.pid()))
        } else {
            self.0.xattr(Ino(ino.0), user(request), name)
        };
        let value = value.and_then(|value| {
            if size > 0 && value.len() > size as usize { Err(Code::RANGE) } else { Ok(value) }
        });
        answer!(reply, value, value => if size == 0 { reply.size(value.len() as u32) } else { reply.data(&value) })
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
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.0.lookup(Ino(parent.0), name.as_bytes(), user(request));
        self.entry(found.inspect_err(|_| _ = self.0.files.end_retry(request.pid())), reply);
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.0.table.lock().forget(Ino(ino.0), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.0.drain(Ino(ino.0));
        answer!(reply, self.0.attributes(Ino(ino.0)), entry => reply.attr(lifetime(&entry), &self.attr(&entry)))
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
        _: bool,
        reply: ReplyAttr,
    ) {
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
            [mode, uid.map(|uid| self.swap_uid(uid)), gid].map(Option::unwrap_or_default);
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
            (Some(0), None) => self.0.files.take_writer(ino, request.pid()),
            _ => None,
        };
        let set = match handle {
            Some(handle) => self
                .0
                .files
                .get(handle)
                .and_then(|file| self.0.set_open(&file, valid, attr))
                .and_then(|()| self.0.attributes(ino)),
            None => self.0.set_attributes(ino, user(request), valid, attr),
        };
        answer!(reply, set, entry => reply.attr(lifetime(&entry), &self.attr(&entry)))
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        answer!(reply, self.0.read_link(Ino(ino.0)), target => reply.data(&target))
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
        let (parent, name, device) = (Ino(parent.0), name.as_bytes(), device.into());
        let (mode, major, minor) = (
            self.0.masked(parent, mode, umask),
            rustix::fs::major(device),
            rustix::fs::minor(device),
        );
        self.entry(
            self.0.make(parent, name, user(request), None, |dfid, _| Ask::Mknod {
                dfid,
                name,
                mode,
                major,
                minor,
                gid,
            }),
            reply,
        );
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
        let (parent, name) = (Ino(parent.0), name.as_bytes());
        let mode = self.0.masked(parent, mode, umask);
        self.entry(
            self.0.make(parent, name, user(request), None, |dfid, _| Ask::Mkdir {
                dfid,
                name,
                mode,
                gid,
            }),
            reply,
        );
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
        let (name, target) = (name.as_bytes(), target.as_os_str().as_bytes());
        self.entry(
            self.0.make(Ino(parent.0), name, user(request), None, |fid, _| Ask::Symlink {
                fid,
                name,
                target,
                gid,
            }),
            reply,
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
        let name = name.as_bytes();
        self.entry(
            self.0.make(Ino(parent.0), name, user(request), Some(Ino(ino.0)), |dfid, fid| {
                Ask::Link { dfid, fid, name }
            }),
            reply,
        );
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.0.remove(Ino(parent.0), name.as_bytes(), user(request), 0))
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(
            reply,
            self.0.remove(Ino(parent.0), name.as_bytes(), user(request), REMOVE_DIRECTORY)
        )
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
        let renamed = || {
            self.0.rename((Ino(from.0), old.as_bytes()), (Ino(to.0), new.as_bytes()), user(request))
        };
        answer!(reply, if flags.is_empty() { renamed() } else { Err(Code::INVAL) })
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let entry = self.0.validate(Ino(ino.0), request.pid());
        let opened = entry.and_then(|entry| {
            self.0.open(&entry, user(request), request.pid(), flags.0.cast_unsigned())
        });
        answer!(reply, opened.map(|file| self.handle(file)), (handle, flags) => reply.opened(handle, flags))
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
        let mode = self.0.masked(Ino(parent.0), mode, umask);
        let made = self.0.create(
            Ino(parent.0),
            name.as_bytes(),
            user(request),
            flags.cast_unsigned(),
            mode,
            owner.gid,
        );
        let made = made.map(|(entry, file)| (entry, self.handle(file)));
        answer!(reply, made, (entry, (handle, flags)) => reply.created(lifetime(&entry), &self.attr(&entry), Generation(0), handle, flags))
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        answer!(reply, self.0.files.get(handle.0).and_then(|file| self.0.read(&file, offset, size as usize)), bytes => reply.data(&bytes))
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        answer!(reply, self.0.files.get(handle.0).and_then(|file| self.0.write(&file, offset, bytes)), () => reply.written(bytes.len() as u32))
    }

    fn flush(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        answer!(
            reply,
            self.0
                .files
                .get(handle.0)
                .and_then(|file| self.0.close(&file).and(self.0.drop_locks(&file, owner.0)))
        )
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.release(handle.0);
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(reply, self.0.files.get(handle.0).and_then(|file| self.0.sync(&file)))
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let ino = Ino(ino.0);
        let flags = || {
            if self.0.is_cached(ino) {
                FopenFlags::FOPEN_CACHE_DIR | self.keeps(ino)
            } else {
                FopenFlags::empty()
            }
        };
        answer!(reply, self.0.validate(ino, request.pid()), _ => reply.opened(FileHandle(self.0.listings.open()), flags()))
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let own = self.0.table.lock().entry(Ino(ino.0)).ok_or(Code::STALE);
        let listed = own.and_then(|own| {
            Ok((
                own,
                self.0.list(
                    own.ino,
                    handle.0,
                    user(request),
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
                        b".." => self.0.table.lock().ino_of(item.qid.path),
                        _ => Ino(UNKNOWN | item.qid.path),
                    };
                    entry
                });
                let _fits = reply.add(INodeNo(entry.ino.0), item.offset, OsStr::from_bytes(&item.name), lifetime(&entry), &self.attr(&entry), Generation(0));
            }
            reply.ok()
        })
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

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(reply, self.0.sync_all())
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        answer!(reply, self.0.space(Ino(ino.0)), s => reply.statfs(s.blocks, s.bfree, s.bavail, s.files, s.ffree, s.bsize, s.namelen, s.bsize))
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
        answer!(
            reply,
            self.0.set_xattr(
                Ino(ino.0),
                user(request),
                name.as_bytes(),
                Some(value),
                flags.cast_unsigned()
            )
        )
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
        answer!(reply, self.0.set_xattr(Ino(ino.0), user(request), name.as_bytes(), None, 0))
    }

    fn getlk(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        last: u64,
        kind: i32,
        process: u32,
        reply: ReplyLock,
    ) {
        let found = self.0.files.get(handle.0).and_then(|file| {
            self.0.test_lock(&file, Locker { owner: owner.0, process }, range(start, last, kind)?)
        });
        answer!(reply, found, (Range { start, last, kind }, process) => {
            reply.locked(start, last, LOCK_KINDS.iter().position(|own| *own == kind).unwrap_or_default() as i32, process)
        })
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
        let (mount, locker, waiter) =
            (self.0.clone(), Locker { owner: owner.0, process }, request.pid());
        let asked =
            mount.files.get(handle.0).and_then(|file| Ok((file, range(start, last, kind)?)));
        answer!(reply, asked, (file, range) => match mount.set_lock(&file, locker, range) {
            // If there is no thread to be had, dropping the reply fails the request.
            Err(Code::AGAIN) if waits => drop(std::thread::Builder::new().spawn(move || answer!(reply, mount.await_lock(&file, locker, range, waiter)))),
            outcome => answer!(reply, outcome),
        })
    }
}
