//! Telling the kernel to drop the pages, names and attributes that it has cached.
//!
//! Dropping a name or a file's pages can block on the kernel's locks. A request may hold one of those
//! while it waits for the server, which in turn may be waiting for us to acknowledge a notice. So
//! such invalidations are queued, and a thread of their own delivers them.
//!
//! Invariants:
//! - Queueing never blocks, so it is safe while the inode table is locked.
//! - Queued invalidations reach the kernel in order.

use crate::base::{
    ino::{Ino, Tag},
    readers,
};
use fuser::Notifier;
use parking_lot::{Condvar, Mutex};
use std::{
    collections::VecDeque,
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

const WAIT_MAX: Duration = Duration::from_secs(1);

/// What the kernel is to drop.
pub(crate) enum Invalidation {
    /// An inode's attributes.
    Attributes(Ino),
    /// An inode's pages, and its attributes too. A directory's pages hold its listing.
    Pages(Ino),
    /// A name in a directory, or its knowledge that there is no such name.
    Name(Ino, Vec<u8>),
    /// Only its trust in a name: the kernel keeps the name, but looks it up again at the next use.
    /// If it is unchanged, a program whose working directory is below it keeps a valid path.
    ExpireName(Ino, Vec<u8>),
}

/// A place in the queue. The default is before all others.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

/// What all the trees of a mount share.
#[derive(Default)]
struct Shared {
    /// The invalidations that are yet to be taken, and the ticket of the last one ever queued.
    queue: Mutex<(VecDeque<(Tag, Invalidation)>, Ticket)>,
    queued: Condvar,
    /// The ticket of the last one that the kernel has had. It changes under the queue's lock.
    delivered: AtomicU64,
    progressed: Condvar,
    /// Set once the kernel has accepted the mount.
    notifier: OnceLock<Notifier>,
}

/// The kernel's cache of one tree. Some thread must run [`Self::deliver`].
#[derive(Clone, Default)]
pub(crate) struct KernelCache {
    shared: Arc<Shared>,
    tag: Tag,
}

impl KernelCache {
    /// The cache of another tree of the same mount.
    pub(crate) fn of_tree(&self, tag: Tag) -> Self {
        Self { shared: self.shared.clone(), tag }
    }

    pub(crate) fn tag(&self) -> Tag {
        self.tag
    }

    pub(crate) fn set_notifier(&self, notifier: Notifier) {
        self.shared.notifier.get_or_init(|| notifier);
    }

    /// Queues an invalidation, and returns without waiting for it.
    pub(crate) fn invalidate(&self, invalidation: Invalidation) -> Ticket {
        let (queue, last) = &mut *self.shared.queue.lock();
        queue.push_back((self.tag, invalidation));
        last.0 += 1;
        self.shared.queued.notify_one();
        *last
    }

    /// Delivers an invalidation on this thread. Use it only for attributes and for the pages of a
    /// directory or a symlink, which no request keeps locked for long, or on a thread that no
    /// request waits for.
    pub(crate) fn invalidate_now(&self, invalidation: &Invalidation) {
        self.shared.send(self.tag, invalidation);
    }

    pub(crate) fn is_delivered(&self, ticket: Ticket) -> bool {
        self.shared.delivered.load(SeqCst) >= ticket.0
    }

    /// Waits until the kernel has had an invalidation, and says whether it has. The wait must have
    /// a limit, because the current request may hold the kernel lock that is in the way.
    pub(crate) fn wait_for(&self, ticket: Ticket, limit: Duration) -> bool {
        if !self.is_delivered(ticket) {
            readers::before_waiting();
            let (mut queue, is_due) =
                (self.shared.queue.lock(), |_: &mut _| !self.is_delivered(ticket));
            self.shared.progressed.wait_while_for(&mut queue, is_due, limit);
        }
        self.is_delivered(ticket)
    }

    /// Waits for up to a second, until the kernel has had every invalidation queued so far.
    pub(crate) fn wait_for_invalidations(&self) {
        let last = self.shared.queue.lock().1;
        self.wait_for(last, WAIT_MAX);
    }

    /// Makes the kernel send us the pages of a range that were changed through `mmap`, and waits
    /// until it has. A `len` of `None` means to the end of the file.
    ///
    /// FUSE can ask for this only by invalidating the range, so its clean pages are dropped too.
    pub(crate) fn write_back(&self, ino: Ino, start: u64, len: Option<u64>) {
        readers::before_waiting();
        let (start, len) = (start.cast_signed(), len.unwrap_or(0).cast_signed());
        let _ = self.shared.notifier.wait().inval_inode(self.tag.join(ino), start, len);
    }

    /// Passes each queued invalidation to the kernel. It never returns.
    pub(crate) fn deliver(&self) {
        let Shared { queue, queued, delivered, progressed, .. } = &*self.shared;
        loop {
            let mut locked = queue.lock();
            queued.wait_while(&mut locked, |(waiting, _)| waiting.is_empty());
            let next = locked.0.pop_front();
            drop(locked);
            next.iter().for_each(|(tag, invalidation)| self.shared.send(*tag, invalidation));
            let _locked = queue.lock();
            delivered.fetch_add(1, SeqCst);
            progressed.notify_all();
        }
    }
}

impl Shared {
    fn send(&self, tag: Tag, invalidation: &Invalidation) {
        let kernel = self.notifier.wait();
        // An error is harmless: the kernel may have dropped the inode or the name already.
        let _ = match invalidation {
            // A negative offset leaves the pages alone, and a length of 0 means all of them.
            Invalidation::Attributes(ino) => kernel.inval_inode(tag.join(*ino), -1, 0),
            Invalidation::Pages(ino) => kernel.inval_inode(tag.join(*ino), 0, 0),
            Invalidation::Name(parent, name) => {
                kernel.inval_entry(tag.join(*parent), OsStr::from_bytes(name))
            }
            Invalidation::ExpireName(parent, name) => {
                let (parent, name) = (tag.join(*parent), OsStr::from_bytes(name));
                // An older kernel cannot expire a name, and must drop it.
                kernel.expire_entry(parent, name).or_else(|_| kernel.inval_entry(parent, name))
            }
        };
    }
}
