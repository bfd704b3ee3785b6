//! Loads the forks at a restart, and drops those that have ended once nothing can see them.
//!
//! A fork that has been discarded still shows in history, and other forks may have been made from
//! it. So its record stays, and it pins its source as strongly as it is needed itself.

use crate::base::encoding::decode;
use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::units::ObjectId;
use crate::format::fork::{Fork, Stage};
use crate::format::key::{Field, Key, Space, attr_key, object_of};
use crate::format::past::NeededBy;
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::mvcc::{instants, pins, snapshot};
use crate::objects::queue::queue_key;
use crate::objects::{fork, portal};
use crate::store::handle::Store;
use crate::tables::forks::DEPTH_MAX;

/// How many records of a dropped fork one step removes.
const RECORDS_PER_STEP: usize = if cfg!(test) { 3 } else { 32 };

/// The first fork that the catalog records from the number `from` on. It is `None` if it is
/// invalid.
fn next_recorded(step: &mut Step<'_>, from: ObjectId) -> Result<Option<(ObjectId, Option<Fork>)>> {
    let mut first = step.gather(&Fork::key(from), 1, 1, |key, value| {
        let (first, fork) = (object_of(key)?, payload(value).and_then(decode::<Fork>).ok());
        Ok((first, fork.filter(|fork| *key == *Fork::key(fork.first) && fork.is_valid())))
    })?;
    Ok(first.pop().filter(|(first, _)| *first >= from))
}

/// Fills the table of forks. A record that makes no sense is left out, for a check to report.
pub(crate) fn load(store: &Store) -> Result<()> {
    let (mut forks, mut from) = (Vec::new(), ObjectId::FORKED);
    while let Some((first, fork)) = store.run_committing(|step| next_recorded(step, from))? {
        from = fork.map_or(first.next(), |fork| fork.range().end);
        forks.extend(fork);
    }
    forks.sort_by_key(|fork| fork.born);
    let table = &mut store.tables().forks;
    for fork in forks {
        if table.depth_of(&fork) <= DEPTH_MAX {
            table.set(fork.first, Some(fork));
        }
    }
    Ok(())
}

/// The strongest need for a fork that has ended.
fn need(step: &mut Step<'_>, fork: &Fork) -> Result<NeededBy> {
    let life = fork.life();
    let is_being_freed = step.tables.forks.is_discarded(fork.first)
        && step.raw_get(&attr_key(fork.top()))?.is_some();
    if is_being_freed || snapshot::first_from(step, life.start)?.is_some_and(|at| at < life.end) {
        return Ok(NeededBy::Pinned);
    }
    // It may have been inside another fork when that was last merged, and so be in that one's base.
    let in_base = pins::need_for_index(step, fork.top(), &life)?;
    let forks = &step.tables.forks;
    let above = forks.from(ObjectId::FORKED).filter(|other| other.builds_on(fork));
    let need = above.map(|other| forks.need(other.first)).fold(in_base, NeededBy::max);
    if step.tables.drafts.any_sees(&life) {
        step.tables.write()?.drafts.note_holding_back_history();
        return Ok(need.max(NeededBy::Held));
    }
    Ok(need.max(instants::latest_in(step, &life)?.map_or(NeededBy::Nobody, |_| NeededBy::History)))
}

/// Ends a fork whose tree has moved to another member, once all that it left behind has been freed.
fn end_if_moved(step: &mut Step<'_>, fork: Fork) -> Result<()> {
    if portal::destination(step, fork.top())?.is_none() || step.holds().has_work() {
        return Ok(());
    }
    let queued = step.gather(&queue_key(fork.first), 1, 1, |key, _| object_of(key))?;
    if queued.iter().any(|object| fork.range().contains(object)) {
        return Ok(());
    }
    let stage = Stage::Moved(step.instant()?);
    fork::recharge(step, &fork, Fork { stage, kept_bytes: None, ..fork })
}

/// Works out how strongly each fork that has ended is needed, and drops those that are not. A sweep
/// does this first, and then frees what only they pinned.
pub(crate) fn review(store: &Store, proceed: Proceed<'_>) -> Result<()> {
    let mut forks = Vec::from_iter(store.tables().forks.from(ObjectId::FORKED).copied());
    // The need for a fork depends on that for the later ones which build on it.
    forks.sort_by_key(|fork| std::cmp::Reverse(fork.born));
    for Fork { first, .. } in forks {
        store.run(|step| {
            step.effects.uses_reserve = true;
            if let Some(fork) = step.tables.forks.of(first).filter(|fork| fork.stage == Stage::Live)
            {
                end_if_moved(step, fork)?;
            }
            let Some(fork) = step.tables.forks.of(first).filter(|fork| fork.stage != Stage::Live)
            else {
                return Ok(());
            };
            match need(step, &fork)? {
                NeededBy::Nobody => step.remove_fork(fork.first)?,
                need => drop(step.tables.write()?.forks.needs.insert(fork.first, need)),
            }
            Ok(())
        })?;
        proceed().then_some(()).ok_or(Error::Abandoned)?;
    }
    for space in [Space::Mask, Space::Fork] {
        let mut from = Some(ObjectId::FORKED);
        while let Some(start) = from {
            from = store.run(|step| remove_leftovers(step, space, start))?;
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
    }
    Ok(())
}

/// Removes a few records of `space`, from the object `from` on, that belong to no fork. Returns the
/// object to go on from.
fn remove_leftovers(step: &mut Step<'_>, space: Space, from: ObjectId) -> Result<Option<ObjectId>> {
    let keys =
        step.gather(&Key::new(space, from, Field::Main), 1, RECORDS_PER_STEP, |key, _| {
            Ok(Key::from(key))
        })?;
    let is_any = !keys.is_empty();
    for key in keys {
        match step.tables.forks.of(object_of(&key)?) {
            Some(fork) => return Ok(Some(fork.range().end).filter(|&end| end > from)),
            None => step.delete(key)?,
        }
    }
    Ok(is_any.then_some(from))
}
