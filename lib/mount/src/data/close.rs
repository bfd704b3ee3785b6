//! Closing files: the close of each descriptor (FUSE's FLUSH), and the last close (RELEASE).
//!
//! Invariants:
//! - When a close succeeds, the server is sure to get all the writes that the kernel has passed to us.
//! - A release is never interrupted. No program gets its result, so a failure is kept for the next
//!   fsync on the mount.

use crate::{
    base::{caller, error::Result},
    cache::kernel::Invalidation,
    data::{sync::send_fsync, write_behind::WriteBehind},
    handles::file::{OpenFile, OpenMode},
    metadata::{deferral::send_later, inodes::Inodes},
    session::batch::{Batch, Retry, getattr},
};
use granta_wire::{Errno, delegation::Edit, explain, extension::traits, message::Request};

/// Handles the close of one descriptor: sends the buffered writes, and fails if any write through
/// this open file has failed. It also syncs a file that has a paranoia factor.
pub(crate) fn close(writes: &WriteBehind, file: &OpenFile) -> Result<()> {
    let inodes = writes.inodes();
    let flushed = writes.flush(file.ino());
    file.record_close();
    flushed.and_then(|()| writes.hand_over(file))?;
    let is_paranoid =
        file.is_writable() && inodes.table().get(file.ino())?.info().has(traits::PARANOID);
    // A special file is not synced. That would publish the writes so far, though more may follow.
    let syncs = is_paranoid && !file.is_atomic() && file.mode() != OpenMode::Control;
    let synced = if syncs { send_fsync(inodes, file) } else { Ok(()) };
    file.check_error(inodes.session().status()).and(synced)
}

/// Handles the last close. It closes the file on the server, which drops its locks.
pub(crate) fn release(writes: &WriteBehind, handle: u64) {
    let Ok(file) = writes.open_files().get(handle) else { return };
    file.release_once(|| {
        if file.is_writable() || file.slot().was_bound() {
            caller::uninterruptible(|| close_on_server(writes, &file));
            file.locks().clear_holders();
        }
    });
    writes.open_files().remove(handle);
}

/// After an unmount, releases the files that were closed too late for the kernel to send RELEASE.
/// Otherwise a special file that was written just before the unmount would never appear.
pub(crate) fn release_closed(writes: &WriteBehind) {
    for (handle, file) in writes.open_files().with_handles() {
        if file.was_closed() {
            release(writes, handle);
        }
    }
}

fn close_on_server(writes: &WriteBehind, file: &OpenFile) {
    let (inodes, ino, slot) = (writes.inodes(), file.ino(), file.slot());
    let is_session_bound = file.mode() == OpenMode::SessionBound;
    let _ = writes.flush(ino);
    if file.has_deferred() {
        let _ = send_later(inodes, ino, file.user(), Edit::Close {});
    }
    if !slot.was_bound() && !is_session_bound {
        return;
    }
    let retry = if is_session_bound && file.is_writable() {
        // This clunk may publish the file's writes, so it counts as a change.
        inodes.retry_for_change(ino)
    } else if inodes.is_cached(ino) {
        Retry::IdempotentQuiet
    } else {
        Retry::Idempotent
    };
    let closed = inodes.session().exchange(retry, |epoch| {
        slot.is_bound(epoch).then_some(()).ok_or(Errno::BADF)?;
        let after = Vec::from_iter(inodes.fid(ino, epoch).map(getattr));
        Ok(Batch { before: Vec::new(), main: Request::Clunk { fid: slot.fid() }, after })
    });
    match closed {
        Ok(replies) => {
            slot.set_unbound();
            inodes.table().update_after_change(ino, &replies, 0);
        }
        // EBADF means that the fid ended with an earlier session. That loses nothing, unless the
        // server was holding something for it.
        Err(errno) if file.is_writable() && (errno != Errno::BADF || is_session_bound) => {
            record_failed_close(inodes, file, errno)
        }
        Err(_) => {}
    }
}

/// Keeps the failure for the next fsync, and drops the cached pages, which the server may not have.
fn record_failed_close(inodes: &Inodes, file: &OpenFile, errno: Errno) {
    tracing::error!(inode = file.ino().0, error = explain(errno), "a file could not be closed");
    // After a failed write, the server fails a special file's close with the same error. That one
    // has been recorded already.
    if !file.is_atomic() || !file.has_error(errno) {
        inodes.session().status().record_loss();
    }
    if let Ok(inode) = inodes.table().get(file.ino()) {
        inode.invalidate();
    }
    inodes.kernel().invalidate(Invalidation::Pages(file.ino()));
}
