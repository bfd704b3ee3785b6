//! TODO

use crate::base::encoding::decode;
use crate::base::error::{Damage, Result};
use crate::base::units::Instant;

pub(crate) fn birth_of(value: &[u8]) -> Result<Instant> {
    decode(value)
}

pub(crate) const BIRTH_BYTES: usize = 8;

/// A record's value without its birth.
pub(crate) fn payload(value: &[u8]) -> Result<&[u8]> {
    Ok(value.get(BIRTH_BYTES..).ok_or(Damage::Malformed("a record has no birth"))?)
}
