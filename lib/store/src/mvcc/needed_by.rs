//! Deciding whether anything still needs a past record, and how strongly.
//!
//! A record is needed by each snapshot, kept version, transaction and instant that falls within its
//! life. So is each fork whose source has it, and an extent is needed by each clone that has
//! borrowed its blocks. The sweep removes the records that nobody needs. When space is short, it
//! also erases those that only automatic history needs.

use crate::base::error::Result;
use crate::base::sabotage::Sabotage;
use crate::base::units::{Instant, ObjectId};
use crate::format::extent::{Extent, Ownership};
use crate::format::key::{Field, Key, attr_key};
use crate::format::past::{NeededBy, Past, PastState};
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::step::Step;
use crate::mvcc::{instants, kept_versions, loans, pins, snapshot};

/// How strongly one clone, in the present or through its history, needs the blocks of `extent`.
pub(crate) fn one_borrower(
    step: &mut Step<'_>,
    borrower: ObjectId,
    extent: &Extent,
) -> Result<NeededBy> {
    let borrows = |other: &Extent| {
        matches!(other.ownership, Ownership::Borrowed(_)) && other.shares_blocks(extent)
    };
    if ExtentMap::present(borrower).recorded(step, extent.reach(), usize::MAX)?.iter().any(borrows)
    {
        return Ok(NeededBy::Pinned);
    }
    let mut needed_by = NeededBy::Nobody;
    ExtentMap::scan_past(step, borrower, &extent.reach(), |past, other| {
        if borrows(&other) {
            needed_by =
                if past.state == PastState::Pinned { NeededBy::Pinned } else { NeededBy::Held };
        }
        needed_by < NeededBy::Pinned
    })?;
    Ok(needed_by)
}

/// The strongest need that any clone of `owner` has for the blocks of `extent`.
pub(crate) fn any_borrower(
    step: &mut Step<'_>,
    owner: ObjectId,
    extent: &Extent,
) -> Result<NeededBy> {
    let (mut needed_by, mut from) = (NeededBy::Nobody, ObjectId::default());
    while needed_by < NeededBy::Pinned
        && let Some(next) = loans::borrower(step, owner, from)?
    {
        (needed_by, from) = (needed_by.max(one_borrower(step, next, extent)?), next.next());
    }
    Ok(needed_by)
}

/// The strongest need for a past record. If a transaction is the reason, this notes that another
/// sweep is due when transactions end.
pub(crate) fn past_record(step: &mut Step<'_>, past: &Past) -> Result<NeededBy> {
    let life = past.life();
    if snapshot::first_from(step, past.birth)?.is_some_and(|at| at < past.death)
        || kept_versions::needs(step, past)?
    {
        return Ok(NeededBy::Pinned);
    }
    let mut copies = pins::need(step, past)?;
    if let Some(extent) = past.extent()?.filter(|extent| extent.ownership == Ownership::Own)
        && copies < NeededBy::Pinned
    {
        copies = copies.max(any_borrower(step, past.object, &extent)?);
    }
    if step.tables.drafts.any_sees(&life) {
        step.tables.write()?.drafts.note_holding_back_history();
        return Ok(copies.max(NeededBy::Held));
    }
    let is_seen = instants::latest_in(step, &life)?.is_some()
        && !(Sabotage::EarlySweep.is_on() && past.field == Field::Extent);
    Ok(copies.max(if is_seen { NeededBy::History } else { NeededBy::Nobody }))
}

/// Of the values that a key has had or has, the first that had not died by `at`. It may have been
/// born after `at`. The present value is returned as a [`Past`] that never dies.
pub(crate) fn first_alive_after(
    step: &mut Step<'_>,
    key: &Key,
    at: Instant,
) -> Result<Option<Past>> {
    step.await_applied(key, key.len())?;
    if let Some(past) = step.past_outliving(key, at)? {
        return Ok(Some(past));
    }
    let value = step.present_value(key)?.filter(|_| at < Instant::NEVER).map(<[u8]>::to_vec);
    value.map(|value| Past::new(key.clone(), value, Instant::NEVER, PastState::Pinned)).transpose()
}

/// Whether the version of a file that has these attributes is retained. The attributes decide,
/// because whatever sees them also sees the data that went with them.
pub(crate) fn is_retained(step: &mut Step<'_>, attributes: &Past) -> Result<bool> {
    Ok(attributes.death == Instant::NEVER || past_record(step, attributes)? > NeededBy::Nobody)
}

/// Whether the version that `file` had at `at` is retained.
pub(crate) fn is_version_retained(
    step: &mut Step<'_>,
    file: ObjectId,
    at: Instant,
) -> Result<bool> {
    let attributes =
        first_alive_after(step, &attr_key(file), at)?.filter(|attributes| attributes.birth <= at);
    attributes.map_or(Ok(false), |attributes| is_retained(step, &attributes))
}
