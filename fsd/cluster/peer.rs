//! Authenticates a connection that another member has made to this server.
//!
//! The caller sends its public key, and its signature of a secret that is exported from the TLS
//! session. It is let in if the signature is good and the key is that of a member.

use super::{
    member::{Hello, Member, receive_up_to, send},
    membership::HasMembership,
};
use crate::{
    base::{
        fault::{Fault, Result},
        member::{PEER_PROTOCOL, member_id, session_secret},
    },
    services::{grants::keys::Keys, server::Server},
};
use granta_client::{Stream, tls};
use granta_store::MemberId;
use granta_wire::Errno;
use std::{io, sync::Arc};
use tokio_rustls::server::TlsStream;

pub(crate) use super::member::Purpose;

/// A greeting is read before its sender is authenticated, so it has a small limit.
const HELLO_BYTES_MAX: usize = 256;

/// Finds the member that has sent `hello`. The text of the error is shown on the caller's side.
async fn identify(server: &Server, hello: &Hello, secret: &[u8]) -> Result<Arc<Member>> {
    let (cluster, key) = (server.membership()?, tls::fingerprint(&hello.key));
    let refusal = Fault::Explained(
        Errno::ACCESS,
        "it does not take this server for a member; check that both use the same etcd and \
         --etcd-prefix",
    );
    if !Keys::verify_handshake(&hello.key, secret, &hello.signature) {
        return Err(refusal);
    }
    let known =
        cluster.search(|member| member.id == member_id(key) && member.record().key == key.0);
    known.await?.ok_or(refusal)
}

/// Takes the greeting on a connection that has asked for [`PEER_PROTOCOL`]. Returns which member
/// is calling and what for, or `None` if the caller has been refused.
pub(crate) async fn accept(
    server: &Server,
    stream: &mut TlsStream<impl Stream>,
) -> io::Result<Option<(MemberId, Purpose)>> {
    let hello: Hello = receive_up_to(stream, HELLO_BYTES_MAX).await?;
    let secret = session_secret(stream.get_ref().1, PEER_PROTOCOL)?;
    let caller = identify(server, &hello, &secret).await.map_err(|fault| fault.explanation());
    send(stream, &caller.as_ref().map(drop)).await?;
    let caller = caller.inspect_err(|cause| tracing::warn!(cause, "refused a server"));
    Ok(caller.ok().map(|caller| (caller.id, hello.purpose)))
}
