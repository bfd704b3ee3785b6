//! `stat`, `chmod` and their kin, `readlink` and `statfs`.
//!
//! Invariants:
//! - An inode's buffered writes are sent before its attributes are read or set. Otherwise they would
//!   later change the modification time, or undo a truncation.

use crate::{
    base::{caller::User, error::Result, ino::Ino},
    cache::inode::Entry,
    data::{write::NO_ATTRIBUTES, write_behind::WriteBehind},
    metadata::{
        inodes::Inodes,
        predictions::{self, Author},
        user_fid::UserFid,
    },
};
use granta_wire::{
    Errno, SetAttr, SetAttrMask, StatFs,
    message::{Reply, Request},
};

pub(crate) fn get(writes: &WriteBehind, ino: Ino) -> Result<Entry> {
    writes.flush(ino)?;
    writes.inodes().attributes(ino)
}

/// Sets the attributes that `valid` selects, with `user`'s permissions, and returns the new ones.
pub(crate) fn set(
    writes: &WriteBehind,
    ino: Ino,
    user: User,
    valid: SetAttrMask,
    attr: SetAttr,
) -> Result<Entry> {
    let inodes = writes.inodes();
    writes.flush(ino)?;
    let (session, writer) = (inodes.session(), writes.open_files().unclosed_writer(ino));
    // Far from the server, deferring saves time only if a close is yet to come and wait anyway.
    if (writer.is_some() || session.is_direct())
        && let Some(stamp) =
            predictions::set_attributes(inodes, ino, Author { user, may_ask: true }, (valid, attr))?
    {
        match writer {
            Some(file) => {
                file.set_has_deferred();
                file.record_change(session.status(), Ok(stamp));
            }
            None => session.hand_over()?,
        }
        return inodes.attributes(ino);
    }
    let fid = UserFid::shared(inodes, ino, user);
    inodes.modify(ino, |epoch, before| {
        Ok(Request::Setattr { fid: fid.prepare(epoch, before)?, valid, attr })
    })?;
    inodes.attributes(ino)
}

/// Like [`set`], for the mode alone.
pub(super) fn set_mode(writes: &WriteBehind, ino: Ino, user: User, mode: u32) -> Result<()> {
    set(writes, ino, user, SetAttrMask::MODE, SetAttr { mode, ..NO_ATTRIBUTES }).map(drop)
}

/// A symlink's target. Only the kernel caches it, so this always asks the server.
pub(crate) fn read_link(inodes: &Inodes, ino: Ino) -> Result<Vec<u8>> {
    let fid = UserFid::shared(inodes, ino, User::mount_owner());
    match fid.call(|fid| Request::Readlink { fid })?.main()? {
        Reply::Readlink { target } => Ok(target.into()),
        _ => Err(Errno::IO),
    }
}

/// The space that is used and free, as the server reports it for this inode.
pub(crate) fn statfs(inodes: &Inodes, ino: Ino) -> Result<StatFs> {
    let fid = UserFid::shared(inodes, ino, User::mount_owner());
    match fid.call(|fid| Request::Statfs { fid })?.main()? {
        Reply::Statfs { statfs } => Ok(statfs),
        _ => Err(Errno::IO),
    }
}
