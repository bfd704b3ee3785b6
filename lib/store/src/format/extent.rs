//! The extent: a catalog record that maps consecutive pages of a file to consecutive blocks.
//!
//! Invariants: an extent has from 1 to [`EXTENT_BLOCKS_MAX`] blocks. Each data block is owned by
//! exactly one extent, of the present or of the past, although others may borrow it.

use crate::base::block::{BLOCK_BYTES, Checksum};
use crate::base::encoding::{encode, take};
use crate::base::error::{Damage, Refusal, Result};
use crate::base::units::{BlockNo, Instant, ObjectId, PageNo, Run};
use crate::format::cylinder_map::{BlockOwner, Intention};
use crate::format::key::{Field, Key, Parts, Space};
use borsh::{BorshDeserialize, BorshSerialize};
use std::ops::Range;

/// The most blocks in one extent. A longer run takes several, so that the checksums fit in a node.
pub(crate) const EXTENT_BLOCKS_MAX: u32 = 128;

/// Whether an extent's blocks are its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum Ownership {
    /// The extent owns the blocks, and they are freed with it.
    Own,
    /// The blocks belong to the same pages of this other file, of which ours is a clone. They stay
    /// allocated for as long as they are borrowed.
    Borrowed(ObjectId),
    /// The blocks have been freed, although an instant can still see the extent. Reading them is an
    /// error.
    Erased,
}

/// An extent, decoded from its key and its value.
#[derive(Clone, Debug)]
pub(crate) struct Extent {
    /// The first page of the file that it maps.
    pub first: PageNo,
    /// The block that holds that page.
    pub start: BlockNo,
    /// When its data was written.
    pub birth: Instant,
    pub ownership: Ownership,
    /// The checksum of each block, which also gives the extent's length. It is never empty.
    pub sums: Vec<Checksum>,
}

impl Extent {
    /// Extents are keyed by their last page, so the first key at or after this one is the extent
    /// that holds `page`, if any does.
    pub(crate) fn key_for(object: ObjectId, page: PageNo) -> Key {
        Key::object(object, Field::Extent).numbered(page.0)
    }

    /// The key of this extent as a record of the file `object`.
    pub(crate) fn key(&self, object: ObjectId) -> Key {
        Self::key_for(object, PageNo(self.pages().end - 1))
    }

    /// The record's value: `birth[8] start[8] ownership sums`.
    pub(crate) fn value(&self) -> Vec<u8> {
        let mut value = Vec::with_capacity(29 + 4 * self.sums.len());
        encode(&(self.birth, self.start, self.ownership, &self.sums), &mut value);
        value
    }

    /// Decodes a catalog record into its file and its extent. Returns `None` if the record is not
    /// an extent in the space `Object`.
    pub(crate) fn from_record(key: &[u8], mut value: &[u8]) -> Result<Option<(ObjectId, Self)>> {
        let Some(parts @ Parts { space: Space::Object, field: Field::Extent, .. }) = Parts::of(key)
        else {
            return Ok(None);
        };
        // Borsh would decode the checksums one at a time, which takes ten times as long.
        let (birth, start, ownership, count): (_, _, _, u32) = take(&mut value)?;
        let sums = value.as_chunks().0.get(..count as usize).unwrap_or_default();
        let sums = Vec::from_iter(sums.iter().map(|&bytes| Checksum::from_bytes(bytes)));
        let last = parts.number().filter(|&last| last <= i64::MAX as u64 / BLOCK_BYTES);
        let first = last.and_then(|last| (last + 1).checked_sub(sums.len() as u64));
        match first {
            Some(first) if !sums.is_empty() && sums.len() <= EXTENT_BLOCKS_MAX as usize => Ok(
                Some((parts.object, Self { first: PageNo(first), start, birth, ownership, sums })),
            ),
            _ => Err(Damage::Malformed("an extent is out of range").into()),
        }
    }

    /// The numbers of the pages that it maps.
    pub(crate) fn pages(&self) -> Range<u64> {
        self.first.0..self.first.0 + self.sums.len() as u64
    }

    /// The blocks that it maps them to.
    pub(crate) fn run(&self) -> Run {
        Run { start: self.start, len: self.sums.len() as u32 }
    }

    /// The block and checksum of one of the extent's pages.
    pub(crate) fn locate(&self, page: u64) -> (BlockNo, Checksum) {
        let index = page - self.first.0;
        (self.start.plus(index), self.sums[index as usize])
    }

    /// The part of the extent that lies within `pages`.
    pub(crate) fn clipped(&self, pages: Range<u64>) -> Option<Self> {
        let (first, end) = (pages.start.max(self.first.0), pages.end.min(self.pages().end));
        (first < end).then(|| Self {
            first: PageNo(first),
            start: self.locate(first).0,
            birth: self.birth,
            ownership: self.ownership,
            sums: self.sums[(first - self.first.0) as usize..(end - self.first.0) as usize]
                .to_vec(),
        })
    }

    /// This extent of `file`, as another file has it that borrows its blocks.
    pub(crate) fn lent_by(self, file: ObjectId) -> Result<Self> {
        match self.ownership {
            Ownership::Own => Ok(Self { ownership: Ownership::Borrowed(file), ..self }),
            Ownership::Borrowed(_) => Ok(self),
            Ownership::Erased => Err(Refusal::Gone.into()),
        }
    }

    /// This extent of `file`, as a fork that was made at `birth` inherits it.
    pub(crate) fn inherited_from(self, file: ObjectId, birth: Instant) -> Self {
        let is_own = self.ownership == Ownership::Own;
        Self {
            birth,
            ownership: if is_own { Ownership::Borrowed(file) } else { self.ownership },
            ..self
        }
    }

    /// How many blocks it owns: all of them, or none if they are borrowed or erased.
    pub(crate) fn own_blocks(&self) -> u64 {
        if self.ownership == Ownership::Own { self.sums.len() as u64 } else { 0 }
    }

    /// Whether the two name any of the same blocks.
    pub(crate) fn shares_blocks(&self, other: &Self) -> bool {
        self.start < other.run().end() && other.start < self.run().end()
    }

    /// The intention that records these blocks in the cylinder map as `object`'s. `death` is set
    /// for an extent of the past. Use it only for an extent that owns its blocks.
    pub(crate) fn claim(&self, object: ObjectId, death: Option<Instant>) -> Intention {
        let owner = BlockOwner::File { object, page: self.first, birth: self.birth, death };
        Intention::allocate(self.start, owner, self.sums.clone())
    }
}
