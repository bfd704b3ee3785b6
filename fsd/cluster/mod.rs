//! Many servers, one name space. A lone fsd starts none of this.
//!
//! [`etcd`] has the register of members, the collector's lease and the outcome of each [`ballot`]. Members
//! speak to one another over [`peer`] connections, which carry either [`calls`] or a client's own requests.
//! Those the [`router`] sends on, for the fids that are [`far`].

pub mod ballot;
mod calls;
pub mod collector;
pub mod edges;
mod etcd;
pub mod far;
mod membership;
pub mod moving;
pub mod passport;
pub mod peer;
pub mod purging;
pub mod report;
pub mod revoking;
pub mod router;
pub mod transactions;

pub use membership::{Args, join};

use crate::{
    fault::{Fault, Result},
    server::Server,
};
use granta_store::{MemberId, index::printable};
use granta_wire::Errno;
use parking_lot::Mutex;
use peer::Member;
use std::{collections::BTreeMap, sync::Arc};

pub struct Cluster {
    me: Arc<Member>,
    etcd: etcd::Etcd,
    etcd_health: report::Health,
    /// As etcd last had them.
    members: Mutex<BTreeMap<MemberId, Arc<Member>>>,
    ballots: ballot::Ballots,
    parts: transactions::Parts,
    moves: moving::Moves,
    /// The titles of the collectors that are connected here.
    candidates: Mutex<foldhash::HashSet<String>>,
    runtime: tokio::runtime::Handle,
}

impl Server {
    pub fn cluster(&self) -> Result<&Cluster> {
        const ALONE: &str = "this server is in no cluster: fsd was started without --cluster";
        self.cluster.get().ok_or(Fault::Explained(Errno::HOSTDOWN, ALONE))
    }
}

impl Cluster {
    pub fn id(&self) -> MemberId {
        self.me.id
    }

    fn all(&self) -> Vec<Arc<Member>> {
        self.members.lock().values().cloned().collect()
    }

    /// Every member. Without etcd, those that it has told of before.
    async fn register(&self) -> Result<Vec<Arc<Member>>> {
        match self.etcd.members().await {
            Ok(records) => self.learn(records),
            Err(fault) if self.all().len() == 1 => return Err(fault),
            Err(_) => {}
        }
        Ok(self.all())
    }

    /// Asks etcd only about one that is not known.
    async fn search(&self, is_it: impl Fn(&Member) -> bool) -> Result<Option<Arc<Member>>> {
        let find = || self.all().into_iter().find(|member| is_it(member));
        if find().is_none() {
            self.learn(self.etcd.members().await?);
        }
        Ok(find())
    }

    async fn member(&self, id: MemberId) -> Result<Arc<Member>> {
        let gone = || {
            Fault::Described(
                Errno::HOSTDOWN,
                format!("server {:016x} is not a member any more", id.0),
            )
        };
        self.search(|member| member.id == id).await?.ok_or_else(gone)
    }

    async fn named(&self, name: &[u8]) -> Result<Arc<Member>> {
        let found = self.search(|member| member.name().as_bytes() == name).await?;
        found.ok_or_else(|| {
            let names = Vec::from_iter(self.all().iter().map(|member| member.name())).join(", ");
            Fault::Described(
                Errno::NOENT,
                format!("there is no member {}; there are {names}", printable(name)),
            )
        })
    }

    fn learn(&self, records: Vec<etcd::Record>) {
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

/// Runs `work` and waits for it, on a thread that may block.
fn block<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    server: &Arc<Server>,
    work: impl FnOnce(Arc<Server>) -> F,
) -> Result<T> {
    // Unlike `block_on`, this ends with an error, not a panic, when the runtime stops.
    let ((sender, receiver), work) = (tokio::sync::oneshot::channel(), work(server.clone()));
    server.cluster()?.runtime.spawn(async move { drop(sender.send(work.await)) });
    receiver.blocking_recv().unwrap_or(Err(Errno::INTR.into()))
}

/// Runs `work`, which may block, and waits for it without blocking.
async fn unblock<T: Send + 'static>(
    server: &Arc<Server>,
    work: impl FnOnce(&Arc<Server>) -> Result<T> + Send + 'static,
) -> Result<T> {
    let server = server.clone();
    tokio::task::spawn_blocking(move || work(&server)).await.unwrap_or(Err(Errno::INTR.into()))
}

/// In a debug build, lets a test hold a protocol at one of its steps: for as long as the folder
/// `GRANTA_WAYPOINTS` has a file of the step's name. This blocks.
fn waypoint(step: &str) {
    let folder = std::env::var_os("GRANTA_WAYPOINTS").filter(|_| cfg!(debug_assertions));
    let Some(file) = folder.map(|folder| std::path::Path::new(&folder).join(step)) else { return };
    if file.exists() && std::fs::write(file.with_extension("reached"), "").is_ok() {
        while file.exists() {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    }
}
