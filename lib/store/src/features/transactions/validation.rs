//! Commits a draft that has been submitted. The stages are:
//!
//! 1. Check, a few keys at a time, that what the draft read has not changed. A crash up to here
//!    leaves only orphaned records, which the reclaimer removes.
//! 2. Write the draft's id in the totals. This is the commit record, and every change of the draft
//!    gets its time.
//! 3. Move the draft's records to the present, a few at a time. After a crash, recovery finishes
//!    this.
//! 4. Make that time an instant, and let other steps run again.
//!
//! A draft that is part of a two-phase commit is prepared after stage 1, and other steps run while
//! it is in doubt. The decision to commit it is stage 2.
//!
//! This file drives the commit of a small draft. `large` drives the others, through the same
//! stages.
//!
//! Invariants:
//! - At most one small draft is being checked or applied.
//! - No other step runs meanwhile, so nobody sees half a commit. A thread whose step must wait
//!   calls [`finish_commit`] and so helps to finish.
//! - Once the commit record is written, the commit cannot be aborted. An error after that turns the
//!   store read-only.

use crate::base::encoding::decode;
use crate::base::error::{Error, Refusal, Result};
use crate::base::sabotage::Sabotage;
use crate::base::units::{DraftId, Instant, ObjectId, Slot, TransactionId};
use crate::engine::shared::Locked;
use crate::features::transactions::apply;
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, PREFIX_BYTES, Parts, attr_key};
use crate::format::record::{birth_of, payload};
use crate::mvcc::step::Step;
use crate::mvcc::view::{ResolvedView, RetainedBy};
use crate::mvcc::{draft_records, instants, prepare};
use crate::objects::object::{self, DraftedAttr};
use crate::objects::{conflicts, paths};
use crate::store::handle::Store;
use crate::tables::drafts::{DraftBasis, Outcome};
use crate::tables::in_doubt::PreparedAction;
use std::ops::ControlFlow;

/// How many of a draft's reads, or of its changes, one step checks.
const READS_PER_STEP: usize = if cfg!(test) { 3 } else { 64 };

/// Runs the small commit that is in progress, if there is one, to its end. Any number of threads
/// may call this at once. The outcome goes to the draft's handle, not to the caller.
pub(crate) fn finish_commit(store: &Store) -> Result<()> {
    loop {
        let mut committing = None;
        let stepped = store.run_committing(|step| {
            let drafts = &step.tables.drafts;
            let (applying, validating) =
                (drafts.exclusive(step.totals().applying), drafts.validating());
            debug_assert!(
                applying.is_none() || validating.is_none(),
                "two small drafts are being committed"
            );
            committing = applying.or(validating);
            match (committing, applying) {
                (Some(id), Some(_)) => apply_some(step, id),
                (Some(id), None) => {
                    if validate(step, id)? {
                        record_commit(step, id)?;
                        step.tables.write()?.drafts.set_validating(None);
                    }
                    Ok(())
                }
                (None, _) => Ok(()),
            }
        });
        let Some(id) = committing else { return Ok(()) };
        stepped.or_else(|error| give_up(store, id, error))?;
    }
}

/// Deals with an error in the commit of `id`, and returns it if the commit cannot go on.
pub(super) fn give_up(store: &Store, id: DraftId, error: Error) -> Result<()> {
    let mut locked = store.engine.lock();
    let Locked { state, tables } = &mut *locked;
    // An error before the commit record aborts the draft. After it there is no way back: the
    // store turns read-only, and the rest is applied in memory if that can be done.
    let large =
        tables.drafts.large.as_ref().filter(|large| large.draft == id).map(|large| large.at);
    if tables.drafts.validating() == Some(id) || large == Some(None) {
        tables.drafts.close(id, Err(error));
    } else if state.totals().applying == Some(id) || large.is_some() {
        let is_permanent = state.is_read_only() && matches!(error, Error::Damaged(_));
        drop(locked);
        let failure = store.engine.or_read_only(Err(error));
        if is_permanent {
            return failure;
        }
    }
    Ok(())
}

/// Stages 3 and 4: applies a few of the draft's records, or ends the commit if none is left.
fn apply_some(step: &mut Step<'_>, id: DraftId) -> Result<()> {
    step.effects.uses_reserve = true;
    let records = draft_records::records(step, id, apply::RECORDS_PER_STEP)?;
    if !records.is_empty() {
        return apply::records(step, id, &records);
    }
    instants::mark(step)?;
    let large = step.tables.drafts.large_instant().map(|(large, _)| large);
    end_commit(step, id, large)
}

/// Stage 2: writes the commit record.
pub(super) fn record_commit(step: &mut Step<'_>, id: DraftId) -> Result<()> {
    instants::mark(step)?;
    instants::horizon(step)?;
    step.totals_mut()?.applying = Some(id);
    Ok(())
}

/// Ends a commit whose records are all in place. `next` is the draft that is still being applied.
pub(super) fn end_commit(step: &mut Step<'_>, id: DraftId, next: Option<DraftId>) -> Result<()> {
    step.begin_change()?;
    // The draft is closed below, which cannot be undone, so the step must not fail. With `applying`
    // unset, the check for room at its end could refuse it.
    step.effects.is_unconditional = true;
    step.totals_mut()?.applying = next;
    step.events_mut()?.transaction_commits += u64::from(step.tables.drafts.is_transaction(id));
    step.tables.write()?.drafts.close(id, Ok(Outcome::Committed));
    Ok(())
}

/// Stage 1: checks a few of the draft's reads or changes, and says whether it may now commit. A
/// draft that is part of a two-phase commit is prepared instead. That of one file needs no checks.
pub(super) fn validate(step: &mut Step<'_>, id: DraftId) -> Result<bool> {
    let open = step.tables.drafts.get(id).ok_or(Refusal::Gone)?;
    if let DraftBasis::Instant { at, top } = &open.basis {
        let (then, top) = (ResolvedView::past(*at, RetainedBy::Draft(id)), top.object());
        let transaction = open.preparing;
        let reads: Vec<Key> = open.unchecked_reads(READS_PER_STEP);
        for read in &reads {
            if !is_unchanged(step, then, read)? && !Sabotage::NoValidation.is_on() {
                return end_in_conflict(step, id, then, top, read).map(|()| false);
            } else if transaction.is_none() {
                step.tables.write()?.drafts.note_checked(id, read);
            }
        }
        // A prepared draft's reads must stay unchanged even across a restart, so they are stored.
        if transaction.is_some() {
            reads
                .iter()
                .try_for_each(|read| step.put(draft_records::read_key(id, read), &(), &[]))?;
            step.effects.is_unconditional = true;
            let drafts = &mut step.tables.write()?.drafts;
            reads.iter().for_each(|read| drafts.note_checked(id, read));
        }
        if !reads.is_empty() {
            return Ok(false);
        }
        match check_changes(step, id)? {
            ControlFlow::Break(blocked) => {
                return end_in_conflict(step, id, then, top, &blocked).map(|()| false);
            }
            ControlFlow::Continue(true) => return Ok(false),
            ControlFlow::Continue(false) => {}
        }
        if let Some(file) = changed_busy_file(step, id)? {
            return end_in_conflict(step, id, then, top, &attr_key(file)).map(|()| false);
        } else if let Some(transaction) = transaction {
            return finish_preparing(step, id, top, transaction).map(|()| false);
        }
    }
    debug_assert!(
        step.tables.drafts.get(id).is_none_or(|open| open.unchecked_reads(1).is_empty()),
        "a draft is being committed with reads unchecked"
    );
    Ok(true)
}

/// A file whose contents or class the transaction has changed, although it is protected by a
/// `Guarded`, or has a draft of its own.
fn changed_busy_file(step: &mut Step<'_>, id: DraftId) -> Result<Option<ObjectId>> {
    for file in step.tables.drafts.busy_files() {
        if let Some(value) = step.raw_get(&draft_records::key(id, &attr_key(file)))?
            && let (mine, Some(found)) = decode::<DraftedAttr>(payload(value)?)?
            && (mine.version, mine.class) != (found.version, found.class)
        {
            return Ok(Some(file));
        }
    }
    Ok(None)
}

/// Checks that a few more of a transaction's changes neither spoil a pending commit nor touch a
/// frozen tree. Breaks with the key of the first that does. Otherwise it says whether there may be
/// more to check.
fn check_changes(step: &mut Step<'_>, id: DraftId) -> Result<ControlFlow<Key, bool>> {
    let must_check = conflicts::are_possible(step);
    let Some(open) = step.tables.drafts.get(id).filter(|_| must_check) else {
        return Ok(ControlFlow::Continue(false));
    };
    let from = open.unchecked.clone().unwrap_or_else(|| draft_records::prefix(id, Field::Main));
    step.effects.is_mover = open.is_mover;
    let records = step.gather(&from, PREFIX_BYTES, READS_PER_STEP, |key, value| {
        Ok((Key::from(key), value.to_vec()))
    })?;
    for (record, value) in &records {
        match conflicts::wait_for_conflict_in_draft(step, record, value) {
            Err(Error::Stalled(_)) => {
                return Ok(ControlFlow::Break(record[PREFIX_BYTES..].into()));
            }
            other => other?,
        }
    }
    let Some((last, _)) = records.last() else { return Ok(ControlFlow::Continue(false)) };
    if let Some(open) = step.tables.write()?.drafts.get_mut(id) {
        open.unchecked = Some(last.clone().successor());
    }
    Ok(ControlFlow::Continue(true))
}

/// Prepares a draft that has passed its checks. From now on the record in doubt, and not the
/// draft's handle, keeps the draft and protects what it read.
fn finish_preparing(
    step: &mut Step<'_>,
    id: DraftId,
    top: ObjectId,
    transaction: TransactionId,
) -> Result<()> {
    prepare::prepare(step, transaction, PreparedAction::Commit { draft: id, top })?;
    let checked =
        step.tables.write()?.drafts.get_mut(id).map(|open| std::mem::take(&mut open.checked));
    if let Some((in_doubt, reads)) = step.tables.write()?.in_doubt.as_mut().zip(checked) {
        in_doubt.set_reads(reads);
    }
    step.tables.write()?.drafts.close(id, Ok(Outcome::Committed));
    Ok(())
}

/// Whether `read`, a key that a transaction read or a prefix that it scanned, gives the same now as
/// in `then`, the transaction's instant.
fn is_unchanged(step: &mut Step<'_>, then: ResolvedView, read: &Key) -> Result<bool> {
    fn is_same_then_and_now<T: PartialEq>(
        step: &mut Step<'_>,
        then: ResolvedView,
        get: impl Fn(&mut Step<'_>) -> Result<T>,
    ) -> Result<bool> {
        Ok(step.in_view(then, &get)? == get(step)?)
    }
    let Some(Parts { object, field, rest, .. }) = Parts::of(read) else { return Ok(false) };
    match field {
        Field::Main => {
            let is_dying = object::find(step, object)?
                .map(|attr| object::is_alive(step, object, &attr))
                .transpose()?
                == Some(false);
            Ok(!is_dying
                && is_same_then_and_now(step, then, |step| {
                    Ok(object::find(step, object)?.map(conflicts::significant_fields))
                })?)
        }
        // The transaction listed an index. Its version changes whenever its entries do.
        Field::Edge => is_same_then_and_now(step, then, |step| {
            Ok(object::find(step, object)?.map(|attr| attr.version))
        }),
        // The transaction scanned all the records under this prefix.
        _ if rest.is_empty() => is_same_then_and_now(step, then, |step| {
            step.gather(read, PREFIX_BYTES, usize::MAX, |key, value| {
                Ok((Key::from(key), payload(value)?.to_vec()))
            })
        }),
        _ => is_same_then_and_now(step, then, |step| Ok(step.get_bytes(read)?.map(<[u8]>::to_vec))),
    }
}

/// Aborts a transaction because of the key `read`. Its outcome is the path of that key's object or
/// name, from `top`.
fn end_in_conflict(
    step: &mut Step<'_>,
    id: DraftId,
    then: ResolvedView,
    top: ObjectId,
    read: &Key,
) -> Result<()> {
    let Some(Parts { object, field, rest, .. }) = Parts::of(read) else { return Ok(()) };
    let mut path = step.in_view(then, |step| paths::path_to(step, top, object))?;
    match field {
        Field::Name => path.names.push(rest.to_vec()),
        Field::Edge => {
            path.names.extend(name_added_since(step, id, object, then.at.unwrap_or_default())?)
        }
        _ => {}
    }
    step.events_mut()?.transaction_conflicts += 1;
    step.tables.write()?.drafts.close(id, Ok(Outcome::Conflict(path)));
    // This wakes the reclaimer, which removes the draft's records.
    step.holds().revisit(ObjectId::MAX);
    Ok(())
}

/// A name that an index has gained since a transaction began, to make the report of a conflict more
/// exact.
fn name_added_since(
    step: &mut Step<'_>,
    id: DraftId,
    index: ObjectId,
    since: Instant,
) -> Result<Option<Vec<u8>>> {
    let first = Slot(id.0);
    let newer = step.gather(&Edge::slot_key(index, first), PREFIX_BYTES, 1, |key, value| {
        Ok((birth_of(value)? > since).then_some(Edge::from_record(key, value)?))
    })?;
    Ok(newer.into_iter().flatten().next().map(|edge| edge.name.to_vec()))
}
