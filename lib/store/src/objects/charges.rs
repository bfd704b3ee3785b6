//! What an object costs its quota account.
//!
//! Charges are only gathered here, in the step's effects. `account::apply_charges` adds them to the
//! accounts when the step ends.

use crate::base::block::BLOCK_BYTES;
use crate::base::charge::{Charge, Charges};
use crate::base::error::Result;
use crate::base::units::ObjectId;
use crate::format::attr::Attr;
use crate::format::key::attr_key;
use crate::mvcc::step::Step;

/// The bytes that an object is charged for: its data, its extended attributes and, for an index,
/// its entries. What it has inherited in a fork is free. The cap keeps sums from overflowing even
/// if the attributes are damaged.
pub(crate) fn cost_bytes(attr: &Attr) -> u64 {
    let free = attr.upkeep.inherited.unwrap_or_default();
    let data = attr.pages.saturating_sub(free.pages).saturating_mul(BLOCK_BYTES);
    data.saturating_add(attr.catalog_bytes().saturating_sub(free.bytes)).min(1 << 60)
}

/// The charge for making an object, with a `sign` of 1, or for freeing it, with -1. `None` if the
/// object has no account.
pub(crate) fn charge_for(attr: &Attr, sign: i64) -> Option<Charge> {
    debug_assert!(sign == 1 || sign == -1, "a charge is for one object");
    let bytes = sign * cost_bytes(attr).cast_signed();
    let is_counted = bytes != 0 || attr.upkeep.inherited.is_none_or(|free| free.is_counted);
    let objects = if is_counted { sign } else { 0 };
    attr.account.map(|account| Charge { account, bytes, objects, draft: None })
}

/// Notes the charge for replacing an object's attributes with `new`, or for removing them. Call
/// this before the record is written.
pub(crate) fn recharge(step: &mut Step<'_>, object: ObjectId, new: Option<&Attr>) -> Result<()> {
    // An object never goes from having an account to having none, so there is nothing to refund.
    if new.is_some_and(|new| new.account.is_none()) {
        return Ok(());
    }
    let old: Option<Attr> = step.get(&attr_key(object))?;
    for (attr, sign) in [(old.as_ref(), -1), (new, 1)] {
        let Some(charge) = attr.and_then(|attr| charge_for(attr, sign)) else { continue };
        let charges = match step.draft() {
            Some(draft) => &mut step.effects.drafted.get_or_insert((draft, Charges::new())).1,
            None => &mut step.effects.charges,
        };
        charge.add_to(charges);
    }
    Ok(())
}
