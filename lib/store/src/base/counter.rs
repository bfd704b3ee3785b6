//! A counter for statistics, which any thread can add to without a lock.

use std::sync::atomic::{AtomicU64, Ordering};

/// A count that only grows. Its operations are relaxed, so do not use it to order other memory
/// accesses.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, count: u64) {
        self.0.fetch_add(count, Ordering::Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}
