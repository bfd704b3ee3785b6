//! Changing a directory: making, removing and renaming its entries.
//!
//! Invariants:
//! - The server sends us no notice of our own changes to cached directories. So each change here
//!   updates the inode table itself, from attributes that it fetches in the same round trip.

use crate::{
    base::{caller::User, error::Result, ino::Ino},
    cache::{inode::Entry, kernel::Invalidation},
    data::write_behind::WriteBehind,
    metadata::{
        inodes::Inodes,
        lookup::{insert_created, lookup_uid},
        user_fid::UserFid,
    },
    session::batch::{Batch, getattr},
};
use granta_wire::{Fid, message::Request};

/// What a new name is to lead to. Regular files that are opened as they are made are not here.
#[derive(Clone, Copy)]
pub(crate) enum NewEntry<'a> {
    /// What `mknod` makes. The type of file is in `mode`.
    Node {
        mode: u32,
        major: u32,
        minor: u32,
        gid: u32,
    },
    Directory {
        mode: u32,
        gid: u32,
    },
    Symlink {
        target: &'a [u8],
        gid: u32,
    },
    /// An inode that already exists.
    HardLink(Ino),
}

impl<'a> NewEntry<'a> {
    /// The request that makes it in the directory `dfid`. Only a hard link uses `linked`.
    fn request(self, dfid: Fid, name: &'a [u8], linked: Fid) -> Request<'a> {
        match self {
            Self::Node { mode, major, minor, gid } => {
                Request::Mknod { dfid, name, mode, major, minor, gid }
            }
            Self::Directory { mode, gid } => Request::Mkdir { dfid, name, mode, gid },
            Self::Symlink { target, gid } => Request::Symlink { fid: dfid, name, target, gid },
            Self::HardLink(_) => Request::Link { dfid, fid: linked, name },
        }
    }
}

/// Makes a name in a directory. The entry counts as one of the kernel's references.
pub(crate) fn make<'a>(
    writes: &WriteBehind,
    parent: Ino,
    name: &'a [u8],
    user: User,
    new: NewEntry<'a>,
) -> Result<Entry> {
    let inodes = writes.inodes();
    // A `mkdir` in a control directory may begin a transaction, which must see all earlier writes.
    if inodes.table().get(parent)?.is_control() {
        writes.flush_all_with_mappings()?;
    }
    let directory = UserFid::shared(inodes, parent, user);
    let linked = match new {
        NewEntry::HardLink(ino) => Some(UserFid::shared(inodes, ino, user)),
        _ => None,
    };
    let (slot, uid) = (inodes.session().new_fid(), lookup_uid(inodes, parent, user));
    let replies = inodes.session().exchange(inodes.retry_for_change(parent), |epoch| {
        let (mut before, fid) = (Vec::new(), inodes.fid(parent, epoch)?);
        let dfid = directory.prepare(epoch, &mut before)?;
        let linked =
            linked.as_ref().map_or(Ok(Fid::NONE), |fid| fid.prepare(epoch, &mut before))?;
        let after = vec![Request::Look { fid, newfid: slot.fid(), uid, name }, getattr(fid)];
        Ok(Batch { before, main: new.request(dfid, name, linked), after })
    })?;
    let entry = insert_created(inodes, parent, name, user, slot, &replies)?;
    // A new directory is empty, so lookups in it need not ask the server. If another client has
    // already added to it, its version is past 1, or else a notice has come since.
    let mut table = inodes.table();
    let is_empty =
        entry.is_cacheable && entry.info.version == 1 && table.is_newer_than_notices(replies.seq);
    table.get(entry.ino)?.set_complete(is_empty);
    Ok(entry)
}

/// Removes a name. `flags` are those of `unlinkat`.
pub(crate) fn remove(
    inodes: &Inodes,
    parent: Ino,
    name: &[u8],
    user: User,
    flags: u32,
) -> Result<()> {
    let directory = UserFid::shared(inodes, parent, user);
    let replies = inodes.session().exchange(inodes.retry_for_change(parent), |epoch| {
        let mut before = Vec::new();
        let main = Request::Unlinkat { dfid: directory.prepare(epoch, &mut before)?, name, flags };
        Ok(Batch { before, main, after: vec![getattr(inodes.fid(parent, epoch)?)] })
    })?;
    let mut table = inodes.table();
    table.update_after_change(parent, &replies, 0);
    table.unlink(parent, name, replies.seq);
    Ok(())
}

/// Moves an entry, replacing any that has the new name. Each pair is a directory and a name in it.
pub(crate) fn rename(
    writes: &WriteBehind,
    (from, old_name): (Ino, &[u8]),
    (to, new_name): (Ino, &[u8]),
    user: User,
) -> Result<()> {
    let inodes = writes.inodes();
    // Programs write a file and then rename it into place. It must be whole when the name appears.
    let moved = inodes.table().last_known_child(from, old_name);
    if let Some(moved) = moved {
        writes.flush(moved)?;
        writes.wait_for_atomic_close(moved)?;
    }
    let [old_directory, new_directory] = [from, to].map(|ino| UserFid::shared(inodes, ino, user));
    let replies = inodes.session().exchange(inodes.retry_for_change(from), |epoch| {
        let mut before = Vec::new();
        let old_dfid = old_directory.prepare(epoch, &mut before)?;
        let new_dfid = new_directory.prepare(epoch, &mut before)?;
        let after = vec![getattr(inodes.fid(from, epoch)?), getattr(inodes.fid(to, epoch)?)];
        Ok(Batch {
            before,
            main: Request::Renameat { old_dfid, old_name, new_dfid, new_name },
            after,
        })
    })?;
    let mut table = inodes.table();
    // Whether we are sure which inode was moved. Another client may have changed the old name
    // first.
    let is_current =
        table.current_child(from, old_name).is_some() && table.is_newer_than_notices(replies.seq);
    table.update_after_change(from, &replies, 0);
    table.update_after_change(to, &replies, 1);
    table.unlink(to, new_name, replies.seq);
    if let Some(moved) = table.unlink(from, old_name, replies.seq) {
        table.add_name(to, new_name, moved, is_current);
    }
    if !is_current {
        table.get(to)?.mark_incomplete();
        // The kernel gives the new name to the inode that it had under the old one. That may be the
        // wrong inode, and no notice would correct it.
        inodes.kernel().invalidate(Invalidation::ExpireName(to, new_name.into()));
    }
    Ok(())
}
