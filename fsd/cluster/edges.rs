//! Makes edges between members, and releases their targets.
//!
//! Such an edge has two halves: a portal on the member that holds the edge, and an export that
//! keeps the target alive on the other. No message is sent when a portal is freed. Instead its
//! holder *reconciles*: it lists its exports on the other member, and releases those that have no
//! portal.
//!
//! Invariants: a portal never exists without its export. The export is durable before the portal is
//! made, and the portal's removal is durable before the export is released.

use super::{
    ask::ask_and_wait,
    member::Member,
    membership::HasMembership,
    rpc::{Export, Rpc, Source},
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
use granta_store::{
    MemberId, ObjectId, history,
    portal::{self, Portal, TargetInfo},
};
use granta_wire::{Errno, capability::Capability};
use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

const EXPORTS_PER_CALL: usize = 512;
/// How often to look for members that need reconciling, and to ping those that are down.
const TICK: Duration = Duration::from_secs(1);
/// Every member is reconciled at least this often. A request for an export that seemed to fail may
/// still be carried out late, after the reconciling that its failure caused.
const RECONCILE_INTERVAL: Duration = Duration::from_secs(3600);

/// Makes this server's half of an edge durable, and records it in history if there is room, before
/// another member changes the other half. So neither a crash nor a view of the past shows the
/// second change without the first. This blocks.
pub(crate) fn settle(server: &Server) -> Result<()> {
    history::mark_if_possible(server.store())?;
    Ok(server.store().sync()?)
}

/// Makes the export for `portal`, durably, and describes its target. This blocks.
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

/// Has the member that issued a capability export its object, and then calls `make` to make the
/// portal here. This blocks.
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
    let _exporting = member.exports.blocking_read();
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

/// The next batch of one member's exports, starting at the portal `first`. This blocks.
pub(crate) fn list(server: &Server, first: Portal) -> Result<Vec<Export>> {
    Ok(server.store().run(|step| {
        let exports = portal::exports_from(step, first, EXPORTS_PER_CALL)?.into_iter();
        exports
            .map(|(portal, edge)| {
                // An export that rests on a grant cannot be bypassed, since this server checks the
                // grant.
                let is_detour =
                    edge.grant.is_none() && portal::destination(step, edge.target)?.is_some();
                Ok(Export { portal: portal.id, edge: edge.id, is_detour })
            })
            .collect()
    })?)
}

/// If the export for `portal` leads to a portal of this server's, returns that and the member that
/// it leads to. Otherwise fails with EAGAIN.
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

/// Returns the member to which the target of `portal` has moved. If that is `to`, it also has that
/// member export the target directly to the portal's holder. This blocks.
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

/// Redirects the portal `id` from `member` to the member that its target has moved to. This blocks.
fn shorten(server: &Arc<Server>, member: &Member, id: ObjectId) -> Result<()> {
    pause_point("shortening");
    let next: MemberId = ask_and_wait(server, member.id, Rpc::Refer(id, None))?;
    let other = block(server, |server| async move { server.membership()?.member(next).await })?;
    let _exporting = other.exports.blocking_read();
    [member, &other].iter().for_each(|each| each.is_reconciled.store(false, Relaxed));
    if ask_and_wait::<MemberId>(server, member.id, Rpc::Refer(id, Some(next)))? == next {
        server.store().run(|step| {
            let is_unchanged = portal::destination(step, id)? == Some(member.id);
            if is_unchanged { portal::redirect(step, id, next) } else { Ok(()) }
        })?;
    }
    Ok(())
}

/// Releases the exports on `member` that have no portal here, and redirects the portals whose
/// targets have moved on. Fails with EBUSY while an export is being made. This blocks.
fn reconcile(server: &Arc<Server>, member: &Member) -> Result<()> {
    let (mut first, mut detours) = (ObjectId::default(), Vec::new());
    loop {
        let _no_export_under_way = member.exports.try_write().or(Err(Errno::BUSY))?;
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

/// A background task. It reconciles with each member at startup, after a portal is freed, and after
/// a failure.
pub(crate) async fn reconcile_forever(server: Arc<Server>) -> Result<()> {
    let (cluster, mut seen) = (server.membership()?, (0, Instant::now()));
    loop {
        let freed = server.store().stats().events.freed_portals;
        if freed != seen.0 || seen.1.elapsed() > RECONCILE_INTERVAL {
            seen = (freed, Instant::now());
            cluster.all().iter().for_each(|member| member.is_reconciled.store(false, Relaxed));
        }
        // Without its lease, this server may be an old copy of an image that is running elsewhere.
        // It must not release the exports that the real member needs.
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
