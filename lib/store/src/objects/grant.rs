//! Grants: the records that capabilities depend on.
//!
//! A grant stands while its record and those of all its ancestors exist. So removing one record
//! revokes a whole family at once, and [`Sweep`] clears away the rest afterwards.

use crate::base::error::{Refusal, Result};
use crate::base::units::{GrantId, Instant, ObjectId, Timestamp, Uid};
use crate::format::key::{self, Field, Key, PREFIX_BYTES, Parts};
use crate::format::record::birth_of;
use crate::mvcc::prepare;
use crate::mvcc::step::Step;
use crate::objects::edge::Edge;
use borsh::{BorshDeserialize, BorshSerialize};

pub const ANCESTORS_MAX: usize = 16;
/// How many grants may descend from one that has no ancestors.
pub const FAMILY_MAX: usize = 4096;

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

impl Grant {
    pub(crate) fn family_key(&self, id: GrantId) -> Option<Key> {
        self.ancestors.first().map(|&eldest| key::grant_key(eldest, Field::Back).numbered(id.0))
    }
}

pub fn make(step: &mut Step<'_>, grant: &Grant) -> Result<GrantId> {
    prepare::await_thaw(step, grant.object)?;
    let id = GrantId(step.fresh_number()?);
    if let Some(member) = grant.family_key(id) {
        let eldest = Key::from(&member[..PREFIX_BYTES]);
        let family = step.gather(&eldest, PREFIX_BYTES, FAMILY_MAX, |_, _| Ok(()))?.len();
        if family == FAMILY_MAX || grant.ancestors.len() > ANCESTORS_MAX {
            return Err(Refusal::TooManyGrants.into());
        }
        step.put(member, &(), &[])?;
    }
    step.put(key::grant_key(id, Field::Main), grant, &[]).map(|()| id)
}

pub(crate) fn record(step: &mut Step<'_>, id: GrantId) -> Result<Option<Grant>> {
    step.get(&key::grant_key(id, Field::Main))
}

/// A grant, unless it or an ancestor has been revoked. It may have expired.
pub fn find(step: &mut Step<'_>, id: GrantId) -> Result<Option<Grant>> {
    let Some(grant) = record(step, id)? else { return Ok(None) };
    for &ancestor in &grant.ancestors {
        if step.get_bytes(&key::grant_key(ancestor, Field::Main))?.is_none() {
            return Ok(None);
        }
    }
    Ok(Some(grant))
}

pub fn spend(step: &mut Step<'_>, id: GrantId, ticket: &Grant) -> Result<()> {
    step.put(key::grant_key(id, Field::Main), &Grant { usable: Use::Spent, ..ticket.clone() }, &[])
}

pub fn revoke(step: &mut Step<'_>, id: GrantId) -> Result<()> {
    let grant = record(step, id)?.ok_or(Refusal::NotFound)?;
    grant
        .family_key(id)
        .into_iter()
        .chain([key::grant_key(id, Field::Main)])
        .try_for_each(|key| step.delete(key))
}

/// Since when a stub has been where it is.
pub fn lent_since(step: &mut Step<'_>, stub: &Edge) -> Result<Instant> {
    birth_of(step.record(&Edge::back_key(stub.target, stub.id))?.ok_or(Refusal::NotFound)?)
}

/// The first grant after `after` that has a record.
pub fn next(step: &mut Step<'_>, after: GrantId) -> Result<Option<GrantId>> {
    let mut from = key::grant_key(GrantId(after.0.saturating_add(1)), Field::Main);
    loop {
        let first =
            step.gather(&from, 1, 1, |key, _| Ok(Parts::of(key).map(|p| (p.object, p.field))))?;
        match first.first().copied().flatten() {
            Some((id, Field::Main)) if id.0 > after.0 => return Ok(Some(GrantId(id.0))),
            Some((id, _)) if id < ObjectId::MAX => {
                from = key::grant_key(GrantId(id.0 + 1), Field::Main)
            }
            _ => return Ok(None),
        }
    }
}
