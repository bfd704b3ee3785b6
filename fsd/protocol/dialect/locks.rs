//! Tlock and Tgetlock, for advisory locks on ranges of bytes.
//!
//! Invariants: while a file is delegated, only its holder has locks on it, and only its holder
//! looks at them. So the holder may grant locks to its programs, and tell us afterwards.

use crate::{
    base::fault::{Fault, Result, require},
    namespace::{
        call::Call,
        handle::{Handle, Open},
    },
    protocol::{gate, session::Session},
    services::locks::ranges::{self, Owner},
};
use granta_store::{View, object};
use granta_wire::{
    Errno, Fid, Lock, lock,
    message::{Reply, Request},
};
use std::sync::atomic::Ordering::Relaxed;

/// The longest client name in a lock request. The server keeps the name with each lock.
const CLIENT_ID_BYTES_MAX: usize = 255;

/// Runs `work` at a moment when the file is not delegated to another client.
fn undelegated<T>(
    call: &mut Call<'_>,
    file: &Handle,
    mut work: impl FnMut() -> Result<T>,
) -> Result<T> {
    let (View::Present, id) = file.file_key()? else { return work() };
    // Reading the object recalls it, and nothing is delegated until the step is over.
    call.step_as(&file.attachment, |cx| object::find(cx.step, id).map(|_| work())?)
}

/// Takes or releases a lock that a mount has already reported as granted.
pub(super) fn set_late(
    session: &mut Session,
    call: &mut Call<'_>,
    fid: Fid,
    kind: u8,
    lock: Lock<'_>,
) -> Result<()> {
    let outcome = gate::request(&session.fids, &Request::Lock { fid, kind, flags: 0, lock })
        .and_then(|()| set(session, call, fid, kind, 0, &lock))
        .and_then(|reply| require(reply == Reply::Lock { status: lock::SUCCESS }, Errno::NOLCK));
    // The program cannot be told, so treat it like a lock that has been broken.
    if outcome.as_ref().is_err_and(|fault| !fault.is_wait())
        && let Open::File(file) = &mut session.fids.get_mut(fid)?.open
    {
        file.broken.get_or_insert_default().store(true, Relaxed);
    }
    outcome
}

/// Decodes the range and the owner of a lock request. A length of 0 means "to the end of the file",
/// and a `mode` of `None` unlocks.
fn wanted_lock(
    session: &Session,
    fid: Fid,
    mode: Option<ranges::Mode>,
    lock: &Lock<'_>,
) -> Result<ranges::Lock> {
    let last =
        if lock.length == 0 { Some(u64::MAX) } else { lock.start.checked_add(lock.length - 1) };
    require(lock.client_id.len() <= CLIENT_ID_BYTES_MAX, Errno::INVAL)?;
    let owner =
        Owner { session: session.client.id, client: lock.client_id.into(), process: lock.proc_id };
    Ok(ranges::Lock {
        owner,
        fid,
        broken: None,
        bytes: lock.start..=last.ok_or(Errno::INVAL)?,
        mode,
    })
}

/// Carries out Tlock, which takes or releases an advisory byte-range lock.
pub(super) fn set(
    session: &mut Session,
    call: &mut Call<'_>,
    fid: Fid,
    kind: u8,
    flags: u32,
    lock: &Lock<'_>,
) -> Result<Reply<'static>> {
    let mode = match kind {
        lock::READ => Some(ranges::Mode::Shared),
        lock::WRITE => Some(ranges::Mode::Exclusive),
        _ => require(kind == lock::UNLOCK, Errno::INVAL).map(|()| None)?,
    };
    let mut wanted = wanted_lock(session, fid, mode, lock)?;
    let handle = session.fids.get_mut(fid)?;
    let key = handle.file_key();
    let Open::File(file) = &mut handle.open else { return Err(Errno::BADF.into()) };
    let (key, locks) = (key?, call.server.locks().ranges());
    let broken = file.broken.get_or_insert_default().clone();
    if let (View::Present, id) = key {
        call.server.locks().lockers().add(session.client.id, fid, id, broken.clone());
    }
    wanted.broken = Some(broken);
    let set = || locks.set(key, wanted.clone(), &session.locks);
    match if mode.is_some() { undelegated(call, session.fids.get(fid)?, set) } else { set() } {
        // When v9fs is told "blocked", it sleeps for its whole `locktimeout` before it asks again.
        // So a blocking request waits in the server for as long as it is allowed to.
        Err(Fault::RetryOnChange(_)) if flags & lock::FLAG_BLOCK == 0 || !call.may_wait => {
            Ok(Reply::Lock { status: lock::BLOCKED })
        }
        outcome => outcome.map(|()| Reply::Lock { status: lock::SUCCESS }),
    }
}

/// Carries out Treclaim, which gives a reopened file the locks that were handed over for its fid.
pub(super) fn reclaim(session: &mut Session, call: &Call<'_>, fid: Fid) -> Result<Reply<'static>> {
    let handle = session.fids.get_mut(fid)?;
    let key = handle.file_key();
    let Open::File(file) = &mut handle.open else { return Err(Errno::BADF.into()) };
    let (View::Present, id) = key? else { return Err(Errno::NOLCK.into()) };
    let lockers = call.server.locks().lockers();
    file.broken = Some(lockers.reclaim(session.client.id, fid, id).ok_or(Errno::NOLCK)?);
    Ok(Reply::Reclaim {})
}

/// Carries out Tgetlock: replies with a lock that conflicts, or with "unlock" if none does.
pub(super) fn test(
    session: &Session,
    call: &mut Call<'_>,
    fid: Fid,
    kind: u8,
    lock: Lock<'_>,
) -> Result<()> {
    // v9fs always sends the type "unlock", whatever the program asked, so take that as a write
    // lock.
    let mode = if kind == lock::READ { ranges::Mode::Shared } else { ranges::Mode::Exclusive };
    let (file, wanted) =
        (session.fids.get(fid)?.file_key()?, wanted_lock(session, fid, Some(mode), &lock)?);
    let locks = call.server.locks().ranges();
    let Some(ranges::Lock { owner, bytes, mode, .. }) =
        undelegated(call, session.fids.get(fid)?, || Ok(locks.conflict(file, &wanted)))?
    else {
        return call.reply(&Reply::Getlock { kind: lock::UNLOCK, lock });
    };
    let length = bytes.end().checked_add(1).map_or(0, |end| end - bytes.start());
    let lock =
        Lock { start: *bytes.start(), length, proc_id: owner.process, client_id: &owner.client };
    call.reply(&Reply::Getlock {
        kind: if mode == Some(ranges::Mode::Shared) { lock::READ } else { lock::WRITE },
        lock,
    })
}
