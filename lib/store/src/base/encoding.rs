//! Turning stored structures into bytes and back, with Borsh.
//!
//! Bytes from the disk may be damaged, so a failure to decode is a [`Damage`], never a panic.

use crate::base::block::Page;
use crate::base::error::{Damage, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use std::io::Write;

/// Appends the encoding of `value` to `out`. Panics if `out` is a slice that is too short.
pub(crate) fn encode(value: &impl BorshSerialize, out: &mut impl Write) {
    value.serialize(out).expect("every structure fits the buffer that is meant for it");
}

/// Decodes a value from the front of `bytes`, and advances past it.
pub(crate) fn take<T: BorshDeserialize>(bytes: &mut &[u8]) -> Result<T> {
    T::deserialize(bytes).map_err(|_| Damage::Malformed("a record does not decode").into())
}

/// Decodes a value from the front of `bytes`, and ignores the rest, such as a block's padding.
pub(crate) fn decode<T: BorshDeserialize>(mut bytes: &[u8]) -> Result<T> {
    take(&mut bytes)
}

impl Page {
    /// A page that starts with the encoding of `value`, which must fit.
    pub(crate) fn encoding(value: &impl BorshSerialize) -> Self {
        let mut page = Self::zeroed();
        encode(value, &mut page.bytes_mut());
        page
    }
}
