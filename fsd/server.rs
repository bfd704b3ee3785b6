//! What all connections share.

use crate::{
    activity::Activity,
    claims::Claims,
    cluster::Cluster,
    fault::Cancel,
    grants::{Grants, Keys},
    limits::{self, Budget},
    locks::Locks,
    metrics::Traffic,
    mounts::Mounts,
    namespace::Exclusions,
    transactions::Transactions,
    users::Users,
};
use granta_store::{Health, Instant, Store};
use granta_wire::report::{FullStatus, Replica, ReplicaState, Status};
use parking_lot::Mutex;
use std::{
    sync::{Arc, OnceLock, atomic::AtomicBool},
    time::Duration,
};

pub struct Server {
    pub store: Arc<Store>,
    pub users: Users,
    pub grants: Grants,
    pub locks: Locks,
    pub claims: Arc<Claims>,
    pub mounts: Arc<Mounts>,
    pub transactions: Transactions,
    pub exclusions: Exclusions,
    pub local_connections: Budget,
    pub remote_connections: Budget,
    pub fids: Budget,
    /// `None` unless metrics are served.
    pub traffic: Option<Traffic>,
    pub activity: Activity,
    /// Held through a scrub or the filling of a replica.
    pub upkeep: Mutex<()>,
    pub stopping: Cancel,
    pub started: Instant,
    pub cluster: OnceLock<Cluster>,
    /// Whether the store has ever been in a cluster, and so may have portals.
    pub is_federated: AtomicBool,
    /// Whether a fid's object may have become a portal.
    pub has_moved: AtomicBool,
}

impl Server {
    pub fn new(
        store: Arc<Store>,
        with_metrics: bool,
        transaction_limit: Duration,
    ) -> anyhow::Result<Self> {
        let mounts = Arc::<Mounts>::default();
        let own = mounts.clone();
        store.observer.get_or_init(|| Box::new(move |changes| own.observe(changes)));
        Ok(Self {
            mounts,
            started: granta_store::Timestamp::now().into(),
            cluster: OnceLock::new(),
            is_federated: store.run(granta_store::portal::is_enabled)?.into(),
            has_moved: false.into(),
            claims: Arc::default(),
            grants: Grants::new(Keys::derive(&store.secret())?),
            store,
            users: Users::default(),
            locks: Locks::default(),
            transactions: Transactions::new(transaction_limit),
            exclusions: Exclusions::default(),
            local_connections: Budget::new(limits::CONNECTIONS),
            remote_connections: Budget::new(limits::CONNECTIONS),
            fids: Budget::new(limits::FIDS),
            traffic: with_metrics.then(Traffic::register),
            activity: Activity::default(),
            upkeep: Mutex::new(()),
            stopping: Cancel::default(),
        })
    }

    pub fn connections(&self) -> usize {
        self.local_connections.used() + self.remote_connections.used()
    }

    /// Adds to a status the fields that only `.granta/status` has.
    pub fn complete(&self, status: Status) -> FullStatus {
        let (mut full, host) = (FullStatus::from(status), self.store.host_space());
        full.host_free_bytes = host.map(|host| host.free_bytes);
        full.host_limited = host.is_some_and(|host| host.is_limit);
        full.missing_replicas = self.store.stats().missing_replicas;
        full
    }

    pub fn status(&self, oldest_instant: Option<Instant>) -> Status {
        let stats = self.store.stats();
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
                .map(|at| granta_store::history::calendar::time_of(&self.store, at))
                .map(|time| granta_wire::when::name(time.0)),
            ladder: crate::ladder::spell(&self.store.ladder),
            transactions: self.transactions.count() as u64,
            cache_bytes: stats.cache_bytes,
            cache_limit_bytes: stats.cache_limit_bytes,
            connections: self.connections() as u64,
            fids: self.fids.used() as u64,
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
}
