//! Lets a client that has the server to itself make its own commit, on its connection's thread.
//! That saves handing the commit to another thread and back.
//!
//! The thread then waits for the disk, and serves nobody. So the store allows this only while its
//! commits are quick. If the disk stalls all the same, a watchdog has another thread take over the
//! other connections.

use granta_store::{ChangeSeq, Store};
use std::{
    io,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    thread::{self, Thread},
    time::Duration,
};
use tokio::runtime::Handle;

/// How often the watchdog looks, while such commits are being made.
const TICK: Duration = Duration::from_millis(10);

/// How many of these commits have begun, and how many have ended.
#[derive(Default)]
struct Counts {
    begun: AtomicU64,
    ended: AtomicU64,
}

pub(crate) struct LoneSync {
    counts: Arc<Counts>,
    watchdog: Thread,
}

impl LoneSync {
    /// Call it inside a runtime that has at least two threads.
    pub(crate) fn start() -> io::Result<Self> {
        let (counts, runtime) = (Arc::default(), Handle::current());
        let watched = Arc::downgrade(&counts);
        let thread = thread::Builder::new().name("watchdog".into());
        let watchdog = thread.spawn(move || watch(&watched, &runtime))?.thread().clone();
        Ok(Self { counts, watchdog })
    }

    /// Makes the changes up to `seq` durable, if that will be quick. Returns whether it has.
    pub(crate) fn try_sync(&self, store: &Store, seq: ChangeSeq) -> bool {
        self.counts.begun.fetch_add(1, SeqCst);
        self.watchdog.unpark();
        let is_durable = store.sync_to_if_quick(seq);
        self.counts.ended.fetch_add(1, SeqCst);
        is_durable
    }
}

/// Wakes one of the runtime's sleeping threads whenever a commit has lasted for a whole tick. That
/// thread then polls the sockets, which none does while the thread that last did so is blocked.
fn watch(counts: &Weak<Counts>, runtime: &Handle) {
    let mut seen = 0;
    while let Some(counts) = counts.upgrade() {
        let (ended, begun) = (counts.ended.load(SeqCst), counts.begun.load(SeqCst));
        if ended < seen {
            runtime.spawn(async {});
        } else if begun == seen {
            thread::park();
            continue;
        }
        seen = begun;
        thread::sleep(TICK);
    }
}
