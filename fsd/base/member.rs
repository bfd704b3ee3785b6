//! The identifiers of a server in a cluster. All are derived from its public key, so a server knows
//! its own without having joined a cluster.

use granta_store::MemberId;
use granta_wire::{REMOTE_QID, capability::Fingerprint};

/// The protocol name (ALPN) that a member asks for in the TLS handshake when it connects to
/// another. Its number is the version of everything that members say to one another.
pub(crate) const PEER_PROTOCOL: &[u8] = b"granta-peer/1";

/// The same for a standby that connects to its active server.
pub(crate) const STANDBY_PROTOCOL: &[u8] = b"granta-standby/1";

/// The number of the member whose public key has this fingerprint.
pub(crate) fn member_id(key: Fingerprint) -> MemberId {
    MemberId((u128::from_be_bytes(key.0) >> 64) as u64)
}

/// The mask that a member XORs into the qid paths (9P's inode numbers) that it shows to the clients
/// of other members, so that they differ from those of the client's own server.
pub(crate) fn qid_mask(member: MemberId) -> u64 {
    REMOTE_QID | member.0 >> 10
}
