//! Works out what the cylinder maps should say, from the catalog of a checkpoint. The result is
//! used to rebuild damaged maps, and to check the others.

use crate::base::error::Result;
use crate::base::units::{BlockNo, CylinderNo};
use crate::btree::walk::{self, Visit};
use crate::device::volume::{ReadMode, Volume};
use crate::format::cylinder_map::{Intention, MapPage};
use crate::format::geometry::{ENTRIES_PER_PAGE, Geometry};
use crate::format::node::Root;
use crate::format::past;
use std::collections::{BTreeMap, BTreeSet};

/// How many maps are built in one walk of the catalog. It bounds the memory to about 90 MiB.
const CYLINDERS_PER_WALK: usize = 128;

/// One cylinder's map pages that are not blank, by number.
pub(crate) type MapPages = BTreeMap<u32, MapPage>;

/// Builds maps from the catalog at `root`. The caller must keep its blocks from being reused.
pub(crate) struct MapBuilder<'a> {
    pub volume: &'a Volume,
    pub geometry: Geometry,
    pub root: Root,
    /// Whether to go on past nodes that cannot be read. The blocks that their records own are then
    /// left out.
    pub tolerant: bool,
}

impl MapBuilder<'_> {
    /// Calls `found` with the map of each of `cylinders`. Returns the blocks that are claimed
    /// twice, or that lie outside the data area of any cylinder.
    pub(crate) fn run(
        &self,
        cylinders: &[CylinderNo],
        mut found: impl FnMut(CylinderNo, MapPages) -> Result<()>,
    ) -> Result<BTreeSet<BlockNo>> {
        // A first walk finds the cylinders that are in use, so that empty ones cost no more walks.
        let (mut used, mut disputed) = (BTreeSet::new(), BTreeSet::new());
        self.claims(|claim| match self.geometry.locate(claim.run) {
            Some((cylinder, _)) => drop(used.insert(cylinder)),
            None => drop(disputed.insert(claim.run.start)),
        })?;
        let (used, unused): (Vec<_>, Vec<_>) = cylinders.iter().partition(|c| used.contains(c));
        unused.into_iter().try_for_each(|cylinder| found(cylinder, MapPages::new()))?;
        for batch in used.chunks(CYLINDERS_PER_WALK) {
            let mut maps: BTreeMap<_, _> = batch.iter().map(|&c| (c, MapPages::new())).collect();
            self.claims(|claim| {
                let Some((cylinder, offsets)) = self.geometry.locate(claim.run) else { return };
                let Some(pages) = maps.get_mut(&cylinder) else { return };
                for (index, offset) in (0..).zip(offsets) {
                    let page = pages.entry(offset / ENTRIES_PER_PAGE).or_default();
                    if page.get(offset).is_taken() {
                        disputed.insert(self.geometry.block(cylinder, offset));
                    }
                    page.set(offset, claim.entry(index));
                }
            })?;
            maps.into_iter().try_for_each(|(cylinder, pages)| found(cylinder, pages))?;
        }
        Ok(disputed)
    }

    /// Walks the catalog, and calls `claim` for the blocks of each node and of each extent that
    /// owns its blocks.
    fn claims(&self, mut claim: impl FnMut(&Intention)) -> Result<()> {
        walk::walk(self.volume, self.root, ReadMode::FirstGood, &mut |visit| {
            let Visit { pointer, node } = visit;
            Intention::allocate_node(pointer).iter().for_each(&mut claim);
            let node = match node {
                Err(_) if self.tolerant => return Ok(()),
                node => node?,
            };
            for (key, value) in node.records() {
                past::blocks_owned_by(key, value)?.iter().for_each(&mut claim);
            }
            Ok(())
        })
    }
}
