//! A FUSE file system that does as little as it can. `bench/workstation` runs it, to show what FUSE
//! itself costs: no mount that hears of the same opens, closes and locks can be much faster.
//!
//! It keeps a tree in memory, serves it from one thread that polls for requests, and lets the
//! kernel cache everything. It has no other clients, makes nothing durable, grants every lock, and
//! keeps only the start of a large file. Usage: `floor DIR`.

use fuser::*;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::{
    collections::{BTreeMap, HashMap},
    ffi::{OsStr, OsString},
    io,
    os::{
        fd::{AsFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::Path,
    sync::{Arc, OnceLock},
    time::{Duration, Instant, SystemTime},
};

const TTL: &Duration = &Duration::from_hours(24);
const KEPT_BYTES: usize = 64 << 20;
const SPIN_TIME: Duration = Duration::from_micros(100);

struct Node {
    attr: FileAttr,
    data: Vec<u8>,
    /// A directory's entries, each with its inode and its position in `listing`.
    names: HashMap<OsString, (INodeNo, u64)>,
    listing: BTreeMap<u64, OsString>,
}

/// Every inode that has ever existed, by number.
#[derive(Default)]
struct Tree {
    nodes: Vec<Node>,
    last_position: u64,
}

impl Tree {
    fn node(&mut self, ino: INodeNo) -> &mut Node {
        &mut self.nodes[ino.0 as usize - 1]
    }

    fn make(&mut self, kind: FileType, mode: u32, data: &[u8]) -> INodeNo {
        let (ino, now) = (INodeNo(self.nodes.len() as u64 + 1), SystemTime::now());
        let (size, perm) = (data.len() as u64, mode as u16 & 0o7777);
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        #[rustfmt::skip]
        let attr = FileAttr {
            ino, size, kind, perm, uid, gid, atime: now, mtime: now, ctime: now, crtime: now,
            blocks: 1, nlink: 1, rdev: 0, blksize: 128 << 10, flags: 0,
        };
        let (names, listing) = Default::default();
        self.nodes.push(Node { attr, data: data.into(), names, listing });
        ino
    }

    fn link(&mut self, parent: INodeNo, name: &OsStr, ino: INodeNo) -> FileAttr {
        self.unlink(parent, name);
        self.last_position += 1;
        let position = self.last_position;
        self.node(parent).names.insert(name.into(), (ino, position));
        self.node(parent).listing.insert(position, name.into());
        self.node(ino).attr
    }

    fn unlink(&mut self, parent: INodeNo, name: &OsStr) -> Option<INodeNo> {
        let directory = self.node(parent);
        let (ino, position) = directory.names.remove(name)?;
        directory.listing.remove(&position);
        Some(ino)
    }
}

struct Floor {
    tree: Mutex<Tree>,
    device: Arc<OnceLock<OwnedFd>>,
}

impl Floor {
    /// Answers a request, and then polls for the next one for a moment instead of sleeping.
    fn serve(&self, answer: impl FnOnce(&mut Tree)) {
        answer(&mut self.tree.lock());
        let (started, now) = (Instant::now(), Timespec::default());
        let mut device = [PollFd::new(self.device.wait(), PollFlags::IN)];
        while poll(&mut device, Some(&now)) == Ok(0) && started.elapsed() < SPIN_TIME {
            std::thread::yield_now();
        }
    }

    fn add(&self, at: (INodeNo, &OsStr), kind: FileType, mode: u32, data: &[u8], r: ReplyEntry) {
        self.serve(|tree| {
            let ino = tree.make(kind, mode, data);
            r.entry(TTL, &tree.link(at.0, at.1, ino), Generation(0))
        });
    }
}

#[rustfmt::skip]
impl Filesystem for Floor {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let _ = config.set_max_write(1 << 20);
        let wanted = InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
        config.add_capabilities(wanted).map_err(|_| io::Error::other("the kernel is too old"))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(|tree| {
            let attr = match tree.node(parent).names.get(name).copied() {
                Some((ino, _)) => tree.node(ino).attr,
                // Inode 0 makes the kernel remember that the name is missing.
                None => FileAttr { ino: INodeNo(0), ..tree.node(parent).attr },
            };
            reply.entry(TTL, &attr, Generation(0))
        });
    }

    fn forget(&self, _: &Request, _: INodeNo, _: u64) {}

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(|tree| reply.attr(TTL, &tree.node(ino).attr));
    }

    fn setattr(
        &self, _: &Request, ino: INodeNo, mode: Option<u32>, _: Option<u32>, _: Option<u32>,
        size: Option<u64>, _: Option<TimeOrNow>, mtime: Option<TimeOrNow>, _: Option<SystemTime>,
        _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        self.serve(|tree| {
            let Node { attr, data, .. } = tree.node(ino);
            attr.perm = mode.map_or(attr.perm, |mode| mode as u16 & 0o7777);
            attr.size = size.unwrap_or(attr.size);
            data.truncate(attr.size as usize);
            if let Some(TimeOrNow::SpecificTime(time)) = mtime {
                attr.mtime = time;
            }
            reply.attr(TTL, attr)
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(|tree| reply.data(&tree.node(ino).data));
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, _: Owner, reply: ReplyEntry) {
        self.add((parent, name), FileType::Directory, mode, b"", reply);
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        self.add((parent, name), FileType::Symlink, 0o777, target.as_os_str().as_bytes(), reply);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(|tree| reply.entry(TTL, &tree.link(parent, name, ino), Generation(0)));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(|tree| {
            tree.unlink(parent, name);
            reply.ok()
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, parent, name, reply);
    }

    fn rename(
        &self, _: &Request, from: INodeNo, old: &OsStr, to: INodeNo, new: &OsStr, _: RenameFlags,
        _: Option<Owner>, reply: ReplyEmpty,
    ) {
        self.serve(|tree| {
            tree.unlink(from, old).map(|ino| tree.link(to, new, ino));
            reply.ok()
        });
    }

    fn open(&self, _: &Request, _: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let mut kept = FopenFlags::FOPEN_KEEP_CACHE;
        kept.set(FopenFlags::FOPEN_NOFLUSH, flags.acc_mode() == OpenAccMode::O_RDONLY);
        self.serve(|_| reply.opened(FileHandle(0), kept));
    }

    fn create(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, _: i32, _: bool,
        _: Owner, reply: ReplyCreate,
    ) {
        self.serve(|tree| {
            let ino = tree.make(FileType::RegularFile, mode, b"");
            let attr = tree.link(parent, name, ino);
            reply.created(TTL, &attr, Generation(0), FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
        });
    }

    fn read(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        self.serve(|tree| {
            let rest = tree.node(ino).data.get(offset as usize..).unwrap_or_default();
            reply.data(&rest[..rest.len().min(size as usize)])
        });
    }

    fn write(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, bytes: &[u8], _: WriteFlags,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        self.serve(|tree| {
            let (Node { attr, data, .. }, end) = (tree.node(ino), offset as usize + bytes.len());
            if end <= KEPT_BYTES {
                data.resize(data.len().max(end), 0);
                data[offset as usize..end].copy_from_slice(bytes);
            }
            (attr.size, attr.mtime) = (attr.size.max(end as u64), SystemTime::now());
            attr.blocks = attr.size.div_ceil(512);
            reply.written(bytes.len() as u32)
        });
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.serve(|_| reply.ok());
    }

    fn release(
        &self, _: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(|_| reply.ok());
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(|_| reply.ok());
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn readdirplus(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        self.serve(|Tree { nodes, .. }| {
            let directory = &nodes[ino.0 as usize - 1];
            for (&position, name) in directory.listing.range(offset + 1..) {
                let attr = &nodes[directory.names[name].0.0 as usize - 1].attr;
                if reply.add(attr.ino, position, name, TTL, attr, Generation(0)) {
                    break;
                }
            }
            reply.ok()
        });
    }

    fn getlk(
        &self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, start: u64, last: u64, _: i32,
        _: u32, reply: ReplyLock,
    ) {
        const F_UNLCK: i32 = 2;
        self.serve(|_| reply.locked(start, last, F_UNLCK, 0));
    }

    fn setlk(
        &self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, _: u64, _: u64, _: i32, _: u32,
        _: bool, reply: ReplyEmpty,
    ) {
        self.serve(|_| reply.ok());
    }

    fn getxattr(&self, _: &Request, _: INodeNo, _: &OsStr, _: u32, reply: ReplyXattr) {
        self.serve(|_| reply.error(Errno::ENODATA));
    }

    fn removexattr(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        self.serve(|_| reply.ok());
    }

    fn setxattr(&self, _: &Request, _: INodeNo, _: &OsStr, _: &[u8], _: i32, _: u32, reply: ReplyEmpty) {
        self.serve(|_| reply.ok());
    }
}

fn main() -> io::Result<()> {
    let directory = std::env::args_os().nth(1).ok_or(io::Error::other("usage: floor DIR"))?;
    let (mut tree, mut config, device) = (Tree::default(), Config::default(), Arc::default());
    tree.make(FileType::Directory, 0o777, b"");
    config.mount_options = vec![MountOption::DefaultPermissions, MountOption::NoAtime];
    let floor = Floor { tree: tree.into(), device: Arc::clone(&device) };
    let session = Session::new(floor, directory, &config)?;
    let duplicate = session.as_fd().try_clone_to_owned()?;
    device.get_or_init(|| duplicate);
    session.run()
}
