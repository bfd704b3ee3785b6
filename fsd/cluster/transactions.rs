//! Transactions that cross edges between servers.
//!
//! The server that one was opened on is its coordinator. Each other server that it reaches joins it, once,
//! and keeps its own part as a draft. A part that is lost cannot be made again, so the commit then fails.

use super::{
    calls::{Rpc, ask, ask_and_wait},
    membership::HasMembership,
    two_phase::{self, Action, Vote},
};
use crate::{
    base::fault::{Fault, Result},
    namespace::txn::path_from,
    services::server::Server,
};
use foldhash::HashMap;
use granta_store::{
    DraftId, MemberId, ObjectId, View,
    draft::Draft,
    portal::{self, Portal},
    two_phase::TransactionId,
};
use granta_wire::Errno;
use parking_lot::Mutex;
use std::{sync::Arc, time::Duration};

const POLL: Duration = Duration::from_secs(1);
const LOST: Fault = Fault::Explained(
    Errno::STALE,
    "this server's part of the transaction has been lost; nothing was changed",
);

#[derive(Default)]
pub(crate) struct Parts {
    /// Each with the object that it was first entered by.
    drafts: Mutex<HashMap<TransactionId, (Arc<Draft>, ObjectId)>>,
    joining: Mutex<()>,
}

impl Parts {
    pub(crate) fn remove(&self, txid: TransactionId) -> Option<(Arc<Draft>, ObjectId)> {
        self.drafts.lock().remove(&txid)
    }
}

/// The coordinator's own part.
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

/// This server's view in a transaction that has come through a portal. Fails with the job that joins it, if need be.
pub(crate) fn view(server: &Arc<Server>, txid: TransactionId, portal: Portal) -> Result<View> {
    let cluster = server.membership()?;
    if txid.coordinator == cluster.id() {
        return Ok(server.transactions().draft(draft_of(txid))?.view());
    }
    let (known, server) =
        (cluster.parts.drafts.lock().get(&txid).map(|(draft, _)| draft.view()), server.clone());
    known.ok_or(Fault::RetryAfter(Box::new(move |_| join(&server, txid, portal))))
}

fn join(server: &Arc<Server>, txid: TransactionId, portal: Portal) -> Result<()> {
    let cluster = server.membership()?;
    let _alone = cluster.parts.joining.lock();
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
    Ok(draft.prepare(server.store(), txid)?.map(|trail| path_from(top, &trail)))
}

/// Commits a transaction of this server's that others have joined, or returns the path of a conflict. This blocks.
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
