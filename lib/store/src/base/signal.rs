//! Waking the background threads. Each has one [`Signal`], which anyone may raise.
//!
//! A thread usually waits a little after it is woken, so that more work can gather. An urgent
//! signal ends that wait.
//!
//! Invariants: only the waiting thread lowers a signal's level, and `Stop` is never lowered.

use parking_lot::{Condvar, Mutex};
use std::{
    sync::atomic::{AtomicU8, Ordering},
    time::Duration,
};

/// How much a background thread is needed, in rising order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Level {
    /// There is no work.
    Idle,
    /// There is work, which can wait for the thread's usual delay.
    Due,
    /// There is work that should start now.
    Urgent,
    /// The thread should exit.
    Stop,
}

/// A level that many threads raise and one thread waits on.
#[derive(Default)]
pub(crate) struct Signal {
    /// A [`Level`]. It is atomic so that raising a signal that is high enough already, as most
    /// steps do, takes no lock.
    level: AtomicU8,
    /// Held while the level changes, so that no wake-up is lost.
    lock: Mutex<()>,
    changed: Condvar,
}

impl Signal {
    /// Says that there is work, and whether it should skip its usual delay.
    pub(crate) fn raise(&self, urgent: bool) {
        self.raise_to(if urgent { Level::Urgent } else { Level::Due });
    }

    /// Raises the level and wakes the thread, unless the level is that high already.
    pub(crate) fn raise_to(&self, level: Level) {
        if !self.reaches(level) {
            let _guard = self.lock.lock();
            self.level.fetch_max(level as u8, Ordering::SeqCst);
            self.changed.notify_one();
        }
    }

    /// Whether the signal is at `level` or above.
    pub(crate) fn reaches(&self, level: Level) -> bool {
        self.level.load(Ordering::SeqCst) >= level as u8
    }

    /// Sleeps for `rest`, unless urgent work arrives first.
    pub(crate) fn rest(&self, rest: Duration) {
        self.changed.wait_while_for(&mut self.lock.lock(), |()| !self.reaches(Level::Urgent), rest);
    }

    /// Waits until there is work, and then for `delay` more unless the work is urgent. Resets the
    /// level, and returns whether the work is urgent. Returns `None` if the thread should stop.
    pub(crate) fn wait(&self, delay: Duration) -> Option<bool> {
        let mut guard = self.lock.lock();
        self.changed.wait_while(&mut guard, |()| !self.reaches(Level::Due));
        self.changed.wait_while_for(&mut guard, |()| !self.reaches(Level::Urgent), delay);
        let urgent = self.reaches(Level::Urgent);
        (!self.reaches(Level::Stop))
            .then(|| self.level.store(Level::Idle as u8, Ordering::SeqCst))?;
        Some(urgent)
    }
}

/// The signal of each background thread.
#[derive(Default)]
pub(crate) struct Signals {
    /// There are changes that are not durable yet.
    pub commit: Signal,
    /// There are changes that no checkpoint has written yet.
    pub checkpoint: Signal,
    /// The allocator's pool needs more cylinders.
    pub refill: Signal,
    /// There may be dead objects to free.
    pub reclaim: Signal,
    /// History may need thinning or sweeping, or should give up space.
    pub history: Signal,
    /// Data has been written that may need compressing.
    pub compress: Signal,
}
