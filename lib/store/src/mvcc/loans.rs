//! Blocks that one file owns and another maps too.
//!
//! A clone copies extents, not blocks, and marks them borrowed. So reading never follows a chain, and a
//! block still has one owner. A loan says only that a file may be borrowing from that owner. While
//! it stands, the extents that the owner gives up go to the past, where the sweep looks whether the
//! borrower really maps them. That is a search, since a borrowed page keeps its number.

use crate::base::error::Result;
use crate::base::sabotage::Sabotage;
use crate::base::units::ObjectId;
use crate::format::extent::{Extent, Ownership};
use crate::format::key::{Field, Key, PREFIX_BYTES, Parts, Space, leading_number, object_of};
use crate::mvcc::step::Step;
use std::ops::ControlFlow;

pub(crate) fn key(owner: ObjectId, borrower: ObjectId) -> Key {
    Key::new(Space::Loan, owner, Field::Main).numbered(borrower.0)
}

pub(crate) fn record(step: &mut Step<'_>, owner: ObjectId, borrower: ObjectId) -> Result<()> {
    if step.get_bytes(&key(owner, borrower))?.is_some() || Sabotage::ForgottenLoan.is_on() {
        return Ok(());
    }
    step.put(key(owner, borrower), &(), &[])
}

/// The first borrower of `owner` that is not before `from`.
pub(crate) fn borrower(
    step: &mut Step<'_>,
    owner: ObjectId,
    from: ObjectId,
) -> Result<Option<ObjectId>> {
    let first = step
        .gather(&key(owner, from), PREFIX_BYTES, 1, |key, _| leading_number(&key[PREFIX_BYTES..]));
    Ok(first?.pop().map(ObjectId).filter(|borrower| (from..=ObjectId::MAX).contains(borrower)))
}

pub(crate) fn any(step: &mut Step<'_>, owner: ObjectId) -> Result<bool> {
    Ok(borrower(step, owner, ObjectId::default())?.is_some())
}

/// Removes the first loan from `from` on if nothing is borrowed under it. Returns where to go on.
pub(crate) fn settle_next(step: &mut Step<'_>, from: &Key) -> Result<Option<Key>> {
    let Some(key) = step.gather(from, 1, 1, |key, _| Ok(Key::from(key)))?.pop() else {
        return Ok(None);
    };
    let (owner, borrower) =
        (object_of(&key)?, Parts::of(&key).and_then(Parts::number).unwrap_or_default());
    let (first, mut is_used) = (Key::object(ObjectId(borrower), Field::Extent), false);
    let mut look = |key: &[u8], value: &[u8]| {
        is_used |= Extent::from_record(key, value)?
            .is_some_and(|(_, extent)| extent.ownership == Ownership::Borrowed(owner));
        Ok(if is_used { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    };
    step.raw_scan(&first, PREFIX_BYTES, &mut look)?;
    step.scan_past(&first, PREFIX_BYTES, |past| look(&past.key, &past.value))?;
    if !is_used {
        step.delete(key.clone())?;
    }
    Ok(Some(key.successor()))
}
