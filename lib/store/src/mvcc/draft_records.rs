//! Where a draft's private records lie in the catalog.
//!
//! A draft's value for an object's record is stored under the draft's prefix, followed by the
//! record's ordinary key. An empty value means that the draft has deleted the record. No real value
//! is empty, since each begins with its birth.

use crate::base::charge::Charges;
use crate::base::error::Result;
use crate::base::units::{DraftId, ObjectId};
use crate::format::key::{Field, Key, PREFIX_BYTES, Parts, Space};
use crate::mvcc::step::Step;

/// How many of a draft's records a long job handles in one step, while it holds the lock.
pub(crate) const RECORDS_PER_STEP: usize = 32;
/// The first byte of a setting's key within a draft, where other keys have their `Space`.
pub(crate) const SETTING: u8 = 255;

/// The same for a record of a fork, which a merge writes with its changes.
pub(crate) const MERGED: u8 = 254;

/// The prefix of a draft's records of one kind: `Main` for its changes, `Name` for the reads of a
/// prepared draft, and `Back` for names whose kept versions its commit must update.
pub(crate) fn prefix(id: DraftId, field: Field) -> Key {
    Key::new(Space::Draft, ObjectId(id.0), field)
}

/// Where a draft keeps its value for a key.
pub(crate) fn key(id: DraftId, key: &[u8]) -> Key {
    prefix(id, Field::Main).with(key)
}

/// Where a prepared draft records one of its reads.
pub(crate) fn read_key(id: DraftId, read: &[u8]) -> Key {
    prefix(id, Field::Name).with(read)
}

/// The key, within a draft, of one setting of an index. Settings sort after the records of objects,
/// so a commit applies them when their indices exist.
pub(crate) fn setting_key(index: ObjectId, topic: &[u8]) -> Key {
    Key::from(&[SETTING][..]).numbered(index.0).with(topic)
}

/// Sets the draft's private value for the key `inner`, or with `None` marks it as deleted.
pub(crate) fn set(
    step: &mut Step<'_>,
    id: DraftId,
    inner: &Key,
    value: Option<&[u8]>,
) -> Result<()> {
    debug_assert!(
        inner.is_versioned() || matches!(inner.first(), Some(&(SETTING | MERGED))),
        "a draft cannot hold this kind of record"
    );
    step.effects.drafted.get_or_insert((id, Charges::new()));
    step.write(key(id, inner), Some(value.unwrap_or_default()))
}

/// Whether the catalog has any change of this draft's. While it has, the draft's shadow files may
/// still be referred to.
pub(crate) fn has_records(step: &mut Step<'_>, id: DraftId) -> Result<bool> {
    Ok(!step.gather(&prefix(id, Field::Main), PREFIX_BYTES, 1, |_, _| Ok(()))?.is_empty())
}

/// The first `most` of a draft's records, of all kinds, with their full keys.
pub(crate) fn records(
    step: &mut Step<'_>,
    id: DraftId,
    most: usize,
) -> Result<Vec<(Key, Vec<u8>)>> {
    step.gather(&prefix(id, Field::Main), PREFIX_BYTES - 1, most, |key, value| {
        Ok((key.into(), value.to_vec()))
    })
}

/// The key of the record whose birth is the instant at which a large draft was committed.
pub(crate) fn commit_key(id: DraftId) -> Key {
    prefix(id, Field::Name)
}

/// The first few of a committed draft's records, with their full keys, that must be applied before
/// the keys that begin with `wanted` can be used. An object's attributes and data go together.
pub(crate) fn needed_for(
    step: &mut Step<'_>,
    id: DraftId,
    wanted: &[u8],
    most: usize,
) -> Result<Vec<(Key, Vec<u8>)>> {
    const TOGETHER: [Field; 3] = [Field::Main, Field::Inline, Field::Extent];
    let mut found = Vec::new();
    let mut gather = |wanted: &[u8]| -> Result<()> {
        let from = key(id, wanted);
        found.extend(
            step.gather(&from, from.len(), most, |key, value| Ok((key.into(), value.to_vec())))?,
        );
        Ok(())
    };
    match Parts::of(wanted).filter(|parts| TOGETHER.contains(&parts.field)) {
        Some(parts) => {
            TOGETHER.into_iter().try_for_each(|field| gather(&Key::object(parts.object, field)))?
        }
        None => gather(wanted)?,
    }
    Ok(found)
}
