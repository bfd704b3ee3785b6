//! [`ExtentRecord`]: an extent together with its place in the catalog, for work that treats the
//! present and the past alike.

use crate::base::error::Result;
use crate::base::unit::window;
use crate::base::units::{BlockNo, Instant, ObjectId, PageNo};
use crate::format::extent::{Extent, Ownership};
use crate::format::key::Key;
use crate::format::past::{Past, PastState};
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::step::Step;
use std::ops::Range;

/// An extent that the catalog records under a file's own number.
#[derive(Clone, Debug)]
pub(crate) struct ExtentRecord {
    pub file: ObjectId,
    pub extent: Extent,
    /// Its death and its state, if it is in the past.
    pub ended: Option<(Instant, PastState)>,
}

impl ExtentRecord {
    /// The extents of `file` that hold or held any of `pages`: those of the present in order, and
    /// then those of the past.
    pub(crate) fn all_in(
        step: &mut Step<'_>,
        file: ObjectId,
        pages: Range<u64>,
    ) -> Result<Vec<Self>> {
        let present = ExtentMap::present(file).recorded(step, pages.clone(), usize::MAX)?;
        let mut all =
            Vec::from_iter(present.into_iter().map(|extent| Self { file, extent, ended: None }));
        ExtentMap::scan_past(step, file, &pages, |past, extent| {
            all.push(Self { file, extent, ended: Some((past.death, past.state)) });
            true
        })?;
        Ok(all)
    }

    /// The extents of `file` that map parts of the same unit as `extent`, which is among them
    /// unless it has been removed. One of them owns the unit.
    pub(crate) fn family(
        step: &mut Step<'_>,
        file: ObjectId,
        extent: &Extent,
    ) -> Result<Vec<Self>> {
        let mut all = Self::all_in(step, file, extent.reach())?;
        all.retain(|other| other.extent.is_sibling_of(extent));
        Ok(all)
    }

    /// The extent in which `file` owns `block`, which a cylinder map lists under `page`. `None` if
    /// the block has been freed.
    pub(crate) fn owning(
        step: &mut Step<'_>,
        block: BlockNo,
        file: ObjectId,
        page: PageNo,
    ) -> Result<Option<Self>> {
        let owns = |Self { extent, .. }: &Self| {
            let holds = match extent.unit {
                Some(_) => (extent.start..extent.run().end()).contains(&block),
                None => extent.pages().contains(&page.0) && extent.locate(page.0).0 == block,
            };
            holds && extent.ownership == Ownership::Own
        };
        Ok(Self::all_in(step, file, window(page.0))?.into_iter().find(owns))
    }

    /// Another extent of the same file, with the same death.
    pub(crate) fn with(&self, extent: Extent) -> Self {
        Self { extent, file: self.file, ended: self.ended }
    }

    pub(crate) fn death(&self) -> Option<Instant> {
        self.ended.map(|(death, _)| death)
    }

    /// The record as a past one, if it is.
    pub(crate) fn past(&self) -> Result<Option<Past>> {
        let past = |(death, state)| {
            Past::new(self.extent.key(self.file), self.extent.value(), death, state)
        };
        self.ended.map(past).transpose()
    }

    /// Its key and its value in the catalog.
    pub(crate) fn encode(&self) -> Result<(Key, Vec<u8>)> {
        Ok(match self.past()? {
            Some(past) => (past.record_key(), past.record_value()),
            None => (self.extent.key(self.file), self.extent.value()),
        })
    }

    /// Whether the catalog has exactly this record.
    pub(crate) fn is_current(&self, step: &mut Step<'_>) -> Result<bool> {
        let (key, value) = self.encode()?;
        Ok(step.raw_get(&key)? == Some(&value))
    }
}
