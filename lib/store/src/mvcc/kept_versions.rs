//! The keys of kept versions, and whether one needs a past record.
//!
//! A keep makes a name retain its last few versions. Each kept version has two records, one under
//! the name and one under the file, and both keys contain the version's instant. So one search
//! shows whether a kept version falls within a record's life. `objects::keep` writes these records.

use crate::base::error::Result;
use crate::base::units::ObjectId;
use crate::format::key::{Field, Key, PREFIX_BYTES, Space, leading_number};
use crate::format::past::Past;
use crate::mvcc::step::Step;

/// The prefix of one kind of keep record, for an index or a file.
pub(crate) fn key(object: ObjectId, field: Field) -> Key {
    Key::new(Space::Keep, object, field)
}

/// The prefix of the records of one name's kept versions. A version's instant follows it.
pub(crate) fn name_prefix(index: ObjectId, name: &[u8]) -> Key {
    key(index, Field::Edge).with(name).with(&[0])
}

/// Whether a kept version needs a past record: that is, whether the record's name or file has a
/// version kept at an instant within the record's life.
pub(crate) fn needs(step: &mut Step<'_>, past: &Past) -> Result<bool> {
    let prefix = match past.field {
        _ if !step.totals().history.has_keeps => return Ok(false),
        Field::Name => name_prefix(past.object, &past.key[PREFIX_BYTES..]),
        _ => key(past.object, Field::Back),
    };
    let shared = prefix.len();
    let first = step.gather(&prefix.numbered(past.birth.0), shared, 1, |key, _| {
        leading_number(&key[shared..])
    })?;
    Ok(first.first().is_some_and(|&at| at < past.death.0))
}
