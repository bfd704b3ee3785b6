//! Holds a tree still while the last of it is copied to another member, and then hands it over.
//!
//! The tree is what its top reaches through home edges, with the files in those indices. An
//! *entrance* is an object of the tree that can be reached from outside it, and becomes a portal.
//! An *exit* is an edge of the tree that leads to something which stays behind.
//!
//! Invariants:
//! - At most one tree is frozen at a time.
//! - A frozen object cannot be changed, held or granted, except by the move itself.
//! - The tree is frozen from the top down, so an index is listed only once it can no longer change.

use crate::base::error::{Refusal, Result};
use crate::base::units::{EdgeId, GrantId, MemberId, ObjectId, Slot};
use crate::features::transactions::draft::Draft;
use crate::format::attr::Attr;
use crate::format::edge::Edge;
use crate::mvcc::prepare;
use crate::mvcc::step::Step;
use crate::objects::account::{self, Quota};
use crate::objects::portal::{self, Portal, TargetInfo};
use crate::objects::{edge, grant, keep, object, paranoia, paths, settings};
use crate::store::handle::Store;
use crate::tables::all::Tables;
use crate::tables::drafts::Outcome;
use crate::tables::frozen_set::FrozenSet;
use foldhash::{HashMap, HashSet};
use std::time::Duration;

/// How long a step waits for a move to end before it fails.
pub const WAIT_MAX: Duration = Duration::from_secs(120);
/// How many entries of an index one step freezes.
const EDGES_PER_STEP: usize = 64;

/// The names that lead from the top of the tree to something in it.
pub type Names = Vec<Vec<u8>>;

/// A tree that is frozen until this is dropped.
pub struct Freeze<'a> {
    store: &'a Store,
    top: ObjectId,
    /// The top, and the objects that can be reached without passing through it: by an edge from
    /// outside, by a grant, or because a client holds them.
    entrances: HashSet<ObjectId>,
    /// The grants on objects of the tree.
    grants: Vec<(ObjectId, GrantId)>,
    /// The edges that a dump of the tree leaves out: those made from capabilities, and those that
    /// lead to a portal or out of the tree.
    exits: Vec<Edge>,
}

impl Drop for Freeze<'_> {
    fn drop(&mut self) {
        self.store.tables().frozen = FrozenSet::default();
        self.store.wake_waiters();
    }
}

/// Blocks until no tree is frozen, or fails after [`WAIT_MAX`].
pub(crate) fn wait(store: &Store) -> Result<()> {
    let is_frozen = |tables: &Tables| tables.frozen.is_active();
    if store.wait_while(is_frozen, WAIT_MAX) { Ok(()) } else { Err(Refusal::Moving.into()) }
}

/// Freezes one object, and says whether a client holds it. Fails if the object is a file that is
/// unpublished or has unclosed writes in a draft.
fn freeze_object(step: &mut Step<'_>, id: ObjectId, attr: &Attr) -> Result<bool> {
    prepare::await_object(step, id)?;
    if attr.is_unpublished() || step.tables.drafts.is_writing(id) {
        return Err(Refusal::BeingWritten.into());
    }
    step.tables.write()?.frozen.insert(id);
    Ok(step.holds().is_held(id))
}

impl<'a> Freeze<'a> {
    /// Freezes the tree below `top`. Fails if another tree is frozen, if `top` is a portal, or if a
    /// file in the tree is unpublished or has unclosed writes in a draft.
    pub fn new(store: &'a Store, top: ObjectId) -> Result<Self> {
        if store.tables().frozen.is_active() {
            return Err(Refusal::Moving.into());
        }
        let (entrances, grants, exits) = ([top].into_iter().collect(), Vec::new(), Vec::new());
        let mut freeze = Self { store, top, entrances, grants, exits };
        store.run(|step| match object::attr(step, top)? {
            attr if attr.class.is_portal() => Err(Refusal::REMOTE.into()),
            attr => {
                step.tables.delegations.await_all()?;
                step.tables.drafts.await_large()?;
                freeze_object(step, top, &attr)
            }
        })?;
        freeze.freeze_below_top()?;
        let mut after = GrantId::default();
        while let Some(id) = store.run(|step| grant::next(step, after))? {
            let object = store.run(|step| grant::find(step, id))?.map(|grant| grant.object);
            freeze.grants.extend(object.filter(|&object| freeze.has(object)).zip(Some(id)));
            after = id;
        }
        freeze.entrances.extend(freeze.grants.iter().map(|(object, _)| *object));
        Ok(freeze)
    }

    /// Freezes everything below the top, and finds the exits and the entrances that are held or
    /// have edges from outside.
    fn freeze_below_top(&mut self) -> Result<()> {
        // For each object with several edges: how many it has, and how many are in the tree. If
        // those differ, it is an entrance.
        let (mut links, mut inner_links) = (HashMap::default(), HashMap::<_, u32>::default());
        let mut pending = vec![(self.top, Slot::default())];
        while let Some((index, after)) = pending.pop() {
            let batch = self.store.run(|step| {
                let edges = edge::edges(step, index, after, EDGES_PER_STEP)?;
                let found = edges.into_iter().map(|edge| {
                    let attr = object::attr(step, edge.target)?;
                    let is_inside = !edge.is_stub() && !attr.class.is_portal();
                    let is_held =
                        is_inside.then(|| freeze_object(step, edge.target, &attr)).transpose()?;
                    Ok((edge, attr.links, is_held))
                });
                found.collect::<Result<Vec<_>>>()
            })?;
            pending.extend(batch.last().map(|(last, ..)| (index, last.slot)));
            for (edge, count, is_held) in batch {
                if count > 1 && edge.grant.is_none() {
                    *inner_links.entry(edge.target).or_default() += 1;
                }
                let Some(is_held) = is_held else {
                    self.exits.push(edge);
                    continue;
                };
                links.extend((count > 1).then_some((edge.target, count)));
                self.entrances.extend(is_held.then_some(edge.target));
                pending.extend(edge.is_home.then_some((edge.target, Slot::default())));
            }
        }
        let shared = links.into_iter().filter(|(id, count)| inner_links.get(id) < Some(count));
        self.entrances.extend(shared.map(|(id, _)| id));
        let exits = std::mem::take(&mut self.exits).into_iter();
        self.exits = exits.filter(|edge| edge.grant.is_some() || !self.has(edge.target)).collect();
        Ok(())
    }

    /// Whether an object is in the frozen tree.
    pub fn has(&self, id: ObjectId) -> bool {
        self.store.tables().frozen.contains(id)
    }

    /// Whether a quota, a keep or a paranoia factor applies anywhere in the tree.
    pub fn has_settings(&self) -> Result<bool> {
        let mut any = self.store.run(|step| {
            Ok(account::of(step, self.top)?.is_some_and(|own| own.quota != Quota::default())
                || keep::get(step, self.top, None)? > 0
                || paranoia::paranoia(step, self.top)? > 0)
        })?;
        let frozen = self.store.tables().frozen.to_vec();
        for id in frozen {
            any = any
                || self.store.run(|step| {
                    Ok(object::attr(step, id)?.is_index() && !settings::list(step, id)?.is_empty())
                })?;
        }
        Ok(any)
    }

    /// The path of an edge of the tree, from the top.
    fn names_of(&self, step: &mut Step<'_>, edge: &Edge) -> Result<Names> {
        let path = paths::path_to(step, self.top, edge.index)?;
        let names = path.names.into_iter().chain([edge.name.to_vec()]).collect();
        if path.start == self.top { Ok(names) } else { Err(Refusal::NameTooLong.into()) }
    }

    /// The objects below the top that are to become portals, each with one of its paths.
    pub fn entrances(&self) -> Result<Vec<(ObjectId, Names)>> {
        let path_of = |step: &mut Step<'_>, id| {
            let edges = edge::edges_to(step, id, EdgeId::default(), usize::MAX)?;
            let frozen = &step.tables.frozen;
            let edge = edges.iter().find(|edge| !edge.is_stub() && frozen.contains(edge.index));
            self.names_of(step, edge.ok_or(Refusal::NotFound)?)
        };
        let below = self.entrances.iter().filter(|&&id| id != self.top);
        below.map(|&id| Ok((id, self.store.run(|step| path_of(step, id))?))).collect()
    }

    /// The edges whose targets stay on this member, each with its path. The new member must make
    /// each of them as a portal that leads back here.
    pub fn exits(&self) -> Result<Vec<(&Edge, Names)>> {
        let named = |edge| Ok((edge, self.store.run(|step| self.names_of(step, edge))?));
        self.exits.iter().map(named).collect()
    }

    /// Makes the export through which `portal`, on the new member, leads to the target of `exit`.
    /// This works even if that target is frozen.
    pub fn export(&self, portal: Portal, exit: &Edge) -> Result<TargetInfo> {
        self.store.run(|step| {
            step.effects.is_mover = true;
            portal::export(step, portal, exit.target, exit.grant)
        })
    }

    /// Turns the entrances into portals to `destination`, in one durable commit, and ends the
    /// freeze. Nothing else of the tree is then reachable, so it will be freed.
    pub fn hand_over(self, destination: MemberId) -> Result<()> {
        // The commit is a transaction's, so it can conflict with other clients' changes.
        const ATTEMPTS_MAX: usize = 8;
        for _ in 0..ATTEMPTS_MAX {
            let draft = self.store.run(Draft::of_mover)?;
            let change = |work: &dyn Fn(&mut Step<'_>) -> Result<()>| {
                self.store.run(|step| step.within(draft.view(), work))
            };
            for &(id, grant) in self.grants.iter().filter(|(id, _)| *id != self.top) {
                change(&|step| portal::keep_for(step, id, grant))?;
            }
            for &id in &self.entrances {
                change(&|step| portal::redirect(step, id, destination))?;
            }
            if draft.commit(self.store)? == Outcome::Committed {
                return self.store.sync();
            }
        }
        Err(Refusal::Moving.into())
    }
}
