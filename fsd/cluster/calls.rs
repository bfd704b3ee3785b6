//! What one member asks of another, apart from its clients' requests.

use super::{
    edges,
    membership::HasMembership,
    moving,
    peer::{self, Member},
    purging, revoking,
    runtime::{block, unblock},
    transactions,
    two_phase::{self, Action},
};
use crate::{
    base::fault::{Fault, Result},
    services::server::Server,
};
use borsh::{BorshDeserialize, BorshSerialize};
use granta_client::Stream;
use granta_store::{
    EdgeId, Instant, MemberId, ObjectId,
    history::snapshot,
    portal::{self, Portal, aliases::Alias},
    two_phase::{TransactionId, current},
};
use granta_wire::Errno;
use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
};

/// What one member asks of another. A portal that is named only by its number is the caller's.
#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) enum Rpc {
    /// Answers with the two-phase commit that it is in doubt about.
    Ping,
    /// The same, once all that it has done is durable.
    Sync,
    /// Answers with a likeness, once the export is durable.
    Export(Portal, edges::Source),
    /// Answers with some of the caller's exports, from this one on.
    Exports(ObjectId),
    Release(ObjectId, EdgeId),
    /// Answers with the server that an export leads on to. If that is named, it is to export the target itself.
    Refer(ObjectId, Option<MemberId>),
    /// Asks to have its exports reconciled.
    Reconcile,
    /// Of a coordinator: lets the caller take part in a transaction.
    Join(TransactionId),
    IsOpen(TransactionId),
    /// Answers with a vote, once what it has prepared is durable.
    Prepare(TransactionId, Action),
    Decide(TransactionId, Option<Instant>),
    /// By its name and when it was made.
    DeleteSnapshot(Vec<u8>, Instant),
    Move(moving::MoveRequest),
    /// Does nothing. A member of version 0.1.0 hangs up at this and those below.
    Greet,
    /// Answers with further aliases.
    Trace(Vec<Alias>),
    Erase(Vec<Alias>),
    /// For the caller's administrator, by a capability or a number.
    Revoke(String),
}

/// A value of the type that the call gives, or an errno and its words.
pub(crate) type RpcReply = Result<Vec<u8>, (u16, String)>;

pub(crate) fn encode(value: &impl BorshSerialize) -> Result<Vec<u8>> {
    Ok(borsh::to_vec(value).or(Err(Errno::NOMEM))?)
}

pub(crate) fn decode<T: BorshDeserialize>(member: &Member, answer: RpcReply) -> Result<T> {
    let bytes = answer.map_err(|(code, words)| {
        let errno = Errno::from_raw_os_error(code.clamp(1, 4095).into());
        Fault::Described(errno, format!("on {}: {words}", member.name()))
    })?;
    Ok(borsh::from_slice(&bytes).or(Err(Errno::PROTO))?)
}

fn to_answer(done: Result<Vec<u8>>) -> RpcReply {
    done.map_err(|fault| (fault.errno().raw_os_error() as u16, fault.explanation()))
}

pub(crate) async fn ask<T: BorshDeserialize>(
    server: &Arc<Server>,
    member: MemberId,
    call: Rpc,
) -> Result<T> {
    let cluster = server.membership()?;
    let member = cluster.member(member).await?;
    let answer = if member.id == cluster.id() {
        let me = member.id;
        to_answer(unblock(server, move |server| answer(server, me, call)).await)
    } else {
        member.call(server.grants().keys(), &call).await?
    };
    decode(&member, answer)
}

/// This blocks.
pub(crate) fn ask_and_wait<T: BorshDeserialize + Send + 'static>(
    server: &Arc<Server>,
    member: MemberId,
    call: Rpc,
) -> Result<T> {
    block(server, move |server| async move { ask(&server, member, call).await })
}

/// Whether a member knows every call. Fails if it is down. This blocks.
pub(crate) fn is_current(server: &Arc<Server>, member: &Member) -> Result<bool> {
    let greet = || ask_and_wait::<()>(server, member.id, Rpc::Greet).is_ok();
    let ping = || ask_and_wait::<Option<TransactionId>>(server, member.id, Rpc::Ping);
    ping()?;
    // A greeting also fails if the member restarts just then.
    Ok(greet() || ping().map(|_| greet())?)
}

pub(crate) fn outdated(member: &Member) -> Fault {
    let words =
        format!("member {} runs an older fsd, which cannot do that; upgrade it", member.name());
    Fault::Described(Errno::PROTONOSUPPORT, words)
}

/// This blocks.
pub(crate) fn ensure_current(server: &Arc<Server>, member: &Member) -> Result<()> {
    if is_current(server, member)? { Ok(()) } else { Err(outdated(member)) }
}

pub(crate) async fn serve(
    server: &Arc<Server>,
    caller: MemberId,
    mut stream: impl Stream,
) -> io::Result<()> {
    let receiver = Arc::<moving::Receiver>::default();
    loop {
        let done = match peer::receive(&mut stream).await? {
            Rpc::Ping => answer(server, caller, Rpc::Ping),
            Rpc::Move(step) => {
                let receiver = receiver.clone();
                unblock(server, move |server| encode(&receiver.take(server, caller, step)?)).await
            }
            call => unblock(server, move |server| answer(server, caller, call)).await,
        };
        peer::send(&mut stream, &to_answer(done)).await?;
    }
}

fn answer(server: &Arc<Server>, caller: MemberId, call: Rpc) -> Result<Vec<u8>> {
    let (store, own) = (server.store(), |id| Portal { holder: caller, id });
    let in_doubt = || current(store).map(|(txid, _)| txid);
    match call {
        Rpc::Ping => encode(&in_doubt()),
        Rpc::Sync => {
            let txid = in_doubt();
            store.sync()?;
            encode(&txid)
        }
        Rpc::Export(portal, source) => encode(&edges::export(server, caller, portal, &source)?),
        Rpc::Exports(first) => encode(&edges::list(server, own(first))?),
        Rpc::Release(id, edge) => encode(&store.run(|step| portal::release(step, own(id), edge))?),
        Rpc::Refer(id, to) => encode(&edges::refer(server, own(id), to)?),
        Rpc::Reconcile => {
            let member = server.membership()?.members.lock().get(&caller).cloned();
            encode(
                &member.into_iter().for_each(|member| member.is_reconciled.store(false, Relaxed)),
            )
        }
        Rpc::Join(txid) => {
            encode(&server.transactions().join(transactions::draft_of(txid), caller)?)
        }
        Rpc::IsOpen(txid) => {
            encode(&server.transactions().is_unfinished(transactions::draft_of(txid)))
        }
        Rpc::Prepare(txid, action) => encode(&two_phase::prepare(server, txid, action)?),
        Rpc::Decide(txid, at) => encode(&two_phase::decide(server, txid, at)?),
        Rpc::DeleteSnapshot(name, made) => {
            store.run(|step| {
                let is_it = snapshot::find(step, &name)?.is_some_and(|own| own.made == made);
                if is_it { snapshot::delete(step, &name) } else { Ok(()) }
            })?;
            encode(&store.sync()?)
        }
        Rpc::Greet => encode(&()),
        Rpc::Trace(aliases) => encode(&purging::trace(server, &aliases)?),
        Rpc::Erase(aliases) => encode(&purging::erase(server, &aliases)?),
        Rpc::Revoke(word) => encode(&revoking::answer(server, caller, &word)?),
        Rpc::Move(_) => Err(Errno::PROTO.into()),
    }
}
