//! How a server is known to the other members of a cluster. All of it follows from its public key,
//! so a lone server can work it out too.

use granta_store::MemberId;
use granta_wire::{REMOTE_QID, capability::Fingerprint};

/// The ALPN name that a member asks for when it connects to another. It includes the version of
/// everything that members say to one another.
pub(crate) const PEER_PROTOCOL: &[u8] = b"granta-peer/1";

/// The number of the member whose public key has this fingerprint.
pub(crate) fn member_id(key: Fingerprint) -> MemberId {
    MemberId((u128::from_be_bytes(key.0) >> 64) as u64)
}

/// What a member XORs into the qid paths that it shows to the clients of other members, so that
/// they differ from those of the client's own server.
pub(crate) fn qid_mask(member: MemberId) -> u64 {
    REMOTE_QID | member.0 >> 10
}
