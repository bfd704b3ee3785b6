//! The reclaim queue: the objects that the reclaimer is to free, or to trim after a truncation.
//!
//! Freeing a large object takes many steps. So the step that deletes it only adds it to this queue,
//! which is in the catalog and so survives a crash.

use crate::base::error::Result;
use crate::base::units::ObjectId;
use crate::format::attr::Attr;
use crate::format::key::{Field, Key, Space, object_of};
use crate::mvcc::step::Step;
use crate::objects::{freeing, object};
use borsh::{BorshDeserialize, BorshSerialize};

/// Why an object is in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum ReclaimCause {
    /// A client deleted or truncated it, or deleted an index above it.
    Dropped,
    /// The collector condemned it, or an index above it.
    Collected,
}

/// The key of an object's entry in the queue.
pub(crate) fn queue_key(object: ObjectId) -> Key {
    Key::new(Space::Queue, object, Field::Main)
}

/// Asks the reclaimer to look at an object that has no edges, or has extents past its end.
pub(crate) fn enqueue(step: &mut Step<'_>, object: ObjectId, cause: ReclaimCause) -> Result<()> {
    step.holds().revisit(object);
    freeing::note_if_freeing(step, object)?;
    step.put(queue_key(object), &cause, &[])
}

/// How many files have no name, and last only while they are held. It looks at no more than the first
/// thousand objects of the queue.
pub fn held_without_names(step: &mut Step<'_>) -> Result<usize> {
    let mut count = 0;
    for id in step.gather(&queue_key(ObjectId::default()), 1, 1000, |key, _| object_of(key))? {
        let is_unnamed = |attr: Attr| attr.links == 0 && !attr.is_index();
        count += usize::from(
            step.holds().is_held(id) && object::find(step, id)?.is_some_and(is_unnamed),
        );
    }
    Ok(count)
}
