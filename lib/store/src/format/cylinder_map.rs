//! The pages of a cylinder map, and the intentions that change them.
//!
//! A chain of checksums runs from the superblock to a table page, to a cylinder's header, to its
//! map pages. Each link also says which of the page's two places is current.

use crate::base::block::{Checksum, Page};
use crate::base::encoding::{decode, encode};
use crate::base::error::{Damage, Result};
use crate::base::node_pointer::NodePointer;
use crate::base::units::{BlockNo, Instant, ObjectId, PageNo, Run};
use crate::format::geometry::{ENTRIES_PER_PAGE, Geometry, Side};
use bitvec::vec::BitVec;
use borsh::{BorshDeserialize, BorshSerialize};

const ENTRY_BYTES: usize = 41;

/// One bit for each block of a cylinder, set if the block is taken.
pub(crate) type Bitmap = BitVec<u64>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum BlockState {
    #[default]
    Free,
    Allocated,
    IntendingToAllocate,
    IntendingToFree,
}

impl BlockState {
    /// What a checkpoint makes of this state.
    fn performed(self) -> Self {
        match self {
            Self::Allocated | Self::IntendingToAllocate => Self::Allocated,
            Self::Free | Self::IntendingToFree => Self::Free,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum BlockOwner {
    #[default]
    Nobody,
    /// One copy of a catalog node; `twin` is the other.
    Catalog {
        twin: BlockNo,
    },
    File {
        object: ObjectId,
        page: PageNo,
        birth: Instant,
        death: Option<Instant>,
    },
}

/// What the map knows of one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct MapEntry {
    pub state: BlockState,
    pub sum: Checksum,
    pub owner: BlockOwner,
}

impl MapEntry {
    pub(crate) fn is_taken(self) -> bool {
        self.state != BlockState::Free
    }
}

/// A run of blocks that is changing hands.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Intention {
    state: BlockState,
    pub run: Run,
    /// The owner of the first block.
    owner: BlockOwner,
    pub sums: Vec<Checksum>,
}

impl Intention {
    pub(crate) fn allocate(start: BlockNo, owner: BlockOwner, sums: Vec<Checksum>) -> Self {
        let run = Run { start, len: sums.len() as u32 };
        Self { state: BlockState::IntendingToAllocate, run, owner, sums }
    }

    pub(crate) fn free(run: Run) -> Self {
        Self {
            state: BlockState::IntendingToFree,
            run,
            owner: BlockOwner::Nobody,
            sums: Vec::new(),
        }
    }

    /// Allocates the two copies of a catalog node. The entry of each names the other.
    pub(crate) fn allocate_node(pointer: NodePointer) -> [Self; 2] {
        let [a, b] = pointer.blocks;
        [(a, b), (b, a)].map(|(block, twin)| {
            Self::allocate(block, BlockOwner::Catalog { twin }, vec![pointer.sum])
        })
    }

    /// Frees the two copies of a catalog node.
    pub(crate) fn free_node(pointer: NodePointer) -> [Self; 2] {
        pointer.blocks.map(|block| Self::free(Run::single(block)))
    }

    /// The same entries, for blocks that are allocated already and only change their owner.
    #[must_use]
    pub(crate) fn relabelling(self) -> Self {
        Self { state: BlockState::Allocated, ..self }
    }

    /// Whether the blocks are new, and so must be written.
    pub(crate) fn brings_data(&self) -> bool {
        self.state == BlockState::IntendingToAllocate
    }

    pub(crate) fn allocates(&self) -> bool {
        self.state.performed() == BlockState::Allocated
    }

    /// The entry of the run's block number `index`, once the intention is performed.
    pub(crate) fn entry(&self, index: u32) -> MapEntry {
        let mut owner = self.owner;
        if let BlockOwner::File { page, .. } = &mut owner {
            page.0 = page.0.saturating_add(index.into());
        }
        let sum = self.sums.get(index as usize).copied().unwrap_or_default();
        MapEntry { state: self.state.performed(), sum, owner }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum PageRef {
    /// Never written, or all free.
    #[default]
    Blank,
    A(Checksum),
    B(Checksum),
}

impl PageRef {
    pub(crate) fn current(self) -> Option<(Side, Checksum)> {
        match self {
            Self::Blank => None,
            Self::A(sum) => Some((Side::A, sum)),
            Self::B(sum) => Some((Side::B, sum)),
        }
    }

    /// Points at `page` in the place that is not current, and returns that place.
    pub(crate) fn flip(&mut self, page: &Page) -> Side {
        let sum = Checksum::of(page);
        let side;
        (*self, side) = match self {
            Self::A(_) => (Self::B(sum), Side::B),
            _ => (Self::A(sum), Side::A),
        };
        side
    }
}

/// A cylinder's line in the table.
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct CylinderSummary {
    pub header: PageRef,
    pub taken: u16,
    /// Whether the host has granted all of the cylinder.
    pub is_preallocated: bool,
}

/// The first page of a cylinder's map.
pub(crate) struct MapHeader {
    pub taken: Bitmap,
    pub pages: Vec<PageRef>,
}

impl MapHeader {
    pub(crate) fn blank(geometry: Geometry) -> Self {
        Self {
            taken: Bitmap::repeat(false, geometry.cylinder_blocks as usize),
            pages: vec![PageRef::Blank; geometry.map_pages() as usize],
        }
    }

    pub(crate) fn decode(page: &Page, geometry: Geometry) -> Result<Self> {
        let (words, pages): (Vec<u64>, Vec<PageRef>) = decode(page)?;
        let header = Self { taken: Bitmap::from_vec(words), pages };
        let fits = header.taken.len() == geometry.cylinder_blocks as usize
            && header.pages.len() == geometry.map_pages() as usize;
        if fits { Ok(header) } else { Err(Damage::Malformed("a map has the wrong size").into()) }
    }

    pub(crate) fn encode(&self) -> Page {
        Page::encoding(&(self.taken.as_raw_slice(), &self.pages))
    }

    /// Whether every block that a map page describes is free.
    pub(crate) fn is_blank(&self, page: u32) -> bool {
        let start = (page * ENTRIES_PER_PAGE) as usize;
        self.taken[start..self.taken.len().min(start + ENTRIES_PER_PAGE as usize)].not_any()
    }
}

/// The entries of consecutive blocks. Its methods take a block's offset in its cylinder.
#[derive(Clone)]
pub(crate) struct MapPage(pub Page);

impl Default for MapPage {
    fn default() -> Self {
        Self(Page::zeroed())
    }
}

impl MapPage {
    pub(crate) fn get(&self, offset: u32) -> MapEntry {
        decode(&self.0[Self::place(offset)..]).unwrap_or_default()
    }

    pub(crate) fn set(&mut self, offset: u32, entry: MapEntry) {
        let mut place = &mut self.0.bytes_mut()[Self::place(offset)..][..ENTRY_BYTES];
        place.fill(0);
        encode(&entry, &mut place);
    }

    /// The taken blocks of this page, which is number `page` of its map.
    pub(crate) fn taken(&self, page: u32) -> impl Iterator<Item = (u32, MapEntry)> {
        let offsets = page * ENTRIES_PER_PAGE..(page + 1) * ENTRIES_PER_PAGE;
        offsets.map(|offset| (offset, self.get(offset))).filter(|(_, entry)| entry.is_taken())
    }

    fn place(offset: u32) -> usize {
        (offset % ENTRIES_PER_PAGE) as usize * ENTRY_BYTES
    }
}
