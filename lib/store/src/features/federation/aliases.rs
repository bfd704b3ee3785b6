//! Finds what a path in a moved tree is called on the other members that have held the tree, so
//! that a purge can erase its history on all of them.
//!
//! A move leaves history behind, and there is no list of where a tree has been. But on each such
//! member, the tree's top has been either a certain portal or the target of that portal's export,
//! and history remembers both. So a portal and the names below it make an [`Alias`] that any member
//! can look up. Members exchange aliases until no new one comes up.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{EdgeId, Instant, MemberId, ObjectId};
use crate::features::federation::freeze::Names;
use crate::features::history::lineage::{self, Route};
use crate::features::history::purge::Subjects;
use crate::format::attr::{Attr, Kind};
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, PREFIX_BYTES, attr_key};
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::objects::edge::{self, EdgeRecords};
use crate::objects::object;
use crate::objects::portal::Portal;
use crate::store::handle::Store;
use borsh::{BorshDeserialize, BorshSerialize};
use std::collections::BTreeSet;
use std::ops::ControlFlow;

/// A path that any member can look up, because it starts from a portal and not from a root.
#[derive(Clone, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Alias {
    /// The portal that has stood for the top of the tree.
    portal: Portal,
    /// If present, `names` start not from the top but from the object that this leads to, which may
    /// have been renamed since the move.
    arrival: Option<Arrival>,
    /// The rest of the path. Each name is followed through every edge that it has ever been.
    names: Names,
}

/// The path that an object had when its tree arrived on a member. It had the same path when the
/// tree left the member before.
#[derive(Clone, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
struct Arrival {
    /// The member that it arrived on, and the top of the tree there.
    at: (MemberId, ObjectId),
    /// The path from that top.
    names: Names,
}

/// Every edge that leads or has led to an object, except those made from capabilities. Past edges
/// come first, the oldest first.
fn edges_ever(step: &mut Step<'_>, id: ObjectId) -> Result<Vec<Edge>> {
    let mut past = Vec::new();
    step.scan_past(&Key::object(id, Field::Back), PREFIX_BYTES, |record| {
        past.push((record.birth, Edge::from_record(&record.key, &record.value)?));
        Ok(ControlFlow::Continue(()))
    })?;
    past.sort_by_key(|(birth, _)| *birth);
    let present = edge::edges_to(step, id, EdgeId::default(), usize::MAX)?;
    let all = past.into_iter().map(|(_, edge)| edge).chain(present);
    Ok(all.filter(|edge| edge.grant.is_none()).collect())
}

/// The first name that an object had here, given its `edges_ever`. Returns `None` if another object
/// had that name earlier, since this one then cannot have arrived under it.
fn first_edge(step: &mut Step<'_>, edges: &[Edge]) -> Result<Option<Edge>> {
    let is_name = |edge: &&Edge| edge.index != ObjectId::EXPORTS && !edge.is_stub();
    let Some(first) = edges.iter().find(is_name) else { return Ok(None) };
    let key = Edge::name_key(first.index, &first.name);
    let oldest = step.past_outliving(&key, Instant::default())?;
    let oldest = oldest.map(|past| Edge::from_record(&past.key, &past.value)).transpose()?;
    Ok(oldest.is_none_or(|oldest| oldest.id == first.id).then(|| first.clone()))
}

/// The home edge that an index has now, if any.
fn present_home(step: &mut Step<'_>, id: ObjectId) -> Result<Option<Edge>> {
    let home = object::find(step, id)?.and_then(|attr| attr.home());
    home.map_or(Ok(None), |home| Edge::get(step, &Edge::back_key(id, home.edge)))
}

/// When `top` last ceased to be an ordinary object, by becoming a portal or being freed, as nearly
/// as history tells. `None` if it still is one, or history does not show that it was.
fn moved_away_at(step: &mut Step<'_>, top: ObjectId) -> Result<Option<Instant>> {
    if object::find(step, top)?.is_some_and(|attr| !attr.class.is_portal()) {
        return Ok(None);
    }
    let mut last = None;
    step.scan_past(&attr_key(top), PREFIX_BYTES, |past| {
        let attr: Attr = decode(payload(&past.value)?)?;
        last = last.max((!attr.class.is_portal()).then_some(past.death));
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(last)
}

/// One member's part of the search: all that a path, and its aliases, stand for in this store.
pub struct Search<'a> {
    store: &'a Store,
    /// This member.
    me: MemberId,
    /// The local paths that have been found.
    routes: BTreeSet<Route>,
    /// Files that an alias led to directly, and for which there is no route.
    files: BTreeSet<ObjectId>,
}

impl<'a> Search<'a> {
    /// Starts from `routes`, which are local paths, and from the `aliases` that members have
    /// reported. `me` is this member.
    pub fn new(
        store: &'a Store,
        me: MemberId,
        routes: &[Route],
        aliases: &[Alias],
    ) -> Result<Self> {
        let routes = routes.iter().cloned().collect();
        let mut search = Self { store, me, routes, files: BTreeSet::new() };
        aliases.iter().try_for_each(|alias| search.add(alias)).map(|()| search)
    }

    /// Adds the local routes and files that an alias stands for.
    fn add(&mut self, Alias { portal, arrival, names }: &Alias) -> Result<()> {
        let (export, own) = (vec![portal.name()], (portal.holder == self.me).then_some(portal.id));
        let Some(arrival) = arrival else {
            self.routes.insert(Route::new(ObjectId::EXPORTS, [export, names.clone()].concat()));
            self.routes.extend(own.map(|top| Route::new(top, names.clone())));
            return Ok(());
        };
        let exports = lineage::trace(self.store, &Route::new(ObjectId::EXPORTS, export))?.bindings;
        let tops = exports.iter().map(|export| export.edge.target).chain(own);
        for top in tops.filter(|&top| (self.me, top) != arrival.at) {
            let Some(moved_at) = self.store.run(|step| moved_away_at(step, top))? else { continue };
            let route = Route::new(top, arrival.names.clone());
            let bindings = lineage::trace(self.store, &route)?.bindings;
            for Edge { target, kind, .. } in bindings
                .into_iter()
                .filter(|binding| binding.life.end >= moved_at)
                .map(|last| last.edge)
            {
                if kind == Kind::Index {
                    self.routes.insert(Route::new(target, names.clone()));
                } else if names.is_empty() {
                    self.files.insert(target);
                }
            }
        }
        Ok(())
    }

    /// The files that a purge must erase on this member.
    pub fn subjects(&self) -> Result<Subjects> {
        let mut subjects = Subjects::along(self.store, &Vec::from_iter(self.routes.clone()))?;
        subjects.files.extend(&self.files);
        Ok(subjects)
    }

    /// What other members may call the path. This is empty unless the path passes through a portal,
    /// or lies below something that has been exported.
    pub fn aliases(&self) -> Result<Vec<Alias>> {
        let (mut aliases, mut places) = (Vec::new(), self.routes.clone());
        places.extend(self.files.iter().map(|&file| Route::new(file, Vec::new())));
        for route in &self.routes {
            let lineage = lineage::trace(self.store, route)?;
            aliases.extend(lineage.exits.into_iter().map(|exit| Alias {
                portal: Portal { holder: self.me, id: exit.portal },
                arrival: None,
                names: exit.names,
            }));
            let edges = lineage.bindings.into_iter().map(|binding| binding.edge);
            for edge in edges.filter(|edge| edge.kind != Kind::Index) {
                places.insert(Route::new(edge.index, vec![edge.name.to_vec()]));
                places.insert(Route::new(edge.target, Vec::new()));
            }
        }
        for Route { start, names } in places.iter().filter(|place| place.start != ObjectId::EXPORTS)
        {
            for (portal, _, above) in
                self.exports_above(*start, |step, id, _| present_home(step, id))?
            {
                let names = [above, names.clone()].concat();
                aliases.extend((!names.is_empty()).then_some(Alias {
                    portal,
                    arrival: None,
                    names,
                }));
            }
            let arrivals = self.exports_above(*start, |step, _, edges| first_edge(step, edges))?;
            for (portal, top, above) in arrivals.into_iter().filter(|(_, top, _)| top != start) {
                let arrival = Some(Arrival { at: (self.me, top), names: above });
                aliases.push(Alias { portal, arrival, names: names.clone() });
            }
        }
        Ok(aliases)
    }

    /// Climbs from `id` by the edges that `up` chooses. For each export that has ever led to an
    /// object on the way, returns its portal, that object, and the names from there down to `id`.
    fn exports_above(
        &self,
        mut id: ObjectId,
        up: impl Fn(&mut Step<'_>, ObjectId, &[Edge]) -> Result<Option<Edge>>,
    ) -> Result<Vec<(Portal, ObjectId, Names)>> {
        let (mut found, mut names, mut seen) = (Vec::new(), Names::new(), BTreeSet::new());
        // Edges of different times can form a cycle.
        while seen.insert(id) {
            let (next, edges) = self.store.run(|step| {
                let edges = edges_ever(step, id)?;
                Ok((up(step, id, &edges)?, edges))
            })?;
            found.extend(edges.iter().filter_map(Portal::of).map(|own| (own, id, names.clone())));
            let Some(next) = next else { break };
            names.insert(0, next.name.to_vec());
            id = next.index;
        }
        Ok(found)
    }
}
