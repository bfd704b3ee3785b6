//! What this server knows of its cluster: etcd, the other members, and the work that they share.

use super::{
    etcd, health::Health, moving, peer::Member, remote_fid::Links, transactions, two_phase,
};
use crate::{
    base::fault::{Fault, Result},
    services::server::Server,
};
use granta_store::{ClientId, MemberId, index::printable};
use granta_wire::Errno;
use parking_lot::Mutex;
use std::{
    any::Any,
    collections::BTreeMap,
    sync::{Arc, OnceLock, Weak},
};

/// What a server keeps once it has joined a cluster.
pub(crate) struct Membership {
    pub(super) me: Arc<Member>,
    pub(super) etcd: etcd::Etcd,
    pub(super) etcd_health: Health,
    /// As etcd last had them.
    pub(super) members: Mutex<BTreeMap<MemberId, Arc<Member>>>,
    pub(super) two_phase: two_phase::TwoPhase,
    pub(super) parts: transactions::Parts,
    pub(super) moves: moving::Moves,
    /// The candidacies of the collectors that are connected here.
    pub(super) candidates: Mutex<foldhash::HashSet<String>>,
    pub(super) runtime: tokio::runtime::Handle,
}

impl Membership {
    pub(crate) fn id(&self) -> MemberId {
        self.me.id
    }

    pub(super) fn all(&self) -> Vec<Arc<Member>> {
        self.members.lock().values().cloned().collect()
    }

    /// Every member. Without etcd, those that it has told of before.
    pub(super) async fn list(&self) -> Result<Vec<Arc<Member>>> {
        match self.etcd.members().await {
            Ok(records) => self.learn(records),
            Err(fault) if self.all().len() == 1 => return Err(fault),
            Err(_) => {}
        }
        Ok(self.all())
    }

    /// Asks etcd only about one that is not known.
    pub(super) async fn search(
        &self,
        is_it: impl Fn(&Member) -> bool,
    ) -> Result<Option<Arc<Member>>> {
        let find = || self.all().into_iter().find(|member| is_it(member));
        if find().is_none() {
            self.learn(self.etcd.members().await?);
        }
        Ok(find())
    }

    pub(super) async fn member(&self, id: MemberId) -> Result<Arc<Member>> {
        let gone = || {
            Fault::Described(
                Errno::HOSTDOWN,
                format!("server {:016x} is not a member any more", id.0),
            )
        };
        self.search(|member| member.id == id).await?.ok_or_else(gone)
    }

    pub(super) async fn named(&self, name: &[u8]) -> Result<Arc<Member>> {
        let found = self.search(|member| member.name().as_bytes() == name).await?;
        found.ok_or_else(|| {
            let names = Vec::from_iter(self.all().iter().map(|member| member.name())).join(", ");
            Fault::Described(
                Errno::NOENT,
                format!("there is no member {}; there are {names}", printable(name)),
            )
        })
    }

    pub(super) fn learn(&self, records: Vec<etcd::Record>) {
        let mut members = self.members.lock();
        let known = std::mem::replace(&mut *members, [(self.id(), self.me.clone())].into());
        for record in records.into_iter().filter(|record| record.id() != self.id()) {
            let member =
                known.get(&record.id()).cloned().unwrap_or_else(|| Member::new(record.clone()));
            member.update(record);
            members.insert(member.id, member);
        }
    }
}

/// The cluster's state in a server, and its implementation of the `Cluster` trait.
pub(crate) struct ClusterService {
    server: Weak<Server>,
    /// Empty unless fsd was started with `--cluster`.
    pub(super) membership: OnceLock<Membership>,
    /// The links of each client that has crossed to another member.
    pub(super) links: Mutex<foldhash::HashMap<ClientId, Arc<Links>>>,
}

impl ClusterService {
    pub(crate) fn new(server: Weak<Server>) -> Self {
        Self { server, membership: OnceLock::new(), links: Mutex::default() }
    }

    /// The layers below hold this as a `dyn Cluster`, so that they need not name it.
    pub(super) fn of(server: &Server) -> &Self {
        let service: &dyn Any = server.cluster();
        service.downcast_ref().expect("every server is made with a ClusterService")
    }

    pub(super) fn server(&self) -> Result<Arc<Server>> {
        Ok(self.server.upgrade().ok_or(Errno::INTR)?)
    }
}

/// Lets this layer write `server.membership()`.
pub(crate) trait HasMembership {
    /// Fails with EHOSTDOWN on a lone server.
    fn membership(&self) -> Result<&Membership>;
}

impl HasMembership for Server {
    fn membership(&self) -> Result<&Membership> {
        const ALONE: &str = "this server is in no cluster: fsd was started without --cluster";
        ClusterService::of(self).membership.get().ok_or(Fault::Explained(Errno::HOSTDOWN, ALONE))
    }
}
