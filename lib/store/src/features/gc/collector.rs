//! The store's side of garbage collection. The collector reads the graph of indices during a
//! [`Pass`], and proposes a set of them as garbage. The store does not trust it, and checks the
//! proposal in a [`Trial`] while clients go on working.
//!
//! To *spare* an index is to drop it from the set. Those that remain at the end are *condemned* by
//! the *verdict*: the pass's number, written in the totals.
//!
//! Invariants: no condemned index is the root or is held, and no edge leads into the condemned set
//! from outside. That is so because:
//!
//! - each was examined after the pass opened, and had no holder and no edge from outside;
//! - the store notes each index that gains an edge or a holder during a pass, and those are spared;
//! - sparing an index spares every candidate that it has an edge to;
//! - the last look at the notes and the writing of the verdict are one atomic step.
//!
//! A trial that is part of a two-phase commit also lets exports lead into the set, and only
//! prepares its verdict. The coordinator may commit it if the portal of each such export is in the
//! prepared verdict of its own member.

use crate::base::encoding::decode;
use crate::base::error::{Refusal, Result};
use crate::base::units::{EdgeId, MemberId, ObjectId, PassId, TransactionId};
use crate::engine::shared::Locked;
use crate::features::gc::charting;
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, Parts, graph_key};
use crate::format::record::payload;
use crate::mvcc::prepare;
use crate::mvcc::step::Step;
use crate::objects::portal::{self, Portal};
use crate::objects::{edge, object};
use crate::store::handle::Store;
use crate::tables::holds::Holds;
use crate::tables::in_doubt::PreparedAction;
use bitvec::vec::BitVec;
use std::ops::ControlFlow;
use std::sync::Arc;

/// How many passes may be open at once. Each keeps its own notes in memory.
const PASSES_MAX: usize = 8;
/// Records read in one step. The simulator's graphs are small, and must still take several.
const BATCH: usize = if cfg!(test) { 3 } else { 256 };

/// Whether an index may have become unreachable since the last pass began.
pub fn pass_needed(store: &Store) -> bool {
    store.engine.holds.pass_needed()
}

/// How many times, since the store was opened, an index may have become unreachable, for example by
/// losing an edge or a holder.
pub fn losses(store: &Store) -> u64 {
    store.engine.holds.losses()
}

/// One walk of the graph by the collector. Until this is dropped, the store notes each index that
/// gains an edge or a holder, because the walk may have missed it.
pub struct Pass {
    /// Drawn from the same counter as object numbers, so an index with a lower number is older than
    /// the pass.
    id: PassId,
    /// How many indices there were when it opened.
    pub indices: u64,
    /// The store keeps notes for the pass while this lives.
    _open: Arc<()>,
    holds: Arc<Holds>,
    /// Whether a trial has run to its end. If not, dropping the pass asks for another.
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
    /// Begins a pass. Fails with `CollectorBusy` if too many are open.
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
            _open: step.tables.write()?.passes.open(id),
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
        let Some(&(last, _)) = keys.iter().flatten().last() else { return Ok(None) };
        let next = if last.may_predate(self.id.0) { last.next() } else { ObjectId::FORKED };
        cursor.0 = Some(graph_key(next, Field::Main));
        let older = keys
            .into_iter()
            .flatten()
            .filter(|(index, field)| *field == Field::Main && index.may_predate(self.id.0));
        Ok(Some(older.map(|(index, _)| index).collect()))
    }

    /// Where marking must start: the root, the indices that are held or have been noted, and those
    /// that are in an index which the graph lacks. Fails if the pass has gathered too many notes.
    pub fn roots(&self, step: &mut Step<'_>) -> Result<Vec<ObjectId>> {
        let mut roots = self.holds.held_indices();
        roots.extend(step.tables.write()?.passes.noted(self.id)?.iter().chain([&ObjectId::ROOT]));
        roots.extend(charting::uncharted_successors(step)?);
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

/// Like [`successors`], for the first few of `indices` at once. A `None` ends each index's list: if
/// 5 leads to 7 and 8, and 6 to nothing, `[5, 6]` gives `[Some(7), Some(8), None, None]`.
///
/// Call it again with the indices whose lists have not ended, and the same cursor, which holds the
/// place in the first of those lists. It is quickest if the indices ascend and are close together,
/// since they then share one scan.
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
    let mut keep_scanning = true;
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
        keep_scanning = !rest.is_empty() && next.is_none() && (gap <= GAP_MAX || found.is_empty());
        Ok(if keep_scanning { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    // The scan ran off the end of the graph, so the remaining indices have no more edges.
    if keep_scanning {
        found.extend(rest.iter().map(|_| None));
    }
    cursor.0 = next;
    Ok(found)
}

impl Cursor {
    /// Whether the cursor is at the start of a list, as it is when new and after a list has ended.
    pub fn is_reset(&self) -> bool {
        self.0.is_none()
    }
}

/// The edges between a condemned set and other members of the cluster.
#[derive(Default, borsh::BorshSerialize, borsh::BorshDeserialize)]
pub struct Border {
    /// The portals in the set, each with the member that it leads to.
    pub portals: Vec<(ObjectId, MemberId)>,
    /// The portals of other members that lead into the set.
    pub exports: Vec<Portal>,
}

/// The check of one set of indices that the collector has proposed as garbage.
pub struct Trial {
    /// The transaction id, if the trial is part of a two-phase commit across members. Set it before
    /// the first step. The verdict is then only prepared, and exports may lead into the set.
    pub ballot: Option<TransactionId>,
    pass: Pass,
    /// No other trial can begin while this lives, because an index has room for only one mark.
    _exclusive: Arc<()>,
    /// The proposed indices, sorted. A "place" is a position in this list.
    proposed: Vec<ObjectId>,
    /// For each place, whether that index is still a candidate, which means it has not been spared.
    candidates: BitVec,
    /// How many of the proposed have been examined, and the last edge seen of the next.
    examined: (usize, EdgeId),
    /// The candidates before this place have been marked with the pass's number.
    marked: usize,
    /// The places of spared indices whose marks have yet to be cleared and whose successors have
    /// yet to be spared. Each has a cursor in its list of successors.
    spared: Vec<(usize, Cursor)>,
}

impl Trial {
    /// Begins to check `proposed`, ignoring the root and any index that is newer than the pass.
    /// While another trial or its verdict is in progress, this fails and hands its arguments back.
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
        proposed.retain(|index| index.may_predate(pass.id.0) && *index != ObjectId::ROOT);
        proposed.sort_unstable();
        proposed.dedup();
        let candidates = BitVec::repeat(true, proposed.len());
        let (examined, spared) = Default::default();
        Ok(Self {
            ballot: None,
            pass,
            _exclusive: exclusive,
            proposed,
            candidates,
            examined,
            marked: 0,
            spared,
        })
    }

    /// Does a small part of the check. Returns `None` while there is more to do, and at the end how
    /// many indices were condemned.
    pub fn step(&mut self, store: &Store) -> Result<Option<u64>> {
        if let Some((place, cursor)) = self.spared.pop() {
            self.follow_spared(store, place, cursor)?;
        } else if self.examined.0 < self.proposed.len() {
            self.examine(store)?;
        } else if let Some(gap) = self.candidates[self.marked..].first_one() {
            store.run(|step| mark(step, self.proposed[self.marked + gap], self.pass.id))?;
            self.marked += gap + 1;
        } else {
            return self.conclude(store);
        }
        Ok(None)
    }

    /// The portals and exports of the condemned set. Call this once the trial has ended. The answer
    /// stays true, because the set can gain no edge while its verdict is prepared.
    pub fn border(&self, store: &Store) -> Result<Border> {
        let mut border = Border::default();
        for index in self.candidates.iter_ones().map(|place| self.proposed[place]) {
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

    /// The place of an index in `proposed`, if it is there and has not been spared.
    fn candidate_place(&self, index: ObjectId) -> Option<usize> {
        self.proposed.binary_search(&index).ok().filter(|&place| self.candidates[place])
    }

    /// Drops an index from the set, if it is a candidate, and queues its successors to be spared.
    fn spare(&mut self, index: ObjectId) {
        if let Some(place) = self.candidate_place(index) {
            self.candidates.set(place, false);
            self.spared.push((place, Cursor::default()));
        }
    }

    /// Looks at a few edges that lead to the next proposed index. Spares it if one comes from
    /// outside the set, if it is held, or if it is not an index at all.
    fn examine(&mut self, store: &Store) -> Result<()> {
        let (place, after) = self.examined;
        let index = self.proposed[place];
        let edges = store.run(|step| {
            let is_index = object::find(step, index)?.is_some_and(|attr| attr.is_index());
            let is_candidate =
                self.candidates[place] && is_index && !store.engine.holds.is_held(index);
            if !is_candidate || !charting::is_charted(step, index)? {
                return Ok(None);
            }
            let edges = edge::edges_to(step, index, after, BATCH)?;
            // Sparing follows the graph, so an edge that it lacks counts as one from outside.
            for edge in &edges {
                if !charting::is_charted(step, edge.index)? {
                    return Ok(None);
                }
            }
            Ok(Some(edges))
        })?;
        self.examined = (place + 1, EdgeId::default());
        let is_inside = |edge: &Edge| {
            self.candidate_place(edge.index).is_some()
                || (self.ballot.is_some() && Portal::of(edge).is_some())
        };
        match edges.filter(|edges| edges.iter().all(is_inside)) {
            Some(edges) if edges.len() == BATCH => self.examined = (place, edges[BATCH - 1].id),
            Some(_) => {}
            None => self.spare(index),
        }
        Ok(())
    }

    /// Clears the mark of a spared index, if it has one, and spares a few of its successors.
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

    /// Writes the verdict and returns the size of the set, unless a candidate has been noted. In
    /// that case it spares those that have, and returns `None`: the trial goes on.
    fn conclude(&mut self, store: &Store) -> Result<Option<u64>> {
        debug_assert!(self.spared.is_empty() && self.examined.0 == self.proposed.len());
        debug_assert!(self.candidates[self.marked..].not_any(), "a candidate has no mark");
        let count = self.candidates.count_ones() as u64;
        let mut noted: Vec<_> = store.run(|step| {
            if count == 0 {
                return Ok(Vec::new());
            }
            // A commit makes its notes only as it is applied.
            step.tables.drafts.await_large()?;
            // Taking the notes cannot be undone, so all that may fail comes before it.
            step.begin_change()?;
            if let Some(transaction) = self.ballot
                && step
                    .tables
                    .write()?
                    .passes
                    .noted(self.pass.id)?
                    .iter()
                    .all(|&index| self.candidate_place(index).is_none())
            {
                prepare::prepare(step, transaction, PreparedAction::Verdict)?;
            }
            let notes = std::mem::take(step.tables.write()?.passes.noted(self.pass.id)?);
            let noted: Vec<_> =
                notes.into_iter().filter(|&index| self.candidate_place(index).is_some()).collect();
            if noted.is_empty() {
                let is_candidate = |index| self.candidate_place(index).is_some();
                debug_assert!(
                    !step.holds().held_indices().into_iter().any(is_candidate),
                    "a held index is being condemned"
                );
                step.totals_mut()?.verdict = Some(self.pass.id);
                step.tables.write()?.is_starved = false;
                store.engine.holds.revisit(ObjectId::ROOT);
                store.engine.signals.reclaim.raise(true);
            }
            Ok(noted)
        })?;
        self.pass.complete = noted.is_empty();
        store.state().events_mut().verdicts += u64::from(self.pass.complete);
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
