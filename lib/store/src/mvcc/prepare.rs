//! Preparing this store's part of a two-phase commit, and making other steps wait for its outcome.
//!
//! To *prepare* is to record durably that the store can carry out an action, and will do so or not
//! as the coordinator decides. Until the decision comes, the commit is *in doubt*, and any step
//! that would interfere with it waits. The `await_` functions do not block: they fail with the
//! error that makes the step wait and run again.
//!
//! A commit must have the same instant on every member, and no member's clock may run backwards. So
//! a member that prepares names an instant slightly ahead, and holds its clock back to stay before
//! it (see `InDoubt::tick`).
//!
//! Invariants: a store has at most one commit prepared at a time.

use crate::base::error::{Refusal, Result};
use crate::base::units::{Instant, ObjectId, TransactionId};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::format::key::{Field, Key, Space, attr_key};
use crate::mvcc::step::Step;
use crate::mvcc::{draft_records, snapshot};
use crate::tables::in_doubt::{InDoubt, PrepareRecord, PreparedAction};

/// How far ahead of the store's clock a prepared commit's earliest instant is. While the clock is
/// held back each step takes one nanosecond, so this leaves room for a million steps.
const LEEWAY_NANOS: u64 = 1_000_000;

/// The key of the store's one [`PrepareRecord`].
pub(crate) fn key() -> Key {
    Key::new(Space::Prepared, ObjectId::default(), Field::Main)
}

/// The prepared commit that the catalog records, if there is one.
pub(crate) fn recorded(step: &mut Step<'_>) -> Result<Option<PrepareRecord>> {
    step.get(&key())
}

/// Makes the step wait until no commit is in doubt.
pub(crate) fn await_decision(step: &Step<'_>) -> Result<()> {
    step.tables.in_doubt.as_ref().map_or(Ok(()), |in_doubt| Err(in_doubt.would_block()))
}

/// Prepares `action`. The caller must not fail the step afterwards, because the change to the
/// tables cannot be rolled back. The promise is durable once the store has been synced.
pub(crate) fn prepare(
    step: &mut Step<'_>,
    transaction: TransactionId,
    action: PreparedAction,
) -> Result<()> {
    await_decision(step)?;
    step.tables.delegations.await_all()?;
    if !matches!(action, PreparedAction::Commit { .. }) {
        step.tables.drafts.await_large()?;
    }
    let record = PrepareRecord {
        transaction,
        earliest: Instant(step.instant()?.0.saturating_add(LEEWAY_NANOS)),
        action,
    };
    step.put(key(), &record, &[])?;
    step.effects.is_unconditional = true;
    step.tables.write()?.in_doubt = Some(InDoubt::new(record, step.holds()));
    Ok(())
}

/// Prepares this store's part of a snapshot across servers. Fails with `Exists` if the name is
/// taken. Sync the store before telling the coordinator.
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

/// Makes the step wait if the commit in doubt changes the object `id`.
pub fn await_object(step: &mut Step<'_>, id: ObjectId) -> Result<()> {
    match step.tables.in_doubt.as_ref().and_then(InDoubt::draft) {
        Some(draft) if step.raw_get(&draft_records::key(draft, &attr_key(id)))?.is_some() => {
            await_decision(step)
        }
        _ => Ok(()),
    }
}

/// Makes the step wait if the commit in doubt could be given an instant no later than `time`. Until
/// it is decided, what a view of `time` shows is not settled.
pub fn await_time(step: &Step<'_>, time: Instant) -> Result<()> {
    let must_wait =
        |in_doubt: &InDoubt| in_doubt.draft().is_some() && in_doubt.record().earliest <= time;
    if step.tables.in_doubt.as_ref().is_some_and(must_wait) { await_decision(step) } else { Ok(()) }
}

/// Makes the step wait if a snapshot is in doubt.
pub fn await_snapshot(step: &Step<'_>) -> Result<()> {
    let must_wait =
        |in_doubt: &InDoubt| matches!(in_doubt.record().action, PreparedAction::Snapshot(_));
    if step.tables.in_doubt.as_ref().is_some_and(must_wait) { await_decision(step) } else { Ok(()) }
}

/// Makes the step wait while an object is frozen, because its tree is moving to another member. The
/// steps that carry out the move do not wait.
pub fn await_thaw(step: &Step<'_>, id: ObjectId) -> Result<()> {
    let is_frozen = step.tables.frozen.contains(id);
    if is_frozen && !step.effects.is_mover {
        Err(WouldBlock::new(WaitFor::Thaw).into())
    } else {
        Ok(())
    }
}
