//! Runs a merge: plans it, and then carries the plan out in a draft.
//!
//! All the names that go or move are taken away first, so the order in which the others are given
//! cannot matter. In between, the draft is not a tree, and nobody else sees it.

use crate::base::error::{Error, Refusal, Result};
use crate::base::proceed::Proceed;
use crate::base::units::{Instant, ObjectId, Slot, Timestamp};
use crate::features::diff::changes::{Change, Diff};
use crate::features::diff::contents::Properties;
use crate::features::forks::create::ForkInfo;
use crate::features::merge::combine::{Bytes, Combined};
use crate::features::merge::options::{Outcome, Prefer, Report, Runner};
use crate::features::merge::origin::Origin;
use crate::features::merge::plan::{Action, Plan, Target};
use crate::features::transactions::draft::Draft;
use crate::features::tree_copy::filling;
use crate::features::tree_copy::options::Guard;
use crate::format::attr::{Kind, Meta, Template};
use crate::format::edge::Edge;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::fork::{self, Note};
use crate::objects::linking::Linking;
use crate::objects::queue::ReclaimCause;
use crate::objects::{edge, file, index, object, xattr};
use crate::store::handle::Store;
use foldhash::HashMap;

/// How many bytes of merged text one step writes.
const BYTES_PER_STEP: usize = 256 << 10;

/// Applies the changes of the fork whose top is `top` to its origin, in `draft`, which is a new
/// transaction. Its commit also makes the fork's present state its base. Fails with `NotFound` if
/// the fork or its origin is gone. This blocks.
pub fn merge<R: Runner>(
    store: &Store,
    runner: &mut R,
    draft: &Draft,
    top: ObjectId,
    prefer: Option<Prefer>,
    proceed: Proceed<'_>,
) -> Outcome<Report, R> {
    let (now, View::Past(at, _)) = (draft.basis(), draft.basis()) else {
        return Err(Error::from(Refusal::Gone).into());
    };
    let fork = store.run(|step| {
        step.tables.drafts.await_large()?;
        let fork = step.tables.forks.with_top(top).ok_or(Refusal::NotFound)?;
        // Another merge has committed since the draft began.
        if fork.base > at { Err(Refusal::Gone.into()) } else { Ok(fork) }
    })?;
    let mut diff =
        Diff::new(store, (ForkInfo::new(&fork).base, Some(top)), (now, Some(top)), proceed)?;
    for (view, index, path) in diff.indices()? {
        runner.run(&path, |step, guard| step.within(view, |step| guard.read(step, index)))?;
    }
    let mut plan =
        Plan::new(diff, Origin::new(store, fork, now), prefer == Some(Prefer::Fork), proceed)?;
    plan.settle(proceed)?;
    if plan.conflicts.is_empty() || prefer.is_some() {
        let mut applier =
            Applier { runner, store, draft: draft.view(), now, made: HashMap::default() };
        applier.apply(&mut plan)?;
        applier.record(&plan, at)?;
    }
    let mut changes = plan.diff.changes;
    changes.retain(Change::is_visible);
    Ok(Report { changes, conflicts: plan.conflicts.into_iter().collect(), left_out: plan.left_out })
}

struct Applier<'a, R> {
    runner: &'a mut R,
    store: &'a Store,
    draft: View,
    /// The view that the draft is based on.
    now: View,
    /// The copy of each object of the fork that has got one.
    made: HashMap<ObjectId, ObjectId>,
}

impl<R: Runner> Applier<'_, R> {
    /// Runs a step in the draft.
    fn run<T>(
        &mut self,
        path: &[u8],
        mut work: impl FnMut(&mut Step<'_>, &mut R::Guard) -> Outcome<T, R>,
    ) -> Outcome<T, R> {
        let draft = self.draft;
        self.runner.run(path, |step, guard| step.within(draft, |step| work(step, guard)))
    }

    /// The number of an object of the origin. `None` if it has not been made yet.
    fn id(&self, target: Target) -> Option<ObjectId> {
        match target {
            Target::Existing(id) => Some(id),
            Target::New(object) => self.made.get(&object).copied(),
        }
    }

    fn apply(&mut self, plan: &mut Plan<'_>) -> Outcome<(), R> {
        let mut actions = Vec::from_iter(
            std::mem::take(&mut plan.actions).into_iter().filter(|action| !action.is_dropped),
        );
        self.check_access(plan, &actions)?;
        for action in &actions {
            let Some(edge) = &action.from else { continue };
            self.run(&action.path, |step, guard| {
                // This read makes the commit fail if someone has changed the name meanwhile.
                index::lookup(step, edge.index, &edge.name)?;
                guard.remove(step, edge)?;
                if action.must_be_empty {
                    edge::edges(step, edge.target, Slot::default(), 1)?;
                }
                Ok(edge.remove_from_index(step)?)
            })?;
        }
        // A new index comes before its entries, and before the stubs for it.
        let is_stub = |action: &Action| action.kind == Kind::Index && !action.is_home;
        let mut made = Vec::new();
        let mut pending = Vec::from_iter(actions.iter());
        pending.sort_by_key(|action| (is_stub(action), &action.path));
        while !pending.is_empty() {
            let waiting = pending.len();
            for action in std::mem::take(&mut pending) {
                match action.to.as_ref().map(|(index, _)| self.id(*index)) {
                    Some(Some(index)) => made.extend(self.give_name(plan, action, index)?),
                    Some(None) => pending.push(action),
                    None => {}
                }
            }
            if pending.len() == waiting {
                return Err(Error::from(Refusal::HomeCycle).into());
            }
        }
        // These reads make the commit fail if someone's rename has meanwhile closed a cycle of
        // homes.
        for action in actions.iter().filter(|action| action.is_home && action.from.is_some()) {
            if let Some((index, moved)) = action
                .to
                .as_ref()
                .and_then(|(index, _)| self.id(*index))
                .zip(self.id(action.target))
            {
                self.run(&action.path, |step, _| Ok(index::check_home(step, index, moved)?))?;
            }
        }
        // Only now are the link counts lowered, since an object may have got another name.
        actions.retain(|action| {
            action.from.as_ref().is_some_and(|edge| {
                action.to.is_none() || action.target != Target::Existing(edge.target)
            })
        });
        for (action, edge) in
            actions.iter().filter_map(|action| Some((action, action.from.as_ref()?)))
        {
            self.run(&action.path, |step, _| {
                let is_home = object::attr(step, edge.target)?
                    .home()
                    .is_some_and(|home| home.edge == edge.id);
                Ok(Edge { is_home, ..edge.clone() }.release_target(step, ReclaimCause::Dropped)?)
            })?;
        }
        for (target, (combined, path)) in &plan.contents {
            if let Target::Existing(id) = *target {
                self.fill(id, combined, path, false)?;
            }
        }
        // An index gets its mode and times last, because its entries need and change them.
        made.iter().rev().try_for_each(|(id, combined, path)| self.fill(*id, combined, path, true))
    }

    /// Checks that the user may walk to everything in the origin that the plan changes.
    fn check_access(&mut self, plan: &mut Plan<'_>, actions: &[Action]) -> Outcome<(), R> {
        let mut indices = Vec::new();
        for action in actions {
            indices.extend(action.from.as_ref().map(|edge| edge.index));
            indices.extend(action.to.as_ref().and_then(|(index, _)| self.id(*index)));
        }
        for id in plan.contents.keys().filter_map(|target| self.id(*target)) {
            indices.extend(plan.origin.edges_to(id)?.first().map(|edge| edge.index));
        }
        let (mut seen, now) = (foldhash::HashSet::default(), self.now);
        while let Some(index) = indices.pop() {
            if seen.insert(index) {
                let place = plan.origin.state.place(index)?;
                let path = place.as_ref().map_or(&[][..], |place| &place.path);
                self.runner
                    .run(path, |step, guard| step.within(now, |step| guard.read(step, index)))?;
                indices.extend(place.map(|place| place.edge.index));
            }
        }
        Ok(())
    }

    /// Gives the name of an action, in `index`. If that makes an index, it returns what that has
    /// yet to be filled with.
    fn give_name(
        &mut self,
        plan: &Plan<'_>,
        action: &Action,
        index: ObjectId,
    ) -> Outcome<Option<(ObjectId, Combined, Vec<u8>)>, R> {
        let Some((parent, name)) = &action.to else { return Ok(None) };
        let check = |step: &mut Step<'_>, guard: &mut R::Guard| {
            if let Target::Existing(_) = parent { guard.change(step, index) } else { Ok(()) }
        };
        if let Some(id) = self.id(action.target) {
            self.run(&action.path, |step, guard| {
                check(step, guard)?;
                Ok(link(step, action, index, name, id)?)
            })?;
            return Ok(None);
        }
        let Target::New(object) = action.target else { return Ok(None) };
        let combined = match plan.contents.get(&action.target) {
            Some((combined, _)) => combined.clone(),
            None => Combined::copy_of(self.store, (self.now, object))?,
        };
        let attr = combined.properties.attr;
        let id = self.run(&action.path, |step, guard| {
            check(step, guard)?;
            let Meta { mode, flags, uid, gid, .. } = guard.meta(&attr, None)?.unwrap_or(attr.meta);
            let template = Template { kind: attr.kind, mode, flags, uid, gid, device: attr.device };
            let (edge, _) = index::create(step, index, name, &template)?;
            if attr.is_index() && !action.is_home {
                index::unhome(step, edge.clone())?;
            }
            Ok(edge.target)
        })?;
        self.made.insert(object, id);
        if attr.is_index() {
            return Ok(Some((id, combined, action.path.clone())));
        }
        let mut combined = combined;
        if action.from.is_some() {
            combined.properties.attr.meta.mtime = Timestamp::now();
        }
        self.fill(id, &combined, &action.path, true).map(|()| None)
    }

    /// Gives an object of the origin its merged bytes and properties. New bytes get the present
    /// time, so that `make` sees that they are newer than what was built from the old ones.
    fn fill(
        &mut self,
        id: ObjectId,
        combined: &Combined,
        path: &[u8],
        is_new: bool,
    ) -> Outcome<(), R> {
        let Properties { attr: wanted, xattrs } = &combined.properties;
        let own = if is_new { None } else { Some(Properties::of(self.store, (self.now, id))?) };
        if wanted.kind != Kind::Index
            && !matches!(combined.bytes, Bytes::Of((_, source)) if source == id)
        {
            if !is_new {
                self.run(path, |step, guard| guard.change(step, id))?;
            }
            self.write_bytes(id, &combined.bytes, path)?;
        }
        if own.as_ref().is_some_and(|own| own.is_like(&combined.properties)) {
            return Ok(());
        }
        let had = own.map(|own| own.xattrs).unwrap_or_default();
        let removed = had
            .iter()
            .filter(|(name, _)| xattrs.iter().all(|(kept, _)| kept != name))
            .map(|(name, _)| (name, None));
        for (name, value) in removed.chain(
            xattrs
                .iter()
                .filter(|xattr| !had.contains(xattr))
                .map(|(name, value)| (name, Some(&value[..]))),
        ) {
            self.run(path, |step, guard| match guard.may_set_xattr(name) {
                true => Ok(xattr::set(step, id, name, value)?),
                false if is_new => Ok(()),
                false => Err(R::not_permitted()),
            })?;
        }
        self.run(path, |step, guard| {
            let now = object::attr(step, id)?;
            let mut meta =
                guard.meta(wanted, (!is_new).then_some(&now))?.ok_or_else(R::not_permitted)?;
            if !is_new {
                (meta.atime, meta.mtime) = (now.meta.atime, now.meta.mtime);
            }
            let is_kept =
                now.class.portable() == wanted.class.portable() || (now.is_sealed() && !is_new);
            let class = if is_kept { now.class } else { wanted.class.portable() };
            object::update(step, id, |attr, time| {
                (attr.meta, attr.class, attr.ctime) = (meta, class, time);
                Ok(())
            })?;
            Ok(())
        })
    }

    fn write_bytes(&mut self, file: ObjectId, bytes: &Bytes, path: &[u8]) -> Outcome<(), R> {
        let (view, source) = match bytes {
            Bytes::Of(source) => *source,
            Bytes::Text(text) => {
                // The result shows some of the old lines, so the user must be able to read them.
                self.run(path, |step, guard| {
                    guard.read(step, file)?;
                    Ok(file::truncate(step, file, 0)?)
                })?;
                return text
                    .chunks(BYTES_PER_STEP)
                    .zip((0..).step_by(BYTES_PER_STEP))
                    .try_for_each(|(chunk, offset)| {
                        self.run(path, |step, _| Ok(file::write(step, file, offset, chunk)?))
                    });
            }
        };
        let mut pages = self.run(path, |step, guard| {
            let attr = step.within(view, |step| {
                guard.read(step, source).and_then(|()| Ok(object::attr(step, source)?))
            })?;
            filling::begin_copy(step, (view, source), &attr, file)?;
            Ok((attr.pages > 0).then_some(0))
        })?;
        while let Some(first) = pages {
            pages = self
                .run(path, |step, _| Ok(filling::share_some(step, (view, source), file, first)?))?;
        }
        Ok(())
    }

    /// Has the commit record the counterparts that the merge has made or found, and the new base.
    fn record(&mut self, plan: &Plan<'_>, at: Instant) -> Outcome<(), R> {
        let first = plan.origin.fork.first;
        let mut notes = vec![Note::Base { first, at }];
        for (&object, &target) in &plan.targets {
            if let Some(copy) = self.id(target)
                && plan.origin.counterpart(object)? != Some(copy)
            {
                notes.push(Note::Counterpart { first, object, copy });
            }
        }
        notes.chunks(16).try_for_each(|notes| {
            self.run(&[], |step, _| {
                Ok(notes.iter().try_for_each(|note| fork::propose_note(step, note))?)
            })
        })
    }
}

/// Gives an object that exists the name of an action. An edge that is moved keeps its id.
fn link(
    step: &mut Step<'_>,
    action: &Action,
    index: ObjectId,
    name: &[u8],
    id: ObjectId,
) -> Result<()> {
    let Some(edge) = action.from.as_ref().filter(|edge| edge.target == id) else {
        let edge = index::attach(step, index, name, id, None)?;
        let gets_home = action.is_home
            && id != ObjectId::ROOT
            && object::attr(step, id)?.home().is_none()
            && !index::is_within(step, index, id)?;
        return if gets_home { index::move_home(step, &edge) } else { Ok(()) };
    };
    fork::check_move(step, edge, index)?;
    let free = index::new_edge(step, index, name, id, edge.kind)?;
    let moved = Edge { index, name: free.name, slot: free.slot, ..edge.clone() };
    moved.add_to_index(step)?;
    moved.update_target(step, 0).map(drop)
}
