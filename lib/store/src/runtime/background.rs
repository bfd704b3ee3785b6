//! The threads that commit, checkpoint, stock the pool, reclaim and thin history. Idle, they sleep for good.

use crate::base::error::{Error, Result};
use crate::base::signal::{Level, Signal, Signals};
use crate::engine::{checkpoint, commit, space, supply};
use crate::features::gc::reclaim;
use crate::features::history::maintenance;
use crate::runtime::pace::Pace;
use crate::store::handle::Store;
use std::{
    io,
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

const COMMIT_DELAY: Duration = Duration::from_secs(1);
const CHECKPOINT_DELAY: Duration = Duration::from_secs(5);
const HISTORY_DELAY: Duration = Duration::from_secs(5);
/// Lets a burst of deletions gather, so that each does not wake a thread.
const RECLAIM_DELAY: Duration = Duration::from_millis(10);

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
    Worker { name: "refill", signal: |s| &s.refill, delay: Duration::ZERO, work: refill },
    Worker { name: "reclaim", signal: |s| &s.reclaim, delay: RECLAIM_DELAY, work: reclaim },
    Worker { name: "history", signal: |s| &s.history, delay: HISTORY_DELAY, work: tend_history },
];

fn commit(store: &Store, urgent: bool) -> Result<()> {
    store.sync()?;
    if urgent {
        // More is probably coming; the seal can wait for a lull.
        store.engine.signals.commit.raise(false);
        return Ok(());
    }
    commit::seal(&store.engine)
}

fn checkpoint(store: &Store, _urgent: bool) -> Result<()> {
    checkpoint::run(&store.engine)?;
    if store.is_starved() {
        store.engine.signals.reclaim.raise(false);
    }
    Ok(())
}

fn refill(store: &Store, _urgent: bool) -> Result<()> {
    supply::refill(&store.engine, &mut store.engine.maps.lock(), 0)?;
    if space::needs_refill(&store.state()) {
        // The host is full, or the space is waiting for a checkpoint. Asking at once is futile.
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

fn reclaim(store: &Store, _urgent: bool) -> Result<()> {
    let mut pace = Pace::new(store);
    while !store.engine.signals.reclaim.reaches(Level::Stop) && reclaim::step(store)? {
        pace.give_way(store);
    }
    Ok(())
}

fn tend_history(store: &Store, _urgent: bool) -> Result<()> {
    let (signal, started, mut pace) =
        (&store.engine.signals.history, Instant::now(), Pace::new(store));
    let tended = maintenance::tend(store, &mut || {
        pace.give_way(store);
        !signal.reaches(Level::Stop)
    });
    // A sweep reads all of the past, so unless space is short, sweeps take a tenth of the time at most.
    let rest = 9 * started.elapsed();
    if space::is_crowded_by_history(&store.state()) {
        thread::sleep(Duration::from_millis(100));
    } else {
        signal.rest(rest);
    }
    tended.or_else(|error| if let Error::Abandoned = error { Ok(()) } else { Err(error) })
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
                while let Some(urgent) = (worker.signal)(&store.engine.signals).wait(worker.delay) {
                    if let Err(error) = (worker.work)(&store, urgent)
                        && store.engine.ensure_writable().is_ok()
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
        WORKERS.iter().for_each(|w| (w.signal)(&self.store.engine.signals).raise_to(Level::Stop));
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
