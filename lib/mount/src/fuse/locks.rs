//! The handlers for `fcntl` locks and `flock`.
//!
//! Invariants:
//! - A request that waits for a lock gets a thread of its own. It may wait for hours, and must not
//!   tie up the threads that would serve the holder's unlock.

use crate::{
    base::{
        caller::{self, Caller},
        error::Result,
    },
    fuse::{dispatch::Reply, reply, services::Services},
    handles::locks::{LockFamily, LockHolder, LockRange},
};
use fuser::{FileHandle, ReplyEmpty, ReplyLock};
use granta_wire::{Errno, lock};
use std::{sync::Arc, thread};

/// 9P's kinds of lock, indexed by the kernel's: F_RDLCK, F_WRLCK and F_UNLCK.
const LOCK_KINDS: [u8; 3] = [lock::READ, lock::WRITE, lock::UNLOCK];

/// A lock, as the kernel describes it.
#[derive(Clone, Copy)]
pub(super) struct LockArgs {
    pub(super) handle: FileHandle,
    pub(super) holder: LockHolder,
    pub(super) start: u64,
    pub(super) last: u64,
    /// F_RDLCK, F_WRLCK or F_UNLCK.
    pub(super) kind: i32,
}

impl LockArgs {
    fn range(self) -> Result<LockRange> {
        let kind = *LOCK_KINDS.get(self.kind as usize).ok_or(Errno::INVAL)?;
        Ok(LockRange { start: self.start, last: self.last, kind })
    }
}

pub(super) fn getlk(fs: &Services, args: LockArgs, reply: ReplyLock) {
    let file = fs.open_files.get(args.handle.0);
    match file.and_then(|file| fs.locks.test(&file, args.holder, args.range()?)) {
        Ok((LockRange { start, last, kind }, LockHolder { pid, .. })) => {
            let kind = LOCK_KINDS.iter().position(|known| *known == kind).unwrap_or_default();
            reply.locked(start, last, kind as i32, pid)
        }
        Err(error) => reply.fail(error),
    }
}

/// Locks or unlocks. With `waits`, the reply may be sent by another thread, after this has
/// returned.
pub(super) fn setlk(
    fs: &Arc<Services>,
    caller: Caller,
    args: LockArgs,
    family: LockFamily,
    waits: bool,
    reply: ReplyEmpty,
) {
    let (file, range) = match (fs.open_files.get(args.handle.0), args.range()) {
        (Ok(file), Ok(range)) => (file, range),
        (Err(error), _) | (_, Err(error)) => return reply.fail(error),
    };
    if !waits {
        return reply::empty(reply, fs.locks.set_nonblocking(&file, args.holder, range, family));
    }
    match fs.locks.attempt(&file, args.holder, range, family) {
        Err(Errno::AGAIN) => {
            let fs = fs.clone();
            let wait = move || {
                reply::empty(reply, fs.locks.wait(&file, args.holder, (range, family), caller))
            };
            // If no thread can be started, the reply is dropped, and fuser then fails the request.
            let _ = thread::Builder::new().spawn(move || caller::on_behalf_of(caller, wait));
        }
        result => reply::empty(reply, result),
    }
}
