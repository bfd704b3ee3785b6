//! Holding drafts to quotas.
//!
//! A transaction is judged by its result: at its commit, what it deletes is set against what it adds.
//! Until then it may add as much as an empty account could take, which bounds the space that it holds.

use super::{Basis, RECORDS_PER_STEP, Revision, key, prefix, setting_key};
use crate::{
    DraftId, ObjectId, Refusal, Result, Slot, Stall, Store, Txn, View,
    block::decode,
    catalog::{
        Key,
        key::{Field, PREFIX_BYTES, Parts},
    },
    index::{self, settings::Setting},
    object::{self, Attr},
    objects::account::{self, Account, Charge, Charges, Quota, Usage},
    sabotage::Sabotage,
    stall::Need,
    txn::payload,
};
use foldhash::HashMap;

/// A draft that sets a quota copies an account, which may rightly be over it.
fn sets_quota(tx: &mut Txn<'_>, id: DraftId, account: ObjectId) -> Result<bool> {
    let own = setting_key(account, &Setting::Quota(Quota::default()).topic());
    Ok(tx.state.tree.get(&key(id, &own))?.is_some())
}

/// Refuses a step that adds too much to an account, counting what all drafts would add to it.
pub fn check_step(tx: &mut Txn<'_>) -> Result<()> {
    let Some((id, charges)) = tx.drafted.clone() else { return Ok(()) };
    for step in charges {
        let (mut sum, mut is_transaction) = (step, false);
        for (other, open) in tx.state.drafts.open.iter().filter(|(_, open)| open.fate.is_live()) {
            is_transaction |= *other == id && matches!(open.basis, Basis::Instant { .. });
            // Only its own draft can count on what a draft would free.
            let least = if *other == id { i64::MIN } else { 0 };
            if let Some(charge) = open.charges.iter().find(|own| own.account == step.account) {
                sum.bytes = sum.bytes.saturating_add(charge.bytes.max(least));
                sum.objects += charge.objects.max(least);
            }
        }
        let if_growing = |step: i64, sum: i64| if step > 0 { sum } else { 0 };
        let charge = Charge {
            bytes: if_growing(step.bytes, sum.bytes),
            objects: if_growing(step.objects, sum.objects),
            ..step
        };
        let account = account::get(tx, step.account)?;
        if !is_transaction {
            charge.check(tx)?;
        } else if !(Account { usage: Usage::default(), ..account }).admits(charge)
            && !sets_quota(tx, id, step.account)?
        {
            return Err(Refusal::OverQuota.into());
        }
    }
    Ok(())
}

/// A charge of a transaction that its account cannot take, even once `freed` is gone.
fn excess(tx: &mut Txn<'_>, id: DraftId, freed: &Charges) -> Result<Option<Charge>> {
    for charge in tx.state.drafts.live(id).ok_or(Refusal::Gone)?.charges.clone() {
        let mut account = account::get(tx, charge.account)?;
        // This raises the limits instead of lowering the charge. Otherwise, files that are deleted
        // but held open could take an account ever further past its quota.
        if let Some(freed) = freed.iter().find(|freed| freed.account == charge.account) {
            let Quota { bytes, objects } = &mut account.quota;
            *bytes = bytes.map(|limit| limit.saturating_add_signed(freed.bytes));
            *objects = objects.map(|limit| limit.saturating_add_signed(freed.objects));
        }
        if !account.admits(charge) && !sets_quota(tx, id, charge.account)? {
            return Ok(Some(charge));
        }
    }
    Ok(None)
}

/// Stalls, and then fails, unless the result of a transaction is within every quota.
pub fn check_result(tx: &mut Txn<'_>, id: DraftId) -> Result<()> {
    let freed = tx.state.drafts.live(id).ok_or(Refusal::Gone)?.freed.clone();
    let found = excess(tx, id, &freed)?;
    let open = tx.state.drafts.open.get_mut(&id);
    let is_over = open.is_some_and(|open| std::mem::take(&mut open.is_over_quota));
    match found {
        Some(_) if is_over => Err(Refusal::OverQuota.into()),
        Some(charge) => Err(Stall::new(Need::Quota(Charge { draft: Some(id), ..charge })).into()),
        None => Ok(()),
    }
}

/// Adds up what the commit of a transaction will free, until that makes room for what it adds. If
/// it does not, the refusal is left to the submission, whose caller tells the user why.
pub fn make_room(store: &Store, id: DraftId) -> Result<()> {
    let revision = store.run(|tx| Ok(tx.state.drafts.live(id).ok_or(Refusal::Gone)?.revision))?;
    let mut tally = Tally { from: Some(prefix(id, Field::Main)), ..Tally::default() };
    tally.from.take_if(|_| Sabotage::GrossQuota.is_on());
    let (mut may_reclaim, mut is_over) = (true, false);
    while !is_over && store.run(|tx| excess(tx, id, &tally.freed))?.is_some() {
        if !tally.step(store, id)? {
            // What has been deleted in the present counts until it is freed.
            is_over = !may_reclaim;
            may_reclaim = crate::objects::reclaim::step(store)?;
        }
    }
    let drafts = &mut store.state.lock().drafts;
    if let Some(open) = drafts.open.get_mut(&id).filter(|open| open.revision == revision) {
        (open.freed, open.is_over_quota) = (tally.freed, is_over);
    }
    Ok(())
}

/// A search for the objects that a draft leaves without edges, and for all that only they lead to.
#[derive(Default)]
struct Tally {
    /// The first of the draft's records that has not been looked at.
    from: Option<Key>,
    /// Indices that will be freed, and how far each has been listed.
    pending: Vec<(ObjectId, Slot)>,
    /// For objects with several edges, how many of those are in such indices.
    lost: HashMap<ObjectId, u32>,
    freed: Charges,
}

impl Tally {
    /// Says whether there was anything left to search.
    fn step(&mut self, store: &Store, id: DraftId) -> Result<bool> {
        if let Some((index, after)) = self.pending.pop() {
            let found = store.run(|tx| {
                tx.enter(View::Draft(id))?;
                let edges = index::edges(tx, index, after, RECORDS_PER_STEP)?.into_iter();
                edges
                    .map(|edge| Ok((edge.slot, edge.target, object::attr(tx, edge.target)?)))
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
            let records = store.run(|tx| {
                tx.gather(&from, PREFIX_BYTES, RECORDS_PER_STEP, |key, value| {
                    Ok((Key::from(key), value.to_vec()))
                })
            })?;
            self.from = records.last().map(|(key, _)| key.clone().successor());
            for (key, value) in &records {
                let own = &key[PREFIX_BYTES..];
                if let Some(Parts { object, .. }) = Parts::of(own)
                    && *own == *object::key(object)
                    && let (attr, _) = decode::<Revision>(payload(value)?)?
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

    fn count(&mut self, object: ObjectId, attr: &Attr) {
        if object != ObjectId::ROOT {
            self.pending.extend(attr.is_index().then_some((object, Slot::default())));
            Charge::of(attr, 1).into_iter().for_each(|charge| charge.add_to(&mut self.freed));
        }
    }
}
