//! Transactions that cross edges between servers.
//!
//! The server that one was opened on is its coordinator. Each other server that it reaches joins it, once,
//! and keeps its own part as a draft. A part that is lost cannot be made again, so the commit then fails.

use super::{
    ballot::{self, Motion, Vote},
    calls::{Call, ask, ask_and_wait},
    membership::HasMembership,
};
use crate::{
    base::fault::{Fault, Result},
    namespace::txn::path_from,
    services::server::Server,
};
use foldhash::HashMap;
use granta_store::{
    DraftId, MemberId, ObjectId, View,
    doubt::Ballot,
    draft::Draft,
    portal::{self, Portal},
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
pub struct Parts {
    /// Each with the object that it was first entered by.
    drafts: Mutex<HashMap<Ballot, (Arc<Draft>, ObjectId)>>,
    joining: Mutex<()>,
}

impl Parts {
    pub fn remove(&self, ballot: Ballot) -> Option<(Arc<Draft>, ObjectId)> {
        self.drafts.lock().remove(&ballot)
    }
}

/// The coordinator's own part.
pub fn draft_of(ballot: Ballot) -> DraftId {
    DraftId(ballot.number)
}

/// The transaction that a draft of this server is part of.
pub fn ballot_of(server: &Server, id: DraftId) -> Result<Ballot> {
    let cluster = server.membership()?;
    let drafts = cluster.parts.drafts.lock();
    let joined = drafts.iter().find(|(_, (draft, _))| draft.id() == id).map(|(ballot, _)| *ballot);
    Ok(joined.unwrap_or(Ballot { coordinator: cluster.id(), number: id.0 }))
}

/// This server's view in a transaction that has come through a portal. Fails with the job that joins it, if need be.
pub fn view(server: &Arc<Server>, ballot: Ballot, portal: Portal) -> Result<View> {
    let cluster = server.membership()?;
    if ballot.coordinator == cluster.id() {
        return Ok(server.transactions().draft(draft_of(ballot))?.view());
    }
    let (known, server) =
        (cluster.parts.drafts.lock().get(&ballot).map(|(draft, _)| draft.view()), server.clone());
    known.ok_or(Fault::After(Box::new(move |_| join(&server, ballot, portal))))
}

fn join(server: &Arc<Server>, ballot: Ballot, portal: Portal) -> Result<()> {
    let cluster = server.membership()?;
    let _alone = cluster.parts.joining.lock();
    if cluster.parts.drafts.lock().contains_key(&ballot) {
        return Ok(());
    }
    let export = server.store().run(|tx| portal::find_export(tx, portal))?.ok_or(Errno::IDRM)?;
    let draft = server.store().run(|tx| Draft::transaction(tx, export.target))?;
    ask_and_wait::<()>(server, ballot.coordinator, Call::Join(ballot))?;
    cluster.parts.drafts.lock().insert(ballot, (draft.into(), export.target));
    let server = server.clone();
    cluster.runtime.spawn(async move {
        let parts = &server.membership().ok()?.parts;
        loop {
            tokio::time::sleep(POLL).await;
            parts.drafts.lock().get(&ballot)?;
            if !ask(&server, ballot.coordinator, Call::IsOpen(ballot)).await.unwrap_or(false) {
                return parts.remove(ballot).map(drop);
            }
        }
    });
    Ok(())
}

/// Pledges this server's part, or returns the path of a conflict. This blocks.
pub fn pledge(server: &Server, ballot: Ballot) -> Result<Option<String>> {
    let (draft, top) = server.membership()?.parts.remove(ballot).ok_or(LOST)?;
    Ok(draft.pledge(server.store(), ballot)?.map(|trail| path_from(top, &trail)))
}

/// Commits a transaction of this server's that others have joined, or returns the path of a conflict. This blocks.
pub fn commit(
    server: &Arc<Server>,
    draft: Arc<Draft>,
    top: ObjectId,
    others: &[MemberId],
) -> Result<Option<String>> {
    let cluster = server.membership()?;
    let ballot = Ballot { coordinator: cluster.id(), number: draft.id().0 };
    cluster.parts.drafts.lock().insert(ballot, (draft, top));
    let motions =
        others.iter().chain([&cluster.id()]).map(|&member| (member, Motion::Commit)).collect();
    let mut conflict = None;
    let done = ballot::conduct(server, ballot, motions, |vote| {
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
    cluster.parts.remove(ballot);
    if conflict.is_some() { Ok(conflict) } else { done.map(|_| None) }
}
