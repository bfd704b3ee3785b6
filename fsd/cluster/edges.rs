//! Making edges between servers, and letting go of their targets.
//!
//! The export is made durable first, and then the portal. Nothing is sent when a portal goes. Instead its
//! holder compares the other's exports with its own portals, after each restart, failure and freeing.

use super::{
    calls::{Rpc, ask_and_wait},
    membership::HasMembership,
    peer::Member,
    runtime::{block, pause_point, unblock},
};
use crate::{
    base::{
        fault::{Fault, Result},
        member::member_id,
    },
    namespace::context,
    services::server::Server,
};
use borsh::{BorshDeserialize, BorshSerialize};
use granta_store::{
    EdgeId, Error, MemberId, ObjectId, history,
    portal::{self, Portal, TargetInfo},
};
use granta_wire::{Errno, capability::Capability};
use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

const EXPORTS_PER_CALL: usize = 512;
const TICK: Duration = Duration::from_secs(1);
/// An export that was asked for in vain may yet be made, after its holder has looked.
const ROUND: Duration = Duration::from_secs(3600);

#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) enum Source {
    Capability(String),
    /// Whatever this portal of the caller's leads to.
    Like(ObjectId),
}

#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) struct Export {
    portal: ObjectId,
    edge: EdgeId,
    /// Whether it only leads on to another portal.
    is_detour: bool,
}

/// Settles this server's half of an edge, before another server changes its half.
///
/// Neither a crash nor a look at a past time may show the second change without the first. So the
/// present becomes durable, and an instant if there is room for one. This blocks.
pub(crate) fn settle(server: &Server) -> Result<()> {
    match server.store().run(history::mark) {
        Ok(()) | Err(Error::Refused(_)) => Ok(server.store().sync()?),
        Err(error) => Err(error.into()),
    }
}

/// This blocks.
pub(crate) fn export(
    server: &Server,
    caller: MemberId,
    portal: Portal,
    source: &Source,
) -> Result<TargetInfo> {
    let target_info = context::run_as_server(server, |cx| {
        let (target, grant) = match source {
            Source::Capability(text) => {
                let capability = Capability::parse(text.as_bytes()).or(Err(Errno::KEYREJECTED))?;
                server
                    .grants()
                    .redeem_for_edge(cx.step, &capability)
                    .map(|(object, id)| (object, Some(id)))?
            }
            Source::Like(id) => {
                let model = portal::find_export(cx.step, Portal { holder: caller, id: *id })?
                    .ok_or(Errno::IDRM)?;
                (model.target, model.grant)
            }
        };
        Ok(portal::export(cx.step, portal, target, grant)?)
    })?;
    settle(server).map(|()| target_info)
}

/// Has another member keep a capability's object, and then has `make` make the portal. This blocks.
pub(crate) fn import(
    server: &Arc<Server>,
    capability: Capability,
    make: impl FnOnce(ObjectId, MemberId, TargetInfo) -> Result<()>,
) -> Result<()> {
    let id = member_id(capability.claim.server);
    let member = block(server, |server| async move {
        server.membership()?.search(|member| member.id == id).await
    })?;
    let member = member.ok_or(Fault::Explained(
        Errno::KEYREJECTED,
        "the capability is not from a member of this cluster",
    ))?;
    let _making = member.exports.blocking_read();
    let portal =
        Portal { holder: server.membership()?.id(), id: server.store().run(portal::reserve)? };
    let made =
        ask_and_wait(server, id, Rpc::Export(portal, Source::Capability(capability.reveal())))
            .and_then(|target_info| {
                pause_point("exported");
                make(portal.id, id, target_info)
            });
    member.is_reconciled.fetch_and(made.is_ok(), Relaxed);
    made.and(server.store().sync().map_err(Fault::from))
}

/// This blocks.
pub(crate) fn list(server: &Server, first: Portal) -> Result<Vec<Export>> {
    Ok(server.store().run(|step| {
        let exports = portal::exports_from(step, first, EXPORTS_PER_CALL)?.into_iter();
        exports
            .map(|(portal, edge)| {
                // A grant of this server's has to be checked here.
                let is_detour =
                    edge.grant.is_none() && portal::destination(step, edge.target)?.is_some();
                Ok(Export { portal: portal.id, edge: edge.id, is_detour })
            })
            .collect()
    })?)
}

fn detour(server: &Server, portal: Portal) -> Result<(ObjectId, MemberId)> {
    let found = server.store().run(|step| {
        let Some(edge) = portal::find_export(step, portal)?.filter(|edge| edge.grant.is_none())
        else {
            return Ok(None);
        };
        Ok(portal::destination(step, edge.target)?.map(|member| (edge.target, member)))
    })?;
    Ok(found.ok_or(Errno::AGAIN)?)
}

/// Says where a portal's export leads on to, and with `to`, has that server export it directly. This blocks.
pub(crate) fn refer(
    server: &Arc<Server>,
    portal: Portal,
    to: Option<MemberId>,
) -> Result<MemberId> {
    let (own, member) = detour(server, portal)?;
    if to == Some(member) {
        ask_and_wait::<TargetInfo>(server, member, Rpc::Export(portal, Source::Like(own)))?;
    }
    Ok(member)
}

/// Has a portal lead straight to where its target has moved.
fn shorten(server: &Arc<Server>, member: &Member, id: ObjectId) -> Result<()> {
    pause_point("shortening");
    let next: MemberId = ask_and_wait(server, member.id, Rpc::Refer(id, None))?;
    let other = block(server, |server| async move { server.membership()?.member(next).await })?;
    let _making = other.exports.blocking_read();
    [member, &other].iter().for_each(|both| both.is_reconciled.store(false, Relaxed));
    if ask_and_wait::<MemberId>(server, member.id, Rpc::Refer(id, Some(next)))? == next {
        server.store().run(|step| {
            let is_unchanged = portal::destination(step, id)? == Some(member.id);
            if is_unchanged { portal::redirect(step, id, next) } else { Ok(()) }
        })?;
    }
    Ok(())
}

/// Releases what a member keeps for portals that this server does not have. This blocks.
fn reconcile(server: &Arc<Server>, member: &Member) -> Result<()> {
    let (mut first, mut detours) = (ObjectId::default(), Vec::new());
    loop {
        let _nothing_is_being_made = member.exports.try_write().or(Err(Errno::BUSY))?;
        let exports: Vec<Export> = ask_and_wait(server, member.id, Rpc::Exports(first))?;
        let Some(last) = exports.last().filter(|last| last.portal >= first) else { break };
        first = last.portal.next();
        for Export { portal, edge, is_detour } in exports {
            if server.store().run(|step| portal::destination(step, portal))? == Some(member.id) {
                detours.extend(is_detour.then_some(portal));
            } else {
                settle(server)?;
                ask_and_wait::<()>(server, member.id, Rpc::Release(portal, edge))?;
            }
        }
    }
    detours.into_iter().map(|id| shorten(server, member, id)).fold(Ok(()), Result::and)
}

pub(crate) async fn reconcile_forever(server: Arc<Server>) -> Result<()> {
    let (cluster, mut seen) = (server.membership()?, (0, Instant::now()));
    loop {
        let freed = server.store().stats().events.freed_portals;
        if freed != seen.0 || seen.1.elapsed() > ROUND {
            seen = (freed, Instant::now());
            cluster.all().iter().for_each(|member| member.is_reconciled.store(false, Relaxed));
        }
        // A stale copy of a member that is running must not let go of what that holds.
        let is_due = |member: &Arc<Member>| {
            cluster.etcd.is_registered() && !member.is_reconciled.swap(true, Relaxed)
        };
        for member in cluster.all().into_iter().filter(is_due) {
            let own = member.clone();
            let done = unblock(&server, move |server| reconcile(server, &own)).await;
            member.is_reconciled.fetch_and(done.is_ok(), Relaxed);
        }
        futures_util::future::join_all(
            cluster.all().iter().map(|member| member.probe(server.grants().keys())),
        )
        .await;
        tokio::time::sleep(TICK).await;
    }
}
