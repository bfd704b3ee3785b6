//! Quota accounts.
//!
//! An account is named after the index that it was opened on. An object is charged to the account of
//! the index in which it was created, wherever it moves. What it costs follows from its attributes
//! alone, so every change is charged in one place: where they are saved.

use crate::base::charge::Charge;
use crate::base::error::{Refusal, Result};
use crate::base::units::ObjectId;
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::format::key::{Field, Key, Space};
use crate::mvcc::step::Step;
use crate::objects::attr::Attr;
use crate::objects::object;
use borsh::{BorshDeserialize, BorshSerialize};

/// `None` is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Quota {
    pub bytes: Option<u64>,
    pub objects: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Usage {
    pub bytes: u64,
    pub objects: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Account {
    pub quota: Quota,
    pub usage: Usage,
}

impl Account {
    /// An account that is over its quota still takes any charge that does not add to the excess.
    pub(crate) fn admits(self, charge: Charge) -> bool {
        let fits = |limit: Option<u64>, used: u64, more: i64| {
            more <= 0 || limit.is_none_or(|limit| used.saturating_add_signed(more) <= limit)
        };
        fits(self.quota.bytes, self.usage.bytes, charge.bytes)
            && fits(self.quota.objects, self.usage.objects, charge.objects)
    }
}

pub(crate) fn key(account: ObjectId) -> Key {
    Key::new(Space::Account, account, Field::Main)
}

pub fn get(step: &mut Step<'_>, account: ObjectId) -> Result<Account> {
    Ok(step.get(&key(account))?.unwrap_or_default())
}

/// The account that an object is charged to.
pub fn of(step: &mut Step<'_>, object: ObjectId) -> Result<Option<Account>> {
    object::attr(step, object)?.account.map(|account| get(step, account)).transpose()
}

/// An account lasts as long as anything is charged to it.
pub(crate) fn store(step: &mut Step<'_>, id: ObjectId, account: Account) -> Result<()> {
    if account.usage.objects == 0 { step.delete(key(id)) } else { step.put(key(id), &account, &[]) }
}

/// Enters a step's charges. Only their sum counts, so a full account can still rename.
pub(crate) fn apply_charges(step: &mut Step<'_>) -> Result<()> {
    while let Some(charge) = step.effects.charges.pop() {
        if (charge.bytes, charge.objects) == (0, 0) {
            continue;
        }
        let mut account = get(step, charge.account)?;
        if !step.effects.uses_reserve && !account.admits(charge) {
            return Err(WouldBlock::new(WaitFor::Quota(charge)).into());
        }
        account.usage.bytes = account.usage.bytes.saturating_add_signed(charge.bytes);
        account.usage.objects = account.usage.objects.saturating_add_signed(charge.objects);
        store(step, charge.account, account)?;
    }
    Ok(())
}

/// Opens an account on an index if it has none of its own, and changes its quota.
pub fn set_quota(
    step: &mut Step<'_>,
    index: ObjectId,
    change: impl FnOnce(&mut Quota),
) -> Result<()> {
    object::attr(step, index)?.listing.ok_or(Refusal::NotIndex)?;
    transfer(step, index, index)?;
    apply_charges(step)?;
    let mut account = get(step, index)?;
    change(&mut account.quota);
    store(step, index, account)
}

pub(crate) fn transfer(step: &mut Step<'_>, object: ObjectId, account: ObjectId) -> Result<()> {
    let attr = object::attr(step, object)?;
    step.effects.uses_reserve = true;
    if attr.account == Some(account) {
        return Ok(());
    }
    object::save(step, object, &Attr { account: Some(account), ..attr })
}
