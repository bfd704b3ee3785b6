//! TODO

use crate::store::handle::Store;
use std::{
    thread,
    time::{Duration, Instant},
};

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
