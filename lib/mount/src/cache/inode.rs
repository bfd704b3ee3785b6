//! What the mount knows of one inode, and how much of that is still valid.
//!
//! Invariants:
//! - Attributes are never replaced by those from an earlier batch.
//! - Only an inode in [`Scope::CACHED`] has fresh attributes, since only it gets notices.
//! - A directory gets at most one name, because the kernel allows it no more.

use crate::{
    base::ino::Ino,
    handles::write_buffer::WriteBuffer,
    session::{counters::BatchSeq, fid::FidSlot},
};
use foldhash::HashMap;
use granta_wire::{
    QIdType, REMOTE_QID,
    extension::{Info, name_hash, traits},
};
use parking_lot::Mutex;
use std::sync::Arc;

/// Whether these are the attributes of a control file or directory, such as `.granta`. The server
/// makes those up rather than stores them, and marks them with a qid version of 0.
pub(crate) fn is_control(info: &Info) -> bool {
    info.qid.version == 0
}

fn is_remote(info: &Info) -> bool {
    info.qid.path & REMOTE_QID != 0
}

/// A part of the tree that has its own inode numbers.
///
/// An object can be reached by its ordinary path, and also by paths through `.granta`. The kernel
/// allows a directory only one name, so the object is a different inode in each scope.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Scope(u64);

impl Scope {
    /// This server's current objects, reached by their ordinary paths. Only these are cached.
    pub(super) const CACHED: Self = Self(0);
    /// The objects on other members of the cluster, and a mount's root that cannot be cached.
    const UNCACHED: Self = Self(1);

    pub(super) fn of_root(root: &Info) -> Self {
        // This catches a view as well as a remote object: a view's qids have a still higher bit.
        if is_control(root) || root.qid.path >= REMOTE_QID { Self::UNCACHED } else { Self::CACHED }
    }
}

/// Whether the pages that the kernel has cached of an inode are still right.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pages {
    Valid,
    /// Notices were missed. The next attributes will show whether the contents changed meanwhile.
    Unchecked,
    Stale,
}

/// An entry of a directory.
#[derive(Clone, Copy)]
pub(super) struct Child {
    pub(super) ino: Ino,
    /// Whether notices keep the entry right. If not, the kernel has been given it, but a lookup
    /// must ask the server again.
    pub(super) is_current: bool,
}

/// What the kernel is told of an inode: its attributes, and how long it may cache them.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) ino: Ino,
    pub(crate) info: Info,
    /// Whether the kernel may cache this until we invalidate it.
    pub(crate) is_cacheable: bool,
    /// Whether it is a directory on another member. No notices come for that, but it is cached for
    /// a moment anyway. Otherwise each name in a path would cost several trips to that member.
    pub(crate) is_briefly_cacheable: bool,
    /// Whether it has buffered writes. Its times will change when those are sent.
    pub(crate) has_buffered_writes: bool,
}

pub(crate) struct Inode {
    /// A fid for the object that is never opened. The server sends notices while we have it.
    slot: Arc<FidSlot>,
    scope: Scope,
    /// How many references the kernel holds. Each entry that it is given adds one.
    lookups: u64,
    /// The directories and names by which it has been found, the latest last.
    names: Vec<(Ino, Vec<u8>)>,
    info: Info,
    /// The latest batch that returned `info`, or that made it out of date.
    info_seq: BatchSeq,
    /// Whether `info` is current, provided that the lease holds.
    is_fresh: bool,
    /// Whether the kernel may still have a wrong name or size for it.
    needs_revalidation: bool,
    pages: Pages,
    /// A directory's known entries, by the hash of the name, which is all that a notice gives.
    children: HashMap<u64, Child>,
    /// Whether `children` has every entry, so that a name that it lacks does not exist.
    is_complete: bool,
    /// Counts the calls of [`Self::mark_incomplete`].
    incomplete_count: u64,
    has_had_locks: bool,
    /// It has a mutex of its own, because that is held while the buffer is sent, and the table's
    /// mutex must not be.
    write_buffer: Arc<Mutex<Option<WriteBuffer>>>,
    /// The offset just past the last buffered write, or 0 if nothing is buffered.
    buffered_end: u64,
}

/// What kind of object it is.
impl Inode {
    pub(super) fn new(slot: FidSlot, scope: Scope, info: Info) -> Self {
        Self {
            slot: slot.into(),
            scope,
            lookups: 0,
            names: Vec::new(),
            info,
            info_seq: BatchSeq::default(),
            is_fresh: false,
            needs_revalidation: false,
            pages: Pages::Valid,
            children: HashMap::default(),
            is_complete: false,
            incomplete_count: 0,
            has_had_locks: false,
            write_buffer: Arc::default(),
            buffered_end: 0,
        }
    }

    /// The last attributes that the server gave, which may be out of date.
    pub(crate) fn info(&self) -> &Info {
        &self.info
    }

    pub(crate) fn slot(&self) -> &Arc<FidSlot> {
        &self.slot
    }

    pub(crate) fn set_slot(&mut self, slot: Arc<FidSlot>) {
        self.slot = slot;
    }

    pub(super) fn scope(&self) -> Scope {
        self.scope
    }

    /// The scope of an object that was found under `name` in this directory, whose number is `ino`.
    pub(super) fn scope_of_child(&self, ino: Ino, name: &[u8], child: &Info) -> Scope {
        if self.is_control() || is_control(child) {
            // Each such entry starts a scope of its own. The low bit keeps that from being CACHED.
            Scope((ino.0 ^ name_hash(name)) | 1)
        } else if is_remote(child) && self.is_cached() {
            Scope::UNCACHED
        } else {
            self.scope
        }
    }

    /// Whether the server's notices cover it, so that it may be cached.
    pub(crate) fn is_cached(&self) -> bool {
        self.scope == Scope::CACHED
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.info.qid.typ.contains(QIdType::DIR)
    }

    pub(crate) fn is_control(&self) -> bool {
        is_control(&self.info)
    }

    /// Whether it is seen inside a transaction or in the past. The qid paths of such views have a
    /// bit above [`REMOTE_QID`].
    pub(crate) fn is_in_view(&self) -> bool {
        self.info.qid.path >= REMOTE_QID << 1
    }

    /// Whether it is on another member of the cluster, to which our server forwards requests.
    pub(crate) fn is_remote(&self) -> bool {
        is_remote(&self.info)
    }

    /// Whether its cached attributes are still served while the server is down. Those of immutable
    /// files and of the directories that lead to them are, so that such files stay readable.
    pub(crate) fn is_usable_offline(&self) -> bool {
        self.is_cached() && (self.is_directory() || self.info.has(traits::IMMUTABLE))
    }
}

/// Attributes and pages.
impl Inode {
    pub(super) fn entry(&self, ino: Ino) -> Entry {
        debug_assert!(!self.is_fresh || self.is_cached());
        let mut info = self.info;
        info.stat.size = info.stat.size.max(self.buffered_end);
        Entry {
            ino,
            info,
            is_cacheable: self.is_fresh,
            is_briefly_cacheable: self.is_remote()
                && self.is_directory()
                && self.scope == Scope::UNCACHED,
            has_buffered_writes: self.buffered_end > 0,
        }
    }

    /// Stores the attributes from batch `seq`, unless it has later ones. `is_current` says that no
    /// notice has come since that batch was sent.
    pub(super) fn update(&mut self, info: Info, seq: BatchSeq, is_current: bool, has_lease: bool) {
        if seq < self.info_seq {
            return;
        }
        let contents = |info: Info| (info.version, info.stat.size, info.stat.mtime);
        if (self.pages == Pages::Unchecked || !has_lease) && contents(info) != contents(self.info) {
            self.pages = Pages::Stale;
        } else if self.pages == Pages::Unchecked && is_current {
            self.pages = Pages::Valid;
        }
        if self.is_cached() && is_remote(&info) {
            // The object has moved to another member, which sends us no notices.
            (self.scope, self.pages, self.is_complete) = (Scope::UNCACHED, Pages::Stale, false);
        }
        (self.info, self.info_seq, self.is_fresh) = (info, seq, is_current && self.is_cached());
    }

    /// Records that our own change, in batch `seq`, has made the attributes out of date.
    pub(super) fn expire_attributes(&mut self, seq: BatchSeq) {
        if seq >= self.info_seq {
            (self.info_seq, self.is_fresh) = (seq, false);
        }
    }

    /// Records that the attributes and the kernel's pages are both out of date.
    pub(crate) fn invalidate(&mut self) {
        (self.is_fresh, self.pages) = (false, Pages::Stale);
        self.needs_revalidation |= !self.is_directory();
    }

    /// Records that notices were missed, so that anything about it may have changed.
    pub(super) fn distrust(&mut self, is_root: bool) {
        self.mark_incomplete();
        self.children.values_mut().for_each(|child| child.is_current = false);
        (self.is_fresh, self.needs_revalidation) = (false, !is_root);
        let is_stale = self.is_directory() || self.pages == Pages::Stale;
        self.pages = if is_stale { Pages::Stale } else { Pages::Unchecked };
    }

    /// Returns whether the kernel may keep its cached pages. If not, the caller must make the
    /// kernel drop them, because from now on they count as valid.
    pub(crate) fn revalidate_pages(&mut self) -> bool {
        std::mem::replace(&mut self.pages, Pages::Valid) == Pages::Valid && self.is_cached()
    }

    pub(super) fn needs_revalidation(&self) -> bool {
        self.needs_revalidation && self.is_cached()
    }

    pub(super) fn set_needs_revalidation(&mut self, needs_revalidation: bool) {
        self.needs_revalidation = needs_revalidation;
    }
}

/// The kernel's references, and the inode's own names.
impl Inode {
    /// Counts an entry that is being given to the kernel, which then has the right name and size.
    pub(super) fn add_lookup(&mut self) {
        (self.lookups, self.needs_revalidation) = (self.lookups + 1, false);
    }

    /// Returns how many references are left.
    pub(super) fn remove_lookups(&mut self, count: u64) -> u64 {
        self.lookups = self.lookups.saturating_sub(count);
        self.lookups
    }

    pub(crate) fn names(&self) -> &[(Ino, Vec<u8>)] {
        &self.names
    }

    pub(super) fn has_name(&self, parent: Ino, name: &[u8]) -> bool {
        self.names.iter().any(|own| (own.0, &own.1[..]) == (parent, name))
    }

    pub(super) fn add_name(&mut self, parent: Ino, name: &[u8]) {
        if self.is_directory() {
            // It may have been moved while notices were missed, and still have its old name here.
            self.names.clear();
        }
        self.remove_name(parent, name);
        self.names.push((parent, name.into()));
    }

    pub(super) fn remove_name(&mut self, parent: Ino, name: &[u8]) {
        self.names.retain(|own| (own.0, &own.1[..]) != (parent, name));
    }

    /// Removes and yields its names in `parent` that have the given hash.
    pub(super) fn take_names(&mut self, parent: Ino, hash: u64) -> impl Iterator<Item = Vec<u8>> {
        self.names
            .extract_if(.., move |own| own.0 == parent && name_hash(&own.1) == hash)
            .map(|(_, name)| name)
    }
}

/// A directory's entries.
impl Inode {
    pub(super) fn child(&self, hash: u64) -> Option<Child> {
        self.children.get(&hash).copied()
    }

    /// Returns the entry that had the same hash before.
    pub(super) fn insert_child(&mut self, hash: u64, child: Child) -> Option<Child> {
        self.children.insert(hash, child)
    }

    pub(super) fn remove_child(&mut self, hash: u64) -> Option<Child> {
        self.children.remove(&hash)
    }

    /// Whether all its entries are known, so that a lookup can answer ENOENT without the server.
    pub(crate) fn is_complete(&self) -> bool {
        self.is_complete
    }

    pub(crate) fn set_complete(&mut self, is_complete: bool) {
        self.is_complete = is_complete;
    }

    /// Records that the directory may have an entry that we do not know of.
    pub(crate) fn mark_incomplete(&mut self) {
        (self.incomplete_count, self.is_complete) = (self.incomplete_count + 1, false);
    }

    /// Changes at each [`Self::mark_incomplete`]. A listing has seen every entry only if this is
    /// the same at its end as at its start.
    pub(crate) fn incomplete_count(&self) -> u64 {
        self.incomplete_count
    }
}

/// What its open files share.
impl Inode {
    /// Whether it has ever been locked through this mount. If not, a close has nothing to unlock.
    pub(crate) fn has_had_locks(&self) -> bool {
        self.has_had_locks
    }

    pub(crate) fn set_has_had_locks(&mut self) {
        self.has_had_locks = true;
    }

    /// Unlock the table before locking this.
    pub(crate) fn write_buffer(&self) -> Arc<Mutex<Option<WriteBuffer>>> {
        self.write_buffer.clone()
    }

    /// The offset just past the last buffered write, or 0 if nothing is buffered.
    pub(crate) fn buffered_end(&self) -> u64 {
        self.buffered_end
    }

    /// Call it only while the write buffer is locked.
    pub(crate) fn set_buffered_end(&mut self, end: u64) {
        self.buffered_end = end;
    }
}
