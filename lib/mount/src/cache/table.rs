//! The table of the inodes that the kernel holds, and of the names that link them.
//!
//! Replies and notices arrive on different connections, so a reply can be handled after a notice
//! that has already made it out of date. The table therefore remembers the last batch that had been
//! sent when a notice came. What that batch or an earlier one returns is used once, but not cached.
//!
//! Invariants:
//! - An inode stays until the kernel has forgotten every reference to it. The root always stays.
//! - The batch number recorded for notices never goes down.
//! - A directory is marked incomplete whenever it loses an entry here that it may still have on the
//!   server.

use crate::{
    base::{clock::Uptime, error::Result, ino::Ino},
    cache::{
        inode::{Child, Entry, Inode, Scope},
        kernel::{Invalidation, KernelCache},
    },
    session::{batch::Replies, counters::BatchSeq, fid::FidSlot},
};
use foldhash::HashMap;
use granta_wire::{
    Errno,
    extension::{Info, Notice, name_hash},
};

/// Uncached inodes are numbered upwards from here. No qid path has this bit, so they cannot collide
/// with cached ones.
const UNCACHED_INO_BASE: u64 = 1 << 62;

pub(crate) struct InodeTable {
    inodes: HashMap<Ino, Inode>,
    /// The numbers given to uncached inodes, by scope and qid path.
    uncached_inos: HashMap<(Scope, u64), Ino>,
    last_uncached_ino: u64,
    root_qid_path: u64,
    /// The last batch that had been sent when the latest notice came.
    notice_seq: BatchSeq,
    /// When the lease ends. It is `None` while there is no connection for notices.
    lease_expiry: Option<Uptime>,
}

/// Inodes and their attributes.
impl InodeTable {
    pub(crate) fn new(root: Info) -> Self {
        let inode = Inode::new(FidSlot::root(), Scope::of_root(&root), root);
        Self {
            inodes: [(Ino::ROOT, inode)].into_iter().collect(),
            uncached_inos: HashMap::default(),
            last_uncached_ino: UNCACHED_INO_BASE,
            root_qid_path: root.qid.path,
            notice_seq: BatchSeq::default(),
            lease_expiry: None,
        }
    }

    /// The inode number of a cached object. That is its qid path, except that the mount's root
    /// swaps numbers with object 1, because the kernel requires the root to be 1.
    pub(crate) fn ino_of(&self, qid_path: u64) -> Ino {
        match qid_path {
            _ if qid_path == self.root_qid_path => Ino::ROOT,
            _ if qid_path == Ino::ROOT.0 => Ino(self.root_qid_path),
            _ => Ino(qid_path),
        }
    }

    /// Fails with ESTALE if the inode has been forgotten.
    pub(crate) fn get(&mut self, ino: Ino) -> Result<&mut Inode> {
        self.inodes.get_mut(&ino).ok_or(Errno::STALE)
    }

    /// What we would tell the kernel of an inode, however out of date that is.
    pub(crate) fn entry(&self, ino: Ino) -> Option<Entry> {
        Some(self.inodes.get(&ino)?.entry(ino))
    }

    /// Stores the attributes that batch `seq` returned, unless the inode has later ones.
    pub(crate) fn update_attributes(&mut self, ino: Ino, info: Info, seq: BatchSeq) {
        let (is_current, has_lease) = (self.is_newer_than_notices(seq), self.has_lease());
        if let Some(inode) = self.inodes.get_mut(&ino) {
            inode.update(info, seq, is_current, has_lease);
        }
    }

    /// Stores the attributes that a batch's `after[position]` read after our own change. If that
    /// request failed, the old attributes are marked as out of date.
    pub(crate) fn update_after_change(&mut self, ino: Ino, replies: &Replies, position: usize) {
        match replies.after_info(position) {
            Ok(info) => self.update_attributes(ino, info, replies.seq),
            Err(_) => self.expire_attributes(ino, replies.seq),
        }
    }

    fn expire_attributes(&mut self, ino: Ino, seq: BatchSeq) {
        if let Some(inode) = self.inodes.get_mut(&ino) {
            inode.expire_attributes(seq);
        }
    }

    /// Adds the object that a batch found under a name, and to which it bound `slot`.
    ///
    /// The entry counts as one of the kernel's references. Give it to the kernel, or else call
    /// [`Self::forget`].
    pub(crate) fn insert(
        &mut self,
        parent: Ino,
        name: &[u8],
        slot: FidSlot,
        info: Info,
        &Replies { epoch, seq, .. }: &Replies,
    ) -> Result<Entry> {
        let scope = self.get(parent)?.scope_of_child(parent, name, &info);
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
            None => drop(self.inodes.insert(ino, Inode::new(slot, scope, info))),
        }
        self.update_attributes(ino, info, seq);
        let is_current = self.is_newer_than_notices(seq);
        self.add_name(parent, name, ino, is_current);
        let entry = self.add_lookup(ino)?;
        self.get(ino)?.set_needs_revalidation(!is_current);
        Ok(Entry { is_cacheable: entry.is_cacheable && is_current, ..entry })
    }

    /// Returns an entry to give to the kernel, and counts it as one more reference.
    pub(crate) fn add_lookup(&mut self, ino: Ino) -> Result<Entry> {
        let inode = self.get(ino)?;
        inode.add_lookup();
        Ok(inode.entry(ino))
    }

    /// Drops `count` of the kernel's references, and removes the inode if none is left.
    pub(crate) fn forget(&mut self, ino: Ino, count: u64) {
        let Ok(inode) = self.get(ino) else { return };
        if inode.remove_lookups(count) > 0 || ino == Ino::ROOT {
            return;
        }
        let Some(inode) = self.inodes.remove(&ino) else { return };
        self.uncached_inos.remove(&(inode.scope(), inode.info().qid.path));
        for (parent, name) in inode.names() {
            let hash = name_hash(name);
            if let Some(directory) = self.inodes.get_mut(parent)
                && directory.child(hash).is_some_and(|child| child.ino == ino)
            {
                directory.remove_child(hash);
                directory.mark_incomplete();
            }
        }
        debug_assert!(self.inodes.contains_key(&Ino::ROOT));
    }
}

/// Names.
impl InodeTable {
    fn find_child(&self, parent: Ino, name: &[u8]) -> Option<Child> {
        let child = self.inodes.get(&parent)?.child(name_hash(name))?;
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

    /// Gives an inode a name. Unless `is_current`, the name answers no lookups, but it still serves
    /// to find the inode again in a new session.
    pub(crate) fn add_name(&mut self, parent: Ino, name: &[u8], ino: Ino, is_current: bool) {
        self.remove_name(parent, name);
        let Ok(inode) = self.get(ino) else { return };
        let (is_current, is_control) = (is_current && inode.is_cached(), inode.is_control());
        inode.add_name(parent, name);
        let Ok(directory) = self.get(parent) else { return };
        let collides = directory.insert_child(name_hash(name), Child { ino, is_current }).is_some();
        // `.granta` is never listed, so its being uncached does not make the directory incomplete.
        if collides || !(is_control || is_current) {
            directory.mark_incomplete();
        }
    }

    /// Removes a name, and returns the inode that had it, if the table knew of one.
    pub(crate) fn remove_name(&mut self, parent: Ino, name: &[u8]) -> Option<Ino> {
        let child = self.last_known_child(parent, name)?;
        self.inodes.get_mut(&parent)?.remove_child(name_hash(name));
        self.inodes.get_mut(&child)?.remove_name(parent, name);
        Some(child)
    }

    /// Like [`Self::remove_name`], for our own unlink or rename in batch `seq`. That also changed
    /// the inode's link count or ctime, so its attributes expire.
    pub(crate) fn unlink(&mut self, parent: Ino, name: &[u8], seq: BatchSeq) -> Option<Ino> {
        self.remove_name(parent, name).inspect(|&ino| self.expire_attributes(ino, seq))
    }

    /// Whether the kernel may have reached an inode through a name that has since changed, or may
    /// have the wrong size for it. It checks the inode and each directory above it.
    pub(crate) fn path_needs_revalidation(&self, ino: Ino) -> bool {
        let ancestors = std::iter::successors(self.inodes.get(&ino), |inode| {
            self.inodes.get(&inode.names().last()?.0)
        });
        // Out-of-date names can form a cycle, so the walk is bounded.
        ancestors.take(self.inodes.len()).any(Inode::needs_revalidation)
    }
}

/// Notices and the lease.
impl InodeTable {
    /// Whether the cache may be trusted. While the lease lasts, the server finishes no other
    /// client's change to a cached inode until we have acknowledged its notice.
    pub(crate) fn has_lease(&self) -> bool {
        self.lease_expiry.is_some_and(|expiry| Uptime::now() < expiry)
    }

    pub(crate) fn set_lease_expiry(&mut self, expiry: Option<Uptime>) {
        self.lease_expiry = expiry;
    }

    /// Whether batch `seq` was sent after the latest notice came, so that its replies may be
    /// cached.
    pub(crate) fn is_newer_than_notices(&self, seq: BatchSeq) -> bool {
        seq > self.notice_seq
    }

    fn set_notice_seq(&mut self, last_sent: BatchSeq) {
        debug_assert!(last_sent >= self.notice_seq);
        self.notice_seq = last_sent;
    }

    /// Invalidates what another client has changed, here and in the kernel. `last_sent` is the
    /// session's latest batch, and must be read while the table is locked.
    pub(crate) fn apply_notice(
        &mut self,
        notice: Notice,
        last_sent: BatchSeq,
        kernel: &KernelCache,
    ) {
        let ino = self.ino_of(notice.object);
        self.set_notice_seq(last_sent);
        let Some(inode) = self.inodes.get_mut(&ino) else { return };
        inode.mark_incomplete();
        // A hash of 0 means that the object itself has changed, and not one of its entries.
        if notice.name == 0 {
            inode.invalidate();
            return kernel.invalidate(Invalidation::Pages(ino));
        }
        let Some(child) =
            inode.remove_child(notice.name).and_then(|child| self.inodes.get_mut(&child.ino))
        else {
            return;
        };
        child.set_needs_revalidation(true);
        for name in child.take_names(ino, notice.name) {
            kernel.invalidate(Invalidation::Name(ino, name));
        }
    }

    /// Distrusts every cached inode, because notices may have been missed. The kernel keeps its
    /// pages until an open finds that the file has changed. `last_sent` is as for a notice.
    pub(crate) fn invalidate_all(&mut self, last_sent: BatchSeq, kernel: &KernelCache) {
        self.set_notice_seq(last_sent);
        for (&ino, inode) in self.inodes.iter_mut().filter(|(_, inode)| inode.is_cached()) {
            inode.distrust(ino == Ino::ROOT);
            kernel.invalidate(Invalidation::Attributes(ino));
            for (parent, name) in inode.names() {
                kernel.invalidate(Invalidation::ExpireName(*parent, name.clone()));
            }
        }
    }
}
