//! Making a fork, and finding the forks that exist.
//!
//! Making one takes a [`Plan`], which finds the other forks that the source holds, and then a
//! single step that writes a few records.

use crate::base::error::{Refusal, Result};
use crate::base::object_path::ObjectPath;
use crate::base::units::{DraftId, Instant, ObjectId};
use crate::engine::placement;
use crate::features::diff::changed;
use crate::features::diff::state::TreeState;
use crate::features::gc::collector::{self, Cursor};
use crate::format::attr::Kind;
use crate::format::edge::Edge;
use crate::format::fork::{Fork, Stage};
use crate::format::key::{Field, Key, Space, object_of};
use crate::format::totals::SweepCause;
use crate::mvcc::instants;
use crate::mvcc::past_records::request_sweep;
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::objects::linking::Linking;
use crate::objects::{fork, index, object, paths, portal};
use crate::store::handle::Store;
use crate::tables::forks::DEPTH_MAX;
use std::ops::Range;

/// How many other forks one step of a plan looks at.
const FORKS_PER_STEP: usize = if cfg!(test) { 2 } else { 128 };

/// What a client can learn about a fork.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ForkInfo {
    /// The index that clients see as the fork.
    pub top: ObjectId,
    /// The index that it is a copy of, which may be gone.
    pub origin: ObjectId,
    /// The instant at which it copied that.
    pub at: Instant,
    /// When it was made.
    pub born: Instant,
    /// The view of the fork before its changes: as it was made, or as it was last merged.
    pub base: View,
}

impl ForkInfo {
    pub(crate) fn new(fork: &Fork) -> Self {
        let base = View::Past(fork.base, RetainedBy::Draft(DraftId(fork.top().0)));
        Self { top: fork.top(), origin: fork.origin, at: fork.at, born: fork.born, base }
    }
}

/// The fork that `object` is in, if any. A fork's top is in that fork.
pub fn enclosing(step: &mut Step<'_>, object: ObjectId) -> Result<Option<ForkInfo>> {
    // A merge moves the base only as its commit ends.
    step.tables.drafts.await_large()?;
    let Some(fork) = fork::enclosing(step, object)?.filter(|fork| fork.stage == Stage::Live) else {
        return Ok(None);
    };
    Ok(portal::destination(step, fork.top())?.is_none().then(|| ForkInfo::new(&fork)))
}

/// The top of the fork that `object` is in, if any. Unlike [`enclosing`], this never waits for a
/// commit.
pub fn top_above(step: &mut Step<'_>, object: ObjectId) -> Result<Option<ObjectId>> {
    Ok(fork::enclosing(step, object)?.map(|fork| fork.top()))
}

/// Whether a fork was still as at its base at the instant `at`. This blocks.
pub fn was_unchanged(store: &Store, fork: &ForkInfo, at: Instant) -> Result<bool> {
    let View::Past(base, _) = fork.base else { return Ok(false) };
    for object in
        changed::objects(store, fork.top, &(base..at.min(Instant::NEVER.previous())), &mut || true)?
    {
        let around =
            store.run(|step| step.within(fork.base, |step| fork::enclosing(step, object)))?;
        if around.is_some_and(|around| around.top() == fork.top) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The tops of all forks, including any that have been deleted and are still in use.
pub fn tops(step: &Step<'_>) -> Vec<ObjectId> {
    let live = step.tables.forks.from(ObjectId::FORKED).filter(|fork| fork.stage == Stage::Live);
    live.map(Fork::top).collect()
}

/// A fork that is ready to be made.
#[derive(Clone, Debug)]
pub struct Plan {
    origin: ObjectId,
    source: View,
    /// The numbers of the other forks that the source holds.
    inner: Range<ObjectId>,
    pays: bool,
}

impl Plan {
    /// Plans a copy of the index `origin` as `source` shows it. That must be a view of the past,
    /// which the caller retains until the fork is made. For the present, use the basis of a
    /// transaction. This blocks.
    pub fn new(store: &Store, source: View, origin: ObjectId) -> Result<Self> {
        let View::Past(at, _) = source else { return Err(Refusal::Gone.into()) };
        // A fork inherits extents, so the source's pages must all have blocks.
        placement::place(&store.engine, None).map(drop)?;
        let around = store.run(|step| step.within(source, |step| fork::enclosing(step, origin)))?;
        let (mut held, mut from) = (Vec::from_iter(around), Some(ObjectId::FORKED));
        while let Some(first) = from {
            from = store.run(|step| {
                step.enter(source)?;
                let forks =
                    Vec::from_iter(step.tables.forks.from(first).take(FORKS_PER_STEP).copied());
                for fork in forks.iter().filter(|fork| fork.life().contains(&at)) {
                    if step.is_in_tree(origin, fork.top())? {
                        held.push(*fork);
                    }
                }
                Ok(forks.last().map(|last| last.range().end))
            })?;
        }
        let start = held.iter().map(|fork| fork.first).min().unwrap_or_default();
        let end = held.iter().map(|fork| fork.range().end).max().unwrap_or_default();
        Ok(Self { origin, source, inner: start..end, pays: false })
    }

    /// Has the fork's account go on paying for what it deletes from the source, since the fork
    /// keeps that alive. Use this for a user who must not escape a quota.
    #[must_use]
    pub fn paying(self) -> Self {
        Self { pays: true, ..self }
    }

    /// The path of an index of the source that has moved to another member, if there is one. The
    /// fork would leave it out. In a member of a cluster, this reads every index of the source.
    pub fn moved_away(&self, store: &Store) -> Result<Option<ObjectPath>> {
        let mut pending = Vec::from_iter(store.run(portal::is_enabled)?.then_some(self.origin));
        while let Some(index) = pending.pop() {
            for below in self.indices_in(store, index)? {
                let found = store.run(|step| {
                    step.enter(self.source)?;
                    let attr = object::find(step, below)?
                        .filter(|attr| attr.home().is_some_and(|home| home.index == index));
                    attr.map(|attr| {
                        attr.class
                            .is_portal()
                            .then(|| paths::path_to(step, self.origin, below))
                            .transpose()
                    })
                    .transpose()
                })?;
                match found {
                    Some(Some(path)) => return Ok(Some(path)),
                    is_home => pending.extend(is_home.map(|_| below)),
                }
            }
        }
        Ok(None)
    }

    /// The indices that an index has edges to. The collector's graph has those without the files,
    /// but only for the present, and not for what forks inherit.
    fn indices_in(&self, store: &Store, index: ObjectId) -> Result<Vec<ObjectId>> {
        if index.is_forked() || !matches!(self.source, View::Past(_, RetainedBy::Draft(_))) {
            let edges = TreeState::new(store, self.source, None).list(index)?;
            return Ok(edges.iter().filter(|edge| edge.is_home).map(|edge| edge.target).collect());
        }
        let (mut found, mut cursor) = (Vec::new(), Cursor::default());
        loop {
            let more;
            (more, cursor) = store.run(|step| {
                let mut cursor = cursor.clone();
                Ok((collector::successors(step, index, &mut cursor)?, cursor))
            })?;
            found.extend(more);
            if cursor.is_reset() {
                return Ok(found);
            }
        }
    }

    /// Makes the fork under `name` in `index`. It is charged to the account of that index. Fails
    /// with `TooManyEdges` beyond [`DEPTH_MAX`], and with `TooLarge` if there are no numbers left
    /// for its objects.
    pub fn create(&self, step: &mut Step<'_>, index: ObjectId, name: &[u8]) -> Result<ForkInfo> {
        let View::Past(at, retained_by) = self.source else { return Err(Refusal::Gone.into()) };
        step.tables.drafts.await_large()?;
        if step.draft().is_some() {
            return Err(Refusal::CROSSES_FORK.into());
        } else if !step.state().is_read_only() {
            step.require_newest_format()?;
        }
        match step.within(self.source, |step| object::attr(step, self.origin))? {
            attr if attr.class.is_portal() => return Err(Refusal::REMOTE.into()),
            attr if !attr.is_index() => return Err(Refusal::NotIndex.into()),
            _ => {}
        }
        let edge = index::new_edge(step, index, name, ObjectId::default(), Kind::Index)?;
        let (born, ordinary) = (step.instant()?, step.totals().next_number.0);
        let inner = (self.inner.start, self.inner.end.0 - self.inner.start.0);
        let fork = Fork {
            first: allocate(step, ordinary + inner.1)?,
            ordinary,
            inner,
            origin: self.origin,
            at,
            hides_scratch: matches!(retained_by, RetainedBy::History | RetainedBy::Version(_)),
            born,
            base: born,
            account: object::attr(step, index)?.account,
            kept_bytes: self.pays.then_some(0),
            stage: Stage::Live,
        };
        if step.tables.forks.depth_of(&fork) > DEPTH_MAX {
            return Err(Refusal::TooManyEdges.into());
        }
        step.save_fork(fork)?;
        object::update(step, fork.top(), |attr, _| {
            attr.upkeep.inherited.get_or_insert_default().is_counted = true;
            Ok(())
        })?;
        let edge = Edge { target: fork.top(), is_home: true, ..edge };
        edge.add_to_index(step)?;
        edge.update_target(step, 1)?;
        // This may be a part of another fork that has been charted, and will not be again.
        if fork::enclosing(step, index)?.is_some() {
            edge.chart_if_forked(step)?;
        }
        // What the fork replaces must move to the past, since it is part of the base.
        instants::make_instant(step)?;
        if !matches!(retained_by, RetainedBy::Draft(_)) {
            // The source has past records that are not marked as pinned yet, and may be in a fork
            // that has ended.
            step.tables.write()?.forks.needs.clear();
            request_sweep(step, SweepCause::Thinning)?;
        }
        Ok(ForkInfo::new(&fork))
    }
}

/// Finds `count` numbers that nothing uses. It goes on from the last range and then wraps round, so
/// that numbers are reused as late as possible.
fn allocate(step: &mut Step<'_>, count: u64) -> Result<ObjectId> {
    let next_key = Fork::key(ObjectId::default());
    for mut first in [step.get(&next_key)?.unwrap_or_default(), ObjectId::FORKED] {
        first = first.clamp(ObjectId::FORKED, ObjectId::MAX);
        while first.0 + count <= ObjectId::MAX.0 {
            let end = ObjectId(first.0 + count);
            match end_of_first_user(step, &(first..end))? {
                Some(after) => first = after,
                None => return step.put(next_key, &end, &[]).map(|()| first),
            }
        }
    }
    Err(Refusal::TooLarge.into())
}

/// The number after a fork or a record that uses some of `numbers`, if any does.
fn end_of_first_user(step: &mut Step<'_>, numbers: &Range<ObjectId>) -> Result<Option<ObjectId>> {
    let forks = &step.tables.forks;
    let fork = forks.of(numbers.start).or(forks.from(numbers.start).next().copied());
    if let Some(fork) = fork.filter(|fork| fork.first < numbers.end) {
        return Ok(Some(fork.range().end));
    }
    for space in [Space::Object, Space::Past, Space::Mask, Space::Loan, Space::Fork] {
        let first = step
            .gather(&Key::new(space, numbers.start, Field::Main), 1, 1, |key, _| object_of(key))?;
        if let Some(user) = first.first().filter(|user| numbers.contains(user)) {
            return Ok(Some(user.next()));
        }
    }
    Ok(None)
}
