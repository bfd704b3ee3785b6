//! When the server started, and whether it has been told to stop.

use crate::base::fault::Cancel;
use granta_store::{Instant, Timestamp};

/// The server's start time and its stop flag.
pub(crate) struct Lifecycle {
    started: Instant,
    stopping: Cancel,
}

impl Lifecycle {
    pub(crate) fn start() -> Self {
        Self { started: Timestamp::now().into(), stopping: Cancel::default() }
    }

    pub(crate) fn started(&self) -> Instant {
        self.started
    }

    /// Tells every long job to end.
    pub(crate) fn stop(&self) {
        self.stopping.set();
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.is_set()
    }

    /// The stop flag, to pass to a job that no client can cancel.
    pub(crate) fn stopping(&self) -> &Cancel {
        &self.stopping
    }
}
