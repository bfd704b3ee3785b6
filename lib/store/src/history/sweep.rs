//! One pass over the past, in small steps, which frees what nobody can see any more.

use super::{Proceed, instants, keep, ledger, loans, snapshot};
use crate::{
    Error, ObjectId, Result, Store, Txn,
    catalog::{
        Holding, Key, Past, Standing,
        key::{Field, Space},
    },
    sabotage::Sabotage,
};

const RECORDS_PER_STEP: usize = if cfg!(test) { 5 } else { 48 };

/// Who can see a past record. Of several, the last counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Want {
    Nobody,
    /// Only automatic instants, so its bytes may be erased.
    History,
    /// A transaction, or the history of a borrower. It goes when they do.
    Held,
    Pinned,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Stay,
    Erase,
}

pub fn want(tx: &mut Txn<'_>, past: &Past) -> Result<Want> {
    let life = past.life();
    if snapshot::first_from(tx, past.birth)?.is_some_and(|at| at < past.death)
        || keep::needs(tx, past)?
    {
        return Ok(Want::Pinned);
    }
    let own = past.extent()?.filter(|extent| extent.holding == Holding::Own);
    let borrowers = own.map_or(Ok(Want::Nobody), |extent| loans::want(tx, past.object, &extent))?;
    if tx.state.drafts.see(&life) {
        tx.state.drafts.holds_back_history = true;
        return Ok(borrowers.max(Want::Held));
    }
    let is_seen = instants::latest_in(tx, &life)?.is_some()
        && !(Sabotage::EarlySweep.is_on() && past.field == Field::Extent);
    Ok(borrowers.max(if is_seen { Want::History } else { Want::Nobody }))
}

/// `fate` is asked about each record that could be erased, and `remains` is told of each that stays.
/// Returns about how many bytes were freed.
pub fn run(
    store: &Store,
    proceed: Proceed<'_>,
    fate: &dyn Fn(&Past) -> Fate,
    remains: &mut dyn FnMut(&Past, Want),
) -> Result<u64> {
    let (unswept, mut freed) = (store.state.lock().totals.history.unswept, 0);
    let footprint = |tx: &Txn<'_>| {
        let ledger = tx.state.totals.history;
        ledger.yielding_bytes.saturating_add(ledger.pinned_bytes)
    };
    let mut from = Some(Key::new(Space::Past, ObjectId::default(), Field::Main));
    while let Some(start) = from.take() {
        let (stayed, bytes);
        (stayed, bytes, from) = store.run(|tx| {
            let before = footprint(tx);
            let batch = tx.gather(&start, 1, RECORDS_PER_STEP, Past::from_record)?;
            let (next, mut stayed) =
                (batch.last().map(|last| last.record_key().successor()), Vec::new());
            for past in batch {
                match want(tx, &past)? {
                    Want::Nobody => ledger::forget(tx, &past)?,
                    want if is_erasable(&past, want) && fate(&past) == Fate::Erase => {
                        ledger::erase(tx, &past)?
                    }
                    want => {
                        let standing = if want == Want::Pinned {
                            Standing::Pinned
                        } else {
                            Standing::Automatic
                        };
                        ledger::set_standing(tx, &past, standing)?;
                        stayed.push((past, want));
                    }
                }
            }
            Ok((stayed, before.saturating_sub(footprint(tx)), next.filter(|next| **next > *start)))
        })?;
        freed += bytes;
        stayed.iter().for_each(|(past, want)| remains(past, *want));
        proceed().then_some(()).ok_or(Error::Abandoned)?;
    }
    from = Some(Key::new(Space::Loan, ObjectId::default(), Field::Main));
    while let Some(start) = from {
        from = store.run(|tx| loans::settle_next(tx, &start))?.filter(|next| **next > *start);
        proceed().then_some(()).ok_or(Error::Abandoned)?;
    }
    store.run(|tx| {
        if unswept.is_some() && tx.state.totals.history.unswept == unswept {
            tx.totals_mut()?.history.unswept = None;
        }
        Ok(())
    })?;
    // The reclaimer may have stopped for lack of room for the history that it makes.
    if matches!(unswept, Some((_, ledger::Cause::Release))) {
        store.state.lock().is_starved = false;
    }
    store.holds.revisit(ObjectId::ROOT);
    Ok(freed)
}

pub fn is_erasable(past: &Past, want: Want) -> bool {
    want == Want::History
        && past.standing != Standing::Erased
        && matches!(past.field, Field::Inline | Field::Extent)
}
