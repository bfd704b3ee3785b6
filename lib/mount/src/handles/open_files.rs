//! All the files that are open on the mount, by the handle number that the kernel was given.
//!
//! Invariants:
//! - A handle number is never reused.
//! - A file stays listed until its release is complete, so that others can find it and wait.

use crate::{
    base::{error::Result, ino::Ino, interrupts::Interrupts},
    handles::file::OpenFile,
};
use foldhash::{HashMap, HashSet};
use granta_wire::Errno;
use parking_lot::Mutex;
use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

#[derive(Default)]
pub(crate) struct OpenFiles {
    next_handle: AtomicU64,
    files: Mutex<HashMap<u64, Listed>>,
    /// For an inode and a thread, the handle of that thread's latest open of it for writing.
    latest_writers: Mutex<HashMap<(Ino, u32), u64>>,
}

struct Listed {
    file: Arc<OpenFile>,
    /// The thread under which the file was entered in `latest_writers`.
    writer: Option<u32>,
}

impl OpenFiles {
    /// Lists a file, and returns its handle. Give the thread that opened it as `opener`, for
    /// [`Self::take_latest_writer`] to find it.
    pub(crate) fn insert(&self, file: OpenFile, opener: Option<u32>) -> u64 {
        let handle = self.next_handle.fetch_add(1, Ordering::Relaxed);
        let writer = opener.filter(|_| file.is_writable());
        if let Some(thread) = writer {
            self.latest_writers.lock().insert((file.ino(), thread), handle);
        }
        let replaced = self.files.lock().insert(handle, Listed { file: file.into(), writer });
        debug_assert!(replaced.is_none());
        handle
    }

    pub(crate) fn remove(&self, handle: u64) {
        let removed = self.files.lock().remove(&handle);
        if let Some(Listed { file, writer: Some(thread) }) = removed {
            let mut writers = self.latest_writers.lock();
            if writers.get(&(file.ino(), thread)) == Some(&handle) {
                writers.remove(&(file.ino(), thread));
            }
        }
    }

    pub(crate) fn get(&self, handle: u64) -> Result<Arc<OpenFile>> {
        self.files.lock().get(&handle).map(|listed| listed.file.clone()).ok_or(Errno::BADF)
    }

    pub(crate) fn all(&self) -> Vec<Arc<OpenFile>> {
        self.files.lock().values().map(|listed| listed.file.clone()).collect()
    }

    pub(crate) fn inodes(&self) -> HashSet<Ino> {
        self.files.lock().values().map(|listed| listed.file.ino()).collect()
    }

    pub(crate) fn has(&self, ino: Ino) -> bool {
        self.files.lock().values().any(|listed| listed.file.ino() == ino)
    }

    /// An open file of this inode that is being written, and so has a close yet to come.
    pub(crate) fn unclosed_writer(&self, ino: Ino) -> Option<Arc<OpenFile>> {
        let files = self.files.lock();
        let is_wanted =
            |file: &&Arc<OpenFile>| file.ino() == ino && file.is_writable() && !file.was_closed();
        files.values().map(|listed| &listed.file).find(is_wanted).cloned()
    }

    pub(crate) fn with_handles(&self) -> Vec<(u64, Arc<OpenFile>)> {
        self.files.lock().iter().map(|(&handle, listed)| (handle, listed.file.clone())).collect()
    }

    pub(crate) fn of_inode(&self, ino: Ino) -> Vec<Arc<OpenFile>> {
        let files = self.files.lock();
        files
            .values()
            .map(|listed| &listed.file)
            .filter(|file| file.ino() == ino)
            .cloned()
            .collect()
    }

    /// The handle of a thread's latest open of an inode for writing. It is returned only once.
    ///
    /// For O_TRUNC, the kernel follows the open with a truncation that names no handle. This finds
    /// the open file that it belongs to, which must get an error if the truncation is lost.
    pub(crate) fn take_latest_writer(&self, ino: Ino, thread: u32) -> Option<u64> {
        self.latest_writers.lock().remove(&(ino, thread))
    }

    /// Waits for the releases that are in progress, of one inode or, with `None`, of all.
    ///
    /// `close` returns to the program before we handle its RELEASE. The program's next request
    /// waits here if it depends on the file's being closed on the server.
    pub(crate) fn wait_for_releases(
        &self,
        interrupts: &Interrupts,
        ino: Option<Ino>,
    ) -> Result<()> {
        let files = ino.map_or_else(|| self.all(), |ino| self.of_inode(ino));
        files.iter().try_for_each(|file| file.wait_for_release(interrupts))
    }
}
