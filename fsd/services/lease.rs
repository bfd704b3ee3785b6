//! The lease of a pair's active server: the time for which it is sure that no other server serves. A
//! server without a standby has one that never ends, and pays one atomic load to find that out.
//!
//! Invariant: no request is begun, and no reply or call to another member is sent, unless the lease
//! holds. A reply is checked after the work, so it shows a state that was true during the lease,
//! however long the process is then frozen.

use crate::base::sabotage::Sabotage;
use granta_client::Uptime;
use parking_lot::Mutex;
use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

/// How often a waiting task looks at the lease.
const POLL: Duration = Duration::from_millis(2);

/// What the lease rests on.
#[derive(Clone, Copy, Default)]
pub(crate) struct Terms {
    /// Whether there is a standby. If not, the times do not matter.
    pub is_limited: bool,
    /// Set while the server is handing over to its standby.
    pub is_paused: bool,
    /// Before this, the previous active server or its mounts may still have a lease.
    pub starts: Uptime,
    /// Until when the standby has promised not to serve.
    pub promised: Uptime,
    /// Until when etcd vouches that the standby, which is not current, does not serve.
    pub confirmed: Uptime,
}

pub(crate) struct Lease {
    terms: Mutex<Terms>,
    /// The terms as two times in nanoseconds, to be read without the lock.
    starts: AtomicU64,
    ends: AtomicU64,
}

impl Default for Lease {
    fn default() -> Self {
        Self { terms: Mutex::default(), starts: 0.into(), ends: u64::MAX.into() }
    }
}

impl Lease {
    pub(crate) fn terms(&self) -> Terms {
        *self.terms.lock()
    }

    pub(crate) fn change(&self, change: impl FnOnce(&mut Terms)) {
        let mut terms = self.terms.lock();
        change(&mut terms);
        let ends = match *terms {
            Terms { is_paused: true, .. } => 0,
            Terms { is_limited: false, .. } => u64::MAX,
            _ if Sabotage::EndlessLease.is_on() => u64::MAX - 1,
            Terms { promised, confirmed, .. } => promised.max(confirmed).as_nanos(),
        };
        self.starts.store(terms.starts.as_nanos(), SeqCst);
        self.ends.store(ends, SeqCst);
    }

    pub(crate) fn holds(&self) -> bool {
        let ends = self.ends.load(SeqCst);
        ends == u64::MAX || (self.starts.load(SeqCst)..ends).contains(&Uptime::now().as_nanos())
    }

    /// Waits until the lease holds. For a deposed server that is never.
    pub(crate) async fn held(&self) {
        while !self.holds() {
            Box::pin(tokio::time::sleep(POLL)).await;
        }
    }
}
