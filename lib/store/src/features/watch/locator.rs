//! Finds where in a tree an edge was at the time of an entry, by undoing the changes made since.
//! So it needs no history.

use crate::base::error::Result;
use crate::base::units::{EdgeId, Instant, ObjectId};
use crate::features::diff::state::join;
use crate::format::edge::Edge;
use crate::mvcc::step::Step;
use crate::objects::{edge, object};
use crate::tables::journal::{Trail, What};
use foldhash::{HashMap, HashSet};
use std::sync::Arc;

/// How many indices' places are remembered.
const PLACES_MAX: usize = 1 << 12;

/// A name in the watched tree.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Position {
    /// Its edge.
    pub edge: Edge,
    /// The names that lead to it from the top, joined by slashes. It is empty for the top itself.
    pub path: Vec<u8>,
    /// The indices on that path, from the top down to the one that holds the edge. If one of them
    /// was moved earlier in the same commit, those on the path before that follow.
    pub way: Arc<[ObjectId]>,
}

/// The path of an index, and the way to its entries.
type Place = (Vec<u8>, Arc<[ObjectId]>);

pub(super) struct Locator {
    pub top: ObjectId,
    /// The entries that come before those of the journal, if they had to be rebuilt.
    pub replayed: Option<Trail>,
    /// The places of indices as of the last entry that was passed to [`Self::pass`]. `None` for one
    /// outside the tree. If an index is here, so are those above it.
    places: HashMap<ObjectId, Option<Place>>,
}

impl Locator {
    pub(super) fn new(top: ObjectId, replayed: Option<Trail>) -> Self {
        Self { top, replayed, places: HashMap::default() }
    }

    /// Call this when an edge to `object` changes, between asking about before and after.
    pub(super) fn pass(&mut self, object: ObjectId) {
        if self.places.contains_key(&object) {
            self.places.clear();
        }
    }

    /// The edges that led to `object` at `at`.
    pub(super) fn edges_to(
        &self,
        step: &mut Step<'_>,
        object: ObjectId,
        at: Instant,
    ) -> Result<Vec<Edge>> {
        let mut edges = edge::edges_to(step, object, EdgeId::default(), usize::MAX)?;
        let trails = [&step.tables.journal.trail].into_iter().chain(&self.replayed);
        for what in trails.flat_map(|trail| trail.undoing(object, at)) {
            if let What::Edge { old, new, .. } = what {
                edges.retain(|edge| old.iter().chain(new).all(|changed| changed.id != edge.id));
                edges.extend(old.clone());
            }
        }
        Ok(edges)
    }

    fn place(
        &mut self,
        step: &mut Step<'_>,
        index: ObjectId,
        at: Instant,
    ) -> Result<Option<Place>> {
        if self.places.len() > PLACES_MAX {
            self.places.clear();
        }
        let (mut homes, mut seen, mut above) = (Vec::new(), HashSet::default(), index);
        let mut place = loop {
            if above == self.top {
                break Some((Vec::new(), [above].into()));
            } else if let Some(known) = self.places.get(&above) {
                break known.clone();
            }
            // What a move to another member has left behind is freed, but was not deleted.
            let is_portal = object::find(step, above)?.is_some_and(|attr| attr.class.is_portal());
            let home = self.edges_to(step, above, at)?.into_iter().find(|edge| edge.is_home);
            let Some(home) = home.filter(|_| !is_portal && seen.insert(above)) else {
                self.places.insert(above, None);
                break None;
            };
            above = home.index;
            homes.push(home);
        };
        for home in homes.into_iter().rev() {
            place = place.map(|(path, way)| {
                (join(&path, &home.name), way.iter().copied().chain([home.target]).collect())
            });
            self.places.insert(home.target, place.clone());
        }
        Ok(place)
    }

    /// Where an edge was in the tree at `at`, if it was in it.
    pub(super) fn position(
        &mut self,
        step: &mut Step<'_>,
        edge: &Edge,
        at: Instant,
    ) -> Result<Option<Position>> {
        let place = self.place(step, edge.index, at)?;
        Ok(place.map(|(path, way)| Position {
            edge: edge.clone(),
            path: join(&path, &edge.name),
            way,
        }))
    }
}
