//! Blocks that one file owns and another maps too.
//!
//! A clone copies extents, not blocks, and marks them borrowed. So reading never follows a chain, and a
//! block still has one owner. A loan says only that a file may be borrowing from that owner. While
//! it stands, the extents that the owner gives up go to the past, where the sweep looks whether the
//! borrower really maps them. That is a search, since a borrowed page keeps its number.

use super::sweep::Want;
use crate::{
    ObjectId, Result, Txn,
    catalog::{
        Extent, Holding, Key, Past, Standing,
        key::{Field, PREFIX_BYTES, Parts, Space, leading_number},
    },
    objects::{Layer, reclaim::object_of},
    sabotage::Sabotage,
};
use std::ops::ControlFlow;

pub fn key(owner: ObjectId, borrower: ObjectId) -> Key {
    Key::new(Space::Loan, owner, Field::Main).numbered(borrower.0)
}

pub fn record(tx: &mut Txn<'_>, owner: ObjectId, borrower: ObjectId) -> Result<()> {
    if tx.get_bytes(&key(owner, borrower))?.is_some() || Sabotage::ForgottenLoan.is_on() {
        return Ok(());
    }
    tx.put(key(owner, borrower), &(), &[])
}

/// The first borrower of `owner` that is not before `from`.
pub fn borrower(tx: &mut Txn<'_>, owner: ObjectId, from: ObjectId) -> Result<Option<ObjectId>> {
    let first = tx
        .gather(&key(owner, from), PREFIX_BYTES, 1, |key, _| leading_number(&key[PREFIX_BYTES..]));
    Ok(first?.pop().map(ObjectId).filter(|borrower| (from..=ObjectId::MAX).contains(borrower)))
}

pub fn any(tx: &mut Txn<'_>, owner: ObjectId) -> Result<bool> {
    Ok(borrower(tx, owner, ObjectId::default())?.is_some())
}

/// How much one borrower wants the blocks of an extent.
pub fn want_of(tx: &mut Txn<'_>, borrower: ObjectId, extent: &Extent) -> Result<Want> {
    let borrows =
        |own: &Extent| matches!(own.holding, Holding::Borrowed(_)) && own.shares_blocks(extent);
    if Layer::present(borrower).extents(tx, extent.pages(), usize::MAX)?.iter().any(borrows) {
        return Ok(Want::Pinned);
    }
    let mut want = Want::Nobody;
    Layer::scan_past(tx, borrower, &extent.pages(), |past, own| {
        if borrows(&own) {
            want = if past.standing == Standing::Pinned { Want::Pinned } else { Want::Held };
        }
        want < Want::Pinned
    })?;
    Ok(want)
}

/// How much any borrower wants the blocks of an extent.
pub fn want(tx: &mut Txn<'_>, owner: ObjectId, extent: &Extent) -> Result<Want> {
    let (mut want, mut from) = (Want::Nobody, ObjectId::default());
    while want < Want::Pinned
        && let Some(next) = borrower(tx, owner, from)?
    {
        (want, from) = (want.max(want_of(tx, next, extent)?), next.next());
    }
    Ok(want)
}

/// Removes the first loan from `from` on if nothing is borrowed under it. Returns where to go on.
pub fn settle_next(tx: &mut Txn<'_>, from: &Key) -> Result<Option<Key>> {
    let Some(key) = tx.gather(from, 1, 1, |key, _| Ok(Key::from(key)))?.pop() else {
        return Ok(None);
    };
    let (owner, borrower) =
        (object_of(&key)?, Parts::of(&key).and_then(Parts::number).unwrap_or_default());
    let (first, mut is_used) = (Key::object(ObjectId(borrower), Field::Extent), false);
    let mut look = |key: &[u8], value: &[u8]| {
        is_used |= Extent::from_record(key, value)?
            .is_some_and(|(_, extent)| extent.holding == Holding::Borrowed(owner));
        Ok(if is_used { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    };
    tx.state.tree.scan(&first, PREFIX_BYTES, &mut look)?;
    Past::scan(&mut tx.state.tree, &first, PREFIX_BYTES, |past| look(&past.key, &past.value))?;
    if !is_used {
        tx.delete(key.clone())?;
    }
    Ok(Some(key.successor()))
}
