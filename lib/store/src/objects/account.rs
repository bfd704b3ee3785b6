//! Quota accounts.
//!
//! An account has the id of the index that it was opened on. An object is charged to the account of
//! the index in which it was created, wherever it moves later. What it costs follows from its
//! attributes alone, so every change is charged in one place: where they are saved.
//!
//! Invariants: between steps, an account's usage is the sum of the costs of the objects charged to
//! it. It has a record only while there are any.

use crate::base::charge::Charge;
use crate::base::error::{Refusal, Result};
use crate::base::units::ObjectId;
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::format::attr::Attr;
use crate::format::fork::Fork;
use crate::format::key::{Field, Key, Space};
use crate::mvcc::step::Step;
use crate::objects::{fork, object};
use borsh::{BorshDeserialize, BorshSerialize};

/// The limits of an account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Quota {
    /// The most bytes that it may use, or `None` for no limit.
    pub bytes: Option<u64>,
    /// The most objects that it may have, or `None` for no limit.
    pub objects: Option<u64>,
}

/// What is charged to an account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Usage {
    /// The bytes of its objects' data, entries and extended attributes. Holes and history are free.
    pub bytes: u64,
    /// How many objects are charged to it.
    pub objects: u64,
}

/// A quota account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Account {
    /// Its limits.
    pub quota: Quota,
    /// What it uses now, which may be more than a limit that was lowered later.
    pub usage: Usage,
}

impl Account {
    /// Whether a charge fits. An account that is over a limit still takes any charge that does not
    /// add to the excess.
    pub(crate) fn admits(self, charge: Charge) -> bool {
        let fits = |limit: Option<u64>, used: u64, more: i64| {
            more <= 0 || limit.is_none_or(|limit| used.saturating_add_signed(more) <= limit)
        };
        fits(self.quota.bytes, self.usage.bytes, charge.bytes)
            && fits(self.quota.objects, self.usage.objects, charge.objects)
    }
}

/// The key of an account's record.
pub(crate) fn key(account: ObjectId) -> Key {
    Key::new(Space::Account, account, Field::Main)
}

/// The account that was opened on the index `account`. If there is none, this gives one with no
/// limits and no usage.
pub fn get(step: &mut Step<'_>, account: ObjectId) -> Result<Account> {
    Ok(step.get(&key(account))?.unwrap_or_default())
}

/// The account that an object is charged to, if any.
pub fn of(step: &mut Step<'_>, object: ObjectId) -> Result<Option<Account>> {
    object::attr(step, object)?.account.map(|account| get(step, account)).transpose()
}

/// Writes an account's record, or removes it if nothing is charged to the account any more.
pub(crate) fn store(step: &mut Step<'_>, id: ObjectId, account: Account) -> Result<()> {
    if account.usage.objects == 0 { step.delete(key(id)) } else { step.put(key(id), &account, &[]) }
}

/// Adds the step's charges to their accounts. Only the sum for each account counts, so a rename
/// works in a full one. If a sum does not fit, the step waits for deleted objects to be freed, and
/// is refused if that does not help.
pub(crate) fn apply_charges(step: &mut Step<'_>) -> Result<()> {
    while let Some(charge) = step.effects.charges.pop() {
        if (charge.bytes, charge.objects) == (0, 0) {
            continue;
        }
        let mut account = get(step, charge.account)?;
        if !step.effects.uses_reserve && !step.effects.is_on_credit {
            let promised = step.tables.delegations.promised(charge.account);
            if !account.admits(charge) {
                return Err(WouldBlock::new(WaitFor::Quota(charge)).into());
            } else if (charge.bytes > 0 || charge.objects > 0)
                && promised.bytes > 0
                && !account.admits(charge.plus(promised))
            {
                step.tables.delegations.await_all()?;
            }
        }
        account.usage.bytes = account.usage.bytes.saturating_add_signed(charge.bytes);
        account.usage.objects = account.usage.objects.saturating_add_signed(charge.objects);
        store(step, charge.account, account)?;
    }
    Ok(())
}

/// Opens an account on an index if it has none of its own, and changes its quota. Objects that are
/// already below the index stay in their accounts until `adopt_tree` moves them.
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

/// Moves an object's charge to `account`, even if that puts the account over its quota.
pub(crate) fn transfer(step: &mut Step<'_>, object: ObjectId, account: ObjectId) -> Result<()> {
    let mut attr = object::attr(step, object)?;
    step.effects.uses_reserve = true;
    if attr.account == Some(account) {
        return Ok(());
    }
    if let Some(inherited) = &mut attr.upkeep.inherited {
        inherited.is_counted |= object == account;
    }
    // What a fork has not changed is in the account of its top, without a record for each object.
    if let Some(fork) = step.tables.forks.with_top(object).filter(|_| step.draft().is_none()) {
        fork::recharge(step, &fork, Fork { account: Some(account), ..fork })?;
    }
    object::save(step, object, &Attr { account: Some(account), ..attr })
}
