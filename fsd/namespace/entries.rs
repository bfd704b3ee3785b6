//! Creates, links, renames and removes the entries of directories, with the permission checks and
//! the inheritance of groups and ACLs that Linux has.
//!
//! Invariants: no entry made here is called `.`, `..` or `.granta`.

use super::{
    access::{self, SETGID},
    acl::{self, Acl},
    context::Context,
    permission::Permission,
    place::{Control, Place, stub_target},
};
use crate::base::fault::{Result, require};
use granta_store::{
    Gid, GrantId, Hold, ObjectId, Step, class, file,
    history::{self, keep},
    index::{self, Edge, Removal},
    object::{self, Device, Flags, Kind, Template},
    xattr,
};
use granta_wire::{Errno, Name, control};
use std::sync::atomic::Ordering::Relaxed;

/// The longest target of a symlink: Linux's PATH_MAX, less the terminating zero.
pub(crate) const SYMLINK_BYTES_MAX: usize = 4095;

/// The object that a client asks to create.
#[derive(Clone, Copy)]
pub(crate) struct New {
    pub kind: Kind,
    pub mode: u16,
    pub flags: Flags,
    /// `None` for the user's primary group. A setgid directory overrides this with its own group.
    pub gid: Option<Gid>,
    /// The major and minor numbers, for a device node.
    pub device: Option<Device>,
}

/// Checks that `name` is not reserved, and that the user may add it to the directory. If the user
/// may, it is left to the store to refuse a name that is taken.
pub(crate) fn check_may_add(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    name: Name<'_>,
) -> Result<()> {
    require(!matches!(name, b"." | b".." | control::DIRECTORY), Errno::EXIST)?;
    let Err(fault) = access::entries(cx, index) else { return Ok(()) };
    // EEXIST comes before EACCES for a user who may search the directory. `mkdir -p` relies on it.
    access::directory(cx, index, Permission::EXECUTE)?;
    require(index::find(cx.step, index, name)?.is_none(), Errno::EXIST)?;
    Err(fault)
}

/// Creates an empty object called `name`. It inherits the directory's default ACL, and the
/// directory's group if that is setgid.
pub(crate) fn create(
    cx: &mut Context<'_, '_>,
    directory: Place,
    name: Name<'_>,
    new: New,
) -> Result<Place> {
    let index = directory.index()?;
    check_may_add(cx, index, name)?;
    make(cx, index, new, |step, template| {
        let (edge, _) = index::create(step, index, name, template)?;
        Ok((edge.target, Place::at(&edge)))
    })
}

/// Like [`create`], for a file that gets no name, as with `O_TMPFILE`. It lasts as long as the hold.
pub(crate) fn create_unnamed(
    cx: &mut Context<'_, '_>,
    directory: Place,
    new: New,
) -> Result<(Place, Hold)> {
    let index = directory.index()?;
    access::entries(cx, index)?;
    make(cx, index, new, |step, template| {
        let (file, hold) = index::create_unnamed(step, index, template)?;
        Ok((file, (Place::nameless(file, Kind::File), hold)))
    })
}

/// The group of a new object, outside a setgid directory. A grant that fixes the user allows only
/// that user's groups.
pub(crate) fn group_for(cx: &Context<'_, '_>, wanted: Option<Gid>) -> Result<Gid> {
    match wanted {
        Some(gid) if cx.attachment.authority.uid.is_none() || cx.is_in_group(gid)? => Ok(gid),
        _ => Ok(cx.users.account(cx.attachment.uid)?.primary),
    }
}

/// Works out what a new object inherits from `index`, and has `add` make it.
fn make<T>(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    new: New,
    add: impl FnOnce(&mut Step<'_>, &Template) -> Result<(ObjectId, T)>,
) -> Result<T> {
    require(new.device.is_none() || cx.passes_checks(), Errno::PERM)?;
    let parent = object::attr(cx.step, index)?;
    let (uid, is_index, mut mode) = (cx.attachment.uid, new.kind == Kind::Index, new.mode & 0o7777);
    let inherits_group = parent.meta.mode & SETGID != 0;
    let gid = if inherits_group { parent.meta.gid } else { group_for(cx, new.gid)? };
    if is_index {
        mode |= parent.meta.mode & SETGID;
    } else if inherits_group && mode & (SETGID | 0o010) == SETGID | 0o010 && !cx.is_in_group(gid)? {
        mode &= !SETGID;
    }
    let default = Acl::default(cx, index, &parent)?.filter(|_| new.kind != Kind::Symlink);
    mode &= default.as_ref().map_or(0o7777, |default| 0o7000 | default.mode());

    let template =
        Template { kind: new.kind, mode, flags: new.flags, uid, gid, device: new.device };
    let (object, made) = add(cx.step, &template)?;
    if let Some(default) = default {
        if !default.is_plain() {
            xattr::set(cx.step, object, acl::ACCESS, Some(&default.with_mode(mode).encode()))?;
        }
        if is_index {
            xattr::set(cx.step, object, acl::DEFAULT, Some(&default.encode()))?;
        }
    }
    Ok(made)
}

/// Creates a symlink, which stores `target` as its contents.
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

/// The target of a symlink. A stub appears as a symlink to `.granta/via/NAME`.
pub(crate) fn read_link(cx: &mut Context<'_, '_>, place: Place) -> Result<Vec<u8>> {
    match place {
        Place::Stub { .. } => Ok(stub_target(&place.edge(cx)?.ok_or(Errno::NOENT)?.name)),
        Place::Object { id, kind: Kind::Symlink, .. } => {
            Ok(file::read_to_vec(cx.step, id, 0, SYMLINK_BYTES_MAX)?)
        }
        _ => Err(Errno::INVAL.into()),
    }
}

/// Adds another name for an existing object, which may be a directory. `grant` is given if the name
/// is made from a capability. The name then lasts only as long as that grant.
pub(crate) fn preserve(
    cx: &mut Context<'_, '_>,
    directory: Place,
    name: Name<'_>,
    target: ObjectId,
    grant: Option<GrantId>,
) -> Result<()> {
    check_may_add(cx, directory.index()?, name)?;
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
    if object::attr(cx.step, target)?.links > 0 {
        return preserve(cx, directory, name, target, grant);
    }
    // A mount's kernel lets this through only for a file that was made with `O_TMPFILE`.
    require(cx.attachment.client.is_mount.load(Relaxed) && grant.is_none(), Errno::NOENT)?;
    check_may_add(cx, directory.index()?, name)?;
    index::name_unnamed(cx.step, directory.index()?, name, target)?;
    reveal(cx, target)?;
    // The file is usually complete by now, so this makes a version as a rename into place does.
    history::mark(cx.step)?;
    Ok(keep::refresh(cx.step, directory.index()?, name)?)
}

/// Finds the entry `name` in a directory, for an operation that moves or removes it.
pub(crate) fn named(cx: &mut Context<'_, '_>, directory: Place, name: Name<'_>) -> Result<Edge> {
    access::directory(cx, directory.index()?, Permission::EXECUTE)?;
    require(name != control::DIRECTORY, Errno::PERM)?;
    cx.lookup(directory.index()?, name)
}

/// Finds the entry that names `place`, for an operation that moves or removes it. The root of the
/// attachment gives EBUSY, as a mount point does.
pub(crate) fn own_edge(cx: &mut Context<'_, '_>, place: Place) -> Result<Edge> {
    require(place != Place::directory(cx.attachment.root), Errno::BUSY)?;
    Ok(place.edge(cx)?.ok_or(Errno::NOENT)?)
}

/// Checks that the user may remove an entry in the given way.
pub(crate) fn check_removal(cx: &mut Context<'_, '_>, edge: &Edge, removal: Removal) -> Result<()> {
    access::removal(cx, edge)?;
    if removal == Removal::Force && edge.kind == Kind::Index && edge.grant.is_none() {
        // A forced removal drops a whole tree. The user must also be allowed to empty the tree's
        // top directory, unless that is empty already or lives on elsewhere.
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

/// Checks and removes an entry. What it named stays in history, from where it can be restored.
pub(crate) fn remove(cx: &mut Context<'_, '_>, edge: &Edge, removal: Removal) -> Result<()> {
    check_removal(cx, edge, removal)?;
    history::mark_before_deletion(cx.step)?;
    Ok(index::remove(cx.step, edge, removal)?)
}

/// Like [`remove`], for the entry `name` of a directory.
pub(crate) fn remove_named(
    cx: &mut Context<'_, '_>,
    directory: Place,
    name: Name<'_>,
    removal: Removal,
) -> Result<()> {
    named(cx, directory, name).and_then(|edge| remove(cx, &edge, removal))
}

/// Carries out Tremove. Removing a transaction's directory in `.granta/txn/` aborts it.
pub(crate) fn remove_place(cx: &mut Context<'_, '_>, place: Place) -> Result<()> {
    if let Place::Control { file: Control::TxnOf(id), .. } = place {
        cx.server.transactions().remove(id);
        return Ok(());
    }
    let edge = own_edge(cx, place)?;
    remove(cx, &edge, Removal::Either)
}

/// Moves an entry to `name` in `directory`, replacing any entry that has that name.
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
    // As on Linux, a directory that changes its parent must be writable, because its `..` changes.
    if edge.is_home && index != edge.index {
        access::directory(cx, edge.target, Permission::WRITE)?;
    }
    history::mark_before_rename(cx.step, edge)?;
    reveal(cx, edge.target)?;
    index::rename(cx.step, edge, index, name)?;
    // Editors save by renaming a new file over the old, so a rename makes a version as a close
    // does.
    history::mark(cx.step)?;
    keep::follow_rename(cx.step, edge)?;
    Ok(keep::refresh(cx.step, index, name)?)
}

/// Like [`rename`], but fails with EEXIST if the name is taken.
pub(crate) fn rename_new(
    cx: &mut Context<'_, '_>,
    edge: &Edge,
    directory: Place,
    name: Name<'_>,
) -> Result<()> {
    check_may_add(cx, directory.index()?, name)?;
    require(index::find(cx.step, directory.index()?, name)?.is_none(), Errno::EXIST)?;
    rename(cx, edge, directory, name)
}

/// Swaps two entries.
pub(crate) fn exchange(cx: &mut Context<'_, '_>, one: &Edge, other: &Edge) -> Result<()> {
    for edge in [one, other] {
        access::removal(cx, edge)?;
        if edge.is_home && one.index != other.index {
            access::directory(cx, edge.target, Permission::WRITE)?;
        }
        history::mark_before_rename(cx.step, edge)?;
        reveal(cx, edge.target)?;
    }
    index::exchange(cx.step, one, other)?;
    history::mark(cx.step)?;
    Ok([one, other].iter().try_for_each(|edge| keep::refresh(cx.step, edge.index, &edge.name))?)
}

/// Makes a file visible to everyone if it is still hidden while being created. A hidden file is
/// discarded if its writer fails, which cannot be done once it has been linked or renamed.
fn reveal(cx: &mut Context<'_, '_>, file: ObjectId) -> Result<()> {
    if class::may_hide(cx.step)? {
        class::publish(cx.step, file)?;
    }
    Ok(())
}

/// Makes a stub the home of its directory: the one entry that appears as a real directory. This
/// needs the same permissions as moving the directory there.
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
