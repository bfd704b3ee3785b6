//! What one client may have at once. `docs/operating.md` says what happens at each limit.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

/// For each listener, so that TCP clients cannot shut out the Unix socket.
pub(crate) const CONNECTIONS: usize = 1024;
/// 9pfuse holds a fid for every name that the kernel has cached.
pub(crate) const FIDS_PER_CONNECTION: usize = 1 << 20;
pub(crate) const FIDS: usize = 1 << 22;
/// Fids that keep bytes in memory: open control files and extended attributes.
pub(crate) const BUFFERS_PER_CONNECTION: usize = 256;
pub(crate) const TRANSACTIONS_PER_CONNECTION: usize = 128;
/// Requests that are waiting for the disk. At the limit, the connection is not read.
pub(crate) const WAITING_REQUESTS: usize = 64;
pub(crate) const WAITING_BYTES: usize = 4 << 20;
/// Replies gathered before they are sent. Nothing more is served until the socket takes them.
pub(crate) const OUTPUT_BYTES: usize = 256 << 10;
pub(crate) const WAITING_LOCKS_PER_CONNECTION: usize = 1024;
/// Then a blocking lock is answered "blocked", since only SIGKILL ends v9fs's wait for a reply.
pub(crate) const LOCK_WAIT_MAX: std::time::Duration = std::time::Duration::from_secs(1);
pub(crate) const LOCKS_PER_CONNECTION: usize = 1 << 16;
pub(crate) const LOCKS_PER_FILE: usize = 1 << 14;
/// The largest message before Tversion.
pub(crate) const MSIZE_INITIAL: u32 = 8192;

/// A bounded count of something in use.
#[derive(Clone)]
pub(crate) struct Budget {
    used: Arc<AtomicUsize>,
    limit: usize,
}

/// One unit of a [`Budget`], until it is dropped.
pub(crate) struct Permit(Arc<AtomicUsize>);

impl Budget {
    pub(crate) fn new(limit: usize) -> Self {
        Self { used: Arc::default(), limit }
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    pub(crate) fn take(&self) -> Option<Permit> {
        let permit = Permit(self.used.clone());
        (self.used.fetch_add(1, Ordering::Relaxed) < self.limit).then_some(permit)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Lifts the soft limit on open files, which is commonly below [`CONNECTIONS`].
pub(crate) fn raise_open_files() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// How long a TCP client that needs a capability may take to show one.
pub(crate) const ATTACH_TIME: std::time::Duration = std::time::Duration::from_secs(20);

/// glibc gives each thread a heap. The cache's pages are made on several threads, so each heap would
/// grow towards the size of the cache: with 32 MiB of it, fsd was seen at 65 MiB. Call this before
/// any thread starts.
#[expect(unsafe_code)]
pub(crate) fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [(libc::M_ARENA_MAX, 1), (libc::M_TOP_PAD, 2 << 20)] {
        // SAFETY: mallopt takes no pointers, and no other thread is using the allocator.
        unsafe { libc::mallopt(option, value) };
    }
}
