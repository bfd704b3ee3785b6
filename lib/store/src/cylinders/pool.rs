//! The allocator: the free blocks of those cylinders that the host has granted in full.
//!
//! Data fills a cylinder from the bottom and catalog nodes from the top, so that a checkpoint does
//! not break a growing file's run.

use crate::base::units::{BlockNo, CylinderNo, Run};
use crate::format::cylinder_map::Bitmap;
use crate::format::geometry::Geometry;
use std::{collections::BTreeMap, ops::Range};

/// A free run of this many blocks is long enough to start any file in.
const RUN_BLOCKS_AMPLE: u32 = 256;

struct Cylinder {
    /// Set for blocks that are allocated, that are intending either way, or that are not data.
    taken: Bitmap,
    free: u32,
    /// No block at or above this offset is free.
    ceiling: usize,
    /// No free run is longer than this.
    longest: u32,
    /// Whether it has intentions to allocate that no checkpoint has taken up.
    busy: bool,
}

impl Cylinder {
    fn take(&mut self, offsets: Range<u32>) {
        let bits = &mut self.taken[offsets.start as usize..offsets.end as usize];
        self.free -= bits.count_zeros() as u32;
        bits.fill(true);
        self.busy = true;
    }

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

pub(crate) struct Pool {
    geometry: Geometry,
    /// The blocks of the whole image that can hold data or nodes.
    data_blocks: u64,
    cylinders: BTreeMap<CylinderNo, Cylinder>,
    free: u64,
    /// Where the last data run ended.
    rover: (CylinderNo, u32),
}

impl Pool {
    pub(crate) fn new(geometry: Geometry) -> Self {
        Self {
            geometry,
            data_blocks: geometry.data_blocks(),
            cylinders: BTreeMap::new(),
            free: 0,
            rover: (CylinderNo(0), 0),
        }
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The blocks of the whole image that can hold data or nodes, in the pool or not.
    pub(crate) fn data_blocks(&self) -> u64 {
        self.data_blocks
    }

    pub(crate) fn free_blocks(&self) -> u64 {
        self.free
    }

    pub(crate) fn contains(&self, cylinder: CylinderNo) -> bool {
        self.cylinders.contains_key(&cylinder)
    }

    pub(crate) fn taken(&self, cylinder: CylinderNo) -> Option<&Bitmap> {
        self.cylinders.get(&cylinder).map(|cylinder| &cylinder.taken)
    }

    /// Each cylinder, its free blocks, and whether it may leave the pool.
    pub(crate) fn members(&self) -> impl Iterator<Item = (CylinderNo, u32, bool)> {
        self.cylinders.iter().map(|(&number, cylinder)| (number, cylinder.free, !cylinder.busy))
    }

    pub(crate) fn admit(&mut self, number: CylinderNo, mut taken: Bitmap) {
        let data = self.geometry.data(number);
        taken[..data.start as usize].fill(true);
        taken[data.end as usize..].fill(true);
        let free = taken.count_zeros() as u32;
        self.free += u64::from(free);
        let cylinder = Cylinder { ceiling: taken.len(), taken, free, longest: free, busy: false };
        self.cylinders.insert(number, cylinder);
    }

    pub(crate) fn dismiss(&mut self, number: CylinderNo) {
        self.free -= self.cylinders.remove(&number).map_or(0, |cylinder| u64::from(cylinder.free));
    }

    /// Adopts a larger geometry, in which the last cylinder may have become longer.
    pub(crate) fn grow(&mut self, geometry: Geometry) {
        let last = CylinderNo(self.geometry.cylinders() - 1);
        let added = self.geometry.data(last).end..geometry.data(last).end;
        (self.geometry, self.data_blocks) = (geometry, geometry.data_blocks());
        self.release(geometry.run(last, added));
    }

    /// Notes that a checkpoint has taken up all intentions so far.
    pub(crate) fn settle(&mut self) {
        debug_assert_eq!(
            self.free,
            self.cylinders.values().map(|c| u64::from(c.free)).sum::<u64>()
        );
        self.cylinders.values_mut().for_each(|cylinder| cylinder.busy = false);
    }

    /// Marks a run as taken.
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

    /// Takes up to `len` blocks for a file: at `goal` if that is free, and otherwise at the start
    /// of the nearest run that holds them all, or failing that the longest.
    pub(crate) fn allocate_data(&mut self, goal: Option<BlockNo>, len: u32) -> Option<Run> {
        // While it can, data leaves a little of each cylinder for the copies of nodes.
        let margins = [self.geometry.cylinder_blocks / 128, 0];
        let (number, start, margin) = margins.into_iter().find_map(|margin| {
            let place = self.at_goal(goal, margin).or_else(|| self.longest_run(len, margin));
            place.map(|(number, start)| (number, start, margin))
        })?;
        let cylinder = self.cylinders.get(&number)?;
        let end = start + cylinder.free_len(start, len.min(cylinder.free - margin));
        let run = self.geometry.run(number, start..end);
        self.claim(run);
        self.rover = (number, end);
        Some(run)
    }

    /// Like [`Self::allocate_data`], but anywhere other than in one cylinder.
    pub(crate) fn allocate_outside(&mut self, avoid: CylinderNo, len: u32) -> Option<Run> {
        let avoided = self.cylinders.remove(&avoid);
        let run = self.allocate_data(None, len);
        self.cylinders.extend(avoided.map(|cylinder| (avoid, cylinder)));
        run
    }

    fn at_goal(&self, goal: Option<BlockNo>, margin: u32) -> Option<(CylinderNo, u32)> {
        let (number, offsets) = self.geometry.locate(Run::single(goal?))?;
        let cylinder = self.cylinders.get(&number)?;
        let free = cylinder.free > margin && !cylinder.taken[offsets.start as usize];
        free.then_some((number, offsets.start))
    }

    fn longest_run(&mut self, len: u32, margin: u32) -> Option<(CylinderNo, u32)> {
        let (here, offset) = self.rover;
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
