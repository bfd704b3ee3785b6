//! The checks of an attachment's rights, from which the rules of requests and commands are built.
//!
//! These are the rights of a capability and of the administrator. The permissions of each file are
//! checked apart from them, in `access`.

use super::attachment::Attachment;
use crate::base::fault::{Fault, Result, require};
use granta_wire::{Errno, capability::Rights};

const NOT_ADMINISTRATOR: &str = "only root or fsd's user may do that, and not through a capability";

/// Requires `wanted`. To a user who can read, a missing right looks like a read-only file system.
pub(crate) fn has(user: &Attachment, wanted: Rights) -> Result<()> {
    let rights = user.authority.rights;
    require(
        rights.includes(wanted),
        if rights.includes(Rights::READ) { Errno::ROFS } else { Errno::PERM },
    )
}

/// Requires the right `w`.
pub(crate) fn write(user: &Attachment) -> Result<()> {
    has(user, Rights::WRITE)
}

/// Requires the right `h`.
pub(crate) fn history(user: &Attachment) -> Result<()> {
    let allowed = user.authority.rights.includes(Rights::HISTORY);
    allowed.then_some(()).ok_or(Fault::Explained(
        Errno::ACCESS,
        "the capability lacks the right `h`, to see history",
    ))
}

/// Requires the right `g`.
pub(crate) fn grant(user: &Attachment) -> Result<()> {
    permit_if(user.authority.rights.includes(Rights::GRANT), "the capability lacks the right `g`")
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

/// An edge may be moved or copied only between places that one user holds on the same terms.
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
