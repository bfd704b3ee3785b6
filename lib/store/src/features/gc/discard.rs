//! Frees a fork whose top has lost its last edge.
//!
//! What the fork only inherits takes no space, and is left as it is for history to see. So this
//! goes through the records that are in the catalog under the fork's numbers, and the time that it
//! takes depends on what the fork has changed, and not on its size.
//!
//! Invariants: the objects of a discarded fork need not agree with one another. But their edges to
//! other objects are whole, and their charges are right. The top's attributes go last.

use crate::base::error::Result;
use crate::base::units::ObjectId;
use crate::format::attr::Attr;
use crate::format::edge::Edge;
use crate::format::extent::Extent;
use crate::format::fork::{Fork, Stage};
use crate::format::key::{Field, Key, Parts, Space, attr_key, graph_key, object_of};
use crate::format::totals::SweepCause;
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::past_records::request_sweep;
use crate::mvcc::step::Step;
use crate::objects::edge::EdgeRecords;
use crate::objects::linking::Linking;
use crate::objects::queue::{ReclaimCause, queue_key};
use crate::objects::{charges, fork, keep, object, pages, settings};

/// How many records one step removes. Each can dirty four leaves of the catalog.
const RECORDS_PER_STEP: usize = 4;

/// The first record from the key `from` on that is in the same space, and about one of the fork's
/// objects.
fn first_record(step: &mut Step<'_>, fork: &Fork, from: &Key) -> Result<Option<(Key, Vec<u8>)>> {
    let first = step.gather(from, 1, 1, |key, value| Ok((Key::from(key), value.to_vec())))?.pop();
    Ok(first.filter(|(key, _)| object_of(key).is_ok_and(|object| fork.range().contains(&object))))
}

/// Ends a live fork. From now on none of its objects is alive.
pub(super) fn begin(step: &mut Step<'_>, fork: Fork) -> Result<()> {
    let stage = Stage::Discarded(step.instant()?);
    request_sweep(step, SweepCause::Release)?;
    // The forks that were made from it go on keeping what it kept.
    let kept = fork.kept_bytes.unwrap_or(0);
    let heirs = Vec::from_iter(
        step.tables
            .forks
            .from(ObjectId::FORKED)
            .filter(|heir| kept > 0 && heir.builds_on(&fork))
            .copied(),
    );
    for heir in heirs {
        let kept_bytes = heir.kept_bytes.map(|own| own.saturating_add(kept));
        fork::recharge(step, &heir, Fork { kept_bytes, ..heir })?;
    }
    fork::recharge(step, &fork, Fork { stage, kept_bytes: None, ..fork })
}

/// Removes a few records of a discarded fork, and says whether any may remain.
pub(super) fn free_some(step: &mut Step<'_>, fork: &Fork) -> Result<bool> {
    step.effects.frees = true;
    for _ in 0..RECORDS_PER_STEP {
        if !free_one(step, fork)? {
            remove_attributes(step, fork.top())?;
            request_sweep(step, SweepCause::Release)?;
            return Ok(false);
        }
    }
    Ok(true)
}

/// Removes one record other than the top's attributes, and says whether there was any.
fn free_one(step: &mut Step<'_>, fork: &Fork) -> Result<bool> {
    let start = |space| Key::new(space, fork.first, Field::Main);
    for space in [Space::Setting, Space::Keep, Space::Compression] {
        if let Some((key, _)) = first_record(step, fork, &start(space))? {
            let object = object_of(&key)?;
            if !(retire_settings(step, object)? || keep::release_file(step, object)?) {
                step.delete(key)?;
            }
            return Ok(true);
        }
    }
    let mut record = first_record(step, fork, &start(Space::Object))?;
    while let Some((key, value)) = record {
        let object = object_of(&key)?;
        if key != attr_key(object) {
            return remove_record(step, fork, key, &value).map(|()| true);
        }
        // An object's attributes sort first, but go last.
        record = first_record(step, fork, &key.successor())?;
        let is_last = record.as_ref().is_none_or(|(next, _)| object_of(next).ok() != Some(object));
        if is_last && object != fork.top() {
            return remove_attributes(step, object).map(|()| true);
        }
    }
    let Some((key, _)) = first_record(step, fork, &start(Space::Graph))? else {
        return retire_settings(step, fork.top());
    };
    if key == graph_key(object_of(&key)?, Field::Main) {
        let totals = step.totals_mut()?;
        totals.indices = totals.indices.saturating_sub(1);
    }
    step.delete(key).map(|()| true)
}

/// Removes a few of an index's settings, and says whether it had any.
fn retire_settings(step: &mut Step<'_>, index: ObjectId) -> Result<bool> {
    let Some(attr) = object::find(step, index)?.filter(Attr::is_index) else { return Ok(false) };
    Ok(settings::move_some_to_past(step, index, &attr)? || keep::remove_some(step, index)?)
}

fn remove_record(step: &mut Step<'_>, fork: &Fork, key: Key, value: &[u8]) -> Result<()> {
    if let Some((file, extent)) = Extent::from_record(&key, value)? {
        let mut attr = object::attr(step, file)?;
        pages::clear(step, file, &mut attr, extent.pages(), 1)?;
        return object::save(step, file, &attr);
    } else if !Parts::of(&key)
        .is_some_and(|parts| matches!(parts.field, Field::Back | Field::Name | Field::Edge))
    {
        return step.delete(key);
    }
    let edge = Edge::from_record(&key, value)?;
    if !fork.range().contains(&edge.index) {
        edge.remove_from_index(step)
    } else if !fork.range().contains(&edge.target) {
        edge.delete_records(step)?;
        edge.release_target(step, ReclaimCause::Dropped)
    } else {
        edge.side_keys().chain([key]).try_for_each(|key| step.delete(key))
    }
}

/// Removes the attributes of an object that has no other record. Its dirty pages become extents
/// first, and the step is then run again.
fn remove_attributes(step: &mut Step<'_>, object: ObjectId) -> Result<()> {
    ExtentMap::present(object).require_placed(step, 0..u64::MAX)?;
    if retire_settings(step, object)? {
        return Ok(());
    }
    charges::recharge(step, object, None)?;
    let totals = step.totals_mut()?;
    totals.objects = totals.objects.saturating_sub(1);
    [attr_key(object), queue_key(object)].into_iter().try_for_each(|key| step.delete(key))
}
