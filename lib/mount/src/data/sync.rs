//! Making writes durable, and reporting those that failed or were lost in a crash.
//!
//! Invariants:
//! - An interrupted fsync consumes no recorded error, so the next fsync still reports it.

use crate::{
    base::{
        caller::{self, User},
        error::Result,
        ino::Ino,
    },
    data::{file_fid::open_fid, write_behind::WriteBehind},
    handles::file::OpenFile,
    metadata::{inodes::Inodes, user_fid::UserFid},
    session::batch::{Batch, Retry},
};
use granta_wire::message::Request;

/// Handles an fsync of a file.
///
/// It reports, and then clears, three kinds of earlier failure: this open file's, any other's on
/// the same inode, closed or not, and the loss of any change on the mount.
pub(crate) fn sync_file(writes: &WriteBehind, file: &OpenFile) -> Result<()> {
    let status = writes.inodes().session().status();
    writes.flush(file.ino())?;
    let synced = send_fsync(writes.inodes(), file);
    caller::check_interrupted()?;
    writes.collect_failure(file, None);
    let of_file = file.take_error(status);
    let of_inode = writes.errors().take(file.ino()).map_or(Ok(()), Err);
    of_file
        .and(of_inode)
        .and(status.report_loss_of(file.ino()))
        .and(status.report_loss())
        .and(synced)
}

/// Asks the server to make durable what it has of a file. It does not flush the write buffer.
pub(super) fn send_fsync(inodes: &Inodes, file: &OpenFile) -> Result<()> {
    let inode_fid = UserFid::shared(inodes, file.ino(), User::mount_owner());
    let retry =
        if inodes.is_cached(file.ino()) { Retry::IdempotentQuiet } else { Retry::Idempotent };
    let synced = inodes.session().exchange(retry, |epoch| {
        let mut before = Vec::new();
        let fid = if file.slot().was_bound() {
            open_fid(inodes, file, epoch)
        } else {
            inode_fid.prepare(epoch, &mut before)
        }?;
        Ok(Batch { before, main: Request::Fsync { fid, datasync: Some(0) }, after: Vec::new() })
    });
    synced.map(drop)
}

/// Makes everything that has been written through the mount durable. An fsync of any directory
/// does this, because the kernel does not pass `syncfs` to FUSE.
pub(crate) fn sync_all(writes: &WriteBehind) -> Result<()> {
    writes.flush_all()?;
    let synced = UserFid::shared(writes.inodes(), Ino::ROOT, User::mount_owner())
        .call(|fid| Request::Fsync { fid, datasync: Some(0) });
    caller::check_interrupted()?;
    report_losses(writes).and(synced.map(drop))
}

/// Like [`sync_all`], but skips the fsync if every change is known to be durable. So a mount whose
/// server went away long after its last change can still exit at once.
pub(crate) fn sync_if_changed(writes: &WriteBehind) -> Result<()> {
    writes.flush_all()?;
    if writes.inodes().session().status().may_have_unsynced() {
        sync_all(writes)
    } else {
        report_losses(writes)
    }
}

/// Fails if a write has failed, or a change has been lost, and no program has been told.
fn report_losses(writes: &WriteBehind) -> Result<()> {
    writes.errors().report_all().and(writes.inodes().session().status().report_loss())
}
