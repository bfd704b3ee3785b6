//! Removes orphaned records: those of a draft that was aborted, met a conflict, or was open at a
//! crash. The draft's shadow files, which hold its pages, are queued to be freed.
//!
//! Invariants: the records of a draft that is open, prepared or being applied are never removed.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::DraftId;
use crate::format::key::{Field, PREFIX_BYTES, Parts, Space, object_of};
use crate::format::record::payload;
use crate::format::totals::SweepCause;
use crate::mvcc::draft_records::{self, RECORDS_PER_STEP};
use crate::mvcc::past_records::request_sweep;
use crate::mvcc::prepare;
use crate::mvcc::step::Step;
use crate::objects::overlay::Overlay;
use crate::objects::queue::{self, ReclaimCause};
use crate::store::handle::Store;
use crate::tables::in_doubt::{PrepareRecord, PreparedAction};

/// Removes a few records of drafts that have ended, and says whether there may be more.
pub(crate) fn clear_some(store: &Store) -> Result<bool> {
    store.run(|step| {
        step.tables.write()?.drafts.close_abandoned();
        let mut from = draft_records::prefix(DraftId::default(), Field::Main);
        while step.tables.drafts.may_have_orphans() {
            let Some(id) = step.gather(&from, 1, 1, |key, _| object_of(key))?.pop() else {
                // No orphans are left. What history kept for an ended transaction can go too.
                if step.tables.drafts.holds_back_history() {
                    request_sweep(step, SweepCause::Release)?;
                }
                step.tables.write()?.drafts.note_clean();
                break;
            };
            let is_prepared = |record: PrepareRecord| match record.action {
                PreparedAction::Commit { draft, .. } => draft.0 == id.0,
                _ => false,
            };
            let (drafts, draft) = (&step.tables.drafts, DraftId(id.0));
            let is_open = drafts.get(draft).is_some()
                || drafts.large_instant().is_some_and(|(large, _)| large == draft);
            if !is_open && !prepare::recorded(step)?.is_some_and(is_prepared) {
                return clear_records(step, draft).map(|()| true);
            }
            from = draft_records::prefix(DraftId(id.next().0), Field::Main);
        }
        Ok(false)
    })
}

/// Removes a few records of one ended draft, and queues the shadow files that they name.
fn clear_records(step: &mut Step<'_>, id: DraftId) -> Result<()> {
    debug_assert!(step.totals().applying != Some(id), "a committed draft is not an orphan");
    step.effects.uses_reserve = true;
    for (key, value) in draft_records::records(step, id, RECORDS_PER_STEP)? {
        let is_overlay = Parts::of(&key[PREFIX_BYTES.min(key.len())..])
            .is_some_and(|parts| (parts.space, parts.field) == (Space::Object, Field::Extent));
        let overlay =
            is_overlay.then(|| payload(&value).and_then(decode::<Overlay>).ok()).flatten();
        if let Some(shadow) = overlay.and_then(|overlay| overlay.shadow) {
            queue::enqueue(step, shadow, ReclaimCause::Dropped)?;
        }
        step.delete(key)?;
    }
    Ok(())
}
