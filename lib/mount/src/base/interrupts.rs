//! Waits that a signal to the calling program can interrupt.
//!
//! Few programs expect EINTR from a file. So a wait for the server ends only for a signal that
//! usually ends the program, such as Ctrl-C's, and only once the request has taken half a second.
//! The kernel's FUSE_INTERRUPT does not say which signal arrived, so we read that from `/proc`.

use crate::base::{caller, error::Result, readers};
use foldhash::HashMap;
use fuser::RequestId;
use parking_lot::{Mutex, MutexGuard};
use rustix::process::Signal;
use std::time::{Duration, Instant};
use tokio::sync::Notify;

/// How long a FUSE_INTERRUPT is remembered. fuser repeats it at least once a second while its
/// request is unanswered, so one that is this old belongs to a finished request.
const INTERRUPT_TTL: Duration = Duration::from_secs(10);
/// A request younger than this is never interrupted, so a responsive server never causes EINTR.
const GRACE_PERIOD: Duration = Duration::from_millis(500);
/// How often a wait checks for signals.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// The only signals that interrupt a wait for the server.
const TERMINATING_SIGNALS: [Signal; 5] =
    [Signal::HUP, Signal::INT, Signal::QUIT, Signal::KILL, Signal::TERM];

/// Whether one of [`TERMINATING_SIGNALS`] is pending for a thread, and not blocked. Returns `None`
/// if `/proc` does not show the thread, as when it is in another PID namespace.
///
/// A signal that has killed a program stays pending while the program's files are closed, so it
/// interrupts those closes too.
fn has_terminating_signal(thread: u32) -> Option<bool> {
    let status = caller::thread_status(thread)?;
    let mask = |name: &str| {
        status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix(name)?.trim(), 16).ok())
    };
    let pending = (mask("SigPnd:")? | mask("ShdPnd:")?) & !mask("SigBlk:")?;
    Some(TERMINATING_SIGNALS.iter().any(|signal| pending >> (signal.as_raw() - 1) & 1 != 0))
}

/// The requests that the kernel has asked to interrupt, and the ways to wait interruptibly.
#[derive(Default)]
pub(crate) struct Interrupts {
    /// When the latest FUSE_INTERRUPT for each request arrived.
    received: Mutex<HashMap<RequestId, Instant>>,
    timer: Notify,
}

impl Interrupts {
    /// Remembers a FUSE_INTERRUPT, and forgets those that have expired.
    pub(crate) fn record(&self, request: RequestId) {
        let mut received = self.received.lock();
        received.retain(|_, at| at.elapsed() < INTERRUPT_TTL);
        received.insert(request, Instant::now());
    }

    /// Whether the kernel has asked to interrupt a request, which it does for any signal.
    pub(crate) fn is_requested(&self, request: RequestId) -> bool {
        self.received.lock().contains_key(&request)
    }

    /// Interrupts the current request if its program has a terminating signal. Fails with EINTR if
    /// the request is interrupted, whether just now or earlier.
    pub(crate) fn check_signals(&self) -> Result<()> {
        if let Some(caller) = caller::current()
            && caller.received_at.elapsed() >= GRACE_PERIOD
            && has_terminating_signal(caller.thread)
                .unwrap_or_else(|| self.is_requested(caller.request))
        {
            caller::set_interrupted();
        }
        caller::check_interrupted()
    }

    /// Locks a mutex, or fails with EINTR. Use it where the holder may be waiting for the server.
    pub(crate) fn lock<'a, T>(&self, mutex: &'a Mutex<T>) -> Result<MutexGuard<'a, T>> {
        if let Some(guard) = mutex.try_lock() {
            return Ok(guard);
        }
        readers::before_waiting();
        loop {
            match mutex.try_lock_for(CHECK_INTERVAL) {
                Some(guard) => return Ok(guard),
                None => self.check_signals()?,
            }
        }
    }

    /// Awaits `work`, or drops it and fails with EINTR. Signals are noticed only while some thread
    /// runs [`Self::run_timer`].
    pub(crate) async fn wait<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                done = &mut work => return Ok(done),
                () = self.timer.notified() => self.check_signals()?,
            }
        }
    }

    /// Periodically wakes every [`Self::wait`] to check for signals, and never returns. One shared
    /// timer costs less than setting a timer for each request.
    pub(crate) async fn run_timer(&self) {
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            self.timer.notify_waiters();
        }
    }
}
