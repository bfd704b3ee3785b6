//! Decides whether a request is served here or forwarded to another member. It is forwarded if its
//! fid is remote, or if its walk comes to a portal.
//!
//! Invariants: a remote fid also has a local handle, on its portal. That keeps the portal alive,
//! and holds the client's authority, which is confirmed before each request is forwarded. The other
//! member checks permissions and makes the qids.

use super::{
    credentials,
    forwarding::{deliver, relay, remote_handle, remote_of, remove, share, walk, walk_name},
    link::Links,
    membership::ClusterService,
    referrals,
    remote_fid::RemoteFid,
    requests::{fids, is_about_name},
    runtime::unblock,
};
use crate::{
    base::{
        client::Origin,
        fault::{Cancel, Fault, Result, require},
    },
    namespace::{
        attach::Credential, call::Call, handle::Open, permission::Permission, place::Place,
        portals, remote, rights,
    },
    protocol::{dispatch, session::Session},
    services::server::Server,
};
use futures_util::{FutureExt, future::BoxFuture};
use granta_store::{Error, Refusal};
use granta_wire::{
    Errno, Fid, NO_UID, Tag, lock,
    message::{Reply, Request},
};
use std::sync::Arc;

pub(crate) use super::forwarding::Delivery;

/// A request that is being forwarded.
pub(crate) struct Forward {
    /// Gets the reply. If the request's fids already exist on the other member, the first poll
    /// sends it, so requests that are first polled in order are sent in order.
    pub work: BoxFuture<'static, Result<Delivery>>,
    /// Ends a wait for a lock.
    pub cancel: Cancel,
    /// Whether the request may wait for a lock, or for a watched change.
    pub is_lock_wait: bool,
}

/// Wraps `work` as a result of [`route`].
fn forward(work: impl Future<Output = Result<Delivery>> + Send + 'static) -> Option<Forward> {
    Some(Forward { work: work.boxed(), cancel: Cancel::default(), is_lock_wait: false })
}

/// The session's links to other members. They are closed when it ends, and by a Tversion.
fn links_of(server: &Arc<Server>, session: &Session) -> Arc<Links> {
    let new = || Links::new(server.clone(), session.dialect(), session.msize()).into();
    ClusterService::of(server).links.lock().entry(session.client.id).or_insert_with(new).clone()
}

fn has_unsynced_links(server: &Server, session: &Session) -> bool {
    let links = ClusterService::of(server).links.lock();
    links.get(&session.client.id).is_some_and(|links| links.has_unsynced())
}

/// Stands in for [`dispatch::handle`] on a server that has been in a cluster. Returns `None` if
/// it has written the reply, and otherwise the work that will get one from another member.
pub(crate) fn route(
    session: &mut Session,
    call: &mut Call<'_>,
    request: &Request<'_>,
) -> Result<Option<Forward>> {
    if let Request::Attach { fid, .. } = *request {
        return attach(session, call, request, fid);
    }
    if let (&Request::Clunk { fid }, Origin::Peer(_)) = (request, session.origin) {
        referrals::end(call.server, session.client.id, Some(fid));
    }
    let [first, second] = fids(&mut request.clone()).map(|fid| fid.copied());
    if let (Request::Fsync { fid: Fid::NONE, .. }, Origin::Peer(_)) = (request, session.origin) {
        return Ok(sync_all(call.server, links_of(call.server, session)));
    } else if call.server.federation().has_moved() {
        first
            .into_iter()
            .chain(second)
            .try_for_each(|fid| follow_move(session, call, fid, request))?;
    }
    let remote = |fid: Option<Fid>| fid.and_then(|fid| remote_of(session.fids.get(fid).ok()?));
    // Forward if all the fids are remote. A local fid and a remote one cannot be combined.
    match (remote(first), second.map(|_| remote(second)), first) {
        (Some(remote), None | Some(None), _) if remote.is_top() && is_about_name(request) => {}
        (Some(_), None | Some(Some(_)), Some(fid)) => {
            return forward_remote(session, call, request, fid, second);
        }
        (Some(_), ..) | (_, Some(Some(_)), _) => return Err(Errno::XDEV.into()),
        _ => {}
    }
    if let (&Request::Refer { fid }, Origin::Peer(_)) = (request, session.origin) {
        let found = referrals::refer(call.server, fid, session.fids.get(fid)?)?;
        let (address, aname) = (found.address.as_bytes(), found.aname.as_bytes());
        return call.reply(&Reply::Refer { address, server: found.key, aname }).map(|()| None);
    }
    match (dispatch::handle(session, call, request), first) {
        (Err(Fault::Store(Error::Refused(Refusal::REMOTE))), Some(fid)) => {
            cross(session, call, request, fid)
        }
        (Ok(()), Some(fid))
            if matches!(request, Request::Fsync { .. })
                && has_unsynced_links(call.server, session)
                && remote::is_root(session.fids.get(fid)?) =>
        {
            Ok(sync_all(call.server, links_of(call.server, session)))
        }
        (done, _) => done.map(|()| None),
    }
}

/// Syncs this server, and every member on which the client has changed something. An fsync of the
/// root does this.
fn sync_all(server: &Arc<Server>, links: Arc<Links>) -> Option<Forward> {
    let server = server.clone();
    forward(async move {
        let (own, others) =
            tokio::join!(unblock(&server, |server| Ok(server.store().sync()?)), links.sync());
        own.and(others).map(|()| deliver(&Reply::Fsync {}, None))
    })
}

/// Makes a fid remote, if its object has become a portal since it was walked to.
fn follow_move(
    session: &mut Session,
    call: &mut Call<'_>,
    fid: Fid,
    request: &Request<'_>,
) -> Result<()> {
    let Some(handle) = session.fids.get(fid).ok().filter(|handle| remote_of(handle).is_none())
    else {
        return Ok(());
    };
    let crossing = match call.step_as(&handle.attachment, |cx| portals::crossing(cx, handle.place))
    {
        Ok(Some(crossing)) => crossing,
        Err(fault) if fault.is_wait() => return Err(fault),
        _ => return Ok(()),
    };
    let (local, mode) = (handle.duplicate(), handle.open.mode());
    // An open directory or extended attribute has state that cannot be carried to the new member.
    let is_lost = mode.is_none() && !matches!(handle.open, Open::No);
    let remote = RemoteFid::new(links_of(call.server, session), &local.attachment, crossing)?;
    if let Some(mode) = mode {
        remote.reopen(
            mode.permission != Permission::WRITE,
            mode.permission.includes(Permission::WRITE),
            mode.sync,
        );
    } else if is_lost
        && !matches!(
            request,
            Request::Walk { .. } | Request::Getattr { .. } | Request::Clunk { .. }
        )
    {
        return Err(Errno::STALE.into());
    }
    session.fids.replace(fid, remote_handle(&local, remote));
    Ok(())
}

/// Takes over a request that the name space has refused because it came to a portal, or a walk from
/// a remote fid.
fn cross(
    session: &mut Session,
    call: &mut Call<'_>,
    request: &Request<'_>,
    fid: Fid,
) -> Result<Option<Forward>> {
    let (server, links, from) =
        (call.server.clone(), links_of(call.server, session), share(session.fids.get(fid)?));
    match *request {
        Request::Walk { newfid, ref names, .. } => Ok(forward(walk(
            server,
            links,
            from,
            newfid,
            names.iter().map(|name| name.to_vec()).collect(),
        ))),
        Request::Look { newfid, uid, name, .. } => {
            let name = name.to_vec();
            Ok(forward(async move {
                let (found, _) = walk_name(&server, &links, &from.as_user(uid), name).await?;
                let Some(remote) = remote_of(&found) else { return Err(Errno::STALE.into()) };
                let bound = remote.bound().await?;
                let frame = links
                    .call(
                        &bound.link,
                        &Request::Look {
                            fid: bound.fid,
                            newfid: Fid::NONE,
                            uid: NO_UID,
                            name: b"",
                        },
                    )
                    .await?;
                Ok(Delivery {
                    frame: frame.0,
                    made: (newfid != Fid::NONE).then_some((newfid, found)),
                })
            }))
        }
        Request::Unlinkat { name, .. } => {
            Ok(forward(remove(server, links, from, Some(name.into()))))
        }
        Request::Remove { .. } => {
            session.fids.remove(fid);
            Ok(forward(remove(server, links, from, None)))
        }
        // The fid's object has moved away since the request arrived, so route it again.
        _ if remote_of(&from).is_none()
            && call
                .step_as(&from.attachment, |cx| portals::crossing(cx, from.place))?
                .is_some() =>
        {
            Err(Fault::RetryAfter(Box::new(|_| Ok(()))))
        }
        Request::Rename { .. }
        | Request::Renameat { .. }
        | Request::Renameat2 { .. }
        | Request::Link { .. } => Err(Errno::XDEV.into()),
        _ => Err(Errno::REMOTE.into()),
    }
}

/// Carries out a Tattach, which may come from another member, or lead to one.
fn attach(
    session: &mut Session,
    call: &mut Call<'_>,
    request: &Request<'_>,
    fid: Fid,
) -> Result<Option<Forward>> {
    let server = call.server;
    let attached = session.attach(call, request, |session, aname| match session.origin {
        Origin::Peer(member) => credentials::read(server, member, aname),
        _ => match referrals::redeem(server, aname)? {
            Some(attachment) => Ok((Credential::Referral(attachment), Vec::new())),
            None => session.credential(aname),
        },
    });
    let Some((local, remote_attach)) = attached? else { return Ok(None) };
    let (mut remote, server, job) = (
        RemoteFid::new(links_of(call.server, session), &local.attachment, remote_attach.crossing)?,
        call.server.clone(),
        call.reply_after.take(),
    );
    (remote.credentials.path, remote.credentials.wants_empty) =
        (remote_attach.path, remote_attach.wants_empty);
    Ok(forward(async move {
        if let Some(job) = job {
            unblock(&server, |_| job(&Cancel::default())).await?;
        }
        let (_, qid) = remote.bind().await?;
        Ok(deliver(&Reply::Attach { qid }, Some((fid, remote_handle(&local, remote)))))
    }))
}

/// Forwards a request whose fids are all remote, unless it can be answered without the other
/// member.
fn forward_remote(
    session: &mut Session,
    call: &mut Call<'_>,
    request: &Request<'_>,
    fid: Fid,
    second: Option<Fid>,
) -> Result<Option<Forward>> {
    let from = share(session.fids.get(fid)?);
    let other = second.map(|fid| session.fids.get(fid).map(share)).transpose()?;
    let remote = remote_of(&from).ok_or(Errno::BADF)?;
    match *request {
        Request::Clunk { .. } if !remote.is_open() => {
            session.fids.remove(fid);
            return call.reply(&Reply::Clunk {}).map(|()| None);
        }
        Request::Walk { newfid, .. } | Request::Xattrwalk { newfid, .. } if newfid != fid => {
            drop(session.fids.reserve(newfid)?)
        }
        _ => {}
    }
    from.attachment.authority.confirm()?;
    other.iter().try_for_each(|other| rights::pair(&from.attachment, &other.attachment))?;
    let mut name = None;
    match request {
        Request::Walk { newfid, names, .. } if *newfid == fid && names.is_empty() => {
            return call.reply(&Reply::Walk { qids: Vec::new() }).map(|()| None);
        }
        Request::Walk { names, .. } => {
            require(names.len() <= granta_wire::WALK_NAMES_MAX, Errno::TOOBIG)?;
            return cross(session, call, request, fid);
        }
        Request::Clunk { .. } | Request::Remove { .. } => session.fids.remove(fid),
        Request::Stat { .. } if remote.is_top() && matches!(from.place, Place::Object { .. }) => {
            name = Some(call.step_as(&from.attachment, |cx| from.place.name(cx))?);
        }
        _ => {}
    }
    let (mut frame, cancel) = (Vec::new(), Cancel::default());
    request.encode(Tag::NONE, &mut frame);
    let is_lock_wait = call.may_wait
        && match request {
            Request::Lock { flags, .. } => flags & lock::FLAG_BLOCK != 0,
            Request::Read { .. } => matches!(from.open, Open::Remote { is_control: true, .. }),
            _ => false,
        };
    let work = relay(frame, from, other, name, is_lock_wait.then(|| cancel.clone())).boxed();
    call.server.activity().count_forwarded();
    Ok(Some(Forward { work, cancel, is_lock_wait }))
}
