//! Where everything lies in an image.
//!
//! The image is a row of cylinders, the last perhaps short. Each begins with a fixed head:
//!
//! ```text
//! superblock | table page A, B | map header A, B | map pages A | map pages B | log | data ...
//! ```
//!
//! Only some cylinders use their superblock and table blocks, and only the first has the log.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::{OpenError, Result};
use crate::base::units::{BlockNo, CylinderNo, Run};
use borsh::{BorshDeserialize, BorshSerialize};
use std::ops::{Range, RangeInclusive};

/// Blocks described by one page of a cylinder map.
pub(crate) const ENTRIES_PER_PAGE: u32 = 99;
/// Cylinders described by one page of the cylinder table.
pub(crate) const CYLINDERS_PER_PAGE: u32 = 500;
const TABLE_PAGES_MAX: u32 = 512;
const SUPERBLOCK_CYLINDERS: [u32; 3] = [0, 2, 4];
const CYLINDER_BLOCKS_LOG2: RangeInclusive<u32> = 8..=14;
const CYLINDERS_MIN: u64 = 8;
const LOG_BLOCKS_MAX: u64 = 8192;
pub(crate) const SIZE_BYTES_MIN: u64 =
    (CYLINDERS_MIN << *CYLINDER_BLOCKS_LOG2.start()) * BLOCK_BYTES;

/// Which of its two places a map page is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    A = 0,
    B = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Geometry {
    pub blocks: u64,
    pub cylinder_blocks: u32,
    pub log_blocks: u32,
}

impl Geometry {
    pub(crate) fn for_size(size_bytes: u64) -> Result<Self, OpenError> {
        let blocks = size_bytes / BLOCK_BYTES;
        let log2 = (blocks / CYLINDERS_MIN).max(1).ilog2();
        let log2 = log2.clamp(*CYLINDER_BLOCKS_LOG2.start(), *CYLINDER_BLOCKS_LOG2.end());
        let log_blocks = (blocks / 64).min(LOG_BLOCKS_MAX) as u32;
        let geometry = Self { blocks, cylinder_blocks: 1 << log2, log_blocks };
        // A new image is bounded by the largest cylinders, not by those that this size would get.
        let largest = Self { cylinder_blocks: 1 << CYLINDER_BLOCKS_LOG2.end(), ..geometry };
        largest.resized(size_bytes).map(|_| geometry)
    }

    pub(crate) fn resized(self, size_bytes: u64) -> Result<Self, OpenError> {
        let max = self.blocks_max() * BLOCK_BYTES;
        if !(SIZE_BYTES_MIN..=max).contains(&size_bytes) {
            return Err(OpenError::BadSize { asked: size_bytes, min: SIZE_BYTES_MIN, max });
        }
        Ok(Self { blocks: size_bytes / BLOCK_BYTES, ..self })
    }

    fn blocks_max(self) -> u64 {
        u64::from(TABLE_PAGES_MAX * CYLINDERS_PER_PAGE) * u64::from(self.cylinder_blocks)
    }

    pub(crate) fn is_valid(self) -> bool {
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

    pub(crate) fn table_pages(self) -> u32 {
        self.cylinders().div_ceil(CYLINDERS_PER_PAGE)
    }

    pub(crate) fn map_pages(self) -> u32 {
        self.cylinder_blocks.div_ceil(ENTRIES_PER_PAGE)
    }

    fn head_blocks(self) -> u32 {
        5 + 2 * self.map_pages()
    }

    pub(crate) fn block(self, cylinder: CylinderNo, offset: u32) -> BlockNo {
        BlockNo(u64::from(cylinder.0) * u64::from(self.cylinder_blocks) + u64::from(offset))
    }

    pub(crate) fn run(self, cylinder: CylinderNo, offsets: Range<u32>) -> Run {
        Run { start: self.block(cylinder, offsets.start), len: offsets.end - offsets.start }
    }

    /// The cylinder and the offsets in it of a run, if that lies wholly among its data blocks.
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

    pub(crate) fn data_blocks(self) -> u64 {
        self.all_cylinders().map(|cylinder| self.data(cylinder).len() as u64).sum()
    }

    pub(crate) fn log(self) -> Run {
        Run { start: BlockNo(self.head_blocks().into()), len: self.log_blocks }
    }

    pub(crate) fn superblocks(self) -> [BlockNo; 3] {
        SUPERBLOCK_CYLINDERS.map(|cylinder| self.block(CylinderNo(cylinder), 0))
    }

    /// Where a superblock may be when the geometry is unknown. After block 0 they descend, so that
    /// the true copies are met before any block in which a client could have forged one.
    pub(crate) fn superblock_candidates() -> impl Iterator<Item = BlockNo> {
        let powers = CYLINDER_BLOCKS_LOG2.start() + 1..=CYLINDER_BLOCKS_LOG2.end() + 2;
        [BlockNo(0)].into_iter().chain(powers.rev().map(|log2| BlockNo(1 << log2)))
    }

    pub(crate) fn table_page(self, page: u32, side: Side) -> BlockNo {
        self.block(CylinderNo(page * CYLINDERS_PER_PAGE), 1 + side as u32)
    }

    pub(crate) fn map_header(self, cylinder: CylinderNo, side: Side) -> BlockNo {
        self.block(cylinder, 3 + side as u32)
    }

    pub(crate) fn map_page(self, cylinder: CylinderNo, page: u32, side: Side) -> BlockNo {
        self.block(cylinder, 5 + side as u32 * self.map_pages() + page)
    }
}
