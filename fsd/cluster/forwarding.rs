//! Carries out a client's request on another member, once the router has decided to forward it.
//!
//! This work is async and cannot borrow the session. So it takes its own copies of handles, and
//! returns any new fid in a [`Delivery`], for the connection to add to the session.

use super::{
    link::{LinkFid, Links},
    remote_fid::RemoteFid,
    requests::{changes, fids},
    runtime::unblock,
};
use crate::{
    base::{
        fault::{Cancel, Result, require},
        limits::LOCK_WAIT_MAX,
    },
    namespace::{
        handle::{Handle, Open},
        portals::Crossing,
        remote,
    },
    services::server::Server,
};
use bytes::Bytes;
use granta_store::Uid;
use granta_wire::{
    Dir, Errno, Fid, NO_UID, PlainStat, QId, Tag, lock,
    message::{Reply, Request},
    open_flag, plain_mode,
};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

/// The longest pause between attempts to get a remote lock.
const LOCK_POLL_MAX: Duration = Duration::from_millis(50);

/// The result of a forwarded request.
pub(crate) struct Delivery {
    /// The encoded reply. Its tag has yet to be replaced with that of the client's request.
    pub frame: Bytes,
    /// The fid that the request has made, if any.
    pub made: Option<(Fid, Handle)>,
}

pub(super) fn deliver(reply: &Reply<'_>, made: Option<(Fid, Handle)>) -> Delivery {
    let mut frame = Vec::new();
    reply.encode(Tag::NONE, &mut frame);
    Delivery { frame: frame.into(), made }
}

/// The remote fid of a handle, or `None` if its file is on this server.
pub(super) fn remote_of(handle: &Handle) -> Option<&RemoteFid> {
    if let Open::Remote { state, .. } = &handle.open { state.downcast_ref() } else { None }
}

/// Makes the handle for a remote fid. `local` is a handle on the portal that leads to it.
pub(super) fn remote_handle(local: &Handle, remote: RemoteFid) -> Handle {
    let open = Open::Remote { is_control: remote.is_control, state: Arc::new(remote) };
    Handle { open, ..local.duplicate() }
}

/// Copies a handle. Unlike `Handle::duplicate`, the copy shares the original's remote fid.
pub(super) fn share(handle: &Handle) -> Handle {
    let mut shared = handle.duplicate();
    if let Open::Remote { state, is_control } = &handle.open {
        shared.open = Open::Remote { state: state.clone(), is_control: *is_control };
    }
    shared
}

/// Removes a portal that appears as a directory, if the remote directory is empty. The portal is
/// `name` in the directory `from`, or without a name, `from` itself.
pub(super) async fn remove(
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

/// Walks a remote fid by one name, on its member. Without a name, this copies the fid.
async fn walk_remote(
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
    Ok((remote_handle(from, remote.child(made, name.zip(qid))), qid))
}

/// Walks one name from a local or a remote handle. It may enter a portal, or leave one by `..`.
pub(super) async fn walk_name(
    server: &Arc<Server>,
    links: &Arc<Links>,
    from: &Handle,
    name: Vec<u8>,
) -> Result<(Handle, QId)> {
    if let Some(remote) = remote_of(from)
        && !(name == b".." && remote.is_top() && from.place.anchor().is_some())
    {
        let (handle, qid) = walk_remote(from, remote, Some(&name)).await?;
        return Ok((handle, qid.ok_or(Errno::NOENT)?));
    }
    let local = from.duplicate();
    let (handle, qid, crossing): (Handle, QId, Option<Crossing>) =
        unblock(server, move |server| remote::walk_name(server, &local, &name)).await?;
    let Some(crossing) = crossing else { return Ok((handle, qid)) };
    let remote = RemoteFid::new(links.clone(), &handle.attachment, crossing)?;
    let (_, qid) = remote.bind().await?;
    Ok((remote_handle(&handle, remote), qid))
}

/// Carries out a Twalk one name at a time, since any name may lead to another member.
pub(super) async fn walk(
    server: Arc<Server>,
    links: Arc<Links>,
    mut at: Handle,
    newfid: Fid,
    names: Vec<Vec<u8>>,
) -> Result<Delivery> {
    let mut qids = Vec::new();
    if let Some(remote) = remote_of(&at).filter(|_| names.is_empty()) {
        at = walk_remote(&at, remote, None).await?.0;
    }
    for name in names {
        match walk_name(&server, &links, &at, name).await {
            Ok((next, qid)) => {
                at = next;
                qids.push(qid);
            }
            // In 9P, a walk that fails after its first name returns the qids so far, and no fid.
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

/// Sends the request in `frame` to the member of `from`, with the client's fids replaced by the
/// link's. `other` is the handle of its second fid, if it has one.
///
/// `name` replaces the name in the reply to a Tstat, since a portal's name is known only here.
/// `lock_wait` is present for a lock or a read that may wait, and cancels that wait.
pub(super) async fn relay(
    frame: Vec<u8>,
    from: Handle,
    other: Option<Handle>,
    name: Option<Vec<u8>>,
    lock_wait: Option<Cancel>,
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
        // The client could not flush a wait on the other member, so this polls for the lock.
        Request::Lock { flags, .. } => *flags &= !lock::FLAG_BLOCK,
        _ => {}
    }
    if changes(&request) {
        links.note_change(link);
    }
    let started = Instant::now();
    let mut answer = links.call(link, &request).await;
    // The other member gives up a read of a watch from time to time, so that it can be cancelled.
    while let (Some(cancel), Request::Read { .. }, Err(fault)) = (&lock_wait, &request, &answer)
        && fault.errno() == Errno::AGAIN
    {
        tokio::time::sleep(Duration::from_millis(1)).await;
        require(!cancel.is_set(), Errno::INTR).and(from.attachment.authority.confirm())?;
        answer = links.call(link, &request).await;
    }
    let (mut answer, mut pause) = (answer?, Duration::from_millis(1));
    while let Some(cancel) = lock_wait.as_ref().filter(|_| {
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
            Some((newfid, remote_handle(&local, child)))
        }
        (_, _, Some((newfid, own))) => {
            let child = remote.child(own, None);
            child.note_open(false, true);
            Some((newfid, remote_handle(&from, child)))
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
