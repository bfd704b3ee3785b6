//! The thread that makes the system calls of echoes.
//!
//! Invariants: it makes a call only below a root that has just shown itself to be this mount, and to
//! know this thread. No path crosses a mount point or a symlink. So no call is ever carried out.

use crate::{base::ino::Ino, notify::script::Script};
use rustix::{
    fs::{
        self, AtFlags, CWD, FileType, Mode, OFlags, ResolveFlags, StatxFlags, Timespec, Timestamps,
    },
    io::{Errno, Result},
};
use std::{
    io,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    thread,
};

/// A name in the root. Every script must have it, and the kernel must ask for it before a call is made.
pub(super) const PROOF: &[u8] = b".granta-notify";

/// The error of a call whose directory is no longer where its path leads.
pub(super) const UNREACHABLE: Errno = Errno::NXIO;

/// A name in a directory of the mount.
#[derive(Clone)]
pub(super) struct Spot {
    /// The directory, and the path from the root that must lead to it.
    pub(super) parent: Ino,
    pub(super) way: Vec<u8>,
    pub(super) name: Vec<u8>,
}

/// A system call, named after the event that it raises.
#[derive(Clone)]
pub(super) enum Call {
    Create {
        spot: Spot,
        is_directory: bool,
    },
    Delete {
        spot: Spot,
        is_directory: bool,
    },
    Move {
        from: Spot,
        to: Spot,
    },
    /// Raises any of IN_MODIFY, IN_ATTRIB and IN_CLOSE_WRITE.
    Change {
        spot: Spot,
        modify: bool,
        attrib: bool,
        close: bool,
    },
    /// Raises nothing. The kernel looks the name up.
    Look(Spot),
}

impl Call {
    pub(super) fn spots_mut(&mut self) -> Vec<&mut Spot> {
        match self {
            Self::Move { from, to } => vec![from, to],
            Self::Create { spot, .. }
            | Self::Delete { spot, .. }
            | Self::Change { spot, .. }
            | Self::Look(spot) => vec![spot],
        }
    }
}

pub(super) struct Caller {
    calls: mpsc::Sender<Call>,
    results: mpsc::Receiver<Result<()>>,
}

impl Caller {
    /// Starts the thread, for the mount at `root`.
    pub(super) fn start(root: PathBuf, script: Arc<Script>) -> io::Result<Self> {
        let ((calls, queue), (sender, results)) = (mpsc::channel(), mpsc::channel());
        thread::Builder::new().name("echo".into()).spawn(move || {
            let isolated = isolate();
            script.set_thread(rustix::thread::gettid().as_raw_nonzero().get().cast_unsigned());
            if sender.send(isolated).is_ok() && isolated.is_ok() {
                let _ = queue.iter().try_for_each(|call| sender.send(make(&root, &script, &call)));
            }
            // A later thread may get the same id.
            script.set_thread(0);
        })?;
        results.recv().unwrap_or(Err(Errno::IO))?;
        Ok(Self { calls, results })
    }

    /// Has a call made, and waits for it. Fails with ENODEV if the mount is no longer at its root.
    pub(super) fn make(&self, call: Call) -> Result<()> {
        self.calls.send(call).ok().and_then(|()| self.results.recv().ok()).unwrap_or(Err(Errno::IO))
    }
}

/// Gives this thread a table of descriptors of its own, which is empty, and blocks its signals.
///
/// If the process is killed, a request of this thread ends only when `/dev/fuse` is closed. With a
/// shared table, that would wait for this thread to exit, and the process would hang for ever.
#[expect(unsafe_code)]
fn isolate() -> Result<()> {
    // SAFETY: `signals` is filled before it is used. Closing affects only this thread's copy of the
    // table. The thread owns no descriptor and uses none of another thread's, and with signals blocked
    // it runs no handler that might.
    let closed = unsafe {
        let mut signals = std::mem::MaybeUninit::uninit();
        libc::sigfillset(signals.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_BLOCK, signals.as_ptr(), std::ptr::null_mut());
        libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE)
    };
    if closed == 0 {
        Ok(())
    } else {
        Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO))
    }
}

fn open_below(directory: &OwnedFd, path: &[u8], flags: OFlags) -> Result<OwnedFd> {
    let confined = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let path = if path.is_empty() { b"." } else { path };
    fs::openat2(
        directory,
        path,
        flags | OFlags::NOFOLLOW | OFlags::CLOEXEC,
        Mode::empty(),
        confined,
    )
}

/// What the kernel knows of an open file, without asking the mount.
fn describe(file: &OwnedFd) -> Result<fs::Statx> {
    fs::statx(file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::BASIC_STATS)
}

fn make(root: &Path, script: &Script, call: &Call) -> Result<()> {
    let root =
        fs::openat(CWD, root, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
    let root = root.or(Err(Errno::NODEV))?;
    let _ = open_below(&root, PROOF, OFlags::PATH);
    script.was_asked(Ino::ROOT, PROOF).then_some(()).ok_or(Errno::NODEV)?;
    let parent = |spot: &Spot| {
        let parent = open_below(&root, &spot.way, OFlags::PATH | OFlags::DIRECTORY);
        let parent =
            parent.map_err(|errno| if errno == Errno::ACCESS { errno } else { UNREACHABLE })?;
        let is_right = spot.parent == Ino::ROOT && spot.way.is_empty()
            || describe(&parent)?.stx_ino == spot.parent.0;
        if is_right { Ok(parent) } else { Err(UNREACHABLE) }
    };
    match call {
        Call::Create { spot, is_directory: true } => {
            fs::mkdirat(parent(spot)?, &spot.name[..], Mode::RWXU)
        }
        Call::Create { spot, .. } => {
            fs::mknodat(parent(spot)?, &spot.name[..], FileType::RegularFile, Mode::RWXU, 0)
        }
        Call::Delete { spot, is_directory } => {
            let flags = if *is_directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
            fs::unlinkat(parent(spot)?, &spot.name[..], flags)
        }
        Call::Move { from, to } => {
            fs::renameat(parent(from)?, &from.name[..], parent(to)?, &to.name[..])
        }
        Call::Change { spot, modify, attrib, close } => {
            let parent = parent(spot)?;
            let file = open_below(&parent, &spot.name, OFlags::PATH)?;
            let [now, omit] =
                [fs::UTIME_NOW, fs::UTIME_OMIT].map(|tv_nsec| Timespec { tv_sec: 0, tv_nsec });
            // Setting only the mtime counts as a modification, and both times as a change of attributes.
            for (_, last_access) in
                [(modify, omit), (attrib, now)].into_iter().filter(|(is_wanted, _)| **is_wanted)
            {
                let times = Timestamps { last_access, last_modification: now };
                fs::utimensat(&file, "", &times, AtFlags::EMPTY_PATH)?;
            }
            // While a program is open for writing, nobody can run it.
            let mode = u32::from(describe(&file)?.stx_mode);
            if *close && FileType::from_raw_mode(mode) == FileType::RegularFile && mode & 0o111 == 0
            {
                let _ = open_below(&parent, &spot.name, OFlags::WRONLY | OFlags::NONBLOCK);
            }
            Ok(())
        }
        Call::Look(spot) => open_below(&parent(spot)?, &spot.name, OFlags::PATH).map(drop),
    }
}
