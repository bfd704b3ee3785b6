//! [`Pace`]: makes a long job, such as a sweep or a scrub, give way to clients.

use crate::store::handle::Store;
use std::{
    thread,
    time::{Duration, Instant},
};

/// Slows a long job down while clients are active. On an idle store the job runs at full speed.
///
/// After each millisecond of work the job sleeps, until clients pause, or have made 1,000 requests,
/// or 40 ms have passed. So the job delays only a small share of a busy client's requests.
pub struct Pace {
    /// The store's count of client steps when the job last resumed.
    client_steps: u64,
    /// When the job last resumed.
    since: Instant,
}

impl Pace {
    /// How long the job works before it looks for clients.
    const WORK: Duration = Duration::from_millis(1);
    /// How long it sleeps before it looks again.
    const NAP: Duration = Duration::from_millis(2);
    /// The most sleeps in one rest, so that the job always makes progress.
    const NAPS_MAX: u32 = 20;
    /// A rest also ends once clients have run this many steps.
    const REST_STEPS: u64 = 1000;

    /// Starts to pace a job that begins now.
    pub fn new(store: &Store) -> Self {
        Self { client_steps: store.client_steps.sum(), since: Instant::now() }
    }

    /// Sleeps if the job has had its turn and clients are active. Call this between steps, with no
    /// lock held.
    pub fn give_way(&mut self, store: &Store) {
        if self.since.elapsed() >= Self::WORK {
            let (mut seen, first) = (self.client_steps, store.client_steps.sum());
            for _ in 0..Self::NAPS_MAX {
                let steps = store.client_steps.sum();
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
