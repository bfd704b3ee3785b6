//! Two-phase commit, of transactions, snapshots and the collector's verdicts alike.
//!
//! 1. The coordinator puts the transaction id in etcd, under its lease. If the coordinator dies, the
//!    key goes with the lease, and that is an abort.
//! 2. It has each member prepare, in the order of their numbers. A member has only one commit prepared
//!    at a time. So commits cannot deadlock, and any two come in the same order on all the members
//!    that they share.
//! 3. It replaces the key's value with a [`CommitRecord`]. That is the moment of the commit. Its time
//!    is late enough for every member's vote.
//! 4. It tells the members. One that is not told asks etcd.
//! 5. Once no member can be in doubt again, it removes the record.

use super::{
    calls::{Rpc, ask, ask_and_wait},
    collector,
    etcd::{CommitRecord, CommitState},
    membership::HasMembership,
    runtime::{block, pause_point, unblock},
    transactions,
};
use crate::{
    base::fault::{Fault, Result},
    services::server::Server,
};
use borsh::{BorshDeserialize, BorshSerialize};
use foldhash::{HashMap, HashSet};
use futures_util::future::join_all;
use granta_store::{
    Instant, MemberId, ObjectId, Timestamp,
    collector::Border,
    history::snapshot::{self, Snapshot},
    portal,
    two_phase::{self, TransactionId},
};
use granta_wire::Errno;
use parking_lot::Mutex;
use std::{
    collections::{BTreeMap, hash_map::Entry},
    sync::Arc,
    time::Duration,
};
use tokio::{sync::Notify, time::sleep};

const POLL: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct TwoPhase {
    /// Those that this server is coordinating.
    active: Mutex<HashSet<TransactionId>>,
    prepared: Notify,
    ended: Notify,
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) enum Action {
    /// The member's part of the transaction that the two-phase commit is named after.
    Commit,
    Snapshot(Vec<u8>),
    Condemn(Vec<ObjectId>),
}

#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) enum Vote {
    /// With the earliest time that it can bear, and for a verdict its size and its border.
    For(Instant, u64, Border),
    /// With the path.
    Conflict(String),
}

/// This blocks.
pub(crate) fn prepare(server: &Arc<Server>, txid: TransactionId, action: Action) -> Result<Vote> {
    let (store, mut verdict) = (server.store(), Default::default());
    let done = match action {
        Action::Commit => transactions::prepare(server, txid),
        Action::Snapshot(name) => store
            .run(|step| two_phase::prepare_snapshot(step, txid, &name))
            .map(|()| None)
            .map_err(Fault::from),
        Action::Condemn(proposal) => {
            collector::prepare(server, txid, proposal).map(|found| verdict = found).map(|()| None)
        }
    };
    server.membership()?.two_phase.prepared.notify_one();
    if let Some(path) = done? {
        return Ok(Vote::Conflict(path));
    }
    let prepared = two_phase::current(store).filter(|(own, _)| *own == txid);
    store.sync()?;
    pause_point("pledged");
    // With nothing prepared there is nothing to do, or else the two-phase commit has been aborted already.
    Ok(Vote::For(prepared.map(|(_, earliest)| earliest).unwrap_or_default(), verdict.0, verdict.1))
}

/// This blocks.
pub(crate) fn decide(server: &Server, txid: TransactionId, at: Option<Instant>) -> Result<()> {
    pause_point("told");
    server.membership()?.parts.remove(txid);
    let posts = server.mounts().posts();
    two_phase::decide(server.store(), txid, at)?;
    if posts != server.mounts().posts() {
        server.mounts().wait_for_acks();
    }
    Ok(())
}

/// This blocks.
pub(crate) fn new_txid(server: &Server) -> Result<TransactionId> {
    Ok(TransactionId {
        coordinator: server.membership()?.id(),
        number: server.store().run(portal::reserve)?.0,
    })
}

/// Carries a two-phase commit through, and returns the time of its commit. `check_vote` sees each vote, and at the end
/// none, and can refuse. An EIO means that the outcome is not known. This blocks.
pub(crate) fn coordinate(
    server: &Arc<Server>,
    txid: TransactionId,
    actions: BTreeMap<MemberId, Action>,
    mut check_vote: impl FnMut(Option<(MemberId, Vote)>) -> Result<()>,
) -> Result<Instant> {
    let commits = &server.membership()?.two_phase;
    commits.active.lock().insert(txid);
    let (members, mut voters) = (Vec::from_iter(actions.keys().copied()), Vec::new());
    let gather = || {
        block(server, |server| async move { server.membership()?.etcd.open(txid).await })?;
        pause_point("opened");
        let mut at = Instant::from(Timestamp::now());
        for (member, action) in actions {
            let vote = ask_and_wait(server, member, Rpc::Prepare(txid, action))?;
            if let Vote::For(earliest, ..) = vote {
                at = at.max(earliest);
            }
            voters.push(member);
            check_vote(Some((member, vote)))?;
        }
        check_vote(None).map(|()| at)
    };
    let outcome = match { gather }() {
        Ok(at) => commit(server, txid, CommitRecord::new(at, members.into_iter())),
        Err(fault) => Ok(Err(fault)),
    };
    if let Ok(known) = &outcome {
        let at = known.as_ref().ok().copied();
        let _ = block(server, |server| async move {
            Ok(join_all(
                voters.iter().map(|&member| ask::<()>(&server, member, Rpc::Decide(txid, at))),
            )
            .await
            .len())
        });
    }
    commits.active.lock().remove(&txid);
    commits.ended.notify_one();
    outcome?
}

/// Fails if the outcome is not known.
fn commit(
    server: &Arc<Server>,
    txid: TransactionId,
    commitment: CommitRecord,
) -> Result<Result<Instant>> {
    pause_point("voted");
    let at = commitment.at();
    let stored =
        block(
            server,
            |server| async move { server.membership()?.etcd.commit(txid, &commitment).await },
        );
    pause_point("decided");
    match stored {
        Ok(true) => Ok(Ok(at)),
        Ok(false) => Ok(Err(Fault::Explained(
            Errno::HOSTDOWN,
            "this server lost its lease in etcd meanwhile; nothing was changed",
        ))),
        Err(fault) => Err(Fault::Described(
            Errno::IO,
            format!(
                "{}; the commit is in doubt, and will be made everywhere or nowhere once etcd is back",
                fault.explanation()
            ),
        )),
    }
}

/// Learns from etcd what has become of what this server has prepared, if nobody tells it.
pub(crate) async fn resolve_in_doubt(server: Arc<Server>) -> Result<()> {
    let cluster = server.membership()?;
    loop {
        while let Some((txid, _)) = two_phase::current(server.store()) {
            let at = match cluster.etcd.commit_state(txid).await {
                Ok(Some(CommitState::Committed(commitment))) => Some(Some(commitment.at())),
                Ok(None) => Some(None),
                Ok(Some(CommitState::Open)) | Err(_) => None,
            };
            if let Some(at) = at
                && let Err(fault) = unblock(&server, move |server| decide(server, txid, at)).await
            {
                tracing::error!(error = fault.explanation(), "cannot end a commit across servers");
            }
            sleep(POLL).await;
        }
        cluster.two_phase.prepared.notified().await;
        sleep(POLL).await;
    }
}

/// Removes from etcd the two-phase commits that this server has left there.
pub(crate) async fn clean_up_commits(server: Arc<Server>) -> Result<()> {
    let cluster = server.membership()?;
    loop {
        if clean_up(&server).await.is_ok_and(|is_done| is_done) {
            cluster.two_phase.ended.notified().await;
        }
        sleep(POLL).await;
    }
}

/// Says whether none is left.
async fn clean_up(server: &Arc<Server>) -> Result<bool> {
    let cluster = server.membership()?;
    let mut commits = cluster.etcd.commits_of(cluster.id()).await?;
    commits.retain(|(txid, _)| !cluster.two_phase.active.lock().contains(txid));
    let (mut in_doubt, mut is_done) = (HashMap::default(), true);
    for (txid, commit_state) in commits {
        let mut is_needed = false;
        if let CommitState::Committed(commitment) = &commit_state {
            for member in commitment.members() {
                if let Entry::Vacant(unasked) = in_doubt.entry(member) {
                    unasked
                        .insert(ask::<Option<TransactionId>>(server, member, Rpc::Sync).await.ok());
                }
                is_needed |= in_doubt[&member].is_none_or(|pending| pending == Some(txid));
                if in_doubt[&member] == Some(Some(txid)) {
                    let _ =
                        ask::<()>(server, member, Rpc::Decide(txid, Some(commitment.at()))).await;
                }
            }
        }
        is_done &= !is_needed && cluster.etcd.remove(txid, &commit_state).await?;
    }
    Ok(is_done)
}

fn suggest_local(fault: Fault) -> Fault {
    match fault.errno() {
        Errno::HOSTDOWN => Fault::Described(
            Errno::HOSTDOWN,
            fault.explanation() + "; with --local, only this server is needed",
        ),
        _ => fault,
    }
}

/// Makes a snapshot on every member, between the same two commits on all. This blocks.
pub(crate) fn create_snapshot(server: &Arc<Server>, name: &[u8]) -> Result<Snapshot> {
    let create = || {
        let members =
            block(server, |server| async move { server.membership()?.etcd.members().await })?;
        let actions = members.iter().map(|member| (member.id(), Action::Snapshot(name.into())));
        coordinate(server, new_txid(server)?, actions.collect(), |_| Ok(()))?;
        Ok(server.store().run(|step| snapshot::find(step, name))?.ok_or(Errno::NOENT)?)
    };
    create().map_err(suggest_local)
}

/// This server's own goes last, so that it can be tried again. This blocks.
pub(crate) fn delete_snapshot(
    server: &Arc<Server>,
    Snapshot { name, made, .. }: &Snapshot,
) -> Result<()> {
    let (cluster, call) = (server.membership()?, || Rpc::DeleteSnapshot(name.clone(), *made));
    let known = block(server, |server| async move { server.membership()?.etcd.members().await })
        .map_err(suggest_local)?;
    let others = known.iter().map(|member| member.id()).filter(|&id| id != cluster.id());
    others
        .chain([cluster.id()])
        .try_for_each(|id| ask_and_wait(server, id, call()))
        .map_err(suggest_local)
}
