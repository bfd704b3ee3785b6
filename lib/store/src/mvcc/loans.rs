//! Loans: the records that say which files share data blocks.
//!
//! A clone copies its source's extents, not the blocks, and marks the copies as *borrowed*. So a
//! read never follows a chain of files, and every block still has one owner. A *loan* says only
//! that one file may be borrowing from another. While it exists, the extents that the owner gives
//! up move to the past instead of being freed, and the sweep checks whether the borrower really
//! uses them. That takes one search, because a borrowed block is at the same page in both files.
//!
//! Invariants: every borrowed extent, present or past, has a loan. A loan may outlast its extents.

use crate::base::error::Result;
use crate::base::sabotage::Sabotage;
use crate::base::units::ObjectId;
use crate::format::extent::{Extent, Ownership};
use crate::format::key::{Field, Key, PREFIX_BYTES, Parts, Space, leading_number, object_of};
use crate::mvcc::step::Step;
use std::ops::ControlFlow;

/// The key of a loan. The loans of one owner are adjacent.
pub(crate) fn key(owner: ObjectId, borrower: ObjectId) -> Key {
    Key::new(Space::Loan, owner, Field::Main).numbered(borrower.0)
}

/// Records that `borrower` uses blocks of `owner`, unless that is recorded already.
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

/// Whether any file may be borrowing blocks from `owner`.
pub(crate) fn any(step: &mut Step<'_>, owner: ObjectId) -> Result<bool> {
    Ok(borrower(step, owner, ObjectId::default())?.is_some())
}

/// Looks at the first loan from the key `from` on, and removes it if the borrower no longer has an
/// extent of the owner's. Returns the key to go on from, or `None` if there was no loan.
pub(crate) fn remove_next_if_unused(step: &mut Step<'_>, from: &Key) -> Result<Option<Key>> {
    let Some(key) = step.gather(from, 1, 1, |key, _| Ok(Key::from(key)))?.pop() else {
        return Ok(None);
    };
    let (owner, borrower) =
        (object_of(&key)?, Parts::of(&key).and_then(Parts::number).unwrap_or_default());
    let (first, mut is_used) = (Key::object(ObjectId(borrower), Field::Extent), false);
    let mut check_extent = |key: &[u8], value: &[u8]| {
        is_used |= Extent::from_record(key, value)?
            .is_some_and(|(_, extent)| extent.ownership == Ownership::Borrowed(owner));
        Ok(if is_used { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    };
    step.raw_scan(&first, PREFIX_BYTES, &mut check_extent)?;
    step.scan_past(&first, PREFIX_BYTES, |past| check_extent(&past.key, &past.value))?;
    if !is_used {
        step.delete(key.clone())?;
    }
    Ok(Some(key.successor()))
}
