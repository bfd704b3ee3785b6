//! Finding the inode that a name in a directory leads to.
//!
//! Invariants:
//! - Each entry returned from here has been counted as one of the kernel's references. The caller
//!   must give it to the kernel, or else forget it.

use crate::{
    base::{caller::User, error::Result, ino::Ino},
    cache::{inode::Entry, table::InodeTable},
    metadata::inodes::Inodes,
    session::{
        batch::{Replies, Retry},
        fid::FidSlot,
    },
};
use granta_wire::{Errno, NO_UID, control, message::Request};

const NAME_BYTES_MAX: usize = 255;

/// Looks a name up, asking the server only if the table cannot say.
pub(crate) fn lookup(inodes: &Inodes, parent: Ino, name: &[u8], user: User) -> Result<Entry> {
    {
        let mut table = inodes.table();
        let is_absent =
            table.get(parent)?.is_complete() && table.current_child(parent, name).is_none();
        if let Some(entry) = cached_child(inodes, &mut table, parent, name) {
            return Ok(entry);
        }
        // `.granta` exists though no listing has it, and too long a name must get ENAMETOOLONG.
        if is_absent
            && table.has_lease()
            && name != control::DIRECTORY
            && name.len() <= NAME_BYTES_MAX
        {
            return Err(Errno::NOENT);
        }
    }
    let (slot, uid) = (inodes.session().new_fid(), lookup_uid(inodes, parent, user));
    let replies = inodes.session().exchange(Retry::Idempotent, |epoch| {
        Ok(Request::Look { fid: inodes.fid(parent, epoch)?, newfid: slot.fid(), uid, name }.into())
    });
    let mut table = inodes.table();
    let replies = replies.inspect_err(|&errno| {
        if errno == Errno::NOENT {
            slot.set_unbound();
            table.remove_name(parent, name);
        }
    })?;
    table.insert(parent, name, slot, replies.main_info()?, &replies)
}

/// Looks a name up in the table alone. `None` means that the table cannot say what has the name.
pub(crate) fn cached_child(
    inodes: &Inodes,
    table: &mut InodeTable,
    parent: Ino,
    name: &[u8],
) -> Option<Entry> {
    let ino = table.current_child(parent, name)?;
    inodes.cached_entry(table, ino).and_then(|_| table.add_lookup(ino).ok())
}

/// The uid with which to send a Tlook of a name in `parent`.
///
/// In a cached directory the kernel has checked the user's permission already, and the new fid will
/// serve all users. So there it is [`NO_UID`], which keeps the user of the directory's fid.
pub(crate) fn lookup_uid(inodes: &Inodes, parent: Ino, user: User) -> u32 {
    if inodes.is_cached(parent) { NO_UID } else { user.0 }
}

/// Adds a name that a batch has just created to the table.
///
/// The batch's `after` requests must be a Tlook that binds `slot` to the new object, and then a
/// getattr of `parent`. If the first of those failed, the name is looked up afresh.
pub(crate) fn insert_created(
    inodes: &Inodes,
    parent: Ino,
    name: &[u8],
    user: User,
    slot: FidSlot,
    replies: &Replies,
) -> Result<Entry> {
    let mut table = inodes.table();
    table.update_after_change(parent, replies, 1);
    if let Ok(info) = replies.after_info(0) {
        return table.insert(parent, name, slot, info, replies);
    }
    table.get(parent)?.mark_incomplete();
    drop(table);
    lookup(inodes, parent, name, user)
}
