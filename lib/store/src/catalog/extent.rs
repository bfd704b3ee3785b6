//! A record of a file's object map: consecutive pages in consecutive blocks.

use super::key::{Field, Key, Parts, Space};
use crate::{
    BLOCK_BYTES, BlockNo, Checksum, Damage, Instant, ObjectId, PageNo, Result, Run,
    block::{decode, encode},
    cylinder::{Intention, Owner},
};
use std::ops::Range;

/// A longer run takes several records, so that its checksums fit in a node.
pub const EXTENT_BLOCKS_MAX: u32 = 128;

#[derive(Clone, Debug)]
pub struct Extent {
    pub first: PageNo,
    pub start: BlockNo,
    pub birth: Instant,
    /// One for each block; never empty.
    pub sums: Vec<Checksum>,
}

impl Extent {
    /// Extents are keyed by their last page, so the first key at or after this one is the extent
    /// that holds `page`, if any does.
    pub fn key_for(object: ObjectId, page: PageNo) -> Key {
        Key::object(object, Field::Extent).numbered(page.0)
    }

    pub fn key(&self, object: ObjectId) -> Key {
        Self::key_for(object, PageNo(self.pages().end - 1))
    }

    pub fn value(&self) -> Vec<u8> {
        let mut value = Vec::with_capacity(20 + 4 * self.sums.len());
        encode(&(self.birth, self.start, &self.sums), &mut value);
        value
    }

    /// Decodes a catalog record, if it is an extent.
    pub fn from_record(key: &[u8], value: &[u8]) -> Result<Option<(ObjectId, Self)>> {
        let Some(parts @ Parts { space: Space::Object, field: Field::Extent, .. }) = Parts::of(key)
        else {
            return Ok(None);
        };
        let (birth, start, sums): (_, _, Vec<_>) = decode(value)?;
        let last = parts.number().filter(|&last| last <= i64::MAX as u64 / BLOCK_BYTES);
        let first = last.and_then(|last| (last + 1).checked_sub(sums.len() as u64));
        match first {
            Some(first) if !sums.is_empty() && sums.len() <= EXTENT_BLOCKS_MAX as usize => {
                Ok(Some((parts.object, Self { first: PageNo(first), start, birth, sums })))
            }
            _ => Err(Damage::Malformed("an extent is out of range").into()),
        }
    }

    pub fn pages(&self) -> Range<u64> {
        self.first.0..self.first.0 + self.sums.len() as u64
    }

    pub fn run(&self) -> Run {
        Run { start: self.start, len: self.sums.len() as u32 }
    }

    /// The block and checksum of one of the extent's pages.
    pub fn locate(&self, page: u64) -> (BlockNo, Checksum) {
        let index = page - self.first.0;
        (self.start.plus(index), self.sums[index as usize])
    }

    /// The part of the extent that lies within `pages`.
    pub fn clipped(&self, pages: Range<u64>) -> Option<Self> {
        let (first, end) = (pages.start.max(self.first.0), pages.end.min(self.pages().end));
        (first < end).then(|| Self {
            first: PageNo(first),
            start: self.locate(first).0,
            birth: self.birth,
            sums: self.sums[(first - self.first.0) as usize..(end - self.first.0) as usize]
                .to_vec(),
        })
    }

    /// What the cylinder map records for these blocks.
    pub fn claim(&self, object: ObjectId) -> Intention {
        let owner = Owner::File { object, page: self.first, birth: self.birth, death: None };
        Intention::allocate(self.start, owner, self.sums.clone())
    }
}
