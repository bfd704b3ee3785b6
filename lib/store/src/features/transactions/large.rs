//! Commits a large draft while other steps go on. The stages are those of `validation`.
//!
//! While its reads are checked, a step that would change one that has passed waits. Once it has
//! committed, its records are applied in order, but a step that needs one of them first has that
//! applied out of turn. So every step sees all of the commit, and waits only for the part it uses.
//!
//! Invariants:
//! - All its changes are born at the instant of its commit record, although later steps have run.
//! - The observer is told of all of them before any is applied. So no client can see a new record
//!   while it trusts an old one in its cache.

use crate::base::error::Result;
use crate::base::units::{DraftId, ObjectId};
use crate::features::transactions::{apply, validation};
use crate::format::key::{Field, Key, PREFIX_BYTES, Space, attr_key, object_of};
use crate::format::record::birth_of;
use crate::mvcc::step::Step;
use crate::mvcc::{draft_records, instants};
use crate::store::handle::Store;
use crate::tables::drafts::LargeCommit;

/// How many records one step announces.
const ANNOUNCED_PER_STEP: usize = if cfg!(test) { 5 } else { 2048 };

/// Call this before a small draft is submitted. The totals name only one draft that is being
/// applied, so a release that reads only format version 1 could not recover from two.
pub(super) fn allow_overlap(step: &Step<'_>) -> Result<()> {
    if step.tables.drafts.large.is_some() { step.require_newest_format() } else { Ok(()) }
}

/// Call this last in the step that writes a large draft's commit record.
pub(super) fn begin_applying(step: &mut Step<'_>, draft: DraftId, blocks: u64) -> Result<()> {
    step.put(draft_records::commit_key(draft), &(), &[])?;
    instants::mark(step)?;
    let (at, unannounced) =
        (Some(step.instant()?), Some(draft_records::prefix(draft, Field::Main)));
    step.effects.is_unconditional = true;
    step.tables.write()?.drafts.large = Some(LargeCommit { draft, at, unannounced, blocks });
    Ok(())
}

/// After a restart, finds the large draft that was being applied, if there was one.
pub(crate) fn resume(store: &Store) -> Result<()> {
    let mut from = Some(DraftId::default());
    while let Some(first) = from {
        from = store.run_committing(|step| {
            let ids = step
                .gather(&draft_records::prefix(first, Field::Main), 1, 1, |key, _| object_of(key));
            let Some(draft) = ids?.pop().map(|id| DraftId(id.0)).filter(|&id| id >= first) else {
                return Ok(None);
            };
            if let Some(at) =
                step.raw_get(&draft_records::commit_key(draft))?.map(birth_of).transpose()?
            {
                step.tables.write()?.drafts.large =
                    Some(LargeCommit { draft, at: Some(at), unannounced: None, blocks: 0 });
            }
            Ok(Some(DraftId(draft.0 + 1)))
        })?;
    }
    Ok(())
}

/// Runs the large commit, if there is one, to its end. Any number of threads may call this at once.
pub(crate) fn finish(store: &Store) -> Result<()> {
    let current = || store.tables().drafts.large.as_ref().map(|large| large.draft);
    let Some(id) = current() else { return Ok(()) };
    while current() == Some(id) {
        step(store, id)?;
    }
    Ok(())
}

/// Does the next step of the commit of `id`, unless that has ended.
pub(crate) fn step(store: &Store, id: DraftId) -> Result<()> {
    store.run(|step| advance(step, id)).or_else(|error| validation::give_up(store, id, error))
}

fn advance(step: &mut Step<'_>, id: DraftId) -> Result<()> {
    let Some(large) = step.tables.drafts.large.as_ref().filter(|large| large.draft == id) else {
        return Ok(());
    };
    let (at, blocks) = (large.at, large.blocks);
    step.effects.is_large_commit = true;
    if at.is_none() {
        if validation::validate(step, id)? {
            validation::record_commit(step, id)?;
            begin_applying(step, id, blocks)?;
        }
        return Ok(());
    } else if announce_some(step)? {
        return Ok(());
    }
    step.effects.uses_reserve = true;
    let mut records = draft_records::records(step, id, apply::RECORDS_PER_STEP)?;
    let changes = draft_records::key(id, &[Space::Object as u8]);
    // Settings and kept versions come last, and are made at the present instant: they may change
    // records that later steps have written.
    if records.first().is_some_and(|(key, _)| key.starts_with(&changes)) {
        records.retain(|(key, _)| key.starts_with(&changes));
        step.effects.applies_at = at;
    } else if records.is_empty() {
        validation::end_commit(step, id, None)?;
        step.tables.write()?.drafts.large = None;
        return Ok(());
    }
    apply::records(step, id, &records)
}

/// Tells the observer of some more of the changes to objects that existed before the draft. Returns
/// false if it has been told of all.
fn announce_some(step: &mut Step<'_>) -> Result<bool> {
    let Some(LargeCommit { draft, unannounced: Some(from), .. }) = &step.tables.drafts.large else {
        return Ok(false);
    };
    let (id, from) = (*draft, from.clone());
    let mut keys = step.gather(&from, PREFIX_BYTES, ANNOUNCED_PER_STEP, |key, _| {
        Ok(Key::from(&key[PREFIX_BYTES..]))
    })?;
    let is_new = |key: &Key| {
        key.is_versioned() && object_of(key).is_ok_and(|object| !object.may_predate(id.0))
    };
    let next = keys.last().map(|last| {
        if is_new(last) { attr_key(ObjectId::FORKED) } else { last.clone().successor() }
    });
    keys.retain(|key| !is_new(key));
    step.effects.announced = keys;
    if let Some(large) = &mut step.tables.write()?.drafts.large {
        large.unannounced =
            next.map(|next| draft_records::key(id, &next)).filter(|next| **next > *from);
    }
    Ok(true)
}

/// Applies the records that a step needs before it can use the keys that begin with `wanted`. That
/// step may be of a small commit, so this does not wait for one.
pub(crate) fn apply_for(store: &Store, wanted: &[u8]) -> Result<()> {
    let apply_some = |step: &mut Step<'_>| {
        let Some((id, at)) = step.tables.drafts.large_instant() else { return Ok(false) };
        if announce_some(step)? {
            return Ok(true);
        }
        (step.effects.is_large_commit, step.effects.applies_at) = (true, Some(at));
        step.effects.uses_reserve = true;
        let records = draft_records::needed_for(step, id, wanted, apply::RECORDS_PER_STEP)?;
        apply::records(step, id, &records).map(|()| !records.is_empty())
    };
    while store.run_committing(apply_some)? {}
    Ok(())
}
