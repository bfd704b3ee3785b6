//! Grants: the records that capabilities depend on.
//!
//! A capability is valid only while its grant is. The holder of one can make further grants, which
//! descend from it. A grant that has no ancestors, and all its descendants, are a *family*.
//!
//! A grant is valid while its own record and those of all its ancestors exist. So removing one
//! record revokes all its descendants at once. A sweep (`features::gc::grant_sweep`) removes their
//! records afterwards.

use crate::base::error::{Refusal, Result};
use crate::base::units::{GrantId, Instant, ObjectId, Timestamp, Uid};
use crate::format::edge::Edge;
use crate::format::key::{self, Field, Key, PREFIX_BYTES, Parts};
use crate::format::record::birth_of;
use crate::mvcc::prepare;
use crate::mvcc::step::Step;
use borsh::{BorshDeserialize, BorshSerialize};

/// How many ancestors a grant may have.
pub const ANCESTORS_MAX: usize = 16;
/// How many grants may descend from one that has no ancestors.
pub const FAMILY_MAX: usize = 4096;

/// How often a grant's capability may be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Use {
    /// Any number of times.
    Unlimited,
    /// Once: it is a ticket that nobody has presented yet.
    Once,
    /// It is a ticket that has been presented.
    Spent,
}

/// The terms on which a capability gives access to an object. The store records them, and the
/// server enforces them.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Grant {
    /// The object that it gives access to.
    pub object: ObjectId,
    /// What its holders may do. The server defines the bits.
    pub rights: u8,
    /// When it expires, if ever. This must be no later than for any of its ancestors.
    pub expires: Option<Timestamp>,
    /// The user that all its holders act as, if it names one.
    pub uid: Option<Uid>,
    /// How often it may be used.
    pub usable: Use,
    /// The user who made it.
    pub maker: Uid,
    /// When it was made.
    pub made: Timestamp,
    /// All the grants that its maker relied on, the outermost first.
    pub ancestors: Vec<GrantId>,
}

impl Grant {
    /// The key that lists the grant `id` under its first ancestor, so that the family can be
    /// counted. `None` if it has no ancestors.
    pub(crate) fn family_key(&self, id: GrantId) -> Option<Key> {
        self.ancestors
            .first()
            .map(|&family_root| key::grant_key(family_root, Field::Back).numbered(id.0))
    }
}

/// Records a new grant. Fails with `TooManyGrants` beyond [`ANCESTORS_MAX`] or [`FAMILY_MAX`].
pub fn make(step: &mut Step<'_>, grant: &Grant) -> Result<GrantId> {
    prepare::await_thaw(step, grant.object)?;
    let id = GrantId(step.fresh_number()?);
    if let Some(family_key) = grant.family_key(id) {
        let prefix = Key::from(&family_key[..PREFIX_BYTES]);
        let family = step.gather(&prefix, PREFIX_BYTES, FAMILY_MAX, |_, _| Ok(()))?.len();
        if family == FAMILY_MAX || grant.ancestors.len() > ANCESTORS_MAX {
            return Err(Refusal::TooManyGrants.into());
        }
        step.put(family_key, &(), &[])?;
    }
    step.put(key::grant_key(id, Field::Main), grant, &[]).map(|()| id)
}

/// A grant's record, even if an ancestor has been revoked.
pub(crate) fn record(step: &mut Step<'_>, id: GrantId) -> Result<Option<Grant>> {
    step.get(&key::grant_key(id, Field::Main))
}

/// A grant, unless it or an ancestor has been revoked. It may have expired.
pub fn find(step: &mut Step<'_>, id: GrantId) -> Result<Option<Grant>> {
    let Some(grant) = record(step, id)? else { return Ok(None) };
    // The numbers of a fork that is long gone can be given to another.
    let born = step.tables.forks.of(grant.object).map(|fork| fork.born);
    if born.is_some() && Some(made_at(step, id)?) < born {
        return Ok(None);
    }
    for &ancestor in &grant.ancestors {
        if step.get_bytes(&key::grant_key(ancestor, Field::Main))?.is_none() {
            return Ok(None);
        }
    }
    Ok(Some(grant))
}

/// Marks a ticket as used. `ticket` is the grant that [`find`] returned for `id`.
pub fn spend(step: &mut Step<'_>, id: GrantId, ticket: &Grant) -> Result<()> {
    step.put(key::grant_key(id, Field::Main), &Grant { usable: Use::Spent, ..ticket.clone() }, &[])
}

/// Revokes a grant, and with it all its descendants. Fails with `NotFound` if it has no record.
pub fn revoke(step: &mut Step<'_>, id: GrantId) -> Result<()> {
    let grant = record(step, id)?.ok_or(Refusal::NotFound)?;
    grant
        .family_key(id)
        .into_iter()
        .chain([key::grant_key(id, Field::Main)])
        .try_for_each(|key| step.delete(key))
}

/// When a stub was made or last moved: the birth of its edge's records.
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

/// When a grant was made, or if it is a ticket, presented.
pub fn made_at(step: &mut Step<'_>, id: GrantId) -> Result<Instant> {
    birth_of(step.record(&key::grant_key(id, Field::Main))?.ok_or(Refusal::NotFound)?)
}
