//! Lists the graph of indices and the free space of each cylinder, for `granta graph` and `granta
//! map` to draw.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{CylinderNo, EdgeId, ObjectId};
use crate::engine::supply;
use crate::format::edge::Edge;
use crate::format::extent::EXTENT_BLOCKS_MAX;
use crate::format::key::{Field, Key, Parts, graph_key};
use crate::format::record::payload;
use crate::objects::edge::EdgeRecords;
use crate::objects::object;
use crate::store::handle::Store;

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
pub struct Graph(Option<Key>);

impl Default for Graph {
    fn default() -> Self {
        Self(Some(graph_key(ObjectId::ROOT, Field::Main)))
    }
}

impl Graph {
    /// The next few parts. `None` at the end.
    pub fn next(&mut self, store: &Store) -> Result<Option<Vec<Part>>> {
        let Some(from) = self.0.take() else { return Ok(None) };
        let parts;
        (parts, self.0) = store.run(|step| {
            let records = step.gather(&from, 1, RECORDS_PER_STEP, |key, value| {
                Ok((Key::from(key), decode::<ObjectId>(payload(value)?)?))
            })?;
            let mut parts = Vec::new();
            for (key, target) in &records {
                let Some(key @ Parts { object: id, .. }) = Parts::of(key) else { continue };
                parts.extend(match key.number() {
                    Some(edge) => {
                        Edge::get(step, &Edge::back_key(*target, EdgeId(edge)))?.map(Part::Edge)
                    }
                    None => object::attr(step, id)?.listing.map(|listing| Part::Index {
                        id,
                        entries: listing.edges,
                        is_held: store.engine.holds.is_held(id),
                    }),
                });
            }
            let next = records.last().map(|(key, _)| key.clone().successor());
            Ok((parts, next.filter(|next| **next > *from)))
        })?;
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
