//! The limits that keep one client from using up the server, the counters that enforce them, and
//! the limits of the process itself. `docs/reference/limits.md` says what happens at each limit.
//!
//! Invariants: a [`Budget`] never has more permits out than its limit.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

/// Open connections. Each listener has this many, so that TCP clients cannot shut out those of the
/// Unix socket.
pub(crate) const CONNECTIONS: usize = 1024;
/// Fids (9P file handles) of one connection. It is high because 9pfuse holds a fid for every name
/// that the kernel has cached.
pub(crate) const FIDS_PER_CONNECTION: usize = 1 << 20;
/// Fids of all connections together.
pub(crate) const FIDS: usize = 1 << 22;
/// Fids that keep bytes in memory: open control files and extended attributes.
pub(crate) const BUFFERS_PER_CONNECTION: usize = 256;
/// Transactions of one connection. Failed ones are forgotten to make room for a new one.
pub(crate) const TRANSACTIONS_PER_CONNECTION: usize = 128;
/// Requests of one connection that are waiting for the disk or for another member. At the limit,
/// fsd stops reading from the connection.
pub(crate) const WAITING_REQUESTS: usize = 64;
/// Memory that those requests may hold, in their messages and in the data being read for them.
pub(crate) const WAITING_BYTES: usize = 4 << 20;
/// Bytes of replies that are gathered before they must be sent. The connection is served no further
/// until the socket has taken them.
pub(crate) const OUTPUT_BYTES: usize = 256 << 10;
/// Requests of one connection that are waiting for a lock. Any more are answered "blocked" at once.
pub(crate) const WAITING_LOCKS_PER_CONNECTION: usize = 1024;
/// How long a blocking lock request waits. It is then answered "blocked", and the client asks
/// again. The wait is short because only SIGKILL can interrupt a program while Linux's 9P client
/// waits for a reply.
pub(crate) const LOCK_WAIT_MAX: std::time::Duration = std::time::Duration::from_secs(1);
/// How long another member's read of a watch waits. It is then refused with EAGAIN, and that member
/// asks again unless its client has given up.
pub(crate) const PEER_READ_WAIT_MAX: std::time::Duration = std::time::Duration::from_millis(250);
/// Watches of all connections together.
pub(crate) const WATCHES: usize = 1024;
/// Byte-range locks that one connection holds.
pub(crate) const LOCKS_PER_CONNECTION: usize = 1 << 16;
/// Byte-range locks on one file, of all clients together.
pub(crate) const LOCKS_PER_FILE: usize = 1 << 14;
/// The largest message, in bytes, until Tversion has negotiated a size.
pub(crate) const MSIZE_INITIAL: u32 = 8192;

/// Counts how many of something are in use, up to a limit. Clones share the count.
#[derive(Clone)]
pub(crate) struct Budget {
    used: Arc<AtomicUsize>,
    limit: usize,
}

/// One unit of a [`Budget`]. Dropping it gives the unit back.
pub(crate) struct Permit(Arc<AtomicUsize>);

impl Budget {
    pub(crate) fn new(limit: usize) -> Self {
        Self { used: Arc::default(), limit }
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    /// Takes one unit, or returns `None` at the limit.
    pub(crate) fn take(&self) -> Option<Permit> {
        // The permit is made first, so that on failure its drop undoes the increment.
        let permit = Permit(self.used.clone());
        (self.used.fetch_add(1, Ordering::Relaxed) < self.limit).then_some(permit)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let used = self.0.fetch_sub(1, Ordering::Relaxed);
        debug_assert!(used > 0, "every permit is counted in its budget");
    }
}

/// Raises the soft limit on open files to the hard one, since it is often below [`CONNECTIONS`].
pub(crate) fn raise_open_files() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// How long a TCP client that needs a capability may stay connected without presenting one.
pub(crate) const ATTACH_TIME: std::time::Duration = std::time::Duration::from_secs(20);

/// Makes all threads allocate from one heap. Call this before any thread starts.
///
/// By default glibc gives each thread a heap. The cache's pages are allocated on several threads,
/// so each heap would grow towards the size of the cache: a 32 MiB cache made fsd use 65 MiB.
#[expect(unsafe_code)]
pub(crate) fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [(libc::M_ARENA_MAX, 1), (libc::M_TOP_PAD, 2 << 20)] {
        // SAFETY: mallopt takes no pointers, and no other thread is using the allocator.
        unsafe { libc::mallopt(option, value) };
    }
}
