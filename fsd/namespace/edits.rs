//! What may be delegated to a mount, and how the edits of its Tchange are carried out.
//!
//! An edit names objects by number, and follows the same rules as the request that it stands for.
//! So one that arrives after its delegation has ended is just an ordinary change, which may fail.
//!
//! Invariants: an object is delegated only if the mount can tell the outcome of an edit from the
//! attributes that it has.

use super::{
    access,
    attributes::{self, Change},
    by_number,
    context::Context,
    entries::{self, New},
    open,
    permission::Permission,
    place::Place,
    writing,
};
use crate::base::fault::{Result, require};
use granta_store::{
    ObjectId, View,
    class::{self, Class},
    delegation,
    file::Payload,
    index,
    object::{self, Flags, Kind},
};
use granta_wire::{Errno, Name};

/// Whether nothing about an object, or about other clients' use of it, stands against delegating it.
pub(crate) fn may_delegate(cx: &mut Context<'_, '_>, place: Place) -> Result<bool> {
    let id = place.object()?;
    let attr = object::attr(cx.step, id)?;
    let paranoia = if attr.is_index() && index::any_paranoia(cx.step)? {
        index::paranoia(cx.step, id)?
    } else {
        writing::paranoia(cx, place)?
    };
    Ok(matches!(attr.class, Class::Normal | Class::Scratch { .. })
        && attr.meta.flags == Flags::default()
        && paranoia == 0
        // A hidden file has a name that the mount would take to be free.
        && !class::may_hide(cx.step)?
        && !cx.server.locks().ranges().is_held_by_other((View::Present, id), cx.attachment.client.id)
        && cx.respect_claims(id, true).is_ok())
}

/// The place of an object that an edit names. One that is delegated has been checked already.
pub(crate) fn place_of(cx: &mut Context<'_, '_>, id: ObjectId) -> Result<Place> {
    if delegation::is_held_by(cx.step, cx.attachment.client.id, id) {
        Ok(Place::nameless(id, object::attr(cx.step, id)?.kind))
    } else {
        by_number::find(cx, id)
    }
}

/// Creates the object `id`, whose number the caller has checked. Only a symlink has a `target`.
pub(crate) fn create(
    cx: &mut Context<'_, '_>,
    id: ObjectId,
    (directory, name): (ObjectId, Name<'_>),
    new: New,
    target: &[u8],
) -> Result<Place> {
    let directory = place_of(cx, directory)?;
    delegation::use_number(cx.step, id);
    let place = match new.kind {
        Kind::Symlink => entries::symlink(cx, directory, name, target, new.gid)?,
        _ => entries::create(cx, directory, name, new)?,
    };
    debug_assert!(place.anchor() == Some(id), "the object has another number than was chosen");
    Ok(place)
}

/// Checks what opening a file for writing would.
fn check_writable(cx: &mut Context<'_, '_>, place: Place) -> Result<ObjectId> {
    let id = place.object()?;
    let attr = object::attr(cx.step, id)?;
    require(attr.kind == Kind::File && !attr.meta.flags.exclusive, Errno::INVAL)?;
    // Such a file's writes must be held back, which takes an open fid.
    require(!attr.class.is_atomic(), Errno::STALE)?;
    if !access::owns(cx, &attr) {
        access::check(cx, id, &attr, Permission::WRITE)?;
    }
    Ok(id)
}

pub(crate) fn write(
    cx: &mut Context<'_, '_>,
    file: Place,
    offset: u64,
    data: &Payload<'_>,
) -> Result<()> {
    let id = check_writable(cx, file)?;
    open::write_file(cx, id, offset, data)
}

pub(crate) fn set_attributes(cx: &mut Context<'_, '_>, place: Place, change: Change) -> Result<()> {
    let is_writer = change.size.map(|_| check_writable(cx, place)).transpose()?.is_some();
    attributes::set(cx, place, is_writer, change)
}

/// Makes a version of a file that has been written, unless the file has gone.
pub(crate) fn close(cx: &mut Context<'_, '_>, id: ObjectId) -> Result<()> {
    if object::find(cx.step, id)?.is_some_and(|attr| !attr.class.is_atomic()) {
        class::finish(cx.step, id)?;
    }
    Ok(())
}

/// Sets the access time of an object that the user may read.
pub(crate) fn note_access(cx: &mut Context<'_, '_>, place: Place) -> Result<()> {
    let id = place.object()?;
    let attr = object::attr(cx.step, id)?;
    access::check(cx, id, &attr, Permission::READ)?;
    Ok(object::note_access(cx.step, id)?)
}
