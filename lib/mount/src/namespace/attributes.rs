//! `stat`, `chmod` and their kin, `readlink` and `statfs`.
//!
//! Invariants:
//! - An inode's buffered writes are sent before its attributes are read or set. Otherwise they would
//!   later change the modification time, or undo a truncation.

use crate::{
    base::{caller::User, error::Result, ino::Ino},
    cache::inode::Entry,
    data::write_behind::WriteBehind,
    metadata::{inodes::Inodes, user_fid::UserFid},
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
    let fid = UserFid::shared(inodes, ino, user);
    inodes.modify(ino, |epoch, before| {
        Ok(Request::Setattr { fid: fid.prepare(epoch, before)?, valid, attr })
    })?;
    inodes.attributes(ino)
}

/// A symlink's target. It is not cached, so this always asks the server.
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
