//! The pages of a cylinder map, and the intentions that change them.
//!
//! A cylinder's map says of each of its blocks whether it is in use, who owns it, and what its
//! checksum is. The maps on the disk describe the last checkpoint. An allocation or a freeing since
//! then is an [`Intention`], which is kept in the log and in memory until the next checkpoint.
//!
//! A chain of checksums runs from the superblock to a table page, to a cylinder's header, to its
//! map pages. Each of these pages has two places on the disk, and a checkpoint writes to the one
//! that is not current. Each link of the chain is a [`PageRef`], which says which place is current.

use crate::base::block::{Checksum, Page};
use crate::base::encoding::{decode, encode};
use crate::base::error::{Damage, Result};
use crate::base::node_pointer::NodePointer;
use crate::base::units::{BlockNo, Instant, ObjectId, PageNo, Run};
use crate::format::geometry::{ENTRIES_PER_PAGE, Geometry, Side};
use bitvec::vec::BitVec;
use borsh::{BorshDeserialize, BorshSerialize};

/// The room for one [`MapEntry`] in a map page, which is the size of the longest encoding.
const ENTRY_BYTES: usize = 41;

/// One bit for each block of a cylinder, set if the block is taken.
pub(crate) type Bitmap = BitVec<u64>;

/// Whether a block is in use. The maps hold only the first two states; the others are for
/// intentions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum BlockState {
    #[default]
    Free,
    Allocated,
    /// Allocated since the last checkpoint.
    IntendingToAllocate,
    /// Freed since the last checkpoint, which may still need it. It cannot be reused yet.
    IntendingToFree,
}

impl BlockState {
    /// The state that the block has once a checkpoint has applied the intention.
    fn performed(self) -> Self {
        match self {
            Self::Allocated | Self::IntendingToAllocate => Self::Allocated,
            Self::Free | Self::IntendingToFree => Self::Free,
        }
    }
}

/// What a block holds. The catalog has the same facts, so either can be rebuilt from the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum BlockOwner {
    /// The block is free.
    #[default]
    Nobody,
    /// One copy of a catalog node; `twin` is the other.
    Catalog { twin: BlockNo },
    /// One page of a file, with the lifetime of its extent. `death` is set if the block belongs to
    /// the file's history and not to its present contents.
    File { object: ObjectId, page: PageNo, birth: Instant, death: Option<Instant> },
    /// Block number `index` of a compressed unit. The other fields are those of the extent that
    /// owns it, whose first page is `page`. In the present, `death` is [`Instant::NEVER`].
    Unit { object: ObjectId, page: PageNo, birth: Instant, death: Instant, mapped: u16, index: u8 },
}

impl BlockOwner {
    /// The file and the page, if the block holds file data.
    pub(crate) fn data(self) -> Option<(ObjectId, PageNo)> {
        match self {
            Self::File { object, page, .. } | Self::Unit { object, page, .. } => {
                Some((object, page))
            }
            Self::Nobody | Self::Catalog { .. } => None,
        }
    }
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

/// A change to the map entries of a run of blocks, which the next checkpoint will apply.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Intention {
    state: BlockState,
    pub run: Run,
    /// The owner of the first block. For a file, each later block holds the next page.
    owner: BlockOwner,
    /// The checksum of each block. It is empty if the run is being freed.
    pub sums: Vec<Checksum>,
}

impl Intention {
    /// Allocates one block for each of `sums`, from `start` on.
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

    /// Turns an allocation into an update of blocks that are allocated and written already, as when
    /// an extent moves to the past or to another file.
    #[must_use]
    pub(crate) fn relabelling(self) -> Self {
        Self { state: BlockState::Allocated, ..self }
    }

    /// Whether the blocks are newly allocated, so that their data is written along with the
    /// intention.
    pub(crate) fn is_new_allocation(&self) -> bool {
        self.state == BlockState::IntendingToAllocate
    }

    /// Whether the blocks are in use afterwards. That is so for all but a freeing.
    pub(crate) fn allocates(&self) -> bool {
        self.state.performed() == BlockState::Allocated
    }

    /// The entry of the run's block number `index`, once the intention is performed.
    pub(crate) fn entry(&self, index: u32) -> MapEntry {
        let mut owner = self.owner;
        match &mut owner {
            BlockOwner::File { page, .. } => page.0 = page.0.saturating_add(index.into()),
            BlockOwner::Unit { index: own, .. } => *own = index as u8,
            BlockOwner::Nobody | BlockOwner::Catalog { .. } => {}
        }
        let sum = self.sums.get(index as usize).copied().unwrap_or_default();
        MapEntry { state: self.state.performed(), sum, owner }
    }
}

/// A pointer to a page that has two places, A and B: which of them is current, and its checksum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum PageRef {
    /// There is no page to read: it was never written, or all the blocks that it describes are
    /// free.
    #[default]
    Blank,
    A(Checksum),
    B(Checksum),
}

impl PageRef {
    /// The current place and its checksum, unless the page is blank.
    pub(crate) fn current(self) -> Option<(Side, Checksum)> {
        match self {
            Self::Blank => None,
            Self::A(sum) => Some((Side::A, sum)),
            Self::B(sum) => Some((Side::B, sum)),
        }
    }

    /// Switches to the place that is not current, and records the checksum of `page`. Returns that
    /// place, to which the caller must write the page.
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

/// A cylinder's line in the cylinder table.
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct CylinderSummary {
    pub header: PageRef,
    /// How many of its blocks are allocated.
    pub taken: u16,
    /// Whether the whole cylinder has been preallocated on the host.
    pub is_preallocated: bool,
}

/// The first page of a cylinder's map. It is all that the allocator needs to read.
pub(crate) struct MapHeader {
    pub taken: Bitmap,
    /// A pointer to each of the map's pages of entries.
    pub pages: Vec<PageRef>,
}

impl MapHeader {
    /// The header of an empty cylinder.
    pub(crate) fn blank(geometry: Geometry) -> Self {
        Self {
            taken: Bitmap::repeat(false, geometry.cylinder_blocks as usize),
            pages: vec![PageRef::Blank; geometry.map_pages() as usize],
        }
    }

    /// Decodes a header, and checks that its sizes are those of `geometry`.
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

/// The entries of 99 consecutive blocks. Its methods take a block's offset in its cylinder, and the
/// caller must have picked the page that covers that offset.
#[derive(Clone)]
pub(crate) struct MapPage(pub Page);

impl Default for MapPage {
    fn default() -> Self {
        Self(Page::zeroed())
    }
}

impl MapPage {
    /// A block's entry. One that does not decode reads as free.
    pub(crate) fn get(&self, offset: u32) -> MapEntry {
        decode(&self.0[Self::place(offset)..]).unwrap_or_default()
    }

    pub(crate) fn set(&mut self, offset: u32, entry: MapEntry) {
        let mut place = &mut self.0.bytes_mut()[Self::place(offset)..][..ENTRY_BYTES];
        place.fill(0);
        encode(&entry, &mut place);
    }

    /// The offset and the entry of each block in use. `page` is this page's number in its map.
    pub(crate) fn taken(&self, page: u32) -> impl Iterator<Item = (u32, MapEntry)> {
        let offsets = page * ENTRIES_PER_PAGE..(page + 1) * ENTRIES_PER_PAGE;
        offsets.map(|offset| (offset, self.get(offset))).filter(|(_, entry)| entry.is_taken())
    }

    /// Where a block's entry starts in its page, in bytes.
    fn place(offset: u32) -> usize {
        (offset % ENTRIES_PER_PAGE) as usize * ENTRY_BYTES
    }
}
