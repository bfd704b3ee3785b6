//! Where everything lies in an image.
//!
//! The image is a row of equal regions called cylinders, of which the last may be short. Each
//! begins with a fixed head:
//!
//! ```text
//! superblock | table page A, B | map header A, B | map pages A | map pages B | log | data ...
//! ```
//!
//! Only cylinders 0, 2 and 4 use their superblock, only every 500th uses its table pages, and only
//! the first has the log. A and B are two places for the same page. An "offset" is a block's number
//! within its cylinder.
//!
//! Invariants: the sizes of a cylinder and of the log are fixed when the image is formatted, so
//! growing an image moves nothing.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::{OpenError, Result};
use crate::base::units::{BlockNo, CylinderNo, Run};
use borsh::{BorshDeserialize, BorshSerialize};
use std::ops::{Range, RangeInclusive};

/// Blocks described by one page of a cylinder map.
pub(crate) const ENTRIES_PER_PAGE: u32 = 99;
/// Cylinders described by one page of the cylinder table.
pub(crate) const CYLINDERS_PER_PAGE: u32 = 500;
/// The most pages in the cylinder table. The superblock must have room for a pointer to each.
const TABLE_PAGES_MAX: u32 = 512;
/// The cylinders whose first block is a copy of the superblock.
const SUPERBLOCK_CYLINDERS: [u32; 3] = [0, 2, 4];
/// A cylinder has from 256 to 16,384 blocks, which is 1 to 64 MiB.
const CYLINDER_BLOCKS_LOG2: RangeInclusive<u32> = 8..=14;
const CYLINDERS_MIN: u64 = 8;
/// The log takes 1/64 of a new image, but no more than this, which is 32 MiB.
const LOG_BLOCKS_MAX: u64 = 8192;
/// The smallest image: 8 cylinders of 1 MiB.
pub(super) const SIZE_BYTES_MIN: u64 =
    (CYLINDERS_MIN << *CYLINDER_BLOCKS_LOG2.start()) * BLOCK_BYTES;

/// Which of its two places a map page is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    A = 0,
    B = 1,
}

/// The three sizes from which every place in an image is worked out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Geometry {
    /// The size of the whole image.
    pub blocks: u64,
    pub cylinder_blocks: u32,
    pub log_blocks: u32,
}

impl Geometry {
    /// The geometry of a new image. It gets the largest cylinders of which at least 8 fit.
    pub(crate) fn for_size(size_bytes: u64) -> Result<Self, OpenError> {
        let blocks = size_bytes / BLOCK_BYTES;
        let log2 = (blocks / CYLINDERS_MIN).max(1).ilog2();
        let log2 = log2.clamp(*CYLINDER_BLOCKS_LOG2.start(), *CYLINDER_BLOCKS_LOG2.end());
        let log_blocks = (blocks / 64).min(LOG_BLOCKS_MAX) as u32;
        let geometry = Self { blocks, cylinder_blocks: 1 << log2, log_blocks };
        // Check the size against the largest cylinders, so that an error gives the format's true
        // limit.
        let largest = Self { cylinder_blocks: 1 << CYLINDER_BLOCKS_LOG2.end(), ..geometry };
        largest.resized(size_bytes).map(|_| geometry)
    }

    /// The same layout for an image of another size.
    pub(crate) fn resized(self, size_bytes: u64) -> Result<Self, OpenError> {
        let max = self.blocks_max() * BLOCK_BYTES;
        if !(SIZE_BYTES_MIN..=max).contains(&size_bytes) {
            return Err(OpenError::BadSize { asked: size_bytes, min: SIZE_BYTES_MIN, max });
        }
        Ok(Self { blocks: size_bytes / BLOCK_BYTES, ..self })
    }

    /// The largest image that the cylinder table can describe with cylinders of this size.
    fn blocks_max(self) -> u64 {
        u64::from(TABLE_PAGES_MAX * CYLINDERS_PER_PAGE) * u64::from(self.cylinder_blocks)
    }

    /// Whether a geometry from the disk is within the format's limits. The other methods assume so.
    pub(super) fn is_valid(self) -> bool {
        self.cylinder_blocks.is_power_of_two()
            && CYLINDER_BLOCKS_LOG2.contains(&self.cylinder_blocks.ilog2())
            && (8..=self.cylinder_blocks / 2).contains(&self.log_blocks)
            && (CYLINDERS_MIN * u64::from(self.cylinder_blocks)..=self.blocks_max())
                .contains(&self.blocks)
    }

    pub(crate) fn size_bytes(self) -> u64 {
        self.blocks * BLOCK_BYTES
    }

    /// How many cylinders there are. A remnant with no room for data is not one.
    pub(crate) fn cylinders(self) -> u32 {
        (self.blocks - u64::from(self.head_blocks())).div_ceil(self.cylinder_blocks.into()) as u32
    }

    pub(crate) fn all_cylinders(self) -> impl Iterator<Item = CylinderNo> {
        (0..self.cylinders()).map(CylinderNo)
    }

    /// How many pages the cylinder table has.
    pub(crate) fn table_pages(self) -> u32 {
        self.cylinders().div_ceil(CYLINDERS_PER_PAGE)
    }

    /// How many pages of entries each cylinder's map has.
    pub(crate) fn map_pages(self) -> u32 {
        self.cylinder_blocks.div_ceil(ENTRIES_PER_PAGE)
    }

    /// The length of a cylinder's head without the log: a superblock, and two places each for a
    /// table page, the map header and every map page.
    fn head_blocks(self) -> u32 {
        5 + 2 * self.map_pages()
    }

    /// The block at an offset in a cylinder.
    pub(crate) fn block(self, cylinder: CylinderNo, offset: u32) -> BlockNo {
        BlockNo(u64::from(cylinder.0) * u64::from(self.cylinder_blocks) + u64::from(offset))
    }

    /// The blocks at a range of offsets in a cylinder.
    pub(crate) fn run(self, cylinder: CylinderNo, offsets: Range<u32>) -> Run {
        Run { start: self.block(cylinder, offsets.start), len: offsets.end - offsets.start }
    }

    /// The cylinder that a run is in, and its offsets there. Returns `None` unless the whole run is
    /// within the data blocks of one cylinder, so this also validates a run that was read from the
    /// disk.
    pub(crate) fn locate(self, run: Run) -> Option<(CylinderNo, Range<u32>)> {
        let cylinder = u32::try_from(run.start.0 / u64::from(self.cylinder_blocks)).ok()?;
        let start = (run.start.0 % u64::from(self.cylinder_blocks)) as u32;
        let end = start.checked_add(run.len)?;
        let data = (cylinder < self.cylinders()).then(|| self.data(CylinderNo(cylinder)))?;
        (data.start <= start && end <= data.end).then_some((CylinderNo(cylinder), start..end))
    }

    /// The offsets in a cylinder that can be allocated.
    pub(crate) fn data(self, cylinder: CylinderNo) -> Range<u32> {
        let log = if cylinder.0 == 0 { self.log_blocks } else { 0 };
        let left = self.blocks - self.block(cylinder, 0).0;
        self.head_blocks() + log..left.min(self.cylinder_blocks.into()) as u32
    }

    /// The blocks of a cylinder that come before its data.
    pub(crate) fn head(self, cylinder: CylinderNo) -> Run {
        self.run(cylinder, 0..self.data(cylinder).start)
    }

    /// How many blocks of the whole image can be allocated.
    pub(crate) fn data_blocks(self) -> u64 {
        self.all_cylinders().map(|cylinder| self.data(cylinder).len() as u64).sum()
    }

    /// The blocks of the log's ring.
    pub(crate) fn log(self) -> Run {
        Run { start: BlockNo(self.head_blocks().into()), len: self.log_blocks }
    }

    /// Where the three copies of the superblock are.
    pub(crate) fn superblocks(self) -> [BlockNo; 3] {
        SUPERBLOCK_CYLINDERS.map(|cylinder| self.block(CylinderNo(cylinder), 0))
    }

    /// Where a superblock may be, for any size of cylinder, in the order to try them.
    ///
    /// After block 0 come the powers of two, descending. Those above the true copies are the first
    /// blocks of later cylinders, which never hold file data. So a true copy is met before any data
    /// block in which a client could have forged one.
    pub(crate) fn superblock_candidates() -> impl Iterator<Item = BlockNo> {
        let powers = CYLINDER_BLOCKS_LOG2.start() + 1..=CYLINDER_BLOCKS_LOG2.end() + 2;
        [BlockNo(0)].into_iter().chain(powers.rev().map(|log2| BlockNo(1 << log2)))
    }

    /// One of the two places of a page of the cylinder table. It is in the first cylinder that the
    /// page describes.
    pub(crate) fn table_page(self, page: u32, side: Side) -> BlockNo {
        self.block(CylinderNo(page * CYLINDERS_PER_PAGE), 1 + side as u32)
    }

    /// One of the two places of a cylinder's map header.
    pub(crate) fn map_header(self, cylinder: CylinderNo, side: Side) -> BlockNo {
        self.block(cylinder, 3 + side as u32)
    }

    /// One of the two places of a page of a cylinder's map.
    pub(crate) fn map_page(self, cylinder: CylinderNo, page: u32, side: Side) -> BlockNo {
        debug_assert!(page < self.map_pages(), "a map has no such page");
        self.block(cylinder, 5 + side as u32 * self.map_pages() + page)
    }
}
