//! The messages that Granta adds to 9P2000.L, with which `granta mount` keeps its cache right and
//! survives a lost connection. `docs/design/serving.md` has their formats.
//!
//! - Tbegin, Tresume and Tend start, take over and end a mount's session.
//! - Tawait waits for notices: messages that say which cached objects have changed.
//! - Tstamp numbers the next request, so that the mount can later tell whether it was applied.
//! - Tlook and Tfind are in `look`, Tdelegate and Tchange in `delegation`, and those on ranges of
//!   files in `ranges`. Treturn gives a delegation back.
//! - Tclaim takes an enforced lock on a whole file. Treclaim is in `locks`.

use super::{delegation, linux, locks, look, ranges};
use crate::{
    base::{
        client::Origin,
        fault::{Result, require},
    },
    namespace::{
        call::{Call, Stamp},
        handle::{Handle, Open},
    },
    protocol::session::Session,
    services::{locks::claims::Mode, mounts::digest},
};
use granta_store::{Gid, ObjectId, View, stamp};
use granta_wire::{
    Errno, Fid,
    capability::Rights,
    extension::{Key, claim},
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
            // The first is answered at once, since the mount has no lease until then.
            let is_first = !std::mem::replace(&mut session.has_awaited, true);
            let polled =
                mount.poll(session.client.id, &mut session.awaiting, !is_first && call.may_wait);
            // This comes second, so that no lease is given behind the back of `end_leases`.
            mounts.check_leasing(&mount, is_first)?;
            let (is_total, notices) = polled?;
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
            Reply::Look { info: look::look(session, call, (fid, newfid), uid, name)? }
        }
        (&Request::Find { fid, newfid, object }, Some(_)) => {
            Reply::Find { info: look::find(session, call, (fid, newfid), ObjectId(object))? }
        }
        (&Request::Delegate { object, gid, socket }, Some(mount)) => {
            delegation::delegate(session, call, &mount, (ObjectId(object), Gid(gid)), socket)?
        }
        (Request::Change { .. }, Some(mount)) => {
            delegation::change(session, call, &mount, request)?
        }
        (&Request::Return { ref key, term, stamp }, None) => {
            call.server.delegations().note_returned(mounts.find(key)?.client, term, stamp);
            Reply::Return {}
        }
        (Request::Renameat2 { .. }, _) => return linux::handle(session, call, request),
        (&Request::Claim { fid, mode }, _) => claim(call, session.fids.get_mut(fid)?, mode)?,
        (&Request::Reclaim { fid }, _) => locks::reclaim(session, call, fid)?,
        (Request::Allocate { .. } | Request::Seek { .. } | Request::Share { .. }, _) => {
            ranges::handle(&mut session.fids, call, request)?
        }
        _ => return Err(Errno::PROTO.into()),
    };
    call.reply(&reply)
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
    let locks = call.server.locks();
    locks.lockers().adopt(locks.ranges(), &registration.mount.name, session.client.id);
    session.begin_mount(registration, root.attachment.clone(), stamp);
    session.client.is_mount.store(true, Ordering::Relaxed);
    let subscription = look::subscribe(session, session.fids.get(fid)?);
    session.fids.subscribe(fid, subscription);
    Ok(Reply::Begin { stamp, uid, server: digest(&call.server.grants().keys().fingerprint.0) })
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
