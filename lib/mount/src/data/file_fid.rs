//! Opening a file on the server: when it is first needed there, and again in each new session.
//!
//! Invariants:
//! - A file is never reopened if that would hide a loss. One whose locks or uncommitted writes
//!   ended with the old session gives EIO instead. Only a planned switch of servers keeps locks.

use crate::{
    base::{error::Result, readers},
    handles::file::{OpenFile, OpenMode},
    metadata::inodes::Inodes,
    session::{
        batch::{Batch, Retry, clone_fid},
        counters::Epoch,
    },
};
use granta_wire::{Errno, Fid, NO_UID, message::Request};
use std::time::{Duration, Instant};

const BUSY_WAIT_MAX: Duration = Duration::from_millis(250);

/// The fid through which a file is open on the server. It opens the file there if need be.
pub(super) fn open_fid(inodes: &Inodes, file: &OpenFile, epoch: Epoch) -> Result<Fid> {
    let (session, slot, fid) = (inodes.session(), file.slot(), file.slot().fid());
    let _opening = file.lock_opening(session.interrupts())?;
    if slot.is_bound(epoch) {
        return Ok(fid);
    }
    let reclaims = slot.was_bound() && file.locks().has_holders();
    if (slot.was_bound() && matches!(file.mode(), OpenMode::SessionBound | OpenMode::Control))
        || (reclaims && !inodes.is_extended(file.ino()))
    {
        return Err(Errno::IO);
    }
    // The kernel alone checked a cached open. The user may since have lost permission to open the
    // file, and that must not break a descriptor that it already has.
    let uid = if file.mode() == OpenMode::Cached { NO_UID } else { file.user().0 };
    // If the locks are gone, the slot must go on showing that it belongs to an earlier session.
    if !reclaims {
        slot.set_maybe_bound();
    }
    let replies = session.exchange(Retry::Idempotent, |epoch| {
        let mut before = vec![clone_fid(inodes.fid(file.ino(), epoch)?, fid, uid)];
        let mut main = Request::Lopen { fid, flags: file.access() };
        if reclaims {
            before.push(std::mem::replace(&mut main, Request::Reclaim { fid }));
        }
        Ok(Batch { before, main, after: Vec::new() })
    });
    let replies = replies.map_err(|errno| if errno == Errno::NOLCK { Errno::IO } else { errno })?;
    slot.set_bound(replies.epoch);
    Ok(fid)
}

/// Repeats `work` while it fails with EBUSY, for up to a quarter of a second.
///
/// The kernel reports a file's last close only after `close` has returned. So the server can still
/// count a file as open or locked for a moment after its program has closed it.
pub(super) fn retry_while_busy<T>(mut work: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match work() {
            Err(Errno::BUSY) if started.elapsed() < BUSY_WAIT_MAX => {
                readers::sleep(BUSY_WAIT_MAX / 100)
            }
            result => return result,
        }
    }
}
