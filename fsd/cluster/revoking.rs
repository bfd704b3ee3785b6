//! Revokes a grant that another member has made, as it does when a client of this server asks for a
//! grant on a remote directory.
//!
//! Invariants: a member may revoke only the grants on objects that its own portals can reach.

use super::{
    ask::{ask_and_wait, ensure_current},
    membership::HasMembership,
    rpc::Rpc,
    runtime::block,
};
use crate::{
    base::fault::{Fault, Result},
    services::{grants::numbers, server::Server, sweeper},
};
use granta_store::{
    EdgeId, MemberId, ObjectId, Step,
    grant::{self, Grant},
    index, object,
    portal::Portal,
};
use granta_wire::{Errno, control::Which};
use std::sync::Arc;

/// The other member that has made a grant, if one has.
pub(crate) fn maker(server: &Server, which: &Which) -> Option<MemberId> {
    let cluster = server.membership().ok()?;
    let members = cluster.all().into_iter().map(|member| member.id);
    numbers::maker(which, members).filter(|&id| id != cluster.id())
}

/// Has another member revoke a grant, for this one's administrator. This blocks.
pub(crate) fn ask(server: &Arc<Server>, maker: MemberId, which: &Which) -> Result<()> {
    let member = block(server, |server| async move { server.membership()?.member(maker).await })?;
    ensure_current(server, &member)?;
    let word = match which {
        Which::Id(number) => number.to_string(),
        Which::Capability(capability) => capability.reveal(),
    };
    ask_and_wait(server, maker, Rpc::Revoke(word))
}

/// Whether the administrator of `holder` could have made `grant`. That is so if one of its exports
/// leads to the grant's object, through no grants other than those that this one derives from.
fn could_have_made(
    step: &mut Step<'_>,
    holder: MemberId,
    grant: &Grant,
) -> granta_store::Result<bool> {
    let (mut pending, mut seen) = (vec![grant.object], foldhash::HashSet::default());
    while let Some(id) = pending.pop() {
        if !seen.insert(id) || object::find(step, id)?.is_none() {
            continue;
        }
        for edge in index::edges_to(step, id, EdgeId::default(), usize::MAX)? {
            let passes = edge.grant.is_none_or(|own| grant.ancestors.contains(&own));
            if passes && Portal::of(&edge).is_some_and(|portal| portal.holder == holder) {
                return Ok(true);
            }
            pending.extend((passes && edge.index != ObjectId::EXPORTS).then_some(edge.index));
        }
    }
    Ok(false)
}

/// Revokes a grant for the administrator of `caller`. `word` is its capability or number. This
/// blocks.
pub(crate) fn answer(server: &Server, caller: MemberId, word: &str) -> Result<()> {
    let id = numbers::identify(server.grants().keys(), &Which::parse(word).or(Err(Errno::PROTO))?)?;
    let is_revoked = server.store().run(|step| match grant::find(step, id)? {
        Some(grant) if could_have_made(step, caller, &grant)? => {
            grant::revoke(step, id).map(|()| true)
        }
        _ => Ok(false),
    })?;
    if !is_revoked {
        return Err(Fault::Explained(
            Errno::NOENT,
            "there is no such grant that is yours to revoke; it may have ended, or be for that \
             member's own administrator",
        ));
    }
    server.grants().revoked(id);
    sweeper::finish_revoking(server)
}
