//! Making, linking, renaming and removing the entries of directories.

use super::{
    access::{self, SETGID},
    acl::{self, Acl},
    context::Context,
    permission::Permission,
    place::{Control, Place, stub_target},
};
use crate::base::fault::{Result, require};
use granta_store::{
    Gid, GrantId, ObjectId, class, file,
    history::{self, keep},
    index::{self, Edge, Removal},
    object::{self, Device, Flags, Kind, Template},
    xattr,
};
use granta_wire::{Errno, Name, control};

pub(crate) const SYMLINK_BYTES_MAX: usize = 4095;

/// What a client asks to have made.
#[derive(Clone, Copy)]
pub(crate) struct New {
    pub kind: Kind,
    pub mode: u16,
    pub flags: Flags,
    /// `None` for the user's own group.
    pub gid: Option<Gid>,
    pub device: Option<Device>,
}

/// Checks that a name is free, and that the user may fill it.
pub(crate) fn check_vacancy(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    name: Name<'_>,
) -> Result<()> {
    require(!matches!(name, b"." | b".." | control::DIRECTORY), Errno::EXIST)?;
    let Err(fault) = access::entries(cx, index) else { return Ok(()) };
    // A name that exists is reported first, to those who may see it. `mkdir -p` relies on that.
    access::directory(cx, index, Permission::EXECUTE)?;
    require(index::find(cx.step, index, name)?.is_none(), Errno::EXIST)?;
    Err(fault)
}

pub(crate) fn create(
    cx: &mut Context<'_, '_>,
    directory: Place,
    name: Name<'_>,
    new: New,
) -> Result<Place> {
    let index = directory.index()?;
    check_vacancy(cx, index, name)?;
    require(new.device.is_none() || cx.attachment.is_superuser(), Errno::PERM)?;
    let parent = object::attr(cx.step, index)?;
    let (uid, is_index, mut mode) = (cx.attachment.uid, new.kind == Kind::Index, new.mode & 0o7777);
    let inherits_group = parent.meta.mode & SETGID != 0;
    let gid = match new.gid {
        _ if inherits_group => parent.meta.gid,
        Some(gid) if cx.attachment.authority.uid.is_none() || cx.is_in_group(gid)? => gid,
        _ => cx.users.account(uid)?.primary,
    };
    if is_index {
        mode |= parent.meta.mode & SETGID;
    } else if inherits_group && mode & (SETGID | 0o010) == SETGID | 0o010 && !cx.is_in_group(gid)? {
        mode &= !SETGID;
    }
    let default = Acl::default(cx, index, &parent)?.filter(|_| new.kind != Kind::Symlink);
    mode &= default.as_ref().map_or(0o7777, |default| 0o7000 | default.mode());

    let template =
        Template { kind: new.kind, mode, flags: new.flags, uid, gid, device: new.device };
    let (edge, _) = index::create(cx.step, index, name, &template)?;
    if let Some(default) = default {
        if !default.is_plain() {
            xattr::set(cx.step, edge.target, acl::ACCESS, Some(&default.with_mode(mode).encode()))?;
        }
        if is_index {
            xattr::set(cx.step, edge.target, acl::DEFAULT, Some(&default.encode()))?;
        }
    }
    Ok(Place::at(&edge))
}

pub(crate) fn symlink(
    cx: &mut Context<'_, '_>,
    directory: Place,
    name: Name<'_>,
    target: &[u8],
    gid: Option<Gid>,
) -> Result<Place> {
    require(target.len() <= SYMLINK_BYTES_MAX, Errno::NAMETOOLONG)?;
    require(!target.is_empty(), Errno::NOENT)?;
    require(!target.contains(&0), Errno::INVAL)?;
    let place = create(
        cx,
        directory,
        name,
        New { kind: Kind::Symlink, mode: 0o777, flags: Flags::default(), gid, device: None },
    )?;
    file::write(cx.step, place.object()?, 0, target)?;
    Ok(place)
}

pub(crate) fn read_link(cx: &mut Context<'_, '_>, place: Place) -> Result<Vec<u8>> {
    match place {
        Place::Stub { .. } => Ok(stub_target(&place.edge(cx)?.ok_or(Errno::NOENT)?.name)),
        Place::Object { id, kind: Kind::Symlink, .. } => {
            Ok(file::read_to_vec(cx.step, id, 0, SYMLINK_BYTES_MAX)?)
        }
        _ => Err(Errno::INVAL.into()),
    }
}

/// Adds an edge to any object.
pub(crate) fn preserve(
    cx: &mut Context<'_, '_>,
    directory: Place,
    name: Name<'_>,
    target: ObjectId,
    grant: Option<GrantId>,
) -> Result<()> {
    check_vacancy(cx, directory.index()?, name)?;
    reveal(cx, target)?;
    index::preserve_under(cx.step, directory.index()?, name, target, grant)?;
    Ok(())
}

/// Makes a hard link. A link to a stub is another stub, under the same grant.
pub(crate) fn link(
    cx: &mut Context<'_, '_>,
    directory: Place,
    name: Name<'_>,
    target: Place,
) -> Result<()> {
    require(!target.is_directory(), Errno::PERM)?;
    let (target, grant) = match target {
        Place::Stub { target, edge, .. } => {
            (target, index::locate(cx.step, target, edge)?.ok_or(Errno::NOENT)?.grant)
        }
        _ => (target.object()?, None),
    };
    require(object::attr(cx.step, target)?.links > 0, Errno::NOENT)?;
    preserve(cx, directory, name, target, grant)
}

/// The edge with this name, for an operation that moves or removes it.
pub(crate) fn named(cx: &mut Context<'_, '_>, directory: Place, name: Name<'_>) -> Result<Edge> {
    access::directory(cx, directory.index()?, Permission::EXECUTE)?;
    require(name != control::DIRECTORY, Errno::PERM)?;
    cx.lookup(directory.index()?, name)
}

/// The edge of a place, for an operation that moves or removes it.
pub(crate) fn own_edge(cx: &mut Context<'_, '_>, place: Place) -> Result<Edge> {
    require(place != Place::directory(cx.attachment.root), Errno::BUSY)?;
    Ok(place.edge(cx)?.ok_or(Errno::NOENT)?)
}

pub(crate) fn check_removal(cx: &mut Context<'_, '_>, edge: &Edge, removal: Removal) -> Result<()> {
    access::removal(cx, edge)?;
    if removal == Removal::Force && edge.kind == Kind::Index && edge.grant.is_none() {
        // Dropping a tree is no way round the permissions of its top.
        let listing = object::attr(cx.step, edge.target)?.listing.unwrap_or_default();
        if listing.edges > 0
            && (edge.is_home || listing.home.is_none())
            && edge.target != ObjectId::ROOT
        {
            access::entries(cx, edge.target)?;
        }
    }
    Ok(())
}

pub(crate) fn remove(cx: &mut Context<'_, '_>, edge: &Edge, removal: Removal) -> Result<()> {
    check_removal(cx, edge, removal)?;
    history::mark_before_deletion(cx.step)?;
    Ok(index::remove(cx.step, edge, removal)?)
}

pub(crate) fn remove_place(cx: &mut Context<'_, '_>, place: Place) -> Result<()> {
    if let Place::Control { file: Control::TxnOf(id), .. } = place {
        cx.server.transactions().remove(id);
        return Ok(());
    }
    let edge = own_edge(cx, place)?;
    remove(cx, &edge, Removal::Either)
}

pub(crate) fn rename(
    cx: &mut Context<'_, '_>,
    edge: &Edge,
    directory: Place,
    name: Name<'_>,
) -> Result<()> {
    let index = directory.index()?;
    require(name != control::DIRECTORY, Errno::PERM)?;
    access::removal(cx, edge)?;
    match index::find(cx.step, index, name)? {
        Some(replaced) => access::removal(cx, &replaced)?,
        None => access::entries(cx, index)?,
    }
    if edge.is_home && index != edge.index {
        access::directory(cx, edge.target, Permission::WRITE)?;
    }
    reveal(cx, edge.target)?;
    index::rename(cx.step, edge, index, name)?;
    // This is how editors save, so it counts as a close does.
    history::mark(cx.step)?;
    keep::follow_rename(cx.step, edge)?;
    Ok(keep::refresh(cx.step, index, name)?)
}

/// A file that takes another name can no longer be removed without trace, and so has to appear.
fn reveal(cx: &mut Context<'_, '_>, file: ObjectId) -> Result<()> {
    if class::may_hide(cx.step)? {
        class::publish(cx.step, file)?;
    }
    Ok(())
}

/// Makes a stub the home of its index, which takes what moving the directory there would.
pub(crate) fn rehome(cx: &mut Context<'_, '_>, edge: &Edge) -> Result<()> {
    require(edge.kind == Kind::Index, Errno::NOTDIR)?;
    access::entries(cx, edge.index)?;
    access::directory(cx, edge.target, Permission::WRITE)?;
    if let Some(home) = object::attr(cx.step, edge.target)?.home() {
        require(cx.may_see(home.index)?, Errno::XDEV)?;
    }
    if let Some(home) = Place::directory(edge.target).edge(cx)? {
        access::removal(cx, &home)?;
    }
    Ok(index::rehome(cx.step, edge)?)
}
