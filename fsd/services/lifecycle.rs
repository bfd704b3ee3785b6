//! When the server started, and whether it has been told to stop.

use crate::base::fault::Cancel;
use granta_store::{Instant, Timestamp};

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

    /// For a job that only the stopping of the server cancels.
    pub(crate) fn stopping(&self) -> &Cancel {
        &self.stopping
    }
}
