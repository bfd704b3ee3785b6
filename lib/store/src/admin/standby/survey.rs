//! Finds which blocks a returning standby still has, by comparing its cylinder maps with ours. No
//! file data is read, so the time depends on how many cylinders have changed.
//!
//! Invariant: the standby's maps are read only before it receives writes, which overwrite them.

use crate::base::error::Result;
use crate::base::units::{BlockNo, CylinderNo};
use crate::cylinders::maps::CylinderMaps;
use crate::device::disk::Disk;
use crate::device::volume::{Health, ReadMode, Replica, Volume};
use crate::format::cylinder_map::{Bitmap, MapEntry, PageRef};
use crate::format::superblock::Superblock;
use std::{collections::BTreeMap, sync::Arc};

/// What the standby has of one cylinder that differs.
pub(super) struct Difference {
    /// Our map's header when the two were compared.
    header: PageRef,
    /// The blocks of file data that have the same owner, birth and checksum in both maps.
    same: Bitmap,
}

impl Difference {
    pub(super) fn has(&self, offset: u32) -> bool {
        self.same.get(offset as usize).is_some_and(|bit| *bit)
    }
}

pub(super) struct Survey {
    /// `None` if the standby has no checkpoint to go by.
    theirs: Option<CylinderMaps>,
    /// A cylinder that is not listed is the same on both, maps included.
    pub differences: BTreeMap<CylinderNo, Difference>,
}

impl Survey {
    pub(super) fn new(disk: &Arc<dyn Disk>, former: Option<&Superblock>) -> Self {
        let replica = Replica::new(Default::default(), disk.clone(), Health::Current);
        let volume = Arc::new(Volume::new(vec![replica]));
        // A line of their table that cannot be read counts as an empty cylinder.
        let theirs = former.map(|superblock| CylinderMaps::load(volume, superblock).0);
        Self { theirs, differences: BTreeMap::new() }
    }

    /// How many blocks the standby may lack.
    pub(super) fn lacking_blocks(&self, ours: &CylinderMaps) -> u64 {
        let lacking = self.differences.iter().map(|(&cylinder, difference)| {
            u64::from(ours.summary(cylinder).taken)
                .saturating_sub(difference.same.count_ones() as u64)
        });
        lacking.sum()
    }

    /// Their maps, if those cover the cylinder.
    fn theirs(&self, cylinder: CylinderNo) -> Option<&CylinderMaps> {
        self.theirs.as_ref().filter(|maps| cylinder.0 < maps.geometry.cylinders())
    }

    /// Compares a cylinder, unless our map is as it was when that was last done. Returns whether it
    /// has found a new difference. One that `is_pooled` always differs: commits write to it before
    /// its map shows that.
    pub(super) fn update(
        &mut self,
        ours: &mut CylinderMaps,
        cylinder: CylinderNo,
        is_pooled: bool,
    ) -> Result<bool> {
        let header = ours.summary(cylinder).header;
        let theirs = self.theirs(cylinder);
        let their_header = theirs.map_or(PageRef::Blank, |maps| maps.summary(cylinder).header);
        let is_known = match self.differences.get(&cylinder) {
            Some(difference) => difference.header == header,
            None => header == their_header && !is_pooled,
        };
        if is_known {
            return Ok(false);
        }
        let mut same = Bitmap::new();
        if let Some(theirs) = theirs.filter(|_| their_header != PageRef::Blank)
            && let Ok(their_entries) = entries(theirs, cylinder)
        {
            let own = ours.rebuilding_if_damaged(cylinder, |maps| entries(maps, cylinder))?;
            let first = ours.geometry.block(cylinder, 0);
            same.resize(ours.geometry.cylinder_blocks as usize, false);
            for (block, entry) in own.iter().filter(|(_, entry)| entry.owner.data().is_some()) {
                same.set((block.0 - first.0) as usize, their_entries.get(block) == Some(entry));
            }
        }
        self.differences.insert(cylinder, Difference { header, same });
        Ok(true)
    }
}

/// The entries of all the blocks in use in a cylinder.
fn entries(maps: &CylinderMaps, cylinder: CylinderNo) -> Result<BTreeMap<BlockNo, MapEntry>> {
    let header = maps.read_header(cylinder, ReadMode::FirstGood)?;
    let mut all = BTreeMap::new();
    for number in 0..maps.geometry.map_pages() {
        let page = maps.read_page(cylinder, &header, number, ReadMode::FirstGood)?;
        let taken =
            page.taken(number).filter(|(offset, _)| *offset < maps.geometry.cylinder_blocks);
        all.extend(taken.map(|(offset, entry)| (maps.geometry.block(cylinder, offset), entry)));
    }
    Ok(all)
}
