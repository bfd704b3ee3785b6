//! The store's background threads. They commit, write checkpoints, refill the pool of space
//! preallocated on the host, reclaim dead objects, thin history, and compress.
//!
//! Each sleeps until its signal is raised, so an idle store does no work. It then waits for its
//! delay, to let more work gather, unless the signal is urgent.

use crate::base::error::{Error, Result};
use crate::base::signal::{Level, Signal, Signals};
use crate::engine::{checkpoint, commit, space, supply};
use crate::features::compressor::rounds;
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

/// How long a change waits to be made durable, if no client asks for that sooner.
const COMMIT_DELAY: Duration = Duration::from_secs(1);
/// How long a commit waits for a checkpoint, unless the log or the cache is filling up.
const CHECKPOINT_DELAY: Duration = Duration::from_secs(5);
/// How long the upkeep of history waits, once there is some to do.
const HISTORY_DELAY: Duration = Duration::from_secs(5);
/// Lets a burst of deletions gather, so that each does not wake a thread.
const RECLAIM_DELAY: Duration = Duration::from_millis(10);

/// The pause between the compressor's rounds.
const COMPRESS_DELAY: Duration = Duration::from_secs(1);
/// How many whole rounds data must have gone unchanged before it is compressed. By then it has been
/// committed, and so has blocks.
const COMPRESS_RESTS: u64 = 3;

/// The description of one thread.
struct Worker {
    name: &'static str,
    /// Picks the signal that wakes it.
    signal: fn(&Signals) -> &Signal,
    /// How long it waits after a signal that is not urgent.
    delay: Duration,
    /// One round of its job. The flag says whether the signal was urgent.
    work: fn(&Store, bool) -> Result<()>,
}

const WORKERS: [Worker; 6] = [
    Worker { name: "commit", signal: |s| &s.commit, delay: COMMIT_DELAY, work: commit },
    Worker {
        name: "checkpoint",
        signal: |s| &s.checkpoint,
        delay: CHECKPOINT_DELAY,
        work: checkpoint,
    },
    Worker { name: "refill", signal: |s| &s.refill, delay: Duration::ZERO, work: refill },
    Worker { name: "reclaim", signal: |s| &s.reclaim, delay: RECLAIM_DELAY, work: reclaim },
    Worker {
        name: "history",
        signal: |s| &s.history,
        delay: HISTORY_DELAY,
        work: maintain_history,
    },
    Worker { name: "compress", signal: |s| &s.compress, delay: COMPRESS_DELAY, work: compress },
];

/// Makes all changes durable. When things are quiet it also seals the log: it records that the last
/// commit was complete, so that recovery would notice damage to it.
fn commit(store: &Store, urgent: bool) -> Result<()> {
    store.sync()?;
    if urgent {
        // More commits are probably coming, so leave the seal to a later round.
        store.engine.signals.commit.raise(false);
        return Ok(());
    }
    commit::seal(&store.engine)
}

/// Writes a checkpoint. That releases freed blocks, so a reclaimer that lacked room is woken.
fn checkpoint(store: &Store, _urgent: bool) -> Result<()> {
    checkpoint::run(&store.engine)?;
    if store.is_starved() {
        store.engine.signals.reclaim.raise(false);
    }
    Ok(())
}

/// Preallocates more cylinders on the host, so that writers need not wait for that.
fn refill(store: &Store, _urgent: bool) -> Result<()> {
    supply::refill(&store.engine, &mut store.engine.maps.lock(), 0)?;
    if space::needs_refill(&store.state()) {
        // The host is full, or the space is waiting for a checkpoint. Trying again at once would
        // only spin.
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

/// Frees dead objects until none is left, pausing for clients.
fn reclaim(store: &Store, _urgent: bool) -> Result<()> {
    let mut pace = Pace::new(store);
    while !store.engine.signals.reclaim.reaches(Level::Stop) && reclaim::step(store)? {
        pace.give_way(store);
    }
    Ok(())
}

/// Thins and sweeps history, pausing for clients, and then rests.
fn maintain_history(store: &Store, _urgent: bool) -> Result<()> {
    let (signal, started, mut pace) =
        (&store.engine.signals.history, Instant::now(), Pace::new(store));
    let tended = maintenance::maintain(store, &mut || {
        pace.give_way(store);
        !signal.reaches(Level::Stop)
    });
    // A sweep reads all of the past. So unless space is short, the thread rests nine times as long
    // as it worked, and takes at most a tenth of the time.
    let rest = 9 * started.elapsed();
    if space::is_crowded_by_history(&store.state()) {
        thread::sleep(Duration::from_millis(100));
    } else {
        signal.rest(rest);
    }
    tended.or_else(|error| if let Error::Abandoned = error { Ok(()) } else { Err(error) })
}

/// Compresses what has stopped changing, pausing for clients.
fn compress(store: &Store, _urgent: bool) -> Result<()> {
    let (signal, mut pace) = (&store.engine.signals.compress, Pace::new(store));
    let outcome = rounds::round(store, COMPRESS_RESTS, &mut || {
        pace.give_way(store);
        !signal.reaches(Level::Stop)
    });
    if rounds::is_pending(store) && store.engine.ensure_writable().is_ok() {
        signal.raise(false);
    }
    if let Err(Error::Abandoned) = outcome { Ok(()) } else { outcome.map(drop) }
}

/// The running background threads of a store. Dropping this stops them, and waits for them to end.
pub struct Background {
    store: Arc<Store>,
    threads: Vec<JoinHandle<()>>,
}

impl Background {
    /// Starts the threads. Without them, changes become durable, and dead objects are freed, only
    /// when a caller asks for that or a step has to wait for it.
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
