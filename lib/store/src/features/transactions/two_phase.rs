//! This store's side of a two-phase commit across the members of a cluster.
//!
//! In the first phase the store *prepares*: it records durably that it can carry out an action, and
//! will do so or not as the coordinator decides. The action is to commit a draft, to make a
//! snapshot, or to free what the collector has condemned. Until the decision comes, the store is
//! *in doubt*. `mvcc::prepare` writes that record. This file has the second phase, and recovery.
//!
//! A commit must have the same time on every member, and no member's clock may run backwards. So a
//! prepare record names a time just ahead, and the store's clock then advances by only a nanosecond
//! for each step, to stay behind that time. It does so for a minute at most, because meanwhile all
//! other changes get too early a time.
//!
//! Invariants:
//! - A store is in doubt about at most one commit.
//! - While it is, a step that would make the prepared action impossible waits.
//! - Only [`decide`] ends the doubt. A restart does not.

use crate::base::error::{Refusal, Result};
use crate::base::units::{Instant, ObjectId, TransactionId};
use crate::features::transactions::{large, validation};
use crate::format::key::{Key, PREFIX_BYTES};
use crate::mvcc::snapshot::{self, Snapshot};
use crate::mvcc::{calendar, draft_records, instants, prepare};
use crate::store::handle::Store;
use crate::tables::all::Tables;
use crate::tables::drafts::SMALL_RECORDS_MAX;
use crate::tables::in_doubt::{InDoubt, PreparedAction, ReadSet};
use std::time::Duration;

/// How long a step waits for a decision before it fails.
pub const WAIT_MAX: Duration = Duration::from_secs(10);

/// The id of the commit that the store is in doubt about, if any, and the earliest time that the
/// coordinator may give it.
pub fn current(store: &Store) -> Option<(TransactionId, Instant)> {
    store
        .tables()
        .in_doubt
        .as_ref()
        .map(|in_doubt| (in_doubt.record().transaction, in_doubt.record().earliest))
}

/// After a restart, reads the prepare record, if there is one, and puts the store in doubt again.
/// What a prepared draft has read is not protected until [`restore_reads`] has run.
pub(crate) fn resume(store: &Store) -> Result<()> {
    debug_assert!(store.tables().in_doubt.is_none(), "the store has only just been opened");
    store.run_committing(|step| {
        if let Some(record) = prepare::recorded(step)? {
            step.tables.write()?.in_doubt = Some(InDoubt::new(record, step.holds()));
        }
        Ok(())
    })
}

/// After a restart, loads the keys that the prepared draft has read, so that a step which would
/// change one of them waits again.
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

/// The second phase: commits the prepared action with the time `at`, or aborts it if that is
/// `None`. Does nothing unless the store is in doubt about `transaction`, so it is safe to repeat.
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
        // What a large commit has checked must not change under it.
        step.tables.drafts.await_large()?;
        step.delete(prepare::key())?;
        match (action, at) {
            (PreparedAction::Commit { draft, .. }, Some(at)) => {
                instants::mark(step)?;
                calendar::advance_to(step, at)?;
                instants::horizon(step)?;
                step.totals_mut()?.applying = Some(draft);
                if draft_records::records(step, draft, SMALL_RECORDS_MAX)?.len()
                    == SMALL_RECORDS_MAX
                {
                    large::begin_applying(step, draft, 0)?;
                }
                step.events_mut()?.transaction_commits += 1;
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
            // A committed verdict is in the totals already. An aborted draft is now orphaned.
            _ => {}
        }
        (step.effects.is_unconditional, step.tables.write()?.in_doubt) = (true, None);
        step.tables.write()?.drafts.note_orphans();
        store.engine.holds.revisit(ObjectId::MAX);
        store.wake_waiters();
        Ok(())
    })?;
    validation::finish_commit(store)?;
    large::finish(store)
}

/// Blocks until `transaction` has been decided, or fails after [`WAIT_MAX`].
pub(crate) fn wait(store: &Store, transaction: TransactionId) -> Result<()> {
    let is_undecided = |tables: &Tables| {
        tables
            .in_doubt
            .as_ref()
            .is_some_and(|in_doubt| in_doubt.record().transaction == transaction)
    };
    if store.wait_while(is_undecided, WAIT_MAX) { Ok(()) } else { Err(Refusal::InDoubt.into()) }
}
