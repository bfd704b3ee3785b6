//! Collects cycles of garbage that span members.
//!
//! One gcd is elected through etcd. It marks the graphs of all members, and writes what it takes
//! for garbage to the file that is implemented here. Each member checks its share of that proposal,
//! and prepares to free it if only exports lead into it.
//!
//! Invariants: nothing is freed unless the portal of each of those exports is freed by the same
//! two-phase commit.

use super::{
    membership::HasMembership,
    rpc::{Action, Vote},
    runtime::block,
    two_phase,
};
use crate::{
    base::{
        fault::{Fault, Job, Result, require},
        output::Output,
    },
    services::{
        collector::{self, CollectorFile},
        server::Server,
    },
};
use foldhash::HashSet;
use granta_store::{
    ClientId, MemberId, ObjectId,
    collector::{Border, Pass},
    portal::Portal,
    two_phase::TransactionId,
};
use granta_wire::{Errno, Wire, collector::Query};
use parking_lot::Mutex;
use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

/// The most indices in one proposal, which bounds the memory that it takes.
const PROPOSED_MAX: usize = 1 << 24;
/// The pause between attempts to resign in etcd.
const RETRY_DELAY: std::time::Duration = std::time::Duration::from_secs(1);

/// One gcd's bid to be the cluster's collector. Dropping it resigns, if it was elected.
struct Candidacy {
    server: Arc<Server>,
    /// What etcd holds while this gcd is elected: the member's name, a space, and the client's id.
    text: String,
}

impl Drop for Candidacy {
    fn drop(&mut self) {
        let (server, text) = (self.server.clone(), std::mem::take(&mut self.text));
        let Ok(cluster) = self.server.membership() else { return };
        cluster.candidates.lock().remove(&text);
        cluster.runtime.spawn(async move {
            while let Ok(cluster) = server.membership()
                && cluster.etcd.resign(&text).await.is_err()
            {
                tokio::time::sleep(RETRY_DELAY).await;
            }
        });
    }
}

impl Candidacy {
    /// Becomes or remains the collector, and returns the ids of the members. Fails with EBUSY if
    /// another gcd is the collector. This blocks.
    fn lead(self: &Arc<Self>) -> Result<Vec<u64>> {
        let candidacy = self.clone();
        block(&self.server, |server| async move {
            let cluster = server.membership()?;
            // etcd may still name a gcd that was connected to this server and has since gone.
            let has_gone = |holder: &str| {
                holder.split(' ').next() == Some(&cluster.me.name())
                    && !cluster.candidates.lock().contains(holder)
            };
            require(cluster.etcd.elect(&candidacy.text, has_gone).await?, Errno::BUSY)?;
            cluster.learn(cluster.etcd.members().await?);
            Ok(cluster.all().iter().map(|member| member.id.0).collect())
        })
    }
}

/// The open file through which one gcd leads the collection.
pub(crate) struct ClusterCollector {
    candidacy: Arc<Candidacy>,
    /// The indices that have been proposed so far, by member.
    proposal: BTreeMap<MemberId, Vec<ObjectId>>,
    /// The numbers that gcd has yet to read: the members' ids, or how many indices were condemned.
    answer: Arc<Mutex<VecDeque<u64>>>,
}

impl ClusterCollector {
    pub(crate) fn new(server: &Arc<Server>, client: ClientId) -> Result<Self> {
        let cluster = server.membership()?;
        let text = format!("{} {client}", cluster.me.name());
        require(cluster.candidates.lock().insert(text.clone()), Errno::BUSY)?;
        Ok(Self {
            candidacy: Arc::new(Candidacy { server: server.clone(), text }),
            proposal: BTreeMap::new(),
            answer: Arc::default(),
        })
    }
}

impl CollectorFile for ClusterCollector {
    fn write(&mut self, bytes: &[u8]) -> Result<Option<Job>> {
        let (candidacy, answer) = (self.candidacy.clone(), self.answer.clone());
        let condemns = match Query::decode(bytes).or(Err(Errno::INVAL))? {
            Query::Propose(numbers) => {
                let (&member, indices) = numbers.split_first().ok_or(Errno::INVAL)?;
                let count: usize = self.proposal.values().map(|share| share.len() + 1).sum();
                require(count + indices.len() <= PROPOSED_MAX, Errno::TOOBIG)?;
                self.proposal
                    .entry(MemberId(member))
                    .or_default()
                    .extend(indices.iter().copied().map(ObjectId));
                return Ok(None);
            }
            Query::Lead => false,
            Query::Condemn => true,
            _ => return Err(Errno::INVAL.into()),
        };
        let proposal = std::mem::take(&mut self.proposal);
        Ok(Some(Box::new(move |_| {
            let members = candidacy.lead()?;
            *answer.lock() =
                if condemns { vec![condemn(&candidacy.server, proposal)?] } else { members }.into();
            Ok(())
        })))
    }

    fn read(&self, count: usize, output: &mut Output) -> Result<()> {
        let mut answer = self.answer.lock();
        let count = answer.len().min(count / 8);
        answer.drain(..count).for_each(|number| number.put(&mut output.bytes));
        Ok(())
    }
}

/// Checks this server's share of a proposal, and prepares to free it. Returns the number of
/// indices, and their edges to and from other members. This blocks.
pub(crate) fn prepare(
    server: &Server,
    txid: TransactionId,
    proposal: Vec<ObjectId>,
) -> Result<(u64, Border)> {
    let pass = server.store().run(Pass::open)?;
    let (count, trial) = collector::verify_proposal(
        server.store(),
        pass,
        proposal,
        Some(txid),
        server.lifecycle().stopping(),
    )?;
    Ok((count, trial.border(server.store())?))
}

/// Frees a proposal on all its members or on none, and returns the number of indices. This blocks.
fn condemn(server: &Arc<Server>, proposal: BTreeMap<MemberId, Vec<ObjectId>>) -> Result<u64> {
    if proposal.is_empty() {
        return Ok(0);
    }
    let actions = proposal.into_iter().map(|(member, share)| (member, Action::Condemn(share)));
    let (mut total, mut portals, mut exports) = (0, HashSet::default(), Vec::new());
    two_phase::coordinate(
        server,
        two_phase::new_txid(server)?,
        actions.collect(),
        |vote| match vote {
            Some((member, Vote::For(_, count, border))) => {
                total += count;
                portals.extend(
                    border.portals.into_iter().map(|(id, to)| (Portal { holder: member, id }, to)),
                );
                exports.extend(border.exports.into_iter().map(|portal| (portal, member)));
                Ok(())
            }
            None if exports.iter().all(|export| portals.contains(export)) => Ok(()),
            _ => Err(Fault::Explained(
                Errno::AGAIN,
                "some of the directories proposed as garbage are still in use; nothing was freed",
            )),
        },
    )?;
    Ok(total)
}
