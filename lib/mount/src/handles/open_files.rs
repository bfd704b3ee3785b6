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
use std::{collections::BTreeSet, sync::Arc};

#[derive(Default)]
pub(crate) struct OpenFiles(Mutex<Lists>);

#[derive(Default)]
struct Lists {
    next_handle: u64,
    files: HashMap<u64, Listed>,
    /// The inode and the handle of each of those.
    by_inode: BTreeSet<(Ino, u64)>,
    /// For an inode and a thread, the handle of that thread's latest open of it for writing.
    latest_writers: HashMap<(Ino, u32), u64>,
}

struct Listed {
    file: Arc<OpenFile>,
    /// The thread under which the file was entered in `latest_writers`.
    writer: Option<u32>,
}

impl Lists {
    fn of_inode(&self, ino: Ino) -> impl Iterator<Item = &Arc<OpenFile>> {
        let handles = self.by_inode.range((ino, 0)..=(ino, u64::MAX));
        handles.filter_map(|(_, handle)| Some(&self.files.get(handle)?.file))
    }
}

impl OpenFiles {
    /// Lists a file, and returns its handle. Give the thread that opened it as `opener`, for
    /// [`Self::take_latest_writer`] to find it.
    pub(crate) fn insert(&self, file: OpenFile, opener: Option<u32>) -> u64 {
        let mut lists = self.0.lock();
        let (handle, writer) = (lists.next_handle, opener.filter(|_| file.is_writable()));
        lists.next_handle += 1;
        if let Some(thread) = writer {
            lists.latest_writers.insert((file.ino(), thread), handle);
        }
        lists.by_inode.insert((file.ino(), handle));
        lists.files.insert(handle, Listed { file: file.into(), writer });
        debug_assert_eq!(lists.files.len(), lists.by_inode.len());
        handle
    }

    pub(crate) fn remove(&self, handle: u64) {
        let mut lists = self.0.lock();
        let Some(Listed { file, writer }) = lists.files.remove(&handle) else { return };
        lists.by_inode.remove(&(file.ino(), handle));
        if let Some(key) = writer.map(|thread| (file.ino(), thread))
            && lists.latest_writers.get(&key) == Some(&handle)
        {
            lists.latest_writers.remove(&key);
        }
    }

    pub(crate) fn get(&self, handle: u64) -> Result<Arc<OpenFile>> {
        self.0.lock().files.get(&handle).map(|listed| listed.file.clone()).ok_or(Errno::BADF)
    }

    pub(crate) fn all(&self) -> Vec<Arc<OpenFile>> {
        self.0.lock().files.values().map(|listed| listed.file.clone()).collect()
    }

    pub(crate) fn inodes(&self) -> HashSet<Ino> {
        self.0.lock().by_inode.iter().map(|&(ino, _)| ino).collect()
    }

    pub(crate) fn has(&self, ino: Ino) -> bool {
        self.0.lock().of_inode(ino).next().is_some()
    }

    /// An open file of this inode that is being written, and so has a close yet to come.
    pub(crate) fn unclosed_writer(&self, ino: Ino) -> Option<Arc<OpenFile>> {
        self.0.lock().of_inode(ino).find(|file| file.is_writable() && !file.was_closed()).cloned()
    }

    pub(crate) fn with_handles(&self) -> Vec<(u64, Arc<OpenFile>)> {
        self.0.lock().files.iter().map(|(&handle, listed)| (handle, listed.file.clone())).collect()
    }

    pub(crate) fn of_inode(&self, ino: Ino) -> Vec<Arc<OpenFile>> {
        self.0.lock().of_inode(ino).cloned().collect()
    }

    /// The handle of a thread's latest open of an inode for writing. It is returned only once.
    ///
    /// For O_TRUNC, the kernel follows the open with a truncation that names no handle. This finds
    /// the open file that it belongs to, which must get an error if the truncation is lost.
    pub(crate) fn take_latest_writer(&self, ino: Ino, thread: u32) -> Option<u64> {
        self.0.lock().latest_writers.remove(&(ino, thread))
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
