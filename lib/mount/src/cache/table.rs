//! The table of the inodes that the kernel holds. `names`, `invalidation` and `eviction` have more
//! of its methods.
//!
//! Replies and notices arrive on different connections, so a reply can be handled after a notice
//! that has already made it out of date. The table therefore remembers the last batch that had been
//! sent when a notice came. What that batch or an earlier one returns is used once, but not cached.
//!
//! Invariants:
//! - An inode stays until the kernel has forgotten it, or it is evicted. The root always stays.
//! - The batch number recorded for notices never goes down.
//! - A directory is marked incomplete whenever it loses an entry here that it may still have on the
//!   server.

use crate::{
    base::{error::Result, ino::Ino},
    cache::{
        directory::Directory,
        inode::{Entry, Inode, Renewals, Scope},
        kernel::KernelCache,
        scanned::ScannedFiles,
        written::WrittenPages,
    },
    session::{
        batch::Replies,
        counters::{BatchSeq, Epoch},
        fid::FidSlot,
    },
};
use foldhash::HashMap;
use granta_client::Uptime;
use granta_wire::{
    Errno,
    extension::{Info, name_hash},
};
use std::time::Duration;

/// Uncached inodes are numbered upwards from here. No qid path has this bit, so they cannot collide
/// with cached ones.
pub(crate) const UNCACHED_INO_BASE: u64 = 1 << 62;

pub(crate) struct InodeTable {
    /// They are boxed, because a map has room for up to twice as many as it holds.
    pub(super) inodes: HashMap<Ino, Box<Inode>>,
    /// The numbers given to uncached inodes, by scope and qid path.
    uncached_inos: HashMap<(Scope, u64), Ino>,
    last_uncached_ino: u64,
    root_qid_path: u64,
    /// Counts the uses of inodes, to tell which were used least recently.
    pub(super) uses: u64,
    /// The last batch that had been sent when the latest notice came.
    pub(super) notice_seq: BatchSeq,
    /// When the lease ends. It is `None` while there is no connection for notices.
    pub(super) lease_expiry: Option<Uptime>,
    pub(super) renewals: Renewals,
    pub(super) kernel: KernelCache,
    /// Whether the kernel asks us about each open of a file.
    pub(super) hears_opens: bool,
    /// Whether any inode has been evicted, so that the kernel may have some that are not here.
    pub(super) has_evicted: bool,
    pub(crate) written: WrittenPages,
    pub(crate) scanned: ScannedFiles,
}

impl InodeTable {
    pub(crate) fn new(root: Info, kernel: KernelCache, hears_opens: bool) -> Self {
        let inode = Inode::new(FidSlot::root(), Scope::of_root(&root), root);
        Self {
            inodes: [(Ino::ROOT, inode.into())].into_iter().collect(),
            uncached_inos: HashMap::default(),
            last_uncached_ino: UNCACHED_INO_BASE,
            root_qid_path: root.qid.path,
            uses: 0,
            notice_seq: BatchSeq::default(),
            lease_expiry: None,
            renewals: Renewals::default(),
            kernel,
            hears_opens,
            has_evicted: false,
            written: WrittenPages::default(),
            scanned: ScannedFiles::default(),
        }
    }

    /// The inode number of a cached object. That is its qid path, except that the tree's root swaps
    /// numbers with object 1, because the kernel requires the root to be 1. So this also turns an
    /// inode number back into a qid path.
    pub(crate) fn ino_of(&self, qid_path: u64) -> Ino {
        match qid_path {
            _ if qid_path == self.root_qid_path => Ino::ROOT,
            _ if qid_path == Ino::ROOT.0 => Ino(self.root_qid_path),
            _ => Ino(qid_path),
        }
    }

    pub(crate) fn has_evicted(&self) -> bool {
        self.has_evicted
    }

    /// Whether a name is known to lead to a directory.
    pub(crate) fn has_subdirectory(&mut self, parent: Ino, name: &[u8]) -> bool {
        let child = self.directory(parent).ok().and_then(|it| it.children.get(&name_hash(name)));
        child
            .map(|child| child.ino)
            .is_some_and(|ino| self.get(ino).is_ok_and(|it| it.is_directory()))
    }

    pub(crate) fn len(&self) -> usize {
        self.inodes.len()
    }

    /// Fails with ESTALE if the inode has been forgotten.
    pub(crate) fn get(&mut self, ino: Ino) -> Result<&mut Inode> {
        self.inodes.get_mut(&ino).map(Box::as_mut).ok_or(Errno::STALE)
    }

    /// Like [`Self::get`], and counts as a use, which puts off the inode's eviction.
    pub(crate) fn touch(&mut self, ino: Ino) -> Result<&mut Inode> {
        self.uses += 1;
        let now = self.uses;
        let inode = self.get(ino)?;
        inode.used_at = now;
        Ok(inode)
    }

    pub(crate) fn directory(&mut self, ino: Ino) -> Result<&mut Directory> {
        self.get(ino)?.directory.as_deref_mut().ok_or(Errno::NOTDIR)
    }

    /// What we would tell the kernel of an inode, however out of date that is.
    ///
    /// The kernel asks nothing before it uses a directory's cached listing or names, as long as it
    /// has the directory's attributes. So it may keep those only while all that is sure to be right.
    /// The name of a directory or a symlink lasts no longer than the lease, for the same reason.
    pub(crate) fn entry(&self, ino: Ino) -> Option<Entry> {
        let inode = self.inodes.get(&ino)?;
        let mut entry = inode.entry(ino);
        if !inode.is_cached() || !inode.is_walked_through() {
            return Some(entry);
        }
        let lease_left = self.lease_left();
        if let Some(directory) = &inode.directory {
            let is_right = self.kernel.is_delivered(directory.overdue);
            entry.attribute_ttl = entry.attribute_ttl.min(lease_left * u32::from(is_right));
        }
        let parent = inode.names().last().and_then(|(parent, _)| self.inodes.get(parent));
        let is_contended =
            parent.and_then(|it| it.directory.as_deref()).is_some_and(Directory::is_contended);
        entry.name_ttl = entry.name_ttl.min(lease_left * u32::from(!is_contended));
        Some(entry)
    }

    /// Takes a part of a file from the copies of what has just been written, if they are current.
    pub(crate) fn take_written(&mut self, ino: Ino, offset: u64, len: usize) -> Option<Vec<u8>> {
        let inode = self.inodes.get(&ino).filter(|_| self.has_lease())?;
        let state = (inode.written_version()?, inode.info().stat.size);
        self.written.take(ino, state, offset, len)
    }

    /// Reads a part of a file from the copy that was fetched ahead of a scan, if that is current.
    pub(crate) fn read_scanned(&mut self, ino: Ino, offset: u64, len: usize) -> Option<Vec<u8>> {
        let inode = self.inodes.get(&ino).filter(|_| self.has_lease())?;
        self.scanned.read((ino, inode), offset, len)
    }

    /// See [`ScannedFiles::plan`].
    pub(crate) fn plan_scan(&mut self, ino: Ino) -> Vec<(Ino, u32)> {
        self.scanned.plan(&mut self.inodes, ino)
    }

    /// Stores the attributes that batch `seq` returned, unless the inode has later ones.
    pub(crate) fn update_attributes(&mut self, ino: Ino, info: Info, seq: BatchSeq) {
        let (is_current, has_lease) = (self.is_newer_than_notices(seq), self.has_lease());
        if let Some(inode) = self.inodes.get_mut(&ino) {
            inode.update(info, seq, is_current, (has_lease, self.renewals));
        }
    }

    /// Stores the attributes that a batch's `after[position]` read after our own change. If that
    /// request failed, the old attributes are marked as out of date.
    pub(crate) fn update_after_change(&mut self, ino: Ino, replies: &Replies, position: usize) {
        let Ok(inode) = self.get(ino) else { return };
        match replies.after_info(position) {
            Ok(info) if !inode.is_overtaken(replies.seq) => {
                self.update_attributes(ino, info, replies.seq)
            }
            _ => inode.expire_attributes(replies.seq),
        }
    }

    /// Adds the object that batch `seq` found, and to which it bound `slot`. `place` is the
    /// directory and the name by which it was found, if it was found by name.
    pub(crate) fn insert(
        &mut self,
        place: Option<(Ino, &[u8])>,
        slot: FidSlot,
        info: Info,
        (epoch, seq): (Epoch, BatchSeq),
    ) -> Result<Ino> {
        let scope = match place {
            Some((parent, name)) => self.get(parent)?.scope_of_child(parent, name, &info),
            None => Scope::CACHED,
        };
        let ino = if scope == Scope::CACHED {
            self.ino_of(info.qid.path)
        } else {
            self.last_uncached_ino += 1;
            *self.uncached_inos.entry((scope, info.qid.path)).or_insert(Ino(self.last_uncached_ino))
        };
        slot.set_bound(epoch);
        match self.inodes.get_mut(&ino) {
            // A remote object always takes the new fid: once its member has restarted, the old fid
            // no longer follows a rename.
            Some(known) if known.slot().is_bound(epoch) && !known.is_remote() => {}
            Some(known) => known.set_slot(slot.into()),
            None => drop(self.inodes.insert(ino, Inode::new(slot, scope, info).into())),
        }
        self.update_attributes(ino, info, seq);
        if let Some((parent, name)) = place {
            self.add_name(parent, name, ino, self.is_newer_than_notices(seq));
        }
        self.touch(ino).map(|_| ino)
    }

    /// Like [`Self::insert`], for an object that a batch found by name. The entry counts as one of
    /// the kernel's references. Give it to the kernel, or else call [`Self::forget`].
    pub(crate) fn insert_named(
        &mut self,
        (parent, name): (Ino, &[u8]),
        slot: FidSlot,
        info: Info,
        &Replies { epoch, seq, .. }: &Replies,
    ) -> Result<Entry> {
        let ino = self.insert(Some((parent, name)), slot, info, (epoch, seq))?;
        let entry = self.add_lookup(ino)?;
        Ok(if self.is_newer_than_notices(seq) || !self.get(ino)?.is_cached() {
            entry
        } else {
            let (attribute_ttl, name_ttl) = Default::default();
            Entry { is_fresh: false, attribute_ttl, name_ttl, ..entry }
        })
    }

    /// Like [`Self::insert_named`], for a file that was made in `parent` and has no name.
    pub(crate) fn insert_unnamed(
        &mut self,
        parent: Ino,
        slot: FidSlot,
        info: Info,
        replies: &Replies,
    ) -> Result<Entry> {
        // No entry has the empty name, so it can be borrowed to put the file in the right scope.
        let entry = self.insert_named((parent, b""), slot, info, replies);
        self.remove_name(parent, b"");
        entry
    }

    /// Returns an entry to give to the kernel, and counts it as one more reference.
    pub(crate) fn add_lookup(&mut self, ino: Ino) -> Result<Entry> {
        self.touch(ino)?.add_lookup();
        self.entry(ino).ok_or(Errno::STALE)
    }

    /// Drops `count` of the kernel's references, and removes the inode if none is left. Returns
    /// whether none is.
    pub(crate) fn forget(&mut self, ino: Ino, count: u64) -> bool {
        let is_unused = self.get(ino).is_ok_and(|inode| inode.remove_lookups(count) == 0);
        if is_unused && ino != Ino::ROOT {
            self.remove(ino);
        }
        is_unused
    }

    pub(super) fn remove(&mut self, ino: Ino) -> Option<Box<Inode>> {
        debug_assert!(ino != Ino::ROOT, "the root is being removed");
        let inode = self.inodes.remove(&ino)?;
        self.uncached_inos.remove(&(inode.scope(), inode.info().qid.path));
        for (parent, name) in inode.names() {
            let hash = name_hash(name);
            if let Ok(directory) = self.directory(*parent)
                && directory.children.get(&hash).is_some_and(|child| child.ino == ino)
            {
                directory.children.remove(&hash);
                directory.mark_incomplete();
            }
        }
        Some(inode)
    }

    /// Whether the cache may be trusted. While the lease lasts, the server finishes no other
    /// client's change to a cached inode until we have acknowledged its notice.
    pub(crate) fn has_lease(&self) -> bool {
        !self.lease_left().is_zero()
    }

    pub(super) fn lease_left(&self) -> Duration {
        self.lease_expiry.map_or(Duration::ZERO, Uptime::remaining)
    }

    pub(crate) fn renew_lease(&mut self, expiry: Uptime) {
        self.lease_expiry = Some(expiry);
        self.renewals.0 += 1;
    }

    /// Records that the server has just given some of a file's data.
    pub(crate) fn note_read(&mut self, ino: Ino) {
        let now = self.renewals;
        self.get(ino).into_iter().for_each(|inode| inode.unsettle(now));
    }

    /// Whether batch `seq` was sent after the latest notice came, so that its replies may be
    /// cached.
    pub(crate) fn is_newer_than_notices(&self, seq: BatchSeq) -> bool {
        seq > self.notice_seq
    }

    /// Whether every batch after `last_sent` is newer than the notices.
    pub(crate) fn has_no_notice_after(&self, last_sent: BatchSeq) -> bool {
        last_sent >= self.notice_seq
    }
}
