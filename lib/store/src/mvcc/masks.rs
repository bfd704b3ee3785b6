//! Masks: the records that say which of its inherited records a fork no longer uses.
//!
//! A mask covers a range of keys of one object and field. It is keyed by the end of the range, so
//! one search finds the mask that covers a key. Masks that touch are joined, so a listing gets past
//! any number of deleted entries at once.
//!
//! Invariants: masks do not overlap. A key that has a record of its own, and could inherit one, is
//! masked. An extent is masked with all its pages, since its source may split it later.

use crate::base::error::Result;
use crate::format::key::{Key, PREFIX_BYTES, Space};
use crate::format::record::payload;
use crate::mvcc::step::Step;
use std::ops::ControlFlow;

/// The keys from `start` up to `end`, or with `None` up to the end of their object and field.
pub(crate) struct Mask {
    pub start: Key,
    pub end: Option<Key>,
}

/// The key of a mask that ends at `end`. `within` is any key of the same object and field.
fn key(within: &[u8], end: Option<&Key>) -> Key {
    let prefix = Key::moved(&within[..PREFIX_BYTES], Space::Mask);
    match end {
        Some(end) => prefix.with(&[0]).with(&end[PREFIX_BYTES..]),
        None => prefix.with(&[1]),
    }
}

/// The first mask of the same object and field that ends after `after`.
pub(crate) fn next(step: &mut Step<'_>, after: &Key) -> Result<Option<Mask>> {
    let (prefix, mut found) = (Key::from(&after[..PREFIX_BYTES]), None);
    step.raw_scan(&key(after, Some(after)).successor(), PREFIX_BYTES, |key, value| {
        let end = key[PREFIX_BYTES..].strip_prefix(&[0]).map(|end| prefix.clone().with(end));
        found = Some(Mask { start: prefix.clone().with(payload(value)?), end });
        Ok(ControlFlow::Break(()))
    })?;
    Ok(found)
}

/// The mask that covers `key`, if one does.
pub(crate) fn covering(step: &mut Step<'_>, key: &Key) -> Result<Option<Mask>> {
    Ok(next(step, key)?.filter(|mask| *mask.start <= **key))
}

/// Adds a mask over keys that have none, and joins it to those that it touches.
pub(crate) fn add(step: &mut Step<'_>, mut mask: Mask) -> Result<()> {
    let before = key(&mask.start, Some(&mask.start));
    if let Some(after) = next(step, &mask.start)?
        && mask.end.as_ref().is_none_or(|end| *after.start <= **end)
    {
        mask.end = after.end;
    }
    if let Some(start) = step.raw_get(&before)?.map(payload).transpose()? {
        mask.start = Key::from(&mask.start[..PREFIX_BYTES]).with(start);
        step.write(before, None)?;
    }
    let value = step.encode_record(&(), &mask.start[PREFIX_BYTES..])?;
    step.write(key(&mask.start, mask.end.as_ref()), Some(&value))
}
