//! TODO

use crate::base::charge::Charges;
use crate::base::error::Result;
use crate::base::units::{DraftId, ObjectId};
use crate::format::key::{Field, Key, PREFIX_BYTES, Space};
use crate::mvcc::step::Step;

pub(crate) const RECORDS_PER_STEP: usize = 32;
/// Stands in the place of a key's space.
pub(crate) const SETTING: u8 = 255;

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

/// Where a draft has a setting. These sort after its objects, and so are applied when those exist.
pub(crate) fn setting_key(index: ObjectId, topic: &[u8]) -> Key {
    Key::from(&[SETTING][..]).numbered(index.0).with(topic)
}

pub(crate) fn set(step: &mut Step<'_>, id: DraftId, own: &Key, value: Option<&[u8]>) -> Result<()> {
    step.effects.drafted.get_or_insert((id, Charges::new()));
    step.write(key(id, own), Some(value.unwrap_or_default()))
}

/// Whether a draft's records still name the shadows that it made.
pub(crate) fn has_records(step: &mut Step<'_>, id: DraftId) -> Result<bool> {
    Ok(!step.gather(&prefix(id, Field::Main), PREFIX_BYTES, 1, |_, _| Ok(()))?.is_empty())
}

/// Up to `most` of a draft's records.
pub(crate) fn records(
    step: &mut Step<'_>,
    id: DraftId,
    most: usize,
) -> Result<Vec<(Key, Vec<u8>)>> {
    step.gather(&prefix(id, Field::Main), PREFIX_BYTES - 1, most, |key, value| {
        Ok((key.into(), value.to_vec()))
    })
}
