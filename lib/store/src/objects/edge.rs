//! Reading and writing the records of an edge (a directory entry).

use crate::base::error::Result;
use crate::base::units::{EdgeId, ObjectId, Slot};
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, PREFIX_BYTES};
use crate::mvcc::step::Step;

/// The records of an edge, in a step.
pub(crate) trait EdgeRecords: Sized {
    /// The edge that has a record at `key`, which may be any of its three keys.
    fn get(step: &mut Step<'_>, key: &Key) -> Result<Option<Self>>;

    /// Writes all the edge's records. This changes no counts; `linking` does that.
    fn write_records(&self, step: &mut Step<'_>) -> Result<()>;

    /// Deletes all the edge's records. This changes no counts either.
    fn delete_records(&self, step: &mut Step<'_>) -> Result<()>;
}

impl EdgeRecords for Edge {
    fn get(step: &mut Step<'_>, key: &Key) -> Result<Option<Self>> {
        step.record(key)?.map(|value| Self::from_record(key, value)).transpose()
    }

    fn write_records(&self, step: &mut Step<'_>) -> Result<()> {
        for (key, field) in self.keys().into_iter().zip([Field::Name, Field::Edge, Field::Back]) {
            step.put(key, &(), &self.payload(field))?;
        }
        self.side_keys().try_for_each(|key| step.put(key, &self.target, &[]))
    }

    fn delete_records(&self, step: &mut Step<'_>) -> Result<()> {
        self.keys().into_iter().chain(self.side_keys()).try_for_each(|key| step.delete(key))
    }
}

/// Up to `most` of the edges in slots after `after`.
pub fn edges(step: &mut Step<'_>, index: ObjectId, after: Slot, most: usize) -> Result<Vec<Edge>> {
    step.gather(&Edge::slot_key(index, after).successor(), PREFIX_BYTES, most, Edge::from_record)
}

/// Up to `most` of the edges that lead to `target`, with ids after `after`.
pub fn edges_to(
    step: &mut Step<'_>,
    target: ObjectId,
    after: EdgeId,
    most: usize,
) -> Result<Vec<Edge>> {
    step.gather(&Edge::back_key(target, after).successor(), PREFIX_BYTES, most, Edge::from_record)
}
