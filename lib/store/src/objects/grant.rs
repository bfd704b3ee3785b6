//! Grants: the records that capabilities depend on.
//!
//! A grant stands while its record and those of all its ancestors exist. So removing one record
//! revokes a whole family at once, and [`Sweep`] clears away the rest afterwards.

use super::{Edge, reclaim::Cause};
use crate::{
    EdgeId, GrantId, Instant, ObjectId, Refusal, Result, Store, Timestamp, Txn, Uid,
    block::decode,
    catalog::{
        Key, birth_of,
        key::{Field, PREFIX_BYTES, Parts, Space},
    },
    txn::payload,
};
use borsh::{BorshDeserialize, BorshSerialize};

pub const ANCESTORS_MAX: usize = 16;
/// How many grants may descend from one that has no ancestors.
pub const FAMILY_MAX: usize = 4096;
const RECORDS_PER_STEP: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Use {
    Unlimited,
    /// A ticket that nobody has presented.
    Once,
    Spent,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Grant {
    pub object: ObjectId,
    /// What the bits mean is the server's business.
    pub rights: u8,
    /// No later than that of any ancestor.
    pub expires: Option<Timestamp>,
    /// The user that all its holders act as.
    pub uid: Option<Uid>,
    pub usable: Use,
    pub maker: Uid,
    pub made: Timestamp,
    /// All the grants that its maker relied on, the outermost first.
    pub ancestors: Vec<GrantId>,
}

pub(crate) fn key(grant: GrantId, field: Field) -> Key {
    Key::new(Space::Grant, ObjectId(grant.0), field)
}

impl Grant {
    pub(crate) fn family_key(&self, id: GrantId) -> Option<Key> {
        self.ancestors.first().map(|&eldest| key(eldest, Field::Back).numbered(id.0))
    }
}

pub fn make(tx: &mut Txn<'_>, grant: &Grant) -> Result<GrantId> {
    crate::freeze::await_thaw(tx, grant.object)?;
    let id = GrantId(tx.fresh_number()?);
    if let Some(member) = grant.family_key(id) {
        let eldest = Key::from(&member[..PREFIX_BYTES]);
        let family = tx.gather(&eldest, PREFIX_BYTES, FAMILY_MAX, |_, _| Ok(()))?.len();
        if family == FAMILY_MAX || grant.ancestors.len() > ANCESTORS_MAX {
            return Err(Refusal::TooManyGrants.into());
        }
        tx.put(member, &(), &[])?;
    }
    tx.put(key(id, Field::Main), grant, &[]).map(|()| id)
}

pub(crate) fn record(tx: &mut Txn<'_>, id: GrantId) -> Result<Option<Grant>> {
    tx.get(&key(id, Field::Main))
}

/// A grant, unless it or an ancestor has been revoked. It may have expired.
pub fn find(tx: &mut Txn<'_>, id: GrantId) -> Result<Option<Grant>> {
    let Some(grant) = record(tx, id)? else { return Ok(None) };
    for &ancestor in &grant.ancestors {
        if tx.get_bytes(&key(ancestor, Field::Main))?.is_none() {
            return Ok(None);
        }
    }
    Ok(Some(grant))
}

pub fn spend(tx: &mut Txn<'_>, id: GrantId, ticket: &Grant) -> Result<()> {
    tx.put(key(id, Field::Main), &Grant { usable: Use::Spent, ..ticket.clone() }, &[])
}

pub fn revoke(tx: &mut Txn<'_>, id: GrantId) -> Result<()> {
    let grant = record(tx, id)?.ok_or(Refusal::NotFound)?;
    grant
        .family_key(id)
        .into_iter()
        .chain([key(id, Field::Main)])
        .try_for_each(|key| tx.delete(key))
}

/// Since when a stub has been where it is.
pub fn lent_since(tx: &mut Txn<'_>, stub: &Edge) -> Result<Instant> {
    birth_of(tx.record(&Edge::back_key(stub.target, stub.id))?.ok_or(Refusal::NotFound)?)
}

/// The first grant after `after` that has a record.
pub fn next(tx: &mut Txn<'_>, after: GrantId) -> Result<Option<GrantId>> {
    let mut from = key(GrantId(after.0.saturating_add(1)), Field::Main);
    loop {
        let first =
            tx.gather(&from, 1, 1, |key, _| Ok(Parts::of(key).map(|p| (p.object, p.field))))?;
        match first.first().copied().flatten() {
            Some((id, Field::Main)) if id.0 > after.0 => return Ok(Some(GrantId(id.0))),
            Some((id, _)) if id < ObjectId::MAX => from = key(GrantId(id.0 + 1), Field::Main),
            _ => return Ok(None),
        }
    }
}

pub trait Verdict: FnMut(&mut Txn<'_>, GrantId, &Grant) -> Result<bool> {}
impl<F: FnMut(&mut Txn<'_>, GrantId, &Grant) -> Result<bool>> Verdict for F {}

/// One pass over all grants, which removes those that have ended and the edges made from them.
#[derive(Default)]
pub struct Sweep(Option<Key>);

impl Sweep {
    /// Does a little, and says whether there is more to do. `has_ended` is asked about each grant
    /// that stands, inside the step.
    pub fn step(&mut self, store: &Store, mut has_ended: impl Verdict) -> Result<bool> {
        let from = self.0.clone().unwrap_or(key(GrantId::default(), Field::Main));
        self.0 = store.run(|tx| {
            tx.uses_reserve = true;
            let records = tx.gather(&from, 1, RECORDS_PER_STEP, |key, value| {
                Ok((Key::from(key), payload(value)?.to_vec()))
            })?;
            let mut last = None;
            for (key, value) in records {
                let changed = Parts::of(&key)
                    .map_or(Ok(false), |parts| clear(tx, parts, &value, &mut has_ended))?;
                last = Some(key.successor());
                if changed {
                    break;
                }
            }
            Ok(last)
        })?;
        Ok(self.0.is_some())
    }
}

/// Removes what one record stands for if its grant has ended, and says whether it did. A grant's
/// own record comes before those of its edges and its descendants.
fn clear(
    tx: &mut Txn<'_>,
    parts: Parts<'_>,
    value: &[u8],
    has_ended: &mut impl Verdict,
) -> Result<bool> {
    let id = GrantId(parts.object.0);
    match (parts.field, parts.number(), find(tx, id)?) {
        (Field::Main, _, Some(grant)) if !has_ended(tx, id, &grant)? => Ok(false),
        (Field::Main, ..) => revoke(tx, id).map(|()| true),
        (Field::Edge, Some(edge), None) => {
            match Edge::get(tx, &Edge::back_key(decode(value)?, EdgeId(edge)))? {
                Some(edge) => edge.remove(tx, Cause::Dropped).map(|()| true),
                None => Ok(false),
            }
        }
        _ => Ok(false),
    }
}
