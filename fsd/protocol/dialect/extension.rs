//! The messages that Granta adds to 9P2000.L, with which `granta mount` keeps its cache right and
//! survives a lost connection. `docs/design/serving.md` has their formats.
//!
//! - Tbegin, Tresume and Tend start, take over and end a mount's session.
//! - Tawait waits for notices: messages that say which cached objects have changed.
//! - Tstamp numbers the next request, so that the mount can later tell whether it was applied.
//! - Tlook looks up a name, describes it and subscribes to its notices, in one round trip.
//! - Tclaim takes an enforced lock on a whole file.

use super::{linux, ranges};
use crate::{
    base::{
        client::Origin,
        fault::{Result, require},
    },
    namespace::{
        call::{Call, Stamp},
        handle::{Handle, Open},
        place::Place,
        walk, writing,
    },
    protocol::session::Session,
    services::{
        locks::claims::Mode,
        mounts::{Subscription, digest},
    },
};
use granta_store::{View, class::Class, object::Attr, stamp};
use granta_wire::{
    Errno, Fid, Name,
    capability::Rights,
    extension::{Info, Key, claim, traits},
    message::{Reply, Request},
};
use std::sync::atomic::Ordering;

/// Carries out an extension message, and writes its reply. One that does not suit the session's
/// state, such as a second Tbegin, gives EPROTO.
pub(crate) fn handle(
    session: &mut Session,
    call: &mut Call<'_>,
    request: &Request<'_>,
) -> Result<()> {
    let mounts = call.server.mounts();
    let reply = match (request, session.mount().cloned()) {
        (Request::Begin { fid, key }, None) => begin(session, call, *fid, key)?,
        (Request::Resume { key }, None) => {
            session.resume(&*mounts.find(key)?)?;
            Reply::Resume { stamp: session.applied }
        }
        (Request::Await { key }, None) => {
            let mount = mounts.find(key)?;
            session.mark_authenticated();
            let (is_total, notices) = mount.poll(&mut session.awaiting)?;
            Reply::Await { is_total: is_total.into(), notices }
        }
        (Request::End {}, Some(mount)) => {
            // If this fails, the only harm is that the session's stamp stays in the store.
            let _ = call
                .server
                .store()
                .try_run(&mut Default::default(), |step| stamp::end(step, &mount.name));
            session.end_mount();
            Reply::End {}
        }
        (&Request::Stamp { stamp, is_quiet }, Some(mount)) => {
            session.next_stamp =
                Some(Stamp { session: mount.name, number: stamp, is_quiet: is_quiet != 0 });
            Reply::Stamp {}
        }
        (&Request::Look { fid, newfid, uid, name }, mount)
            if mount.is_some() || matches!(session.origin, Origin::Peer(_)) =>
        {
            look(session, call, fid, newfid, uid, name)?
        }
        (&Request::Claim { fid, mode }, _) => claim(call, session.fids.get_mut(fid)?, mode)?,
        (Request::Allocate { .. } | Request::Seek { .. } | Request::Copy { .. }, _) => {
            ranges::handle(session, call, request)?
        }
        _ => return Err(Errno::PROTO.into()),
    };
    call.reply(&reply)
}

/// Subscribes a mount to notices about the handle's object. `None` if the session is no mount's, or
/// the handle is not on an object in the present.
fn subscribe(session: &Session, handle: &Handle) -> Option<Subscription> {
    let id = handle.place.object().ok().filter(|_| handle.attachment.view == View::Present)?;
    Some(session.mount()?.subscribe(id))
}

/// Carries out Tbegin, which makes this the session of a mount whose root is `fid`. The reply has
/// the last stamp that the store holds for `key`, so a mount can tell what a restart has lost.
fn begin(
    session: &mut Session,
    call: &mut Call<'_>,
    fid: Fid,
    key: &Key,
) -> Result<Reply<'static>> {
    let root = session.fids.get(fid)?;
    let registration = call.server.mounts().join(key, session.client.id, session.hangup.clone())?;
    let (uid, may_write) =
        (root.attachment.uid.0, root.attachment.authority.rights.includes(Rights::WRITE));
    require(root.attachment.view == View::Present || !may_write, Errno::XDEV)?;
    let stamp =
        call.step(root, |cx| Ok(stamp::begin(cx.step, &registration.mount.name, may_write)?))?;
    session.begin_mount(registration, stamp);
    session.client.is_mount.store(true, Ordering::Relaxed);
    let subscription = subscribe(session, session.fids.get(fid)?);
    session.fids.subscribe(fid, subscription);
    Ok(Reply::Begin { stamp, uid, server: digest(&call.server.grants().keys().fingerprint.0) })
}

/// Carries out Tlook: walks to `name` as the user `uid`, and describes what is there. An empty name
/// describes `fid` itself. An existing `newfid` is replaced, so the request can safely be repeated.
fn look(
    session: &mut Session,
    call: &mut Call<'_>,
    fid: Fid,
    newfid: Fid,
    uid: u32,
    name: Name<'_>,
) -> Result<Reply<'static>> {
    let mut found = session.fids.get(fid)?.as_user(uid);
    if !name.is_empty() {
        found = walk::walk(call, &found, &[name])?.1.ok_or(Errno::NOENT)?;
    }
    // Subscribe first, so that any change after the description is sure to send a notice.
    let subscription = (newfid != Fid::NONE).then(|| subscribe(session, &found)).flatten();
    let (description, paranoia) = call
        .step(&found, |cx| Ok((found.place.describe(cx)?, writing::paranoia(cx, found.place)?)))?;
    let (qid, stat, attr) =
        (description.qid, linux::stat(&description, found.place), description.attr);
    let traits = traits_of(&attr, found.place, paranoia);
    if newfid != Fid::NONE {
        session.fids.remove(newfid);
        let permit = session.fids.reserve(newfid)?;
        session.fids.insert(newfid, found, permit);
        session.fids.subscribe(newfid, subscription);
    }
    Ok(Reply::Look { info: Info { qid, stat, version: attr.version, traits } })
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

/// Carries out Tclaim, which takes an enforced lock that lasts until the fid is clunked.
fn claim(call: &mut Call<'_>, handle: &mut Handle, mode: u8) -> Result<Reply<'static>> {
    let mode = match mode {
        claim::READ => Mode::Read,
        _ if !handle.open.is_writer() => return Err(Errno::BADF.into()),
        claim::WRITE => Mode::Write,
        claim::COWRITE => Mode::Cowrite,
        _ => return Err(Errno::INVAL.into()),
    };
    let Open::File(file) = &mut handle.open else { return Err(Errno::BADF.into()) };
    let (server, attachment, id) = (call.server, &handle.attachment, handle.place.object()?);
    // A file in the past cannot change, and one in a transaction is private, so neither needs a
    // lock.
    if file.claim.is_none() && attachment.view == View::Present {
        let broken = file.broken.get_or_insert_default();
        file.claim = Some(call.step_as(attachment, |cx| {
            server.locks().claims().take(cx.step, id, &attachment.client, mode, broken.clone())
        })?);
        // Other mounts must stop serving the file from their caches, where the lock cannot stop
        // them.
        if mode != Mode::Read {
            server.mounts().invalidate(id, Some(attachment.client.id));
        }
    }
    Ok(Reply::Claim {})
}
