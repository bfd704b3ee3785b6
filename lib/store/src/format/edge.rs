//! An edge (a directory entry), and the bytes of its records.
//!
//! Invariants: every edge has three records: by name for lookups, by slot for listings, and under
//! its target for finding what leads to an object. Each describes the whole edge, so a repair can
//! restore the others from any one.

use crate::base::encoding::{encode, take};
use crate::base::error::{Damage, Result};
use crate::base::units::{EdgeId, GrantId, ObjectId, Slot};
use crate::format::attr::Kind;
use crate::format::key::{self, Field, Key, Parts, graph_key};
use crate::format::name;
use crate::format::record::payload;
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
        // A fork of a tree that holds another fork has two copies of an edge, with the same id.
        let target = self.target.is_forked().then_some(self.target.0.to_be_bytes());
        let graph = graph.map(|key| key.numbered(id.0).with(target.as_ref().map_or(&[], |id| id)));
        graph.into_iter().chain(grant.map(|key| key.numbered(id.0)))
    }

    /// Decodes any of an edge's three records.
    pub(crate) fn from_record(key: &[u8], value: &[u8]) -> Result<Self> {
        const MALFORMED: Damage = Damage::Malformed("an edge does not decode");
        let (parts, mut rest) = (Parts::of(key).ok_or(MALFORMED)?, payload(value)?);
        let (first, second, kind, is_home, grant): (u64, u64, Kind, bool, _) = take(&mut rest)?;
        let (object, number) = (parts.object.0, parts.number().ok_or(MALFORMED));
        // A value omits what its key has, so `first` and `second` differ by record. See
        // `payload`.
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

    /// The value, after its birth, of the edge's record in `field`: `Name`, `Edge` or `Back`.
    pub(crate) fn payload(&self, field: Field) -> SmallVec<[u8; 96]> {
        let mut bytes = SmallVec::new();
        let forward = (self.id, self.target, self.kind, self.is_home, self.grant);
        match field {
            Field::Name => encode(&(forward, self.slot), &mut bytes),
            Field::Edge => encode(&forward, &mut bytes),
            _ => encode(&(self.index, self.slot, self.kind, self.is_home, self.grant), &mut bytes),
        }
        if field != Field::Name {
            bytes.extend_from_slice(&self.name);
        }
        bytes
    }
}
