//! Answers the RPCs of other members, by passing each to the file that implements it.

use super::{
    edges, member,
    membership::HasMembership,
    moving, purging, revoking,
    rpc::{Rpc, encode, to_reply},
    runtime::unblock,
    transactions, two_phase, voting,
};
use crate::{base::fault::Result, services::server::Server};
use granta_client::Stream;
use granta_store::{
    MemberId,
    history::snapshot,
    portal::{self, Portal},
    two_phase::current,
};
use granta_wire::Errno;
use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
};

/// Answers the calls on one connection from `caller`, one at a time, until the connection ends.
pub(crate) async fn serve(
    server: &Arc<Server>,
    caller: MemberId,
    mut stream: impl Stream,
) -> io::Result<()> {
    let receiver = Arc::<moving::Receiver>::default();
    loop {
        let call = member::receive(&mut stream).await?;
        server.lease().held().await;
        let done = match call {
            // A ping does not wait for a blocking thread, so that a busy member still seems alive.
            Rpc::Ping => answer(server, caller, Rpc::Ping),
            Rpc::Move(request) => {
                let receiver = receiver.clone();
                unblock(server, move |server| encode(&receiver.take(server, caller, request)?))
                    .await
            }
            call => unblock(server, move |server| answer(server, caller, call)).await,
        };
        server.lease().held().await;
        member::send(&mut stream, &to_reply(done)).await?;
    }
}

/// Carries out one call, and encodes its result. This blocks, except for a ping.
pub(super) fn answer(server: &Arc<Server>, caller: MemberId, call: Rpc) -> Result<Vec<u8>> {
    let (store, callers_portal) = (server.store(), |id| Portal { holder: caller, id });
    let in_doubt = || current(store).map(|(txid, _)| txid);
    match call {
        Rpc::Ping => encode(&in_doubt()),
        Rpc::Sync => {
            let txid = in_doubt();
            store.sync()?;
            encode(&txid)
        }
        Rpc::Export(portal, source) => encode(&edges::export(server, caller, portal, &source)?),
        Rpc::Exports(first) => encode(&edges::list(server, callers_portal(first))?),
        Rpc::Release(id, edge) => {
            encode(&store.run(|step| portal::release(step, callers_portal(id), edge))?)
        }
        Rpc::Refer(id, to) => encode(&edges::refer(server, callers_portal(id), to)?),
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
        Rpc::Prepare(txid, action) => encode(&voting::prepare(server, txid, action)?),
        Rpc::Decide(txid, at) => encode(&two_phase::decide(server, txid, at)?),
        Rpc::DeleteSnapshot(name, made) => {
            store.run(|step| {
                let is_same = snapshot::find(step, &name)?.is_some_and(|own| own.made == made);
                if is_same { snapshot::delete(step, &name) } else { Ok(()) }
            })?;
            encode(&store.sync()?)
        }
        Rpc::Greet => encode(&()),
        Rpc::Trace(aliases) => encode(&purging::trace(server, &aliases)?),
        Rpc::Erase(aliases) => encode(&purging::erase(server, &aliases)?),
        Rpc::Revoke(word) => encode(&revoking::answer(server, caller, &word)?),
        // A move needs the state of its connection, so only `serve` can take it.
        Rpc::Move(_) => Err(Errno::PROTO.into()),
    }
}
