//! Lists the graph of indices and the free space of each cylinder, for `granta graph` and `granta
//! map` to draw.

use crate::base::encoding::decode;
use crate::base::error::{Error, Result};
use crate::base::units::{CylinderNo, EdgeId, ObjectId};
use crate::engine::supply;
use crate::format::edge::Edge;
use crate::format::extent::EXTENT_BLOCKS_MAX;
use crate::format::key::{Field, Key, Parts, graph_key, leading_number};
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::objects::edge::EdgeRecords;
use crate::objects::object;
use crate::store::handle::Store;
use std::collections::BTreeSet;

const RECORDS_PER_STEP: usize = 64;

/// One node or one arrow of the graph.
pub enum Part {
    /// An index.
    Index {
        /// Its id.
        id: ObjectId,
        /// How many edges it holds.
        entries: u64,
        /// Whether a client has it open, which keeps it alive.
        is_held: bool,
    },
    /// An edge that leads to an index. Edges to files are not listed.
    Edge(Edge),
}

/// A listing of all indices, reachable or not. It is read in many steps, so changes that are made
/// meanwhile may or may not show.
pub struct Graph {
    from: Option<Key>,
    /// The inherited indices that have been listed, although the collector's graph lacks them.
    inherited: BTreeSet<ObjectId>,
}

impl Default for Graph {
    fn default() -> Self {
        Self { from: Some(graph_key(ObjectId::ROOT, Field::Main)), inherited: BTreeSet::new() }
    }
}

fn index_part(step: &mut Step<'_>, id: ObjectId) -> Result<Option<Part>> {
    let listing = object::find(step, id)?.and_then(|attr| attr.listing);
    Ok(listing.map(|listing| Part::Index {
        id,
        entries: listing.edges,
        is_held: step.holds().is_held(id),
    }))
}

impl Graph {
    /// The collector's graph lacks what forks inherit. This adds such an index and those above it, so
    /// that a fork shows, and what was made in it is seen to be reachable.
    fn add_inherited(
        &self,
        step: &mut Step<'_>,
        mut id: ObjectId,
        added: &mut BTreeSet<ObjectId>,
        parts: &mut Vec<Part>,
    ) -> Result<()> {
        while id.is_forked()
            && !self.inherited.contains(&id)
            && step.get_bytes(&graph_key(id, Field::Main))?.is_none()
            && added.insert(id)
        {
            parts.extend(index_part(step, id)?);
            let Some(home) = object::find(step, id)?.and_then(|attr| attr.home()) else { break };
            let edge = Edge::get(step, &Edge::back_key(id, home.edge))?;
            let key = edge.as_ref().and_then(|edge| edge.side_keys().next());
            let is_listed =
                key.map(|key| Ok::<_, Error>(step.get_bytes(&key)?.is_some())).transpose()?;
            parts.extend(edge.filter(|_| is_listed == Some(false)).map(Part::Edge));
            id = home.index;
        }
        Ok(())
    }

    /// The next few parts. `None` at the end.
    pub fn next(&mut self, store: &Store) -> Result<Option<Vec<Part>>> {
        let Some(from) = self.from.take() else { return Ok(None) };
        let (parts, added);
        (parts, added, self.from) = store.run(|step| {
            let records = step.gather(&from, 1, RECORDS_PER_STEP, |key, value| {
                Ok((Key::from(key), decode::<ObjectId>(payload(value)?)?))
            })?;
            let (mut parts, mut added) = (Vec::new(), BTreeSet::new());
            for (key, target) in &records {
                let Some(Parts { object, field, rest, .. }) = Parts::of(key) else { continue };
                if field == Field::Main {
                    parts.extend(index_part(step, object)?);
                    continue;
                }
                let edge = Edge::back_key(*target, EdgeId(leading_number(rest)?));
                parts.extend(Edge::get(step, &edge)?.map(Part::Edge));
                for end in [object, *target] {
                    self.add_inherited(step, end, &mut added, &mut parts)?;
                }
            }
            let next = records.last().map(|(key, _)| key.clone().successor());
            Ok((parts, added, next.filter(|next| **next > *from)))
        })?;
        self.inherited.extend(added);
        Ok(Some(parts))
    }
}

/// How full one cylinder is.
pub struct Cylinder {
    /// How many of its blocks can hold data.
    pub blocks: u32,
    /// How many of those are free.
    pub free_blocks: u32,
    /// The free blocks in runs that are too short for a whole extent.
    pub scattered_blocks: u32,
}

/// Describes one cylinder. `None` past the last.
pub fn cylinder(store: &Store, number: CylinderNo) -> Result<Option<Cylinder>> {
    let mut maps = store.engine.maps.lock();
    if number.0 >= maps.geometry.cylinders() {
        return Ok(None);
    }
    let taken = supply::taken(&store.engine, &mut maps, number)?;
    let runs = Vec::from_iter(supply::free_runs(maps.geometry, number, &taken).map(|run| run.len));
    let blocks = maps.geometry.data(number).len() as u32;
    let short = runs.iter().filter(|&&len| len < EXTENT_BLOCKS_MAX.min(blocks));
    Ok(Some(Cylinder { blocks, free_blocks: runs.iter().sum(), scattered_blocks: short.sum() }))
}
