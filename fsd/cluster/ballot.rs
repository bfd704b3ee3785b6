//! Two-phase commit, of transactions, snapshots and the collector's verdicts alike.
//!
//! 1. The coordinator opens the ballot in etcd, under its lease. If it dies, the ballot goes: that is an abort.
//! 2. It has each member pledge, in the order of their numbers. A member has one pledge at a time, so
//!    ballots cannot deadlock, and any two come in the same order on all the members that they share.
//! 3. It replaces the open ballot with a commitment, which has the latest of the pledges' times.
//! 4. It tells the members. One that is not told asks etcd.
//! 5. Once no member can be in doubt again, it removes the commitment.

use super::{
    calls::{Call, ask, ask_and_wait},
    collector,
    etcd::{Commitment, Standing},
    membership::HasMembership,
    runtime::{block, unblock, waypoint},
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
    doubt::{self, Ballot},
    history::snapshot::{self, Snapshot},
    portal,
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
pub struct Ballots {
    /// Those that this server is conducting.
    active: Mutex<HashSet<Ballot>>,
    pledged: Notify,
    ended: Notify,
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub enum Motion {
    /// The member's part of the transaction that the ballot is named after.
    Commit,
    Snapshot(Vec<u8>),
    Condemn(Vec<ObjectId>),
}

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Vote {
    /// With the earliest time that it can bear, and for a verdict its size and its border.
    For(Instant, u64, Border),
    /// With the path.
    Conflict(String),
}

/// This blocks.
pub fn prepare(server: &Arc<Server>, ballot: Ballot, motion: Motion) -> Result<Vote> {
    let (store, mut verdict) = (server.store(), Default::default());
    let done = match motion {
        Motion::Commit => transactions::pledge(server, ballot),
        Motion::Snapshot(name) => store
            .run(|tx| doubt::pledge_snapshot(tx, ballot, &name))
            .map(|()| None)
            .map_err(Fault::from),
        Motion::Condemn(proposal) => {
            collector::pledge(server, ballot, proposal).map(|found| verdict = found).map(|()| None)
        }
    };
    server.membership()?.ballots.pledged.notify_one();
    if let Some(path) = done? {
        return Ok(Vote::Conflict(path));
    }
    let pledged = doubt::current(store).filter(|(own, _)| *own == ballot);
    store.sync()?;
    waypoint("pledged");
    // Without a pledge there is nothing to do, or else the ballot has been aborted already.
    Ok(Vote::For(pledged.map(|(_, earliest)| earliest).unwrap_or_default(), verdict.0, verdict.1))
}

/// This blocks.
pub fn decide(server: &Server, ballot: Ballot, at: Option<Instant>) -> Result<()> {
    waypoint("told");
    server.membership()?.parts.remove(ballot);
    let posts = server.mounts().posts();
    doubt::decide(server.store(), ballot, at)?;
    if posts != server.mounts().posts() {
        server.mounts().await_notes();
    }
    Ok(())
}

/// This blocks.
pub fn new_ballot(server: &Server) -> Result<Ballot> {
    Ok(Ballot {
        coordinator: server.membership()?.id(),
        number: server.store().run(portal::reserve)?.0,
    })
}

/// Carries a ballot through, and returns the time of its commit. `judge` sees each vote, and at the end
/// none, and can refuse. An EIO means that the outcome is not known. This blocks.
pub fn conduct(
    server: &Arc<Server>,
    ballot: Ballot,
    motions: BTreeMap<MemberId, Motion>,
    mut judge: impl FnMut(Option<(MemberId, Vote)>) -> Result<()>,
) -> Result<Instant> {
    let ballots = &server.membership()?.ballots;
    ballots.active.lock().insert(ballot);
    let (members, mut voters) = (Vec::from_iter(motions.keys().copied()), Vec::new());
    let gather = || {
        block(server, |server| async move { server.membership()?.etcd.open(ballot).await })?;
        waypoint("opened");
        let mut at = Instant::from(Timestamp::now());
        for (member, motion) in motions {
            let vote = ask_and_wait(server, member, Call::Prepare(ballot, motion))?;
            if let Vote::For(earliest, ..) = vote {
                at = at.max(earliest);
            }
            voters.push(member);
            judge(Some((member, vote)))?;
        }
        judge(None).map(|()| at)
    };
    let outcome = match { gather }() {
        Ok(at) => commit(server, ballot, Commitment::new(at, members.into_iter())),
        Err(fault) => Ok(Err(fault)),
    };
    if let Ok(known) = &outcome {
        let at = known.as_ref().ok().copied();
        let _ = block(server, |server| async move {
            Ok(join_all(
                voters.iter().map(|&member| ask::<()>(&server, member, Call::Decide(ballot, at))),
            )
            .await
            .len())
        });
    }
    ballots.active.lock().remove(&ballot);
    ballots.ended.notify_one();
    outcome?
}

/// Fails if the outcome is not known.
fn commit(server: &Arc<Server>, ballot: Ballot, commitment: Commitment) -> Result<Result<Instant>> {
    waypoint("voted");
    let at = commitment.at();
    let stored = block(server, |server| async move {
        server.membership()?.etcd.commit(ballot, &commitment).await
    });
    waypoint("decided");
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

/// Learns from etcd what has become of this server's pledge, if nobody tells it.
pub async fn keep_settling(server: Arc<Server>) -> Result<()> {
    let cluster = server.membership()?;
    loop {
        while let Some((ballot, _)) = doubt::current(server.store()) {
            let at = match cluster.etcd.standing(ballot).await {
                Ok(Some(Standing::Committed(commitment))) => Some(Some(commitment.at())),
                Ok(None) => Some(None),
                Ok(Some(Standing::Open)) | Err(_) => None,
            };
            if let Some(at) = at
                && let Err(fault) = unblock(&server, move |server| decide(server, ballot, at)).await
            {
                tracing::error!(error = fault.explanation(), "cannot end a commit across servers");
            }
            sleep(POLL).await;
        }
        cluster.ballots.pledged.notified().await;
        sleep(POLL).await;
    }
}

/// Removes from etcd the ballots that this server has left there.
pub async fn keep_tidying(server: Arc<Server>) -> Result<()> {
    let cluster = server.membership()?;
    loop {
        if tidy(&server).await.is_ok_and(|is_done| is_done) {
            cluster.ballots.ended.notified().await;
        }
        sleep(POLL).await;
    }
}

/// Says whether none is left.
async fn tidy(server: &Arc<Server>) -> Result<bool> {
    let cluster = server.membership()?;
    let mut ballots = cluster.etcd.ballots_of(cluster.id()).await?;
    ballots.retain(|(ballot, _)| !cluster.ballots.active.lock().contains(ballot));
    let (mut doubts, mut is_done) = (HashMap::default(), true);
    for (ballot, standing) in ballots {
        let mut is_needed = false;
        if let Standing::Committed(commitment) = &standing {
            for member in commitment.members() {
                if let Entry::Vacant(unasked) = doubts.entry(member) {
                    unasked.insert(ask::<Option<Ballot>>(server, member, Call::Sync).await.ok());
                }
                is_needed |= doubts[&member].is_none_or(|doubt| doubt == Some(ballot));
                if doubts[&member] == Some(Some(ballot)) {
                    let _ = ask::<()>(server, member, Call::Decide(ballot, Some(commitment.at())))
                        .await;
                }
            }
        }
        is_done &= !is_needed && cluster.etcd.remove(ballot, &standing).await?;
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
pub fn create_snapshot(server: &Arc<Server>, name: &[u8]) -> Result<Snapshot> {
    let create = || {
        let members =
            block(server, |server| async move { server.membership()?.etcd.members().await })?;
        let motions = members.iter().map(|member| (member.id(), Motion::Snapshot(name.into())));
        conduct(server, new_ballot(server)?, motions.collect(), |_| Ok(()))?;
        Ok(server.store().run(|tx| snapshot::find(tx, name))?.ok_or(Errno::NOENT)?)
    };
    create().map_err(suggest_local)
}

/// This server's own goes last, so that it can be tried again. This blocks.
pub fn delete_snapshot(server: &Arc<Server>, Snapshot { name, made, .. }: &Snapshot) -> Result<()> {
    let (cluster, call) = (server.membership()?, || Call::DeleteSnapshot(name.clone(), *made));
    let known = block(server, |server| async move { server.membership()?.etcd.members().await })
        .map_err(suggest_local)?;
    let others = known.iter().map(|member| member.id()).filter(|&id| id != cluster.id());
    others
        .chain([cluster.id()])
        .try_for_each(|id| ask_and_wait(server, id, call()))
        .map_err(suggest_local)
}
