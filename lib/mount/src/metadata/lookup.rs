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
use granta_wire::{Errno, Fid, NO_UID, message::Request};
use std::time::Duration;

/// What a lookup finds.
pub(crate) enum Found {
    Entry(Entry),
    /// There is no such name, and the kernel may rely on that for this long.
    Nothing(Duration),
}

/// Looks a name up, asking the server only if the table cannot say.
pub(crate) fn lookup(inodes: &Inodes, parent: Ino, name: &[u8], user: User) -> Result<Found> {
    inodes.session().connector().confirm_outage();
    let last_sent = {
        let mut table = inodes.table();
        if let Some(entry) = cached_child(inodes, &mut table, parent, name) {
            return Ok(Found::Entry(entry));
        } else if table.is_absent(parent, name) && table.has_lease() {
            return Ok(Found::Nothing(table.share_absent(parent, name)));
        }
        inodes.session().status().last_seq()
    };
    let (slot, uid) = (inodes.session().new_fid(), lookup_uid(inodes, parent, user));
    let replies = inodes.session().exchange(Retry::Idempotent, |epoch| {
        Ok(Request::Look { fid: inodes.fid(parent, epoch)?, newfid: slot.fid(), uid, name }.into())
    });
    let mut table = inodes.table();
    match replies {
        Ok(replies) => table
            .insert_named((parent, name), slot, replies.main_info()?, &replies)
            .map(Found::Entry),
        Err(Errno::NOENT) => {
            slot.set_unbound();
            table.remove_name(parent, name);
            let is_known = table.has_no_notice_after(last_sent) && table.get(parent)?.is_cached();
            Ok(Found::Nothing(if is_known {
                table.share_absent(parent, name)
            } else {
                Duration::ZERO
            }))
        }
        Err(errno) => Err(errno),
    }
}

/// Looks up `.` or `..`, which the kernel does only to make an inode out of a file handle.
pub(crate) fn lookup_dots(inodes: &Inodes, ino: Ino, name: &[u8]) -> Result<Entry> {
    let mut found = ino;
    if name == b".." {
        let replies = inodes.session().exchange(Retry::Idempotent, |epoch| {
            let fid = inodes.fid(ino, epoch)?;
            Ok(Request::Look { fid, newfid: Fid::NONE, uid: NO_UID, name }.into())
        })?;
        let parent = replies.main_info()?.qid.path;
        found = inodes.is_cached(ino).then(|| inodes.table().ino_of(parent)).ok_or(Errno::STALE)?;
        inodes.recall_to_table(found)?;
    }
    if inodes.attributes(found)?.info.stat.nlink == 0 {
        return Err(Errno::STALE);
    }
    inodes.table().add_lookup(found)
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
    inodes.note_change(&mut table, parent, replies, 1);
    if let Ok(info) = replies.after_info(0) {
        return table.insert_named((parent, name), slot, info, replies);
    }
    table.add_unknown_name(parent, name);
    drop(table);
    let Found::Entry(entry) = lookup(inodes, parent, name, user)? else { return Err(Errno::NOENT) };
    Ok(entry)
}
