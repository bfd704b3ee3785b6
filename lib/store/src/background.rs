//! The threads that commit, checkpoint, stock the pool, reclaim and thin history. Idle, they sleep for good.

use crate::{Result, Store, checkpoint, history, objects::reclaim, space};
use parking_lot::{Condvar, Mutex};
use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

const COMMIT_DELAY: Duration = Duration::from_secs(1);
const CHECKPOINT_DELAY: Duration = Duration::from_secs(5);
const HISTORY_DELAY: Duration = Duration::from_secs(5);
/// Lets a burst of deletions gather, so that each does not wake a thread.
const RECLAIM_DELAY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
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
    pub fn raise(&self, urgent: bool) {
        self.raise_to(if urgent { Level::Urgent } else { Level::Due });
    }

    fn raise_to(&self, level: Level) {
        if !self.reaches(level) {
            let _guard = self.lock.lock();
            self.level.fetch_max(level as u8, Ordering::SeqCst);
            self.changed.notify_one();
        }
    }

    fn reaches(&self, level: Level) -> bool {
        self.level.load(Ordering::SeqCst) >= level as u8
    }

    /// Waits for work and then for `delay`. Says whether the work is urgent, or `None` to stop.
    fn wait(&self, delay: Duration) -> Option<bool> {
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
    pub stock: Signal,
    pub reclaim: Signal,
    pub history: Signal,
}

/// Slows a long job down while clients are active. A rest lasts until they pause, or have made so
/// many requests that those which the job delays are well under one in a hundred.
pub struct Pace {
    client_steps: u64,
    since: Instant,
}

impl Pace {
    const WORK: Duration = Duration::from_millis(1);
    const NAP: Duration = Duration::from_millis(2);
    const NAPS_MAX: u32 = 20;
    const REST_STEPS: u64 = 1000;

    pub fn new(store: &Store) -> Self {
        Self { client_steps: store.client_steps.get(), since: Instant::now() }
    }

    pub fn give_way(&mut self, store: &Store) {
        if self.since.elapsed() >= Self::WORK {
            let (mut seen, first) = (self.client_steps, store.client_steps.get());
            for _ in 0..Self::NAPS_MAX {
                let steps = store.client_steps.get();
                if std::mem::replace(&mut seen, steps) == steps || steps - first >= Self::REST_STEPS
                {
                    break;
                }
                thread::sleep(Self::NAP);
            }
            *self = Self::new(store);
        }
    }
}

struct Worker {
    name: &'static str,
    signal: fn(&Signals) -> &Signal,
    delay: Duration,
    work: fn(&Store, bool) -> Result<()>,
}

const WORKERS: [Worker; 5] = [
    Worker { name: "commit", signal: |s| &s.commit, delay: COMMIT_DELAY, work: commit },
    Worker {
        name: "checkpoint",
        signal: |s| &s.checkpoint,
        delay: CHECKPOINT_DELAY,
        work: checkpoint,
    },
    Worker { name: "stock", signal: |s| &s.stock, delay: Duration::ZERO, work: stock },
    Worker { name: "reclaim", signal: |s| &s.reclaim, delay: RECLAIM_DELAY, work: reclaim },
    Worker { name: "history", signal: |s| &s.history, delay: HISTORY_DELAY, work: tend_history },
];

fn commit(store: &Store, urgent: bool) -> Result<()> {
    store.sync()?;
    if urgent {
        // More is probably coming; the seal can wait for a lull.
        store.signals.commit.raise(false);
        return Ok(());
    }
    crate::commit::seal(store)
}

fn checkpoint(store: &Store, _urgent: bool) -> Result<()> {
    checkpoint::run(store)?;
    if store.is_starved() {
        store.signals.reclaim.raise(false);
    }
    Ok(())
}

fn stock(store: &Store, _urgent: bool) -> Result<()> {
    space::stock(store, &mut store.atlas.lock(), 0)?;
    if space::needs_stock(&store.state.lock()) {
        // The host is full, or the space is waiting for a checkpoint. Asking at once is futile.
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

fn reclaim(store: &Store, _urgent: bool) -> Result<()> {
    let mut pace = Pace::new(store);
    while !store.signals.reclaim.reaches(Level::Stop) && reclaim::step(store)? {
        pace.give_way(store);
    }
    Ok(())
}

fn tend_history(store: &Store, _urgent: bool) -> Result<()> {
    let (signal, started, mut pace) = (&store.signals.history, Instant::now(), Pace::new(store));
    let tended = history::tend(store, &mut || {
        pace.give_way(store);
        !signal.reaches(Level::Stop)
    });
    // A sweep reads all of the past, so unless space is short, sweeps take a tenth of the time at most.
    let rest = 9 * started.elapsed();
    if space::is_crowded_by_history(&store.state.lock()) {
        thread::sleep(Duration::from_millis(100));
    } else {
        signal.changed.wait_while_for(
            &mut signal.lock.lock(),
            |()| !signal.reaches(Level::Urgent),
            rest,
        );
    }
    tended.or_else(|error| if let crate::Error::Abandoned = error { Ok(()) } else { Err(error) })
}

/// The running threads. Dropping this stops them.
pub struct Background {
    store: Arc<Store>,
    threads: Vec<JoinHandle<()>>,
}

impl Background {
    pub fn start(store: &Arc<Store>) -> io::Result<Self> {
        let mut background = Self { store: store.clone(), threads: Vec::new() };
        for worker in &WORKERS {
            let store = store.clone();
            let thread = thread::Builder::new().name(worker.name.into()).spawn(move || {
                while let Some(urgent) = (worker.signal)(&store.signals).wait(worker.delay) {
                    if let Err(error) = (worker.work)(&store, urgent)
                        && store.ensure_writable().is_ok()
                    {
                        tracing::error!(%error, job = worker.name, "background work failed");
                    }
                }
            });
            background.threads.push(thread?);
        }
        Ok(background)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        WORKERS.iter().for_each(|w| (w.signal)(&self.store.signals).raise_to(Level::Stop));
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
