//! Who may do what, by the rules of Linux.

use super::{Context, acl::Acl};
use crate::fault::{Result, require};
use granta_store::{
    Gid, ObjectId,
    index::Edge,
    object::{self, Attr},
};
use granta_wire::Errno;
use std::ops::BitOr;

pub const SETUID: u16 = 0o4000;
pub const SETGID: u16 = 0o2000;
pub const STICKY: u16 = 0o1000;

/// Some of read, write and execute, as the bits of a mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Permission(pub(super) u16);

impl Permission {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(4);
    pub const WRITE: Self = Self(2);
    pub const EXECUTE: Self = Self(1);

    pub fn includes(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Permission {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

pub fn owns(cx: &Context<'_, '_>, attr: &Attr) -> bool {
    cx.attachment.is_superuser() || cx.attachment.uid == attr.meta.uid
}

pub fn is_member(cx: &Context<'_, '_>, gid: Gid) -> Result<bool> {
    Ok(cx.attachment.is_superuser() || cx.users.is_member(cx.attachment.uid, gid)?)
}

pub fn allows(
    cx: &mut Context<'_, '_>,
    id: ObjectId,
    attr: &Attr,
    wanted: Permission,
) -> Result<bool> {
    let mode = attr.meta.mode;
    let [owner, group, other] = [6, 3, 0].map(|shift| Permission(mode >> shift).includes(wanted));
    if cx.attachment.is_superuser() {
        Ok(!wanted.includes(Permission::EXECUTE) || attr.is_index() || mode & 0o111 != 0)
    } else if cx.attachment.uid == attr.meta.uid {
        Ok(owner)
    } else if let Some(acl) = Acl::access(cx, id, attr)? {
        acl.allows(cx, attr.meta.gid, wanted)
    } else {
        Ok(if group != other && is_member(cx, attr.meta.gid)? { group } else { other })
    }
}

pub fn check(
    cx: &mut Context<'_, '_>,
    id: ObjectId,
    attr: &Attr,
    wanted: Permission,
) -> Result<()> {
    require(allows(cx, id, attr, wanted)?, Errno::ACCESS)
}

pub fn directory(cx: &mut Context<'_, '_>, index: ObjectId, wanted: Permission) -> Result<()> {
    if cx.attachment.is_superuser() {
        return Ok(());
    }
    let attr = object::attr(cx.tx, index)?;
    check(cx, index, &attr, wanted)
}

/// Checks that the user may add and remove names in a directory.
pub fn entries(cx: &mut Context<'_, '_>, index: ObjectId) -> Result<()> {
    directory(cx, index, Permission::WRITE | Permission::EXECUTE)
}

/// Checks that the user may take an edge out of its directory.
pub fn removal(cx: &mut Context<'_, '_>, edge: &Edge) -> Result<()> {
    if cx.attachment.is_superuser() {
        return Ok(());
    }
    entries(cx, edge.index)?;
    let index = object::attr(cx.tx, edge.index)?;
    if index.meta.mode & STICKY == 0 || owns(cx, &index) {
        return Ok(());
    }
    let target = object::attr(cx.tx, edge.target)?;
    require(owns(cx, &target), Errno::PERM)
}

/// A file's mode once it has changed hands or contents. Without group execute, setgid is no privilege.
pub fn without_privileges(mode: u16) -> u16 {
    mode & !(SETUID | if mode & 0o010 != 0 { SETGID } else { 0 })
}
