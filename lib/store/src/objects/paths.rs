//! Finding a path to an object, by following edges backwards from it.

use crate::base::error::Result;
use crate::base::object_path::ObjectPath;
use crate::base::units::{EdgeId, ObjectId};
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, PREFIX_BYTES};
use crate::format::past::Past;
use crate::mvcc::step::Step;
use crate::objects::edge::{self, EdgeRecords};
use crate::objects::object;
use std::ops::ControlFlow;

/// A path from `top` to `object`. It follows home edges upwards, or any edge where there is no
/// home. If that does not reach `top`, the path starts at the root or wherever the search ended.
pub fn path_to(step: &mut Step<'_>, top: ObjectId, object: ObjectId) -> Result<ObjectPath> {
    const DEPTH_MAX: usize = 256;
    let mut path = ObjectPath { start: object, names: Vec::new() };
    let mut seen = vec![object];
    while path.start != top && path.start != ObjectId::ROOT && path.names.len() < DEPTH_MAX {
        let edge = match object::find(step, path.start)?.and_then(|attr| attr.home()) {
            Some(home) => Edge::get(step, &Edge::back_key(path.start, home.edge))?,
            None => {
                let edges = edge::edges_to(step, path.start, EdgeId::default(), 8)?;
                edges.into_iter().find(|edge| !seen.contains(&edge.index))
            }
        };
        let Some(edge) = edge.filter(|edge| !seen.contains(&edge.index)) else { break };
        seen.push(edge.index);
        path.start = edge.index;
        path.names.push(edge.name.to_vec());
    }
    path.names.reverse();
    Ok(path)
}

/// A path from the root to an object, as far as one can be found. Where an object on the way has no
/// edge any more, this uses the last one that history has for it.
pub fn last_path_to(step: &mut Step<'_>, object: ObjectId) -> Result<ObjectPath> {
    const DEPTH_MAX: usize = 64;
    let mut path = path_to(step, ObjectId::ROOT, object)?;
    while path.start != ObjectId::ROOT
        && path.names.len() < DEPTH_MAX
        && edge::edges_to(step, path.start, EdgeId::default(), 1)?.is_empty()
    {
        let Some(edge) = last_edge_to(step, path.start)? else { break };
        let above = path_to(step, ObjectId::ROOT, edge.index)?;
        path = ObjectPath {
            start: above.start,
            names: [above.names, vec![edge.name.to_vec()], path.names].concat(),
        };
    }
    Ok(path)
}

/// Of the edges to an object that have been removed or renamed, the last that history has.
pub(crate) fn last_edge_to(step: &mut Step<'_>, object: ObjectId) -> Result<Option<Edge>> {
    let mut last: Option<Past> = None;
    step.scan_past(&Key::object(object, Field::Back), PREFIX_BYTES, |past| {
        last = last.take().into_iter().chain([past]).max_by_key(|past| past.death);
        Ok(ControlFlow::Continue(()))
    })?;
    last.map(|past| Edge::from_record(&past.key, &past.value)).transpose()
}
