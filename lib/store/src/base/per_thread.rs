//! State that threads change often, kept apart so that their processors share no cache line.

use crate::base::counter::Counter;
use crossbeam_utils::CachePadded;
use std::sync::atomic::{AtomicUsize, Ordering};

/// How many copies there are. Further threads share them, which is slower but still right.
const COPIES: usize = 16;

/// A copy of `T` for each thread.
#[derive(Default)]
pub(crate) struct PerThread<T>(Box<[CachePadded<T>; COPIES]>);

impl<T> PerThread<T> {
    /// The calling thread's copy.
    pub(crate) fn own(&self) -> &T {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static INDEX: usize = THREADS.fetch_add(1, Ordering::Relaxed) % COPIES);
        &self.0[INDEX.with(|index| *index)]
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|copy| &**copy)
    }
}

impl PerThread<Counter> {
    pub(crate) fn sum(&self) -> u64 {
        self.all().map(Counter::get).sum()
    }
}
