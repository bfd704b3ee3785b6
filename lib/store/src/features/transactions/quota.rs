//! Checks a transaction against quotas when it is submitted.
//!
//! Only the result counts: what the transaction deletes is set against what it adds. So a user with
//! a full account can replace a tree by one of the same size. While the transaction is open,
//! `store::draft_quota` only bounds the space that it holds.
//!
//! Adding up what a transaction frees takes many steps, so it is done only if needed. The
//! submission waits, [`count_freed`] leaves its total in the table of drafts, and the submission
//! runs again.

use crate::base::charge::{Charge, Charges};
use crate::base::encoding::decode;
use crate::base::error::{Refusal, Result};
use crate::base::sabotage::Sabotage;
use crate::base::units::{DraftId, ObjectId, Slot};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::features::gc::reclaim;
use crate::format::attr::Attr;
use crate::format::key::{Field, Key, PREFIX_BYTES, Parts, attr_key};
use crate::format::record::payload;
use crate::mvcc::draft_records::{self, RECORDS_PER_STEP};
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::account::{self, Quota};
use crate::objects::object::{self, DraftedAttr};
use crate::objects::{charges, edge};
use crate::store::draft_quota;
use crate::store::handle::Store;
use foldhash::HashMap;

/// The first charge of a transaction that its account cannot take, even allowing for `freed`, the
/// charges of what the commit will free.
fn excess(step: &mut Step<'_>, id: DraftId, freed: &Charges) -> Result<Option<Charge>> {
    for charge in step.tables.drafts.live(id).ok_or(Refusal::Gone)?.charges.clone() {
        let mut account = account::get(step, charge.account)?;
        // This raises the limits instead of lowering the charge. Otherwise, files that are deleted
        // but held open could take an account ever further past its quota.
        if let Some(freed) = freed.iter().find(|freed| freed.account == charge.account) {
            let Quota { bytes, objects } = &mut account.quota;
            *bytes = bytes.map(|limit| limit.saturating_add_signed(freed.bytes));
            *objects = objects.map(|limit| limit.saturating_add_signed(freed.objects));
        }
        if !account.admits(charge) && !draft_quota::sets_quota(step, id, charge.account)? {
            return Ok(Some(charge));
        }
    }
    Ok(None)
}

/// Succeeds if a transaction's result is within every quota. If that is not known yet, the step
/// waits for [`count_freed`]. If that has found too little, this fails with `OverQuota`.
pub(crate) fn check_result(step: &mut Step<'_>, id: DraftId) -> Result<()> {
    let freed = step.tables.drafts.live(id).ok_or(Refusal::Gone)?.freed.clone();
    let found = excess(step, id, &freed)?;
    let open = step.tables.write()?.drafts.get_mut(id);
    let is_over = open.is_some_and(|open| std::mem::take(&mut open.is_over_quota));
    match found {
        Some(_) if is_over => Err(Refusal::OverQuota.into()),
        Some(charge) => {
            Err(WouldBlock::new(WaitFor::Quota(Charge { draft: Some(id), ..charge })).into())
        }
        None => Ok(()),
    }
}

/// Adds up what the commit of a transaction will free, stopping once that makes room for what it
/// adds. Too little is no error here: the submission fails instead, when it runs again, because its
/// caller is the one that reports to the user.
pub(crate) fn count_freed(store: &Store, id: DraftId) -> Result<()> {
    let revision =
        store.run(|step| Ok(step.tables.drafts.live(id).ok_or(Refusal::Gone)?.revision))?;
    let mut search = FreedSearch {
        from: Some(draft_records::prefix(id, Field::Main)),
        ..FreedSearch::default()
    };
    search.from.take_if(|_| Sabotage::GrossQuota.is_on());
    let (mut may_reclaim, mut is_over) = (true, false);
    while !is_over && store.run(|step| excess(step, id, &search.freed))?.is_some() {
        if !search.step(store, id)? {
            // The draft frees no more. But files deleted outside it are charged until they are
            // reclaimed, so reclaim those before giving up.
            is_over = !may_reclaim;
            may_reclaim = reclaim::step(store)?;
        }
    }
    // If the draft has changed meanwhile, the total is out of date and is dropped.
    let drafts = &mut store.tables().drafts;
    if let Some(open) = drafts.get_mut(id).filter(|open| open.revision == revision) {
        (open.freed, open.is_over_quota) = (search.freed, is_over);
    }
    Ok(())
}

/// A search for the objects that a draft leaves without edges, and for all that only they lead to.
#[derive(Default)]
struct FreedSearch {
    /// The first of the draft's records that has not been looked at.
    from: Option<Key>,
    /// Indices that will be freed, and how far each has been listed.
    pending: Vec<(ObjectId, Slot)>,
    /// For each object with several edges: how many of them have been found in indices that will be
    /// freed. When all have, the object will be freed too.
    lost: HashMap<ObjectId, u32>,
    /// The charges of the objects found so far, by account.
    freed: Charges,
}

impl FreedSearch {
    /// Lists a few entries of an index that will be freed, or else reads a few of the draft's
    /// records. Returns false if nothing was left to search.
    fn step(&mut self, store: &Store, id: DraftId) -> Result<bool> {
        if let Some((index, after)) = self.pending.pop() {
            let found = store.run(|step| {
                step.enter(View::Draft(id))?;
                let edges = edge::edges(step, index, after, RECORDS_PER_STEP)?.into_iter();
                edges
                    .map(|edge| Ok((edge.slot, edge.target, object::attr(step, edge.target)?)))
                    .collect::<Result<Vec<_>>>()
            })?;
            self.pending.extend(found.last().map(|(slot, ..)| (index, *slot)));
            for (_, object, attr) in found {
                let lost = self.lost.remove(&object).unwrap_or(0) + 1;
                if lost < attr.links {
                    self.lost.insert(object, lost);
                } else {
                    self.count(object, &attr);
                }
            }
        } else if let Some(from) = self.from.take() {
            let records = store.run(|step| {
                step.gather(&from, PREFIX_BYTES, RECORDS_PER_STEP, |key, value| {
                    Ok((Key::from(key), value.to_vec()))
                })
            })?;
            self.from = records.last().map(|(key, _)| key.clone().successor());
            for (key, value) in &records {
                let own = &key[PREFIX_BYTES..];
                if let Some(Parts { object, .. }) = Parts::of(own)
                    && *own == *attr_key(object)
                    && let (attr, _) = decode::<DraftedAttr>(payload(value)?)?
                    && attr.links == 0
                {
                    self.count(object, &attr);
                }
            }
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Counts an object as freed, and if it is an index queues it to be listed.
    fn count(&mut self, object: ObjectId, attr: &Attr) {
        if object != ObjectId::ROOT {
            self.pending.extend(attr.is_index().then_some((object, Slot::default())));
            charges::charge_for(attr, 1)
                .into_iter()
                .for_each(|charge| charge.add_to(&mut self.freed));
        }
    }
}
