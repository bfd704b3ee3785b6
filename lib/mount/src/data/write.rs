//! Changing a file through an open handle: writes, truncation, and clearing the setuid bit.
//!
//! Invariants:
//! - Everything written through the mount reaches the server before a write to a control file. So a
//!   commit or a snapshot includes it.
//! - When a write clears a setuid or setgid bit, the kernel is told before the write returns.

use crate::{
    base::{
        caller::{self, User},
        error::Result,
        ino::Ino,
    },
    cache::{
        inode::{GROUP_EXECUTE, SETGID, SETID, SETUID},
        kernel::Invalidation,
    },
    data::{
        file_fid::{open_fid, retry_while_busy},
        write_behind::{WriteBehind, WriteSource},
    },
    handles::{
        file::{OpenFile, OpenMode},
        write_buffer::Write,
    },
    metadata::{inodes::Inodes, predictions},
    session::batch::Retry,
};
use granta_wire::{
    Data, SetAttr, SetAttrMask, Stat, Time,
    extension::{Info, traits},
    message::Request,
};
use std::sync::Arc;

/// For filling in the attributes that a request does not set.
pub(crate) const NO_ATTRIBUTES: SetAttr = {
    let time = Time { sec: 0, nsec: 0 };
    SetAttr { mode: 0, uid: 0, gid: 0, size: 0, atime: time, mtime: time }
};

fn has_setid(info: &Info) -> bool {
    info.stat.mode & SETID != 0
}

/// Makes the kernel drop an inode's cached mode, so that it stops honouring a cleared setuid bit.
fn invalidate_mode(inodes: &Inodes, ino: Ino) {
    inodes.kernel().invalidate_now(&Invalidation::Attributes(ino));
}

/// Writes to a file. The bytes are usually only buffered when this returns.
pub(crate) fn write(
    writes: &WriteBehind,
    file: &Arc<OpenFile>,
    offset: u64,
    bytes: &[u8],
    source: WriteSource,
) -> Result<()> {
    if file.mode() == OpenMode::Control {
        return write_control(writes, file, offset, bytes);
    }
    let inodes = writes.inodes();
    let (buffer, info) =
        inodes.table().get(file.ino()).map(|inode| (inode.write_buffer(), *inode.info()))?;
    // An older server cannot choose the offset, and is sent the one that the kernel gave.
    let is_append = source == WriteSource::Append && info.has(traits::APPENDS);
    // A mapping's pages are sent at once, because no `close` will wait for them. So is a write to a
    // setuid or setgid file, because the server clears those bits when it gets the write.
    let sends_now = source == WriteSource::Mapping || has_setid(&info);
    writes.push(&buffer, Write { file, offset, bytes, is_append }, source, sends_now)?;
    if has_setid(&info) && source != WriteSource::Mapping {
        invalidate_mode(inodes, file.ino());
    }
    Ok(())
}

/// Sends a command to a control file, and lets the kernel hear of what the command changed.
fn write_control(writes: &WriteBehind, file: &OpenFile, offset: u64, bytes: &[u8]) -> Result<()> {
    let inodes = writes.inodes();
    writes.flush_all_with_mappings()?;
    let written = inodes.session().exchange(Retry::Never, |epoch| {
        let fid = open_fid(inodes, file, epoch)?;
        Ok(Request::Write { fid, offset, data: Data(bytes) }.into())
    });
    inodes.kernel().wait_for_invalidations();
    written.map(drop)
}

/// Clears a file's setuid bit, and its setgid bit if the group may execute it or the caller is not in
/// the group. Call it before an unprivileged user writes to the file or truncates it.
///
/// The server would not always clear them itself. It takes a change to be made by whoever opened
/// the file, and that may be root, who then passed the descriptor on.
pub(crate) fn clear_setid(writes: &WriteBehind, file: &OpenFile) -> Result<()> {
    let inodes = writes.inodes();
    let is_known_setid = has_setid(inodes.table().get(file.ino())?.info());
    if file.mode() == OpenMode::Control || (file.user() != User::ROOT && !is_known_setid) {
        return Ok(());
    }
    let Stat { mode: old, gid, .. } = inodes.attributes(file.ino())?.info.stat;
    let keeps_setgid = old & (SETGID | GROUP_EXECUTE) == SETGID && caller::is_in_group(gid);
    let mode = old & !if keeps_setgid { SETUID } else { SETID };
    if mode != old {
        set_attributes(writes, file, SetAttrMask::MODE, SetAttr { mode, ..NO_ATTRIBUTES })?;
        invalidate_mode(inodes, file.ino());
    }
    Ok(())
}

/// Changes attributes through an open file, as `ftruncate` does. Being open for writing is then
/// permission enough, whatever the file's mode is by now. On a control file it does nothing.
pub(crate) fn set_attributes(
    writes: &WriteBehind,
    file: &OpenFile,
    valid: SetAttrMask,
    attr: SetAttr,
) -> Result<()> {
    if file.mode() == OpenMode::Control {
        return Ok(());
    }
    let inodes = writes.inodes();
    writes.flush(file.ino())?;
    if let Some(author) = writes.author(file)
        && let Some(stamp) = predictions::set_attributes(inodes, file.ino(), author, (valid, attr))?
    {
        file.set_has_deferred();
        file.record_change(inodes.session().status(), Ok(stamp));
        // Unless the file has been closed already, its close sees to it that the change arrives.
        return if file.was_closed() { writes.hand_over(file) } else { Ok(()) };
    }
    let replies = retry_while_busy(|| {
        inodes.modify(file.ino(), |epoch, _| {
            Ok(Request::Setattr { fid: open_fid(inodes, file, epoch)?, valid, attr })
        })
    })?;
    file.record_change(inodes.session().status(), Ok(replies.stamp));
    Ok(())
}
