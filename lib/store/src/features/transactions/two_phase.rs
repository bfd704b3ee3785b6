//! TODO

use crate::base::error::{Refusal, Result};
use crate::base::units::{Instant, ObjectId, TransactionId};
use crate::features::transactions::validation;
use crate::format::key::{Key, PREFIX_BYTES};
use crate::mvcc::snapshot::{self, Snapshot};
use crate::mvcc::{calendar, draft_records, instants, prepare};
use crate::store::handle::Store;
use crate::tables::all::Tables;
use crate::tables::in_doubt::{InDoubt, PreparedAction, ReadSet};
use std::time::Duration;

/// How long a step waits for a decision before it fails.
pub const WAIT_MAX: Duration = Duration::from_secs(10);

/// The ballot that the store is in doubt about, and the earliest time that its deed can bear.
pub fn current(store: &Store) -> Option<(TransactionId, Instant)> {
    store
        .tables()
        .in_doubt
        .as_ref()
        .map(|in_doubt| (in_doubt.record().transaction, in_doubt.record().earliest))
}

/// Takes up the pledge that a restart has interrupted. Its reads are guarded from [`guard`] on.
pub(crate) fn resume(store: &Store) -> Result<()> {
    store.run_committing(|step| {
        if let Some(record) = prepare::recorded(step)? {
            step.tables.in_doubt = Some(InDoubt::new(record, step.holds()));
        }
        Ok(())
    })
}

/// Reads back what the draft in doubt has read, so that steps which would change that wait again.
pub(crate) fn restore_reads(store: &Store) -> Result<()> {
    let Some(draft) = store.tables().in_doubt.as_ref().and_then(InDoubt::draft) else {
        return Ok(());
    };
    let (mut reads, mut from) = (ReadSet::new(), draft_records::read_key(draft, &[]));
    loop {
        let keys = store.run(|step| {
            step.gather(&from, PREFIX_BYTES, draft_records::RECORDS_PER_STEP, |key, _| {
                Ok(Key::from(key))
            })
        })?;
        reads.extend(keys.iter().map(|key| key[PREFIX_BYTES..].into()));
        match keys.last() {
            Some(last) if **last >= *from => from = last.clone().successor(),
            _ => break,
        }
    }
    if let Some(in_doubt) = &mut store.tables().in_doubt {
        in_doubt.set_reads(reads);
    }
    Ok(())
}

/// Does the deed at a time, or with none drops it. This can be repeated.
pub fn decide(store: &Store, transaction: TransactionId, at: Option<Instant>) -> Result<()> {
    store.run(|step| {
        let in_doubt = step
            .tables
            .in_doubt
            .as_ref()
            .filter(|in_doubt| in_doubt.record().transaction == transaction);
        let Some(action) = in_doubt.map(|in_doubt| in_doubt.record().action.clone()) else {
            return Ok(());
        };
        step.delete(prepare::key())?;
        match (action, at) {
            (PreparedAction::Commit { draft, .. }, Some(at)) => {
                instants::mark(step)?;
                calendar::advance_to(step, at)?;
                instants::horizon(step)?;
                step.totals_mut()?.applying = Some(draft);
                step.events_mut().transaction_commits += 1;
            }
            (PreparedAction::Snapshot(name), Some(made))
                if snapshot::find(step, &name)?.is_none() =>
            {
                Snapshot { name, at: instants::make_instant(step)?, made }.write_records(step)?;
                calendar::advance_to(step, made)?;
            }
            (PreparedAction::Verdict, None) => {
                step.totals_mut()?.verdict = None;
                store.engine.holds.set_pass_needed(true);
            }
            _ => {}
        }
        (step.effects.is_unconditional, step.tables.in_doubt) = (true, None);
        step.tables.drafts.note_orphans();
        store.engine.holds.revisit(ObjectId::MAX);
        store.wake_waiters();
        Ok(())
    })?;
    validation::drive(store)
}

/// Blocks until `transaction` has been decided, or fails after [`WAIT_MAX`].
pub(crate) fn wait(store: &Store, transaction: TransactionId) -> Result<()> {
    let is_open = |tables: &Tables| {
        tables
            .in_doubt
            .as_ref()
            .is_some_and(|in_doubt| in_doubt.record().transaction == transaction)
    };
    if store.wait_while(is_open, WAIT_MAX) { Ok(()) } else { Err(Refusal::InDoubt.into()) }
}
