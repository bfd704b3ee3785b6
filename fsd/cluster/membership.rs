//! What this server knows of its cluster: etcd, the other members, and the work that they share.
//!
//! Invariants: once this server has joined, the list of members always includes it. A member keeps
//! the same [`Member`] value for as long as it is listed, so its locks and connections last.

use super::{etcd, health::Health, link::Links, member::Member, rpc::Rpc};
use crate::{
    base::fault::{Fault, Result},
    services::server::Server,
};
use foldhash::{HashMap, HashSet};
use granta_store::{
    ClientId, MemberId, ObjectId, draft::Draft, index::printable, two_phase::TransactionId,
};
use granta_wire::Errno;
use parking_lot::Mutex;
use std::{
    any::Any,
    collections::BTreeMap,
    sync::{Arc, OnceLock, Weak},
};
use tokio::sync::Notify;

/// What a server keeps once it has joined a cluster.
pub(crate) struct Membership {
    pub(super) me: Arc<Member>,
    pub(super) etcd: etcd::Etcd,
    pub(super) etcd_health: Health,
    /// Wakes the task that keeps this member's record in etcd, when the record has changed.
    pub(super) advertised: Notify,
    /// Every member, including this one, as last read from etcd.
    pub(super) members: Mutex<BTreeMap<MemberId, Arc<Member>>>,
    pub(super) two_phase: TwoPhase,
    pub(super) parts: Parts,
    /// Held while a tree is moved away from this server, so that there is one move at a time.
    pub(super) moving: Mutex<()>,
    /// The name under which each gcd that is connected here stands for election as the collector.
    pub(super) candidates: Mutex<HashSet<String>>,
    pub(super) runtime: tokio::runtime::Handle,
    /// Answers an RPC that this server sends to itself. It is `calls::answer`, which is passed in
    /// because it depends on the files that send RPCs.
    pub(super) answer: fn(&Arc<Server>, MemberId, Rpc) -> Result<Vec<u8>>,
}

/// The state that two-phase commits share with their background tasks.
#[derive(Default)]
pub(crate) struct TwoPhase {
    /// The commits that this server is coordinating now. The clean-up leaves them alone.
    pub(super) active: Mutex<HashSet<TransactionId>>,
    /// Wakes the task that asks etcd for the outcome of a prepared commit.
    pub(super) prepared: Notify,
    /// Wakes the task that removes finished commits from etcd.
    pub(super) ended: Notify,
}

/// This server's parts of the transactions that span members.
#[derive(Default)]
pub(crate) struct Parts {
    /// Each part's draft, and the object at which the transaction entered this server. Paths of
    /// conflicts are given from there.
    pub(super) drafts: Mutex<HashMap<TransactionId, (Arc<Draft>, ObjectId)>>,
    /// Held while joining a transaction, so that none is joined twice.
    pub(super) joining: Mutex<()>,
}

impl Parts {
    pub(crate) fn remove(&self, txid: TransactionId) -> Option<(Arc<Draft>, ObjectId)> {
        self.drafts.lock().remove(&txid)
    }
}

impl Membership {
    pub(crate) fn id(&self) -> MemberId {
        self.me.id
    }

    /// Says where this member's standby is. The other members learn of it within a second.
    pub(crate) fn advertise_standby(&self, address: Option<&str>) {
        self.me.update(etcd::Record { standby: address.map(String::from), ..self.me.record() });
        self.advertised.notify_waiters();
    }

    /// The members that are known now, without asking etcd.
    pub(super) fn all(&self) -> Vec<Arc<Member>> {
        self.members.lock().values().cloned().collect()
    }

    /// Returns the members as etcd has them now. If etcd is down, it falls back on those already
    /// known, but fails if this server has never heard of another.
    pub(super) async fn list(&self) -> Result<Vec<Arc<Member>>> {
        match self.etcd.members().await {
            Ok(records) => self.learn(records),
            Err(fault) if self.all().len() == 1 => return Err(fault),
            Err(_) => {}
        }
        Ok(self.all())
    }

    /// Finds a member. It asks etcd only if no known member matches.
    pub(super) async fn search(
        &self,
        is_wanted: impl Fn(&Member) -> bool,
    ) -> Result<Option<Arc<Member>>> {
        let find = || self.all().into_iter().find(|member| is_wanted(member));
        if find().is_none() {
            self.learn(self.etcd.members().await?);
        }
        Ok(find())
    }

    /// The member with this id. Fails with EHOSTDOWN if it has been removed from the cluster.
    pub(super) async fn member(&self, id: MemberId) -> Result<Arc<Member>> {
        let gone = || {
            Fault::Described(
                Errno::HOSTDOWN,
                format!("server {:016x} is not a member any more", id.0),
            )
        };
        self.search(|member| member.id == id).await?.ok_or_else(gone)
    }

    /// The member with this name. The error lists the names that there are.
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

    /// Replaces the list of members with the one that etcd has given.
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
    pub(super) links: Mutex<HashMap<ClientId, Arc<Links>>>,
    /// The referrals that have not ended, by the forwarded client and its fid.
    pub(super) referrals: Mutex<HashMap<(ClientId, granta_wire::Fid), Referral>>,
}

/// Lets a mount attach here with the authority that it has through another member.
pub(super) struct Referral {
    /// The secret that the mount presents.
    pub aname: String,
    pub attachment: Arc<crate::namespace::attachment::Attachment>,
    pub expires: tokio::time::Instant,
}

impl ClusterService {
    pub(crate) fn new(server: Weak<Server>) -> Self {
        let (membership, links, referrals) = Default::default();
        Self { server, membership, links, referrals }
    }

    /// Gets this back from the server, which holds it as a `dyn Cluster`.
    pub(super) fn of(server: &Server) -> &Self {
        let service: &dyn Any = server.cluster();
        service.downcast_ref().expect("every server is made with a ClusterService")
    }

    /// Fails with EINTR if the server has been dropped, because fsd is stopping.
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
