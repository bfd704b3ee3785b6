//! The reclaimer: frees dead objects, in small steps, from a queue in the catalog that survives a
//! crash.
//!
//! It works through the queue in order. When that is empty, it removes orphaned draft records, and
//! then empties the indices that the collector's verdict has condemned.
//!
//! Freeing can itself take space, because what a snapshot sees must move to the past. If there is
//! no room for the next object, the reclaimer is *starved*. It then searches out of order for work
//! that gives space back.
//!
//! Invariants:
//! - The root, and an object that has an edge or is held, is never freed.
//! - An object leaves the queue in the step that frees it, so a crash leaks nothing.
//! - A verdict that is in doubt is not carried out.

use crate::base::encoding::decode;
use crate::base::error::{Error, Refusal, Result};
use crate::base::units::{ObjectId, PassId, Slot};
use crate::engine::space;
use crate::features::gc::{charting, discard, orphans};
use crate::format::attr::Attr;
use crate::format::edge::Edge;
use crate::format::fork::Stage;
use crate::format::key::{Field, Key, PREFIX_BYTES, Parts, Space, graph_key, object_of};
use crate::format::record::payload;
use crate::mvcc::prepare;
use crate::mvcc::step::Step;
use crate::objects::contents::Contents;
use crate::objects::linking::Linking;
use crate::objects::queue::{ReclaimCause, queue_key};
use crate::objects::{charges, class, edge, file, freeing, keep, object, portal, settings, xattr};
use crate::store::handle::Store;
use crate::tables::in_doubt::PreparedAction;
use std::ops::ControlFlow;

/// Edges removed in one step. Each can dirty four leaves of the catalog, and a step must fit in
/// `FLOOR_BLOCKS`, the space that even a full store keeps for it.
const EDGES_PER_STEP: usize = 4;
/// How many records one step scans, or removes of an object's extended attributes.
const RECORDS_PER_STEP: usize = 32;

/// What a step did with one object.
enum Progress {
    /// It did some work, but did not free the object.
    Worked,
    /// It removed the last of the object. The fields are for the statistics.
    Freed { cause: ReclaimCause, was_portal: bool },
    /// Nothing, because a client holds the object. Its release will wake the reclaimer.
    Skipped,
}

/// Frees every dead object that there is room to free now, rather than in the background.
pub fn reclaim(store: &Store) -> Result<()> {
    while step(store)? {}
    Ok(())
}

/// Does a little reclaiming, and says whether there may be more to do.
pub(crate) fn step(store: &Store) -> Result<bool> {
    match step_in_order(store) {
        Err(Error::Refused(Refusal::NoSpace)) => {
            store.engine.holds.set_work_aside();
            if !std::mem::replace(&mut store.tables().is_starved, true) {
                tracing::warn!(
                    "the store is too full to free what snapshots still see; \
                     delete other files or a snapshot"
                );
            }
        }
        Ok(false) => {}
        outcome => return outcome,
    }
    let Some(round) = store.engine.holds.search_due() else { return Ok(false) };
    let found_work = free_out_of_order(store);
    if !matches!(found_work, Ok(true)) {
        store.engine.holds.found_nothing(round);
    }
    if let Err(Error::Refused(Refusal::NoSpace)) = found_work { Ok(false) } else { found_work }
}

/// For a starved reclaimer: takes one step that gives space back, on any object that is queued or
/// condemned. It prefers data blocks to catalog records. Says whether it found such a step.
fn free_out_of_order(store: &Store) -> Result<bool> {
    let (queue, graph) = (queue_key(ObjectId::ROOT), graph_key(ObjectId::ROOT, Field::Main));
    Ok(free_first(store, &queue, free_blocks)?
        || free_first(store, &graph, free_blocks)?
        || free_first(store, &queue, free_records)?)
}

/// Calls `free` on each dead object from the key `first` on, until it makes progress with one. Says
/// whether it did.
fn free_first(
    store: &Store,
    first: &Key,
    free: fn(&mut Step<'_>, ObjectId, ReclaimCause) -> Result<Option<Progress>>,
) -> Result<bool> {
    let mut from = Some(first.clone());
    while let Some(start) = from {
        let progress;
        (progress, from) = store.run(|step| {
            step.effects.uses_reserve = true;
            let dead = next_dead(step, &start)?;
            let next = dead.last().map(|(key, _)| key.clone().successor());
            for (key, cause) in dead {
                if let Some(cause) = cause
                    && let Some(progress) = free(step, object_of(&key)?, cause)?
                {
                    return Ok((Some(progress), None));
                }
            }
            Ok((None, next.filter(|next| **next > *start)))
        })?;
        if let Some(progress) = progress {
            count_event(store, progress);
            return Ok(true);
        }
    }
    Ok(false)
}

/// A few records from `from` on, which is a key of the queue or of the collector's graph. Each
/// comes with the reason for freeing its object, or `None` if it is not to be freed.
fn next_dead(step: &mut Step<'_>, from: &Key) -> Result<Vec<(Key, Option<ReclaimCause>)>> {
    if from[0] == Space::Queue as u8 {
        return step.gather(from, 1, RECORDS_PER_STEP, |key, value| {
            Ok((Key::from(key), Some(decode(payload(value)?)?)))
        });
    }
    let Some(verdict) = decided_verdict(step)? else { return Ok(Vec::new()) };
    let records = graph_records(step, from, verdict)?.into_iter();
    Ok(records
        .map(|(key, is_condemned)| (key, is_condemned.then_some(ReclaimCause::Collected)))
        .collect())
}

/// Takes a step towards freeing data blocks of the object, or of a file that dies with it. Returns
/// `None` if that would give no block back.
fn free_blocks(
    step: &mut Step<'_>,
    object: ObjectId,
    cause: ReclaimCause,
) -> Result<Option<Progress>> {
    if step
        .tables
        .forks
        .of(object)
        .is_some_and(|fork| fork.top() == object || step.tables.forks.is_discarded(object))
    {
        step.holds().revisit(object);
        let is_queued = step.get_bytes(&queue_key(object))?.is_some();
        let progress = if is_queued { advance_fork(step, object, cause)? } else { None };
        return Ok(progress.filter(|progress| !matches!(progress, Progress::Skipped)));
    }
    let Some(attr) = object::find(step, object)? else { return Ok(None) };
    let is_dead = !object::is_alive(step, object, &attr)?;
    if is_dead && let Some(edge) = freeing::find_freeing_edge(step, object)? {
        step.effects.frees = true;
        return edge.remove(step, cause).map(|()| Some(Progress::Worked));
    } else if (is_dead || attr.upkeep.trimming) && freeing::frees_blocks(step, object)? {
        step.holds().revisit(object);
        step.effects.frees = true;
        return advance(step, object, cause).map(Some);
    }
    Ok(None)
}

/// Takes a step in freeing a dead file that has no data blocks. Returns `None` for other objects.
///
/// This gives back room in the catalog even if a snapshot sees the file, because its attributes
/// were copied to the past when its last edge went. Emptying an index can queue many such files.
fn free_records(
    step: &mut Step<'_>,
    object: ObjectId,
    cause: ReclaimCause,
) -> Result<Option<Progress>> {
    let Some(attr) = object::find(step, object)? else { return Ok(None) };
    if attr.is_index() || attr.pages > 0 || object::is_alive(step, object, &attr)? {
        return Ok(None);
    }
    step.holds().revisit(object);
    advance(step, object, cause).map(Some)
}

/// Adds an object that has been freed to the store's statistics.
fn count_event(store: &Store, progress: Progress) {
    if let Progress::Freed { cause, was_portal } = progress {
        let mut state = store.state();
        let events = state.events_mut();
        events.freed_objects += 1;
        events.freed_portals += u64::from(was_portal);
        events.collected_objects += u64::from(cause == ReclaimCause::Collected);
    }
}

/// Takes one step on the first object of the queue that is ready. If there is none, it works on
/// orphaned records or on the verdict. Says whether there may be more to do.
fn step_in_order(store: &Store) -> Result<bool> {
    let mut front = None;
    let progress = store.run(|step| {
        front = None;
        if step.tables.is_starved && space::free_blocks(step.state()) > 0 {
            step.tables.write()?.is_starved = false;
            store.engine.holds.revisit(ObjectId::ROOT);
        }
        let Some(from) = store.engine.holds.take_work() else { return Ok(None) };
        let first = step.gather(&queue_key(from), 1, 1, |key, value| {
            Ok((object_of(key)?, decode::<ReclaimCause>(payload(value)?)?))
        });
        let Some(&(object, cause)) =
            first.inspect_err(|_| store.engine.holds.revisit(from))?.first()
        else {
            return Ok(None);
        };
        front = Some(object);
        let progress = advance(step, object, cause);
        store.engine.holds.revisit(if let Ok(Progress::Skipped) = progress {
            object.next()
        } else {
            object
        });
        progress.map(Some)
    });
    match (progress, front) {
        (Ok(None), _) => Ok(orphans::clear_some(store)? || store.run(execute_verdict)?),
        (Ok(Some(progress)), _) => {
            count_event(store, progress);
            Ok(true)
        }
        // One damaged object must not keep all those behind it from being freed.
        (Err(error @ (Error::Damaged(_) | Error::Refused(Refusal::NotFound))), Some(object)) => {
            tracing::error!(%object, %error, "cannot free an object");
            let next = store.engine.holds.take_work().filter(|&next| next < object);
            store.engine.holds.revisit(next.unwrap_or(object.next()));
            Ok(true)
        }
        (Err(error), _) => Err(error),
    }
}

/// Does one step of freeing a queued object. If it still has edges, only leftovers are freed: data
/// cut off by a truncation, or its old contents if it has moved to another server. Otherwise its
/// entries, settings, data and extended attributes are freed, and last its own record.
fn advance(step: &mut Step<'_>, object: ObjectId, cause: ReclaimCause) -> Result<Progress> {
    step.effects.uses_reserve = true;
    if let Some(progress) = advance_fork(step, object, cause)? {
        return Ok(progress);
    }
    let mut attr = object::attr(step, object)?;
    if attr.pages > 0 {
        freeing::note_if_freeing(step, object)?;
    }
    if file::trim_step(step, object)?
        || (attr.class.is_portal() && free_old_contents(step, object, attr)?)
        || (attr.links > 0 && attr.is_index() && charting::chart_some(step, object)?)
    {
        return Ok(Progress::Worked);
    } else if attr.links > 0 || object == ObjectId::ROOT {
        return step.delete(queue_key(object)).map(|()| Progress::Worked);
    } else if step.holds().await_release(object) {
        return Ok(Progress::Skipped);
    } else if attr.is_index()
        && (remove_some_edges(step, object, cause)?
            || settings::move_some_to_past(step, object, &attr)?
            || keep::remove_some(step, object)?)
    {
        return Ok(Progress::Worked);
    }
    attr.size = 0;
    Contents::of(step, object).cut(step, &mut attr)?;
    if attr.upkeep.trimming || remove_some_xattrs(step, object, &mut attr)? {
        return object::save(step, object, &attr).map(|()| Progress::Worked);
    }
    debug_assert!(!step.holds().is_held(object), "a held object is being freed");
    let is_charted = charting::is_charted(step, object)?;
    let totals = step.totals_mut()?;
    totals.objects = totals.objects.saturating_sub(1);
    if attr.is_index() && is_charted {
        totals.indices = totals.indices.saturating_sub(1);
        step.delete(graph_key(object, Field::Main))?;
    }
    if attr.account.is_some() {
        charges::recharge(step, object, None)?;
    }
    if attr.is_unpublished() {
        step.delete(class::unpublished_key(object))?;
    }
    object::set_record(step, object, &attr, None)?;
    step.delete(queue_key(object))
        .map(|()| Progress::Freed { cause, was_portal: attr.class.is_portal() })
}

/// Does [`advance`] for the top of a fork that has lost its last edge, and for any object of a fork
/// that has been discarded. Returns `None` for other objects.
fn advance_fork(
    step: &mut Step<'_>,
    object: ObjectId,
    cause: ReclaimCause,
) -> Result<Option<Progress>> {
    let Some(fork) = step.tables.forks.of(object) else { return Ok(None) };
    let is_top = object == fork.top();
    Ok(Some(match fork.stage {
        Stage::Live if is_top && object::attr(step, object)?.links == 0 => {
            if step.holds().await_any(fork.range()) {
                return Ok(Some(Progress::Skipped));
            }
            discard::begin(step, fork).map(|()| Progress::Worked)?
        }
        Stage::Live | Stage::Moved(_) => return Ok(None),
        Stage::Discarded(_) if !is_top => {
            step.delete(queue_key(object)).map(|()| Progress::Worked)?
        }
        Stage::Discarded(_) if discard::free_some(step, &fork)? => Progress::Worked,
        Stage::Discarded(_) => Progress::Freed { cause, was_portal: false },
    }))
}

/// Removes a few of an index's edges, and says whether it had any.
fn remove_some_edges(step: &mut Step<'_>, index: ObjectId, cause: ReclaimCause) -> Result<bool> {
    let edges: Vec<Edge> = edge::edges(step, index, Slot::default(), EDGES_PER_STEP)?;
    edges.iter().try_for_each(|edge| edge.remove(step, cause))?;
    Ok(!edges.is_empty())
}

/// Removes a few records of extended attributes, and says whether more may remain.
fn remove_some_xattrs(step: &mut Step<'_>, object: ObjectId, attr: &mut Attr) -> Result<bool> {
    if attr.xattr_bytes == 0 {
        return Ok(false);
    }
    let records = step.gather(
        &Key::object(object, Field::Xattr),
        PREFIX_BYTES,
        RECORDS_PER_STEP,
        |key, value| {
            Ok((Key::from(key), xattr::record_cost(&key[PREFIX_BYTES..], payload(value)?.len())))
        },
    )?;
    let more = records.len() == RECORDS_PER_STEP;
    for (key, cost) in records {
        attr.xattr_bytes = attr.xattr_bytes.saturating_sub(cost);
        step.delete(key)?;
    }
    Ok(more)
}

/// Removes one export of an index, and says whether it had any.
fn remove_export(step: &mut Step<'_>, index: ObjectId) -> Result<bool> {
    let mut export = None;
    if portal::is_enabled(step)? {
        step.scan(&Key::object(index, Field::Back), |key, value| {
            export =
                Some(Edge::from_record(key, value)?).filter(|edge| edge.index == ObjectId::EXPORTS);
            Ok(if export.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
    }
    export.map_or(Ok(false), |edge| edge.remove(step, ReclaimCause::Collected).map(|()| true))
}

/// The collector's pass whose marked indices are condemned. `None` if there is no verdict, or if it
/// is only prepared and may yet be aborted.
fn decided_verdict(step: &mut Step<'_>) -> Result<Option<PassId>> {
    let Some(verdict) = step.totals().verdict else { return Ok(None) };
    let is_in_doubt =
        prepare::recorded(step)?.is_some_and(|record| record.action == PreparedAction::Verdict);
    Ok((!is_in_doubt).then_some(verdict))
}

/// A few keys of the collector's graph from `from` on, and whether each is the mark of an index
/// that `verdict` condemns.
fn graph_records(step: &mut Step<'_>, from: &Key, verdict: PassId) -> Result<Vec<(Key, bool)>> {
    step.gather(from, 1, RECORDS_PER_STEP, |key, value| {
        let is_mark = Parts::of(key).is_some_and(|parts| parts.field == Field::Main);
        Ok((Key::from(key), is_mark && decode::<PassId>(payload(value)?)? == verdict))
    })
}

/// Takes one step in emptying the condemned indices, and says whether there may be more to do.
/// Every edge to one of them is an export or comes from another of them. So once those edges are
/// removed, each is queued like any object that has lost its last edge.
fn execute_verdict(step: &mut Step<'_>) -> Result<bool> {
    step.events_mut()?.drains += u64::from(step.totals().verdict.is_none());
    let Some(verdict) = decided_verdict(step)?.filter(|_| !step.tables.is_starved) else {
        return Ok(step.holds().has_work());
    };
    step.effects.uses_reserve = true;
    let from = step.tables.passes.emptied_to().unwrap_or(graph_key(ObjectId::ROOT, Field::Main));
    let records = graph_records(step, &from, verdict)?;
    let Some((key, condemned)) =
        records.iter().find(|(_, condemned)| *condemned).or(records.last())
    else {
        step.totals_mut()?.verdict = None;
        step.tables.write()?.passes.set_emptied_to(None);
        return Ok(true);
    };
    // The cursor is in memory, and is not rolled back if the step fails. So it moves past a record
    // only in a step that changes nothing.
    let index = object_of(key)?;
    let removed_any = *condemned
        && !step.tables.forks.is_discarded(index)
        && (remove_export(step, index)?
            || remove_some_edges(step, index, ReclaimCause::Collected)?);
    step.tables.write()?.passes.set_emptied_to(Some(if removed_any {
        key.clone()
    } else {
        key.clone().successor()
    }));
    Ok(true)
}

/// Frees a few of the entries or bytes that an object had before a move made it a portal. Says
/// whether there were any.
fn free_old_contents(step: &mut Step<'_>, id: ObjectId, mut attr: Attr) -> Result<bool> {
    if attr.is_index() {
        return remove_some_edges(step, id, ReclaimCause::Dropped);
    } else if std::mem::take(&mut attr.size) == 0 {
        return Ok(false);
    }
    Contents::of(step, id).cut(step, &mut attr)?;
    object::save(step, id, &attr).map(|()| true)
}
