//! An edge (a directory entry), and its records in the catalog.
//!
//! Invariants: every edge has three records: by name for lookups, by slot for listings, and under
//! its target for finding what leads to an object. Each describes the whole edge, so a repair can
//! restore the others from any one.

use crate::base::encoding::take;
use crate::base::error::{Damage, Result};
use crate::base::units::{EdgeId, GrantId, ObjectId, Slot};
use crate::format::key::{self, Field, Key, PREFIX_BYTES, Parts, graph_key};
use crate::format::name;
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::objects::attr::Kind;
use smallvec::SmallVec;

/// A directory entry: a name in an index that leads to an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edge {
    /// Identifies the edge for as long as it exists, through any renames.
    pub id: EdgeId,
    /// The index that holds the edge.
    pub index: ObjectId,
    /// Its name, which is unique within the index.
    pub name: SmallVec<[u8; 32]>,
    /// Its position in the listing of the index.
    pub slot: Slot,
    /// The object that it leads to.
    pub target: ObjectId,
    /// The target's kind, so that a listing need not read the target.
    pub kind: Kind,
    /// Whether the target is an index that appears here as a directory.
    pub is_home: bool,
    /// If the edge was made from a capability, the grant of that capability.
    pub grant: Option<GrantId>,
}

impl Edge {
    /// Whether the edge is a stub, which clients see as a symlink: it was made from a capability,
    /// or it leads to an index whose home is not here.
    pub fn is_stub(&self) -> bool {
        self.grant.is_some() || (self.kind == Kind::Index && !self.is_home)
    }

    /// The key of the record for lookups.
    pub(crate) fn name_key(index: ObjectId, name: &[u8]) -> Key {
        Key::object(index, Field::Name).with(name)
    }

    /// The key of the record for listings.
    pub(crate) fn slot_key(index: ObjectId, slot: Slot) -> Key {
        Key::object(index, Field::Edge).numbered(slot.0)
    }

    /// The key of the record under the target.
    pub(crate) fn back_key(target: ObjectId, id: EdgeId) -> Key {
        Key::object(target, Field::Back).numbered(id.0)
    }

    /// The keys of its three records: by name, by slot, and under the target.
    pub(crate) fn keys(&self) -> [Key; 3] {
        let back = Self::back_key(self.target, self.id);
        [Self::name_key(self.index, &self.name), Self::slot_key(self.index, self.slot), back]
    }

    /// The keys of its extra records, which hold only the target's id. There is one in the
    /// collector's graph if the target is an index, and one under its grant if it has one.
    pub(crate) fn side_keys(&self) -> impl Iterator<Item = Key> + use<> {
        let graph = (self.kind == Kind::Index).then(|| graph_key(self.index, Field::Edge));
        let (grant, id) = (self.grant.map(|grant| key::grant_key(grant, Field::Edge)), self.id);
        graph.into_iter().chain(grant).map(move |key| key.numbered(id.0))
    }

    /// Decodes any of an edge's three records.
    pub(crate) fn from_record(key: &[u8], value: &[u8]) -> Result<Self> {
        const MALFORMED: Damage = Damage::Malformed("an edge does not decode");
        let (parts, mut rest) = (Parts::of(key).ok_or(MALFORMED)?, payload(value)?);
        let (first, second, kind, is_home, grant): (u64, u64, Kind, bool, _) = take(&mut rest)?;
        let (object, number) = (parts.object.0, parts.number().ok_or(MALFORMED));
        // A value omits what its key has, so `first` and `second` differ by record. See
        // `write_records`.
        let (id, index, slot, target, name) = match parts.field {
            Field::Name => (first, object, take(&mut rest)?, second, parts.rest),
            Field::Edge => (first, object, number?, second, rest),
            _ => (number?, first, second, object, rest),
        };
        if name.len() > name::NAME_BYTES_MAX || index.max(target) > ObjectId::MAX.0 {
            return Err(MALFORMED.into());
        }
        let (id, index, slot, target) = (EdgeId(id), ObjectId(index), Slot(slot), ObjectId(target));
        Ok(Self { id, index, name: SmallVec::from_slice(name), slot, target, kind, is_home, grant })
    }

    /// The edge that has a record at `key`, which may be any of its three keys.
    pub(crate) fn get(step: &mut Step<'_>, key: &Key) -> Result<Option<Self>> {
        step.record(key)?.map(|value| Self::from_record(key, value)).transpose()
    }

    /// Writes all the edge's records. This changes no counts; `linking` does that.
    pub(crate) fn write_records(&self, step: &mut Step<'_>) -> Result<()> {
        let [name, slot, back] = self.keys();
        let forward = (self.id, self.target, self.kind, self.is_home, self.grant);
        step.put(name, &(forward, self.slot), &[])?;
        step.put(slot, &forward, &self.name)?;
        step.put(back, &(self.index, self.slot, self.kind, self.is_home, self.grant), &self.name)?;
        self.side_keys().try_for_each(|key| step.put(key, &self.target, &[]))
    }

    /// Deletes all the edge's records. This changes no counts either.
    pub(crate) fn delete_records(&self, step: &mut Step<'_>) -> Result<()> {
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
