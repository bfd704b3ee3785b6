//! How servers know one another: their TLS protocols, and their identifiers in a cluster. Those are
//! derived from a server's public key, so it knows its own without having joined a cluster.

use granta_store::MemberId;
use granta_wire::{REMOTE_QID, capability::Fingerprint};
use std::io;
use tokio_rustls::rustls::ConnectionCommon;

/// The protocol name (ALPN) that a member asks for in the TLS handshake when it connects to
/// another. Its number is the version of everything that members say to one another.
pub(crate) const PEER_PROTOCOL: &[u8] = b"granta-peer/1";

/// The same for a standby that connects to its active server.
pub(crate) const STANDBY_PROTOCOL: &[u8] = b"granta-standby/1";

/// A secret that only the two ends of a TLS session for `protocol` have. A proof that covers it cannot be
/// used on another connection.
pub(crate) fn session_secret<Side>(
    tls: &ConnectionCommon<Side>,
    protocol: &[u8],
) -> io::Result<[u8; 32]> {
    tls.export_keying_material([0; 32], protocol, None).map_err(io::Error::other)
}

/// The number of the member whose public key has this fingerprint.
pub(crate) fn member_id(key: Fingerprint) -> MemberId {
    MemberId((u128::from_be_bytes(key.0) >> 64) as u64)
}

/// The mask that a member XORs into the qid paths (9P's inode numbers) that it shows to the clients
/// of other members, so that they differ from those of the client's own server.
pub(crate) fn qid_mask(member: MemberId) -> u64 {
    REMOTE_QID | member.0 >> 10
}
