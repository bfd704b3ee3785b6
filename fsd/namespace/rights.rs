//! Checks that an attachment has a capability's right, or is an administrator's. The gates for
//! requests and for control commands are built from these.
//!
//! The Unix permissions of each file are checked separately, in `access`.

use super::attachment::Attachment;
use crate::base::fault::{Fault, Result, require};
use granta_wire::{Errno, capability::Rights};

const NOT_ADMINISTRATOR: &str =
    "only root or the user who runs fsd may do that, and not through a capability";

/// Requires the rights `wanted`. A user who can at least read gets EROFS, as on a read-only file
/// system. Any other gets EPERM.
pub(crate) fn has(user: &Attachment, wanted: Rights) -> Result<()> {
    let rights = user.authority.rights;
    require(
        rights.includes(wanted),
        if rights.includes(Rights::READ) { Errno::ROFS } else { Errno::PERM },
    )
}

/// Requires the right `w`, to write.
pub(crate) fn write(user: &Attachment) -> Result<()> {
    has(user, Rights::WRITE)
}

/// Requires the right `h`, to see history.
pub(crate) fn history(user: &Attachment) -> Result<()> {
    let allowed = user.authority.rights.includes(Rights::HISTORY);
    allowed.then_some(()).ok_or(Fault::Explained(
        Errno::ACCESS,
        "the capability lacks the right `h`, to see history; ask for one that has it",
    ))
}

/// Requires the right `g`, to make grants.
pub(crate) fn grant(user: &Attachment) -> Result<()> {
    permit_if(
        user.authority.rights.includes(Rights::GRANT),
        "the capability lacks the right `g`, to make grants; ask for one that has it",
    )
}

/// Requires this server's own administrator, as for anything that affects the whole store.
pub(crate) fn administrator(user: &Attachment) -> Result<()> {
    permit_if(user.is_administrator(), NOT_ADMINISTRATOR)
}

/// Requires the administrator of this server, or of the member that the user has come through.
/// That is enough for what affects only the tree that the user is in.
pub(crate) fn tree_administrator(user: &Attachment) -> Result<()> {
    permit_if(user.is_tree_administrator(), NOT_ADMINISTRATOR)
}

/// Requires that the two fids of a rename, link or copy have the same user, view and grants.
/// Otherwise an object could be carried from under one grant to another. The error is EXDEV, on
/// which `mv` falls back to copying.
pub(crate) fn pair(one: &Attachment, other: &Attachment) -> Result<()> {
    require(
        (one.uid, one.view) == (other.uid, other.view)
            && one.authority.is_equivalent(&other.authority),
        Errno::XDEV,
    )
}

/// Fails with EPERM and an explanation, unless `allowed`.
pub(crate) fn permit_if(allowed: bool, otherwise: &'static str) -> Result<()> {
    if allowed { Ok(()) } else { Err(Fault::Explained(Errno::PERM, otherwise)) }
}
