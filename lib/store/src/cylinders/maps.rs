//! The cylinder maps on the disk, which say who owns each block as of the last checkpoint.
//!
//! Only the cylinder table, which has one line for each cylinder, is kept in memory. The maps'
//! headers and pages are read when they are needed.
//!
//! Invariants:
//! - Each page has two places. A checkpoint writes to the one that is not current, so a crash
//!   leaves the previous checkpoint's maps whole.
//! - A page that fails its checksum is rebuilt from the catalog. Its other place is never read,
//!   because that older version can show live blocks as free.

use crate::base::block::Page;
use crate::base::encoding::decode;
use crate::base::error::{Damage, Error, Result};
use crate::base::units::{BlockNo, CylinderNo, Run};
use crate::cylinders::map_builder::{MapBuilder, MapPages};
use crate::device::volume::{Caching, ReadMode, Volume};
use crate::format::cylinder_map::{
    Bitmap, CylinderSummary, Intention, MapEntry, MapHeader, MapPage, PageRef,
};
use crate::format::geometry::{CYLINDERS_PER_PAGE, ENTRIES_PER_PAGE, Geometry, Side};
use crate::format::node::Root;
use crate::format::superblock::Superblock;
use std::{
    collections::{BTreeMap, BTreeSet, btree_map},
    ops::Range,
    sync::Arc,
};

/// An intention, with the offsets of its blocks in their cylinder.
type Change<'a> = (Range<u32>, &'a Intention);

/// The maps of all the cylinders of an image.
pub(crate) struct CylinderMaps {
    volume: Arc<Volume>,
    pub geometry: Geometry,
    /// The catalog that the maps describe.
    pub root: Root,
    /// A pointer to each page of the cylinder table. The superblock stores these.
    table: Vec<PageRef>,
    /// The table's lines, by cylinder.
    summaries: Vec<CylinderSummary>,
    /// The table pages that [`Self::write_table`] must write, because they have changed or are
    /// damaged.
    stale_table_pages: BTreeSet<u32>,
    /// How many maps have been rebuilt since the store was opened.
    pub rebuilt_maps: u64,
    /// Whether a rebuild goes on past catalog nodes that cannot be read. Only a repair sets this.
    pub tolerant: bool,
}

impl CylinderMaps {
    /// Reads the table. Also returns the cylinders whose lines are unreadable, which must be
    /// rebuilt before anything else is done.
    pub(crate) fn load(volume: Arc<Volume>, superblock: &Superblock) -> (Self, Vec<CylinderNo>) {
        let geometry = superblock.geometry;
        let mut maps = Self {
            volume,
            geometry,
            root: superblock.root,
            table: superblock.table.clone(),
            summaries: vec![CylinderSummary::default(); geometry.cylinders() as usize],
            stale_table_pages: BTreeSet::new(),
            rebuilt_maps: 0,
            tolerant: false,
        };
        let mut lost = Vec::new();
        for page in 0..geometry.table_pages() {
            let lines = maps.table_lines(page);
            match maps.read_table_page(page, ReadMode::FirstGood) {
                Ok(read) => {
                    maps.summaries[lines].iter_mut().zip(read).for_each(|(line, read)| *line = read)
                }
                Err(_) => lost.extend(lines.map(|line| CylinderNo(line as u32))),
            }
        }
        (maps, lost)
    }

    /// The cylinders that one page of the table describes.
    fn table_lines(&self, page: u32) -> Range<usize> {
        let start = (page * CYLINDERS_PER_PAGE) as usize;
        start..self.summaries.len().min(start + CYLINDERS_PER_PAGE as usize)
    }

    fn read_table_page(&self, page: u32, how: ReadMode) -> Result<Vec<CylinderSummary>> {
        let place = |side| self.geometry.table_page(page, side);
        self.read(self.table[page as usize], place, how)?.map_or(Ok(vec![]), |page| decode(&page))
    }

    /// Reads and verifies the page that `page` points to, or returns `None` if it is blank. `place`
    /// gives the block of each side.
    fn read(
        &self,
        page: PageRef,
        place: impl Fn(Side) -> BlockNo,
        how: ReadMode,
    ) -> Result<Option<Page>> {
        let Some((side, sum)) = page.current() else { return Ok(None) };
        let page = self.volume.read_one(place(side), sum, how);
        page.map(Some).ok_or(Damage::Map(place(side)).into())
    }

    pub(crate) fn read_header(&self, cylinder: CylinderNo, how: ReadMode) -> Result<MapHeader> {
        let place = |side| self.geometry.map_header(cylinder, side);
        match self.read(self.summary(cylinder).header, place, how)? {
            Some(page) => MapHeader::decode(&page, self.geometry),
            None => Ok(MapHeader::blank(self.geometry)),
        }
    }

    /// Reads page number `page` of a cylinder's map, whose header the caller has read.
    pub(crate) fn read_page(
        &self,
        cylinder: CylinderNo,
        header: &MapHeader,
        page: u32,
        how: ReadMode,
    ) -> Result<MapPage> {
        let place = |side| self.geometry.map_page(cylinder, page, side);
        Ok(self.read(header.pages[page as usize], place, how)?.map(MapPage).unwrap_or_default())
    }

    /// The taken blocks that one page of a map describes.
    pub(crate) fn entries(
        &self,
        cylinder: CylinderNo,
        page: u32,
        how: ReadMode,
    ) -> Result<Vec<(BlockNo, MapEntry)>> {
        let entries = self.read_page(cylinder, &self.read_header(cylinder, how)?, page, how)?;
        Ok(entries
            .taken(page)
            .map(|(offset, entry)| (self.geometry.block(cylinder, offset), entry))
            .collect())
    }

    /// The cylinder and the number of every map page, for the cylinders that are not empty.
    pub(crate) fn pages_in_use(&self) -> impl Iterator<Item = (CylinderNo, u32)> + use<> {
        let used: Vec<_> =
            self.geometry.all_cylinders().filter(|&c| self.summary(c).taken > 0).collect();
        let pages = self.geometry.map_pages();
        used.into_iter().flat_map(move |cylinder| (0..pages).map(move |page| (cylinder, page)))
    }

    /// Verifies every copy of the table. Returns how many pages are bad; the next checkpoint
    /// rewrites them.
    pub(crate) fn scrub_table(&mut self) -> u64 {
        let is_bad = |&page: &u32| self.read_table_page(page, ReadMode::AllCopies).is_err();
        let bad: Vec<_> = (0..self.geometry.table_pages()).filter(is_bad).collect();
        self.stale_table_pages.extend(&bad);
        bad.len() as u64
    }

    /// A cylinder's line of the table.
    pub(crate) fn summary(&self, cylinder: CylinderNo) -> CylinderSummary {
        self.summaries[cylinder.0 as usize]
    }

    /// How many of a cylinder's blocks were free at the last checkpoint.
    pub(crate) fn free_blocks(&self, cylinder: CylinderNo) -> u32 {
        (self.geometry.data(cylinder).len() as u32)
            .saturating_sub(self.summary(cylinder).taken.into())
    }

    /// A cylinder's line, for changing. Marks its table page to be written.
    fn summary_mut(&mut self, cylinder: CylinderNo) -> &mut CylinderSummary {
        self.stale_table_pages.insert(cylinder.0 / CYLINDERS_PER_PAGE);
        &mut self.summaries[cylinder.0 as usize]
    }

    /// Records whether the whole of a cylinder is preallocated on the host.
    pub(crate) fn set_preallocated(&mut self, cylinder: CylinderNo, is_preallocated: bool) {
        if self.summary(cylinder).is_preallocated != is_preallocated {
            self.summary_mut(cylinder).is_preallocated = is_preallocated;
        }
    }

    /// The blocks that hold a cylinder's line of the table.
    pub(crate) fn table_blocks(&self, cylinder: CylinderNo) -> Run {
        Run { start: self.geometry.table_page(cylinder.0 / CYLINDERS_PER_PAGE, Side::A), len: 2 }
    }

    /// Adopts a larger geometry. The new cylinders are empty.
    pub(crate) fn grow(&mut self, geometry: Geometry) {
        self.geometry = geometry;
        self.summaries.resize(geometry.cylinders() as usize, CylinderSummary::default());
        self.table.resize(geometry.table_pages() as usize, PageRef::Blank);
    }

    /// Which of a cylinder's blocks were in use at the last checkpoint. Rebuilds the map if its
    /// header is damaged.
    pub(crate) fn bitmap(&mut self, cylinder: CylinderNo) -> Result<Bitmap> {
        let header = self.rebuilding_if_damaged(cylinder, |maps| {
            maps.read_header(cylinder, ReadMode::FirstGood)
        })?;
        Ok(header.taken)
    }

    /// Runs `action`, and if it meets damage rebuilds the cylinder's map and runs it again.
    pub(crate) fn rebuilding_if_damaged<T>(
        &mut self,
        cylinder: CylinderNo,
        mut action: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        match action(self) {
            Err(Error::Damaged(damage)) => {
                tracing::warn!(%cylinder, %damage, "rebuilding a cylinder map from the catalog");
                self.rebuild(&[cylinder])?;
                action(self)
            }
            outcome => outcome,
        }
    }

    /// A builder for checking these maps against the catalog. It goes on past damaged nodes.
    pub(crate) fn builder(&self) -> MapBuilder<'_> {
        MapBuilder {
            volume: &self.volume,
            geometry: self.geometry,
            root: self.root,
            tolerant: true,
        }
    }

    /// Rebuilds the maps of these cylinders from the catalog, and writes them. A crash midway
    /// leaves pages that fail their checksums, and so leads to another rebuild.
    pub(crate) fn rebuild(&mut self, cylinders: &[CylinderNo]) -> Result<()> {
        let volume = self.volume.clone();
        let builder = MapBuilder {
            volume: &volume,
            geometry: self.geometry,
            root: self.root,
            tolerant: self.tolerant,
        };
        builder.run(cylinders, |cylinder, pages| {
            let mut header = MapHeader::blank(self.geometry);
            for (offset, _) in pages.iter().flat_map(|(&number, page)| page.taken(number)) {
                header.taken.set(offset as usize, true);
            }
            self.rebuilt_maps += u64::from(!pages.is_empty());
            self.write(cylinder, header, pages)
        })?;
        Ok(())
    }

    /// Applies intentions to the maps, in order, and writes each page that changes to its other
    /// place. The new pages count only once the table and the superblock have been written.
    pub(crate) fn perform(&mut self, intentions: &[Intention]) -> Result<()> {
        let mut changes: BTreeMap<CylinderNo, Vec<Change<'_>>> = BTreeMap::new();
        for intention in intentions {
            if let Some((cylinder, offsets)) = self.geometry.locate(intention.run) {
                changes.entry(cylinder).or_default().push((offsets, intention));
            }
        }
        changes.into_iter().try_for_each(|(cylinder, changes)| {
            let (header, pages) =
                self.rebuilding_if_damaged(cylinder, |maps| maps.with_changes(cylinder, &changes))?;
            self.write(cylinder, header, pages)
        })
    }

    /// Returns a cylinder's header, and those of its pages that `changes` affect, with the changes
    /// applied. A page that ends up all free becomes blank, and is neither read nor written.
    fn with_changes(
        &self,
        cylinder: CylinderNo,
        changes: &[Change<'_>],
    ) -> Result<(MapHeader, MapPages)> {
        let how = ReadMode::FirstGood;
        let mut header = self.read_header(cylinder, how)?;
        for (offsets, intention) in changes {
            header.taken[offsets.start as usize..offsets.end as usize].fill(intention.allocates());
        }
        for number in 0..self.geometry.map_pages() {
            if header.is_blank(number) {
                header.pages[number as usize] = PageRef::Blank;
            }
        }
        let mut pages = MapPages::new();
        for (offsets, intention) in changes {
            for (index, offset) in (0..).zip(offsets.clone()) {
                let number = offset / ENTRIES_PER_PAGE;
                let page = match pages.entry(number) {
                    btree_map::Entry::Occupied(page) => page.into_mut(),
                    btree_map::Entry::Vacant(_) if header.is_blank(number) => continue,
                    btree_map::Entry::Vacant(gap) => {
                        gap.insert(self.read_page(cylinder, &header, number, how)?)
                    }
                };
                page.set(offset, intention.entry(index));
            }
        }
        Ok((header, pages))
    }

    /// Writes a cylinder's changed pages and its header, and updates its line of the table in
    /// memory.
    fn write(
        &mut self,
        cylinder: CylinderNo,
        mut header: MapHeader,
        pages: MapPages,
    ) -> Result<()> {
        let geometry = self.geometry;
        let mut blocks = Vec::new();
        for (number, MapPage(page)) in pages {
            let side = header.pages[number as usize].flip(&page);
            blocks.push((geometry.map_page(cylinder, number, side), page));
        }
        let summary = self.summary_mut(cylinder);
        summary.taken = header.taken.count_ones() as u16;
        if summary.taken == 0 {
            summary.header = PageRef::Blank;
        } else {
            let page = header.encode();
            blocks.push((geometry.map_header(cylinder, summary.header.flip(&page)), page));
        }
        Ok(self.volume.write_scattered(&mut blocks, Caching::Host)?)
    }

    /// Whether the table has changes that need a checkpoint.
    pub(crate) fn has_unwritten_changes(&self) -> bool {
        !self.stale_table_pages.is_empty()
    }

    /// Writes the table's changed pages, and returns what the superblock must record.
    pub(crate) fn write_table(&mut self) -> Result<Vec<PageRef>> {
        let mut blocks = Vec::new();
        for number in std::mem::take(&mut self.stale_table_pages) {
            let page = Page::encoding(&&self.summaries[self.table_lines(number)]);
            let side = self.table[number as usize].flip(&page);
            blocks.push((self.geometry.table_page(number, side), page));
        }
        self.volume.write_scattered(&mut blocks, Caching::Host)?;
        Ok(self.table.clone())
    }
}
