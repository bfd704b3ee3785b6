//! One server's side of a two-phase commit.
//!
//! A store has at most one *pledge*: a durable promise that it can do a deed, and will do it or not as
//! it is told. Until then the deed is in doubt, and a step that would spoil it waits.
//!
//! A commit must bear the same time on every server, and no clock may run backwards. So a pledge names
//! a time just ahead, and the clock creeps to stay behind it. It does that for a minute at most, since
//! meanwhile all other changes are misdated.

use crate::base::error::{Refusal, Result};
use crate::base::units::{Instant, ObjectId, TransactionId};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::format::key::{Field, Key, Space, attr_key};
use crate::mvcc::step::Step;
use crate::mvcc::{draft_records, snapshot};
use crate::tables::in_doubt::{InDoubt, PrepareRecord, PreparedAction};

/// Each step takes one of these.
const LEEWAY_NANOS: u64 = 1_000_000;

pub(crate) fn key() -> Key {
    Key::new(Space::Prepared, ObjectId::default(), Field::Main)
}

pub(crate) fn recorded(step: &mut Step<'_>) -> Result<Option<PrepareRecord>> {
    step.get(&key())
}

/// Has the step wait until the store is free to make a pledge.
pub(crate) fn await_decision(step: &Step<'_>) -> Result<()> {
    step.tables.in_doubt.as_ref().map_or(Ok(()), |in_doubt| Err(in_doubt.would_block()))
}

/// Nothing may fail after this in its step. The pledge is durable once the store has been synced.
pub(crate) fn prepare(
    step: &mut Step<'_>,
    transaction: TransactionId,
    action: PreparedAction,
) -> Result<()> {
    await_decision(step)?;
    let record = PrepareRecord {
        transaction,
        earliest: Instant(step.instant()?.0.saturating_add(LEEWAY_NANOS)),
        action,
    };
    step.put(key(), &record, &[])?;
    step.effects.is_unconditional = true;
    step.tables.in_doubt = Some(InDoubt::new(record, step.holds()));
    Ok(())
}

pub fn prepare_snapshot(
    step: &mut Step<'_>,
    transaction: TransactionId,
    name: &[u8],
) -> Result<()> {
    await_decision(step)?;
    if snapshot::find(step, name)?.is_some() {
        return Err(Refusal::Exists.into());
    }
    prepare(step, transaction, PreparedAction::Snapshot(name.into()))
}

/// Has the step wait if the commit in doubt changes an object.
pub fn await_object(step: &mut Step<'_>, id: ObjectId) -> Result<()> {
    match step.tables.in_doubt.as_ref().and_then(InDoubt::draft) {
        Some(draft) if step.raw_get(&draft_records::key(draft, &attr_key(id)))?.is_some() => {
            await_decision(step)
        }
        _ => Ok(()),
    }
}

/// Has the step wait if the commit in doubt may come to bear a time no later than `time`.
pub fn await_time(step: &Step<'_>, time: Instant) -> Result<()> {
    let is_open =
        |in_doubt: &InDoubt| in_doubt.draft().is_some() && in_doubt.record().earliest <= time;
    if step.tables.in_doubt.as_ref().is_some_and(is_open) { await_decision(step) } else { Ok(()) }
}

/// Has the step wait if a snapshot is in doubt.
pub fn await_snapshot(step: &Step<'_>) -> Result<()> {
    let is_open =
        |in_doubt: &InDoubt| matches!(in_doubt.record().action, PreparedAction::Snapshot(_));
    if step.tables.in_doubt.as_ref().is_some_and(is_open) { await_decision(step) } else { Ok(()) }
}

/// Has the step wait while an object is frozen.
pub fn await_thaw(step: &Step<'_>, id: ObjectId) -> Result<()> {
    let is_frozen = step.tables.frozen.contains(id);
    if is_frozen && !step.effects.is_mover {
        Err(WouldBlock::new(WaitFor::Thaw).into())
    } else {
        Ok(())
    }
}
