//! Unix permission checks, by the rules of Linux: mode bits, ACLs, the sticky bit and root.
//!
//! The rights of a capability are checked separately, in `rights`. A request must pass both.

use super::{acl::Acl, context::Context, permission::Permission};
use crate::base::fault::{Result, require};
use granta_store::{
    ObjectId,
    index::Edge,
    object::{self, Attr},
};
use granta_wire::Errno;

/// The mode bit that runs a program as its owner.
pub(crate) const SETUID: u16 = 0o4000;
/// The mode bit that runs a program as its group. On a directory, it gives new files that group.
pub(crate) const SETGID: u16 = 0o2000;
/// The mode bit of a directory, such as `/tmp`, in which users may remove only their own files.
pub(crate) const STICKY: u16 = 0o1000;

/// Whether the user owns the object. Root counts as owning everything.
pub(crate) fn owns(cx: &Context<'_, '_>, attr: &Attr) -> bool {
    cx.passes_checks() || cx.attachment.uid == attr.meta.uid
}

/// Whether the mode and the ACL of an object give the user `wanted`. Root may do anything except
/// run a file that has no execute bit.
pub(crate) fn allows(
    cx: &mut Context<'_, '_>,
    id: ObjectId,
    attr: &Attr,
    wanted: Permission,
) -> Result<bool> {
    let mode = attr.meta.mode;
    let [owner, group, other] = [6, 3, 0].map(|shift| Permission(mode >> shift).includes(wanted));
    if cx.passes_checks() {
        Ok(!wanted.includes(Permission::EXECUTE) || attr.is_index() || mode & 0o111 != 0)
    } else if cx.attachment.uid == attr.meta.uid {
        Ok(owner)
    } else if let Some(acl) = Acl::access(cx, id, attr)? {
        acl.allows(cx, attr.meta.gid, wanted)
    } else {
        // Look up the user's groups only if the answer matters.
        Ok(if group != other && cx.is_in_group(attr.meta.gid)? { group } else { other })
    }
}

/// Like [`allows`], but fails with EACCES.
pub(crate) fn check(
    cx: &mut Context<'_, '_>,
    id: ObjectId,
    attr: &Attr,
    wanted: Permission,
) -> Result<()> {
    require(allows(cx, id, attr, wanted)?, Errno::ACCESS)
}

/// Like [`check`], for a directory whose attributes have not been read yet.
pub(crate) fn directory(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    wanted: Permission,
) -> Result<()> {
    if cx.passes_checks() {
        return Ok(());
    }
    let attr = object::attr(cx.step, index)?;
    check(cx, index, &attr, wanted)
}

/// Checks that the user may add and remove names in a directory.
pub(crate) fn entries(cx: &mut Context<'_, '_>, index: ObjectId) -> Result<()> {
    directory(cx, index, Permission::WRITE | Permission::EXECUTE)
}

/// Checks that the user may remove an entry from its directory. If the directory is sticky, the
/// user must also own it or the entry's target.
pub(crate) fn removal(cx: &mut Context<'_, '_>, edge: &Edge) -> Result<()> {
    if cx.passes_checks() {
        return Ok(());
    }
    entries(cx, edge.index)?;
    let index = object::attr(cx.step, edge.index)?;
    if index.meta.mode & STICKY == 0 || owns(cx, &index) {
        return Ok(());
    }
    let target = object::attr(cx.step, edge.target)?;
    require(owns(cx, &target), Errno::PERM)
}

/// Clears setuid and setgid, as is due when a file's owner or contents change. Setgid stays if the
/// group cannot execute the file, because it then gives no privilege.
pub(crate) fn without_privileges(mode: u16) -> u16 {
    mode & !(SETUID | if mode & 0o010 != 0 { SETGID } else { 0 })
}
