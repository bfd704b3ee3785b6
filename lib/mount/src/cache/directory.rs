//! What the mount knows of a directory's entries, and of the names that it lacks.

use crate::{base::ino::Ino, cache::kernel::Ticket};
use foldhash::{HashMap, HashSet};
use granta_client::Uptime;
use std::time::{Duration, Instant};

/// How long a directory counts as contended.
const CONTENTION_TIME: Duration = Duration::from_secs(10);

/// An entry of a directory.
#[derive(Clone, Copy)]
pub(super) struct Child {
    pub(super) ino: Ino,
    /// Whether notices keep the entry right. If not, the kernel has been given it, but a lookup
    /// must ask the server again.
    pub(super) is_current: bool,
}

/// Names that the kernel must drop because the lease ended early.
#[derive(Clone, Copy)]
pub(crate) struct Lapse {
    /// The invalidation of the last of them.
    pub(crate) ticket: Ticket,
    /// When the lease would have ended. The kernel distrusts them from then on anyway.
    pub(crate) expiry: Uptime,
}

#[derive(Default)]
pub(crate) struct Directory {
    /// Its known entries, by the hash of the name, which is all that a notice gives.
    pub(super) children: HashMap<u64, Child>,
    /// Names that it is known not to have.
    pub(super) absent: HashSet<Vec<u8>>,
    /// Until when the kernel may believe that of any of them.
    pub(super) absent_until: Option<Instant>,
    /// Whether `children` has every entry, so that a name that it lacks does not exist.
    is_complete: bool,
    /// Counts the calls of [`Self::mark_incomplete`].
    incomplete_count: u64,
    /// The last invalidation of a name in it that we dropped only to save memory.
    pub(super) dropping: Ticket,
    /// Until this has been delivered, the kernel may have a wrong name in it that another client
    /// has been told is right.
    pub(super) overdue: Ticket,
    /// A walk through it must wait until this is over.
    pub(super) lapse: Option<Lapse>,
    /// When another client last had to wait for the kernel to drop one of its names.
    pub(super) contended_at: Option<Instant>,
}

impl Directory {
    /// Whether all its entries are known, so that a lookup can answer ENOENT without the server.
    pub(crate) fn is_complete(&self) -> bool {
        self.is_complete
    }

    pub(crate) fn set_complete(&mut self, is_complete: bool) {
        self.is_complete = is_complete;
    }

    /// Records that the directory may have an entry that we do not know of.
    pub(crate) fn mark_incomplete(&mut self) {
        (self.incomplete_count, self.is_complete) = (self.incomplete_count + 1, false);
    }

    /// Changes at each [`Self::mark_incomplete`]. A listing has seen every entry only if this is
    /// the same at its end as at its start.
    pub(crate) fn incomplete_count(&self) -> u64 {
        self.incomplete_count
    }

    /// If so, the kernel should not cache the names that other clients would have to wait for.
    pub(super) fn is_contended(&self) -> bool {
        self.contended_at.is_some_and(|at| at.elapsed() < CONTENTION_TIME)
    }

    /// Forgets which names are absent, and returns those that the kernel may still have.
    pub(super) fn take_absent(&mut self) -> impl Iterator<Item = Vec<u8>> + use<> {
        let is_in_kernel = self.absent_until.take().is_some_and(|until| until > Instant::now());
        std::mem::take(&mut self.absent).into_iter().filter(move |_| is_in_kernel)
    }
}
