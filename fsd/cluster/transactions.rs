//! Users' transactions that span members.
//!
//! The member on which a transaction was opened is its coordinator. Each other member joins when
//! the transaction first reaches it, and keeps its own part as a draft.
//!
//! Invariants: a member joins a transaction only once. So if it loses its part, for example by
//! restarting, the commit fails and cannot take effect in part.

use super::{
    ask::{ask, ask_and_wait},
    membership::HasMembership,
    rpc::{Action, Rpc, Vote},
    two_phase,
};
use crate::{
    base::fault::{Fault, Result},
    namespace::txn::path_from,
    services::server::Server,
};
use granta_store::{
    DraftId, MemberId, ObjectId, View,
    draft::Draft,
    portal::{self, Portal},
    two_phase::TransactionId,
};
use granta_wire::Errno;
use std::{sync::Arc, time::Duration};

/// How often a member asks the coordinator whether a transaction is still open.
const POLL: Duration = Duration::from_secs(1);
const LOST: Fault = Fault::Explained(
    Errno::STALE,
    "this server's part of the transaction has been lost; nothing was changed",
);

/// The draft that holds a transaction's changes on its coordinator.
pub(crate) fn draft_of(txid: TransactionId) -> DraftId {
    DraftId(txid.number)
}

/// The transaction that a draft of this server is part of.
pub(crate) fn txid_of(server: &Server, id: DraftId) -> Result<TransactionId> {
    let cluster = server.membership()?;
    let drafts = cluster.parts.drafts.lock();
    let joined = drafts.iter().find(|(_, (draft, _))| draft.id() == id).map(|(txid, _)| *txid);
    Ok(joined.unwrap_or(TransactionId { coordinator: cluster.id(), number: id.0 }))
}

/// The view that a transaction has of this server, which it has entered through `portal`. If this
/// server has not joined it yet, this fails with a job that joins, after which the request is
/// retried.
pub(crate) fn view(server: &Arc<Server>, txid: TransactionId, portal: Portal) -> Result<View> {
    let cluster = server.membership()?;
    if txid.coordinator == cluster.id() {
        return Ok(server.transactions().draft(draft_of(txid))?.view());
    }
    let (known, server) =
        (cluster.parts.drafts.lock().get(&txid).map(|(draft, _)| draft.view()), server.clone());
    known.ok_or(Fault::RetryAfter(Box::new(move |_| join(&server, txid, portal))))
}

/// Makes this server's draft, and registers with the coordinator. A task then discards the draft
/// once the transaction has ended, or its coordinator cannot be reached. This blocks.
fn join(server: &Arc<Server>, txid: TransactionId, portal: Portal) -> Result<()> {
    let cluster = server.membership()?;
    let _guard = cluster.parts.joining.lock();
    if cluster.parts.drafts.lock().contains_key(&txid) {
        return Ok(());
    }
    let export =
        server.store().run(|step| portal::find_export(step, portal))?.ok_or(Errno::IDRM)?;
    let draft = server.store().run(|step| Draft::transaction(step, export.target))?;
    ask_and_wait::<()>(server, txid.coordinator, Rpc::Join(txid))?;
    cluster.parts.drafts.lock().insert(txid, (draft.into(), export.target));
    let server = server.clone();
    cluster.runtime.spawn(async move {
        let parts = &server.membership().ok()?.parts;
        loop {
            tokio::time::sleep(POLL).await;
            parts.drafts.lock().get(&txid)?;
            if !ask(&server, txid.coordinator, Rpc::IsOpen(txid)).await.unwrap_or(false) {
                return parts.remove(txid).map(drop);
            }
        }
    });
    Ok(())
}

/// Prepares this server's part, or returns the path of a conflict. This blocks.
pub(crate) fn prepare(server: &Server, txid: TransactionId) -> Result<Option<String>> {
    let (draft, top) = server.membership()?.parts.remove(txid).ok_or(LOST)?;
    Ok(draft.prepare(server.store(), txid)?.map(|conflict| path_from(top, &conflict)))
}

/// Commits a transaction of this server's that others have joined, or returns the path of a
/// conflict. This blocks.
pub(crate) fn commit(
    server: &Arc<Server>,
    draft: Arc<Draft>,
    top: ObjectId,
    others: &[MemberId],
) -> Result<Option<String>> {
    let cluster = server.membership()?;
    let txid = TransactionId { coordinator: cluster.id(), number: draft.id().0 };
    cluster.parts.drafts.lock().insert(txid, (draft, top));
    let actions =
        others.iter().chain([&cluster.id()]).map(|&member| (member, Action::Commit)).collect();
    let mut conflict = None;
    let done = two_phase::coordinate(server, txid, actions, |vote| {
        let Some((member, Vote::Conflict(path))) = vote else { return Ok(()) };
        let other = cluster
            .members
            .lock()
            .get(&member)
            .filter(|_| member != cluster.id())
            .map(|member| member.name());
        conflict = Some(other.map_or(path.clone(), |name| format!("{path} (on {name})")));
        Err(Errno::BUSY.into())
    });
    cluster.parts.remove(txid);
    if conflict.is_some() { Ok(conflict) } else { done.map(|_| None) }
}
