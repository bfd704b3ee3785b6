//! TODO

use parking_lot::{Condvar, Mutex};
use std::{
    sync::atomic::{AtomicU8, Ordering},
    time::Duration,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Level {
    Idle,
    Due,
    Urgent,
    Stop,
}

#[derive(Default)]
pub(crate) struct Signal {
    level: AtomicU8,
    lock: Mutex<()>,
    changed: Condvar,
}

impl Signal {
    /// Says that there is work, and whether it should skip its usual delay.
    pub(crate) fn raise(&self, urgent: bool) {
        self.raise_to(if urgent { Level::Urgent } else { Level::Due });
    }

    pub(crate) fn raise_to(&self, level: Level) {
        if !self.reaches(level) {
            let _guard = self.lock.lock();
            self.level.fetch_max(level as u8, Ordering::SeqCst);
            self.changed.notify_one();
        }
    }

    pub(crate) fn reaches(&self, level: Level) -> bool {
        self.level.load(Ordering::SeqCst) >= level as u8
    }

    /// Sleeps for `rest`, unless urgent work arrives first.
    pub(crate) fn rest(&self, rest: Duration) {
        self.changed.wait_while_for(&mut self.lock.lock(), |()| !self.reaches(Level::Urgent), rest);
    }

    /// Waits for work and then for `delay`. Says whether the work is urgent, or `None` to stop.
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

#[derive(Default)]
pub(crate) struct Signals {
    pub commit: Signal,
    pub checkpoint: Signal,
    pub refill: Signal,
    pub reclaim: Signal,
    pub history: Signal,
}
