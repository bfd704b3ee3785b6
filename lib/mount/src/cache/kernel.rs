//! Telling the kernel to drop the pages, names and attributes that it has cached.
//!
//! An invalidation can block on the kernel's locks. A request may hold one of those while it waits
//! for the server, which in turn may be waiting for us to acknowledge a notice. So invalidations
//! are queued, and a thread of their own delivers them.
//!
//! Invariants:
//! - Queueing never blocks, so it is safe while the inode table is locked.
//! - Invalidations reach the kernel in the order in which they were queued.

use crate::base::ino::Ino;
use fuser::{INodeNo, Notifier};
use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    sync::{OnceLock, mpsc},
    time::Duration,
};

const BARRIER_TIMEOUT: Duration = Duration::from_secs(1);

/// What the kernel is to drop.
pub(crate) enum Invalidation {
    /// An inode's attributes.
    Attributes(Ino),
    /// An inode's pages, and its attributes too.
    Pages(Ino),
    /// A name in a directory.
    Name(Ino, Vec<u8>),
    /// Only its trust in a name: the kernel keeps the name, but looks it up again at the next use.
    /// If it is unchanged, a program whose working directory is below it keeps a valid path.
    ExpireName(Ino, Vec<u8>),
    /// Nothing. Dropping the sender tells a waiter that all earlier invalidations are done.
    Barrier(#[expect(dead_code, reason = "held for its drop")] mpsc::Sender<()>),
}

pub(crate) struct KernelCache {
    queue: mpsc::Sender<Invalidation>,
    /// Set once the kernel has accepted the mount.
    notifier: OnceLock<Notifier>,
}

/// The receiving end of a [`KernelCache`]'s queue.
pub(crate) struct InvalidationQueue(mpsc::Receiver<Invalidation>);

impl KernelCache {
    /// Some thread must run [`InvalidationQueue::deliver`] on the queue that this returns.
    pub(crate) fn new() -> (Self, InvalidationQueue) {
        let (queue, receiver) = mpsc::channel();
        (Self { queue, notifier: OnceLock::new() }, InvalidationQueue(receiver))
    }

    pub(crate) fn set_notifier(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    /// Queues an invalidation, and returns without waiting for it.
    pub(crate) fn invalidate(&self, invalidation: Invalidation) {
        // This cannot fail, because the thread that receives lives as long as the process.
        let _ = self.queue.send(invalidation);
    }

    /// Waits until the kernel has had every invalidation queued so far. It gives up after a second,
    /// because one may be blocked by a kernel lock that the current request holds.
    pub(crate) fn wait_for_invalidations(&self) {
        let (barrier, passed) = mpsc::channel();
        self.invalidate(Invalidation::Barrier(barrier));
        let _ = passed.recv_timeout(BARRIER_TIMEOUT);
    }

    /// Makes the kernel send us the pages of a range that were changed through `mmap`, and waits
    /// until it has. A `len` of `None` means to the end of the file.
    ///
    /// FUSE can ask for this only by invalidating the range, so its clean pages are dropped too.
    pub(crate) fn write_back(&self, ino: Ino, start: u64, len: Option<u64>) {
        let (start, len) = (start.cast_signed(), len.unwrap_or(0).cast_signed());
        let _ = self.notifier.wait().inval_inode(INodeNo(ino.0), start, len);
    }
}

impl InvalidationQueue {
    /// Passes each invalidation to the kernel, for as long as the [`KernelCache`] exists.
    pub(crate) fn deliver(self, kernel: &Notifier) {
        for invalidation in self.0 {
            // An error is harmless: the kernel may have dropped the inode or the name already.
            let _ = match invalidation {
                // A negative offset leaves the pages alone, and a length of 0 means all of them.
                Invalidation::Attributes(ino) => kernel.inval_inode(INodeNo(ino.0), -1, 0),
                Invalidation::Pages(ino) => kernel.inval_inode(INodeNo(ino.0), 0, 0),
                Invalidation::Name(parent, name) => {
                    kernel.inval_entry(INodeNo(parent.0), OsStr::from_bytes(&name))
                }
                Invalidation::ExpireName(parent, name) => {
                    let (parent, name) = (INodeNo(parent.0), OsStr::from_bytes(&name));
                    // An older kernel cannot expire a name, and must drop it.
                    kernel.expire_entry(parent, name).or_else(|_| kernel.inval_entry(parent, name))
                }
                Invalidation::Barrier(_) => Ok(()),
            };
        }
    }
}
