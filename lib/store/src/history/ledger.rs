//! Entering and removing past records, and the sums that follow them.

use super::{keep, loans};
use crate::{
    Instant, Result, Txn,
    catalog::{Extent, Holding, Key, Past, Standing, key::Field},
    txn::BIRTH_BYTES,
};
use borsh::{BorshDeserialize, BorshSerialize};

/// Why a sweep is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Cause {
    /// Instants have been dropped. What they saw counts as free already.
    Thinning,
    /// What is pinned may have changed.
    Release,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ledger {
    /// When an object last changed.
    pub changed: Instant,
    /// The latest instant, whether or not it is still retained.
    pub marked: Instant,
    /// The latest instant of any snapshot.
    pub snapshot: Instant,
    pub instants: u64,
    /// The blocks that past extents own.
    pub blocks: u64,
    /// The cost of the instants, and of the past records that are not pinned.
    pub yielding_bytes: u64,
    pub pinned_bytes: u64,
    /// When a sweep was last asked for, unless one has run since.
    pub unswept: Option<(Instant, Cause)>,
    pub has_keeps: bool,
}

impl Ledger {
    const INSTANT_BYTES: i64 = Past::record_cost(24) as i64;

    pub fn is_owed_space(self) -> bool {
        matches!(self.unswept, Some((_, Cause::Release)))
    }

    /// Adds a record with a `sign` of 1, or takes it off with -1.
    pub fn count(&mut self, past: &Past, sign: i64) -> Result<()> {
        let bytes = if past.standing == Standing::Pinned {
            &mut self.pinned_bytes
        } else {
            &mut self.yielding_bytes
        };
        *bytes = bytes.saturating_add_signed(sign * past.cost_bytes()?.cast_signed());
        self.blocks = self.blocks.saturating_add_signed(sign * past.own_blocks()?.cast_signed());
        Ok(())
    }

    pub fn count_instant(&mut self, sign: i64) {
        self.instants = self.instants.saturating_add_signed(sign);
        self.yielding_bytes = self.yielding_bytes.saturating_add_signed(sign * Self::INSTANT_BYTES);
    }
}

pub fn request_sweep(tx: &mut Txn<'_>, cause: Cause) -> Result<()> {
    let now = tx.instant()?;
    let unswept = &mut tx.state.totals.history.unswept;
    *unswept = Some((now, unswept.map_or(cause, |(_, earlier)| earlier.max(cause))));
    tx.store.signals.history.raise(false);
    Ok(())
}

/// Enters in the past a record that the step has taken from the present.
pub fn bury(tx: &mut Txn<'_>, key: Key, value: Vec<u8>) -> Result<()> {
    let mut past = Past::new(key, value, tx.instant()?, Standing::Automatic)?;
    let own = past.extent()?.filter(|extent| extent.holding == Holding::Own);
    if past.birth <= tx.state.totals.history.snapshot
        || keep::needs(tx, &past)?
        || (own.is_some() && loans::any(tx, past.object)?)
    {
        past.standing = Standing::Pinned;
    } else if tx.store.ladder.is_off() {
        request_sweep(tx, Cause::Thinning)?;
    }
    if past.standing == Standing::Pinned || tx.state.drafts.see(&past.life()) {
        tx.state.step.pins = true;
        tx.state.step.pinned_blocks += past.own_blocks()?;
    }
    if let Some(extent) = own {
        tx.relabel(&extent, past.object, Some(past.death))?;
    }
    tx.state.totals.history.count(&past, 1)?;
    tx.write_history(past.record_key(), &past.record_value())
}

fn replace(tx: &mut Txn<'_>, old: &Past, new: Option<&Past>) -> Result<()> {
    let ledger = &mut tx.totals_mut()?.history;
    ledger.count(old, -1)?;
    new.map_or(Ok(()), |new| ledger.count(new, 1))?;
    tx.write(old.record_key(), new.map(Past::record_value).as_deref())
}

fn let_go(tx: &mut Txn<'_>, past: &Past) -> Result<()> {
    match past.extent()? {
        Some(extent @ Extent { holding: Holding::Own, .. }) => tx.free(extent.run()),
        Some(Extent { holding: Holding::Borrowed(_), .. }) => request_sweep(tx, Cause::Thinning),
        _ => Ok(()),
    }
}

/// Removes a past record, and frees its blocks.
pub fn forget(tx: &mut Txn<'_>, past: &Past) -> Result<()> {
    let_go(tx, past)?;
    replace(tx, past, None)
}

/// Frees the bytes of a past extent or small file, and leaves a mark in their place.
pub fn erase(tx: &mut Txn<'_>, past: &Past) -> Result<()> {
    let value = match past.extent()? {
        Some(extent) => Extent { holding: Holding::Erased, ..extent }.value(),
        None if past.field == Field::Inline => past.value[..BIRTH_BYTES].to_vec(),
        None => return Ok(()),
    };
    let_go(tx, past)?;
    replace(tx, past, Some(&Past { value, standing: Standing::Erased, ..past.clone() }))
}

pub fn set_standing(tx: &mut Txn<'_>, past: &Past, standing: Standing) -> Result<()> {
    if past.standing == standing || past.standing == Standing::Erased {
        return Ok(());
    }
    replace(tx, past, Some(&Past { standing, ..past.clone() }))
}
