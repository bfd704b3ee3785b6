//! Long work on the image itself: scrubbing, compacting, growing and filling replicas.
//!
//! Invariants: only one such task runs at a time.

use crate::base::fault::Result;
use granta_store::{OpenError, Pace, Store, compact, grow, mirror, scrub};
use parking_lot::{Mutex, MutexGuard};
use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::Path,
    thread,
    time::{Duration, Instant},
};

/// The default rate of a scrub, which leaves disk bandwidth for clients.
const SCRUB_BYTES_PER_SECOND: u64 = 100 << 20;
/// How often a waiting task checks whether it has been cancelled.
const POLL: Duration = Duration::from_millis(50);

/// The lock that makes maintenance tasks run one at a time.
#[derive(Default)]
pub(crate) struct Maintenance(Mutex<()>);

/// The right to do maintenance, held until this is dropped. All its methods block.
pub(crate) struct Task<'a> {
    store: &'a Store,
    /// Returns false once the task is to be cancelled.
    is_wanted: &'a dyn Fn() -> bool,
    _guard: MutexGuard<'a, ()>,
}

impl Maintenance {
    /// Blocks until no other task is running, or until `is_wanted` returns false.
    pub(crate) fn begin<'a>(
        &'a self,
        store: &'a Store,
        is_wanted: &'a dyn Fn() -> bool,
    ) -> Result<Task<'a>, OpenError> {
        loop {
            match self.0.try_lock_for(POLL) {
                Some(guard) => return Ok(Task { store, is_wanted, _guard: guard }),
                None if is_wanted() => {}
                None => return Err(OpenError::Cancelled),
            }
        }
    }
}

impl Task<'_> {
    /// Verifies every block. A rate of 0 is no limit, and `None` is the default rate.
    pub(crate) fn scrub(&self, bytes_per_second: Option<u64>) -> Result<scrub::Report, OpenError> {
        let (rate, started) = (bytes_per_second.unwrap_or(SCRUB_BYTES_PER_SECOND), Instant::now());
        scrub::run(self.store, |report| {
            while rate > 0
                && report.checked_bytes as f64 > started.elapsed().as_secs_f64() * rate as f64
                && (self.is_wanted)()
            {
                thread::sleep(POLL / 10);
            }
            (self.is_wanted)()
        })
    }

    /// Attaches the replica at the path `image`, unless it is attached already, and fills it.
    pub(crate) fn add_mirror(&self, image: &[u8]) -> Result<scrub::Report, OpenError> {
        if !mirror::is_attached(self.store, &String::from_utf8_lossy(image)) {
            mirror::attach_path(self.store, Path::new(OsStr::from_bytes(image)))?;
        }
        self.sync_mirror(image)
    }

    /// Brings a replica up to date.
    pub(crate) fn sync_mirror(&self, image: &[u8]) -> Result<scrub::Report, OpenError> {
        let mut pace = Pace::new(self.store);
        mirror::resync(self.store, &String::from_utf8_lossy(image), |_| {
            pace.give_way(self.store);
            (self.is_wanted)()
        })
    }

    /// Stops keeping a replica at the path `image`.
    pub(crate) fn remove_mirror(&self, image: &[u8]) -> Result<(), OpenError> {
        mirror::remove(self.store, &String::from_utf8_lossy(image))
    }

    /// Enlarges the image to `size_bytes`.
    pub(crate) fn grow(&self, size_bytes: u64) -> Result<(), OpenError> {
        grow(self.store, size_bytes)
    }

    /// Gathers free space into long runs. Returns how many bytes it has moved.
    pub(crate) fn compact(&self) -> Result<u64, OpenError> {
        let mut pace = Pace::new(self.store);
        Ok(compact(self.store, &mut || {
            pace.give_way(self.store);
            (self.is_wanted)()
        })?)
    }
}
