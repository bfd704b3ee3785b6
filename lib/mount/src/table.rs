//! The inodes that the kernel knows, and what we know of each.
//!
//! Only objects of the present that were reached by their own names are cached. Whatever lies beyond a
//! `.granta` or on another server is in a realm of its own, so that no directory has two names, and is asked about each time.

use crate::{
    clock::Uptime,
    link::{Generation, Round, Slot},
    notices::Eviction,
    writing::Unwritten,
};
use foldhash::HashMap;
use granta_wire::{
    FOREIGN_QID, QIdType,
    extension::{Info, Notice, name_hash},
};
use parking_lot::Mutex;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
    /// No qid has this bit.
    const UNCACHED: u64 = 1 << 62;
}

/// 0 is the realm that is cached.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Realm(u64);

/// How far the kernel's pages of an inode can be trusted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pages {
    Good,
    /// Notices were missed, so it depends on whether the version has changed.
    Unchecked,
    Stale,
}

#[derive(Clone, Copy)]
struct Child {
    ino: Ino,
    /// Otherwise the kernel has been given it, but only the server can say whether it still holds.
    is_current: bool,
}

pub struct Inode {
    pub slot: Arc<Slot>,
    realm: Realm,
    lookups: u64,
    /// The names by which it has been found.
    pub names: Vec<(Ino, Vec<u8>)>,
    pub info: Info,
    as_of: Round,
    is_fresh: bool,
    /// Whether the kernel may still have a name or a size for it that is wrong.
    is_doubtful: bool,
    pages: Pages,
    /// By the hash of the name.
    children: HashMap<u64, Child>,
    /// Counts the times that `children` may have come to lack a name.
    pub omissions: u64,
    pub is_complete: bool,
    pub has_had_locks: bool,
    pub unwritten: Arc<Mutex<Option<Unwritten>>>,
    /// Where the bytes end that the server does not have yet.
    pub unwritten_end: u64,
}

/// What the kernel is told of an inode.
#[derive(Clone, Copy)]
pub struct Entry {
    pub ino: Ino,
    pub info: Info,
    pub may_keep: bool,
    /// For a directory of another server, which sends no notices. Else each name of a path would cost several trips there.
    pub may_keep_briefly: bool,
    /// Whether writes are held, so that its times are about to change.
    pub has_unwritten: bool,
}

pub struct Table {
    inodes: HashMap<Ino, Inode>,
    uncached: HashMap<(Realm, u64), Ino>,
    next_uncached: u64,
    root_path: u64,
    /// An answer up to this round may be older than a notice that has been taken in.
    noticed: Round,
    pub trusted_until: Option<Uptime>,
}

impl Inode {
    fn new(slot: Slot, realm: Realm, info: Info) -> Self {
        let (names, as_of, children, unwritten) = Default::default();
        Self {
            slot: slot.into(),
            realm,
            lookups: 0,
            names,
            info,
            as_of,
            is_fresh: false,
            is_doubtful: false,
            pages: Pages::Good,
            children,
            omissions: 0,
            is_complete: false,
            has_had_locks: false,
            unwritten,
            unwritten_end: 0,
        }
    }

    pub fn is_cached(&self) -> bool {
        self.realm == Realm(0)
    }

    pub fn is_directory(&self) -> bool {
        self.info.qid.typ.contains(QIdType::DIR)
    }

    pub fn is_control(&self) -> bool {
        self.info.qid.version == 0
    }

    /// Whether it is in a transaction or in the past, whose qids have a bit above that of another server's.
    pub fn is_in_view(&self) -> bool {
        self.info.qid.path >= FOREIGN_QID << 1
    }

    pub fn is_foreign(&self) -> bool {
        self.info.qid.path & FOREIGN_QID != 0
    }

    pub fn omit(&mut self) {
        (self.omissions, self.is_complete) = (self.omissions + 1, false);
    }

    /// Says whether the kernel may keep its pages. If not, it is about to drop them.
    pub fn keeps_pages(&mut self) -> bool {
        std::mem::replace(&mut self.pages, Pages::Good) == Pages::Good && self.is_cached()
    }

    pub fn spoil(&mut self) {
        (self.is_fresh, self.pages) = (false, Pages::Stale);
        self.is_doubtful |= !self.is_directory();
    }
}

impl Table {
    pub fn new(root: Info, slot: Slot) -> Self {
        // The qids of a view have a bit above that one.
        let realm = Realm(u64::from(root.qid.version == 0 || root.qid.path >= FOREIGN_QID));
        let inodes = [(Ino::ROOT, Inode::new(slot, realm, root))].into_iter().collect();
        Self {
            inodes,
            uncached: HashMap::default(),
            next_uncached: Ino::UNCACHED,
            root_path: root.qid.path,
            noticed: Round::default(),
            trusted_until: None,
        }
    }

    /// An object's number is its inode's, but the kernel wants the root to be 1.
    pub fn ino_of(&self, path: u64) -> Ino {
        match path {
            _ if path == self.root_path => Ino::ROOT,
            _ if path == Ino::ROOT.0 => Ino(self.root_path),
            _ => Ino(path),
        }
    }

    pub fn get(&mut self, ino: Ino) -> crate::Result<&mut Inode> {
        self.inodes.get_mut(&ino).ok_or(granta_wire::Errno::STALE)
    }

    pub fn is_trusted(&self) -> bool {
        self.trusted_until.is_some_and(|until| Uptime::now() < until)
    }

    pub fn is_after_notices(&self, round: Round) -> bool {
        round > self.noticed
    }

    pub fn entry(&self, ino: Ino) -> Option<Entry> {
        let inode = self.inodes.get(&ino)?;
        let mut info = inode.info;
        info.stat.size = info.stat.size.max(inode.unwritten_end);
        let may_keep_briefly =
            inode.is_foreign() && inode.is_directory() && inode.realm == Realm(1);
        let has_unwritten = inode.unwritten_end > 0;
        Some(Entry { ino, info, may_keep: inode.is_fresh, may_keep_briefly, has_unwritten })
    }

    /// The inode that last had a name.
    pub fn bearer(&self, parent: Ino, name: &[u8]) -> Option<Ino> {
        let ino = self.inodes.get(&parent)?.children.get(&name_hash(name))?.ino;
        self.inodes
            .get(&ino)?
            .names
            .iter()
            .any(|own| (own.0, &own.1[..]) == (parent, name))
            .then_some(ino)
    }

    /// The inode that has a name, as of the last notice.
    pub fn child(&self, parent: Ino, name: &[u8]) -> Option<Ino> {
        self.bearer(parent, name)
            .filter(|_| self.inodes[&parent].children[&name_hash(name)].is_current)
    }

    /// Takes in an inode's attributes, unless it has later ones.
    pub fn learn(&mut self, ino: Ino, info: Info, round: Round) {
        let (is_current, is_trusted) = (self.is_after_notices(round), self.is_trusted());
        let Some(inode) = self.inodes.get_mut(&ino).filter(|inode| round >= inode.as_of) else {
            return;
        };
        let contents = |info: Info| (info.version, info.stat.size, info.stat.mtime);
        if (inode.pages == Pages::Unchecked || !is_trusted)
            && contents(info) != contents(inode.info)
        {
            inode.pages = Pages::Stale;
        } else if inode.pages == Pages::Unchecked && is_current {
            inode.pages = Pages::Good;
        }
        if inode.is_cached() && info.qid.path & FOREIGN_QID != 0 {
            // It has moved to another server, which sends no notices.
            (inode.realm, inode.pages, inode.is_complete) = (Realm(1), Pages::Stale, false);
        }
        (inode.info, inode.as_of, inode.is_fresh) = (info, round, is_current && inode.is_cached());
    }

    /// Notes that our own change has outdated an inode's attributes.
    pub fn outdate(&mut self, ino: Ino, round: Round) {
        if let Some(inode) = self.inodes.get_mut(&ino).filter(|inode| round >= inode.as_of) {
            (inode.as_of, inode.is_fresh) = (round, false);
        }
    }

    /// Takes in what a name was found to be, and counts the kernel's reference to it.
    pub fn enter(
        &mut self,
        parent: Ino,
        name: &[u8],
        (slot, generation): (Slot, Generation),
        info: Info,
        round: Round,
    ) -> crate::Result<Entry> {
        let above = self.get(parent)?;
        let realm = if above.is_control() || info.qid.version == 0 {
            Realm((parent.0 ^ name_hash(name)) | 1)
        } else if info.qid.path & FOREIGN_QID != 0 && above.is_cached() {
            Realm(1)
        } else {
            above.realm
        };
        let ino = if realm == Realm(0) {
            self.ino_of(info.qid.path)
        } else {
            self.next_uncached += 1;
            *self.uncached.entry((realm, info.qid.path)).or_insert(Ino(self.next_uncached))
        };
        slot.bind(generation);
        match self.inodes.get_mut(&ino) {
            // A fid beyond another server does not follow a rename once that has restarted.
            Some(known) if known.slot.is_bound(generation) && !known.is_foreign() => {}
            Some(known) => known.slot = slot.into(),
            None => drop(self.inodes.insert(ino, Inode::new(slot, realm, info))),
        }
        self.learn(ino, info, round);
        let is_current = self.is_after_notices(round);
        self.name(parent, name, ino, is_current);
        let entry = self.count(ino)?;
        self.get(ino)?.is_doubtful = !is_current;
        Ok(Entry { may_keep: entry.may_keep && is_current, ..entry })
    }

    /// Counts one more of the kernel's references to an inode.
    pub fn count(&mut self, ino: Ino) -> crate::Result<Entry> {
        let inode = self.get(ino)?;
        (inode.lookups, inode.is_doubtful) = (inode.lookups + 1, false);
        self.entry(ino).ok_or(granta_wire::Errno::STALE)
    }

    /// Gives an inode a name. Unless that `is_current`, it serves only to find the inode after a restart.
    pub fn name(&mut self, parent: Ino, name: &[u8], ino: Ino, is_current: bool) {
        self.unname(parent, name);
        let Ok(inode) = self.get(ino) else { return };
        let (is_cached, is_control) = (inode.is_cached(), inode.is_control());
        // A directory has one name, and may have been moved while notices were missed.
        let former = inode.names.last().filter(|_| inode.is_directory()).cloned();
        inode.names.retain(|own| former.is_none() && (own.0, &own.1[..]) != (parent, name));
        inode.names.push((parent, name.into()));
        let Ok(above) = self.get(parent) else { return };
        let collides = above
            .children
            .insert(name_hash(name), Child { ino, is_current: is_current && is_cached })
            .is_some();
        // The control files are never listed.
        if collides || !(is_control || (is_cached && is_current)) {
            above.omit();
        }
    }

    /// Returns the inode that had the name, if we know it.
    pub fn unname(&mut self, parent: Ino, name: &[u8]) -> Option<Ino> {
        let child = self.bearer(parent, name)?;
        self.inodes.get_mut(&parent)?.children.remove(&name_hash(name));
        self.inodes.get_mut(&child)?.names.retain(|own| (own.0, &own.1[..]) != (parent, name));
        Some(child)
    }

    /// Notes that our own change has taken a name from an inode.
    pub fn displace(&mut self, parent: Ino, name: &[u8], round: Round) -> Option<Ino> {
        self.unname(parent, name).inspect(|&ino| self.outdate(ino, round))
    }

    /// Whether an inode has lost every name by which it was found.
    pub fn is_nameless(&self, ino: Ino) -> bool {
        self.inodes.get(&ino).is_some_and(|inode| inode.names.is_empty())
    }

    pub fn forget(&mut self, ino: Ino, count: u64) {
        let Ok(inode) = self.get(ino) else { return };
        inode.lookups = inode.lookups.saturating_sub(count);
        if inode.lookups > 0 || ino == Ino::ROOT {
            return;
        }
        let Some(inode) = self.inodes.remove(&ino) else { return };
        self.uncached.remove(&(inode.realm, inode.info.qid.path));
        for (parent, name) in inode.names {
            if let Some(above) = self.inodes.get_mut(&parent).filter(|above| {
                above.children.get(&name_hash(&name)).is_some_and(|child| child.ino == ino)
            }) {
                above.children.remove(&name_hash(&name));
                above.omit();
            }
        }
    }

    /// Whether the kernel may have come to an inode by a name that has since changed.
    pub fn is_doubtful(&self, ino: Ino) -> bool {
        let way = std::iter::successors(self.inodes.get(&ino), |inode| {
            self.inodes.get(&inode.names.last()?.0)
        });
        way.take(self.inodes.len()).any(|inode| inode.is_doubtful && inode.is_cached())
    }

    pub fn take_notice(&mut self, notice: Notice, round: Round, evict: &mut impl FnMut(Eviction)) {
        let ino = self.ino_of(notice.object);
        self.noticed = round;
        let Some(inode) = self.inodes.get_mut(&ino) else { return };
        inode.omit();
        if notice.name == 0 {
            inode.spoil();
            return evict(Eviction::Pages(ino));
        }
        let Some(child) =
            inode.children.remove(&notice.name).and_then(|child| self.inodes.get_mut(&child.ino))
        else {
            return;
        };
        child.is_doubtful = true;
        let gone = child
            .names
            .extract_if(.., |(parent, name)| *parent == ino && name_hash(name) == notice.name);
        gone.for_each(|(parent, name)| evict(Eviction::Name(parent, name)));
    }

    /// Distrusts everything, since notices may have been missed.
    pub fn take_total(&mut self, round: Round, evict: &mut impl FnMut(Eviction)) {
        self.noticed = round;
        for (&ino, inode) in self.inodes.iter_mut().filter(|(_, inode)| inode.is_cached()) {
            inode.omit();
            inode.children.values_mut().for_each(|child| child.is_current = false);
            (inode.is_fresh, inode.is_doubtful) = (false, ino != Ino::ROOT);
            inode.pages = if inode.is_directory() || inode.pages == Pages::Stale {
                Pages::Stale
            } else {
                Pages::Unchecked
            };
            evict(Eviction::Attributes(ino));
            inode
                .names
                .iter()
                .for_each(|(parent, name)| evict(Eviction::Expiry(*parent, name.clone())));
        }
    }
}
