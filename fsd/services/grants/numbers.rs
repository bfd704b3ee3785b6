//! The numbers by which users name grants.
//!
//! Every server counts its grants from 1. So a client that has come through another member is shown
//! masked numbers, which cannot be mistaken for those of its own server.

use super::keys::Keys;
use crate::base::{
    fault::{Result, require},
    member::{member_id, qid_mask},
};
use granta_store::{GrantId, MemberId};
use granta_wire::{Errno, REMOTE_QID, control::Which};

/// This bit is set in every masked number.
const FOREIGN: u64 = REMOTE_QID >> SHIFT;
/// Makes the mask of a member's qids short enough that numbers stay exact in JSON.
const SHIFT: u32 = 2;

fn mask(member: MemberId) -> u64 {
    qid_mask(member) >> SHIFT
}

/// The number to show to a client whose qids are masked with `qid_mask`, which may be 0.
pub(crate) fn shown(id: GrantId, qid_mask: u64) -> u64 {
    id.0 ^ qid_mask >> SHIFT
}

/// The grant of this server that is meant, by its capability or by a plain or masked number.
pub(crate) fn identify(keys: &Keys, which: &Which) -> Result<GrantId> {
    Ok(GrantId(match which {
        Which::Id(number) if number & FOREIGN == 0 => *number,
        Which::Id(number) => number ^ mask(keys.member_id()),
        Which::Capability(capability) => {
            require(keys.is_genuine(capability), Errno::KEYREJECTED)?;
            capability.claim.grant
        }
    }))
}

/// Which of `members` has made a grant. A plain number does not tell.
pub(crate) fn maker(
    which: &Which,
    mut members: impl Iterator<Item = MemberId>,
) -> Option<MemberId> {
    match which {
        Which::Capability(capability) => {
            members.find(|&id| id == member_id(capability.claim.server))
        }
        // Grants have small numbers, so the right mask leaves the least.
        Which::Id(number) if number & FOREIGN != 0 => members.min_by_key(|&id| number ^ mask(id)),
        Which::Id(_) => None,
    }
}
