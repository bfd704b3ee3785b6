//! Gathers the figures of `.granta/status` and `granta top` from the parts of the server.

use super::server::Server;
use crate::base::retention;
use granta_store::{
    Health, Instant,
    compression::{self, Compression},
};
use granta_wire::report::{FullStatus, Replica, ReplicaState, Status};

/// The main figures. The caller supplies `oldest_instant`, since finding it takes a step of the
/// store, which may have to wait for the disk.
pub(crate) fn summary(server: &Server, oldest_instant: Option<Instant>) -> Status {
    let stats = server.store().stats();
    let state = |health| match health {
        Health::Current => ReplicaState::Current,
        Health::Joining => ReplicaState::Syncing,
        Health::Failed => ReplicaState::Failed,
    };
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        objects: stats.objects,
        indices: stats.indices,
        size_bytes: stats.size_bytes,
        capacity_bytes: stats.capacity_bytes,
        free_bytes: stats.free_bytes,
        history_bytes: stats.history_bytes,
        pinned_bytes: stats.pinned_bytes,
        instants: stats.instants,
        oldest_instant: oldest_instant
            .map(|at| granta_store::history::calendar::time_of(server.store(), at))
            .map(|time| granta_wire::when::name(time.0)),
        ladder: retention::format(&server.store().ladder),
        transactions: server.transactions().count() as u64,
        cache_bytes: stats.cache_bytes,
        cache_limit_bytes: stats.cache_limit_bytes,
        connections: server.budgets().connections() as u64,
        fids: server.budgets().fids().used() as u64,
        read_only: stats.read_only,
        reclaiming: stats.reclaiming,
        damaged_reads: stats.events.damaged_reads,
        replicas: stats
            .replicas
            .into_iter()
            .map(|(image, health)| Replica { image, state: state(health) })
            .collect(),
    }
}

/// Adds the fields that only `.granta/status` has. They are in a separate type because [`Status`]
/// is public and cannot gain fields. The caller supplies the root's `compression`.
pub(crate) fn complete(server: &Server, status: Status, compression: Compression) -> FullStatus {
    let (mut full, host) = (FullStatus::from(status), server.store().host_space());
    full.host_free_bytes = host.map(|host| host.free_bytes);
    full.host_limited = host.is_some_and(|host| host.is_limit);
    full.missing_replicas = server.store().stats().missing_replicas;
    full.compression = compression.to_string();
    full.saved_bytes = server.store().saved_bytes();
    full.compressing = compression::is_pending(server.store());
    if server.store().key.get().is_some() {
        full.unencrypted_replicas = server.store().unencrypted_replicas();
        full.encrypted = full.unencrypted_replicas.is_empty();
    }
    full.pair = server.pair_status();
    full
}
