//! The store's side of garbage collection: it shows the graph, and checks what is proposed.
//!
//! Safety rests on [`Trial`] alone. When it condemns a set, no member is the root or held, and no
//! edge leads into the set from outside, because:
//!
//! - each member was examined, after the pass opened, and had neither;
//! - any edge or holder gained since then left a note, and a noted member is spared;
//! - sparing a member spares every member that it then has an edge to;
//! - the last look at the notes and the verdict are one atomic step.
//!
//! A trial for a ballot lets exports lead into the set too, and its verdict is only pledged. That may be
//! carried out if the portal of each such export is in the pledged verdict of its own server.

use crate::base::encoding::decode;
use crate::base::error::{Refusal, Result};
use crate::base::units::{EdgeId, MemberId, ObjectId, PassId, TransactionId};
use crate::engine::shared::Locked;
use crate::format::key::{Field, Key, Parts, graph_key};
use crate::format::record::payload;
use crate::mvcc::prepare;
use crate::mvcc::step::Step;
use crate::objects::edge::{self, Edge};
use crate::objects::object;
use crate::objects::portal::{self, Portal};
use crate::store::handle::Store;
use crate::tables::holds::Holds;
use crate::tables::in_doubt::PreparedAction;
use bitvec::vec::BitVec;
use std::{ops::ControlFlow, sync::Arc};

const PASSES_MAX: usize = 8;
/// Records read in one step. The simulator's graphs are small, and must still take several.
const BATCH: usize = if cfg!(test) { 3 } else { 256 };

/// Whether an index may have become unreachable since the last pass began.
pub fn pass_needed(store: &Store) -> bool {
    store.engine.holds.pass_needed()
}

/// Counts the times, since the store was opened, that an index may have become unreachable.
pub fn losses(store: &Store) -> u64 {
    store.engine.holds.losses()
}

/// One walk of the graph. Until it is dropped, the store notes what gains an edge or a holder.
pub struct Pass {
    id: PassId,
    /// How many indices there were when it opened.
    pub indices: u64,
    _open: Arc<()>,
    holds: Arc<Holds>,
    complete: bool,
}

impl Drop for Pass {
    fn drop(&mut self) {
        if !self.complete {
            self.holds.set_pass_needed(true);
        }
    }
}

/// A place in a listing of the graph.
#[derive(Clone, Default)]
pub struct Cursor(Option<Key>);

impl Pass {
    pub fn open(step: &mut Step<'_>) -> Result<Self> {
        if step.tables.passes.count() >= PASSES_MAX {
            return Err(Refusal::CollectorBusy.into());
        }
        let id = PassId(step.fresh_number()?);
        let holds = step.holds().clone();
        holds.set_pass_needed(false);
        Ok(Self {
            id,
            indices: step.totals().indices,
            _open: step.tables.passes.open(id),
            holds,
            complete: false,
        })
    }

    /// The next few indices that are older than the pass, in order. `None` at the end.
    pub fn indices(
        &self,
        step: &mut Step<'_>,
        cursor: &mut Cursor,
    ) -> Result<Option<Vec<ObjectId>>> {
        let from = cursor.0.clone().unwrap_or(graph_key(ObjectId::ROOT, Field::Main));
        let keys =
            step.gather(&from, 1, BATCH, |key, _| Ok(Parts::of(key).map(|p| (p.object, p.field))))?;
        let keys = keys.into_iter().flatten().take_while(|(index, _)| index.0 < self.id.0);
        let Some((last, _)) = keys.clone().last() else { return Ok(None) };
        cursor.0 = Some(graph_key(last.next(), Field::Main));
        Ok(Some(keys.filter(|(_, field)| *field == Field::Main).map(|(index, _)| index).collect()))
    }

    /// The root, and the indices that are held or noted.
    pub fn roots(&self, step: &mut Step<'_>) -> Result<Vec<ObjectId>> {
        let mut roots = self.holds.held_indices();
        roots.extend(step.tables.passes.noted(self.id)?.iter().chain([&ObjectId::ROOT]));
        roots.sort_unstable();
        roots.dedup();
        Ok(roots)
    }
}

/// The next few indices to which `index` has edges. The cursor is reset when there are no more.
pub fn successors(
    step: &mut Step<'_>,
    index: ObjectId,
    cursor: &mut Cursor,
) -> Result<Vec<ObjectId>> {
    Ok(successors_of_each(step, &[index], cursor)?.into_iter().flatten().collect())
}

/// The successors of the first few `indices`, with `None` after those of each. Indices that ascend
/// closely share one scan. The cursor is a place in the list of the first that has not ended.
pub fn successors_of_each(
    step: &mut Step<'_>,
    indices: &[ObjectId],
    cursor: &mut Cursor,
) -> Result<Vec<Option<ObjectId>>> {
    /// Beyond this many records of other indices, a new search is quicker.
    const GAP_MAX: usize = 8;
    let ascending = indices[..indices.len().min(BATCH)].chunk_by(|a, b| a < b).next();
    let Some(mut rest) = ascending else { return Ok(Vec::new()) };
    let from = cursor.0.clone().unwrap_or(graph_key(rest[0], Field::Edge));
    let (mut found, mut gap, mut next) = (Vec::new(), 0, None);
    let mut reached_the_end = true;
    step.raw_scan(&from, 1, |key, value| {
        let Some(Parts { object, field, .. }) = Parts::of(key) else {
            return Ok(ControlFlow::Continue(()));
        };
        while rest.first().is_some_and(|&index| index < object) {
            (rest, gap) = (&rest[1..], 0);
            found.push(None);
        }
        if rest.first() == Some(&object) && field == Field::Edge {
            found.push(Some(decode(payload(value)?)?));
            next = (found.len() >= BATCH).then(|| Key::from(key).successor());
        } else {
            gap += 1;
        }
        reached_the_end =
            !rest.is_empty() && next.is_none() && (gap <= GAP_MAX || found.is_empty());
        Ok(if reached_the_end { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    if reached_the_end {
        found.extend(rest.iter().map(|_| None));
    }
    cursor.0 = next;
    Ok(found)
}

impl Cursor {
    pub fn is_reset(&self) -> bool {
        self.0.is_none()
    }
}

/// Where a condemned set meets other servers.
#[derive(Default, borsh::BorshSerialize, borsh::BorshDeserialize)]
pub struct Border {
    /// Its portals, each with the server that it leads to.
    pub portals: Vec<(ObjectId, MemberId)>,
    /// Those of other servers that lead into it.
    pub exports: Vec<Portal>,
}

/// The check of one proposal.
pub struct Trial {
    pub ballot: Option<TransactionId>,
    pass: Pass,
    _exclusive: Arc<()>,
    proposed: Vec<ObjectId>,
    /// Which of the proposed are still members.
    members: BitVec,
    /// How many of the proposed have been examined, and the last edge seen of the next.
    examined: (usize, EdgeId),
    /// How many have been marked with the pass, if they are members.
    marked: usize,
    /// Former members whose marks and edges have yet to be dealt with.
    spared: Vec<(usize, Cursor)>,
}

impl Trial {
    /// Fails, and hands the pass back, while another trial or its verdict is in progress.
    pub fn begin(
        store: &Store,
        pass: Pass,
        mut proposed: Vec<ObjectId>,
    ) -> Result<Self, Box<(Pass, Vec<ObjectId>)>> {
        let exclusive = Arc::new(());
        if !proposed.is_empty() {
            let Locked { state, tables } = &mut *store.engine.lock();
            if state.totals().verdict.is_some() || !tables.passes.begin_trial(&exclusive) {
                return Err(Box::new((pass, proposed)));
            }
        }
        proposed.retain(|index| index.0 < pass.id.0 && *index != ObjectId::ROOT);
        proposed.sort_unstable();
        proposed.dedup();
        let members = BitVec::repeat(true, proposed.len());
        let (examined, spared) = Default::default();
        Ok(Self {
            ballot: None,
            pass,
            _exclusive: exclusive,
            proposed,
            members,
            examined,
            marked: 0,
            spared,
        })
    }

    /// Does a small part of the check. At the end, returns how many indices were condemned.
    pub fn step(&mut self, store: &Store) -> Result<Option<u64>> {
        if let Some((place, cursor)) = self.spared.pop() {
            self.follow_spared(store, place, cursor)?;
        } else if self.examined.0 < self.proposed.len() {
            self.examine(store)?;
        } else if let Some(gap) = self.members[self.marked..].first_one() {
            store.run(|step| mark(step, self.proposed[self.marked + gap], self.pass.id))?;
            self.marked += gap + 1;
        } else {
            return self.conclude(store);
        }
        Ok(None)
    }

    /// For a trial that has ended. Its set can gain no edge while it is pledged.
    pub fn border(&self, store: &Store) -> Result<Border> {
        let mut border = Border::default();
        for index in self.members.iter_ones().map(|place| self.proposed[place]) {
            let (destination, edges) = store.run(|step| {
                Ok((
                    portal::destination(step, index)?,
                    edge::edges_to(step, index, EdgeId::default(), usize::MAX)?,
                ))
            })?;
            border.portals.extend(destination.map(|member| (index, member)));
            border.exports.extend(edges.iter().filter_map(Portal::of));
        }
        Ok(border)
    }

    fn member(&self, index: ObjectId) -> Option<usize> {
        self.proposed.binary_search(&index).ok().filter(|&place| self.members[place])
    }

    fn spare(&mut self, index: ObjectId) {
        if let Some(place) = self.member(index) {
            self.members.set(place, false);
            self.spared.push((place, Cursor::default()));
        }
    }

    fn examine(&mut self, store: &Store) -> Result<()> {
        let (place, after) = self.examined;
        let index = self.proposed[place];
        let edges = store.run(|step| {
            let is_index = object::find(step, index)?.is_some_and(|attr| attr.is_index());
            let candidate = self.members[place] && is_index && !store.engine.holds.is_held(index);
            candidate.then(|| edge::edges_to(step, index, after, BATCH)).transpose()
        })?;
        self.examined = (place + 1, EdgeId::default());
        let is_inside = |edge: &Edge| {
            self.member(edge.index).is_some()
                || (self.ballot.is_some() && Portal::of(edge).is_some())
        };
        match edges.filter(|edges| edges.iter().all(is_inside)) {
            Some(edges) if edges.len() == BATCH => self.examined = (place, edges[BATCH - 1].id),
            Some(_) => {}
            None => self.spare(index),
        }
        Ok(())
    }

    fn follow_spared(&mut self, store: &Store, place: usize, cursor: Cursor) -> Result<()> {
        let index = self.proposed[place];
        let (targets, cursor) = store.run(|step| {
            if place < self.marked && cursor.is_reset() {
                mark(step, index, PassId::default())?;
            }
            let mut cursor = cursor.clone();
            Ok((successors(step, index, &mut cursor)?, cursor))
        })?;
        self.spared.extend((!cursor.is_reset()).then_some((place, cursor)));
        targets.into_iter().for_each(|target| self.spare(target));
        Ok(())
    }

    fn conclude(&mut self, store: &Store) -> Result<Option<u64>> {
        let count = self.members.count_ones() as u64;
        let noted: Vec<_> = store.run(|step| {
            if count == 0 {
                return Ok(Vec::new());
            }
            // Nothing may fail once the notes have been taken.
            step.begin_change()?;
            if let Some(ballot) = self.ballot
                && step
                    .tables
                    .passes
                    .noted(self.pass.id)?
                    .iter()
                    .all(|&index| self.member(index).is_none())
            {
                prepare::prepare(step, ballot, PreparedAction::Verdict)?;
            }
            let notes = std::mem::take(step.tables.passes.noted(self.pass.id)?);
            let noted: Vec<_> =
                notes.into_iter().filter(|&index| self.member(index).is_some()).collect();
            if noted.is_empty() {
                step.totals_mut()?.verdict = Some(self.pass.id);
                step.tables.is_starved = false;
                store.engine.holds.revisit(ObjectId::ROOT);
                store.engine.signals.reclaim.raise(true);
            }
            Ok(noted)
        })?;
        self.pass.complete = noted.is_empty();
        store.state().events_mut().verdicts += u64::from(self.pass.complete);
        let mut noted = noted;
        noted.sort_unstable();
        noted.into_iter().for_each(|index| self.spare(index));
        Ok(self.pass.complete.then_some(count))
    }
}

/// Overwrites an index's mark in place, so that a trial takes no space even in a full store.
fn mark(step: &mut Step<'_>, index: ObjectId, pass: PassId) -> Result<()> {
    let key = graph_key(index, Field::Main);
    if step.get_bytes(&key)?.is_some() { step.put(key, &pass, &[]) } else { Ok(()) }
}
