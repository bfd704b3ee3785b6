//! The setting that says how the files below an index are compressed.
//!
//! The root's setting is that of the whole image, so it also applies to files that are not below
//! the root. The work itself is in `features::compressor`.

use crate::base::error::{Refusal, Result};
use crate::base::unit::Compression;
use crate::base::units::{EdgeId, ObjectId};
use crate::format::key::{Field, Key, Space};
use crate::mvcc::step::Step;
use crate::objects::{edge, object, paths};
use foldhash::HashSet;

pub(crate) fn setting_key(index: ObjectId) -> Key {
    Key::new(Space::Compression, index, Field::Main)
}

/// Sets how the data that is written below `index` from now on is compressed. `None` removes the
/// setting, so that the one from above applies.
pub fn set(step: &mut Step<'_>, index: ObjectId, method: Option<Compression>) -> Result<()> {
    object::attr(step, index)?.listing.ok_or(Refusal::NotIndex)?;
    // The root needs no record to be off, so the image can keep its format.
    let method = method.filter(|&method| index != ObjectId::ROOT || method != Compression::Off);
    match method {
        _ if own(step, index)? == method => Ok(()),
        Some(method) => {
            step.require_newest_format()?;
            step.put(setting_key(index), &method, &[])?;
            step.tables.write()?.to_compress.is_on |= method != Compression::Off;
            Ok(())
        }
        None => step.delete(setting_key(index)),
    }
}

/// The setting that an index has itself.
pub fn own(step: &mut Step<'_>, index: ObjectId) -> Result<Option<Compression>> {
    step.get(&setting_key(index))
}

/// The setting that applies to an object: that of the nearest index which has one.
pub fn get(step: &mut Step<'_>, object: ObjectId) -> Result<Compression> {
    for above in ancestry(step, object)?.into_iter().chain([ObjectId::ROOT]) {
        if let Some(method) = own(step, above)? {
            return Ok(method);
        }
    }
    Ok(Compression::Off)
}

/// Whether any index has a setting.
pub(crate) fn is_set_anywhere(step: &mut Step<'_>) -> Result<bool> {
    Ok(!step.gather(&setting_key(ObjectId::ROOT), 1, 1, |_, _| Ok(()))?.is_empty())
}

/// An object, and then the indices above it. A file is taken to be where its oldest name is, and
/// what has been deleted where it last was.
pub(crate) fn ancestry(step: &mut Step<'_>, object: ObjectId) -> Result<Vec<ObjectId>> {
    let (mut found, mut seen, mut next) = (Vec::new(), HashSet::default(), Some(object));
    while let Some(object) = next.filter(|&object| seen.insert(object)) {
        found.push(object);
        next = match object::find(step, object)?.and_then(|attr| attr.home()) {
            _ if object == ObjectId::ROOT => None,
            Some(home) => Some(home.index),
            None => match edge::edges_to(step, object, EdgeId::default(), 1)?.pop() {
                Some(edge) => Some(edge.index),
                None => paths::last_edge_to(step, object)?.map(|edge| edge.index),
            },
        };
    }
    Ok(found)
}
