//! The forks that the catalog records, and what has been worked out about them.
//!
//! A *pin* is a tree at an instant, whose past records must stay. Each fork pins its source. While
//! it is live it also pins its own tree at its base, to compare with.
//!
//! Invariants: the table has exactly the valid records of the space `Fork`. Unlike the other
//! tables, it is rolled back with a step. All else here is derived, and may be forgotten.

use crate::base::units::{Instant, ObjectId, Slot};
use crate::format::fork::{Fork, Stage};
use crate::format::past::NeededBy;
use foldhash::HashMap;
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

/// How many forks may lie beneath a fork, itself included. Reading may descend through them all.
pub const DEPTH_MAX: usize = 32;
/// How many answers each of the caches holds before it is emptied.
const CACHED_MAX: usize = 1 << 16;

/// The pinned tops from which an index could be reached, each with the time when it could.
pub(crate) type Ancestry = Arc<[(ObjectId, Range<Instant>)]>;

/// A map that forgets everything when it is full. Steps that share the main lock can add to it.
pub(crate) struct Cache<K, V>(Mutex<HashMap<K, V>>);

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + std::hash::Hash, V: Clone> Cache<K, V> {
    pub(crate) fn get(&self, key: &K) -> Option<V> {
        self.0.lock().get(key).cloned()
    }

    pub(crate) fn insert(&self, key: K, value: V) {
        let mut map = self.0.lock();
        if map.len() >= CACHED_MAX {
            map.clear();
        }
        map.insert(key, value);
    }
}

#[derive(Default)]
pub(crate) struct Forks {
    /// Each fork with its depth, by the start of its range.
    all: BTreeMap<ObjectId, (Fork, usize)>,
    /// The top and the instant of each pin, and its fork.
    pins: BTreeSet<(ObjectId, Instant, ObjectId)>,
    /// The same, by instant.
    instants: BTreeSet<(Instant, ObjectId)>,
    /// How many forks pay for what they keep.
    pub payers: usize,
    /// Who needs each fork that is no longer live, as the last sweep found. If a fork is not here,
    /// it counts as pinned.
    pub needs: HashMap<ObjectId, NeededBy>,
    /// The ancestry of indices. It covers only the pins that there are now.
    pub ancestries: Cache<ObjectId, Ancestry>,
    /// Whether an index was in the tree of a top at an instant. The key is `(top, instant, index)`.
    pub members: Cache<(ObjectId, Instant, ObjectId), bool>,
    /// How many edges an inherited object has from within its fork, if it had several in all.
    pub links: Cache<ObjectId, u32>,
    /// The indices that are being added to the collector's graph, and the last slot of each that
    /// has been.
    pub charting: HashMap<ObjectId, Slot>,
}

/// The top and the instant of each of a fork's pins.
fn pins_of(fork: &Fork) -> impl Iterator<Item = (ObjectId, Instant)> + use<> {
    let base = (fork.stage == Stage::Live).then_some((fork.top(), fork.base));
    base.into_iter().chain([(fork.origin, fork.at)])
}

impl Forks {
    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// The forks in the order of their numbers, from the one that starts at `first` on.
    pub(crate) fn from(&self, first: ObjectId) -> impl Iterator<Item = &Fork> {
        self.all.range(first..).map(|(_, (fork, _))| fork)
    }

    /// The fork whose range has `object`.
    pub(crate) fn of(&self, object: ObjectId) -> Option<Fork> {
        let (_, (fork, _)) = self.all.range(..=object).next_back()?;
        fork.range().contains(&object).then_some(*fork)
    }

    /// The live fork whose top is `index`.
    pub(crate) fn with_top(&self, index: ObjectId) -> Option<Fork> {
        self.of(index).filter(|fork| fork.top() == index && fork.stage == Stage::Live)
    }

    /// Whether `object` is in the range of a fork that has been discarded.
    pub(crate) fn is_discarded(&self, object: ObjectId) -> bool {
        object.is_forked()
            && self.of(object).is_some_and(|fork| matches!(fork.stage, Stage::Discarded(_)))
    }

    /// How many forks lie beneath `fork`, itself included.
    pub(crate) fn depth_of(&self, fork: &Fork) -> usize {
        let inner = self.all.range(fork.inner_range()).map(|(_, inner)| inner);
        let beneath = inner.filter(|(inner, _)| inner.born <= fork.at);
        1 + beneath.map(|(_, depth)| *depth).max().unwrap_or(0)
    }

    /// Sets or removes the fork that starts at `first`, and returns what was there.
    pub(crate) fn set(&mut self, first: ObjectId, fork: Option<Fork>) -> Option<Fork> {
        let old = self.all.remove(&first).map(|(old, _)| old);
        let pays =
            |fork: Option<Fork>| usize::from(fork.is_some_and(|fork| fork.kept_bytes.is_some()));
        self.payers = self.payers + pays(fork) - pays(old);
        for (top, at) in old.iter().flat_map(pins_of) {
            self.pins.remove(&(top, at, first));
            self.instants.remove(&(at, first));
        }
        if let Some(fork) = fork {
            for (top, at) in pins_of(&fork) {
                self.pins.insert((top, at, first));
                self.instants.insert((at, first));
            }
            self.all.insert(first, (fork, self.depth_of(&fork)));
            if old.is_none_or(|old| old.base != fork.base) {
                self.ancestries = Cache::default();
            }
        } else {
            // Its numbers may be used again.
            self.needs.remove(&first);
            (self.links, self.members) = Default::default();
        }
        old
    }

    /// The latest instant of any pin, or zero.
    pub(crate) fn latest_pin(&self) -> Instant {
        self.instants.last().map_or(Instant::default(), |(at, _)| *at)
    }

    /// Whether any pin has its instant within `span`.
    pub(crate) fn any_pin_in(&self, span: &Range<Instant>) -> bool {
        let first = self.instants.range((span.start, ObjectId::default())..).next();
        first.is_some_and(|(at, _)| *at < span.end)
    }

    /// The forks that pin the tree of `top` at an instant within `span`.
    pub(crate) fn pinning(
        &self,
        top: ObjectId,
        span: Range<Instant>,
    ) -> impl Iterator<Item = ObjectId> {
        let pins = self.pins.range((top, span.start, ObjectId::default())..);
        pins.take_while(move |pin| pin.0 == top && pin.1 < span.end).map(|pin| pin.2)
    }

    /// Who needs the fork that starts at `first`, and so its pins.
    pub(crate) fn need(&self, first: ObjectId) -> NeededBy {
        self.needs.get(&first).copied().unwrap_or(NeededBy::Pinned)
    }
}
