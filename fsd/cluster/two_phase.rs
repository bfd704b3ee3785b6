//! Two-phase commit, of transactions, snapshots and the collector's verdicts alike.
//!
//! 1. The coordinator puts the transaction id in etcd, under its lease. If the coordinator dies,
//!    the key goes with the lease, and that is an abort.
//! 2. It has each member prepare, in the order of their numbers. A member has only one commit
//!    prepared at a time. So commits cannot deadlock, and any two come in the same order on all the
//!    members that they share.
//! 3. It replaces the key's value with a [`CommitRecord`]. That is the moment of the commit. Its
//!    time is late enough for every member's vote.
//! 4. It tells the members. One that is not told asks etcd.
//! 5. Once no member can be in doubt again, it removes the record.
//!
//! Invariants: etcd alone decides the outcome. A commit record stays there until every member has
//! made the outcome durable, since a missing key means an abort.

use super::{
    ask::{ask, ask_and_wait},
    etcd::{CommitRecord, CommitState},
    membership::HasMembership,
    rpc::{Action, Rpc, Vote},
    runtime::{block, pause_point, unblock},
};
use crate::{
    base::fault::{Fault, Result},
    services::server::Server,
};
use foldhash::HashMap;
use futures_util::future::join_all;
use granta_store::{
    Instant, MemberId, Timestamp,
    history::snapshot::{self, Snapshot},
    portal,
    two_phase::{self, TransactionId},
};
use granta_wire::Errno;
use std::{
    collections::{BTreeMap, hash_map::Entry},
    sync::Arc,
    time::Duration,
};
use tokio::time::sleep;

/// The pause between attempts of the background tasks.
const POLL: Duration = Duration::from_millis(500);

/// Ends this member's part of a commit: commits it at the time `at`, or with `None` aborts it. It
/// then waits until mounts have acknowledged any notices of the changes. This blocks.
pub(crate) fn decide(server: &Server, txid: TransactionId, at: Option<Instant>) -> Result<()> {
    pause_point("told");
    server.membership()?.parts.remove(txid);
    let posts = server.mounts().notice_count();
    two_phase::decide(server.store(), txid, at)?;
    if posts != server.mounts().notice_count() {
        server.mounts().wait_for_acks();
    }
    Ok(())
}

/// Makes a transaction id that has never been used, with this server as coordinator. This blocks.
pub(crate) fn new_txid(server: &Server) -> Result<TransactionId> {
    Ok(TransactionId {
        coordinator: server.membership()?.id(),
        number: server.store().run(portal::reserve)?.0,
    })
}

/// Runs a two-phase commit of `actions`, and returns the time of the commit. This blocks.
///
/// `check_vote` is called with each vote, and then once with `None`. An error from it aborts the
/// commit. If etcd fails at the moment of the commit, the error is EIO and the outcome is unknown.
pub(crate) fn coordinate(
    server: &Arc<Server>,
    txid: TransactionId,
    actions: BTreeMap<MemberId, Action>,
    mut check_vote: impl FnMut(Option<(MemberId, Vote)>) -> Result<()>,
) -> Result<Instant> {
    debug_assert_eq!(txid.coordinator, server.membership()?.id());
    let commits = &server.membership()?.two_phase;
    commits.active.lock().insert(txid);
    let (members, mut voters) = (Vec::from_iter(actions.keys().copied()), Vec::new());
    let collect_votes = || {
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
    let outcome = match { collect_votes }() {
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

/// Writes the commit record to etcd. The outer error means that the outcome is unknown. The inner
/// one means that the commit was aborted.
fn commit(
    server: &Arc<Server>,
    txid: TransactionId,
    record: CommitRecord,
) -> Result<Result<Instant>> {
    pause_point("voted");
    let at = record.at();
    let stored =
        block(
            server,
            |server| async move { server.membership()?.etcd.commit(txid, &record).await },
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
                "{}; the commit is in doubt, and will be made everywhere or nowhere once etcd is \
                 back",
                fault.explanation()
            ),
        )),
    }
}

/// A background task. While this server is in doubt, it polls etcd for the outcome, in case the
/// coordinator never sends it.
pub(crate) async fn resolve_in_doubt(server: Arc<Server>) -> Result<()> {
    let cluster = server.membership()?;
    loop {
        while let Some((txid, _)) = two_phase::current(server.store()) {
            // `Some(Some(time))` is a commit, `Some(None)` an abort, and `None` not yet known.
            let at = match cluster.etcd.commit_state(txid).await {
                Ok(Some(CommitState::Committed(record))) => Some(Some(record.at())),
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

/// A background task. It removes from etcd the finished commits that this server has coordinated.
pub(crate) async fn clean_up_commits(server: Arc<Server>) -> Result<()> {
    let cluster = server.membership()?;
    loop {
        if clean_up(&server).await.is_ok_and(|is_done| is_done) {
            cluster.two_phase.ended.notified().await;
        }
        sleep(POLL).await;
    }
}

/// Removes each of this server's commits that no member can still be in doubt about, and tells the
/// outcome to members that are. Returns whether all were removed.
async fn clean_up(server: &Arc<Server>) -> Result<bool> {
    let cluster = server.membership()?;
    let mut commits = cluster.etcd.commits_of(cluster.id()).await?;
    commits.retain(|(txid, _)| !cluster.two_phase.active.lock().contains(txid));
    let (mut in_doubt, mut is_done) = (HashMap::default(), true);
    for (txid, commit_state) in commits {
        let mut is_needed = false;
        if let CommitState::Committed(record) = &commit_state {
            for member in record.members() {
                if let Entry::Vacant(unasked) = in_doubt.entry(member) {
                    unasked
                        .insert(ask::<Option<TransactionId>>(server, member, Rpc::Sync).await.ok());
                }
                is_needed |= in_doubt[&member].is_none_or(|pending| pending == Some(txid));
                if in_doubt[&member] == Some(Some(txid)) {
                    let _ = ask::<()>(server, member, Rpc::Decide(txid, Some(record.at()))).await;
                }
            }
        }
        is_done &= !is_needed && cluster.etcd.remove(txid, &commit_state).await?;
    }
    Ok(is_done)
}

/// If a member or etcd is down, adds to the error that `--local` would work without them.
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

/// Deletes a snapshot on every member, one by one. This server comes last, so that after a failure
/// the snapshot is still listed here and the user can try again. This blocks.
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
