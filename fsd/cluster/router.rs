//! Sends a request on if its fid is remote, or if its walk comes to a portal.
//!
//! A remote fid still has a handle here, on its portal. That keeps the portal alive, and has the authority
//! which is confirmed before each request. The other member checks the rights, and makes the qids.

use super::{
    credentials,
    membership::ClusterService,
    remote_fid::{LinkFid, Links, RemoteFid},
    runtime::unblock,
};
use crate::{
    base::{
        client::Origin,
        fault::{Cancel, Fault, Result, require},
        limits::LOCK_WAIT_MAX,
    },
    namespace::{
        call::Call,
        handle::{Handle, Open},
        permission::Permission,
        place::Place,
        portals::{self, Crossing},
        remote, rights,
    },
    protocol::{dispatch, session::Session},
    services::server::Server,
};
use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use granta_store::{Error, Refusal, Uid};
use granta_wire::{
    Dir, Errno, Fid, NO_UID, PlainStat, QId, Tag, lock,
    message::{Reply, Request},
    open_flag, plain_mode,
};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

const LOCK_POLL_MAX: Duration = Duration::from_millis(50);

/// A request that is on its way. Its first poll sends it, if its fids are bound.
pub(crate) struct Forward {
    pub work: BoxFuture<'static, Result<Delivery>>,
    pub cancel: Cancel,
    pub is_lock_wait: bool,
}

/// A reply with any tag, and the fid that the request has made.
pub(crate) struct Delivery {
    pub frame: Bytes,
    pub made: Option<(Fid, Handle)>,
}

fn deliver(reply: &Reply<'_>, made: Option<(Fid, Handle)>) -> Delivery {
    let mut frame = Vec::new();
    reply.encode(Tag::NONE, &mut frame);
    Delivery { frame: frame.into(), made }
}

/// Makes `work` the result of [`route`].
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

fn remote_of(handle: &Handle) -> Option<&RemoteFid> {
    if let Open::Remote { state, .. } = &handle.open { state.downcast_ref() } else { None }
}

/// A handle for a remote fid, which lies beyond the portal that `local` is on.
fn beyond(local: &Handle, remote: RemoteFid) -> Handle {
    let open = Open::Remote { is_control: remote.is_control, state: Arc::new(remote) };
    Handle { open, ..local.duplicate() }
}

/// Another handle on the same fid.
fn share(handle: &Handle) -> Handle {
    let mut shared = handle.duplicate();
    if let Open::Remote { state, is_control } = &handle.open {
        shared.open = Open::Remote { state: state.clone(), is_control: *is_control };
    }
    shared
}

/// The fids that a request acts on.
#[deny(clippy::wildcard_enum_match_arm, reason = "a new message must name its fids")]
fn fids<'r>(request: &'r mut Request<'_>) -> [Option<&'r mut Fid>; 2] {
    use Request::*;
    match request {
        Version { .. }
        | Auth { .. }
        | Attach { .. }
        | Flush { .. }
        | Begin { .. }
        | Resume { .. }
        | End { .. }
        | Await { .. }
        | Stamp { .. } => [None, None],
        Rename { fid, dfid, .. }
        | Link { fid, dfid, .. }
        | Renameat { old_dfid: fid, new_dfid: dfid, .. } => [Some(fid), Some(dfid)],
        Walk { fid, .. }
        | Read { fid, .. }
        | Write { fid, .. }
        | Clunk { fid }
        | Remove { fid }
        | Open { fid, .. }
        | Create { fid, .. }
        | Stat { fid }
        | Wstat { fid, .. }
        | Statfs { fid }
        | Lopen { fid, .. }
        | Lcreate { fid, .. }
        | Symlink { fid, .. }
        | Readlink { fid }
        | Getattr { fid, .. }
        | Setattr { fid, .. }
        | Xattrwalk { fid, .. }
        | Xattrcreate { fid, .. }
        | Readdir { fid, .. }
        | Fsync { fid, .. }
        | Lock { fid, .. }
        | Getlock { fid, .. }
        | Look { fid, .. }
        | Claim { fid, .. }
        | Mknod { dfid: fid, .. }
        | Mkdir { dfid: fid, .. }
        | Unlinkat { dfid: fid, .. } => [Some(fid), None],
        _ => [None, None],
    }
}

fn changes(request: &Request<'_>) -> bool {
    use Request::*;
    match *request {
        Lopen { flags, .. } => flags & open_flag::TRUNC != 0,
        Open { mode, .. } => mode & (plain_mode::TRUNC | plain_mode::RCLOSE) != 0,
        _ => matches!(
            request,
            Write { .. }
                | Remove { .. }
                | Create { .. }
                | Wstat { .. }
                | Lcreate { .. }
                | Symlink { .. }
                | Mknod { .. }
                | Rename { .. }
                | Setattr { .. }
                | Xattrcreate { .. }
                | Link { .. }
                | Mkdir { .. }
                | Renameat { .. }
                | Unlinkat { .. }
        ),
    }
}

/// Whether a request is about the name that a portal has here, rather than about its target.
fn is_about_name(request: &Request<'_>) -> bool {
    match request {
        Request::Wstat { stat: PlainStat(dir), .. } => {
            !dir.name.is_empty() && Dir { name: b"", ..*dir }.changes_nothing()
        }
        _ => matches!(
            request,
            Request::Remove { .. } | Request::Rename { .. } | Request::Link { .. }
        ),
    }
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
    match (remote(first), second.map(|_| remote(second)), first) {
        (Some(remote), None | Some(None), _) if remote.is_top() && is_about_name(request) => {}
        (Some(_), None | Some(Some(_)), Some(fid)) => {
            return send_on(session, call, request, fid, second);
        }
        (Some(_), ..) | (_, Some(Some(_)), _) => return Err(Errno::XDEV.into()),
        _ => {}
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

/// An fsync of the root covers all that its client has changed on any member.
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
    // A directory's offsets, or an extended attribute, would mean nothing there.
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
    session.fids.replace(fid, beyond(&local, remote));
    Ok(())
}

/// Takes up a request that has come to a portal.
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
                let (found, _) = step(&server, &links, &from.as_user(uid), name).await?;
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
        // Its object has moved since the request came. It is run again.
        _ if remote_of(&from).is_none()
            && call
                .step_as(&from.attachment, |cx| portals::crossing(cx, from.place))?
                .is_some() =>
        {
            Err(Fault::RetryAfter(Box::new(|_| Ok(()))))
        }
        Request::Rename { .. } | Request::Renameat { .. } | Request::Link { .. } => {
            Err(Errno::XDEV.into())
        }
        _ => Err(Errno::REMOTE.into()),
    }
}

/// Removes a portal that appears as a directory, if that is empty.
async fn remove(
    server: Arc<Server>,
    links: Arc<Links>,
    from: Handle,
    name: Option<Vec<u8>>,
) -> Result<Delivery> {
    let (reply, user) = (
        if name.is_some() { Reply::Unlinkat {} } else { Reply::Remove {} },
        from.attachment.clone(),
    );
    let (edge, crossing) =
        unblock(&server, move |server| remote::find_home(server, &from, name.as_deref())).await?;
    let mut remote = RemoteFid::new(links, &user, crossing)?;
    remote.credentials.wants_empty = true;
    remote.bind().await?;
    unblock(&server, move |server| remote::remove_home(server, &user, &edge)).await?;
    Ok(deliver(&reply, None))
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
        _ => session.credential(aname),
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
        Ok(deliver(&Reply::Attach { qid }, Some((fid, beyond(&local, remote)))))
    }))
}

/// Walks a remote fid by one name, or by none.
async fn step_remote(
    from: &Handle,
    remote: &RemoteFid,
    name: Option<&[u8]>,
) -> Result<(Handle, Option<QId>)> {
    let bound = remote.bound().await?;
    let made = LinkFid::on(&bound.link);
    let request =
        Request::Walk { fid: bound.fid, newfid: made.fid, names: name.into_iter().collect() };
    let frame = remote.links.call(&bound.link, &request).await.inspect_err(|_| made.release())?;
    let Ok(Reply::Walk { mut qids }) = frame.decode() else { return Err(Errno::PROTO.into()) };
    let qid = qids.pop();
    Ok((beyond(from, remote.child(made, name.zip(qid))), qid))
}

async fn step(
    server: &Arc<Server>,
    links: &Arc<Links>,
    from: &Handle,
    name: Vec<u8>,
) -> Result<(Handle, QId)> {
    if let Some(remote) = remote_of(from)
        && !(name == b".." && remote.is_top() && from.place.anchor().is_some())
    {
        let (handle, qid) = step_remote(from, remote, Some(&name)).await?;
        return Ok((handle, qid.ok_or(Errno::NOENT)?));
    }
    let local = from.duplicate();
    let (handle, qid, crossing): (Handle, QId, Option<Crossing>) =
        unblock(server, move |server| remote::step(server, &local, &name)).await?;
    let Some(crossing) = crossing else { return Ok((handle, qid)) };
    let remote = RemoteFid::new(links.clone(), &handle.attachment, crossing)?;
    let (_, qid) = remote.bind().await?;
    Ok((beyond(&handle, remote), qid))
}

async fn walk(
    server: Arc<Server>,
    links: Arc<Links>,
    mut at: Handle,
    newfid: Fid,
    names: Vec<Vec<u8>>,
) -> Result<Delivery> {
    let mut qids = Vec::new();
    if let Some(remote) = remote_of(&at).filter(|_| names.is_empty()) {
        at = step_remote(&at, remote, None).await?.0;
    }
    for name in names {
        match step(&server, &links, &at, name).await {
            Ok((next, qid)) => (at, ()) = (next, qids.push(qid)),
            // A short walk reads as "not found".
            Err(fault)
                if !qids.is_empty()
                    && matches!(fault.errno(), Errno::NOENT | Errno::NOTDIR | Errno::ACCESS) =>
            {
                return Ok(deliver(&Reply::Walk { qids }, None));
            }
            Err(fault) => return Err(fault),
        }
    }
    Ok(deliver(&Reply::Walk { qids }, Some((newfid, at))))
}

/// Sends on a request whose fids are all remote.
fn send_on(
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
    let is_lock_wait = call.may_wait_for_lock
        && matches!(request, Request::Lock { flags, .. } if flags & lock::FLAG_BLOCK != 0);
    let work = relay(frame, from, other, name, is_lock_wait.then(|| cancel.clone())).boxed();
    call.server.activity().count_forwarded();
    Ok(Some(Forward { work, cancel, is_lock_wait }))
}

/// `name` replaces the one in a plain stat. `waits` is present for a lock that is to be waited for.
async fn relay(
    frame: Vec<u8>,
    from: Handle,
    other: Option<Handle>,
    name: Option<Vec<u8>>,
    waits: Option<Cancel>,
) -> Result<Delivery> {
    let (mut request, remote) =
        (Request::decode(&frame).or(Err(Errno::PROTO))?.1, remote_of(&from).ok_or(Errno::BADF)?);
    let bound = remote.bound().await?;
    let (links, link, [first, second]) = (&remote.links, &bound.link, fids(&mut request));
    first.into_iter().for_each(|fid| *fid = bound.fid);
    if let Some((fid, other)) = second.zip(other.as_ref().and_then(remote_of)) {
        let other = other.bound().await?;
        require(Arc::ptr_eq(link, &other.link), Errno::XDEV)?;
        *fid = other.fid;
    }
    let mut made = None;
    match &mut request {
        Request::Xattrwalk { newfid, .. } | Request::Look { newfid, .. }
            if *newfid != Fid::NONE =>
        {
            let own = LinkFid::on(link);
            made = Some((std::mem::replace(newfid, own.fid), own));
        }
        Request::Clunk { .. } | Request::Remove { .. } => bound.release(),
        // A wait there could not be flushed, so the lock is asked for again and again.
        Request::Lock { flags, .. } => *flags &= !lock::FLAG_BLOCK,
        _ => {}
    }
    if changes(&request) {
        links.note_change(link);
    }
    let started = Instant::now();
    let (mut answer, mut pause) = (links.call(link, &request).await?, Duration::from_millis(1));
    while let Some(cancel) = waits.as_ref().filter(|_| {
        started.elapsed() < LOCK_WAIT_MAX
            && answer.decode().is_ok_and(|reply| reply == Reply::Lock { status: lock::BLOCKED })
    }) {
        tokio::time::sleep(pause).await;
        require(!cancel.is_set(), Errno::INTR).and(from.attachment.authority.confirm())?;
        (answer, pause) = (links.call(link, &request).await?, LOCK_POLL_MAX.min(2 * pause));
    }
    let made = match (&request, answer.decode().or(Err(Errno::PROTO))?, made) {
        (Request::Look { uid, name, .. }, Reply::Look { info }, Some((newfid, own))) => {
            let (local, mut child) =
                (from.as_user(*uid), remote.child(own, Some((name, info.qid))));
            child.credentials.uid = if child.credentials.is_pinned || *uid == NO_UID {
                child.credentials.uid
            } else {
                Uid(*uid)
            };
            Some((newfid, beyond(&local, child)))
        }
        (_, _, Some((newfid, own))) => {
            let child = remote.child(own, None);
            child.note_open(false, true);
            Some((newfid, beyond(&from, child)))
        }
        (_, Reply::Stat { stat: PlainStat(dir) }, _) if name.is_some() => {
            return Ok(deliver(
                &Reply::Stat { stat: PlainStat(Dir { name: &name.unwrap_or_default(), ..dir }) },
                None,
            ));
        }
        _ => None,
    };
    match request {
        Request::Lopen { flags, .. } => {
            remote.note_open(flags & (open_flag::ACCESS_MASK | open_flag::TRUNC) != 0, false)
        }
        Request::Open { mode, .. } => remote.note_open(
            matches!(mode & 3, plain_mode::WRITE | plain_mode::RDWR)
                || mode & plain_mode::TRUNC != 0,
            false,
        ),
        Request::Lcreate { .. } | Request::Create { .. } | Request::Xattrcreate { .. } => {
            remote.note_open(true, true)
        }
        _ => {}
    }
    Ok(Delivery { frame: answer.0, made })
}
