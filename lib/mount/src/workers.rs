//! The threads that serve the kernel's requests.
//!
//! A request is served by the thread that has read it, which is fastest. The last free reader hands its
//! requests to a pool instead. So however many wait for the server, the kernel is still heard.

use std::{
    io,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};
use tokio::runtime::{Builder, Runtime};

/// The threads that read `/dev/fuse`.
pub const READERS: usize = 9;
const POOL_THREADS_MAX: usize = 4096;

pub struct Workers {
    busy_readers: AtomicUsize,
    pool: Runtime,
}

/// A reader that may wait, until this is dropped.
pub struct Busy<'a>(&'a AtomicUsize);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Workers {
    pub fn new() -> io::Result<Self> {
        let pool = Builder::new_current_thread().max_blocking_threads(POOL_THREADS_MAX).build()?;
        Ok(Self { busy_readers: 0.into(), pool })
    }

    /// `None` for the last free reader.
    pub fn occupy_reader(&self) -> Option<Busy<'_>> {
        let busy = Busy(&self.busy_readers);
        (self.busy_readers.fetch_add(1, Relaxed) < READERS - 1).then_some(busy)
    }

    pub fn hand_off(&self, work: impl FnOnce() + Send + 'static) {
        self.pool.spawn_blocking(work);
    }
}
