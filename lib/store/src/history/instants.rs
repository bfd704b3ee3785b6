//! The instants that are retained. Their keys descend, so a search finds the nearest earlier one.

use super::{Cause, Proceed, calendar, request_sweep, snapshot};
use crate::{
    Error, Instant, ObjectId, Refusal, Result, Store, Txn,
    catalog::{
        Key,
        key::{Field, PREFIX_BYTES, Space, leading_number},
    },
};
use foldhash::HashMap;
use std::{
    ops::Range,
    sync::{Arc, Weak},
};

const INSTANTS_PER_STEP: usize = if cfg!(test) { 3 } else { 128 };

/// Keeps the ladder, but not a shortage of space, from dropping an instant.
#[derive(Clone)]
pub struct Reader(#[expect(dead_code, reason = "held for its drop")] Arc<()>);

#[derive(Default)]
pub struct Readers(HashMap<Instant, Weak<()>>);

impl Reader {
    pub fn new(tx: &mut Txn<'_>, at: Instant) -> Self {
        let readers = &mut tx.state.readers.0;
        if readers.len() == readers.capacity() {
            readers.retain(|_, reader| reader.strong_count() > 0);
        }
        let reader = readers.get(&at).and_then(Weak::upgrade).unwrap_or_default();
        readers.insert(at, Arc::downgrade(&reader));
        Self(reader)
    }
}

fn key(at: Instant) -> Key {
    Key::new(Space::Instant, ObjectId::default(), Field::Main).numbered(!at.0)
}

/// Up to `most` instants, from `from` backwards.
fn back_from(tx: &mut Txn<'_>, from: Instant, most: usize) -> Result<Vec<Instant>> {
    tx.gather(&key(from), PREFIX_BYTES, most, |key, _| {
        Ok(Instant(!leading_number(&key[PREFIX_BYTES..])?))
    })
}

/// The latest retained instant that is no later than `by`.
pub fn latest(tx: &mut Txn<'_>, by: Instant) -> Result<Option<Instant>> {
    Ok(back_from(tx, by, 1)?.pop())
}

/// The latest retained instant that sees what lived so.
pub fn latest_in(tx: &mut Txn<'_>, life: &Range<Instant>) -> Result<Option<Instant>> {
    Ok(latest(tx, life.end.previous())?.filter(|at| life.contains(at)))
}

/// The earliest retained instant that sees what lived so.
pub fn earliest_in(tx: &mut Txn<'_>, life: &Range<Instant>) -> Result<Option<Instant>> {
    let (mut before, mut found) = (life.start, latest_in(tx, life)?);
    // Most lives begin with an instant, so that is tried first.
    let mut middle = life.start;
    while let Some(known) = found.filter(|&known| before < known) {
        match latest(tx, middle)?.filter(|&at| at >= before) {
            None => before = middle.plus(1),
            earlier => found = earlier,
        }
        middle = Instant(before.0.midpoint(found.unwrap_or(known).0));
    }
    Ok(found)
}

pub fn oldest(tx: &mut Txn<'_>) -> Result<Option<Instant>> {
    earliest_in(tx, &(Instant::default()..Instant::NEVER))
}

/// Makes the present an instant, whether or not history is on, and returns it.
pub fn fix(tx: &mut Txn<'_>) -> Result<Instant> {
    let ledger = tx.state.totals.history;
    if ledger.marked < ledger.changed || latest(tx, ledger.changed)? != Some(ledger.changed) {
        let value = tx.newborn(&(), &[])?;
        tx.write_history(key(ledger.changed), &value)?;
        tx.state.totals.history.marked = ledger.changed;
        tx.state.totals.history.count_instant(1);
    }
    Ok(ledger.changed)
}

/// Makes the present an instant, if history is on.
pub fn mark(tx: &mut Txn<'_>) -> Result<()> {
    let ledger = tx.state.totals.history;
    if ledger.marked < ledger.changed && !tx.store.ladder.is_off() && tx.draft().is_none() {
        fix(tx)?;
    }
    Ok(())
}

/// Makes the present an instant, unless only deletions have followed the last one. So the state
/// from which a series of deletions began can be restored.
pub fn mark_before_deletion(tx: &mut Txn<'_>) -> Result<()> {
    tx.state.step.deletes = true;
    if tx.state.totals.history.marked < tx.state.built { mark(tx) } else { Ok(()) }
}

/// Notes that the step changes an object, and returns the latest instant. If the last change was in
/// an earlier second, or ended a series of deletions, that becomes one first.
pub fn horizon(tx: &mut Txn<'_>) -> Result<Instant> {
    let (now, changed) = (tx.instant()?, tx.state.totals.history.changed);
    let builds = !tx.state.step.deletes && !tx.uses_reserve;
    let ends_deleting =
        builds && tx.state.totals.history.marked < tx.state.deleted && changed < now;
    if changed.0 / Instant::SECOND < now.0 / Instant::SECOND || ends_deleting {
        mark(tx)?;
    }
    tx.state.totals.history.changed = now;
    if builds {
        tx.state.built = now;
    } else if tx.state.step.deletes {
        tx.state.deleted = now;
    }
    // An instant that this step has made sees all of the step.
    Ok(tx.state.totals.history.marked.min(now.previous()))
}

/// The instant that the host's clock shows, or that of the last change if that is later.
pub fn now(tx: &Txn<'_>) -> Instant {
    tx.state.totals.clock.max(calendar::last_by(tx, (tx.store.clock)().into()))
}

/// The instant that shows how things were at `when`: the nearest that is no later.
pub fn at(tx: &mut Txn<'_>, when: Instant) -> Result<Instant> {
    if when >= tx.state.totals.history.changed && !tx.state.read_only {
        return fix(tx);
    }
    Ok(latest(tx, when)?.ok_or(Refusal::BeforeHistory)?)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sparing {
    Snapshots,
    SnapshotsAndReaders,
}

/// Asks about each instant from `from` backwards, giving the next later one or else the time of the
/// last change, and drops those that `is_surplus`. Returns how many it dropped.
pub fn prune(
    store: &Store,
    from: Instant,
    sparing: Sparing,
    proceed: Proceed<'_>,
    mut is_surplus: impl FnMut(Instant, Instant) -> bool,
) -> Result<u64> {
    let mut next = from.min(store.state.lock().totals.history.changed);
    let (mut from, mut dropped) = (Some(from), 0);
    while let Some(start) = from {
        let batch = store.run(|tx| back_from(tx, start, INSTANTS_PER_STEP))?;
        from = batch
            .last()
            .and_then(|last| last.0.checked_sub(1))
            .map(Instant)
            .filter(|&from| from < start);
        let mut surplus = batch;
        surplus.retain(|&at| is_surplus(at, std::mem::replace(&mut next, at).max(at)));
        dropped += store.run(|tx| {
            surplus.iter().map(|&at| drop_one(tx, at, sparing).map(u64::from)).sum::<Result<u64>>()
        })?;
        if !proceed() {
            return Err(Error::Abandoned);
        }
    }
    Ok(dropped)
}

fn drop_one(tx: &mut Txn<'_>, at: Instant, sparing: Sparing) -> Result<bool> {
    let is_read = tx.state.readers.0.get(&at).is_some_and(|reader| reader.strong_count() > 0);
    // The present costs nothing to retain, and would not be marked again.
    let is_present = at == tx.state.totals.history.changed && !tx.store.ladder.is_off();
    if is_present
        || (is_read && sparing == Sparing::SnapshotsAndReaders)
        || snapshot::first_from(tx, at)? == Some(at)
        || latest(tx, at)? != Some(at)
    {
        return Ok(false);
    }
    tx.delete(key(at))?;
    tx.state.totals.history.count_instant(-1);
    request_sweep(tx, Cause::Thinning).map(|()| true)
}
