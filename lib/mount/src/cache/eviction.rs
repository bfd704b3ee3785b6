//! Keeping the inode table within its limit, however many inodes the kernel would cache.
//!
//! An object that the server can find by its number is simply dropped from the table, and is found
//! again if the kernel asks about it. Any other inode has its names dropped from the kernel's cache,
//! which makes the kernel forget it.
//!
//! Invariants: an open file is never evicted, nor a directory that has entries in the table.

use crate::{
    base::ino::Ino,
    cache::{inode::Inode, kernel::Invalidation, table::InodeTable},
};
use foldhash::HashSet;
use granta_wire::extension::traits;

/// An inode is safe from eviction for this many uses of others, since a request may be using it.
const RECENT_USES: u64 = 256;

impl Inode {
    fn can_be_found(&self) -> bool {
        let info = self.info();
        self.is_cached() && info.has(traits::EXTENDED) && info.qid.path < Ino::OBJECTS_END
    }
}

impl InodeTable {
    /// Evicts up to `count` of the inodes that were used least recently, except those in `open`.
    pub(crate) fn evict(&mut self, count: usize, open: &HashSet<Ino>) {
        self.has_evicted = true;
        let may_go = |ino: &Ino, inode: &Inode| {
            *ino != Ino::ROOT
                && inode.used_at + RECENT_USES < self.uses
                && inode.info().stat.nlink > 0
                && !open.contains(ino)
                && inode
                    .directory
                    .as_ref()
                    .is_none_or(|it| it.children.is_empty() && inode.can_be_found())
        };
        let candidates = self.inodes.iter().filter(|(ino, inode)| may_go(ino, inode));
        let mut oldest = Vec::from_iter(candidates.map(|(&ino, inode)| (inode.used_at, ino)));
        if count < oldest.len() {
            oldest.select_nth_unstable(count);
            oldest.truncate(count);
        }
        oldest.into_iter().for_each(|(_, ino)| self.evict_one(ino));
    }

    fn evict_one(&mut self, ino: Ino) {
        let Ok(inode) = self.touch(ino) else { return };
        if !inode.can_be_found() {
            for (parent, name) in inode.names().to_vec() {
                self.kernel.invalidate(Invalidation::Name(parent, name));
            }
            return;
        }
        let Some(mut inode) = self.remove(ino) else { return };
        for name in inode.directory.iter_mut().flat_map(|directory| directory.take_absent()) {
            self.kernel.invalidate(Invalidation::Name(ino, name));
        }
        // No more notices will come for it, so the kernel must keep nothing.
        self.kernel.invalidate(Invalidation::Pages(ino));
        for (parent, name) in inode.names() {
            let ticket = self.kernel.invalidate(Invalidation::ExpireName(*parent, name.clone()));
            self.directory(*parent).into_iter().for_each(|directory| directory.dropping = ticket);
        }
    }
}
