//! The allocator. It hands out blocks from a pool of cylinders that have been preallocated whole on
//! the host, so that writing to such a block cannot fail for lack of space. `engine::supply`
//! decides which cylinders are in the pool.
//!
//! Data fills a cylinder from the bottom and catalog nodes from the top, so that a checkpoint does
//! not put nodes in the middle of a growing file.
//!
//! Invariants:
//! - A freed block stays taken here until a checkpoint has ended, because the one before may need
//!   it.
//! - A cylinder stays in the pool while it has allocations that its map on the disk does not show.
//! - Each count of free blocks equals the number of clear bits that it stands for.

use crate::base::units::{BlockNo, CylinderNo, Run};
use crate::format::cylinder_map::Bitmap;
use crate::format::geometry::Geometry;
use std::{collections::BTreeMap, ops::Range};

/// The longest free run that a search asks for. One of 1 MiB is good enough for any file.
const RUN_BLOCKS_AMPLE: u32 = 256;

/// The free space of one cylinder in the pool. Offsets count blocks from the cylinder's start.
struct Cylinder {
    /// Set for each block that cannot be handed out: it is in use, was freed since the last
    /// checkpoint, or is not in the data area.
    taken: Bitmap,
    free: u32,
    /// No block at or above this offset is free.
    ceiling: usize,
    /// No free run is longer than this, so a search for more can be skipped.
    longest: u32,
    /// Whether blocks have been taken since the last checkpoint began.
    busy: bool,
}

impl Cylinder {
    /// Marks blocks as taken. Some may be taken already.
    fn take(&mut self, offsets: Range<u32>) {
        let bits = &mut self.taken[offsets.start as usize..offsets.end as usize];
        self.free -= bits.count_zeros() as u32;
        bits.fill(true);
        self.busy = true;
    }

    /// How many consecutive blocks are free from `start` on, up to `most`.
    fn free_len(&self, start: u32, most: u32) -> u32 {
        let end = self.taken.len().min(start as usize + most as usize);
        self.taken[start as usize..end].leading_zeros() as u32
    }

    /// Finds the first free run of `len` blocks at or after `from`.
    fn find(&mut self, from: u32, len: u32) -> Option<u32> {
        let (mut at, mut longest) = (from, 0);
        if len > self.longest {
            return None;
        }
        while let Some(gap) = self.taken[at as usize..].first_zero() {
            let start = at + gap as u32;
            let found = self.free_len(start, len);
            if found == len {
                return Some(start);
            }
            (at, longest) = (start + found, longest.max(found));
        }
        if from == 0 {
            self.longest = longest;
        }
        None
    }
}

/// The cylinders that blocks can be allocated from now.
pub(crate) struct Pool {
    geometry: Geometry,
    /// The blocks of the whole image that can hold data or nodes.
    data_blocks: u64,
    cylinders: BTreeMap<CylinderNo, Cylinder>,
    /// The free blocks of all the cylinders in the pool.
    free: u64,
    /// The cylinder and the offset where the last data allocation ended. The next search starts
    /// there.
    cursor: (CylinderNo, u32),
}

impl Pool {
    /// An empty pool.
    pub(crate) fn new(geometry: Geometry) -> Self {
        Self {
            geometry,
            data_blocks: geometry.data_blocks(),
            cylinders: BTreeMap::new(),
            free: 0,
            cursor: (CylinderNo(0), 0),
        }
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The blocks of the whole image that can hold data or nodes, in the pool or not.
    pub(crate) fn data_blocks(&self) -> u64 {
        self.data_blocks
    }

    /// The free blocks of the cylinders in the pool. The image may have more outside it.
    pub(crate) fn free_blocks(&self) -> u64 {
        self.free
    }

    pub(crate) fn contains(&self, cylinder: CylinderNo) -> bool {
        self.cylinders.contains_key(&cylinder)
    }

    /// The blocks of a cylinder that cannot be handed out, if the cylinder is in the pool.
    pub(crate) fn taken(&self, cylinder: CylinderNo) -> Option<&Bitmap> {
        self.cylinders.get(&cylinder).map(|cylinder| &cylinder.taken)
    }

    /// Each cylinder, its free blocks, and whether it may leave the pool.
    pub(crate) fn cylinders(&self) -> impl Iterator<Item = (CylinderNo, u32, bool)> {
        self.cylinders.iter().map(|(&number, cylinder)| (number, cylinder.free, !cylinder.busy))
    }

    /// Adds a cylinder that has been preallocated. `taken` is the bitmap from its map.
    pub(crate) fn admit(&mut self, number: CylinderNo, mut taken: Bitmap) {
        debug_assert!(!self.contains(number), "a cylinder joins the pool twice");
        let data = self.geometry.data(number);
        taken[..data.start as usize].fill(true);
        taken[data.end as usize..].fill(true);
        let free = taken.count_zeros() as u32;
        self.free += u64::from(free);
        let cylinder = Cylinder { ceiling: taken.len(), taken, free, longest: free, busy: false };
        self.cylinders.insert(number, cylinder);
    }

    /// Takes a cylinder out of the pool. [`Self::cylinders`] must have said that it may leave.
    pub(crate) fn dismiss(&mut self, number: CylinderNo) {
        debug_assert!(
            self.cylinders.get(&number).is_none_or(|cylinder| !cylinder.busy),
            "a cylinder leaves the pool with allocations that its map lacks"
        );
        self.free -= self.cylinders.remove(&number).map_or(0, |cylinder| u64::from(cylinder.free));
    }

    /// Adopts a larger geometry, in which the last cylinder may have become longer.
    pub(crate) fn grow(&mut self, geometry: Geometry) {
        let last = CylinderNo(self.geometry.cylinders() - 1);
        let added = self.geometry.data(last).end..geometry.data(last).end;
        (self.geometry, self.data_blocks) = (geometry, geometry.data_blocks());
        self.release(geometry.run(last, added));
    }

    /// Notes that a checkpoint has begun, which will write all allocations so far to the maps.
    pub(crate) fn settle(&mut self) {
        debug_assert_eq!(
            self.free,
            self.cylinders.values().map(|c| u64::from(c.free)).sum::<u64>()
        );
        self.cylinders.values_mut().for_each(|cylinder| cylinder.busy = false);
    }

    /// Marks a run as taken, if its cylinder is in the pool.
    pub(crate) fn claim(&mut self, run: Run) {
        let Some((number, offsets)) = self.geometry.locate(run) else { return };
        if let Some(cylinder) = self.cylinders.get_mut(&number) {
            let before = cylinder.free;
            cylinder.take(offsets);
            self.free -= u64::from(before - cylinder.free);
        }
    }

    /// Makes a run available again, if its cylinder is in the pool.
    pub(crate) fn release(&mut self, run: Run) {
        let Some((number, offsets)) = self.geometry.locate(run) else { return };
        if let Some(cylinder) = self.cylinders.get_mut(&number) {
            let bits = &mut cylinder.taken[offsets.start as usize..offsets.end as usize];
            let freed = bits.count_ones() as u32;
            bits.fill(false);
            cylinder.free += freed;
            cylinder.longest = cylinder.free;
            cylinder.ceiling = cylinder.ceiling.max(offsets.end as usize);
            self.free += u64::from(freed);
        }
    }

    /// Allocates a run of up to `len` blocks for a file. The run may be shorter, and is `None` only
    /// if the pool is full.
    ///
    /// It starts at `goal` if that block is free, so that the file stays contiguous. Otherwise it
    /// is the first free run that is long enough, or failing that about the longest.
    pub(crate) fn allocate_data(&mut self, goal: Option<BlockNo>, len: u32) -> Option<Run> {
        // First try to leave 1/128 of each cylinder free, so that a node's two copies can still go
        // to different cylinders. If that fails, leave no margin.
        let margins = [self.geometry.cylinder_blocks / 128, 0];
        let (number, start, margin) = margins.into_iter().find_map(|margin| {
            let place = self.at_goal(goal, margin).or_else(|| self.find_run(len, margin));
            place.map(|(number, start)| (number, start, margin))
        })?;
        let cylinder = self.cylinders.get(&number)?;
        let end = start + cylinder.free_len(start, len.min(cylinder.free - margin));
        let run = self.geometry.run(number, start..end);
        self.claim(run);
        self.cursor = (number, end);
        Some(run)
    }

    /// Like [`Self::allocate_data`] with no goal, but never in the cylinder `avoid`.
    pub(crate) fn allocate_outside(&mut self, avoid: Option<CylinderNo>, len: u32) -> Option<Run> {
        let avoided = avoid.and_then(|avoid| self.cylinders.remove_entry(&avoid));
        let run = self.allocate_data(None, len);
        self.cylinders.extend(avoided);
        run
    }

    /// The cylinder and the offset of `goal`, if it is free and its cylinder has more than `margin`
    /// free blocks.
    fn at_goal(&self, goal: Option<BlockNo>, margin: u32) -> Option<(CylinderNo, u32)> {
        let (number, offsets) = self.geometry.locate(Run::single(goal?))?;
        let cylinder = self.cylinders.get(&number)?;
        let free = cylinder.free > margin && !cylinder.taken[offsets.start as usize];
        free.then_some((number, offsets.start))
    }

    /// Finds the start of a free run of `len` blocks, halving `len` until there is one. It looks
    /// first after the last allocation, and then from the start of each cylinder.
    fn find_run(&mut self, len: u32, margin: u32) -> Option<(CylinderNo, u32)> {
        let (here, offset) = self.cursor;
        let mut len = len.min(RUN_BLOCKS_AMPLE);
        while len > 0 {
            let find = |number: CylinderNo, cylinder: &mut Cylinder, from: u32| {
                let roomy = cylinder.free >= margin + len;
                roomy.then(|| cylinder.find(from, len)).flatten().map(|start| (number, start))
            };
            let ahead = self.cylinders.get_mut(&here).and_then(|c| find(here, c, offset));
            let found =
                ahead.or_else(|| self.cylinders.iter_mut().find_map(|(&n, c)| find(n, c, 0)));
            if found.is_some() {
                return found;
            }
            len /= 2;
        }
        None
    }

    /// Takes two blocks for a node, on different cylinders unless only one has room.
    pub(crate) fn allocate_node(&mut self) -> Option<[BlockNo; 2]> {
        let first = self.allocate_top(None)?;
        let second = self.allocate_top(Some(first.0)).or_else(|| self.allocate_top(None))?;
        Some([first.1, second.1])
    }

    /// Takes the highest free block of the first cylinder that has one, other than `avoid`.
    fn allocate_top(&mut self, avoid: Option<CylinderNo>) -> Option<(CylinderNo, BlockNo)> {
        let mut cylinders = self.cylinders.iter_mut();
        let (&number, cylinder) = cylinders.find(|(n, c)| c.free > 0 && Some(**n) != avoid)?;
        cylinder.ceiling = cylinder.taken[..cylinder.ceiling].last_zero()?;
        let offset = cylinder.ceiling as u32;
        cylinder.take(offset..offset + 1);
        self.free -= 1;
        Some((number, self.geometry.block(number, offset)))
    }
}
