//! The first phase of a two-phase commit, on each member: prepares its part, and votes.
//!
//! Invariants: whatever a member has prepared is durable before it votes in favour.

use super::{
    collector,
    membership::HasMembership,
    rpc::{Action, Vote},
    runtime::pause_point,
    transactions,
};
use crate::{
    base::fault::{Fault, Result},
    services::server::Server,
};
use granta_store::two_phase::{self, TransactionId};
use std::sync::Arc;

/// Prepares `action`, which leaves this member in doubt until it learns the outcome. This blocks.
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
    // If nothing is prepared, there was nothing to do here, or the commit has been aborted already.
    // Any time will do then.
    Ok(Vote::For(prepared.map(|(_, earliest)| earliest).unwrap_or_default(), verdict.0, verdict.1))
}
