//! Forks, differences and merges, as steps of a `World`.
//!
//! To the model a fork is a full copy. So all the other steps try forks too, with no more code.

use crate::base::error::{Error, Refusal, Result};
use crate::base::object_path::printable;
use crate::base::units::ObjectId;
use crate::features::diff::changes::{Change, Diff};
use crate::features::diff::state::{Entry, join};
use crate::features::forks::create::{self, ForkInfo, Plan};
use crate::features::merge::apply::merge;
use crate::features::merge::options::{Prefer, Runner};
use crate::features::transactions::draft::Draft;
use crate::format::attr::Class;
use crate::format::fork::Stage;
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::sim::drafts::Anyone;
use crate::sim::model::{Link, Model, Name, Object, TOPS};
use crate::sim::world::World;
use crate::store::handle::Store;
use std::collections::BTreeMap;
use std::rc::Rc;

/// The most objects that a fork may bring the model to.
const OBJECTS_MAX: usize = 70;

/// Each path that homes lead to from a top, with its object but not that one's entries. A stub has
/// `None`.
pub(super) type Flat = BTreeMap<Name, Option<Object>>;

pub(super) fn flatten(model: &Model, top: ObjectId) -> Flat {
    let (mut flat, mut pending) =
        (Flat::new(), vec![(Name::new(), Link { target: top, is_home: true })]);
    while let Some((path, link)) = pending.pop() {
        let object = &model.0[&link.target];
        let is_stub = object.is_index && !link.is_home;
        pending.extend(
            object.links.iter().filter(|_| !is_stub).map(|(name, link)| (join(&path, name), *link)),
        );
        flat.insert(
            path,
            (!is_stub).then(|| Object { links: BTreeMap::new(), ..Object::clone(object) }),
        );
    }
    flat
}

/// Whether every index that `top` leads to has its home below it.
fn is_closed(model: &Model, top: ObjectId) -> bool {
    let indices = model.below(top).into_iter().filter(|id| model.0[id].is_index).count();
    indices == flatten(model, top).values().flatten().filter(|object| object.is_index).count()
}

/// Panics unless the changes, applied to `old`, give `new`, and each of them is needed.
pub(super) fn check_changes(changes: &[Change], old: &Flat, new: &Flat) {
    let sources =
        changes.iter().filter_map(|change| Some((&change.old.as_ref()?.path[..], change)));
    let (sources, mut result) = (BTreeMap::from_iter(sources), Flat::new());
    for (path, object) in old {
        let slashes = (0..path.len()).filter(|&end| path[end] == b'/').chain([path.len()]);
        let above = slashes.rev().find_map(|end| Some((*sources.get(&path[..end])?, &path[end..])));
        let (path, is_modified) = match above {
            None => (path.clone(), false),
            Some((Change { new: None, .. }, rest)) => {
                assert!(rest.is_empty(), "a deletion is not listed");
                continue;
            }
            Some((change, rest)) => {
                ([change.path(), rest].concat(), change.is_modified && rest.is_empty())
            }
        };
        assert!(!is_modified || new[&path] != *object, "a modification changes nothing");
        assert!(
            result
                .insert(path.clone(), if is_modified { new[&path].clone() } else { object.clone() })
                .is_none()
        );
    }
    for added in changes.iter().filter(|change| change.old.is_none()) {
        assert!(
            result.insert(added.path().into(), new[added.path()].clone()).is_none(),
            "a name is added twice"
        );
    }
    assert!(result == *new, "these changes are wrong: {}", brief(changes));
}

/// Runs the steps of a merge with all rights.
pub(super) struct Unchecked<'a>(pub &'a Store);

impl Runner for Unchecked<'_> {
    type Guard = Anyone;

    fn run<T>(
        &mut self,
        _: &[u8],
        mut work: impl FnMut(&mut Step<'_>, &mut Anyone) -> Result<T>,
    ) -> Result<T> {
        self.0.run(|step| work(step, &mut Anyone))
    }

    fn not_permitted() -> Error {
        unreachable!("anyone may do anything")
    }
}

impl World {
    fn fork(&self) -> Result<()> {
        let (store, mut model) = (&self.store, self.model());
        let draft = store.run(|step| Draft::transaction(step, ObjectId::ROOT))?;
        let past = self.some_past(store)?.filter(|_| self.roll(3) == 0);
        let view = past.unwrap_or(draft.basis());
        let source =
            if past.is_some() { self.timeline.borrow().shown(view) } else { model.published() };
        if self.unless_erased(store, view, Model::read_in(store, view, []))?.is_none() {
            return Ok(());
        }
        let [origin, index] = [&source, &model].map(|model| {
            let indices =
                Vec::from_iter(model.reach([]).into_iter().filter(|id| model.0[id].is_index));
            self.rng.borrow_mut().choice(indices).unwrap()
        });
        let copied = source.below(origin);
        if copied.len() + model.reach([]).len() > OBJECTS_MAX {
            return Ok(());
        }
        let (plan, name) =
            (Plan::new(store, view, origin)?, format!("fork{}", draft.id()).into_bytes());
        // While it waits for room, its source may be given up to make some.
        let created = store.run(|step| plan.create(step, index, &name));
        let Some(ForkInfo { top, .. }) = self.unless_erased(store, view, created)? else {
            return Ok(());
        };
        let fork = store.tables().forks.with_top(top).unwrap();
        TOPS.with_borrow_mut(|tops| {
            // A crash may have lost a fork that had these numbers.
            tops.retain(|old| !fork.range().contains(old));
            tops.insert(top);
        });
        if past.is_none() {
            self.sources.borrow_mut().insert(top, model.clone());
        }
        for id in &copied {
            let mut copy = Object::clone(&source.0[id]);
            for link in copy.links.values_mut() {
                *link = Link {
                    target: fork.up(link.target).unwrap(),
                    is_home: link.is_home && link.target != origin,
                };
            }
            assert!(model.0.insert(fork.up(*id).unwrap(), Rc::new(copy)).is_none());
        }
        model.get_mut(index).links.insert(name, Link { target: top, is_home: true });
        self.advance(model);
        self.count(|c| &mut c.forks, 1);
        self.count(|c| &mut c.forks_of_the_past, past.is_some().into());
        self.count(|c| &mut c.forks_of_forks, copied.iter().any(|id| id.is_forked()).into());
        self.focus.set(Some(top));
        let changed = (0..self.roll(16)).try_for_each(|_| self.change_and_wait());
        self.focus.set(None);
        changed?;
        let fork = store.run(|step| create::enclosing(step, top))?.filter(|_| self.roll(2) == 0);
        fork.filter(|fork| self.model().reach([]).contains(&fork.origin))
            .map_or(Ok(()), |fork| self.merge(fork, 0))
    }

    /// Compares the tree of `top` in an earlier view with the present.
    fn diff(&self, view: View, top: ObjectId) -> Result<()> {
        let store = &self.store;
        let draft = store.run(|step| Draft::transaction(step, ObjectId::ROOT))?;
        let hides_scratch = matches!(view, View::Past(_, RetainedBy::History));
        let (mut old, mut new) = (
            self.timeline.borrow().shown(view),
            self.model().without(|_, object| {
                object.is_unpublished
                    || (hides_scratch && !object.is_index && object.class == Class::SCRATCH)
            }),
        );
        let mut views = [view, draft.basis()];
        if self.roll(4) == 0 {
            views.reverse();
            std::mem::swap(&mut old, &mut new);
        }
        let diff = Diff::new(store, (views[0], Some(top)), (views[1], Some(top)), &mut || true)?;
        let is_whole = !hides_scratch
            || self.unless_erased(store, view, Model::read_in(store, view, []))?.is_some();
        if is_whole
            && [&old, &new].iter().all(|model| model.0.contains_key(&top) && is_closed(model, top))
        {
            check_changes(&diff.changes, &flatten(&old, top), &flatten(&new, top));
            self.count(|c| &mut c.diffs, 1);
        }
        Ok(())
    }

    fn merge(&self, ForkInfo { top, origin, .. }: ForkInfo, interleavings: u32) -> Result<()> {
        let (store, before) = (&self.store, self.model());
        let prefer = [None, Some(Prefer::Fork), Some(Prefer::Origin)][self.roll(3) as usize];
        let draft = store.run(|step| Draft::transaction(step, ObjectId::ROOT))?;
        let report = match merge(store, &mut Unchecked(store), &draft, top, prefer, &mut || true) {
            Err(Error::Refused(Refusal::Immutable | Refusal::CROSSES_FORK)) => return Ok(()),
            report => report?,
        };
        self.count(|c| &mut c.merge_conflicts, report.conflicts.len() as u64);
        let result = self.read_result(&draft)?;
        // An origin that nobody has changed must become what the fork is.
        let inside = before.below(origin);
        let is_untouched = |then: Model| inside.iter().all(|id| then.0.get(id) == before.0.get(id));
        let is_plain = inside.iter().all(|id| !before.0[id].is_unpublished)
            && is_closed(&before, origin)
            && is_closed(&before, top);
        if self.sources.borrow_mut().remove(&top).is_some_and(is_untouched)
            && is_plain
            && !report.changes.is_empty()
        {
            assert_eq!(
                report.conflicts,
                [],
                "a fork conflicts with an origin that has not changed"
            );
            assert!(
                flatten(&result.published(), origin) == flatten(&before.published(), top),
                "not merged: {}",
                brief(&report.changes)
            );
            self.count(|c| &mut c.merges_compared, 1);
        }
        if prefer.is_none() && !report.conflicts.is_empty() {
            assert!(
                result.pruned([]) == before.pruned([]),
                "a merge with conflicts has changed something"
            );
        } else if self.commit(&draft, || Some(result.clone()), false, interleavings)? {
            self.count(|c| &mut c.merges, 1);
        }
        Ok(())
    }

    pub(super) fn step_in_forks(&self) -> Result<()> {
        let (store, interleavings, live) =
            (&self.store, self.interleavings.replace(0), self.model().reach([]));
        let discarded = store
            .tables()
            .forks
            .from(ObjectId::FORKED)
            .filter(|fork| fork.stage != Stage::Live)
            .count();
        self.count(|c| &mut c.forks_discarded, discarded as u64);
        let mut tops = store.run(|step| Ok(create::tops(step)))?;
        tops.retain(|top| live.contains(top));
        let top = self.rng.borrow_mut().choice(tops);
        let fork =
            top.map(|top| store.run(|step| create::enclosing(step, top))).transpose()?.flatten();
        match (self.roll(10), fork) {
            (0..2, Some(fork)) => self.diff(fork.base, fork.top),
            (2..6, Some(fork)) if live.contains(&fork.origin) && live.len() < OBJECTS_MAX => {
                self.merge(fork, interleavings)
            }
            (6, _) => self.some_past(store)?.map_or(Ok(()), |view| self.diff(view, ObjectId::ROOT)),
            _ => self.fork(),
        }
    }
}

/// Changes in a few words, for a failure's message.
pub(super) fn brief(changes: &[Change]) -> String {
    let side = |entry: &Option<Entry>| {
        entry.as_ref().map(|entry| format!("{} {}", printable(&entry.path), entry.edge.target))
    };
    changes
        .iter()
        .map(|change| {
            format!("\n{:?} -> {:?} {}", side(&change.old), side(&change.new), change.is_modified)
        })
        .collect()
}
