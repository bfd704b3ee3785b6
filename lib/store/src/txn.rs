//! One atomic step: it sees the latest state, and either all of its changes happen or none.

use crate::{
    Damage, DraftId, Instant, ObjectId, PageNo, Refusal, Result, Run, Stall, Store, Ticket,
    Timestamp, View,
    block::{decode, encode},
    cache::DirtyPage,
    catalog::{Extent, Key, RECORD_BYTES_MAX, birth_of, key::PREFIX_BYTES},
    cylinder::Intention,
    draft, history,
    log::Record,
    objects::account::{self, Charges},
    sabotage::Sabotage,
    space,
    stall::Need,
    state::State,
    superblock::Totals,
    view::Lens,
};
use borsh::{BorshDeserialize, BorshSerialize};
use smallvec::SmallVec;
use std::ops::{ControlFlow, Range};

pub(crate) const BIRTH_BYTES: usize = 8;

pub(crate) enum Undo {
    Record { key: Key, old: Option<Range<usize>> },
    Page { key: (ObjectId, PageNo), old: Option<DirtyPage> },
}

/// How to take back the running step. Its buffers are reused.
#[derive(Default)]
pub(crate) struct Journal {
    undo: Vec<Undo>,
    old_values: Vec<u8>,
}

/// The state as it was before the step's first change.
struct Start {
    wall: Timestamp,
    spare_blocks: u64,
    totals: Totals,
    records: usize,
    intentions: usize,
    moved_blocks: u64,
    dirty_stretches: u64,
}

pub struct Txn<'a> {
    pub(crate) store: &'a Store,
    pub(crate) state: &'a mut State,
    start: Option<Start>,
    /// The bytes that the step adds to the catalog, less those that it removes.
    growth_bytes: isize,
    /// The new data blocks that the step needs.
    pub(crate) growth_blocks: u64,
    /// Set by steps that lead to freeing space, though they may take a little first.
    pub(crate) uses_reserve: bool,
    /// Whether the step adds to history, which even a deletion can.
    makes_history: bool,
    /// Set by a step that has had an effect which cannot be undone.
    pub(crate) is_unconditional: bool,
    /// Set by a step that may change what is frozen.
    pub(crate) is_mover: bool,
    pub(crate) charges: Charges,
    pub(crate) lens: Lens,
    /// The draft that the step changes, and what it charges there.
    pub(crate) drafted: Option<(DraftId, Charges)>,
    /// The client that need not be told of the step's changes.
    pub author: Option<crate::ClientId>,
}

impl<'a> Txn<'a> {
    pub(crate) fn run<T>(
        store: &'a Store,
        state: &'a mut State,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let mut tx = Self {
            store,
            state,
            start: None,
            growth_bytes: 0,
            growth_blocks: 0,
            uses_reserve: false,
            makes_history: false,
            is_unconditional: false,
            is_mover: false,
            charges: Charges::default(),
            lens: Lens::default(),
            drafted: None,
            author: None,
        };
        let outcome = work(&mut tx).and_then(|value| {
            tx.lens = Lens::default();
            account::settle(&mut tx)?;
            draft::quota::check_step(&mut tx)?;
            tx.check_leave()?;
            tx.check_room().map(|()| value)
        });
        if let Some(start) = tx.start.take() {
            if outcome.is_ok() {
                tx.keep(&start)
            } else {
                tx.undo(&start)
            }
            tx.state.journal.undo.clear();
            tx.state.journal.old_values.clear();
            tx.state.tree.tidy();
        }
        outcome
    }

    /// Readies the step for a change, and returns the time that its changes bear.
    pub fn begin_change(&mut self) -> Result<Timestamp> {
        if let View::Past(..) = self.lens.view {
            return Err(Refusal::ReadOnly.into());
        } else if let Some(start) = &self.start {
            return Ok(start.wall);
        }
        let state = &mut *self.state;
        let (spare_blocks, is_applying) =
            (space::spare_blocks(state), state.totals.applying.is_some());
        if state.read_only && is_applying {
            // Half a commit must never be seen, so it is finished in memory.
        } else if state.read_only {
            return Err(Refusal::ReadOnly.into());
        } else if state.needs_checkpoint(2) {
            return Err(Stall::new(Need::Checkpoint).into());
        } else if state.needs_commit(2) {
            return Err(Stall::new(Need::Commit).into());
        } else if spare_blocks < space::FLOOR_BLOCKS {
            return Err(Stall::new(Need::Floor).into());
        }
        let (wall, shifted) = history::calendar::read_clock(self.store, state)?;
        self.start = Some(Start {
            wall,
            spare_blocks,
            totals: state.totals,
            records: state.uncommitted.records.len(),
            intentions: state.unsettled.intentions.len(),
            moved_blocks: state.unsettled.moved_blocks,
            dirty_stretches: state.dirty_stretches,
        });
        if !is_applying {
            let clock = state.totals.clock;
            state.totals.clock = state
                .doubt
                .as_ref()
                .map_or(clock.tick(shifted), |doubt| doubt.tick(clock, shifted));
        }
        Ok(wall)
    }

    pub fn has_changed(&self) -> bool {
        self.start.is_some()
    }

    /// Has the step wait if it would spoil a commit that is in doubt, or a tree that is frozen.
    fn check_leave(&mut self) -> Result<()> {
        let State { doubt, frozen, totals, .. } = &*self.state;
        if (doubt.is_none() && frozen.is_none())
            || self.is_unconditional
            || totals.applying.is_some()
        {
            return Ok(());
        }
        for place in 0..self.state.journal.undo.len() {
            if let Undo::Record { key, old } = &self.state.journal.undo[place] {
                let (key, old) = (key.clone(), old.clone());
                draft::await_leave(self, &key, |tx| {
                    let old =
                        old.map(|old| payload(&tx.state.journal.old_values[old]).and_then(decode));
                    Ok([old.transpose()?, tx.get(&key)?])
                })?;
            }
        }
        Ok(())
    }

    fn check_room(&self) -> Result<()> {
        let grows = self.growth_bytes > 0 || self.growth_blocks > 0;
        if self.is_unconditional || self.state.totals.applying.is_some() {
            return Ok(());
        } else if grows
            && (!self.uses_reserve || self.drafted.is_some())
            && space::spare_blocks(self.state) < space::reserve_blocks(self.state)
        {
            let catalog = self.growth_bytes.max(0) as u64 / 1024;
            let blocks = self.growth_blocks + self.growth_blocks / 16 + catalog;
            return Err(Stall::new(Need::Room { blocks: blocks.max(1) }).into());
        } else if let Some(start) = self.start.as_ref().filter(|_| self.makes_history) {
            return space::check_headroom(self.state, start.spare_blocks, &start.totals);
        }
        Ok(())
    }

    fn keep(&mut self, start: &Start) {
        let state = &mut *self.state;
        state.latest = Ticket(state.latest.0 + 1);
        if let Some((draft, charges)) = self.drafted.take() {
            state.drafts.enter(draft, &charges, self.growth_bytes);
        }
        let intentions = state.unsettled.intentions[start.intentions..].iter();
        for intention in intentions.filter(|intention| !intention.allocates()) {
            state.data.forget(intention.run);
            if Sabotage::EarlyReuse.is_on() {
                state.pool.release(intention.run);
            }
        }
        if let Some(observer) = self.store.observer.get() {
            observer(&crate::stamp::Changes { undo: &state.journal.undo, author: self.author });
        }
        let signals = &self.store.signals;
        signals.commit.raise(state.needs_commit(1));
        signals.checkpoint.raise(state.needs_checkpoint(1));
        if self.makes_history {
            signals.history.raise(space::is_crowded_by_history(state));
        }
        if space::needs_stock(state) {
            signals.stock.raise(false);
        }
    }

    fn undo(&mut self, start: &Start) {
        let state = &mut *self.state;
        while let Some(undo) = state.journal.undo.pop() {
            match undo {
                Undo::Record { key, old } => {
                    let old = old.map(|range| &state.journal.old_values[range]);
                    // Only a catalog that is not in order can make this fail.
                    state.read_only |= state.tree.set(&key, old, |_| ()).is_err();
                }
                Undo::Page { key, old: Some(page) } => drop(state.data.dirty.insert(key, page)),
                Undo::Page { key, old: None } => drop(state.data.dirty.remove(&key)),
            }
        }
        state.totals = start.totals;
        state.uncommitted.records.truncate(start.records);
        state.unsettled.intentions.truncate(start.intentions);
        state.unsettled.moved_blocks = start.moved_blocks;
        state.dirty_stretches = start.dirty_stretches;
    }

    /// The birth of whatever this step writes.
    pub(crate) fn instant(&mut self) -> Result<Instant> {
        self.begin_change()?;
        Ok(self.state.totals.clock)
    }

    pub(crate) fn totals_mut(&mut self) -> Result<&mut Totals> {
        self.begin_change()?;
        Ok(&mut self.state.totals)
    }

    /// A number that has never named anything, and never will again.
    pub(crate) fn fresh_number(&mut self) -> Result<u64> {
        let number = self.totals_mut()?.next_number;
        if number >= ObjectId::MAX {
            return Err(Refusal::NoSpace.into());
        } else if number >= self.state.numbers_reserved {
            return Err(Stall::new(Need::Commit).into());
        }
        self.state.totals.next_number = number.next();
        Ok(number.0)
    }

    /// A record's value, without its birth.
    pub(crate) fn get_bytes(&mut self, key: &Key) -> Result<Option<&[u8]>> {
        self.record(key)?.map(payload).transpose()
    }

    pub(crate) fn get<T: BorshDeserialize>(&mut self, key: &Key) -> Result<Option<T>> {
        self.get_bytes(key)?.map(decode).transpose()
    }

    /// Visits the records from `from` on that belong to the same object and field. Values come
    /// with their births.
    pub(crate) fn scan(
        &mut self,
        from: &Key,
        visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.scan_records(from, PREFIX_BYTES, visit)
    }

    /// Gathers up to `most` results from the records that share `shared` bytes with `from`.
    pub(crate) fn gather<T>(
        &mut self,
        from: &Key,
        shared: usize,
        most: usize,
        mut read: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        self.scan_records(from, shared, |key, value| {
            found.push(read(key, value)?);
            Ok(if found.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(found)
    }

    /// Writes a record that holds `value` followed by `tail`.
    pub(crate) fn put(&mut self, key: Key, value: &impl BorshSerialize, tail: &[u8]) -> Result<()> {
        let bytes = self.newborn(value, tail)?;
        self.set(key, Some(&bytes))
    }

    /// The bytes of a record that is born in this step.
    pub(crate) fn newborn(
        &mut self,
        value: &impl BorshSerialize,
        tail: &[u8],
    ) -> Result<SmallVec<[u8; 256]>> {
        let mut bytes = SmallVec::new();
        encode(&(self.instant()?, value), &mut bytes);
        bytes.extend_from_slice(tail);
        Ok(bytes)
    }

    pub(crate) fn delete(&mut self, key: Key) -> Result<()> {
        self.set(key, None)
    }

    /// Sets a record of the step's view, birth included, or removes it.
    pub(crate) fn set(&mut self, key: Key, value: Option<&[u8]>) -> Result<()> {
        match (self.lens.view, key.is_versioned()) {
            (View::Draft(draft), true) => draft::set(self, draft, &key, value),
            // The commit makes these records, from the ones that it applies.
            (View::Draft(_), false) => Ok(()),
            (_, true) => {
                let horizon = history::horizon(self)?;
                self.supersede(key, value, horizon)
            }
            (_, false) => self.write(key, value),
        }
    }

    /// Sets a record of the present. The one that it replaces goes to the past if it was born by `horizon`.
    pub(crate) fn supersede(
        &mut self,
        key: Key,
        value: Option<&[u8]>,
        horizon: Instant,
    ) -> Result<()> {
        self.write(key, value)?;
        let Journal { undo, old_values } = &self.state.journal;
        if let Some(Undo::Record { key, old: Some(old) }) = undo.last()
            && birth_of(&old_values[old.clone()]).is_ok_and(|birth| birth <= horizon)
        {
            let (key, old) = (key.clone(), old_values[old.clone()].to_vec());
            history::bury(self, key, old)?;
        }
        Ok(())
    }

    /// Adds a record to history. That is allowed for as long as deleting is.
    pub(crate) fn write_history(&mut self, key: Key, value: &[u8]) -> Result<()> {
        let growth_bytes = self.growth_bytes;
        self.write(key, Some(value))?;
        (self.growth_bytes, self.makes_history) = (growth_bytes, true);
        Ok(())
    }

    /// Sets or removes exactly this record, whatever the view.
    pub(crate) fn write(&mut self, key: Key, value: Option<&[u8]>) -> Result<()> {
        self.begin_change()?;
        if key.len() + value.map_or(0, <[u8]>::len) > RECORD_BYTES_MAX {
            return Err(Damage::Malformed("a record is too large").into());
        }
        let State { tree, journal, uncommitted, .. } = &mut *self.state;
        let mut old = None;
        tree.set(&key, value, |value| {
            let start = journal.old_values.len();
            journal.old_values.extend_from_slice(value);
            old = Some(start..journal.old_values.len());
        })?;
        let size = |len: Option<usize>| len.map_or(0, |len| (key.len() + len).cast_signed());
        self.growth_bytes += size(value.map(<[u8]>::len)) - size(old.as_ref().map(Range::len));
        match value {
            Some(value) => Record::Put { key: &key, value }.encode(&mut uncommitted.records),
            None => Record::Delete { key: &key }.encode(&mut uncommitted.records),
        }
        journal.undo.push(Undo::Record { key, old });
        Ok(())
    }

    /// Sets or removes a dirty page.
    pub(crate) fn set_page(
        &mut self,
        key: (ObjectId, PageNo),
        page: Option<DirtyPage>,
    ) -> Result<()> {
        self.begin_change()?;
        let old = match page {
            Some(page) => self.state.data.dirty.insert(key, page),
            None => self.state.data.dirty.remove(&key),
        };
        self.state.journal.undo.push(Undo::Page { key, old });
        Ok(())
    }

    /// Has the cylinder map give the blocks of an extent a new owner, or a death.
    pub(crate) fn relabel(
        &mut self,
        extent: &Extent,
        object: ObjectId,
        death: Option<Instant>,
    ) -> Result<()> {
        self.begin_change()?;
        self.state.intend(extent.claim(object, death).relabelling());
        Ok(())
    }

    /// Marks blocks as intending to be freed.
    pub(crate) fn free(&mut self, run: Run) -> Result<()> {
        self.begin_change()?;
        self.state.intend(Intention::free(run));
        Ok(())
    }
}

/// A record's value without its birth.
pub(crate) fn payload(value: &[u8]) -> Result<&[u8]> {
    Ok(value.get(BIRTH_BYTES..).ok_or(Damage::Malformed("a record has no birth"))?)
}
