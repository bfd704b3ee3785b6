//! Finds the files that history holds although they never had a name in it.
//!
//! A transaction leaves such a file when it makes one and removes it again, as `sed -i` does: the
//! file is committed without a name, and freed afterwards. Nobody could ask to purge it, since it
//! has no path, so every purge erases all such files.

use crate::base::encoding::decode;
use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::units::ObjectId;
use crate::format::attr::Attr;
use crate::format::key::{Field, Key, PREFIX_BYTES, Space, attr_key};
use crate::format::past::Past;
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::objects::object;
use crate::store::handle::Store;
use std::ops::ControlFlow;

/// How many objects of the past one step looks at.
const OBJECTS_PER_STEP: usize = if cfg!(test) { 3 } else { 64 };

/// Whether an object has been freed, and was a file without edges in every state that history has.
fn is_unnamed(step: &mut Step<'_>, id: ObjectId) -> Result<bool> {
    let mut is_unnamed = object::find(step, id)?.is_none();
    if is_unnamed {
        step.scan_past(&attr_key(id), PREFIX_BYTES, |past| {
            let attr: Attr = decode(payload(&past.value)?)?;
            is_unnamed = attr.links == 0 && !attr.is_index();
            Ok(if is_unnamed { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
    }
    Ok(is_unnamed)
}

/// Looks at a few objects from `from` on. Returns the unnamed ones, and where to go on.
fn batch(step: &mut Step<'_>, mut from: ObjectId) -> Result<(Vec<ObjectId>, Option<ObjectId>)> {
    let mut found = Vec::new();
    for _ in 0..OBJECTS_PER_STEP {
        let first =
            step.gather(&Key::new(Space::Past, from, Field::Main), 1, 1, Past::from_record)?;
        let Some(id) = first.first().map(|past| past.object).filter(|&id| id >= from) else {
            return Ok((found, None));
        };
        found.extend(is_unnamed(step, id)?.then_some(id));
        from = id.next();
    }
    Ok((found, Some(from)))
}

/// Searches the whole past for unnamed files.
pub(crate) fn find(store: &Store, proceed: Proceed<'_>) -> Result<Vec<ObjectId>> {
    let (mut found, mut from) = (Vec::new(), Some(ObjectId::EXPORTS.next()));
    while let Some(start) = from {
        let more;
        (more, from) = store.run(|step| batch(step, start))?;
        found.extend(more);
        proceed().then_some(()).ok_or(Error::Abandoned)?;
    }
    Ok(found)
}
