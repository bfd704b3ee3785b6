//! The paranoia factor: how many replicas must have a file before closing it returns.
//!
//! It is set on an index, and applies to everything below that. The store only records it; the
//! server does the waiting.

use crate::base::error::{Error, Refusal, Result};
use crate::base::units::ObjectId;
use crate::format::key::{Field, Key, Space};
use crate::mvcc::step::Step;
use crate::objects::{index, object};

/// The key of an index's own paranoia factor.
pub(crate) fn setting_key(index: ObjectId) -> Key {
    Key::new(Space::Setting, index, Field::Main)
}

/// Sets how many replicas must hold a file below `index` before its close returns. `None` removes
/// the setting, so that one from above applies.
pub fn set_paranoia(step: &mut Step<'_>, index: ObjectId, factor: Option<u8>) -> Result<()> {
    object::attr(step, index)?.listing.ok_or(Error::from(Refusal::NotIndex))?;
    match factor {
        Some(factor) => step.put(setting_key(index), &factor, &[]),
        None => step.delete(setting_key(index)),
    }
}

/// Whether any index has a paranoia factor.
pub fn any_paranoia(step: &mut Step<'_>) -> Result<bool> {
    Ok(!step.gather(&setting_key(ObjectId::default()), 1, 1, |_, _| Ok(()))?.is_empty())
}

/// The paranoia factor of the nearest index that has one, from `index` upwards, or else 0.
pub fn paranoia(step: &mut Step<'_>, index: ObjectId) -> Result<u8> {
    Ok(index::find_in_ancestors(step, index, |step, above| step.get(&setting_key(above)))?
        .unwrap_or(0))
}
