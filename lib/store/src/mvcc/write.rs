//! Writing records in a step.
//!
//! [`Step::put`] and [`Step::delete`] honour the step's view. In a draft they write the draft's
//! private copy of the record. In the present they replace the record, and move its old value to
//! the past if an instant can see it. [`Step::write`] does neither, and sets exactly the key that
//! it is given.
//!
//! Invariants: every value begins with its birth, which is the instant of the step that wrote it.

use crate::base::block::Page;
use crate::base::encoding::encode;
use crate::base::error::Result;
use crate::base::units::{BlockNo, Instant, ObjectId, PageNo, Run};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::engine::cache::DirtyPage;
use crate::engine::space;
use crate::format::cylinder_map::Intention;
use crate::format::extent::Extent;
use crate::format::key::{self, Key};
use crate::format::label::FORMAT_VERSION;
use crate::format::record::birth_of;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::mvcc::{draft_records, instants, past_records};
use borsh::BorshSerialize;

impl Step<'_> {
    /// Writes a record that holds `value` followed by `tail`.
    pub(crate) fn put(&mut self, key: Key, value: &impl BorshSerialize, tail: &[u8]) -> Result<()> {
        let bytes = self.encode_record(value, tail)?;
        self.set(key, Some(&bytes))
    }

    /// Removes a record from the step's view.
    pub(crate) fn delete(&mut self, key: Key) -> Result<()> {
        self.set(key, None)
    }

    /// Sets a record of the step's view, birth included, or removes it.
    pub(crate) fn set(&mut self, key: Key, value: Option<&[u8]>) -> Result<()> {
        match (self.view(), key.is_versioned()) {
            (View::Draft(draft), true) => draft_records::set(self, draft, &key, value),
            // Records that are not part of an object, such as those of the collector's graph, are
            // not drafted. The draft's commit derives them from the records that it applies.
            (View::Draft(_), false) => Ok(()),
            (_, true) => {
                self.await_applied(&key, key.len())?;
                let horizon = instants::horizon(self)?;
                self.supersede(key, value, horizon)
            }
            (_, false) => self.write(key, value),
        }
    }

    /// Sets or removes a record of the present. The old value moves to the past if it was born by
    /// `horizon`, the latest instant that must still be able to see it.
    pub(crate) fn supersede(
        &mut self,
        key: Key,
        value: Option<&[u8]>,
        horizon: Instant,
    ) -> Result<()> {
        debug_assert!(self.draft().is_none(), "a draft would change the present");
        self.write(key, value)?;
        let undo = self.state.undo_log();
        let record = undo.record(undo.len() - 1);
        if let Some((key, old)) = record.filter(|_| self.tables.journal.is_on()) {
            // A record that does not decode must still be replaceable.
            let _ = self.effects.replaced.get_or_insert_default().note(key, [old, value]);
        }
        if let Some((key, Some(old))) = record
            && birth_of(old).is_ok_and(|birth| birth <= horizon)
        {
            past_records::move_to_past(self, key.clone(), old.to_vec())?;
        }
        Ok(())
    }

    /// Encodes a record's value: the step's instant as its birth, then `value`, then `tail`.
    pub(crate) fn encode_record(
        &mut self,
        value: &impl BorshSerialize,
        tail: &[u8],
    ) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(256 + tail.len());
        encode(&(self.instant()?, value), &mut bytes);
        bytes.extend_from_slice(tail);
        Ok(bytes)
    }

    /// Adds a record to history. That does not count as growth, so that a full store can still
    /// delete.
    pub(crate) fn write_history(&mut self, key: Key, value: &[u8]) -> Result<()> {
        self.begin_change()?;
        self.state.write()?.write_record(key, Some(value))?;
        self.effects.makes_history = true;
        Ok(())
    }

    /// Sets or removes exactly this record, whatever the view.
    pub(crate) fn write(&mut self, key: Key, value: Option<&[u8]>) -> Result<()> {
        self.begin_change()?;
        if key::is_forked(&key) {
            self.copy_up(&key)?;
        }
        self.effects.growth_bytes += self.state.write()?.write_record(key, value)?;
        Ok(())
    }

    /// Sets or removes a dirty page: file data that is in the cache and has no block yet.
    pub(crate) fn set_page(
        &mut self,
        key: (ObjectId, PageNo),
        page: Option<DirtyPage>,
    ) -> Result<()> {
        self.begin_change()?;
        self.state.write()?.write_page(key, page);
        Ok(())
    }

    /// Notes that the pages about to be set do not continue a stretch of dirty pages. They will
    /// need an extent of their own, for which space must be set aside.
    pub(crate) fn begin_dirty_stretch(&mut self) -> Result<()> {
        debug_assert!(self.has_changed(), "this could not be rolled back");
        self.state.write().map(|state| state.begin_dirty_stretch())
    }

    /// Has the next commit write `page` to a block that the step has allocated.
    pub(crate) fn write_block(&mut self, block: BlockNo, page: Page) -> Result<()> {
        debug_assert!(self.effects.is_unconditional, "this cannot be rolled back");
        self.state.write().map(|state| state.write_block(block, page))
    }

    /// If an extent has a new unit, drops the cached pages of any that was at the same block.
    pub(crate) fn forget_unit(&mut self, extent: &Extent) -> Result<()> {
        let state = self.state.write()?;
        extent.unit.iter().for_each(|_| state.forget_unit(extent.start));
        Ok(())
    }

    /// Caches a page under its block. This is not rolled back.
    pub(crate) fn cache_page(&mut self, block: BlockNo, page: Page) -> Result<()> {
        self.state.write().map(|state| state.cache_page(block, page))
    }

    /// Fills a leaf of the catalog from the next, unless space is short, and returns the key at which
    /// to go on. It must be all that the step does.
    pub(crate) fn pack_leaf(&mut self, key: &Key) -> Result<Option<Key>> {
        if space::spare_blocks(self.state()) < space::withheld_blocks(self.state()) {
            return Ok(None);
        }
        self.begin_change()?;
        self.state.write()?.pack_leaf(key)
    }

    /// Makes the step wait until the image has the newest format version. Call it before writing a
    /// record that an older release does not know.
    pub(crate) fn require_newest_format(&self) -> Result<()> {
        let is_newest = self.state().format_version() >= FORMAT_VERSION;
        is_newest.then_some(()).ok_or_else(|| WouldBlock::new(WaitFor::Upgrade).into())
    }

    /// Logs a change to the cylinder maps.
    pub(crate) fn intend(&mut self, intention: Intention) -> Result<()> {
        self.begin_change()?;
        self.state.write()?.intend(intention);
        Ok(())
    }

    /// Records in the cylinder map that an extent's blocks now belong to `object`: to its present,
    /// or with a `death` to its past.
    pub(crate) fn relabel(
        &mut self,
        extent: &Extent,
        object: ObjectId,
        death: Option<Instant>,
    ) -> Result<()> {
        self.intend(extent.claim(object, death).relabelling())
    }

    /// Frees blocks. They can be reused after the next checkpoint.
    pub(crate) fn free(&mut self, run: Run) -> Result<()> {
        self.intend(Intention::free(run))
    }
}
