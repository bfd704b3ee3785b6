//! The journal: the latest changes to names and attributes, in order, for those who watch a tree.
//!
//! It is in memory only, and is off until someone watches. It has no paths. A reader works those
//! out from the present, by undoing the later changes to edges.
//!
//! Invariants: entries are sorted by instant. While the journal is on, it has every change after
//! `complete_after`.

use crate::base::units::{ClientId, Instant, ObjectId};
use crate::format::attr::{Attr, Kind};
use crate::format::edge::Edge;
use foldhash::HashMap;
use std::collections::VecDeque;
use std::ops::BitOr;
use std::sync::Arc;

/// How many entries are kept. Each takes about 400 bytes.
const ENTRIES_MAX: usize = if cfg!(test) { 48 } else { 1 << 16 };
/// How long the journal stays on after its last reader has gone, in case that comes back.
const LINGER_NANOS: u64 = 3600 * Instant::SECOND;

/// What has been done to an object, apart from its names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Aspects {
    /// A file's contents have changed.
    pub written: bool,
    /// Its mode, owner or extended attributes have changed, or a file's mtime has been set.
    pub attributes: bool,
    /// A writer has closed it.
    pub closed: bool,
}

impl Aspects {
    pub(crate) fn between(old: &Attr, new: &Attr) -> Self {
        let (is_file, [before, after]) = (!new.is_index(), [old.meta, new.meta]);
        let written = is_file && old.version != new.version;
        Self {
            written,
            attributes: (before.mode, before.uid, before.gid, before.flags)
                != (after.mode, after.uid, after.gid, after.flags)
                || old.xattr_bytes != new.xattr_bytes
                || (is_file && !written && before.mtime != after.mtime),
            closed: !new.unfinished && (old.unfinished || written),
        }
    }

    /// Whether the object differs now. A close alone changes nothing.
    pub fn is_change(self) -> bool {
        self.written || self.attributes
    }
}

impl BitOr for Aspects {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self {
            written: self.written | other.written,
            attributes: self.attributes | other.attributes,
            closed: self.closed | other.closed,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum What {
    /// An edge to the object was made, removed, or renamed. `is_hidden` if nobody else could see it.
    Edge {
        old: Option<Edge>,
        new: Option<Edge>,
        is_hidden: bool,
    },
    /// The file was hidden, and now appears under its names.
    Published,
    Modified(Aspects),
    /// The index was freed. These were its attributes, which say who could list it.
    Freed(Attr),
}

impl What {
    /// What it means that an object's attributes went from `old` to `new`, if anything.
    pub(crate) fn of_attributes(old: &Attr, new: Option<&Attr>) -> Option<Self> {
        let Some(new) = new else { return old.is_index().then_some(Self::Freed(*old)) };
        if new.is_unpublished() || new.links == 0 {
            return None;
        } else if old.is_unpublished() {
            return Some(Self::Published);
        }
        let aspects = Aspects::between(old, new);
        (aspects != Aspects::default()).then_some(Self::Modified(aspects))
    }

    /// What an object's first attributes say. A file from a commit is written and closed already.
    pub(crate) fn of_first_attributes(first: &Attr) -> Option<Self> {
        let is_whole = first.kind == Kind::File && first.size > 0 && !first.unfinished;
        let aspects = Aspects { written: true, closed: true, attributes: false };
        (is_whole && !first.is_unpublished()).then_some(Self::Modified(aspects))
    }
}

/// One change to one object.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub at: Instant,
    pub object: ObjectId,
    /// The client whose request made it, if that is known.
    pub author: Option<ClientId>,
    pub what: What,
}

impl Entry {
    fn is_undoable(&self) -> bool {
        matches!(self.what, What::Edge { .. } | What::Freed(_))
    }
}

/// Entries in order, which can also be found by object.
#[derive(Default)]
pub(crate) struct Trail {
    entries: VecDeque<Arc<Entry>>,
    /// The entries that are needed to undo changes.
    by_object: HashMap<ObjectId, VecDeque<Arc<Entry>>>,
}

impl Trail {
    /// Adds an entry after all that are no later. Only a large commit adds any but the latest.
    pub(crate) fn add(&mut self, entry: Entry) {
        let entry = Arc::new(entry);
        if entry.is_undoable() {
            let own = self.by_object.entry(entry.object).or_default();
            own.insert(own.partition_point(|other| other.at <= entry.at), entry.clone());
        }
        match self.entries.back() {
            Some(last) if last.at > entry.at => {
                self.entries.insert(self.first_after(entry.at), entry)
            }
            _ => self.entries.push_back(entry),
        }
    }

    fn remove_oldest(&mut self) -> Option<Instant> {
        let oldest = self.entries.pop_front()?;
        if oldest.is_undoable()
            && let Some(own) = self.by_object.get_mut(&oldest.object)
        {
            own.pop_front();
            if own.is_empty() {
                self.by_object.remove(&oldest.object);
            }
        }
        Some(oldest.at)
    }

    fn first_after(&self, at: Instant) -> usize {
        self.entries.partition_point(|entry| entry.at <= at)
    }

    /// About `most` of the entries after `at`, but never only some of one instant's. Also the instant
    /// of the entry that follows them.
    pub(crate) fn after(&self, at: Instant, most: usize) -> (Vec<Arc<Entry>>, Option<Instant>) {
        let start = self.first_after(at);
        let end =
            self.entries.get(start + most).map_or(self.entries.len(), |it| self.first_after(it.at));
        (self.entries.range(start..end).cloned().collect(), self.entries.get(end).map(|it| it.at))
    }

    /// The entries after `at` that changed an edge to `object` or freed it, the latest first.
    pub(crate) fn undoing(&self, object: ObjectId, at: Instant) -> impl Iterator<Item = &What> {
        let own = self.by_object.get(&object).into_iter().flatten().rev();
        own.take_while(move |entry| entry.at > at).map(|entry| &entry.what)
    }
}

/// Called, with the store's lock held, when the journal has an entry that no reader has seen.
pub type Waker = Box<dyn Fn() + Send + Sync>;

#[derive(Default)]
pub(crate) struct Journal {
    is_on: bool,
    pub trail: Trail,
    pub complete_after: Instant,
    /// The latest instant that a reader has got to.
    read_through: Instant,
    /// Each reader has a clone.
    readers: Arc<()>,
    pub waker: Option<Waker>,
    /// The clock that recovery found, and the time at which it did. Any change between was lost.
    pub recovered: (Instant, Instant),
}

impl Journal {
    pub(crate) fn is_on(&self) -> bool {
        self.is_on
    }

    /// Adds a reader, who keeps the result. `changed` is when an object last changed.
    pub(crate) fn join(&mut self, changed: Instant) -> Arc<()> {
        if !std::mem::replace(&mut self.is_on, true) {
            self.complete_after = changed;
        }
        self.note_read(changed);
        self.readers.clone()
    }

    pub(crate) fn note_read(&mut self, through: Instant) {
        self.read_through = self.read_through.max(through);
    }

    pub(crate) fn add(&mut self, mut entry: Entry) {
        if Arc::strong_count(&self.readers) == 1 && entry.at > self.read_through.plus(LINGER_NANOS)
        {
            (self.is_on, self.trail) = (false, Trail::default());
        }
        if !self.is_on {
            return;
        }
        let unread = self.trail.entries.back().filter(|last| last.at > self.read_through);
        match (unread.map(|last| &**last), &mut entry.what) {
            (None, _) => self.waker.iter().for_each(|wake| wake()),
            // A large file takes many writes, which would push all else out.
            (
                Some(Entry { at, object, author, what: What::Modified(earlier) }),
                What::Modified(aspects),
            ) if (*object, *author) == (entry.object, entry.author) && *at <= entry.at => {
                *aspects =
                    *aspects | Aspects { closed: earlier.closed && !aspects.written, ..*earlier };
                self.trail.entries.pop_back();
            }
            _ => {}
        }
        self.trail.add(entry);
        if self.trail.entries.len() > ENTRIES_MAX {
            self.complete_after =
                self.trail.remove_oldest().unwrap_or_default().max(self.complete_after);
        }
    }
}
