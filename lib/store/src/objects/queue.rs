//! TODO

use crate::base::error::Result;
use crate::base::units::ObjectId;
use crate::format::key::{Field, Key, Space};
use crate::mvcc::step::Step;
use crate::objects::freeing;
use borsh::{BorshDeserialize, BorshSerialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum ReclaimCause {
    /// A client let go of it, or of what held it.
    Dropped,
    /// The collector condemned it, or what held it.
    Collected,
}

pub(crate) fn queue_key(object: ObjectId) -> Key {
    Key::new(Space::Queue, object, Field::Main)
}

/// Asks the reclaimer to look at an object that has no edges, or has extents past its end.
pub(crate) fn enqueue(step: &mut Step<'_>, object: ObjectId, cause: ReclaimCause) -> Result<()> {
    step.holds().revisit(object);
    freeing::note_if_freeing(step, object)?;
    step.put(queue_key(object), &cause, &[])
}
