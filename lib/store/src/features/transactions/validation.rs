//! Committing a draft. From its submission to its end, every other step waits, and helps.
//!
//! 1. Check, a few at a time, that what the draft read is as it was. A crash leaves litter.
//! 2. Name the draft in the totals. That is the commit record, and its time is that of all that follows.
//! 3. Move the draft's records to the present, a few at a time. After a crash, the restart goes on.
//! 4. Make the time an instant, and let the other steps run.
//!
//! A draft that is one part of a commit across servers is pledged after the first, and other steps then run.

use crate::base::encoding::decode;
use crate::base::error::{Error, Result};
use crate::base::sabotage::Sabotage;
use crate::base::units::{DraftId, Instant, ObjectId, Slot, TransactionId};
use crate::engine::shared::Locked;
use crate::features::transactions::apply;
use crate::format::key::{Field, Key, PREFIX_BYTES, Parts, attr_key};
use crate::format::record::{birth_of, payload};
use crate::mvcc::step::Step;
use crate::mvcc::view::{ResolvedView, RetainedBy};
use crate::mvcc::{draft_records, instants, prepare};
use crate::objects::edge::Edge;
use crate::objects::object::{self, Revision};
use crate::objects::{conflicts, paths};
use crate::store::handle::Store;
use crate::tables::drafts::{DraftBasis, Outcome};
use crate::tables::in_doubt::PreparedAction;
use std::ops::ControlFlow;

const READS_PER_STEP: usize = if cfg!(test) { 3 } else { 64 };

/// Ends the commit that is in progress, if there is one.
pub(crate) fn drive(store: &Store) -> Result<()> {
    loop {
        let mut subject = None;
        let stepped = store.run_committing(|step| {
            subject = step.totals().applying.or(step.tables.drafts.validating());
            match (subject, step.totals().applying) {
                (Some(id), Some(_)) => advance(step, id),
                (Some(id), None) => validate(step, id),
                (None, _) => Ok(()),
            }
        });
        let Some(id) = subject else { return Ok(()) };
        let Err(error) = stepped else { continue };
        let mut locked = store.engine.lock();
        let Locked { state, tables } = &mut *locked;
        if tables.drafts.validating() == Some(id) {
            tables.drafts.close(id, Err(error));
        } else if state.totals().applying == Some(id) {
            let is_lasting = state.is_read_only() && matches!(error, Error::Damaged(_));
            drop(locked);
            let failure = store.engine.or_read_only(Err(error));
            if is_lasting {
                return failure;
            }
        }
    }
}

fn advance(step: &mut Step<'_>, id: DraftId) -> Result<()> {
    step.effects.uses_reserve = true;
    if apply::step(step, id)? {
        return Ok(());
    }
    instants::mark(step)?;
    step.begin_change()?;
    // The step must not fail from here on, and with `applying` unset it could, for lack of room.
    step.effects.is_unconditional = true;
    step.totals_mut()?.applying = None;
    step.events_mut().transaction_commits += u64::from(step.tables.drafts.is_transaction(id));
    step.tables.drafts.close(id, Ok(Outcome::Committed));
    Ok(())
}

fn validate(step: &mut Step<'_>, id: DraftId) -> Result<()> {
    let Some(open) = step.tables.drafts.get(id) else {
        step.tables.drafts.set_validating(None);
        return Ok(());
    };
    if let DraftBasis::Instant { at, top } = &open.basis {
        let (then, top) = (ResolvedView::past(*at, RetainedBy::Draft(id)), top.object());
        let transaction = open.preparing.as_ref().map(|(transaction, _)| *transaction);
        let reads: Vec<Key> = open.unchecked_reads(READS_PER_STEP);
        for read in &reads {
            if !is_unchanged(step, then, read)? && !Sabotage::NoValidation.is_on() {
                return conflict(step, id, then, top, read);
            } else if transaction.is_none() {
                step.tables.drafts.note_checked(id, read);
            }
        }
        if transaction.is_some() {
            reads
                .iter()
                .try_for_each(|read| step.put(draft_records::read_key(id, read), &(), &[]))?;
            step.effects.is_unconditional = true;
            reads.iter().for_each(|read| step.tables.drafts.note_checked(id, read));
        }
        if !reads.is_empty() {
            return Ok(());
        }
        match check_changes(step, id)? {
            ControlFlow::Break(barred) => return conflict(step, id, then, top, &barred),
            ControlFlow::Continue(true) => return Ok(()),
            ControlFlow::Continue(false) => {}
        }
        if let Some(file) = contested_file(step, id)? {
            return conflict(step, id, then, top, &attr_key(file));
        } else if let Some(transaction) = transaction {
            return finish_preparing(step, id, top, transaction);
        }
    }
    instants::mark(step)?;
    instants::horizon(step)?;
    step.totals_mut()?.applying = Some(id);
    step.tables.drafts.set_validating(None);
    Ok(())
}

/// A file that the transaction changes while it is guarded, or is special and has a writer.
fn contested_file(step: &mut Step<'_>, id: DraftId) -> Result<Option<ObjectId>> {
    for file in step.tables.drafts.busy_files() {
        if let Some(value) = step.raw_get(&draft_records::key(id, &attr_key(file)))?
            && let (mine, Some(found)) = decode::<Revision>(payload(value)?)?
            && (mine.version, mine.class) != (found.version, found.class)
        {
            return Ok(Some(file));
        }
    }
    Ok(None)
}

/// Checks a few more of a transaction's changes against the commit in doubt and the frozen tree.
/// Returns the first that is barred, or else whether any are left.
fn check_changes(step: &mut Step<'_>, id: DraftId) -> Result<ControlFlow<Key, bool>> {
    let is_guarded = step.tables.in_doubt.is_some() || step.tables.frozen.is_active();
    let Some(open) = step.tables.drafts.get(id).filter(|_| is_guarded) else {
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
    if let Some(open) = step.tables.drafts.get_mut(id) {
        open.unchecked = Some(last.clone().successor());
    }
    Ok(ControlFlow::Continue(true))
}

/// Ends the checks of a draft that is not to be applied yet.
fn finish_preparing(
    step: &mut Step<'_>,
    id: DraftId,
    top: ObjectId,
    transaction: TransactionId,
) -> Result<()> {
    prepare::prepare(step, transaction, PreparedAction::Commit { draft: id, top })?;
    let checked = step.tables.drafts.get_mut(id).and_then(|open| open.preparing.take());
    if let Some((in_doubt, (_, reads))) = step.tables.in_doubt.as_mut().zip(checked) {
        in_doubt.set_reads(reads);
    }
    step.tables.drafts.close(id, Ok(Outcome::Committed));
    Ok(())
}

fn is_unchanged(step: &mut Step<'_>, then: ResolvedView, read: &Key) -> Result<bool> {
    fn agree<T: PartialEq>(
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
                && agree(step, then, |step| {
                    Ok(object::find(step, object)?.map(conflicts::significant_fields))
                })?)
        }
        Field::Edge => {
            agree(step, then, |step| Ok(object::find(step, object)?.map(|attr| attr.version)))
        }
        _ if rest.is_empty() => agree(step, then, |step| {
            step.gather(read, PREFIX_BYTES, usize::MAX, |key, value| {
                Ok((Key::from(key), payload(value)?.to_vec()))
            })
        }),
        _ => agree(step, then, |step| Ok(step.get_bytes(read)?.map(<[u8]>::to_vec))),
    }
}

fn conflict(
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
            path.names.extend(name_added_since(step, object, then.at.unwrap_or_default())?)
        }
        _ => {}
    }
    step.events_mut().transaction_conflicts += 1;
    step.tables.drafts.close(id, Ok(Outcome::Conflict(path)));
    step.holds().revisit(ObjectId::MAX);
    Ok(())
}

/// A name that an index has gained since a transaction began.
fn name_added_since(
    step: &mut Step<'_>,
    index: ObjectId,
    since: Instant,
) -> Result<Option<Vec<u8>>> {
    let first = Slot(step.tables.drafts.validating().unwrap_or_default().0);
    let newer = step.gather(&Edge::slot_key(index, first), PREFIX_BYTES, 1, |key, value| {
        Ok((birth_of(value)? > since).then_some(Edge::from_record(key, value)?))
    })?;
    Ok(newer.into_iter().flatten().next().map(|edge| edge.name.to_vec()))
}
