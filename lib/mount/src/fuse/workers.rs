//! The threads that serve the kernel's requests.
//!
//! A request is normally served by the thread that read it from `/dev/fuse`, which saves a context
//! switch. The last free reader hands its requests to a thread pool instead. `base::readers` decides
//! which of the free ones are reading.
//!
//! Invariants:
//! - At least one reader is not waiting for the server. So interrupts, and requests that the cache
//!   can answer, are still read during an outage.

use std::{
    io,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};
use tokio::runtime::{Builder, Runtime};

/// How many threads read `/dev/fuse`.
pub(crate) const READERS: usize = 9;
const POOL_THREADS_MAX: usize = 4096;

pub(crate) struct Workers {
    busy_readers: AtomicUsize,
    /// Only its pool of blocking threads is used. That grows and shrinks with demand.
    pool: Runtime,
}

/// Counts a reader as busy, and so allowed to block, until this is dropped.
pub(crate) struct BusyReader<'a>(&'a AtomicUsize);

impl Drop for BusyReader<'_> {
    fn drop(&mut self) {
        let busy_readers = self.0.fetch_sub(1, Relaxed);
        debug_assert!(busy_readers > 0);
    }
}

impl Workers {
    pub(crate) fn new() -> io::Result<Self> {
        let pool = Builder::new_current_thread().max_blocking_threads(POOL_THREADS_MAX).build()?;
        Ok(Self { busy_readers: 0.into(), pool })
    }

    /// Lets the calling reader serve a request itself. Returns `None` if it is the last free one.
    pub(crate) fn occupy_reader(&self) -> Option<BusyReader<'_>> {
        let busy = BusyReader(&self.busy_readers);
        (self.busy_readers.fetch_add(1, Relaxed) < READERS - 1).then_some(busy)
    }

    /// Runs `work` on a thread of the pool, without waiting for it.
    pub(crate) fn hand_off(&self, work: impl FnOnce() + Send + 'static) {
        self.pool.spawn_blocking(work);
    }
}
