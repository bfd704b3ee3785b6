//! Getting deferred changes to the server.
//!
//! Invariants: no change is deferred while a request is in flight that the server may hold up for a
//! recall. The change would queue behind that request, and the recall may be waiting for the change.

use crate::{
    base::{error::Result, readers},
    session::{
        batch::{Retry, getattr},
        counters::Stamp,
        exchange::Session,
        fid::ROOT_FID,
    },
};
use parking_lot::MutexGuard;
use std::{
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::Duration,
};

/// Replies are read once this many are due, so that they never fill the socket.
const UNANSWERED_MAX: usize = 24;

/// While this exists, no change is deferred.
pub(crate) struct DeferralPause<'a>(&'a AtomicUsize);

impl Drop for DeferralPause<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Session {
    /// Call this before a request that may need an object which is delegated to another client.
    pub(crate) fn pause_deferring(&self) -> DeferralPause<'_> {
        self.deferral_pauses.fetch_add(1, SeqCst);
        DeferralPause(&self.deferral_pauses)
    }

    /// Ask while holding a `Deferrer`, which keeps any new batch behind what is deferred now.
    pub(crate) fn may_defer(&self) -> bool {
        self.deferral_pauses.load(SeqCst) == 0
    }

    /// Waits for the change in flight, if any, and keeps others from starting.
    pub(crate) fn lock_stamps(&self) -> Result<MutexGuard<'_, Stamp>> {
        self.interrupts().lock(&self.last_stamp)
    }

    /// Whether a change that has been written to the socket is safe from the mount's being killed,
    /// and is sure to arrive. That is so on the server's own Unix socket.
    pub(crate) fn is_direct(&self) -> bool {
        self.status().is_direct().unwrap_or_else(|| self.connector().is_local())
    }

    /// Writes the deferred changes to the socket, and says whether that worked.
    pub(crate) fn push(&self) -> Result<bool> {
        let Some((connection, _)) = self.status().connection() else { return Ok(false) };
        // Queueing from outside the runtime would cost a system call to wake it.
        let (unanswered, is_written) = self
            .connector()
            .block_on(async { (self.status().send_changes(), connection.flush().await.is_ok()) })?;
        if unanswered >= UNANSWERED_MAX {
            self.connector().poll_io();
            self.status().take_answers();
        }
        Ok(is_written)
    }

    /// Waits until the server has answered every change that has been deferred so far.
    pub(crate) fn settle(&self) -> Result<()> {
        let Some((_, last)) = self.status().take_answers() else { return Ok(()) };
        loop {
            self.exchange(Retry::Idempotent, |_| Ok(getattr(ROOT_FID).into()))?;
            if self.status().take_answers().is_none_or(|(first, _)| first > last) {
                return Ok(());
            }
            // The server is holding a reply back until other mounts have heard of the change.
            readers::sleep(Duration::from_millis(1));
        }
    }

    /// Makes sure that the deferred changes will reach the server, whatever becomes of the mount.
    pub(crate) fn hand_over(&self) -> Result<()> {
        // Without the delegation, other clients would not wait for these changes.
        if self.is_direct() && self.push()? && self.status().held().is_some() {
            Ok(())
        } else {
            self.settle()
        }
    }
}
