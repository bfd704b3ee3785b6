//! The programs whose requests are being served, and the signals that end their waits.

use crate::Result;
use foldhash::HashMap;
use fuser::RequestId;
use granta_wire::Errno;
use parking_lot::{Mutex, MutexGuard};
use rustix::process::Signal;
use std::{
    cell::Cell,
    fs,
    time::{Duration, Instant},
};
use tokio::sync::Notify;

/// fuser repeats an interrupt at least once a second, while its request is unanswered.
const INTERRUPT_LIFE: Duration = Duration::from_secs(10);
/// No signal ends a request that is younger, so a server that is answering never causes EINTR.
const GRACE: Duration = Duration::from_millis(500);
/// How often a wait looks for signals.
const PULSE: Duration = Duration::from_millis(250);
/// Few programs expect EINTR of a file, so no other signal ends a wait for the server.
const ENDING: [Signal; 5] = [Signal::HUP, Signal::INT, Signal::QUIT, Signal::KILL, Signal::TERM];

/// The user on whose behalf the kernel asks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct User(pub u32);

impl User {
    pub const ROOT: Self = Self(0);

    /// Whoever has made the mount.
    pub fn own() -> Self {
        Self(rustix::process::geteuid().as_raw())
    }
}

#[derive(Clone, Copy)]
pub struct Caller {
    pub request: RequestId,
    pub user: User,
    pub thread: u32,
    pub since: Instant,
}

#[derive(Clone, Copy)]
enum Serving {
    Nobody,
    Waiting(Caller),
    /// The rest of the request must fail too, or it could overtake the step that was given up.
    GivenUp,
}

thread_local! {
    static SERVING: Cell<Serving> = const { Cell::new(Serving::Nobody) };
}

fn serving<T>(whom: Serving, work: impl FnOnce() -> T) -> T {
    let outer = SERVING.replace(whom);
    let outcome = work();
    SERVING.set(outer);
    outcome
}

/// Does work whose waits a signal to the caller may end.
pub fn on_behalf<T>(caller: Caller, work: impl FnOnce() -> T) -> T {
    serving(Serving::Waiting(caller), work)
}

pub fn uninterrupted<T>(work: impl FnOnce() -> T) -> T {
    serving(Serving::Nobody, work)
}

/// The thread whose request this one is serving.
pub fn thread() -> Option<u32> {
    if let Serving::Waiting(caller) = SERVING.get() { Some(caller.thread) } else { None }
}

/// EINTR if a wait of this request has been given up.
pub fn confirm() -> Result<()> {
    if let Serving::GivenUp = SERVING.get() { Err(Errno::INTR) } else { Ok(()) }
}

/// `None` for a thread that we cannot see. A signal that has killed a program stays pending while that
/// closes its files.
fn is_told_to_end(thread: u32) -> Option<bool> {
    let status = fs::read(format!("/proc/{thread}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let mask = |name: &str| {
        status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix(name)?.trim(), 16).ok())
    };
    let pending = (mask("SigPnd:")? | mask("ShdPnd:")?) & !mask("SigBlk:")?;
    Some(ENDING.iter().any(|signal| pending >> (signal.as_raw() - 1) & 1 != 0))
}

/// The requests whose threads have a signal to take, and the ways to wait that heed them.
#[derive(Default)]
pub struct Interrupts {
    noted: Mutex<HashMap<RequestId, Instant>>,
    pulse: Notify,
}

impl Interrupts {
    pub fn note(&self, request: RequestId) {
        let mut all = self.noted.lock();
        all.retain(|_, noted| noted.elapsed() < INTERRUPT_LIFE);
        all.insert(request, Instant::now());
    }

    pub fn has(&self, request: RequestId) -> bool {
        self.noted.lock().contains_key(&request)
    }

    /// Gives up the request that this thread is serving, if its program has been told to end.
    pub fn heed(&self) -> Result<()> {
        if let Serving::Waiting(caller) = SERVING.get()
            && caller.since.elapsed() >= GRACE
            && is_told_to_end(caller.thread).unwrap_or_else(|| self.has(caller.request))
        {
            SERVING.set(Serving::GivenUp);
        }
        confirm()
    }

    /// Takes a lock whose holder may be waiting for the server.
    pub fn acquire<'a, T>(&self, mutex: &'a Mutex<T>) -> Result<MutexGuard<'a, T>> {
        loop {
            match mutex.try_lock_for(PULSE) {
                Some(guard) => return Ok(guard),
                None => self.heed()?,
            }
        }
    }

    pub async fn wait<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                done = &mut work => return Ok(done),
                () = self.pulse.notified() => self.heed()?,
            }
        }
    }

    /// Wakes all who [`Self::wait`], again and again. That costs less than a timer for each request.
    pub async fn beat(&self) {
        loop {
            tokio::time::sleep(PULSE).await;
            self.pulse.notify_waiters();
        }
    }
}
