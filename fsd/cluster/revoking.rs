//! The grants that one member has made for the clients of another.

use super::{
    calls::{Call, ask_and_wait, ensure_current},
    etcd,
};
use crate::{
    fault::{Fault, Result, require},
    grants,
    namespace::{Attachment, qid_mask},
    server::Server,
};
use granta_store::{
    EdgeId, GrantId, MemberId, ObjectId, Txn,
    grant::{self, Grant},
    index, object,
    portal::Portal,
};
use granta_wire::{Errno, FOREIGN_QID, control::Which};
use std::sync::Arc;

/// Is set in the numbers that a member shows to the clients of others.
const FOREIGN: u64 = FOREIGN_QID >> SHIFT;
/// Makes the mask of a member's qids short enough that numbers stay exact in JSON.
const SHIFT: u32 = 2;

fn mask(member: MemberId) -> u64 {
    qid_mask(member) >> SHIFT
}

/// A visitor is not shown the plain number, which a grant of its own server may have too.
pub fn number_for(viewer: &Attachment, id: GrantId) -> u64 {
    id.0 ^ viewer.qid_mask >> SHIFT
}

/// The grant of this server's that is meant, by its capability or a number of either kind.
pub fn identify(server: &Server, which: &Which) -> Result<GrantId> {
    Ok(GrantId(match which {
        Which::Id(number) if number & FOREIGN == 0 => *number,
        Which::Id(number) => number ^ mask(etcd::id_of(server.grants.keys.fingerprint)),
        Which::Capability(capability) => {
            require(server.grants.keys.is_genuine(capability), Errno::KEYREJECTED)?;
            capability.claim.grant
        }
    }))
}

/// The other member that has made a grant, if one has.
pub fn maker(server: &Server, which: &Which) -> Option<MemberId> {
    let cluster = server.cluster().ok()?;
    let mut members = cluster.all().into_iter().map(|member| member.id);
    let maker = match which {
        Which::Capability(capability) => {
            members.find(|&id| id == etcd::id_of(capability.claim.server))
        }
        // Grants have small numbers, so the right mask leaves the least.
        Which::Id(number) if number & FOREIGN != 0 => members.min_by_key(|&id| number ^ mask(id)),
        Which::Id(_) => None,
    };
    maker.filter(|&id| id != cluster.id())
}

/// Has another member revoke a grant, for this one's administrator. This blocks.
pub fn ask(server: &Arc<Server>, maker: MemberId, which: &Which) -> Result<()> {
    let member =
        super::block(server, |server| async move { server.cluster()?.member(maker).await })?;
    ensure_current(server, &member)?;
    let word = match which {
        Which::Id(number) => number.to_string(),
        Which::Capability(capability) => capability.reveal(),
    };
    ask_and_wait(server, maker, Call::Revoke(word))
}

/// Whether a member's administrator could have made a grant, by way of an edge that it holds.
fn is_within_reach(
    tx: &mut Txn<'_>,
    holder: MemberId,
    grant: &Grant,
) -> granta_store::Result<bool> {
    let (mut pending, mut seen) = (vec![grant.object], foldhash::HashSet::default());
    while let Some(id) = pending.pop() {
        if !seen.insert(id) || object::find(tx, id)?.is_none() {
            continue;
        }
        for edge in index::edges_to(tx, id, EdgeId::default(), usize::MAX)? {
            let passes = edge.grant.is_none_or(|own| grant.ancestors.contains(&own));
            if passes && Portal::of(&edge).is_some_and(|portal| portal.holder == holder) {
                return Ok(true);
            }
            pending.extend((passes && edge.index != ObjectId::EXPORTS).then_some(edge.index));
        }
    }
    Ok(false)
}

/// This blocks.
pub fn answer(server: &Server, caller: MemberId, word: &str) -> Result<()> {
    let id = identify(server, &Which::parse(word).or(Err(Errno::PROTO))?)?;
    let is_revoked = server.store.run(|tx| match grant::find(tx, id)? {
        Some(grant) if is_within_reach(tx, caller, &grant)? => grant::revoke(tx, id).map(|()| true),
        _ => Ok(false),
    })?;
    if !is_revoked {
        return Err(Fault::Explained(
            Errno::NOENT,
            "there is no such grant that is yours to revoke; it may have ended, or be for that member's own administrator",
        ));
    }
    server.grants.revoked(id);
    grants::finish_revoking(server)
}
