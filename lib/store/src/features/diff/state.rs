//! [`TreeState`]: a tree at one instant, and the paths of the objects in it.

use crate::base::error::Result;
use crate::base::units::{EdgeId, ObjectId, Slot};
use crate::format::attr::{Attr, Kind};
use crate::format::edge::Edge;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::edge::{self, EdgeRecords};
use crate::objects::object;
use crate::store::handle::Store;
use foldhash::{HashMap, HashSet};
use std::collections::VecDeque;

/// How many edges one step lists.
const EDGES_PER_STEP: usize = if cfg!(test) { 3 } else { 128 };

/// A name in a tree.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// Its edge. For the top itself, this has an empty name.
    pub edge: Edge,
    /// The names that lead to it from the top, joined by slashes.
    pub path: Vec<u8>,
}

pub(crate) struct TreeState<'a> {
    pub store: &'a Store,
    pub view: View,
    /// `None` if the tree did not exist.
    pub top: Option<ObjectId>,
    /// Whether scratch files count as absent, although the view may show them.
    pub hides_scratch: bool,
    /// The entry of each index that has been asked for. `None` if it is not in the tree.
    places: HashMap<ObjectId, Option<Entry>>,
}

/// `path` with one more name.
pub(crate) fn join(path: &[u8], name: &[u8]) -> Vec<u8> {
    if path.is_empty() { name.to_vec() } else { [path, name].join(&b'/') }
}

/// The edges by which an index can be in a tree: its home, or if it has none, its stubs.
fn ways_up(step: &mut Step<'_>, index: ObjectId) -> Result<Vec<Edge>> {
    let mut edges = match object::find(step, index)?.and_then(|attr| attr.home()) {
        Some(home) => Vec::from_iter(Edge::get(step, &Edge::back_key(index, home.edge))?),
        None => edge::edges_to(step, index, EdgeId::default(), usize::MAX)?,
    };
    edges.retain(|edge| edge.grant.is_none());
    Ok(edges)
}

impl<'a> TreeState<'a> {
    pub(crate) fn new(store: &'a Store, view: View, top: Option<ObjectId>) -> Self {
        let own = top.map(|top| {
            let (id, name, slot) = Default::default();
            let edge = Edge {
                id,
                index: top,
                name,
                slot,
                target: top,
                kind: Kind::Index,
                is_home: true,
                grant: None,
            };
            (top, Some(Entry { edge, path: Vec::new() }))
        });
        Self { store, view, top, hides_scratch: false, places: own.into_iter().collect() }
    }

    /// Runs a step in the tree's view.
    pub(crate) fn read<T>(&self, mut work: impl FnMut(&mut Step<'_>) -> Result<T>) -> Result<T> {
        self.store.run(|step| step.within(self.view, &mut work))
    }

    /// The entry through which an index is in the tree, if it is.
    pub(crate) fn place(&mut self, index: ObjectId) -> Result<Option<Entry>> {
        if let Some(known) = self.places.get(&index) {
            return Ok(known.clone());
        }
        // Climb breadth first to an index whose place is known, and then name those below it.
        let (mut pending, mut seen) = (VecDeque::from([index]), HashSet::from_iter([index]));
        let mut way_down = HashMap::<ObjectId, Edge>::default();
        while let Some(mut above) = pending.pop_front() {
            match self.places.get(&above).cloned() {
                Some(Some(mut entry)) => {
                    while let Some(edge) = way_down.remove(&above) {
                        above = edge.target;
                        entry = Entry { path: join(&entry.path, &edge.name), edge };
                        self.places.insert(above, Some(entry.clone()));
                    }
                    return Ok(Some(entry));
                }
                Some(None) => {}
                None => {
                    for edge in self
                        .read(|step| ways_up(step, above))?
                        .into_iter()
                        .filter(|edge| seen.insert(edge.index))
                    {
                        pending.push_back(edge.index);
                        way_down.insert(edge.index, edge);
                    }
                }
            }
        }
        self.places.extend(seen.into_iter().map(|index| (index, None)));
        Ok(None)
    }

    /// An edge as an entry of the tree, if its index is in it.
    pub(crate) fn entry(&mut self, edge: Edge) -> Result<Option<Entry>> {
        Ok(self.place(edge.index)?.map(|above| Entry { path: join(&above.path, &edge.name), edge }))
    }

    /// The attributes of an object, unless the tree's view lacks or hides it.
    pub(crate) fn shown(&self, step: &mut Step<'_>, object: ObjectId) -> Result<Option<Attr>> {
        let attr = object::find(step, object)?;
        Ok(attr.filter(|attr| {
            !(attr.is_unpublished() || (self.hides_scratch && attr.is_scratch_file()))
        }))
    }

    /// The entries through which an object is in the tree. An index has at most one.
    pub(crate) fn entries_of(&mut self, object: ObjectId) -> Result<Vec<Entry>> {
        let edges = self.read(|step| match self.shown(step, object)? {
            Some(attr) if attr.is_index() => Ok(None),
            Some(_) => edge::edges_to(step, object, EdgeId::default(), usize::MAX).map(Some),
            None => Ok(Some(Vec::new())),
        })?;
        let Some(edges) = edges else { return Ok(Vec::from_iter(self.place(object)?)) };
        edges
            .into_iter()
            .filter(|edge| !edge.is_stub())
            .filter_map(|edge| self.entry(edge).transpose())
            .collect()
    }

    /// Those of `edges` that the tree shows.
    pub(crate) fn keep_shown(&self, edges: &[Edge]) -> Result<Vec<Edge>> {
        let mut shown = Vec::new();
        for batch in edges.chunks(EDGES_PER_STEP) {
            shown.extend(self.read(|step| {
                let each = batch
                    .iter()
                    .map(|edge| Ok(self.shown(step, edge.target)?.map(|_| edge.clone())));
                each.filter_map(Result::transpose).collect::<Result<Vec<_>>>()
            })?);
        }
        Ok(shown)
    }

    /// All the edges of an index that the tree shows.
    pub(crate) fn list(&self, index: ObjectId) -> Result<Vec<Edge>> {
        let mut edges = Vec::<Edge>::new();
        loop {
            let after = edges.last().map_or(Slot::default(), |last| last.slot);
            let more = self.read(|step| edge::edges(step, index, after, EDGES_PER_STEP))?;
            let is_last = more.len() < EDGES_PER_STEP;
            edges.extend(more);
            if is_last {
                return self.keep_shown(&edges);
            }
        }
    }
}
