//! Changes an object's mode, owner, size and times, as `chmod`, `chown`, `truncate` and `utimes`
//! do.
//!
//! Invariants: a request's changes are made in one step, so either all happen or none does.

use super::{
    access::{self, SETGID, SETUID},
    acl::{self, Acl},
    context::{Context, as_written},
    permission::Permission,
    place::Place,
};
use crate::base::fault::{Fault, Result, require};
use granta_store::{
    Gid, ObjectId, Timestamp, Uid, file,
    object::{self, Attr, Flags, Kind},
    xattr,
};
use granta_wire::Errno;

/// Holds a program's Linux file capabilities, which have nothing to do with Granta's capabilities.
pub(super) const CAPABILITIES: &[u8] = b"security.capability";

/// A new value for a timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum When {
    /// The server's time. Anyone who may write the file may ask for this.
    Now,
    /// A given time. Only the owner may ask for this.
    At(Timestamp),
}

/// The attributes that a request sets. `None` leaves one as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Change {
    pub mode: Option<u16>,
    pub flags: Option<Flags>,
    pub uid: Option<Uid>,
    pub gid: Option<Gid>,
    pub size: Option<u64>,
    pub atime: Option<When>,
    pub mtime: Option<When>,
}

/// Checks and applies `change`. `is_writer` says that the fid is open for writing, which then
/// counts as write permission whatever the mode is now.
pub(crate) fn set(
    cx: &mut Context<'_, '_>,
    place: Place,
    is_writer: bool,
    change: Change,
) -> Result<()> {
    let id = match place {
        Place::Object { id, .. } => id,
        // `echo commit > ctl` truncates the file first, and that must not fail.
        Place::Control { file, .. }
            if file.takes_commands()
                && (change.mode, change.uid, change.gid) == (None, None, None) =>
        {
            return Ok(());
        }
        // A stub has no attributes of its own, but `chown -R` and `touch -h` should pass over it.
        Place::Stub { .. } if change.size.is_none() => return Ok(()),
        _ => return Err(Errno::PERM.into()),
    };
    as_written(cx, id, |cx| change_object(cx, id, is_writer, change))
}

/// Does the work of [`set`] for a real object, with the side effects that Linux has. For example,
/// `chown` clears setuid, and `chmod` updates the ACL.
fn change_object(
    cx: &mut Context<'_, '_>,
    id: ObjectId,
    is_writer: bool,
    change: Change,
) -> Result<()> {
    let attr = object::attr(cx.step, id)?;
    authorize(cx, id, &attr, is_writer, change)?;
    if let Some(size) = change.size {
        cx.respect_claims(id, true)?;
        file::truncate(cx.step, id, size)?;
        drop_privileges(cx, id, &attr)?;
    }
    let gid = change.gid.unwrap_or(attr.meta.gid);
    let mode = match change.mode {
        Some(mode) if mode & SETGID != 0 && access::owns(cx, &attr) && !cx.is_in_group(gid)? => {
            Some(mode & !SETGID)
        }
        None if (change.uid.is_some() || change.gid.is_some()) && !attr.is_index() => {
            Some(access::without_privileges(attr.meta.mode))
        }
        mode => mode,
    };
    if let (Some(mode), Some(acl)) = (change.mode, Acl::access(cx, id, &attr)?) {
        xattr::set(cx.step, id, acl::ACCESS, Some(&acl.with_mode(mode).encode()))?;
    }
    if (change.uid.is_some() || change.gid.is_some()) && !attr.is_index() {
        drop_capabilities(cx, id, &attr)?;
    }
    object::set_meta(cx.step, id, |meta, now| {
        let time = |when| if let When::At(time) = when { time } else { now };
        meta.mode = mode.unwrap_or(meta.mode);
        meta.flags = change.flags.unwrap_or(meta.flags);
        (meta.uid, meta.gid) = (change.uid.unwrap_or(meta.uid), gid);
        meta.atime = change.atime.map_or(meta.atime, time);
        meta.mtime = change.mtime.map_or(meta.mtime, time);
    })?;
    Ok(())
}

/// Checks that the user may make every part of `change`.
fn authorize(
    cx: &mut Context<'_, '_>,
    id: ObjectId,
    attr: &Attr,
    is_writer: bool,
    change: Change,
) -> Result<()> {
    let (owns, meta) = (access::owns(cx, attr), attr.meta);
    let may_write = |cx: &mut Context<'_, '_>| {
        Ok::<_, Fault>(is_writer || access::allows(cx, id, attr, Permission::WRITE)?)
    };
    if let Some(size) = change.size {
        require(!attr.is_index(), Errno::ISDIR)?;
        require(attr.kind == Kind::File, Errno::INVAL)?;
        require(may_write(cx)?, Errno::ACCESS)?;
        require(!meta.flags.append || size == attr.size, Errno::PERM)?;
    }
    if let Some(uid) = change.uid {
        require(cx.passes_checks() || (owns && uid == meta.uid), Errno::PERM)?;
    }
    if let Some(gid) = change.gid {
        require(owns && (gid == meta.gid || cx.is_in_group(gid)?), Errno::PERM)?;
    }
    if let Some(mode) = change.mode.filter(|_| !owns) {
        // Only the owner may change a mode, with one exception. Before a write, the client's kernel
        // clears setuid and setgid in the name of the writer, who need not be the owner.
        let only_clears = mode & !meta.mode == 0 && (mode ^ meta.mode) & !(SETUID | SETGID) == 0;
        require(only_clears && attr.kind == Kind::File && may_write(cx)?, Errno::PERM)?;
    }
    let times = [change.atime, change.mtime];
    require(
        owns || (change.flags.is_none()
            && !times.iter().any(|when| matches!(when, Some(When::At(_))))),
        Errno::PERM,
    )?;
    require(owns || times == [None, None] || may_write(cx)?, Errno::ACCESS)
}

/// Removes a file's Linux file capabilities, if it has any.
fn drop_capabilities(cx: &mut Context<'_, '_>, id: ObjectId, attr: &Attr) -> Result<()> {
    if attr.xattr_bytes > 0 && xattr::get(cx.step, id, CAPABILITIES)?.is_some() {
        xattr::set(cx.step, id, CAPABILITIES, None)?;
    }
    Ok(())
}

/// Clears setuid, setgid and Linux file capabilities after a write by anyone but root, so that a
/// modified program does not keep its privileges.
pub(crate) fn drop_privileges(cx: &mut Context<'_, '_>, id: ObjectId, attr: &Attr) -> Result<()> {
    if cx.attachment.is_superuser() {
        return Ok(());
    }
    let mode = access::without_privileges(attr.meta.mode);
    if mode != attr.meta.mode {
        object::set_meta(cx.step, id, |meta, _| meta.mode = mode)?;
    }
    drop_capabilities(cx, id, attr)
}
