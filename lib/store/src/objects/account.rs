//! Quota accounts.
//!
//! An account is named after the index that it was opened on. An object is charged to the account of
//! the index in which it was created, wherever it moves. What it costs follows from its attributes
//! alone, so every change is charged in one place: where they are saved.

use super::{
    file::INLINE_BYTES_MAX,
    index,
    object::{self, Attr},
    reclaim,
};
use crate::{
    BLOCK_BYTES, DraftId, ObjectId, Refusal, Result, Slot, Stall, Store, Txn,
    catalog::{
        Key,
        key::{Field, Space},
    },
    stall::Need,
};
use borsh::{BorshDeserialize, BorshSerialize};
use smallvec::SmallVec;

/// What an entry costs its index, so that a quota of bytes bounds empty files and links too.
pub const EDGE_BYTES: u64 = 512;
/// Objects moved to an account in one step.
const EDGES_PER_STEP: usize = 16;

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

/// What a step adds to one account.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Charge {
    pub account: ObjectId,
    pub bytes: i64,
    pub objects: i64,
    /// The transaction whose commit this is, which may free enough to make up for it.
    pub draft: Option<DraftId>,
}

impl Charge {
    /// For making an object with a `sign` of 1, or freeing it with -1.
    pub fn of(attr: &Attr, sign: i64) -> Option<Self> {
        let bytes = sign * cost_bytes(attr).cast_signed();
        attr.account.map(|account| Self { account, bytes, objects: sign, draft: None })
    }

    pub fn add_to(self, charges: &mut Charges) {
        match charges.iter_mut().find(|sum| sum.account == self.account) {
            Some(sum) => {
                (sum.bytes, sum.objects) =
                    (sum.bytes.saturating_add(self.bytes), sum.objects + self.objects)
            }
            None => charges.push(self),
        }
    }

    /// Stalls, and then fails, unless the account has room for this.
    pub fn check(self, tx: &mut Txn<'_>) -> Result<()> {
        if get(tx, self.account)?.admits(self) {
            Ok(())
        } else {
            Err(Stall::new(Need::Quota(self)).into())
        }
    }
}

pub(crate) type Charges = SmallVec<[Charge; 2]>;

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

pub(crate) fn cost_bytes(attr: &Attr) -> u64 {
    let inline = if attr.inline { attr.size.min(INLINE_BYTES_MAX) } else { 0 };
    let edges = attr.listing.map_or(0, |listing| listing.edges).saturating_mul(EDGE_BYTES);
    let small = inline + u64::from(attr.xattr_bytes);
    attr.pages.saturating_mul(BLOCK_BYTES).saturating_add(edges).saturating_add(small).min(1 << 60)
}

pub fn get(tx: &mut Txn<'_>, account: ObjectId) -> Result<Account> {
    Ok(tx.get(&key(account))?.unwrap_or_default())
}

/// The account that an object is charged to.
pub fn of(tx: &mut Txn<'_>, object: ObjectId) -> Result<Option<Account>> {
    object::attr(tx, object)?.account.map(|account| get(tx, account)).transpose()
}

/// An account lasts as long as anything is charged to it.
pub(crate) fn store(tx: &mut Txn<'_>, id: ObjectId, account: Account) -> Result<()> {
    if account.usage.objects == 0 { tx.delete(key(id)) } else { tx.put(key(id), &account, &[]) }
}

/// Notes the charge for replacing an object's attributes, or removing them. No object leaves an
/// account but for another.
pub(crate) fn recharge(tx: &mut Txn<'_>, object: ObjectId, new: Option<&Attr>) -> Result<()> {
    if new.is_some_and(|new| new.account.is_none()) {
        return Ok(());
    }
    let old = object::find(tx, object)?;
    for (attr, sign) in [(old.as_ref(), -1), (new, 1)] {
        let Some(charge) = attr.and_then(|attr| Charge::of(attr, sign)) else { continue };
        let charges = match tx.draft() {
            Some(draft) => &mut tx.drafted.get_or_insert((draft, Charges::new())).1,
            None => &mut tx.charges,
        };
        charge.add_to(charges);
    }
    Ok(())
}

/// Enters a step's charges. Only their sum counts, so a full account can still rename.
pub(crate) fn settle(tx: &mut Txn<'_>) -> Result<()> {
    while let Some(charge) = tx.charges.pop() {
        if (charge.bytes, charge.objects) == (0, 0) {
            continue;
        }
        let mut account = get(tx, charge.account)?;
        if !tx.uses_reserve && !account.admits(charge) {
            return Err(Stall::new(Need::Quota(charge)).into());
        }
        account.usage.bytes = account.usage.bytes.saturating_add_signed(charge.bytes);
        account.usage.objects = account.usage.objects.saturating_add_signed(charge.objects);
        store(tx, charge.account, account)?;
    }
    Ok(())
}

/// Frees what has been deleted until a charge fits.
pub(crate) fn make_room(store: &Store, charge: Charge) -> Result<()> {
    if let Some(draft) = charge.draft {
        return crate::draft::quota::make_room(store, draft);
    }
    loop {
        let may_be_more = reclaim::step(store)?;
        if store.run(|tx| get(tx, charge.account))?.admits(charge) {
            return Ok(());
        } else if !may_be_more {
            return Err(Refusal::OverQuota.into());
        }
    }
}

/// Opens an account on an index if it has none of its own, and changes its quota.
pub fn set_quota(tx: &mut Txn<'_>, index: ObjectId, change: impl FnOnce(&mut Quota)) -> Result<()> {
    object::attr(tx, index)?.listing.ok_or(Refusal::NotIndex)?;
    transfer(tx, index, index)?;
    settle(tx)?;
    let mut account = get(tx, index)?;
    change(&mut account.quota);
    store(tx, index, account)
}

fn transfer(tx: &mut Txn<'_>, object: ObjectId, account: ObjectId) -> Result<()> {
    let attr = object::attr(tx, object)?;
    tx.uses_reserve = true;
    if attr.account == Some(account) {
        return Ok(());
    }
    object::save(tx, object, &Attr { account: Some(account), ..attr })
}

/// Charges to the account of `top` the tree that is already below it, but for subtrees with accounts
/// of their own. `proceed` is asked between steps; the result says whether it always agreed.
pub fn adopt_tree(store: &Store, top: ObjectId, mut proceed: impl FnMut() -> bool) -> Result<bool> {
    let mut pending = vec![(top, Slot::default())];
    while let Some((index, after)) = pending.pop() {
        let more = store.run(|tx| {
            let edges = index::edges(tx, index, after, EDGES_PER_STEP)?;
            let mut more = Vec::from_iter(edges.last().map(|last| (index, last.slot)));
            for edge in edges.iter().filter(|edge| !edge.is_stub()) {
                if object::attr(tx, edge.target)?.account != Some(edge.target) {
                    transfer(tx, edge.target, top)?;
                    more.extend(edge.is_home.then_some((edge.target, Slot::default())));
                }
            }
            Ok(more)
        })?;
        pending.extend(more);
        if !proceed() {
            return Ok(false);
        }
    }
    Ok(true)
}
