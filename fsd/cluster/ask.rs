//! Sends an RPC to a member, which may be this server itself, and decodes the reply.

use super::{
    member::Member,
    membership::HasMembership,
    rpc::{Rpc, RpcReply, to_reply},
    runtime::{block, unblock},
};
use crate::{
    base::fault::{Fault, Result},
    services::server::Server,
};
use borsh::BorshDeserialize;
use granta_store::{MemberId, two_phase::TransactionId};
use granta_wire::Errno;
use std::sync::Arc;

/// Decodes a member's reply. An error keeps its errno, and its text says which member it came from.
pub(crate) fn decode<T: BorshDeserialize>(member: &Member, reply: RpcReply) -> Result<T> {
    let bytes = reply.map_err(|(code, words)| {
        let errno = Errno::from_raw_os_error(code.clamp(1, 4095).into());
        Fault::Described(errno, format!("on {}: {words}", member.name()))
    })?;
    Ok(borsh::from_slice(&bytes).or(Err(Errno::PROTO))?)
}

/// Makes a call, and waits for as long as the member answers pings. `T` must be the type that the
/// call returns. A call to this server itself does not use the network.
pub(crate) async fn ask<T: BorshDeserialize>(
    server: &Arc<Server>,
    member: MemberId,
    call: Rpc,
) -> Result<T> {
    let cluster = server.membership()?;
    let member = cluster.member(member).await?;
    // A deposed server must neither act on what it remembers, nor on an answer that is newer.
    server.lease().held().await;
    let reply = if member.id == cluster.id() {
        let (me, answer) = (member.id, cluster.answer);
        to_reply(unblock(server, move |server| answer(server, me, call)).await)
    } else {
        member.call(server.grants().keys(), &call).await?
    };
    server.lease().held().await;
    decode(&member, reply)
}

/// Like [`ask`], for a thread that may block.
pub(crate) fn ask_and_wait<T: BorshDeserialize + Send + 'static>(
    server: &Arc<Server>,
    member: MemberId,
    call: Rpc,
) -> Result<T> {
    block(server, move |server| async move { ask(&server, member, call).await })
}

/// Whether a member is newer than version 0.1.0, and so knows every call. Fails if it is down. This
/// blocks.
pub(crate) fn is_current(server: &Arc<Server>, member: &Member) -> Result<bool> {
    let greet = || ask_and_wait::<()>(server, member.id, Rpc::Greet).is_ok();
    let ping = || ask_and_wait::<Option<TransactionId>>(server, member.id, Rpc::Ping);
    ping()?;
    // A greeting also fails if the member restarts just then.
    Ok(greet() || ping().map(|_| greet())?)
}

/// The error for work that a member of version 0.1.0 cannot do.
pub(crate) fn outdated(member: &Member) -> Fault {
    let words =
        format!("member {} runs an older fsd, which cannot do that; upgrade it", member.name());
    Fault::Described(Errno::PROTONOSUPPORT, words)
}

/// Fails unless the member is up and newer than version 0.1.0. This blocks.
pub(crate) fn ensure_current(server: &Arc<Server>, member: &Member) -> Result<()> {
    if is_current(server, member)? { Ok(()) } else { Err(outdated(member)) }
}
