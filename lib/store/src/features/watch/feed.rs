//! [`Feed`]: one reader of the changes to a tree.
//!
//! Invariants: a reader changes no object, and no writer ever waits for one to catch up. A reader that
//! the journal has left behind reads history instead, and if that cannot serve it, is told so.

use crate::base::encoding::decode;
use crate::base::error::{Error, Refusal, Result};
use crate::base::proceed::Proceed;
use crate::base::units::{Instant, ObjectId};
use crate::features::history::marking::mark_if_possible;
use crate::features::watch::events::{self, Event};
use crate::features::watch::locator::Locator;
use crate::features::watch::{order, replay};
use crate::format::attr::Attr;
use crate::format::key::attr_key;
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::mvcc::{calendar, needed_by};
use crate::objects::object;
use crate::store::handle::Store;
use crate::tables::journal::{Entry, Waker, What};
use std::sync::Arc;

/// About how many entries one batch has.
const ENTRIES_PER_BATCH: usize = if cfg!(test) { 5 } else { 2048 };
/// How many of them one step finds the paths of.
const ENTRIES_PER_STEP: usize = if cfg!(test) { 2 } else { 64 };

/// Sets what is called when there is something new to read.
pub fn set_waker(store: &Store, waker: Waker) {
    store.tables().journal.waker = Some(waker);
}

/// Whether a change at `at` was made before the store was last opened, and did not reach the disk.
pub fn was_lost(step: &Step<'_>, at: Instant) -> bool {
    let (clock, time) = step.tables.journal.recovered;
    clock < at && at < time
}

/// The next changes to a tree.
#[derive(Debug)]
#[non_exhaustive]
pub struct Batch {
    /// In the order in which they were made. There may be none.
    pub events: Vec<Event>,
    /// A feed that starts here goes on after them.
    pub through: Instant,
    /// Whether there is more to read already.
    pub has_more: bool,
}

/// A reader of the changes below an index.
pub struct Feed {
    /// All changes up to this instant have been read.
    through: Instant,
    /// The journal is relied on for the changes after this. Any before it are in the locator.
    journal_after: Instant,
    locator: Locator,
    _reader: Arc<()>,
}

impl Feed {
    /// Begins to read the changes after `since`, or after the latest. Fails with `BeforeHistory` if
    /// `since` has not come yet.
    pub fn open(step: &mut Step<'_>, top: ObjectId, since: Option<Instant>) -> Result<Self> {
        step.tables.drafts.await_large()?;
        let changed = step.totals().history.changed;
        if since > Some(calendar::current_instant(step)) {
            return Err(Refusal::BeforeHistory.into());
        }
        let through = since.map_or(changed, |since| since.min(changed));
        let _reader = step.tables.write()?.journal.join(changed);
        Ok(Self { through, journal_after: through, locator: Locator::new(top, None), _reader })
    }

    /// The instant up to which changes have been read.
    pub fn through(&self) -> Instant {
        self.through
    }

    /// Reads some more. Fails with `Gone` if neither the journal nor history has them any more. This
    /// blocks.
    pub fn read(&mut self, store: &Store, proceed: Proceed<'_>) -> Result<Batch> {
        loop {
            match self.read_once(store) {
                Err(Error::Refused(Refusal::Gone)) => self.replay(store, proceed)?,
                batch => return batch,
            }
        }
    }

    /// The attributes of an index that an event's path leads through, or the last that it had.
    pub fn attributes(
        &self,
        step: &mut Step<'_>,
        index: ObjectId,
        at: Instant,
    ) -> Result<Option<Attr>> {
        let freed = |what: &What| if let What::Freed(attr) = what { Some(*attr) } else { None };
        let last = step.tables.journal.trail.undoing(index, Instant::default()).find_map(freed);
        if let Some(attr) = object::find(step, index)?.or(last) {
            return Ok(Some(attr));
        }
        let past = needed_by::first_alive_after(step, &attr_key(index), at.previous())?;
        past.map(|past| decode(payload(&past.value)?)).transpose()
    }

    /// Rebuilds from history what the journal lacks.
    fn replay(&mut self, store: &Store, proceed: Proceed<'_>) -> Result<()> {
        mark_if_possible(store)?;
        let check = |step: &mut Step<'_>| {
            step.tables.drafts.await_large()?;
            replay::reaches(step, self.through)?.then_some(()).ok_or(Refusal::Gone)?;
            let changed = step.totals().history.changed;
            step.tables.write()?.journal.note_read(changed);
            Ok(changed)
        };
        let span = self.through..store.run(check)?;
        let trail = replay::trail(store, &span, proceed)?.ok_or(Refusal::Gone)?;
        store.run(check)?;
        (self.locator, self.journal_after) =
            (Locator::new(self.locator.top, Some(trail)), span.end);
        Ok(())
    }

    /// Fails with `Gone` if the journal has dropped entries that this relies on.
    fn confirm(journal_after: Instant, step: &Step<'_>) -> Result<()> {
        Ok((step.tables.journal.complete_after <= journal_after)
            .then_some(())
            .ok_or(Refusal::Gone)?)
    }

    /// Applies `work` to each entry, in short steps.
    fn for_each<T>(
        &mut self,
        store: &Store,
        entries: &[Arc<Entry>],
        mut work: impl FnMut(&mut Locator, &mut Step<'_>, usize) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut done = Vec::new();
        while done.len() < entries.len() {
            store.run(|step| {
                Self::confirm(self.journal_after, step)?;
                for place in (done.len()..entries.len()).take(ENTRIES_PER_STEP) {
                    done.push(work(&mut self.locator, step, place)?);
                }
                Ok(())
            })?;
        }
        Ok(done)
    }

    fn read_once(&mut self, store: &Store) -> Result<Batch> {
        let (entries, through, has_more) = store.run(|step| {
            Self::confirm(self.journal_after, step)?;
            if let Some(replayed) = &self.locator.replayed {
                let (entries, next) = replayed.after(self.through, ENTRIES_PER_BATCH);
                return Ok((entries, next.map_or(self.journal_after, Instant::previous), true));
            } else if step.tables.drafts.large_instant().is_some() {
                // Its changes have an earlier instant than those made while it is applied.
                step.tables.drafts.await_large()?;
            }
            let (entries, next) = step.tables.journal.trail.after(self.through, ENTRIES_PER_BATCH);
            let latest = entries
                .last()
                .map_or(self.through, |last| last.at)
                .max(step.totals().history.changed);
            let through = next.map_or(latest, Instant::previous);
            step.tables.write()?.journal.note_read(through);
            Ok((entries, through, next.is_some()))
        })?;
        let mut events = Vec::new();
        for instant in entries.chunk_by(|a, b| a.at == b.at) {
            let olds = self.for_each(store, instant, |locator, step, place| {
                events::before(locator, step, &instant[place])
            })?;
            let moved = instant.iter().filter(|entry| matches!(entry.what, What::Edge { .. }));
            moved.for_each(|entry| self.locator.pass(entry.object));
            let found = self.for_each(store, instant, |locator, step, place| {
                events::after(locator, step, &instant[place], &olds[place])
            })?;
            events.extend(order::replayable(events::settle(found.into_iter().flatten().collect())));
        }
        if through >= self.journal_after {
            (self.locator.replayed, self.journal_after) = (None, through);
        }
        self.through = through;
        Ok(Batch { events, through, has_more })
    }
}
