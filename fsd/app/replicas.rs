//! At start, copies the store to the replicas that are out of date or new.

use crate::services::server::Server;
use granta_store::Health;
use granta_wire::pair::REPLICA_PREFIX;
use std::sync::Arc;

/// Brings up to date the replicas that were stale or new at start: at once if that is quick, so
/// that a new store is mirrored from its first request, and otherwise in the background.
pub(crate) fn resync_stale_replicas(server: &Arc<Server>) {
    // The copy counts as quick if the store holds no more than this, history included.
    const QUICK_BYTES: u64 = 64 << 20;
    let stats = server.store().stats();
    let is_quick = stats.capacity_bytes - stats.free_bytes + stats.history_bytes <= QUICK_BYTES;
    // A standby asks for that itself.
    let local = stats.replicas.into_iter().filter(|(name, _)| !name.starts_with(REPLICA_PREFIX));
    for (name, _) in local.filter(|(_, health)| *health == Health::Failed) {
        let server = server.clone();
        let resync = move || {
            tracing::warn!(replica = name, "a replica is stale or new; bringing it up to date");
            let is_wanted = || !server.lifecycle().is_stopping();
            let task = server.maintenance().begin(server.store(), &is_wanted);
            match task.and_then(|task| task.sync_mirror(name.as_bytes())) {
                Ok(_) => tracing::info!(replica = name, "the replica is current"),
                Err(error) => {
                    tracing::error!(
                        replica = name,
                        %error,
                        "cannot update the replica; retry with `granta mirror sync`"
                    )
                }
            }
        };
        if is_quick { resync() } else { drop(tokio::task::spawn_blocking(resync)) }
    }
}
