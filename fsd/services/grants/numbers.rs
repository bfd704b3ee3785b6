//! The numbers by which users name grants.
//!
//! Every server counts its grants from 1. So a client that has come through another member is shown
//! masked numbers: each is XORed with a mask that is particular to this server. They then cannot be
//! mistaken for the numbers of the client's own server.

use super::keys::Keys;
use crate::base::{
    fault::{Result, require},
    member::{member_id, qid_mask},
};
use granta_store::{GrantId, MemberId};
use granta_wire::{Errno, REMOTE_QID, control::Which};

/// This bit is set in every masked number.
const MASKED: u64 = REMOTE_QID >> SHIFT;
/// A grant mask is the member's qid mask shifted right by this much. That keeps numbers below 2^53,
/// so that they stay exact for programs that read JSON numbers as doubles.
const SHIFT: u32 = 2;

fn mask(member: MemberId) -> u64 {
    qid_mask(member) >> SHIFT
}

/// The number of a grant as a client sees it. `qid_mask` is the mask on that client's qids (9P's
/// inode numbers), which is 0 if the client is connected directly.
pub(crate) fn shown(id: GrantId, qid_mask: u64) -> u64 {
    id.0 ^ qid_mask >> SHIFT
}

/// Finds which grant of this server a user means, by its capability or by a plain or masked number.
/// It does not check that the grant exists.
pub(crate) fn identify(keys: &Keys, which: &Which) -> Result<GrantId> {
    Ok(GrantId(match which {
        Which::Id(number) if number & MASKED == 0 => *number,
        Which::Id(number) => number ^ mask(keys.member_id()),
        Which::Capability(capability) => {
            require(keys.is_genuine(capability), Errno::KEYREJECTED)?;
            capability.claim.grant
        }
    }))
}

/// Which of `members` issued a grant. `None` for a plain number, which does not say.
pub(crate) fn maker(
    which: &Which,
    mut members: impl Iterator<Item = MemberId>,
) -> Option<MemberId> {
    match which {
        Which::Capability(capability) => {
            members.find(|&id| id == member_id(capability.claim.server))
        }
        // Grant ids are small, so the right mask is the one that unmasks to the least number.
        Which::Id(number) if number & MASKED != 0 => members.min_by_key(|&id| number ^ mask(id)),
        Which::Id(_) => None,
    }
}
