//! Stopping a call that the kernel may have led to the wrong object by an out-of-date name.
//!
//! A request that fails with ESTALE makes the kernel look its whole path up again, and trust none of
//! its cached names. The kernel retries only once, so the thread's next request is let through.
//!
//! Invariants:
//! - An open sees whatever any client has closed, renamed or removed before it, even if the kernel
//!   has not yet been told.

use crate::{
    base::{error::Result, ino::Ino, readers},
    cache::{directory::Lapse, inode::is_file},
    handles::open_files::OpenFiles,
    metadata::inodes::Inodes,
};
use foldhash::HashMap;
use granta_wire::{Errno, extension::Info};
use parking_lot::Mutex;
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

/// How long a walk through a directory waits for the kernel to drop a name.
const NAME_WAIT: Duration = Duration::from_millis(500);
/// How long after an ESTALE a thread's requests are taken to be the kernel's retry.
const REWALK_TIME: Duration = Duration::from_secs(1);

/// What a call does with the file at the end of its path.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Open,
    Change,
}

/// A call that the kernel is making for the second time.
struct Retry {
    purpose: Purpose,
    /// Whether its path has led to a file. A `link` then goes on to look up a name that is absent.
    has_found_file: bool,
}

pub(crate) struct StaleNames {
    inodes: Arc<Inodes>,
    open_files: Arc<OpenFiles>,
    /// The threads whose last call on a file was answered with ESTALE, and whose next is the retry.
    retrying: Mutex<HashMap<u32, Retry>>,
    /// The threads whose walk through a directory was answered with ESTALE, and when.
    rewalking: Mutex<HashMap<u32, Instant>>,
}

impl StaleNames {
    pub(crate) fn new(inodes: Arc<Inodes>, open_files: Arc<OpenFiles>) -> Self {
        let (retrying, rewalking) = Default::default();
        Self { inodes, open_files, retrying, rewalking }
    }

    /// Call this when a thread opens a file.
    pub(crate) fn check_open(&self, ino: Ino, thread: u32) -> Result<()> {
        self.check(ino, thread, Purpose::Open)
    }

    /// Call this when a thread links an inode, or sets its attributes or extended attributes.
    ///
    /// The request does not say whether it came by a path or by a descriptor, and the kernel would
    /// not retry the latter. So only a regular file that nobody here has open is checked.
    pub(crate) fn check_change(&self, ino: Ino, thread: u32) -> Result<()> {
        let is_file = is_file(self.inodes.table().get(ino)?.info());
        if is_file && !self.open_files.has(ino) {
            return self.check(ino, thread, Purpose::Change);
        }
        self.retrying.lock().remove(&thread);
        Ok(())
    }

    fn check(&self, ino: Ino, thread: u32, purpose: Purpose) -> Result<()> {
        let is_retry = self.retrying.lock().remove(&thread).is_some_and(|it| it.purpose == purpose);
        let may_be_stale = {
            let mut table = self.inodes.table();
            let inode = table.get(ino)?;
            inode.take_needs_revalidation() || (inode.is_cached() && !table.has_lease())
        };
        let has_rewalked =
            self.rewalking.lock().remove(&thread).is_some_and(|at| at.elapsed() < REWALK_TIME);
        if may_be_stale && !is_retry && !has_rewalked {
            self.retrying.lock().insert(thread, Retry { purpose, has_found_file: false });
            return Err(Errno::STALE);
        }
        Ok(())
    }

    /// Call this when the kernel asks for an inode's attributes, as it does before it walks through
    /// a directory. It waits until the kernel has no name there that it should have dropped.
    ///
    /// The thread may itself hold the lock that keeps the name from being dropped. So after a while
    /// this fails with ESTALE, once.
    pub(crate) fn check_walk(&self, ino: Ino, thread: u32) -> Result<()> {
        if !self.inodes.policy().hears_opens {
            self.await_lease();
        }
        let (lapse, overdue) = {
            let mut table = self.inodes.table();
            (table.lapse(ino), table.overdue(ino))
        };
        if let Some(Lapse { ticket, expiry }) = lapse {
            self.inodes.kernel().wait_for(ticket, expiry.remaining());
        }
        let Some(ticket) = overdue else { return Ok(()) };
        let is_retry = self.retrying.lock().contains_key(&thread) || {
            let mut rewalking = self.rewalking.lock();
            rewalking.retain(|_, at| at.elapsed() < REWALK_TIME);
            rewalking.contains_key(&thread)
        };
        if is_retry || self.inodes.kernel().wait_for(ticket, NAME_WAIT) {
            return Ok(());
        }
        self.rewalking.lock().insert(thread, Instant::now());
        Err(Errno::STALE)
    }

    /// Gives a server that can be reached a moment to renew the lease.
    fn await_lease(&self) {
        let started = Instant::now();
        while !self.inodes.table().has_lease()
            && !self.inodes.session().status().is_down()
            && started.elapsed() < NAME_WAIT
        {
            readers::sleep(NAME_WAIT / 100);
        }
    }

    /// Call this with the outcome of each lookup, since a retry can end without reaching its file.
    pub(crate) fn note_lookup(&self, thread: u32, found: Option<&Info>) {
        let mut retrying = self.retrying.lock();
        let Some(retry) = retrying.get_mut(&thread) else { return };
        retry.has_found_file |= found.is_some_and(is_file);
        if found.is_none() && !retry.has_found_file {
            retrying.remove(&thread);
        }
    }
}
