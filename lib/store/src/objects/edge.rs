//! An edge and its records. Each of the three that it always has tells the whole edge, so any one
//! can restore the others.

use crate::base::encoding::take;
use crate::base::error::{Damage, Result};
use crate::base::units::{EdgeId, GrantId, ObjectId, Slot};
use crate::format::key::{self, Field, Key, PREFIX_BYTES, Parts, graph_key};
use crate::format::name;
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::objects::attr::Kind;
use smallvec::SmallVec;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edge {
    pub id: EdgeId,
    /// The index that holds the edge.
    pub index: ObjectId,
    pub name: SmallVec<[u8; 32]>,
    pub slot: Slot,
    pub target: ObjectId,
    pub kind: Kind,
    /// Whether the target is an index that appears here as a directory.
    pub is_home: bool,
    /// The grant of the capability that the edge was made from.
    pub grant: Option<GrantId>,
}

impl Edge {
    /// Whether this was made from a capability, or leads to an index whose home is not here.
    pub fn is_stub(&self) -> bool {
        self.grant.is_some() || (self.kind == Kind::Index && !self.is_home)
    }

    pub(crate) fn name_key(index: ObjectId, name: &[u8]) -> Key {
        Key::object(index, Field::Name).with(name)
    }

    pub(crate) fn slot_key(index: ObjectId, slot: Slot) -> Key {
        Key::object(index, Field::Edge).numbered(slot.0)
    }

    pub(crate) fn back_key(target: ObjectId, id: EdgeId) -> Key {
        Key::object(target, Field::Back).numbered(id.0)
    }

    pub(crate) fn keys(&self) -> [Key; 3] {
        let back = Self::back_key(self.target, self.id);
        [Self::name_key(self.index, &self.name), Self::slot_key(self.index, self.slot), back]
    }

    /// The keys of the records that hold only its target: one for the collector if that is an index,
    /// and one for its grant.
    pub(crate) fn side_keys(&self) -> impl Iterator<Item = Key> + use<> {
        let graph = (self.kind == Kind::Index).then(|| graph_key(self.index, Field::Edge));
        let (grant, id) = (self.grant.map(|grant| key::grant_key(grant, Field::Edge)), self.id);
        graph.into_iter().chain(grant).map(move |key| key.numbered(id.0))
    }

    pub(crate) fn from_record(key: &[u8], value: &[u8]) -> Result<Self> {
        const MALFORMED: Damage = Damage::Malformed("an edge does not decode");
        let (parts, mut rest) = (Parts::of(key).ok_or(MALFORMED)?, payload(value)?);
        let (first, second, kind, is_home, grant): (u64, u64, Kind, bool, _) = take(&mut rest)?;
        let (own, number) = (parts.object.0, parts.number().ok_or(MALFORMED));
        let (id, index, slot, target, name) = match parts.field {
            Field::Name => (first, own, take(&mut rest)?, second, parts.rest),
            Field::Edge => (first, own, number?, second, rest),
            _ => (number?, first, second, own, rest),
        };
        if name.len() > name::NAME_BYTES_MAX || index.max(target) > ObjectId::MAX.0 {
            return Err(MALFORMED.into());
        }
        let (id, index, slot, target) = (EdgeId(id), ObjectId(index), Slot(slot), ObjectId(target));
        Ok(Self { id, index, name: SmallVec::from_slice(name), slot, target, kind, is_home, grant })
    }

    pub(crate) fn get(step: &mut Step<'_>, key: &Key) -> Result<Option<Self>> {
        step.record(key)?.map(|value| Self::from_record(key, value)).transpose()
    }

    pub(crate) fn write_records(&self, step: &mut Step<'_>) -> Result<()> {
        let [name, slot, back] = self.keys();
        let forward = (self.id, self.target, self.kind, self.is_home, self.grant);
        step.put(name, &(forward, self.slot), &[])?;
        step.put(slot, &forward, &self.name)?;
        step.put(back, &(self.index, self.slot, self.kind, self.is_home, self.grant), &self.name)?;
        self.side_keys().try_for_each(|key| step.put(key, &self.target, &[]))
    }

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
