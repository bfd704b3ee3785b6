//! Committing a draft. From its submission to its end, every other step waits, and helps.
//!
//! 1. Check, a few at a time, that what the draft read is as it was. A crash leaves litter.
//! 2. Name the draft in the totals. That is the commit record, and its time is that of all that follows.
//! 3. Move the draft's records to the present, a few at a time. After a crash, the restart goes on.
//! 4. Make the time an instant, and let the other steps run.
//!
//! A draft that is one part of a commit across servers is pledged after the first, and other steps then run.

use super::{
    Basis, Outcome, Reads, Revision, apply, key,
    reads::{self, essence},
};
use crate::{
    DraftId, Instant, Keeper, ObjectId, Result, Slot, Store, Txn,
    block::decode,
    catalog::{
        Key,
        key::{Field, PREFIX_BYTES, Parts},
    },
    doubt::{self, Ballot, Deed},
    history,
    index::{self, Edge},
    object,
    sabotage::Sabotage,
    txn::payload,
    view::Lens,
};

use std::ops::ControlFlow;

const READS_PER_STEP: usize = if cfg!(test) { 3 } else { 64 };

/// Ends the commit that is in progress, if there is one.
pub fn drive(store: &Store) -> Result<()> {
    loop {
        let mut subject = None;
        let stepped = store.run_committing(|tx| {
            subject = tx.state.totals.applying.or(tx.state.drafts.validating);
            match (subject, tx.state.totals.applying) {
                (Some(id), Some(_)) => advance(tx, id),
                (Some(id), None) => validate(tx, id),
                (None, _) => Ok(()),
            }
        });
        let Some(id) = subject else { return Ok(()) };
        let Err(error) = stepped else { continue };
        let mut state = store.state.lock();
        if state.drafts.validating == Some(id) {
            state.drafts.close(id, Err(error));
        } else if state.totals.applying == Some(id) {
            let is_lasting = state.read_only && matches!(error, crate::Error::Damaged(_));
            drop(state);
            let failure = store.vital(Err(error));
            if is_lasting {
                return failure;
            }
        }
    }
}

fn advance(tx: &mut Txn<'_>, id: DraftId) -> Result<()> {
    tx.uses_reserve = true;
    if apply::step(tx, id)? {
        return Ok(());
    }
    history::mark(tx)?;
    tx.begin_change()?;
    // The step must not fail from here on, and with `applying` unset it could, for lack of room.
    tx.is_unconditional = true;
    tx.state.totals.applying = None;
    tx.state.events.transaction_commits +=
        u64::from(tx.state.drafts.transactions.contains_key(&id));
    tx.state.drafts.close(id, Ok(Outcome::Committed));
    Ok(())
}

fn validate(tx: &mut Txn<'_>, id: DraftId) -> Result<()> {
    let Some(open) = tx.state.drafts.open.get(&id) else {
        tx.state.drafts.validating = None;
        return Ok(());
    };
    if let Basis::Instant { at, top } = &open.basis {
        let (then, top) = (Lens::past(*at, Keeper::Draft(id)), top.object());
        let ballot = open.ballot.as_ref().map(|(ballot, _)| *ballot);
        let reads: Vec<Key> =
            open.reads.iter().take(READS_PER_STEP).map(|key| Key::from(&**key)).collect();
        for read in &reads {
            if !is_unchanged(tx, then, read)? && !Sabotage::NoValidation.is_on() {
                return conflict(tx, id, then, top, read);
            } else if ballot.is_none() {
                forget_read(tx, id, read);
            }
        }
        if ballot.is_some() {
            reads.iter().try_for_each(|read| tx.put(Reads::record_key(id, read), &(), &[]))?;
            tx.is_unconditional = true;
            reads.iter().for_each(|read| forget_read(tx, id, read));
        }
        if !reads.is_empty() {
            return Ok(());
        }
        match screen(tx, id)? {
            ControlFlow::Break(barred) => return conflict(tx, id, then, top, &barred),
            ControlFlow::Continue(true) => return Ok(()),
            ControlFlow::Continue(false) => {}
        }
        if let Some(file) = contested_file(tx, id)? {
            return conflict(tx, id, then, top, &object::key(file));
        } else if let Some(ballot) = ballot {
            return pledge(tx, id, top, ballot);
        }
    }
    history::mark(tx)?;
    history::horizon(tx)?;
    tx.totals_mut()?.applying = Some(id);
    tx.state.drafts.validating = None;
    Ok(())
}

fn forget_read(tx: &mut Txn<'_>, id: DraftId, read: &[u8]) {
    let drafts = &mut tx.state.drafts;
    if let Some(open) = drafts.open.get_mut(&id)
        && let Some(read) = open.reads.take(read)
    {
        drafts.reads -= 1;
        open.ballot.as_mut().map(|(_, checked)| checked.0.insert(read));
    }
}

/// A file that the transaction changes while it is guarded, or is special and has a writer.
fn contested_file(tx: &mut Txn<'_>, id: DraftId) -> Result<Option<ObjectId>> {
    let drafts = &tx.state.drafts;
    let guarded =
        drafts.guarded.iter().filter(|(_, token)| token.strong_count() > 0).map(|(file, _)| *file);
    let files: Vec<_> = drafts
        .writers
        .keys()
        .copied()
        .filter(|&file| drafts.is_writing(file))
        .chain(guarded)
        .collect();
    for file in files {
        if let Some(value) = tx.state.tree.get(&key(id, &object::key(file)))?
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
fn screen(tx: &mut Txn<'_>, id: DraftId) -> Result<ControlFlow<Key, bool>> {
    let is_guarded = tx.state.doubt.is_some() || tx.state.frozen.is_some();
    let Some(open) = tx.state.drafts.open.get(&id).filter(|_| is_guarded) else {
        return Ok(ControlFlow::Continue(false));
    };
    let from = open.unchecked.clone();
    tx.is_mover = open.is_mover;
    let records = tx.gather(&from, PREFIX_BYTES, READS_PER_STEP, |key, value| {
        Ok((Key::from(key), value.to_vec()))
    })?;
    for (record, value) in &records {
        match reads::await_leave_to_apply(tx, record, value) {
            Err(crate::Error::Stalled(_)) => {
                return Ok(ControlFlow::Break(record[PREFIX_BYTES..].into()));
            }
            other => other?,
        }
    }
    let Some((last, _)) = records.last() else { return Ok(ControlFlow::Continue(false)) };
    tx.state.drafts.open.entry(id).and_modify(|open| open.unchecked = last.clone().successor());
    Ok(ControlFlow::Continue(true))
}

/// Ends the checks of a draft that is not to be applied yet.
fn pledge(tx: &mut Txn<'_>, id: DraftId, top: ObjectId, ballot: Ballot) -> Result<()> {
    doubt::pledge(tx, ballot, Deed::Commit { draft: id, top })?;
    let checked = tx.state.drafts.open.get_mut(&id).and_then(|open| open.ballot.take());
    if let Some((doubt, (_, reads))) = tx.state.doubt.as_mut().zip(checked) {
        doubt.reads = reads;
    }
    tx.state.drafts.close(id, Ok(Outcome::Committed));
    Ok(())
}

fn is_unchanged(tx: &mut Txn<'_>, then: Lens, read: &Key) -> Result<bool> {
    fn agree<T: PartialEq>(
        tx: &mut Txn<'_>,
        then: Lens,
        get: impl Fn(&mut Txn<'_>) -> Result<T>,
    ) -> Result<bool> {
        Ok(tx.through(then, &get)? == get(tx)?)
    }
    let Some(Parts { object, field, rest, .. }) = Parts::of(read) else { return Ok(false) };
    match field {
        Field::Main => {
            let is_dying = object::find(tx, object)?
                .map(|attr| object::is_alive(tx, object, &attr))
                .transpose()?
                == Some(false);
            Ok(!is_dying && agree(tx, then, |tx| Ok(object::find(tx, object)?.map(essence)))?)
        }
        Field::Edge => agree(tx, then, |tx| Ok(object::find(tx, object)?.map(|attr| attr.version))),
        _ if rest.is_empty() => agree(tx, then, |tx| {
            tx.gather(read, PREFIX_BYTES, usize::MAX, |key, value| {
                Ok((Key::from(key), payload(value)?.to_vec()))
            })
        }),
        _ => agree(tx, then, |tx| Ok(tx.get_bytes(read)?.map(<[u8]>::to_vec))),
    }
}

fn conflict(tx: &mut Txn<'_>, id: DraftId, then: Lens, top: ObjectId, read: &Key) -> Result<()> {
    let Some(Parts { object, field, rest, .. }) = Parts::of(read) else { return Ok(()) };
    let mut trail = tx.through(then, |tx| index::trail(tx, top, object))?;
    match field {
        Field::Name => trail.names.push(rest.to_vec()),
        Field::Edge => trail.names.extend(newcomer(tx, object, then.at.unwrap_or_default())?),
        _ => {}
    }
    tx.state.events.transaction_conflicts += 1;
    tx.state.drafts.close(id, Ok(Outcome::Conflict(trail)));
    tx.store.holds.revisit(ObjectId::MAX);
    Ok(())
}

/// A name that an index has gained since a transaction began.
fn newcomer(tx: &mut Txn<'_>, index: ObjectId, since: Instant) -> Result<Option<Vec<u8>>> {
    let first = Slot(tx.state.drafts.validating.unwrap_or_default().0);
    let newer = tx.gather(&Edge::slot_key(index, first), PREFIX_BYTES, 1, |key, value| {
        Ok((crate::catalog::birth_of(value)? > since).then_some(Edge::from_record(key, value)?))
    })?;
    Ok(newer.into_iter().flatten().next().map(|edge| edge.name.to_vec()))
}
