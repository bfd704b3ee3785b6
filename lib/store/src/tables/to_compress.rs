//! The parts of files that have been written, and that the compressor has yet to look at.
//!
//! The compressor works in numbered *rounds*. A region is due once a few have begun since it was
//! last written, so data that keeps changing is left alone.

use crate::base::units::ObjectId;
use std::collections::BTreeMap;
use std::ops::Range;

/// The pages in a region, which makes 8 MiB. The simulator's files must span several too.
const REGION_PAGES: u64 = if cfg!(test) { 32 } else { 2048 };
/// The most regions that are remembered, which bounds the memory to about 10 MiB.
const REGIONS_MAX: usize = if cfg!(test) { 8 } else { 1 << 18 };

/// A part of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Region {
    pub file: ObjectId,
    number: u64,
}

impl Region {
    pub(crate) fn holding(file: ObjectId, page: u64) -> Self {
        Self { file, number: page / REGION_PAGES }
    }

    pub(crate) fn pages(self) -> Range<u64> {
        self.number * REGION_PAGES..(self.number + 1) * REGION_PAGES
    }

    /// The regions that have any of `pages`, which must not be empty.
    pub(crate) fn covering(file: ObjectId, pages: Range<u64>) -> impl Iterator<Item = Self> {
        let numbers = pages.start / REGION_PAGES..pages.end.div_ceil(REGION_PAGES);
        numbers.map(move |number| Self { file, number })
    }
}

/// The number of one of the compressor's rounds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Round(pub u64);

#[derive(Default)]
pub(crate) struct ToCompress {
    /// Whether any index may have compression turned on. If not, writes are not noted.
    pub is_on: bool,
    /// Whether regions have been forgotten, by a restart or for lack of memory. They must be found
    /// by reading the catalog.
    pub needs_search: bool,
    /// Whether the compressor is reading the catalog for those now.
    is_searching: bool,
    /// The round in which each region was last written.
    regions: BTreeMap<Region, Round>,
    round: Round,
}

impl ToCompress {
    pub(crate) fn is_empty(&self) -> bool {
        self.regions.is_empty() && !self.needs_search && !self.is_searching
    }

    /// Whether [`Self::note`] would change nothing.
    pub(crate) fn is_noted(&self, region: Region) -> bool {
        self.regions.get(&region) == Some(&self.round)
    }

    pub(crate) fn note(&mut self, region: Region) {
        if self.regions.len() < REGIONS_MAX || self.regions.contains_key(&region) {
            self.regions.insert(region, self.round);
        } else {
            self.needs_search = true;
        }
    }

    /// Says whether the caller is to search the catalog, and then call [`Self::end_search`].
    pub(crate) fn begin_search(&mut self) -> bool {
        let is_due = !self.is_searching && std::mem::take(&mut self.needs_search);
        self.is_searching |= is_due;
        is_due
    }

    pub(crate) fn end_search(&mut self, was_cut_short: bool) {
        self.is_searching = false;
        self.needs_search |= was_cut_short;
    }

    pub(crate) fn begin_round(&mut self) -> Round {
        self.round.0 += 1;
        self.round
    }

    /// Looks at up to `most` regions from `from` on. Returns those that were last written before the
    /// round `before`, and the region to go on from.
    pub(crate) fn due(
        &self,
        from: Region,
        before: Round,
        most: usize,
    ) -> (Vec<Region>, Option<Region>) {
        let mut all = self.regions.range(from..);
        let due = all.by_ref().take(most).filter(|(_, round)| **round < before);
        (due.map(|(region, _)| *region).collect(), all.next().map(|(region, _)| *region))
    }

    /// Forgets a region, unless it has been written in the round `before` or since.
    pub(crate) fn finish(&mut self, region: Region, before: Round) {
        if self.regions.get(&region).is_some_and(|round| *round < before) {
            self.regions.remove(&region);
        }
    }
}
