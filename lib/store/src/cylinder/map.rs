//! The pages of a cylinder map, and the intentions that change them.
//!
//! A chain of checksums runs from the superblock to a table page, to a cylinder's header, to its
//! map pages. Each link also says which of the page's two places is current.

use crate::{
    BlockNo, Checksum, Damage, Instant, ObjectId, Page, PageNo, Result, Run,
    block::{decode, encode},
    geometry::{ENTRIES_PER_PAGE, Geometry, Side},
};
use bitvec::vec::BitVec;
use borsh::{BorshDeserialize, BorshSerialize};

const ENTRY_BYTES: usize = 41;

/// One bit for each block of a cylinder, set if the block is taken.
pub type Bitmap = BitVec<u64>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum State {
    #[default]
    Free,
    Allocated,
    IntendingToAllocate,
    IntendingToFree,
}

impl State {
    /// What a checkpoint makes of this state.
    fn performed(self) -> Self {
        match self {
            Self::Allocated | Self::IntendingToAllocate => Self::Allocated,
            Self::Free | Self::IntendingToFree => Self::Free,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Owner {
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
pub struct Entry {
    pub state: State,
    pub sum: Checksum,
    pub owner: Owner,
}

impl Entry {
    pub fn is_taken(self) -> bool {
        self.state != State::Free
    }
}

/// A run of blocks that is changing hands.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Intention {
    state: State,
    pub run: Run,
    /// The owner of the first block.
    owner: Owner,
    pub sums: Vec<Checksum>,
}

impl Intention {
    pub fn allocate(start: BlockNo, owner: Owner, sums: Vec<Checksum>) -> Self {
        let run = Run { start, len: sums.len() as u32 };
        Self { state: State::IntendingToAllocate, run, owner, sums }
    }

    pub fn free(run: Run) -> Self {
        Self { state: State::IntendingToFree, run, owner: Owner::Nobody, sums: Vec::new() }
    }

    /// The same entries, for blocks that are allocated already and only change their owner.
    #[must_use]
    pub fn relabelling(self) -> Self {
        Self { state: State::Allocated, ..self }
    }

    /// Whether the blocks are new, and so must be written.
    pub fn brings_data(&self) -> bool {
        self.state == State::IntendingToAllocate
    }

    pub fn allocates(&self) -> bool {
        self.state.performed() == State::Allocated
    }

    /// The entry of the run's block number `index`, once the intention is performed.
    pub fn entry(&self, index: u32) -> Entry {
        let mut owner = self.owner;
        if let Owner::File { page, .. } = &mut owner {
            page.0 = page.0.saturating_add(index.into());
        }
        let sum = self.sums.get(index as usize).copied().unwrap_or_default();
        Entry { state: self.state.performed(), sum, owner }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum PageRef {
    /// Never written, or all free.
    #[default]
    Blank,
    A(Checksum),
    B(Checksum),
}

impl PageRef {
    pub fn current(self) -> Option<(Side, Checksum)> {
        match self {
            Self::Blank => None,
            Self::A(sum) => Some((Side::A, sum)),
            Self::B(sum) => Some((Side::B, sum)),
        }
    }

    /// Points at `page` in the place that is not current, and returns that place.
    pub fn flip(&mut self, page: &Page) -> Side {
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
pub struct Summary {
    pub header: PageRef,
    pub taken: u16,
    /// Whether the host has granted all of the cylinder.
    pub granted: bool,
}

/// The first page of a cylinder's map.
pub struct Header {
    pub taken: Bitmap,
    pub pages: Vec<PageRef>,
}

impl Header {
    pub fn blank(geometry: Geometry) -> Self {
        Self {
            taken: Bitmap::repeat(false, geometry.cylinder_blocks as usize),
            pages: vec![PageRef::Blank; geometry.map_pages() as usize],
        }
    }

    pub fn decode(page: &Page, geometry: Geometry) -> Result<Self> {
        let (words, pages): (Vec<u64>, Vec<PageRef>) = decode(page)?;
        let header = Self { taken: Bitmap::from_vec(words), pages };
        let fits = header.taken.len() == geometry.cylinder_blocks as usize
            && header.pages.len() == geometry.map_pages() as usize;
        if fits { Ok(header) } else { Err(Damage::Malformed("a map has the wrong size").into()) }
    }

    pub fn encode(&self) -> Page {
        Page::encoding(&(self.taken.as_raw_slice(), &self.pages))
    }

    /// Whether every block that a map page describes is free.
    pub fn is_blank(&self, page: u32) -> bool {
        let start = (page * ENTRIES_PER_PAGE) as usize;
        self.taken[start..self.taken.len().min(start + ENTRIES_PER_PAGE as usize)].not_any()
    }
}

/// The entries of consecutive blocks. Its methods take a block's offset in its cylinder.
#[derive(Clone)]
pub struct MapPage(pub Page);

impl Default for MapPage {
    fn default() -> Self {
        Self(Page::zeroed())
    }
}

impl MapPage {
    pub fn get(&self, offset: u32) -> Entry {
        decode(&self.0[Self::place(offset)..]).unwrap_or_default()
    }

    pub fn set(&mut self, offset: u32, entry: Entry) {
        let mut place = &mut self.0.bytes_mut()[Self::place(offset)..][..ENTRY_BYTES];
        place.fill(0);
        encode(&entry, &mut place);
    }

    /// The taken blocks of this page, which is number `page` of its map.
    pub fn taken(&self, page: u32) -> impl Iterator<Item = (u32, Entry)> {
        let offsets = page * ENTRIES_PER_PAGE..(page + 1) * ENTRIES_PER_PAGE;
        offsets.map(|offset| (offset, self.get(offset))).filter(|(_, entry)| entry.is_taken())
    }

    fn place(offset: u32) -> usize {
        (offset % ENTRIES_PER_PAGE) as usize * ENTRY_BYTES
    }
}
