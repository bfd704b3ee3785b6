//! The record of a fork, and how it numbers its objects.
//!
//! A fork is a copy of a tree that is not written down. It is given a range of object numbers, with
//! one for each number that its *source*, the tree as it was at one instant, could hold. An object
//! in that range *inherits* the records of the corresponding object of the source, until it
//! replaces them with its own. Objects that are made in the fork later have ordinary numbers.
//!
//! Invariants: the ranges of forks do not overlap, and a source's instant is before its fork's
//! birth.

use crate::base::units::{Instant, ObjectId};
use crate::format::key::{Field, Key, Space};
use borsh::{BorshDeserialize, BorshSerialize};
use std::ops::Range;

/// Whether a fork is still in use, and if not, since when.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum Stage {
    Live,
    /// Its top has lost its last edge. All its objects are dead, and only history shows them.
    Discarded(Instant),
    /// It has moved to another member, and only portals are left of it.
    Moved(Instant),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Fork {
    /// The start of its range, which also identifies it.
    pub first: ObjectId,
    /// The source's ordinary numbers are below this. They correspond to the start of the range.
    pub ordinary: u64,
    /// The source's numbers that belong to other forks: the least, and how many from there on.
    /// They correspond to the rest of the range.
    pub inner: (ObjectId, u64),
    /// The index that it is a copy of.
    pub origin: ObjectId,
    /// The instant at which it copied that.
    pub at: Instant,
    /// Whether that instant is of automatic history, which has no data of scratch files.
    pub hides_scratch: bool,
    /// When it was made. This is the birth of every inherited record.
    pub born: Instant,
    /// The instant since which its changes count: its birth, or what was last merged.
    pub base: Instant,
    /// The account of the objects that still inherit their attributes.
    pub account: Option<ObjectId>,
    /// If it pays for the data that only it keeps alive, how much its account has been charged.
    /// Such a fork cannot be used to escape a quota.
    pub kept_bytes: Option<u64>,
    pub stage: Stage,
}

impl Fork {
    /// The key of the record of the fork whose range starts at `first`.
    pub(crate) fn key(first: ObjectId) -> Key {
        Key::new(Space::Fork, first, Field::Main)
    }

    /// The key of the record that says which object of the origin a merge made from `object`.
    pub(crate) fn counterpart_key(&self, object: ObjectId) -> Key {
        Key::new(Space::Fork, self.first, Field::Back).numbered(object.0)
    }

    /// Whether a record from the disk keeps the invariants, as far as it alone can show.
    pub(crate) fn is_valid(&self) -> bool {
        let numbers = [self.first.0, self.ordinary, self.inner.0.0, self.inner.1];
        numbers.iter().all(|&number| number <= ObjectId::MAX.0)
            && self.first.is_forked()
            && self.range().end <= ObjectId::MAX
            && self.up(self.origin).is_some()
            && self.at < self.born
    }

    /// The numbers of the objects that it inherits.
    pub(crate) fn range(&self) -> Range<ObjectId> {
        self.first..ObjectId(self.first.0 + self.ordinary + self.inner.1)
    }

    /// The numbers of other forks that its source may hold.
    pub(crate) fn inner_range(&self) -> Range<ObjectId> {
        self.inner.0..ObjectId(self.inner.0.0 + self.inner.1)
    }

    /// Whether its source may hold objects of `other`.
    pub(crate) fn builds_on(&self, other: &Self) -> bool {
        self.inner_range().contains(&other.first) && other.life().contains(&self.at)
    }

    /// The fork's number for an object of the source.
    pub(crate) fn up(&self, id: ObjectId) -> Option<ObjectId> {
        let offset = match id.0 {
            number if number < self.ordinary => number,
            number if self.inner_range().contains(&id) => number - self.inner.0.0 + self.ordinary,
            _ => return None,
        };
        Some(ObjectId(self.first.0 + offset))
    }

    /// The source's number for an object in the fork's range.
    pub(crate) fn down(&self, id: ObjectId) -> ObjectId {
        debug_assert!(self.range().contains(&id), "the object is not of this fork");
        let offset = id.0 - self.first.0;
        ObjectId(offset.checked_sub(self.ordinary).map_or(offset, |inner| self.inner.0.0 + inner))
    }

    /// The index that clients see as the fork.
    pub(crate) fn top(&self) -> ObjectId {
        self.up(self.origin).unwrap_or(self.first)
    }

    /// The instants that can see it.
    pub(crate) fn life(&self) -> Range<Instant> {
        match self.stage {
            Stage::Live => self.born..Instant::NEVER,
            Stage::Discarded(end) | Stage::Moved(end) => self.born..end,
        }
    }
}
