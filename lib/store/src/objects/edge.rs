//! An edge and its records. Each of the three that it always has tells the whole edge, so any one
//! can restore the others.

use super::{
    object::{self, Home, Kind},
    reclaim,
};
use crate::{
    Damage, EdgeId, GrantId, ObjectId, Refusal, Result, Slot, Txn,
    block::take,
    catalog::{
        Key,
        key::{Field, Parts, Space},
    },
    txn::payload,
};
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

pub fn graph_key(index: ObjectId, field: Field) -> Key {
    Key::new(Space::Graph, index, field)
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
        let (grant, id) = (self.grant.map(|grant| super::grant::key(grant, Field::Edge)), self.id);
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
        if name.len() > super::index::NAME_BYTES_MAX || index.max(target) > ObjectId::MAX.0 {
            return Err(MALFORMED.into());
        }
        let (id, index, slot, target) = (EdgeId(id), ObjectId(index), Slot(slot), ObjectId(target));
        Ok(Self { id, index, name: SmallVec::from_slice(name), slot, target, kind, is_home, grant })
    }

    pub(crate) fn get(tx: &mut Txn<'_>, key: &Key) -> Result<Option<Self>> {
        tx.record(key)?.map(|value| Self::from_record(key, value)).transpose()
    }

    pub(crate) fn write_records(&self, tx: &mut Txn<'_>) -> Result<()> {
        let [name, slot, back] = self.keys();
        let forward = (self.id, self.target, self.kind, self.is_home, self.grant);
        tx.put(name, &(forward, self.slot), &[])?;
        tx.put(slot, &forward, &self.name)?;
        tx.put(back, &(self.index, self.slot, self.kind, self.is_home, self.grant), &self.name)?;
        self.side_keys().try_for_each(|key| tx.put(key, &self.target, &[]))
    }

    pub(crate) fn delete_records(&self, tx: &mut Txn<'_>) -> Result<()> {
        self.keys().into_iter().chain(self.side_keys()).try_for_each(|key| tx.delete(key))
    }

    /// Enters the edge in its index.
    pub(crate) fn enter(&self, tx: &mut Txn<'_>) -> Result<()> {
        object::update(tx, self.index, |attr, now| {
            if attr.class.is_portal() {
                return Err(Refusal::Abroad.into());
            }
            let unlinked = attr.links == 0 && self.index != ObjectId::ROOT;
            let listing = attr.listing.as_mut().ok_or(Refusal::NotIndex)?;
            if unlinked {
                return Err(Refusal::NotFound.into());
            }
            listing.edges = listing.edges.saturating_add(1);
            listing.homes = listing.homes.saturating_add(self.is_home.into());
            attr.touch(now);
            Ok(())
        })?;
        if self.kind == Kind::Index {
            tx.state.watch.note(self.target);
        }
        self.write_records(tx)
    }

    /// Takes the edge out of its index.
    pub(crate) fn leave(&self, tx: &mut Txn<'_>) -> Result<()> {
        object::update(tx, self.index, |attr, now| {
            let listing = attr.listing.as_mut().ok_or(Refusal::NotIndex)?;
            listing.edges = listing.edges.saturating_sub(1);
            listing.homes = listing.homes.saturating_sub(self.is_home.into());
            attr.touch(now);
            Ok(())
        })?;
        self.delete_records(tx)
    }

    /// Tells the target that it has `gained` more edges, and that this one is or was its home.
    pub(crate) fn tell_target(&self, tx: &mut Txn<'_>, gained: i32) -> Result<object::Attr> {
        object::update(tx, self.target, |attr, now| {
            attr.links = attr.links.checked_add_signed(gained).ok_or(Refusal::TooManyEdges)?;
            attr.ctime = now;
            if let Some(listing) = attr.listing.as_mut().filter(|_| self.is_home) {
                listing.home = (gained >= 0).then_some(Home { index: self.index, edge: self.id });
            }
            Ok(())
        })
    }

    /// Removes the edge, and queues its target if it was the last.
    pub(crate) fn remove(&self, tx: &mut Txn<'_>, cause: reclaim::Cause) -> Result<()> {
        self.leave(tx)?;
        let target = self.tell_target(tx, -1)?;
        if target.links == 0 && self.target != ObjectId::ROOT {
            reclaim::enqueue(tx, self.target, cause)?;
        } else if target.is_index() && cause == reclaim::Cause::Dropped {
            tx.store.holds.set_pass_needed(true);
        }
        Ok(())
    }
}
