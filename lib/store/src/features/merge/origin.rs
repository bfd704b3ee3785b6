//! [`Origin`]: where each entry of a fork's base is in the fork's origin now.
//!
//! It is found from the entry's name and its object's edges, by the rules that `diff` pairs entries
//! with. So the origin's own changes need not be listed, and its past need not be kept.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{EdgeId, Instant, ObjectId, Slot};
use crate::features::diff::state::TreeState;
use crate::format::attr::Kind;
use crate::format::edge::Edge;
use crate::format::fork::Fork;
use crate::format::key::{Field, Key, PREFIX_BYTES, leading_number};
use crate::format::record::payload;
use crate::mvcc::view::View;
use crate::objects::edge::{self, EdgeRecords};
use crate::objects::{index, object};
use crate::store::handle::Store;
use foldhash::HashMap;
use std::ops::ControlFlow;

pub(super) struct Origin<'a> {
    pub fork: Fork,
    /// The origin as the merge's draft found it.
    pub state: TreeState<'a>,
    /// The origin's index for each index of the base that has been asked for, if it has one.
    indices: HashMap<ObjectId, Option<ObjectId>>,
}

/// For objects of the origin, the objects of the fork that they stand for.
pub(super) type Originals = HashMap<ObjectId, ObjectId>;

/// An entry of the base, as the origin has it.
#[derive(Clone)]
pub(super) struct Found {
    pub edge: Edge,
    pub is_renamed: bool,
}

impl<'a> Origin<'a> {
    pub(super) fn new(store: &'a Store, fork: Fork, view: View) -> Self {
        let indices = HashMap::from_iter([(fork.top(), Some(fork.origin))]);
        Self { fork, state: TreeState::new(store, view, Some(fork.origin)), indices }
    }

    /// The number of an object's counterpart, which may be gone.
    pub(super) fn counterpart(&self, object: ObjectId) -> Result<Option<ObjectId>> {
        let recorded = self.state.read(|step| step.get(&self.fork.counterpart_key(object)))?;
        Ok(recorded.or(self.fork.range().contains(&object).then(|| self.fork.down(object))))
    }

    /// The object of the fork for each counterpart that earlier merges have recorded.
    pub(super) fn originals(&self) -> Result<Originals> {
        let (mut found, mut from) = (Originals::default(), ObjectId::default());
        loop {
            let batch = self.state.read(|step| {
                step.gather(&self.fork.counterpart_key(from), PREFIX_BYTES, 1024, |key, value| {
                    Ok((decode(payload(value)?)?, ObjectId(leading_number(&key[PREFIX_BYTES..])?)))
                })
            })?;
            let Some(&(_, last)) =
                batch.last().filter(|(_, last)| (from..ObjectId::MAX).contains(last))
            else {
                return Ok(found);
            };
            found.extend(batch);
            from = last.next();
        }
    }

    /// The edges to `object` from within the origin.
    pub(super) fn edges_to(&self, object: ObjectId) -> Result<Vec<Edge>> {
        self.state.read(|step| {
            let mut inside = Vec::new();
            for edge in edge::edges_to(step, object, EdgeId::default(), usize::MAX)? {
                if edge.grant.is_none() && step.is_in_tree(self.fork.origin, edge.index)? {
                    inside.push(edge);
                }
            }
            Ok(inside)
        })
    }

    /// The edge that has a name in an index of the origin.
    pub(super) fn at(&self, index: ObjectId, name: &[u8]) -> Result<Option<Edge>> {
        self.state.read(|step| index::find(step, index, name))
    }

    /// The origin's index for an index of the base.
    pub(super) fn index(
        &mut self,
        base: &mut TreeState<'_>,
        index: ObjectId,
    ) -> Result<Option<ObjectId>> {
        // Each is found from the one above it, so go up to one that is known, and then down.
        let (mut unknown, mut above) = (Vec::new(), index);
        while !self.indices.contains_key(&above)
            && let Some(entry) = base.place(above)?
        {
            above = entry.edge.index;
            unknown.push(entry.edge);
        }
        for edge in unknown.into_iter().rev() {
            let mut found = self.find_in(base, &edge)?.map(|found| found.edge.target);
            // The origin may have given it a home, or taken that away.
            if found.is_none()
                && let Some(own) = self.counterpart(edge.target)?
            {
                found = self.edges_to(own)?.first().map(|_| own);
            }
            self.indices.insert(edge.target, found);
        }
        Ok(self.indices.get(&index).copied().flatten())
    }

    /// Where the origin has an edge of the base. `None` if it has deleted it.
    pub(super) fn find(&mut self, base: &mut TreeState<'_>, old: &Edge) -> Result<Option<Found>> {
        if old.name.is_empty() {
            let edge = Edge { index: self.fork.origin, target: self.fork.origin, ..old.clone() };
            return Ok(Some(Found { edge, is_renamed: false }));
        }
        self.index(base, old.index)?;
        self.find_in(base, old)
    }

    /// [`Self::find`], once the origin's index for that of `old` is known.
    fn find_in(&self, base: &TreeState<'_>, old: &Edge) -> Result<Option<Found>> {
        let (index, own) =
            (self.indices.get(&old.index).copied().flatten(), self.counterpart(old.target)?);
        let is_alike =
            |edge: &Edge| (edge.kind, edge.is_home, edge.grant) == (old.kind, old.is_home, None);
        let found = |edge: Edge| {
            let is_renamed = Some(edge.index) != index || edge.name != old.name;
            Ok(Some(Found { edge, is_renamed }))
        };
        let there =
            index.map(|index| self.at(index, &old.name)).transpose()?.flatten().filter(is_alike);
        if let Some(edge) = there.clone().filter(|edge| Some(edge.target) == own) {
            return found(edge);
        }
        let others = own.map_or(Ok(Vec::new()), |own| self.edges_to(own))?;
        let is_only = old.is_home || base.read(|step| object::attr(step, old.target))?.links == 1;
        let moved = others.iter().filter(|edge| is_alike(edge) && (is_only || edge.id == old.id));
        let moved = moved.min_by_key(|edge| edge.id != old.id).cloned();
        let replaces = |edge: &Edge| -> Result<bool> {
            let in_base =
                self.fork.up(edge.target).map(|own| base.read(|step| object::find(step, own)));
            Ok(is_alike(edge) && !edge.is_stub() && in_base.transpose()?.flatten().is_none())
        };
        if let Some(edge) = there
            && (!old.is_home || moved.is_none())
            && replaces(&edge)?
        {
            return found(edge);
        } else if let Some(edge) = moved {
            return found(edge);
        }
        match own
            .filter(|_| old.kind == Kind::File && is_only)
            .map(|own| self.in_last_slot(own, index, old.slot))
        {
            Some(Ok(Some(edge))) if replaces(&edge)? => found(edge),
            other => other.transpose().map(|_| None),
        }
    }

    /// The edge in the slot that a deleted file had last, as far as history tells. A file that is
    /// renamed over another takes its slot.
    fn in_last_slot(
        &self,
        file: ObjectId,
        index: Option<ObjectId>,
        slot: Slot,
    ) -> Result<Option<Edge>> {
        self.state.read(|step| {
            let mut last = (Instant::default(), index, slot);
            step.scan_past(&Key::object(file, Field::Back), PREFIX_BYTES, |past| {
                let edge = Edge::from_record(&past.key, &past.value)?;
                last = last.max((past.death, Some(edge.index), edge.slot));
                Ok(ControlFlow::Continue(()))
            })?;
            let (_, Some(index), slot) = last else { return Ok(None) };
            if !step.is_in_tree(self.fork.origin, index)? {
                return Ok(None);
            }
            Edge::get(step, &Edge::slot_key(index, slot))
        })
    }
}
