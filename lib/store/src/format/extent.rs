//! The extent: a catalog record that maps consecutive pages of a file to consecutive blocks.
//!
//! A *plain* extent has a block for each page. A compressed one maps some or all of the pages of a
//! [unit](crate::base::unit). An overwrite leaves a unit's blocks as they are, and splits only the
//! extent. The parts are *siblings*, and whichever dies last owns the unit.
//!
//! Invariants: an extent has from 1 to [`EXTENT_BLOCKS_MAX`] pages. Each data block is owned by
//! exactly one extent, of the present or of the past, although others may use it.

use crate::base::block::{BLOCK_BYTES, Checksum};
use crate::base::encoding::{encode, take};
use crate::base::error::{Damage, Refusal, Result};
use crate::base::unit::{UNIT_PAGES, window};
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
    /// The blocks are a unit that a sibling owns: an extent of the same file with the same birth,
    /// which lives at least as long.
    Sibling,
}

/// What a compressed extent knows of its unit.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Unit {
    /// How many pages the unit holds.
    pages: u8,
    /// In the owner, a bit for each page of the window that it maps, or that a sibling with the same
    /// death does. The cylinder map has this too, so that a repair can make those extents again.
    mapped: u16,
    /// The checksum of each block as it is stored.
    pub sums: Vec<Checksum>,
}

impl Unit {
    /// It maps nothing until [`Extent::appoint_owner`] is called.
    pub(crate) fn new(pages: u8, sums: Vec<Checksum>) -> Self {
        Self { pages, mapped: 0, sums }
    }
}

/// An extent, decoded from its key and its value.
#[derive(Clone, Debug)]
pub(crate) struct Extent {
    /// The first page of the file that it maps.
    pub first: PageNo,
    /// The block that holds that page, or the first of its unit.
    pub start: BlockNo,
    /// When its data was written.
    pub birth: Instant,
    pub ownership: Ownership,
    /// The checksum of each page, which also gives the extent's length. It is never empty.
    pub sums: Vec<Checksum>,
    /// Present if it is compressed.
    pub unit: Option<Unit>,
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

    /// The record's value: `birth[8] start[8] ownership sums`, and then any unit.
    pub(crate) fn value(&self) -> Vec<u8> {
        let mut value = Vec::with_capacity(29 + 4 * self.sums.len());
        encode(&(self.birth, self.start, self.ownership, &self.sums), &mut value);
        self.unit.iter().for_each(|unit| encode(unit, &mut value));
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
        let mut rest = value.get(4 * sums.len()..).unwrap_or_default();
        let unit = (!rest.is_empty()).then(|| take(&mut rest)).transpose()?;
        let extent =
            first.map(|first| Self { first: PageNo(first), start, birth, ownership, sums, unit });
        let extent = extent.filter(Self::is_valid);
        Ok(Some((parts.object, extent.ok_or(Damage::Malformed("an extent is out of range"))?)))
    }

    fn is_valid(&self) -> bool {
        let fits = match &self.unit {
            Some(unit) => {
                self.pages().end <= window(self.first.0).end
                    && (1..UNIT_PAGES as usize).contains(&unit.sums.len())
            }
            None => self.ownership != Ownership::Sibling,
        };
        fits && (1..=EXTENT_BLOCKS_MAX as usize).contains(&self.sums.len())
    }

    /// The numbers of the pages that it maps.
    pub(crate) fn pages(&self) -> Range<u64> {
        self.first.0..self.first.0 + self.sums.len() as u64
    }

    /// The pages at which another extent may use the same blocks.
    pub(crate) fn reach(&self) -> Range<u64> {
        if self.unit.is_some() { window(self.first.0) } else { self.pages() }
    }

    /// The checksum of each block as it is stored.
    pub(crate) fn stored_sums(&self) -> &[Checksum] {
        self.unit.as_ref().map_or(&self.sums, |unit| &unit.sums)
    }

    /// The blocks that it maps its pages to. For a compressed extent, that is the whole unit.
    pub(crate) fn run(&self) -> Run {
        Run { start: self.start, len: self.stored_sums().len() as u32 }
    }

    /// The block and checksum of one of the extent's pages. In a unit, that is a
    /// [virtual block](BlockNo::in_unit).
    pub(crate) fn locate(&self, page: u64) -> (BlockNo, Checksum) {
        let index = page - self.first.0;
        let block = match self.unit {
            Some(_) => self.start.in_unit(page % UNIT_PAGES),
            None => self.start.plus(index),
        };
        (block, self.sums[index as usize])
    }

    /// The part of the extent that lies within `pages`. Each part of a compressed extent names the
    /// whole unit, so before parts are recorded, [`Self::appoint_owner`] must choose among them.
    pub(crate) fn clipped(&self, pages: Range<u64>) -> Option<Self> {
        let (first, end) = (pages.start.max(self.first.0), pages.end.min(self.pages().end));
        (first < end).then(|| Self {
            first: PageNo(first),
            start: if self.unit.is_some() { self.start } else { self.locate(first).0 },
            unit: self.unit.clone(),
            birth: self.birth,
            ownership: self.ownership,
            sums: self.sums[(first - self.first.0) as usize..(end - self.first.0) as usize]
                .to_vec(),
        })
    }

    /// Makes the first of some siblings, which all have the same death, the owner of their unit.
    pub(crate) fn appoint_owner(siblings: &mut [Self]) {
        let pages = siblings.iter().flat_map(Self::pages);
        let mapped = pages.fold(0, |mapped, page| mapped | 1 << (page % UNIT_PAGES));
        siblings.iter_mut().for_each(|sibling| sibling.ownership = Ownership::Sibling);
        if let Some(Self { ownership, unit: Some(unit), .. }) = siblings.first_mut() {
            (*ownership, unit.mapped) = (Ownership::Own, mapped);
        }
    }

    /// Whether its file wrote the data, and still has it.
    pub(crate) fn is_original(&self) -> bool {
        matches!(self.ownership, Ownership::Own | Ownership::Sibling)
    }

    /// Whether two extents of one file are parts of what was one compressed extent.
    pub(crate) fn is_sibling_of(&self, other: &Self) -> bool {
        (self.unit.is_some() && other.unit.is_some())
            && (self.start, self.birth) == (other.start, other.birth)
            && self.is_original()
    }

    fn owned_unit(&self) -> Option<&Unit> {
        self.unit.as_ref().filter(|_| self.ownership == Ownership::Own)
    }

    /// If it owns a unit, the pages from its first to the last that its siblings map.
    pub(crate) fn unit_span(&self) -> Option<Range<u64>> {
        let end = window(self.first.0).end - u64::from(self.owned_unit()?.mapped.leading_zeros());
        Some(self.first.0..end.max(self.pages().end))
    }

    /// Whether it owns a unit of which some pages have been overwritten or freed.
    pub(crate) fn owns_partial_unit(&self) -> bool {
        self.owned_unit().is_some_and(|unit| unit.mapped.count_ones() < unit.pages.into())
    }

    /// Whether it owns a unit that takes as many blocks as the pages that are left of it would.
    pub(crate) fn owns_wasteful_unit(&self) -> bool {
        self.owned_unit().is_some_and(|unit| unit.mapped.count_ones() as usize <= unit.sums.len())
    }

    /// How many more blocks it would own if it were plain. The sum over siblings can be negative.
    pub(crate) fn saved_blocks(&self) -> i64 {
        if self.is_original() { self.sums.len() as i64 - self.own_blocks() as i64 } else { 0 }
    }

    /// This extent of `file`, as another file has it that borrows its blocks.
    pub(crate) fn lent_by(self, file: ObjectId) -> Result<Self> {
        match self.ownership {
            Ownership::Own | Ownership::Sibling => {
                Ok(Self { ownership: Ownership::Borrowed(file), ..self })
            }
            Ownership::Borrowed(_) => Ok(self),
            Ownership::Erased => Err(Refusal::Gone.into()),
        }
    }

    /// This extent of `file`, as a fork that was made at `birth` inherits it.
    pub(crate) fn inherited_from(self, file: ObjectId, birth: Instant) -> Self {
        let is_own = self.is_original();
        Self {
            birth,
            ownership: if is_own { Ownership::Borrowed(file) } else { self.ownership },
            ..self
        }
    }

    /// How many blocks it owns: all of them, or none.
    pub(crate) fn own_blocks(&self) -> u64 {
        if self.ownership == Ownership::Own { self.run().len.into() } else { 0 }
    }

    /// Whether the two name any of the same blocks.
    pub(crate) fn shares_blocks(&self, other: &Self) -> bool {
        self.start < other.run().end() && other.start < self.run().end()
    }

    /// The intention that records these blocks in the cylinder map as `object`'s. `death` is set
    /// for an extent of the past. Use it only for an extent that owns its blocks.
    pub(crate) fn claim(&self, object: ObjectId, death: Option<Instant>) -> Intention {
        let (page, birth) = (self.first, self.birth);
        let owner = match self.unit {
            Some(Unit { mapped, .. }) => {
                let death = death.unwrap_or(Instant::NEVER);
                BlockOwner::Unit { object, page, birth, death, mapped, index: 0 }
            }
            None => BlockOwner::File { object, page, birth, death },
        };
        Intention::allocate(self.start, owner, self.stored_sums().to_vec())
    }
}
