//! What the mount knows of one inode, and how much of that is still valid.
//!
//! Invariants:
//! - Attributes are never replaced by those from an earlier batch.
//! - Only an inode in [`Scope::CACHED`] has fresh attributes, since only it gets notices.
//! - A directory gets at most one name, because the kernel allows it no more.

use crate::{
    base::ino::Ino,
    cache::directory::Directory,
    handles::write_buffer::WriteBuffer,
    session::{counters::BatchSeq, fid::FidSlot},
};
use granta_wire::{
    QIdType, REMOTE_QID,
    extension::{Info, name_hash, traits},
};
use parking_lot::Mutex;
use rustix::fs::FileType;
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

/// Long enough not to matter: what the kernel caches is dropped by our invalidations, not by age.
const CACHED_TTL: Duration = Duration::from_hours(24);
/// For a directory that is forwarded to another member. No notices come for that, but otherwise
/// each name in a path would cost several trips to that member.
const BRIEF_TTL: Duration = Duration::from_secs(1);
/// How long the mount does not ask again for an object that the server would not delegate.
const REFUSAL_TIME: Duration = Duration::from_millis(250);
/// Bits of a mode.
pub(crate) const SETUID: u32 = 0o4000;
pub(crate) const SETGID: u32 = 0o2000;
pub(crate) const SETID: u32 = SETUID | SETGID;
pub(crate) const GROUP_EXECUTE: u32 = 0o010;

/// Whether these are the attributes of a control file or directory, such as `.granta`. The server
/// makes those up rather than stores them, and marks them with a qid version of 0.
pub(crate) fn is_control(info: &Info) -> bool {
    info.qid.version == 0
}

/// Whether these are the attributes of a regular file.
pub(crate) fn is_file(info: &Info) -> bool {
    FileType::from_raw_mode(info.stat.mode).is_file()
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

/// How many times the lease has been renewed. Each renewal brings the notices so far.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Renewals(pub u64);

/// What the kernel is told of an inode: its attributes, and how long it may cache them.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) ino: Ino,
    pub(crate) info: Info,
    /// Whether the attributes are current, provided that the lease holds.
    pub(crate) is_fresh: bool,
    pub(crate) attribute_ttl: Duration,
    pub(crate) name_ttl: Duration,
}

/// Whether an inode's object is delegated to the mount.
#[derive(Clone, Copy, Default)]
enum Tenancy {
    #[default]
    None,
    /// It is for as long as this term lasts. Its `info` is then right, except maybe for its blocks.
    Term(u64),
    /// The server refused at this time.
    Refused(Instant),
}

pub(crate) struct Inode {
    /// A fid for the object that is never opened. The server sends notices while we have it.
    slot: Arc<FidSlot>,
    scope: Scope,
    /// How many references the kernel holds. Each entry that it is given adds one.
    lookups: u64,
    /// The table's count of uses, when it was last used.
    pub(super) used_at: u64,
    /// The directories and names by which it has been found, the latest last.
    names: Vec<(Ino, Vec<u8>)>,
    info: Info,
    /// The latest batch that returned `info`, or that made it out of date.
    info_seq: BatchSeq,
    /// Whether `info` is current, provided that the lease holds.
    is_fresh: bool,
    /// Whether the kernel may still have a wrong name for it.
    needs_revalidation: bool,
    pages: Pages,
    /// Its pages may differ from `info` until the lease has been renewed this often. Either can show
    /// another client's change before the notice of it comes, and that notice can be lost.
    settled_at: Renewals,
    tenancy: Tenancy,
    /// While it is delegated, the number of the fork that it is in, or 0.
    pub(crate) fork: u64,
    /// Whether nobody else can have changed it since our last deferred write.
    is_as_written: bool,
    /// For a regular file, the next regular file in the last listing that had it.
    next_listed: Option<Ino>,
    /// Whether its current contents have been read from the server, or written through this mount.
    was_fetched: bool,
    /// Present for a directory, and only for one.
    pub(super) directory: Option<Box<Directory>>,
    has_had_locks: bool,
    /// It has a mutex of its own, because that is held while the buffer is sent, and the table's
    /// mutex must not be. The first write makes it.
    write_buffer: Option<Arc<Mutex<Option<WriteBuffer>>>>,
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
            used_at: 0,
            names: Vec::new(),
            info,
            info_seq: BatchSeq::default(),
            is_fresh: false,
            needs_revalidation: false,
            pages: Pages::Valid,
            settled_at: Renewals::default(),
            tenancy: Tenancy::None,
            fork: 0,
            is_as_written: false,
            next_listed: None,
            was_fetched: false,
            directory: info.qid.typ.contains(QIdType::DIR).then(Box::default),
            has_had_locks: false,
            write_buffer: None,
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

    /// Whether the kernel can use its name on the way to another inode, and so without asking us.
    pub(super) fn is_walked_through(&self) -> bool {
        self.is_directory() || self.info.qid.typ.contains(QIdType::SYMLINK)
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
        let name_ttl = match self.scope {
            _ if self.is_fresh => CACHED_TTL,
            Scope::UNCACHED if self.is_remote() && self.is_directory() => BRIEF_TTL,
            _ => Duration::ZERO,
        };
        // Its times will change when the buffered writes are sent.
        let attribute_ttl = if self.buffered_end > 0 { Duration::ZERO } else { name_ttl };
        Entry { ino, info, is_fresh: self.is_fresh, attribute_ttl, name_ttl }
    }

    /// Whether its attributes are current, provided that the lease holds.
    pub(super) fn is_fresh(&self) -> bool {
        self.is_fresh
    }

    /// Stores the attributes from batch `seq`, unless it has later ones. `is_current` says that no
    /// notice has come since that batch was sent.
    pub(super) fn update(
        &mut self,
        info: Info,
        seq: BatchSeq,
        is_current: bool,
        (has_lease, now): (bool, Renewals),
    ) {
        if seq < self.info_seq {
            return;
        } else if self.differs_from(&info) {
            self.unsettle(now);
        }
        if (self.pages == Pages::Unchecked || !has_lease) && self.differs_from(&info) {
            self.pages = Pages::Stale;
        } else if self.pages == Pages::Unchecked && is_current {
            self.pages = Pages::Valid;
        }
        if self.is_cached() && is_remote(&info) {
            // The object has moved to another member, which sends us no notices.
            (self.scope, self.pages) = (Scope::UNCACHED, Pages::Stale);
            self.directory.iter_mut().for_each(|directory| directory.mark_incomplete());
        }
        (self.info, self.info_seq, self.is_fresh) = (info, seq, is_current && self.is_cached());
    }

    /// Whether a change may have been deferred since our own change in batch `seq`. Its outcome was
    /// then worked out from attributes that were out of date.
    pub(super) fn is_overtaken(&self, seq: BatchSeq) -> bool {
        seq < self.info_seq && matches!(self.tenancy, Tenancy::Term(_))
    }

    /// Records that our own change, in batch `seq`, has made the attributes out of date.
    pub(crate) fn expire_attributes(&mut self, seq: BatchSeq) {
        if seq >= self.info_seq || self.is_overtaken(seq) {
            self.info_seq = seq.max(self.info_seq);
            (self.is_fresh, self.tenancy) = (false, Tenancy::None);
        }
    }

    /// Records that the attributes and the kernel's pages are both out of date.
    pub(crate) fn invalidate(&mut self) {
        (self.is_fresh, self.pages, self.tenancy) = (false, Pages::Stale, Tenancy::None);
        (self.is_as_written, self.was_fetched) = (false, false);
    }

    /// Records that the kernel may have names and pages of it from before it was in the table.
    pub(crate) fn suspect_kernel(&mut self) {
        (self.needs_revalidation, self.pages) = (true, Pages::Stale);
    }

    /// Records that the server has just given its pages, or attributes that show other contents. The
    /// next renewal may have left the server already, so only the one after is sure to have any notice.
    pub(super) fn unsettle(&mut self, now: Renewals) {
        self.settled_at = Renewals(now.0 + 2);
    }

    /// Whether attributes show other contents than its own do.
    fn differs_from(&self, other: &Info) -> bool {
        let contents = |info: &Info| (info.version, info.stat.size, info.stat.mtime);
        contents(other) != contents(&self.info)
    }

    /// Records that notices were missed, so that anything about it may have changed.
    pub(super) fn distrust(&mut self, now: Renewals) {
        if let Some(directory) = &mut self.directory {
            directory.mark_incomplete();
            directory.children.values_mut().for_each(|child| child.is_current = false);
        }
        (self.is_fresh, self.needs_revalidation, self.tenancy) = (false, true, Tenancy::None);
        self.is_as_written = false;
        let may_check = self.pages != Pages::Stale && self.settled_at <= now;
        self.pages = if may_check { Pages::Unchecked } else { Pages::Stale };
    }

    /// Returns whether the kernel may keep its cached pages. If not, the caller must make the
    /// kernel drop them, because from now on they count as valid.
    pub(crate) fn revalidate_pages(&mut self) -> bool {
        std::mem::replace(&mut self.pages, Pages::Valid) == Pages::Valid && self.is_cached()
    }

    /// Whether the kernel may have reached it by a name that has changed. It says so only once.
    pub(crate) fn take_needs_revalidation(&mut self) -> bool {
        std::mem::take(&mut self.needs_revalidation) && self.is_cached()
    }

    pub(super) fn set_needs_revalidation(&mut self, needs_revalidation: bool) {
        self.needs_revalidation = needs_revalidation;
    }
}

/// The kernel's references, and the inode's own names.
impl Inode {
    /// Counts an entry that is being given to the kernel, which then has the right name.
    pub(super) fn add_lookup(&mut self) {
        (self.lookups, self.needs_revalidation) = (self.lookups + 1, false);
    }

    pub(crate) fn lookups(&self) -> u64 {
        self.lookups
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

/// Delegation.
impl Inode {
    pub(crate) fn is_delegated(&self, term: u64) -> bool {
        matches!(self.tenancy, Tenancy::Term(own) if own == term)
    }

    /// Whether the outcome of a change to it follows from its attributes.
    pub(crate) fn is_plain(&self) -> bool {
        let Info { qid, stat, traits, .. } = self.info;
        self.is_cached()
            && qid.path < Ino::OBJECTS_END
            && traits & !traits::APPENDS == traits::EXTENDED
            && (self.is_directory() || stat.mode & SETID == 0)
    }

    pub(crate) fn was_just_refused(&self) -> bool {
        matches!(self.tenancy, Tenancy::Refused(at) if at.elapsed() < REFUSAL_TIME)
    }

    /// Records the term in which it is delegated, or with `None` that the server has refused.
    pub(crate) fn set_delegated(&mut self, term: Option<u64>) {
        self.tenancy = term.map_or_else(|| Tenancy::Refused(Instant::now()), Tenancy::Term);
    }

    /// Its version, if the copies of pages that were written in that version may be used.
    pub(crate) fn written_version(&self) -> Option<u32> {
        (self.is_as_written && self.is_fresh).then_some(self.info.version)
    }

    pub(crate) fn set_as_written(&mut self) {
        (self.is_as_written, self.was_fetched) = (true, true);
    }

    /// Applies a deferred change, which was numbered `seq`. `change` says whether it could tell the
    /// new count of blocks. If not, the next `stat` asks the server.
    pub(crate) fn predict(&mut self, seq: BatchSeq, change: impl FnOnce(&mut Info) -> bool) {
        self.is_fresh &= change(&mut self.info);
        self.info_seq = seq;
    }
}

/// Following a scan of its directory.
impl Inode {
    pub(super) fn next_listed(&self) -> Option<Ino> {
        self.next_listed
    }

    pub(crate) fn set_next_listed(&mut self, next: Ino) {
        self.next_listed = Some(next);
    }

    pub(super) fn was_fetched(&self) -> bool {
        self.was_fetched
    }

    /// Records that its contents are being read from the server. Returns whether they were before.
    pub(super) fn mark_fetched(&mut self) -> bool {
        std::mem::replace(&mut self.was_fetched, true)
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
    pub(crate) fn write_buffer(&mut self) -> Arc<Mutex<Option<WriteBuffer>>> {
        self.write_buffer.get_or_insert_default().clone()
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

#[cfg(test)]
mod tests {
    use super::*;
    use granta_wire::{QId, Stat, Time};

    fn info(version: u32) -> Info {
        let (qid, time) =
            (QId { typ: QIdType::FILE, version: 1, path: 9 }, Time { sec: 0, nsec: 0 });
        let (atime, mtime, ctime) = (time, time, time);
        let stat = Stat {
            mode: 0,
            uid: 0,
            gid: 0,
            nlink: 1,
            rdev: 0,
            size: 1,
            blksize: 1,
            blocks: 1,
            atime,
            mtime,
            ctime,
        };
        Info { qid, stat, version, traits: 0 }
    }

    /// Whether the pages outlast missed notices, which come some renewals after `event`.
    fn keeps_pages(renewals: u64, event: fn(&mut Inode)) -> bool {
        let mut inode = Inode::new(FidSlot::root(), Scope::CACHED, info(1));
        event(&mut inode);
        inode.distrust(Renewals(renewals));
        inode.update(*inode.info(), BatchSeq::default(), true, (true, Renewals(renewals)));
        inode.revalidate_pages()
    }

    #[test]
    fn pages_are_dropped_if_the_notice_of_a_change_that_was_seen_may_be_lost() {
        let changed = |inode: &mut Inode| {
            inode.update(info(2), BatchSeq::default(), true, (true, Renewals(0)))
        };
        assert_eq!([0, 1, 2].map(|renewals| keeps_pages(renewals, changed)), [false, false, true]);
        assert!(keeps_pages(0, |_| ()));
    }
}
