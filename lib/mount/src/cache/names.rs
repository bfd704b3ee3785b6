//! The names that link the table's inodes, and the names that are known to be absent.

use crate::{
    base::ino::Ino,
    cache::{directory::Child, kernel::Invalidation, table::InodeTable},
    session::counters::BatchSeq,
};
use granta_wire::{control, extension::name_hash};
use std::time::{Duration, Instant};

pub(crate) const NAME_BYTES_MAX: usize = 255;
/// A directory that has this many absent names forgets them all.
const ABSENT_MAX: usize = 4096;

impl InodeTable {
    fn find_child(&self, parent: Ino, name: &[u8]) -> Option<Child> {
        let child =
            *self.inodes.get(&parent)?.directory.as_ref()?.children.get(&name_hash(name))?;
        // Two names can have the same hash, so check the name itself.
        self.inodes.get(&child.ino)?.has_name(parent, name).then_some(child)
    }

    /// The inode that was last found under a name, even if the name may have changed since.
    pub(crate) fn last_known_child(&self, parent: Ino, name: &[u8]) -> Option<Ino> {
        self.find_child(parent, name).map(|child| child.ino)
    }

    /// The inode that has a name, if notices have kept that name right.
    pub(crate) fn current_child(&self, parent: Ino, name: &[u8]) -> Option<Ino> {
        self.find_child(parent, name).filter(|child| child.is_current).map(|child| child.ino)
    }

    /// Whether a directory is known not to have a name, provided that the lease holds.
    pub(crate) fn is_absent(&self, parent: Ino, name: &[u8]) -> bool {
        let inode = self.inodes.get(&parent).filter(|inode| inode.is_cached());
        let Some(directory) = inode.and_then(|inode| inode.directory.as_ref()) else {
            return false;
        };
        // `.granta` exists though no listing has it, and too long a name must get ENAMETOOLONG.
        name != control::DIRECTORY
            && name.len() <= NAME_BYTES_MAX
            && (directory.is_complete() || directory.absent.contains(name))
            && self.find_child(parent, name).is_none()
    }

    /// Whether a directory is known to have no entry.
    pub(crate) fn is_empty(&self, ino: Ino) -> bool {
        let directory = self.inodes.get(&ino).and_then(|inode| inode.directory.as_ref());
        let unlisted = usize::from(self.find_child(ino, control::DIRECTORY).is_some());
        directory.is_some_and(|it| it.is_complete() && it.children.len() == unlisted)
    }

    /// Records that a cached directory does not have a name.
    pub(crate) fn set_absent(&mut self, parent: Ino, name: &[u8]) {
        let Ok(directory) = self.directory(parent) else { return };
        let dropped = (directory.absent.len() >= ABSENT_MAX).then(|| directory.take_absent());
        if !directory.absent.contains(name) {
            directory.absent.insert(name.into());
        }
        for name in dropped.into_iter().flatten() {
            let ticket = self.kernel.invalidate(Invalidation::Name(parent, name));
            self.directory(parent).into_iter().for_each(|directory| directory.dropping = ticket);
        }
    }

    /// Like [`Self::set_absent`], and returns for how long the kernel may know that too.
    pub(crate) fn share_absent(&mut self, parent: Ino, name: &[u8]) -> Duration {
        self.set_absent(parent, name);
        let ttl = self.lease_left();
        let Some(directory) = self.directory(parent).ok().filter(|it| !it.is_contended()) else {
            return Duration::ZERO;
        };
        // The kernel counts from when it gets the reply, which is a little later.
        directory.absent_until = Some(Instant::now() + 2 * granta_wire::extension::LEASE);
        ttl
    }

    /// Gives an inode a name. Unless `is_current`, the name answers no lookups, but it still serves
    /// to find the inode again in a new session.
    pub(crate) fn add_name(&mut self, parent: Ino, name: &[u8], ino: Ino, is_current: bool) {
        self.remove_name(parent, name);
        let Ok(inode) = self.get(ino) else { return };
        let (is_current, is_control) = (is_current && inode.is_cached(), inode.is_control());
        inode.add_name(parent, name);
        let Ok(directory) = self.directory(parent) else { return };
        directory.absent.remove(name);
        let replaced = directory.children.insert(name_hash(name), Child { ino, is_current });
        // `.granta` is never listed, so its being uncached does not make the directory incomplete.
        if replaced.is_some() || !(is_control || is_current) {
            directory.mark_incomplete();
        }
    }

    /// Records that our own change has made a name that the table cannot tell the inode of.
    pub(crate) fn add_unknown_name(&mut self, parent: Ino, name: &[u8]) {
        if let Ok(directory) = self.directory(parent) {
            directory.absent.remove(name);
            directory.mark_incomplete();
        }
    }

    /// Removes a name, and returns the inode that had it, if the table knew of one.
    pub(crate) fn remove_name(&mut self, parent: Ino, name: &[u8]) -> Option<Ino> {
        let child = self.last_known_child(parent, name)?;
        self.directory(parent).ok()?.children.remove(&name_hash(name));
        self.inodes.get_mut(&child)?.remove_name(parent, name);
        Some(child)
    }

    /// Like [`Self::remove_name`], for our own unlink or rename in batch `seq`. That also changed
    /// the inode's link count or ctime, so its attributes expire.
    pub(crate) fn unlink(&mut self, parent: Ino, name: &[u8], seq: BatchSeq) -> Option<Ino> {
        let ino = self.remove_name(parent, name)?;
        self.get(ino).ok()?.expire_attributes(seq);
        Some(ino)
    }
}
