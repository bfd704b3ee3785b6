//! Remembers whether etcd, or a member, could be reached the last time.

use crate::base::fault::Result;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Whether the last attempt to reach something failed.
#[derive(Default)]
pub(crate) struct Health(AtomicBool);

impl Health {
    /// Records the outcome of an attempt to reach `name`. It logs only if that differs from the
    /// last one.
    pub(crate) fn note(&self, name: &str, outcome: &Result<()>) {
        match (self.0.swap(outcome.is_err(), Relaxed), outcome) {
            (false, Err(fault)) => {
                tracing::warn!(error = fault.explanation(), "part of the cluster is away")
            }
            (true, Ok(())) => tracing::info!(name, "reached again"),
            _ => {}
        }
    }

    pub(crate) fn is_down(&self) -> bool {
        self.0.load(Relaxed)
    }
}
