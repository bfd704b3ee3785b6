//! Gathers the parts that all connections share. Each part keeps its own state and its own locks.

use super::{
    activity::Activity,
    budgets::Budgets,
    cluster::Cluster,
    delegations::Delegations,
    federation::Federation,
    grants::{keys::Keys, registry::Grants},
    lease::Lease,
    lifecycle::Lifecycle,
    locks::table::Locks,
    lone_sync::LoneSync,
    maintenance::Maintenance,
    mounts::Mounts,
    pair::{NO_STANDBY, Pair},
    transactions::Transactions,
    watchers::Watchers,
};
use crate::base::{
    fault::{Cancel, Result},
    users::Users,
};
use granta_store::{Pace, Store};
use std::{
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

/// Everything that connections share. There is one for the process.
pub(crate) struct Server {
    store: Arc<Store>,
    users: Users,
    grants: Grants,
    locks: Locks,
    mounts: Arc<Mounts>,
    delegations: Arc<Delegations>,
    transactions: Transactions,
    watchers: Watchers,
    budgets: Budgets,
    activity: Activity,
    maintenance: Maintenance,
    lone_sync: LoneSync,
    lifecycle: Lifecycle,
    federation: Federation,
    cluster: Box<dyn Cluster>,
    lease: Lease,
    pair: OnceLock<Arc<dyn Pair>>,
}

impl Server {
    /// `make_cluster` builds the interface to other members. It is a callback because that
    /// interface needs a reference back to the server.
    pub(crate) fn new(
        store: Arc<Store>,
        with_metrics: bool,
        transaction_limit: Duration,
        make_cluster: impl FnOnce(Weak<Self>) -> Box<dyn Cluster>,
    ) -> anyhow::Result<Arc<Self>> {
        let mounts = Mounts::observing(&store);
        let delegations = Delegations::serving(&store);
        let watchers = Watchers::following(&store);
        let federation = Federation::load(&store)?;
        let keys = Keys::derive(store.secret(), store.identity_secret())?;
        let lone_sync = LoneSync::start()?;
        Ok(Arc::new_cyclic(|server| Self {
            store,
            users: Users::default(),
            grants: Grants::new(keys),
            locks: Locks::default(),
            mounts,
            delegations,
            transactions: Transactions::new(transaction_limit),
            watchers,
            budgets: Budgets::default(),
            activity: Activity::new(with_metrics),
            maintenance: Maintenance::default(),
            lone_sync,
            lifecycle: Lifecycle::start(),
            federation,
            cluster: make_cluster(server.clone()),
            lease: Lease::default(),
            pair: OnceLock::new(),
        }))
    }

    pub(crate) fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub(crate) fn users(&self) -> &Users {
        &self.users
    }

    pub(crate) fn grants(&self) -> &Grants {
        &self.grants
    }

    pub(crate) fn locks(&self) -> &Locks {
        &self.locks
    }

    pub(crate) fn mounts(&self) -> &Arc<Mounts> {
        &self.mounts
    }

    pub(crate) fn delegations(&self) -> &Delegations {
        &self.delegations
    }

    pub(crate) fn transactions(&self) -> &Transactions {
        &self.transactions
    }

    pub(crate) fn watchers(&self) -> &Watchers {
        &self.watchers
    }

    pub(crate) fn budgets(&self) -> &Budgets {
        &self.budgets
    }

    pub(crate) fn activity(&self) -> &Activity {
        &self.activity
    }

    pub(crate) fn maintenance(&self) -> &Maintenance {
        &self.maintenance
    }

    pub(crate) fn lone_sync(&self) -> &LoneSync {
        &self.lone_sync
    }

    pub(crate) fn lifecycle(&self) -> &Lifecycle {
        &self.lifecycle
    }

    pub(crate) fn federation(&self) -> &Federation {
        &self.federation
    }

    pub(crate) fn cluster(&self) -> &dyn Cluster {
        &*self.cluster
    }

    pub(crate) fn lease(&self) -> &Lease {
        &self.lease
    }

    /// Fails on a server that is in no cluster.
    pub(crate) fn pair(&self) -> Result<&dyn Pair> {
        Ok(&**self.pair.get().ok_or(NO_STANDBY)?)
    }

    pub(crate) fn set_pair(&self, pair: Arc<dyn Pair>) {
        self.pair.get_or_init(|| pair);
    }

    /// `None` if the server has no standby.
    pub(crate) fn pair_status(&self) -> Option<granta_wire::pair::Status> {
        self.pair.get()?.status()
    }

    /// Whether a long job should go on: it has not been cancelled, and the server is not stopping.
    pub(crate) fn may_continue(&self, cancel: &Cancel) -> bool {
        !cancel.is_set() && !self.lifecycle.is_stopping()
    }

    /// A callback for a long job to call between its steps. It pauses while clients are active, and
    /// then returns [`Self::may_continue`].
    pub(crate) fn paced<'a>(&'a self, cancel: &'a Cancel) -> impl FnMut() -> bool + 'a {
        let mut pace = Pace::new(&self.store);
        move || {
            pace.give_way(&self.store);
            self.may_continue(cancel)
        }
    }
}
