//! Extended attributes.
//!
//! A value is stored in parts, each small enough for a catalog record. A part's key ends with the
//! attribute's name, a zero byte, and the part's number. Even an empty value has a part 0, so each
//! attribute has exactly one key that ends with two zeros.

use crate::base::error::{Refusal, Result};
use crate::base::units::ObjectId;
use crate::format::key::{Field, Key, PREFIX_BYTES};
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::objects::object;

/// The longest value of an extended attribute.
pub const VALUE_BYTES_MAX: usize = 64 << 10;
/// The longest name of an extended attribute.
pub const NAME_BYTES_MAX: usize = 255;
/// The limit for all the extended attributes of one object. Each counts its name, its value and 768
/// bytes more.
pub const TOTAL_BYTES_MAX: u32 = 2 << 20;
/// The limit for their names, each with a zero byte. Linux can return no longer a list.
const LIST_BYTES_MAX: usize = 64 << 10;
/// What each attribute counts besides its name and value.
const OVERHEAD_BYTES: usize = 768;
/// How much of a value one record holds.
const PART_BYTES: usize = 1700;
const _: () = assert!(VALUE_BYTES_MAX.div_ceil(PART_BYTES) <= 256, "a part's number is one byte");

/// Pairs of a name and a value.
pub(crate) type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

/// What the keys of all the parts of one attribute begin with. Fails if the name is not valid.
fn prefix(object: ObjectId, name: &[u8]) -> Result<Key> {
    match name.len() {
        len if len > NAME_BYTES_MAX => Err(Refusal::NameTooLong.into()),
        len if len == 0 || name.contains(&0) => Err(Refusal::BadName.into()),
        _ => Ok(Key::object(object, Field::Xattr).with(name).with(&[0])),
    }
}

/// What one attribute counts towards [`TOTAL_BYTES_MAX`].
fn cost(name_len: usize, value_len: usize) -> u32 {
    (OVERHEAD_BYTES + name_len + value_len) as u32
}

/// What one record counts towards [`TOTAL_BYTES_MAX`], given its key's tail and its payload's size.
/// Part 0 bears the cost of the name and the overhead.
pub(crate) fn record_cost(rest: &[u8], payload_len: usize) -> u32 {
    if rest.ends_with(&[0, 0]) { cost(rest.len() - 2, payload_len) } else { payload_len as u32 }
}

/// The value of an extended attribute, or `None` if the object has none of that name.
pub fn get(step: &mut Step<'_>, object: ObjectId, name: &[u8]) -> Result<Option<Vec<u8>>> {
    let prefix = prefix(object, name)?;
    let parts =
        step.gather(&prefix, prefix.len(), usize::MAX, |_, value| Ok(payload(value)?.to_vec()))?;
    Ok((!parts.is_empty()).then(|| parts.concat()))
}

/// The names of an object's extended attributes, in order.
pub fn names(step: &mut Step<'_>, object: ObjectId) -> Result<Vec<Vec<u8>>> {
    let name =
        |key: &[u8], _: &[u8]| Ok(key[PREFIX_BYTES..].strip_suffix(&[0, 0]).map(<[u8]>::to_vec));
    let names = step.gather(&Key::object(object, Field::Xattr), PREFIX_BYTES, usize::MAX, name)?;
    Ok(names.into_iter().flatten().collect())
}

/// Every name with its value, in order.
pub(crate) fn all(step: &mut Step<'_>, object: ObjectId) -> Result<Xattrs> {
    if object::attr(step, object)?.xattr_bytes == 0 {
        return Ok(Vec::new());
    }
    names(step, object)?
        .into_iter()
        .map(|name| get(step, object, &name).map(|value| (name, value.unwrap_or_default())))
        .collect()
}

/// Sets an extended attribute, or removes it if `value` is `None`. Removing one that does not exist
/// fails with `NoXattr`, and exceeding a limit fails with `NoSpace`.
pub fn set(step: &mut Step<'_>, object: ObjectId, name: &[u8], value: Option<&[u8]>) -> Result<()> {
    let old_len = get(step, object, name)?.map(|old| old.len());
    let new_len = value.map(<[u8]>::len);
    if new_len > Some(VALUE_BYTES_MAX) {
        return Err(Refusal::TooLarge.into());
    } else if old_len.or(new_len).is_none() {
        return Err(Refusal::NoXattr.into());
    }
    let attr = object::update(step, object, |attr, now| {
        let cost = |len: Option<usize>| len.map_or(0, |len| cost(name.len(), len));
        attr.xattr_bytes =
            attr.xattr_bytes.saturating_sub(cost(old_len)).saturating_add(cost(new_len));
        attr.ctime = now;
        if attr.xattr_bytes > TOTAL_BYTES_MAX { Err(Refusal::NoSpace.into()) } else { Ok(()) }
    })?;
    // A name takes at most a quarter of its attribute's cost, so most lists need not be measured.
    if old_len.is_none() && attr.xattr_bytes as usize > 4 * LIST_BYTES_MAX {
        let listed: usize = names(step, object)?.iter().map(|name| name.len() + 1).sum();
        if listed + name.len() >= LIST_BYTES_MAX {
            return Err(Refusal::NoSpace.into());
        }
    }
    let parts = |len: Option<usize>| len.map_or(0, |len| len.div_ceil(PART_BYTES).max(1));
    let prefix = prefix(object, name)?;
    let mut chunks = value.unwrap_or_default().chunks(PART_BYTES);
    for part in 0..parts(old_len).max(parts(new_len)) {
        let key = prefix.clone().with(&[part as u8]);
        if part < parts(new_len) {
            step.put(key, &(), chunks.next().unwrap_or_default())?;
        } else {
            step.delete(key)?;
        }
    }
    Ok(())
}
