//! The start of a catalog record's value: its birth, which is the instant when it was written. A
//! view of the past uses the birth to tell whether the record existed yet.

use crate::base::encoding::decode;
use crate::base::error::{Damage, Result};
use crate::base::units::Instant;

/// The size of the birth at the start of a value.
pub(crate) const BIRTH_BYTES: usize = 8;

/// When the record with this value was written.
pub(crate) fn birth_of(value: &[u8]) -> Result<Instant> {
    decode(value)
}

/// A record's value without its birth.
pub(crate) fn payload(value: &[u8]) -> Result<&[u8]> {
    Ok(value.get(BIRTH_BYTES..).ok_or(Damage::Malformed("a record has no birth"))?)
}
