//! Tdelegate and Tchange, with which a mount changes objects without waiting for each reply.
//!
//! Both act with the authority of the fid that the session was begun with.

use super::{linux, locks, look};
use crate::{
    base::{
        client::Origin,
        fault::{Result, require},
        limits,
    },
    namespace::{
        by_number,
        call::{Call, Stamp},
        context::{Context, hold},
        edits, entries,
        handle::{Handle, Open},
        open,
        place::Place,
        rights,
    },
    protocol::session::Session,
    services::{grants::authority::has_passed, mounts::Mount},
};
use granta_store::{Gid, ObjectId, Timestamp, delegation, file::Payload, fork, object::Kind};
use granta_wire::{
    Errno, Fid, SetAttrMask, Time, Wire,
    delegation::{Edit, Terms},
    extension::Key,
    message::{Reply, Request},
};
use rustix::fs::FileType;
use std::sync::Arc;

/// How many object numbers a mount is given at a time.
const NUMBERS: u64 = 4096;
/// The most edits in one Tchange, since they are one step of the store.
const EDITS_MAX: usize = 16;
/// How many seconds old an edit's time may be. A client cannot backdate a ctime by more.
const AGE_MAX: i64 = 60;
/// A grant that expires within this many seconds gets no delegation, and loses the one that it has.
const EXPIRY_MARGIN: i64 = 30;

/// A handle on the session's root, for changing the store as the user `uid`.
fn writer(session: &Session, uid: u32) -> Result<Handle> {
    let attachment = session.root().ok_or(Errno::PROTO)?.claimed_by(uid);
    rights::write(&attachment)?;
    let place = Place::directory(attachment.root());
    Ok(Handle { attachment, place, hold: None, open: Open::No })
}

fn expires_soon(handle: &Handle) -> bool {
    let expires = handle.attachment.authority.expires;
    has_passed(expires.map(|at| Timestamp { seconds: at.seconds - EXPIRY_MARGIN, ..at }))
}

/// Carries out Tdelegate.
pub(super) fn delegate(
    session: &mut Session,
    call: &mut Call<'_>,
    mount: &Arc<Mount>,
    (object, gid): (ObjectId, Gid),
    socket: Key,
) -> Result<Reply<'static>> {
    let (root, server) = (writer(session, granta_wire::NO_UID)?, call.server);
    let has_fids = server.budgets().fids().used() < limits::FIDS / 8 * 7;
    require(has_fids && !expires_soon(&root) && !server.lifecycle().is_stopping(), Errno::AGAIN)?;
    let delegations = server.delegations();
    if delegations.numbers(mount).count() < NUMBERS as usize / 16 {
        let numbers = call.step(&root, |cx| Ok(delegation::take_numbers(cx.step, NUMBERS)?))?;
        delegations.add_numbers(mount, numbers);
    }
    let is_direct = session.origin == Origin::Local && delegations.socket.get() == Some(&socket);
    call.step(&root, |cx| {
        let place = by_number::find(cx, object)?;
        let (info, gid) = (look::info(cx, place)?, entries::group_for(cx, Some(gid))?);
        let is_free =
            edits::may_delegate(cx, place)? && server.mounts().is_sole_user(mount, object);
        let term = is_free.then(|| delegations.admit(mount, is_direct)).flatten();
        let mut terms = Terms::new(term.ok_or(Errno::AGAIN)?, linux::time(Timestamp::now()));
        require(delegation::grant(cx.step, mount.client, object)?, Errno::AGAIN)?;
        let numbers = delegations.numbers(mount);
        (terms.first_number, terms.end_number, terms.gid) = (numbers.start, numbers.end, gid.0);
        terms.credit = delegation::top_up(cx.step, mount.client)?;
        terms.is_user_fixed = cx.attachment.authority.uid.is_some().into();
        terms.is_direct = is_direct.into();
        terms.fork = fork::top_above(cx.step, object)?.unwrap_or_default().0;
        Ok(Reply::Delegate { info, terms })
    })
}

/// Decodes the edits of a Tchange. A time that is not recent becomes `None`.
fn decode(mut bytes: &[u8]) -> Result<Vec<(Option<Timestamp>, Edit<'_>)>> {
    let (mut edits, now) = (Vec::new(), Timestamp::now().seconds);
    while !bytes.is_empty() {
        let Time { sec, nsec } = Time::take(&mut bytes).or(Err(Errno::PROTO))?;
        let edit = Edit::take(&mut bytes).or(Err(Errno::PROTO))?;
        let is_recent = (now - AGE_MAX..=now + 1).contains(&sec.cast_signed());
        let time = Timestamp { seconds: sec.cast_signed(), nanos: nsec as u32 };
        let may_follow = edit.is_combinable() && !matches!(edit, Edit::Create { .. });
        let fits = edits.first().is_none_or(|(_, first): &(_, Edit<'_>)| {
            may_follow && first.is_combinable() && edits.len() < EDITS_MAX
        });
        require(fits, Errno::PROTO)?;
        edits.push(((is_recent && nsec < 1_000_000_000).then_some(time), edit));
    }
    Ok(edits)
}

/// Carries out Tchange.
pub(super) fn change(
    session: &mut Session,
    call: &mut Call<'_>,
    mount: &Arc<Mount>,
    request: &Request<'_>,
) -> Result<Reply<'static>> {
    let &Request::Change { stamp, term, uid, object, edits } = request else {
        return Err(Errno::PROTO.into());
    };
    if let Some(outcome) = session.changes.outcome(stamp, session.applied) {
        return Ok(outcome.map(|()| Reply::Change { credit: 0 })?);
    }
    let (root, edits, object) = (writer(session, uid)?, decode(edits.0)?, ObjectId(object));
    let (delegations, holder) = (call.server.delegations(), mount.client);
    let newfid = match edits.first().ok_or(Errno::PROTO)?.1 {
        Edit::Create { .. } if !delegations.has_number(mount, object) => Err(Errno::STALE),
        Edit::Create { newfid, .. } => Ok(Some(newfid)),
        Edit::Lock { fid, kind, lock } => {
            locks::set_late(session, call, fid, kind, lock)?;
            Ok(None)
        }
        _ => Ok(None),
    }?;
    let cost = edits.iter().map(|(_, edit)| edit.cost()).sum();
    let is_unclosed = session.changes.is_unclosed(object);
    let payloads = Vec::from_iter(edits.iter().filter_map(|(_, edit)| match *edit {
        Edit::Write { offset, data } => Some(open::payload(offset, data.0)),
        _ => None,
    }));
    call.stamp = Some(Stamp { session: mount.name, number: stamp, is_quiet: true });
    let (made, is_on_credit) = call.step(&root, |cx| {
        let is_on_credit =
            delegations.is_current(holder, term) && delegation::draw(cx.step, holder, cost);
        let place = apply_all(cx, object, &edits, &payloads, is_unclosed)?;
        if newfid.is_some() {
            delegation::adopt(cx.step, holder, object);
        }
        let made = place.filter(|_| newfid.is_some()).map(|place| handle_on(cx, session, place));
        Ok((made.transpose()?, is_on_credit))
    })?;
    call.record_stamp();
    session.applied = stamp;
    remember(session, object, &edits);
    for (_, edit) in &edits {
        if let Edit::Write { data, .. } = edit {
            session.count_written(data.0.len());
        }
    }
    if let Some((newfid, handle)) = newfid.zip(made) {
        delegations.spend_number(mount, object);
        bind(session, newfid, handle, mount);
    }
    if term != 0 && (!is_on_credit || edits.iter().any(|(time, _)| time.is_none())) {
        // The outcome may not be the one that the mount has put in its cache.
        mount.invalidate_all();
    } else if expires_soon(&root) {
        delegations.ask_back(holder, term);
    }
    let credit = is_on_credit.then(|| delegation::settle(call.server.store(), holder, cost));
    delegations.note_done(holder, term, stamp);
    Ok(Reply::Change { credit: credit.unwrap_or(0) })
}

/// Makes the edits in order, and returns the object's place if any of them needed it. `payloads`
/// has the data of each write.
fn apply_all(
    cx: &mut Context<'_, '_>,
    object: ObjectId,
    edits: &[(Option<Timestamp>, Edit<'_>)],
    payloads: &[Payload<'_>],
    is_unclosed: bool,
) -> Result<Option<Place>> {
    let (mut known, mut payloads) = (None, payloads.iter());
    for &(time, edit) in edits {
        cx.step.set_time(time.unwrap_or_else(Timestamp::now))?;
        let place = match (edit, known) {
            (Edit::Lock { .. }, _) => continue,
            (Edit::Close {}, _) if !is_unclosed => continue,
            (Edit::Close {}, _) => return edits::close(cx, object).map(|()| None),
            (Edit::Create { directory, name, mode, gid, target, .. }, _) => {
                let new = linux::new_object(kind_of(mode)?, mode, gid);
                edits::create(cx, object, (ObjectId(directory), name), new, target)?
            }
            (_, Some(place)) => place,
            (_, None) => edits::place_of(cx, object)?,
        };
        known = Some(place);
        match edit {
            Edit::Write { offset, .. } => {
                edits::write(cx, place, offset, payloads.next().ok_or(Errno::PROTO)?)?
            }
            Edit::Setattr { valid, attr } => {
                edits::set_attributes(cx, place, linux::change(valid, &attr)?)?
            }
            Edit::Link { directory, name } => {
                let directory = edits::place_of(cx, ObjectId(directory))?;
                entries::link(cx, directory, name, place)?
            }
            Edit::Remove { name, flags } => {
                entries::remove_named(cx, place, name, linux::removal(flags))?
            }
            Edit::Rename { name, directory, new_name } => {
                let directory = edits::place_of(cx, ObjectId(directory))?;
                let edge = entries::named(cx, place, name)?;
                entries::rename(cx, &edge, directory, new_name)?
            }
            Edit::Access {} => edits::note_access(cx, place)?,
            Edit::Create { .. } => {}
            _ => return Err(Errno::OPNOTSUPP.into()),
        }
    }
    Ok(known)
}

fn kind_of(mode: u32) -> Result<Kind> {
    match FileType::from_raw_mode(mode) {
        FileType::RegularFile => Ok(Kind::File),
        FileType::Directory => Ok(Kind::Index),
        FileType::Symlink => Ok(Kind::Symlink),
        _ => Err(Errno::INVAL.into()),
    }
}

/// A handle on a new object, for the user who began the session.
fn handle_on(cx: &mut Context<'_, '_>, session: &Session, place: Place) -> Result<Handle> {
    let attachment = session.root().ok_or(Errno::PROTO)?.clone();
    Ok(Handle { attachment, place, hold: hold(cx, place)?, open: Open::No })
}

/// Gives the session a fid on what it has created. The object is made, so this cannot fail the
/// request. If there is no room for the fid, its first use fails instead.
fn bind(session: &mut Session, newfid: Fid, handle: Handle, mount: &Arc<Mount>) {
    let subscription = handle.place.anchor().map(|object| mount.subscribe(object));
    let _ = session.fids.bind(newfid, handle, subscription);
}

/// Notes whether the edits have left a file written and unclosed.
fn remember(session: &mut Session, object: ObjectId, edits: &[(Option<Timestamp>, Edit<'_>)]) {
    for (_, edit) in edits {
        match *edit {
            Edit::Create { mode, .. } if !matches!(kind_of(mode), Ok(Kind::File)) => {}
            Edit::Setattr { valid, .. } if !valid.contains(SetAttrMask::SIZE) => {}
            Edit::Create { .. } | Edit::Write { .. } | Edit::Setattr { .. } => {
                session.changes.note_written(object)
            }
            Edit::Close {} => session.changes.note_closed(object),
            _ => {}
        }
    }
}
