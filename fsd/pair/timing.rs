//! The intervals of a pair. Safety rests only on the two machines' clocks running at nearly the same
//! rate: each wait is a twentieth longer than the leases that it outlasts.

use granta_wire::extension::LEASE as MOUNT_LEASE;
use std::time::Duration;

/// The pause between the active server's heartbeats.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(100);
/// For how long an answered heartbeat lets the active server serve, counted from when it was sent.
pub(super) const PROMISE: Duration = Duration::from_secs(1);
/// The same for an answer from etcd which says that the standby is not current.
pub(super) const CONFIRMATION: Duration = Duration::from_secs(5);

/// After this much silence, the active server goes on without the standby.
pub(super) const DROP_AFTER: Duration = Duration::from_secs(1);
/// After this much, the standby takes over. It is longer, so that the active server wins if the two
/// are only cut off from each other.
pub(super) const SUSPECT_AFTER: Duration = Duration::from_secs(2);
/// An active server that restarts waits this long for a current standby to take over instead.
pub(super) const RESUME_AFTER: Duration = Duration::from_secs(3);

/// From a standby's last promise until it may serve. The old server may have renewed a mount's lease at
/// the very end of its own.
pub(super) const GRACE: Duration = with_margin(PROMISE.saturating_add(MOUNT_LEASE));
/// From the recording of a forced takeover until the server may serve.
pub(super) const FORCED_GRACE: Duration = with_margin(CONFIRMATION.saturating_add(MOUNT_LEASE));

/// How often each server reads the record.
pub(super) const RECORD_POLL: Duration = Duration::from_millis(500);
/// How often the record's generation is brought up to date, while the store is changing.
pub(super) const GENERATION_PERIOD: Duration = Duration::from_secs(10);
/// How long a request to etcd may take before another node is tried.
pub(super) const ETCD_PATIENCE: Duration = Duration::from_secs(1);
/// How long the standby's disk may stall before the active server gives up on it.
pub(super) const DISK_PATIENCE: Duration = Duration::from_secs(30);

const fn with_margin(lease: Duration) -> Duration {
    Duration::from_millis(lease.as_millis() as u64 * 21 / 20)
}
