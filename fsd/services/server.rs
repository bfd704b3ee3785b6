//! What all connections share.

use super::{
    activity::Activity,
    cluster::Cluster,
    grants::{keys::Keys, registry::Grants},
    locks::{claims::Claims, exclusions::Exclusions, ranges::Locks},
    maintenance::Maintenance,
    mounts::Mounts,
    traffic::Traffic,
    transactions::Transactions,
};
use crate::base::{
    fault::Cancel,
    limits::{self, Budget},
    users::Users,
};
use granta_store::{Instant, Pace, Store};
use std::{
    sync::{Arc, Weak, atomic::AtomicBool},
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
    pub upkeep: Maintenance,
    pub stopping: Cancel,
    pub started: Instant,
    pub cluster: Box<dyn Cluster>,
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
        cluster: impl FnOnce(Weak<Self>) -> Box<dyn Cluster>,
    ) -> anyhow::Result<Arc<Self>> {
        let mounts = Arc::<Mounts>::default();
        let own = mounts.clone();
        store.observer.get_or_init(|| Box::new(move |changes| own.observe(changes)));
        let is_federated = store.run(granta_store::portal::is_enabled)?.into();
        let keys = Keys::derive(&store.secret())?;
        Ok(Arc::new_cyclic(|server| Self {
            mounts,
            started: granta_store::Timestamp::now().into(),
            cluster: cluster(server.clone()),
            is_federated,
            has_moved: false.into(),
            claims: Arc::default(),
            grants: Grants::new(keys),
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
            upkeep: Maintenance::default(),
            stopping: Cancel::default(),
        }))
    }

    /// Whether a long job should go on: it has not been cancelled, and the server is not stopping.
    pub fn may_continue(&self, cancel: &Cancel) -> bool {
        !cancel.is_set() && !self.stopping.is_set()
    }

    /// A callback for a long job to call between its steps. It rests while clients are active, and
    /// then returns [`Self::may_continue`].
    pub fn paced<'a>(&'a self, cancel: &'a Cancel) -> impl FnMut() -> bool + 'a {
        let mut pace = Pace::new(&self.store);
        move || {
            pace.give_way(&self.store);
            self.may_continue(cancel)
        }
    }

    pub fn connections(&self) -> usize {
        self.local_connections.used() + self.remote_connections.used()
    }
}
