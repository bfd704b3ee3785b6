//! Tlook and Tfind, which find an object, describe it, and subscribe a mount to its notices.
//!
//! An existing `newfid` is replaced, so either request can safely be repeated.

use super::linux;
use crate::{
    base::fault::Result,
    namespace::{
        by_number,
        call::Call,
        context::{Context, hold},
        handle::{Handle, Open},
        place::Place,
        walk, writing,
    },
    protocol::session::Session,
    services::mounts::Subscription,
};
use granta_store::{ObjectId, View, class::Class, object::Attr};
use granta_wire::{
    Errno, Fid, Name,
    extension::{Info, traits},
};

/// Carries out Tlook: walks to `name` as the user `uid`. An empty name describes `fid` itself.
pub(super) fn look(
    session: &mut Session,
    call: &mut Call<'_>,
    (fid, newfid): (Fid, Fid),
    uid: u32,
    name: Name<'_>,
) -> Result<Info> {
    let mut found = session.fids.get(fid)?.as_user(uid);
    if !name.is_empty() {
        found = walk::walk(call, &found, &[name])?.1.ok_or(Errno::NOENT)?;
    }
    describe_and_bind(session, call, newfid, found)
}

/// Carries out Tfind.
pub(super) fn find(
    session: &mut Session,
    call: &mut Call<'_>,
    (fid, newfid): (Fid, Fid),
    object: ObjectId,
) -> Result<Info> {
    let from = session.fids.get(fid)?;
    let found = call.step(from, |cx| {
        let (attachment, place) = (from.attachment.clone(), by_number::find(cx, object)?);
        Ok(Handle { attachment, place, hold: hold(cx, place)?, open: Open::No })
    })?;
    describe_and_bind(session, call, newfid, found)
}

fn describe_and_bind(
    session: &mut Session,
    call: &mut Call<'_>,
    newfid: Fid,
    found: Handle,
) -> Result<Info> {
    // Subscribe first, so that any change after the description is sure to send a notice.
    let subscription = (newfid != Fid::NONE).then(|| subscribe(session, &found)).flatten();
    let info = call.step(&found, |cx| info(cx, found.place))?;
    if newfid != Fid::NONE {
        session.fids.bind(newfid, found, subscription)?;
    }
    Ok(info)
}

/// What a mount is told of a place.
pub(super) fn info(cx: &mut Context<'_, '_>, place: Place) -> Result<Info> {
    let (description, paranoia) = (place.describe(cx)?, writing::paranoia(cx, place)?);
    let (qid, stat, attr) = (description.qid, linux::stat(&description, place), description.attr);
    Ok(Info { qid, stat, version: attr.version, traits: traits_of(&attr, place, paranoia) })
}

/// The `traits` bits of an Rlook, which tell a mount how it may cache and write the object.
fn traits_of(attr: &Attr, place: Place, paranoia: u8) -> u8 {
    let is_file = !place.is_directory();
    let all = [
        (is_file && attr.class == Class::Immutable, traits::IMMUTABLE),
        (is_file && attr.class.is_atomic(), traits::ATOMIC),
        (attr.xattr_bytes > 0, traits::XATTRS),
        (paranoia > 0, traits::PARANOID),
        (attr.meta.flags.exclusive, traits::EXCLUSIVE),
        (is_file, traits::APPENDS),
        (true, traits::EXTENDED),
    ];
    all.into_iter().filter(|(holds, _)| *holds).map(|(_, bit)| bit).sum()
}

/// Subscribes a mount to notices about the handle's object. `None` if the session is no mount's, or
/// the handle is not on an object in the present.
pub(super) fn subscribe(session: &Session, handle: &Handle) -> Option<Subscription> {
    let id = handle.place.object().ok().filter(|_| handle.attachment.view == View::Present)?;
    Some(session.mount()?.subscribe(id))
}
