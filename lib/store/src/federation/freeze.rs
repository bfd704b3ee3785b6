//! Holding a tree still while the last of it is copied to another server, and then handing it over.
//!
//! The tree is what its home edges reach, and the files in those. It is frozen from the top down, so an
//! index is listed only once it can no longer change. A frozen object cannot be changed, held or granted.

use super::{
    doubt,
    portal::{self, Likeness},
};
use crate::{
    EdgeId, GrantId, MemberId, ObjectId, Refusal, Result, Slot, Stall, Store, Txn,
    account::{self, Quota},
    draft::{Draft, Outcome},
    grant,
    history::keep,
    index::{self, Edge, settings},
    object::{self, Attr},
    stall::Need,
    state::State,
};
use foldhash::{HashMap, HashSet};
use std::time::Duration;

/// How long a step waits for a move to end before it fails.
pub const WAIT_MAX: Duration = Duration::from_secs(120);
const EDGES_PER_STEP: usize = 64;

/// The names that lead from the top of the tree to something in it.
pub type Names = Vec<Vec<u8>>;

/// Has the step wait while an object is frozen.
pub fn await_thaw(tx: &Txn<'_>, id: ObjectId) -> Result<()> {
    let is_frozen = tx.state.frozen.as_ref().is_some_and(|frozen| frozen.contains(&id));
    if is_frozen && !tx.is_mover { Err(Stall::new(Need::Thaw).into()) } else { Ok(()) }
}

pub(crate) fn wait(store: &Store) -> Result<()> {
    let is_frozen = |state: &mut State| state.frozen.is_some();
    let waited = store.settled.wait_while_for(&mut store.state.lock(), is_frozen, WAIT_MAX);
    if waited.timed_out() { Err(Refusal::Moving.into()) } else { Ok(()) }
}

/// A tree that is frozen until this is dropped.
pub struct Freeze<'a> {
    store: &'a Store,
    top: ObjectId,
    /// The objects that can be reached without passing through the top.
    entrances: HashSet<ObjectId>,
    grants: Vec<(ObjectId, GrantId)>,
    /// The edges that a dump of the tree leaves out.
    exits: Vec<Edge>,
}

impl Drop for Freeze<'_> {
    fn drop(&mut self) {
        self.store.state.lock().frozen = None;
        self.store.settled.notify_all();
    }
}

/// Freezes an object, and says whether it is held.
fn add(tx: &mut Txn<'_>, id: ObjectId, attr: &Attr) -> Result<bool> {
    doubt::await_object(tx, id)?;
    if attr.unborn.is_some() || tx.state.drafts.is_writing(id) {
        return Err(Refusal::BeingWritten.into());
    }
    tx.state.frozen.get_or_insert_default().insert(id);
    Ok(tx.store.holds.is_held(id))
}

impl<'a> Freeze<'a> {
    /// There can be only one at a time.
    pub fn new(store: &'a Store, top: ObjectId) -> Result<Self> {
        if store.state.lock().frozen.is_some() {
            return Err(Refusal::Moving.into());
        }
        let (entrances, grants, exits) = ([top].into_iter().collect(), Vec::new(), Vec::new());
        let mut freeze = Self { store, top, entrances, grants, exits };
        store.run(|tx| match object::attr(tx, top)? {
            attr if attr.class.is_portal() => Err(Refusal::Abroad.into()),
            attr => add(tx, top, &attr),
        })?;
        freeze.descend()?;
        let mut after = GrantId::default();
        while let Some(id) = store.run(|tx| grant::next(tx, after))? {
            let object = store.run(|tx| grant::find(tx, id))?.map(|grant| grant.object);
            freeze.grants.extend(object.filter(|&object| freeze.has(object)).zip(Some(id)));
            after = id;
        }
        freeze.entrances.extend(freeze.grants.iter().map(|(object, _)| *object));
        Ok(freeze)
    }

    fn descend(&mut self) -> Result<()> {
        // For objects with several edges: how many, and how many of those are the tree's own.
        let (mut links, mut own) = (HashMap::default(), HashMap::<_, u32>::default());
        let mut pending = vec![(self.top, Slot::default())];
        while let Some((index, after)) = pending.pop() {
            let batch = self.store.run(|tx| {
                let edges = index::edges(tx, index, after, EDGES_PER_STEP)?;
                let found = edges.into_iter().map(|edge| {
                    let attr = object::attr(tx, edge.target)?;
                    let is_inside = !edge.is_stub() && !attr.class.is_portal();
                    let is_held = is_inside.then(|| add(tx, edge.target, &attr)).transpose()?;
                    Ok((edge, attr.links, is_held))
                });
                found.collect::<Result<Vec<_>>>()
            })?;
            pending.extend(batch.last().map(|(last, ..)| (index, last.slot)));
            for (edge, count, is_held) in batch {
                if count > 1 && edge.grant.is_none() {
                    *own.entry(edge.target).or_default() += 1;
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
        let shared = links.into_iter().filter(|(id, count)| own.get(id) < Some(count));
        self.entrances.extend(shared.map(|(id, _)| id));
        let exits = std::mem::take(&mut self.exits).into_iter();
        self.exits = exits.filter(|edge| edge.grant.is_some() || !self.has(edge.target)).collect();
        Ok(())
    }

    pub fn has(&self, id: ObjectId) -> bool {
        self.store.state.lock().frozen.as_ref().is_some_and(|frozen| frozen.contains(&id))
    }

    /// Whether a quota, a keep or a paranoia factor applies anywhere in the tree.
    pub fn has_settings(&self) -> Result<bool> {
        let mut any = self.store.run(|tx| {
            Ok(account::of(tx, self.top)?.is_some_and(|own| own.quota != Quota::default())
                || keep::get(tx, self.top, None)? > 0
                || index::paranoia(tx, self.top)? > 0)
        })?;
        let frozen = self.store.state.lock().frozen.clone();
        for id in frozen.into_iter().flatten() {
            any = any
                || self.store.run(|tx| {
                    Ok(object::attr(tx, id)?.is_index() && !settings::list(tx, id)?.is_empty())
                })?;
        }
        Ok(any)
    }

    fn names_of(&self, tx: &mut Txn<'_>, edge: &Edge) -> Result<Names> {
        let trail = index::trail(tx, self.top, edge.index)?;
        let names = trail.names.into_iter().chain([edge.name.to_vec()]).collect();
        if trail.start == self.top { Ok(names) } else { Err(Refusal::NameTooLong.into()) }
    }

    /// The objects below the top that are to become portals, each with a way to it.
    pub fn entrances(&self) -> Result<Vec<(ObjectId, Names)>> {
        let way = |tx: &mut Txn<'_>, id| {
            let edges = index::edges_to(tx, id, EdgeId::default(), usize::MAX)?;
            let frozen = tx.state.frozen.as_ref().ok_or(Refusal::Gone)?;
            let edge = edges.iter().find(|edge| !edge.is_stub() && frozen.contains(&edge.index));
            self.names_of(tx, edge.ok_or(Refusal::NotFound)?)
        };
        let below = self.entrances.iter().filter(|&&id| id != self.top);
        below.map(|&id| Ok((id, self.store.run(|tx| way(tx, id))?))).collect()
    }

    /// The edges that are to lead back here, each with its path.
    pub fn exits(&self) -> Result<Vec<(&Edge, Names)>> {
        let named = |edge| Ok((edge, self.store.run(|tx| self.names_of(tx, edge))?));
        self.exits.iter().map(named).collect()
    }

    /// Exports the target of an exit, which may itself be frozen.
    pub fn export(&self, portal: portal::Portal, exit: &Edge) -> Result<Likeness> {
        self.store.run(|tx| {
            tx.is_mover = true;
            portal::export(tx, portal, exit.target, exit.grant)
        })
    }

    /// Turns the entrances into portals, all at once and durably. Nothing else of the tree is then reachable.
    pub fn hand_over(self, destination: MemberId) -> Result<()> {
        const ATTEMPTS_MAX: usize = 8;
        for _ in 0..ATTEMPTS_MAX {
            let draft = self.store.run(Draft::of_mover)?;
            let change = |work: &dyn Fn(&mut Txn<'_>) -> Result<()>| {
                self.store.run(|tx| tx.within(draft.view(), work))
            };
            for &(id, grant) in self.grants.iter().filter(|(id, _)| *id != self.top) {
                change(&|tx| portal::keep_for(tx, id, grant))?;
            }
            for &id in &self.entrances {
                change(&|tx| portal::redirect(tx, id, destination))?;
            }
            if draft.commit(self.store)? == Outcome::Committed {
                return self.store.sync();
            }
        }
        Err(Refusal::Moving.into())
    }
}
