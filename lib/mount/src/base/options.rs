//! What the user chooses when mounting.

use granta_client::Address;
use std::{path::PathBuf, time::Duration};

/// The lock that each open takes on its whole file.
///
/// The server enforces it: any client's conflicting open, read or write fails with EBUSY.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Locking {
    /// A file may have many readers, or one writer.
    Exclusive,
    /// A file may have many readers, or any readers and writers that are all on one mount.
    Cowriters,
}

/// What to mount, and how.
pub struct Options {
    /// Where the server listens.
    pub server: Address,
    /// The 9P attach name: the path of the directory to mount, which may follow a capability.
    pub aname: Vec<u8>,
    /// How long the server may be unreachable before requests stop waiting, and fail with EIO.
    pub patience: Duration,
    /// The enforced lock that each open takes. With `None`, opens take no lock.
    pub locking: Option<Locking>,
    /// The local folder in which to cache immutable files, and its size limit in bytes. With
    /// `None`, nothing is cached on disk.
    pub copies: Option<(PathBuf, u64)>,
    /// Whether the kernel refuses all changes, as with the mount option `ro`.
    pub is_read_only: bool,
    /// Whether setuid bits and device nodes work, as with the mount options `suid` and `dev`.
    pub is_trusted: bool,
}

/// The choices that are newer than [`Options`], which is frozen. Start from the default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Whether opening a file to read it updates its access time, as with the mount option
    /// `relatime`.
    pub is_relatime: bool,
    /// Whether no program may be run from the mount, as with the mount option `noexec`.
    pub is_noexec: bool,
    /// Whether `fcntl` and `flock` locks stay on this machine, as with the mount option `nolock`.
    /// A read-only mount is then not asked about opens either, which makes them much faster.
    pub has_local_locks: bool,
    /// About how many files and directories the mount keeps in memory.
    pub cached_files: usize,
    /// Whether the changes of other clients raise inotify events. The mount must not be read-only.
    pub notifies: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            is_relatime: false,
            is_noexec: false,
            has_local_locks: false,
            cached_files: 400_000,
            notifies: false,
        }
    }
}
