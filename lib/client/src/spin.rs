//! Polling for a moment before sleeping.
//!
//! Waking an idle processor can cost more than a whole request does. But polling wastes processor
//! time if nothing comes, and delays us if other programs need the processor. So each failure
//! doubles the number of waits that go straight to sleep, and each success halves it.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

const BACKOFF_MAX: u32 = 256;

/// How many processors this process may use.
pub static PROCESSORS: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));

/// Decides whether one kind of wait polls. Races between threads only blur its guesses.
pub struct Spinner {
    limit: Duration,
    /// How many more waits are not to poll.
    skips: AtomicU32,
    /// What `skips` becomes after the next failure.
    backoff: AtomicU32,
}

/// One wait that polls.
pub struct Spin<'a>(&'a Spinner, Instant);

impl Spinner {
    /// `limit` is the longest that one wait polls.
    pub fn new(limit: Duration) -> Self {
        Self { limit, skips: 0.into(), backoff: 0.into() }
    }

    /// Returns `None` if this wait should sleep at once.
    pub fn start(&self) -> Option<Spin<'_>> {
        let skips = self.skips.load(Relaxed);
        self.skips.store(skips.saturating_sub(1), Relaxed);
        (skips == 0 && *PROCESSORS > 1).then(|| Spin(self, Instant::now()))
    }
}

impl Spin<'_> {
    /// Lets other threads run, and says whether to poll again.
    pub fn pause(&self) -> bool {
        thread::yield_now();
        self.1.elapsed() < self.0.limit
    }
}

impl Drop for Spin<'_> {
    fn drop(&mut self) {
        let Spinner { limit, skips, backoff } = self.0;
        let old = backoff.load(Relaxed);
        if self.1.elapsed() < *limit {
            backoff.store(old / 2, Relaxed);
        } else {
            skips.store(old, Relaxed);
            backoff.store((2 * old + 1).min(BACKOFF_MAX), Relaxed);
        }
    }
}
