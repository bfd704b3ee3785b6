//! Frees dead objects, in small steps, from a queue that survives a crash.

mod starved;

use super::{
    Edge, account, file, graph_key, index,
    object::{self, Attr},
};
use crate::{
    Damage, Error, ObjectId, PassId, Refusal, Result, Slot, Store, Txn,
    block::decode,
    catalog::{
        Key,
        key::{Field, PREFIX_BYTES, Parts, Space},
    },
    doubt, portal, space,
    txn::payload,
};
use borsh::{BorshDeserialize, BorshSerialize};
use std::ops::ControlFlow;

/// Edges removed in one step. Each can dirty four leaves, and a step must fit in the floor.
const EDGES_PER_STEP: usize = 4;
const RECORDS_PER_STEP: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Cause {
    /// A client let go of it, or of what held it.
    Dropped,
    /// The collector condemned it, or what held it.
    Collected,
}

pub fn queue_key(object: ObjectId) -> Key {
    Key::new(Space::Queue, object, Field::Main)
}

/// Asks the reclaimer to look at an object that has no edges, or has extents past its end.
pub fn enqueue(tx: &mut Txn<'_>, object: ObjectId, cause: Cause) -> Result<()> {
    tx.store.holds.revisit(object);
    starved::weigh(tx, object)?;
    tx.put(queue_key(object), &cause, &[])
}

/// What a step did with the object at the front of the queue.
enum Progress {
    Worked,
    Freed {
        cause: Cause,
        was_portal: bool,
    },
    /// It is held. Its release will bring the reclaimer back.
    Skipped,
}

/// Does a little reclaiming, and says whether there may be more to do.
pub fn step(store: &Store) -> Result<bool> {
    match step_in_order(store) {
        Err(Error::Refused(Refusal::NoSpace)) => {
            store.holds.set_work_aside();
            if !std::mem::replace(&mut store.state.lock().is_starved, true) {
                tracing::warn!(
                    "the store is too full to free what snapshots still see; delete other files or a snapshot"
                );
            }
        }
        Ok(false) => {}
        outcome => return outcome,
    }
    let Some(round) = store.holds.search_due() else { return Ok(false) };
    let foraged = forage(store);
    if !matches!(foraged, Ok(true)) {
        store.holds.found_nothing(round);
    }
    if let Err(Error::Refused(Refusal::NoSpace)) = foraged { Ok(false) } else { foraged }
}

/// Takes one step that gives space back, anywhere in the queue or the verdict. Says whether there was one.
fn forage(store: &Store) -> Result<bool> {
    let (queue, graph) = (queue_key(ObjectId::ROOT), graph_key(ObjectId::ROOT, Field::Main));
    Ok(free_first(store, &queue, free_blocks)?
        || free_first(store, &graph, free_blocks)?
        || free_first(store, &queue, free_records)?)
}

/// Offers `free` the dead objects from `first` on, until it takes one. Says whether it did.
fn free_first(
    store: &Store,
    first: &Key,
    free: fn(&mut Txn<'_>, ObjectId, Cause) -> Result<Option<Progress>>,
) -> Result<bool> {
    let mut from = Some(first.clone());
    while let Some(start) = from {
        let progress;
        (progress, from) = store.run(|tx| {
            tx.uses_reserve = true;
            let dead = next_dead(tx, &start)?;
            let next = dead.last().map(|(key, _)| key.clone().successor());
            for (key, cause) in dead {
                if let Some(cause) = cause
                    && let Some(progress) = free(tx, object_of(&key)?, cause)?
                {
                    return Ok((Some(progress), None));
                }
            }
            Ok((None, next.filter(|next| **next > *start)))
        })?;
        if let Some(progress) = progress {
            count(store, progress);
            return Ok(true);
        }
    }
    Ok(false)
}

/// A few records of the queue or of the graph, with a cause for each whose object is to be freed.
fn next_dead(tx: &mut Txn<'_>, from: &Key) -> Result<Vec<(Key, Option<Cause>)>> {
    if from[0] == Space::Queue as u8 {
        return tx.gather(from, 1, RECORDS_PER_STEP, |key, value| {
            Ok((Key::from(key), Some(decode(payload(value)?)?)))
        });
    }
    let Some(verdict) = standing_verdict(tx)? else { return Ok(Vec::new()) };
    let records = marks(tx, from, verdict)?.into_iter();
    Ok(records.map(|(key, is_condemned)| (key, is_condemned.then_some(Cause::Collected))).collect())
}

/// Takes a step towards freeing data blocks of the object, or of a file that dies with it.
fn free_blocks(tx: &mut Txn<'_>, object: ObjectId, cause: Cause) -> Result<Option<Progress>> {
    let Some(attr) = object::find(tx, object)? else { return Ok(None) };
    let is_dead = !object::is_alive(tx, object, &attr)?;
    if is_dead && let Some(edge) = starved::find_freeing_edge(tx, object)? {
        tx.state.step.frees = true;
        return edge.remove(tx, cause).map(|()| Some(Progress::Worked));
    } else if (is_dead || attr.trimming) && starved::frees_blocks(tx, object)? {
        tx.store.holds.revisit(object);
        tx.state.step.frees = true;
        return advance(tx, object, cause).map(Some);
    }
    Ok(None)
}

/// Takes a step in freeing a file whose last edge has gone. What snapshots see of its attributes
/// was copied then, so this gives back room in the catalog, where a dead index has queued all its files.
fn free_records(tx: &mut Txn<'_>, object: ObjectId, cause: Cause) -> Result<Option<Progress>> {
    let Some(attr) = object::find(tx, object)? else { return Ok(None) };
    if attr.is_index() || attr.pages > 0 || object::is_alive(tx, object, &attr)? {
        return Ok(None);
    }
    tx.store.holds.revisit(object);
    advance(tx, object, cause).map(Some)
}

fn count(store: &Store, progress: Progress) {
    if let Progress::Freed { cause, was_portal } = progress {
        let events = &mut store.state.lock().events;
        events.freed_objects += 1;
        events.freed_portals += u64::from(was_portal);
        events.collected_objects += u64::from(cause == Cause::Collected);
    }
}

fn step_in_order(store: &Store) -> Result<bool> {
    let mut front = None;
    let progress = store.run(|tx| {
        front = None;
        if tx.state.is_starved && space::free_blocks(tx.state) > 0 {
            tx.state.is_starved = false;
            store.holds.revisit(ObjectId::ROOT);
        }
        let Some(from) = store.holds.take_work() else { return Ok(None) };
        let first = tx.gather(&queue_key(from), 1, 1, |key, value| {
            Ok((object_of(key)?, decode::<Cause>(payload(value)?)?))
        });
        let Some(&(object, cause)) = first.inspect_err(|_| store.holds.revisit(from))?.first()
        else {
            return Ok(None);
        };
        front = Some(object);
        let progress = advance(tx, object, cause);
        store.holds.revisit(if let Ok(Progress::Skipped) = progress {
            object.next()
        } else {
            object
        });
        progress.map(Some)
    });
    match (progress, front) {
        (Ok(None), _) => Ok(crate::draft::clear_litter(store)? || store.run(execute_verdict)?),
        (Ok(Some(progress)), _) => {
            count(store, progress);
            Ok(true)
        }
        // One damaged object must not keep all those behind it from being freed.
        (Err(error @ (Error::Damaged(_) | Error::Refused(Refusal::NotFound))), Some(object)) => {
            tracing::error!(%object, %error, "cannot free an object");
            let next = store.holds.take_work().filter(|&next| next < object);
            store.holds.revisit(next.unwrap_or(object.next()));
            Ok(true)
        }
        (Err(error), _) => Err(error),
    }
}

pub fn object_of(key: &[u8]) -> Result<ObjectId> {
    Ok(Parts::of(key).ok_or(Damage::Malformed("a key does not decode"))?.object)
}

fn advance(tx: &mut Txn<'_>, object: ObjectId, cause: Cause) -> Result<Progress> {
    tx.uses_reserve = true;
    let mut attr = object::attr(tx, object)?;
    if attr.pages > 0 {
        starved::weigh(tx, object)?;
    }
    if file::trim_step(tx, object)? || (attr.class.is_portal() && portal::hollow(tx, object, attr)?)
    {
        return Ok(Progress::Worked);
    } else if attr.links > 0 || object == ObjectId::ROOT {
        return tx.delete(queue_key(object)).map(|()| Progress::Worked);
    } else if tx.store.holds.await_release(object) {
        return Ok(Progress::Skipped);
    } else if attr.is_index()
        && (shed_edges(tx, object, cause)?
            || index::settings::shed(tx, object, &attr)?
            || crate::history::keep::shed(tx, object)?)
    {
        return Ok(Progress::Worked);
    }
    attr.size = 0;
    file::cut(tx, object, &mut attr)?;
    if attr.trimming || shed_xattrs(tx, object, &mut attr)? {
        return object::save(tx, object, &attr).map(|()| Progress::Worked);
    }
    let totals = tx.totals_mut()?;
    totals.objects = totals.objects.saturating_sub(1);
    if attr.is_index() {
        totals.indices = totals.indices.saturating_sub(1);
        tx.delete(graph_key(object, Field::Main))?;
    }
    if attr.account.is_some() {
        account::recharge(tx, object, None)?;
    }
    if attr.unborn.is_some() {
        tx.delete(super::class::unborn_key(object))?;
    }
    object::set_record(tx, object, &attr, None)?;
    tx.delete(queue_key(object))
        .map(|()| Progress::Freed { cause, was_portal: attr.class.is_portal() })
}

/// Removes a few of an index's edges, and says whether it had any.
pub(crate) fn shed_edges(tx: &mut Txn<'_>, index: ObjectId, cause: Cause) -> Result<bool> {
    let edges: Vec<Edge> = index::edges(tx, index, Slot::default(), EDGES_PER_STEP)?;
    edges.iter().try_for_each(|edge| edge.remove(tx, cause))?;
    Ok(!edges.is_empty())
}

/// Removes a few records of extended attributes, and says whether more may remain.
fn shed_xattrs(tx: &mut Txn<'_>, object: ObjectId, attr: &mut Attr) -> Result<bool> {
    if attr.xattr_bytes == 0 {
        return Ok(false);
    }
    let records = tx.gather(
        &Key::object(object, Field::Xattr),
        PREFIX_BYTES,
        RECORDS_PER_STEP,
        |key, value| {
            Ok((
                Key::from(key),
                super::xattr::record_cost(&key[PREFIX_BYTES..], payload(value)?.len()),
            ))
        },
    )?;
    let more = records.len() == RECORDS_PER_STEP;
    for (key, cost) in records {
        attr.xattr_bytes = attr.xattr_bytes.saturating_sub(cost);
        tx.delete(key)?;
    }
    Ok(more)
}

/// Removes one export of an index, and says whether it had any.
fn shed_export(tx: &mut Txn<'_>, index: ObjectId) -> Result<bool> {
    let mut export = None;
    if portal::is_enabled(tx)? {
        tx.scan(&Key::object(index, Field::Back), |key, value| {
            export =
                Some(Edge::from_record(key, value)?).filter(|edge| edge.index == ObjectId::EXPORTS);
            Ok(if export.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
    }
    export.map_or(Ok(false), |edge| edge.remove(tx, Cause::Collected).map(|()| true))
}

/// The verdict, unless there is none or it is in doubt.
fn standing_verdict(tx: &mut Txn<'_>) -> Result<Option<PassId>> {
    let Some(verdict) = tx.state.totals.verdict else { return Ok(None) };
    let is_in_doubt =
        doubt::recorded(tx)?.is_some_and(|pledge| pledge.deed == doubt::Deed::Verdict);
    Ok((!is_in_doubt).then_some(verdict))
}

/// A few records of the graph, and whether each is the mark of a condemned index.
fn marks(tx: &mut Txn<'_>, from: &Key, verdict: PassId) -> Result<Vec<(Key, bool)>> {
    tx.gather(from, 1, RECORDS_PER_STEP, |key, value| {
        let marker = Parts::of(key).is_some_and(|parts| parts.field == Field::Main);
        Ok((Key::from(key), marker && decode::<PassId>(payload(value)?)? == verdict))
    })
}

/// Empties the condemned indices. All edges to them are their own or exports, so each then dies by count.
fn execute_verdict(tx: &mut Txn<'_>) -> Result<bool> {
    tx.state.events.drains += u64::from(tx.state.totals.verdict.is_none());
    let Some(verdict) = standing_verdict(tx)?.filter(|_| !tx.state.is_starved) else {
        return Ok(tx.store.holds.has_work());
    };
    tx.uses_reserve = true;
    let from = tx.state.watch.executed_to.clone().unwrap_or(graph_key(ObjectId::ROOT, Field::Main));
    let records = marks(tx, &from, verdict)?;
    let Some((key, condemned)) =
        records.iter().find(|(_, condemned)| *condemned).or(records.last())
    else {
        tx.totals_mut()?.verdict = None;
        tx.state.watch.executed_to = None;
        return Ok(true);
    };
    // The cursor passes a record only in a step that changes nothing, and so cannot be undone.
    let index = object_of(key)?;
    let busy = *condemned && (shed_export(tx, index)? || shed_edges(tx, index, Cause::Collected)?);
    tx.state.watch.executed_to = Some(if busy { key.clone() } else { key.clone().successor() });
    Ok(true)
}
