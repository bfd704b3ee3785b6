//! The main lock, which many readers can share without slowing one another down.
//!
//! Most holds last a few microseconds, and waking a sleeping thread takes much longer. So where
//! there are several processors, a thread that finds the lock taken polls it for a while first.

use crate::base::counter::Counter;
use crossbeam_utils::CachePadded;
use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::ops::{Deref, DerefMut};
use std::sync::PoisonError;
use std::thread;
use std::time::{Duration, Instant};

pub(crate) struct MainLock<T> {
    /// A writer takes this first, so that only one at a time competes with the readers.
    turn: CachePadded<Mutex<()>>,
    value: ShardedLock<T>,
    /// How many times a thread has found the lock taken, and how many of those have had it since.
    waits: CachePadded<[Counter; 2]>,
    /// For how long writers have held it.
    exclusive_nanos: CachePadded<Counter>,
    changed: Condvar,
    /// How long a thread polls before it sleeps.
    poll_time: Duration,
}

/// The lock, held exclusively.
pub(crate) struct Exclusive<'a, T> {
    value: ShardedLockWriteGuard<'a, T>,
    _turn: MutexGuard<'a, ()>,
    since: Instant,
    nanos: &'a Counter,
}

/// Like [`Exclusive`], for one part of what the lock guards.
pub(crate) struct Part<'a, T, P> {
    whole: Exclusive<'a, T>,
    get: fn(&T) -> &P,
    get_mut: fn(&mut T) -> &mut P,
}

impl<T> MainLock<T> {
    pub(crate) fn new(value: T) -> Self {
        let (turn, waits, exclusive_nanos, changed) = Default::default();
        let has_several = thread::available_parallelism().is_ok_and(|count| count.get() > 1);
        let poll_time = Duration::from_micros(if has_several { 100 } else { 0 });
        Self { turn, value: ShardedLock::new(value), waits, exclusive_nanos, changed, poll_time }
    }

    /// Takes the lock beside other readers.
    pub(crate) fn read(&self) -> ShardedLockReadGuard<'_, T> {
        // Stay out while a writer has the turn, so that its polling succeeds.
        let poll = || (!self.turn.is_locked()).then(|| self.value.try_read().ok()).flatten();
        poll().unwrap_or_else(|| self.wait(poll, || self.read_blocking()))
    }

    fn read_blocking(&self) -> ShardedLockReadGuard<'_, T> {
        self.value.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn write(&self) -> Exclusive<'_, T> {
        let turn = self.turn.try_lock();
        self.enter(turn.unwrap_or_else(|| self.wait(|| self.turn.try_lock(), || self.turn.lock())))
    }

    #[cfg(test)]
    pub(crate) fn try_write(&self) -> Option<ShardedLockWriteGuard<'_, T>> {
        self.value.try_write().ok()
    }

    /// Waits for the readers to leave.
    fn enter<'a>(&'a self, turn: MutexGuard<'a, ()>) -> Exclusive<'a, T> {
        let poll = || self.value.try_write().ok();
        let block = || self.value.write().unwrap_or_else(PoisonError::into_inner);
        let value = poll().or_else(|| self.poll_briefly(poll)).unwrap_or_else(block);
        Exclusive { value, _turn: turn, since: Instant::now(), nanos: &self.exclusive_nanos }
    }

    fn wait<G>(&self, poll: impl Fn() -> Option<G>, block: impl FnOnce() -> G) -> G {
        let [begun, ended] = &*self.waits;
        begun.add(1);
        let guard = self.poll_briefly(poll).unwrap_or_else(block);
        ended.add(1);
        guard
    }

    fn poll_briefly<G>(&self, poll: impl Fn() -> Option<G>) -> Option<G> {
        let started = Instant::now();
        loop {
            match poll() {
                None if started.elapsed() < self.poll_time => std::hint::spin_loop(),
                guard => return guard,
            }
        }
    }

    /// Returns once as many threads have had the lock as are waiting for it now. A job that runs
    /// step after step would otherwise take it again before they have woken, time after time.
    pub(crate) fn let_waiters_in(&self) {
        let [begun, ended] = &*self.waits;
        let ahead = begun.get();
        while ended.get() < ahead {
            thread::yield_now();
        }
    }

    /// Blocks while `condition` is true, but for no longer than `limit`. Returns false if the time
    /// ran out. The condition is tested again after each [`Self::wake_waiters`].
    pub(crate) fn wait_while(&self, condition: impl Fn(&T) -> bool, limit: Duration) -> bool {
        let is_true = |(): &mut ()| condition(&self.read_blocking());
        !self.changed.wait_while_for(&mut self.turn.lock(), is_true, limit).timed_out()
    }

    pub(crate) fn wake_waiters(&self) {
        self.changed.notify_all();
    }

    pub(crate) fn exclusive_time(&self) -> Duration {
        Duration::from_nanos(self.exclusive_nanos.get())
    }
}

impl<'a, T> Exclusive<'a, T> {
    pub(crate) fn part<P>(
        self,
        get: fn(&T) -> &P,
        get_mut: fn(&mut T) -> &mut P,
    ) -> Part<'a, T, P> {
        Part { whole: self, get, get_mut }
    }
}

impl<T> Drop for Exclusive<'_, T> {
    fn drop(&mut self) {
        self.nanos.add(self.since.elapsed().as_nanos() as u64);
    }
}

impl<T> Deref for Exclusive<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Exclusive<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl<T, P> Deref for Part<'_, T, P> {
    type Target = P;

    fn deref(&self) -> &P {
        (self.get)(&self.whole)
    }
}

impl<T, P> DerefMut for Part<'_, T, P> {
    fn deref_mut(&mut self) -> &mut P {
        (self.get_mut)(&mut self.whole)
    }
}
