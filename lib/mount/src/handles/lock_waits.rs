//! The requests on this mount that are waiting for a lock. An unlock here wakes them at once, and
//! a circle of processes that wait for one another's `fcntl` locks is found.
//!
//! Invariants: a deadlock is reported only if each process in it was seen to be blocked after all of
//! them had begun to wait, and only to the one that began last.

use crate::{base::ino::Ino, handles::locks::LockHolder};
use foldhash::HashMap;
use parking_lot::Mutex;
use std::{
    thread::{self, Thread, ThreadId},
    time::Instant,
};

struct Wait {
    thread: Thread,
    ino: Ino,
    holder: LockHolder,
    since: Instant,
    /// The owner of a lock that is in the way, and a time at or after which it was.
    blocker: Option<(u64, Instant)>,
}

#[derive(Default)]
pub(crate) struct LockWaits(Mutex<HashMap<ThreadId, Wait>>);

/// Lists the current thread as waiting, until this is dropped.
pub(crate) struct Waiting<'a>(&'a LockWaits, ThreadId);

impl LockWaits {
    pub(crate) fn begin(&self, ino: Ino, holder: LockHolder) -> Waiting<'_> {
        let thread = thread::current();
        let (id, since) = (thread.id(), Instant::now());
        self.0.lock().insert(id, Wait { thread, ino, holder, since, blocker: None });
        Waiting(self, id)
    }

    /// Unparks the threads that wait for a lock on an inode.
    pub(crate) fn wake(&self, ino: Ino) {
        self.0.lock().values().filter(|wait| wait.ino == ino).for_each(|wait| wait.thread.unpark());
    }
}

impl Waiting<'_> {
    pub(crate) fn is_alone(&self) -> bool {
        self.0.0.lock().len() == 1
    }

    /// Records whose lock was in the way at or after `seen_at`, and says whether that is a deadlock.
    pub(crate) fn is_deadlocked_by(&self, owner: u64, seen_at: Instant) -> bool {
        let mut waits = self.0.0.lock();
        waits.entry(self.1).and_modify(|wait| wait.blocker = Some((owner, seen_at)));
        let Some(own) = waits.get(&self.1) else { return false };
        let mut blocker = owner;
        for _ in 0..waits.len() {
            // Within one process, another thread may yet unlock.
            let next = waits.values().find(|wait| {
                wait.holder.owner == blocker
                    && wait.holder.pid != own.holder.pid
                    && wait.since <= own.since
            });
            match next.and_then(|wait| wait.blocker).filter(|&(_, at)| at >= own.since) {
                Some((owner, _)) if owner == own.holder.owner => return true,
                Some((owner, _)) => blocker = owner,
                None => break,
            }
        }
        false
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}
