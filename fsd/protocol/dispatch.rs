//! Carries out the messages that both dialects share, and hands each other message to its dialect.
//!
//! Invariants: a request that fails because it must wait is run again from the start. So a handler
//! frees or adds a fid only after the last step that could make it wait.

use super::{
    dialect::{extension, linux, plain},
    gate,
    session::Session,
};
use crate::{
    base::fault::{Result, require},
    control::execute,
    namespace::{call::Call, entries, open, walk, writing},
};
use granta_wire::{
    Dialect, Errno, Fid, Name, WALK_NAMES_MAX,
    message::{Reply, Request},
};
use std::sync::atomic::Ordering::Relaxed;

/// Checks a request's rights, carries it out on this server, and writes its reply.
pub(crate) fn handle(
    session: &mut Session,
    call: &mut Call<'_>,
    request: &Request<'_>,
) -> Result<()> {
    gate::request(&session.fids, request)?;
    let reply = match *request {
        Request::Version { msize, version } => session.version(msize, version),
        // The connection cancels the flushed request. Only the reply is left to do here.
        Request::Flush { .. } => Reply::Flush {},
        // fsd does not use Tauth. ENOENT is the one error that all clients take to mean that.
        Request::Auth { .. } => return Err(Errno::NOENT.into()),
        Request::Attach { .. } => {
            // An attach can only lead to another member if the server has portals, and then the
            // cluster's router handles Tattach before it gets here.
            let remote_attach = session.attach(call, request, Session::credential)?;
            return require(remote_attach.is_none(), Errno::REMOTE);
        }
        Request::Walk { fid, newfid, ref names } => walk_fid(session, call, fid, newfid, names)?,
        Request::Read { fid, offset, count } => {
            return read(session, call, request.kind(), fid, offset, count);
        }
        Request::Write { fid, offset, data } => {
            open::write(call, session.fids.get_mut(fid)?, offset, data.0, execute::write)?;
            session.count_written(data.0.len());
            Reply::Write { count: data.0.len() as u32 }
        }
        Request::Clunk { fid } => {
            writing::close(call, session.fids.get_mut(fid)?)?;
            session.fids.remove(fid);
            Reply::Clunk {}
        }
        Request::Remove { fid } => {
            let handle = session.fids.get(fid)?;
            call.step(handle, |cx| entries::remove_place(cx, handle.place))?;
            session.fids.remove(fid);
            Reply::Remove {}
        }

        _ if request.is_extension() => return extension::handle(session, call, request),
        _ if session.dialect() == Dialect::Linux => return linux::handle(session, call, request),
        _ => return plain::handle(session, call, request),
    };
    call.reply(&reply)
}

/// Carries out Twalk. The specification forbids a walk from an open fid, but v9fs needs it.
fn walk_fid(
    session: &mut Session,
    call: &mut Call<'_>,
    fid: Fid,
    newfid: Fid,
    names: &[Name<'_>],
) -> Result<Reply<'static>> {
    require(names.len() <= WALK_NAMES_MAX, Errno::TOOBIG)?;
    let from = session.fids.get(fid)?;
    let permit = (newfid != fid).then(|| session.fids.reserve(newfid)).transpose()?;
    let (qids, arrived) = walk::walk(call, from, names)?;
    match (arrived, permit) {
        (Some(handle), Some(permit)) => session.fids.insert(newfid, handle, permit),
        (Some(handle), None) if !names.is_empty() => session.fids.replace(fid, handle),
        _ => {}
    }
    Ok(Reply::Walk { qids })
}

/// Carries out Tread, whose message type is `kind`, and counts the bytes that it sends.
fn read(
    session: &mut Session,
    call: &mut Call<'_>,
    kind: u8,
    fid: Fid,
    offset: u64,
    count: u32,
) -> Result<()> {
    let count = session.room(count);
    let handle = session.fids.get_mut(fid)?;
    let sent = call.data_reply(kind, |call, output| match handle.attachment.dialect {
        Dialect::Plain if handle.open.is_directory() => {
            plain::read_directory(call, handle, offset, count, output)
        }
        _ => open::read(call, handle, offset, count, output),
    })?;
    call.server.activity().count_read(sent);
    session.client.read_bytes.fetch_add(sent as u64, Relaxed);
    Ok(())
}
