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
        predictions::{self, Author, New},
        user_fid::UserFid,
    },
    session::batch::{Batch, getattr},
};
use granta_wire::{Errno, Fid, extension::rename_flag, message::Request};
use rustix::fs::FileType;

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

/// Runs `defer`, and hands its change over, if that takes no round trip. Otherwise the change might
/// as well be sent in the ordinary way.
fn if_direct<T>(
    inodes: &Inodes,
    user: User,
    defer: impl FnOnce(Author) -> Result<Option<T>>,
) -> Result<Option<T>> {
    let session = inodes.session();
    let deferred = if session.is_direct() { defer(Author { user, may_ask: true })? } else { None };
    if deferred.is_some() && session.hand_over().is_err() {
        // The change stays in the log, and the cache has it, so it must not be reported as failed.
        session.status().record_loss();
    }
    Ok(deferred)
}

impl<'a> NewEntry<'a> {
    fn defer(self, inodes: &Inodes, place: (Ino, &[u8]), author: Author) -> Result<Option<Entry>> {
        let new = match self {
            Self::Node { .. } => return Ok(None),
            Self::HardLink(ino) => return predictions::link(inodes, place, author, ino),
            Self::Directory { mode, gid } => {
                New { mode: FileType::Directory.as_raw_mode() | mode & 0o7777, gid, target: b"" }
            }
            Self::Symlink { target, gid } => {
                New { mode: FileType::Symlink.as_raw_mode() | 0o777, gid, target }
            }
        };
        Ok(predictions::create(inodes, place, author, new)?.map(|(entry, _)| entry))
    }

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
    if let Some(entry) =
        if_direct(inodes, user, |author| new.defer(inodes, (parent, name), author))?
    {
        return Ok(entry);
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
        entry.is_fresh && entry.info.version == 1 && table.is_newer_than_notices(replies.seq);
    table.directory(entry.ino).into_iter().for_each(|directory| directory.set_complete(is_empty));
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
    if if_direct(inodes, user, |author| predictions::remove(inodes, (parent, name), author, flags))?
        .is_some()
    {
        return Ok(());
    }
    let directory = UserFid::shared(inodes, parent, user);
    let replies = inodes.session().exchange(inodes.retry_for_change(parent), |epoch| {
        let mut before = Vec::new();
        let main = Request::Unlinkat { dfid: directory.prepare(epoch, &mut before)?, name, flags };
        Ok(Batch { before, main, after: vec![getattr(inodes.fid(parent, epoch)?)] })
    })?;
    let mut table = inodes.table();
    inodes.note_change(&mut table, parent, &replies, 0);
    table.unlink(parent, name, replies.seq);
    if table.is_newer_than_notices(replies.seq) && !table.is_absent(parent, name) {
        table.set_absent(parent, name);
    }
    Ok(())
}

/// Moves an entry, as `renameat2` does with these `flags`. Each pair is a directory and a name in it.
pub(crate) fn rename(
    writes: &WriteBehind,
    old @ (from, old_name): (Ino, &[u8]),
    new @ (to, new_name): (Ino, &[u8]),
    user: User,
    flags: u32,
) -> Result<()> {
    let (inodes, swaps) = (writes.inodes(), flags == rename_flag::EXCHANGE);
    if flags != 0 && !((swaps || flags == rename_flag::NOREPLACE) && inodes.is_extended(from)) {
        return Err(Errno::INVAL);
    }
    // Programs write a file and then rename it into place. It must be whole when the name appears.
    for (parent, name) in [old, new].into_iter().take(1 + usize::from(swaps)) {
        let Some(moved) = inodes.table().last_known_child(parent, name) else { continue };
        writes.flush(moved)?;
        writes.wait_for_atomic_close(moved)?;
    }
    let may_replace = flags == 0;
    if !swaps
        && if_direct(inodes, user, |author| {
            predictions::rename(inodes, old, new, author, may_replace)
        })?
        .is_some()
    {
        return Ok(());
    }
    let [old_directory, new_directory] = [from, to].map(|ino| UserFid::shared(inodes, ino, user));
    let replies = inodes.session().exchange(inodes.retry_for_change(from), |epoch| {
        let mut before = Vec::new();
        let old_dfid = old_directory.prepare(epoch, &mut before)?;
        let new_dfid = new_directory.prepare(epoch, &mut before)?;
        let after = vec![getattr(inodes.fid(from, epoch)?), getattr(inodes.fid(to, epoch)?)];
        let main = match flags {
            0 => Request::Renameat { old_dfid, old_name, new_dfid, new_name },
            _ => Request::Renameat2 { old_dfid, old_name, new_dfid, new_name, flags },
        };
        Ok(Batch { before, main, after })
    })?;
    let mut table = inodes.table();
    inodes.note_change(&mut table, from, &replies, 0);
    inodes.note_change(&mut table, to, &replies, 1);
    // Whether we are sure which inodes were moved. Another client may have changed a name first.
    let [moved, other] = [old, new].map(|(parent, name)| {
        let is_current = table.current_child(parent, name).is_some();
        (
            table.unlink(parent, name, replies.seq),
            is_current && table.is_newer_than_notices(replies.seq),
        )
    });
    for ((parent, name), (ino, is_current)) in
        [(new, moved), (old, other)].into_iter().take(1 + usize::from(swaps))
    {
        ino.iter().for_each(|&ino| table.add_name(parent, name, ino, is_current));
        if !is_current {
            table.add_unknown_name(parent, name);
            // The kernel gives the name to the inode that it had under the other one. That may be
            // the wrong inode, and no notice would correct it.
            inodes.kernel().invalidate(Invalidation::ExpireName(parent, name.into()));
        }
    }
    Ok(())
}
