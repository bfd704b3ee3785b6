//! Transactions, special files, clones and restores.
//!
//! A commit is right if doing all that its draft did, again, on the model's present, reads the same
//! and gives what the store then holds. That is serializability.

use super::model::{Model, Object, Op, read_contents, read_object};
use super::workload::Workload;
use super::world::World;
use crate::base::error::{Error, Refusal, Result};
use crate::base::units::ObjectId;
use crate::features::gc::reclaim;
use crate::features::transactions::draft::Draft;
use crate::features::transactions::large;
use crate::features::tree_copy::options::{Destination, Guard, Purpose, Sharing};
use crate::features::tree_copy::state::TreeCopy;
use crate::format::attr::{Attr, Class, Meta};
use crate::format::edge::Edge;
use crate::mvcc::step::Step;
use crate::objects::{file, object};
use crate::store::handle::RetryState;
use crate::tables::drafts::Outcome;
use crate::tables::holds::Hold;
use std::collections::BTreeMap;
use std::rc::Rc;

enum Action {
    Change(Op, Option<ObjectId>),
    Read(ObjectId, Rc<Object>),
}

pub(super) struct Open {
    draft: Draft,
    /// The special file, unless this is a transaction.
    file: Option<Hold>,
    /// What the draft is to see.
    model: Model,
    actions: Vec<Action>,
    /// How many states the model had been in when it began.
    began: usize,
}

impl Open {
    pub(super) fn file(&self) -> Option<ObjectId> {
        self.file.as_ref().map(Hold::object)
    }

    /// What the present becomes, or `None` if the draft could not have run there.
    fn replayed(&self, mut model: Model) -> Option<Model> {
        for action in &self.actions {
            match action {
                Action::Read(id, seen) => (model.0[id] == *seen).then_some(())?,
                Action::Change(op, created) => {
                    let everything = model.0.keys().copied().collect();
                    (self.file.is_some() || model.expect(op, &everything).certain.is_none())
                        .then_some(())?;
                    model.apply(op, *created);
                }
            }
        }
        Some(model)
    }
}

pub(super) struct Anyone;

impl Guard for Anyone {
    type Error = Error;

    fn read(&mut self, _: &mut Step<'_>, _: ObjectId) -> Result<()> {
        Ok(())
    }

    fn change(&mut self, _: &mut Step<'_>, _: ObjectId) -> Result<()> {
        Ok(())
    }

    fn remove(&mut self, _: &mut Step<'_>, _: &Edge) -> Result<()> {
        Ok(())
    }

    fn meta(&mut self, source: &Attr, _: Option<&Attr>) -> Result<Option<Meta>> {
        Ok(Some(source.meta))
    }

    fn may_set_xattr(&self, _: &[u8]) -> bool {
        true
    }

    fn sharing(&self) -> Sharing {
        Sharing::All
    }

    fn is_administrator(&self) -> bool {
        true
    }
}

/// Checks that a tree equals its source, with the same hard links and the same stubs into itself.
fn check_copy(source: &Model, from: ObjectId, result: &Model, to: ObjectId, is_exact: bool) {
    let (mut copies, mut pending, mut stubs) = (BTreeMap::new(), vec![(from, to)], Vec::new());
    while let Some((from, to)) = pending.pop() {
        let (old, new) = (&source.0[&from], &result.0[&to]);
        assert_eq!(*copies.entry(from).or_insert(to), to, "a hard link is broken");
        assert!(
            (old.is_index, old.mode, &old.data, &old.xattrs)
                == (new.is_index, new.mode, &new.data, &new.xattrs),
            "a copy differs"
        );
        assert!(!is_exact || old.links.keys().eq(new.links.keys()), "a copy has other names");
        for (name, link) in &old.links {
            let copy = new.links[name];
            assert_eq!(link.is_home, copy.is_home);
            let list = if link.is_home || !source.0[&link.target].is_index {
                &mut pending
            } else {
                &mut stubs
            };
            list.push((link.target, copy.target));
        }
    }
    assert!(
        stubs.iter().all(|(from, to)| copies.get(from).is_none_or(|copy| copy == to)),
        "a cycle is broken"
    );
}

impl World {
    fn begin_draft(&self) -> Result<()> {
        let model = self.model();
        let may_be_special = |id: &ObjectId| {
            let object = &model.0[id];
            !object.is_index
                && !object.is_unpublished
                && object.class != Class::Immutable
                && !self.held().contains(id)
        };
        let files = Vec::from_iter(model.reach([]).into_iter().filter(may_be_special));
        let file = self.rng.borrow_mut().choice(files);
        let file = file.filter(|_| self.roll(3) == 0);
        let (draft, file) = self.store.run(|step| match file {
            Some(file) => Ok((
                Draft::of_file(step, file)?,
                Some(object::attr(step, file).and_then(|attr| object::hold(step, file, &attr))?),
            )),
            None => Ok((Draft::transaction(step, ObjectId::ROOT)?, None)),
        })?;
        let began = self.history.borrow().len();
        self.drafts.borrow_mut().push(Open { draft, file, model, actions: Vec::new(), began });
        Ok(())
    }

    fn change_in(&self, open: &mut Open) -> Result<()> {
        let live = open.file().map_or(open.model.reach([]), |file| [ObjectId::ROOT, file].into());
        let is_fit = |op: &Op| match op {
            Op::Write { .. } | Op::Truncate { .. } | Op::Punch { .. } => true,
            _ if open.file.is_some() => false,
            Op::Preserve { target, .. } => {
                live.contains(target) && !open.model.0[target].is_unpublished
            }
            // A transaction cannot see an unpublished file.
            Op::Rename { index, name, .. } => open.model.0[index]
                .links
                .get(name)
                .is_none_or(|link| !open.model.0[&link.target].is_unpublished),
            Op::Close { file } => !open.model.0[file].is_unpublished,
            Op::Class { .. } | Op::CreateUnpublished { .. } | Op::Share { .. } => false,
            _ => true,
        };
        let workload = Workload { graph_heavy: false, ..self.plan.workload };
        let mut ops =
            std::iter::repeat_with(|| workload.op(&mut self.rng.borrow_mut(), &open.model, &live));
        let op = ops.find(is_fit).unwrap();
        let mut expected = open.model.expect(&op, &live);
        // A transaction still sees a fork that has been discarded, but can give its top no new name.
        if let Some((_, target)) = open.model.naming(&op)
            && self.store.tables().forks.is_discarded(target)
        {
            expected.possible.push(Refusal::CROSSES_FORK);
        }
        match self.store.run(|step| step.within(open.draft.view(), |step| op.run(step))) {
            Ok(created) => {
                assert_eq!(expected.certain, None, "{op:?} was allowed in a draft");
                open.model.apply(&op, created);
                open.actions.push(Action::Change(op, created));
            }
            Err(Error::Refused(refusal))
                if expected.certain == Some(refusal) || expected.possible.contains(&refusal) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn read_in(&self, open: &mut Open) -> Result<()> {
        let id =
            open.file().or_else(|| self.rng.borrow_mut().choice(open.model.reach([]))).unwrap();
        let found = self.store.run(|step| {
            step.within(open.draft.view(), |step| {
                if open.file.is_some() {
                    return Ok(Object {
                        data: file::read_to_vec(step, id, 0, usize::MAX)?,
                        ..Object::clone(&open.model.0[&id])
                    });
                }
                read_object(step, id)
            })
        })?;
        assert!(found == *open.model.0[&id], "a draft differs from its model");
        open.actions.extend(open.file.is_none().then(|| Action::Read(id, found.into())));
        Ok(())
    }

    /// Goes on with the commit of a large draft, while others work. `result` gives the model after
    /// it. Only if that `is_replayed` on the present may others make changes before the commit
    /// record.
    fn commit_large(
        &self,
        draft: &Draft,
        result: impl Fn() -> Option<Model>,
        is_replayed: bool,
        interleavings: u32,
    ) -> Result<bool> {
        let (store, id) = (&self.store, draft.id());
        let stage = || {
            store
                .tables()
                .drafts
                .large
                .as_ref()
                .filter(|large| large.draft == id)
                .map(|large| large.at)
        };
        let mut earlier_crashes = 0;
        while stage() == Some(None) {
            if is_replayed && self.roll(4) == 0 {
                // One that would upset the commit has to wait.
                drop(self.change(self.roll(u32::MAX).into(), &mut RetryState::default()));
            }
            earlier_crashes = self.crashes.borrow().len();
            large::step(store, id)?;
        }
        if stage().is_none() {
            return draft.conclude(store).map(|_| false);
        }
        self.advance(result().expect("a transaction that could not have run has committed"));
        // The step that made the commit record may have gone on to log it.
        for crash in &mut self.crashes.borrow_mut()[earlier_crashes..] {
            crash.states.end = self.history.borrow().len();
        }
        self.count(|c| &mut c.large_commits, 1);
        let meanwhile = || -> Result<()> {
            for _ in 0..self.roll(40) {
                match self.roll(12) {
                    _ if stage().is_none() => break,
                    0 | 1 => {
                        self.change_and_wait()?;
                        self.count(|c| &mut c.changes_during_large_commits, 1);
                    }
                    2 => self.durably(|| store.sync())?,
                    3 => {
                        let model = self.model();
                        let id = self.rng.borrow_mut().choice(model.reach([])).unwrap();
                        assert!(
                            store.run(|step| read_object(step, id))? == *model.0[&id],
                            "half a commit is seen"
                        );
                    }
                    4 => drop(reclaim::step(store)?),
                    5 if self.roll(3) == 0 => {
                        self.step_in_drafts()?;
                        self.count(|c| &mut c.commits_during_large_commits, 1);
                    }
                    _ => large::step(store, id)?,
                }
            }
            Ok(())
        };
        let outcome = meanwhile();
        self.interleavings.set(interleavings);
        let concluded = draft.conclude(store);
        self.interleavings.set(0);
        self.count(|c| &mut c.commits_stopped_by_damage, stage().is_some().into());
        outcome.and(concluded)?;
        let difference =
            Model::read(store, self.held())?.difference(&self.model().pruned(self.held()));
        assert!(difference.is_empty(), "a large commit differs from the model: {difference}");
        Ok(true)
    }

    /// Commits a draft that is to result in `model`, and says whether it met no conflict.
    pub(super) fn commit(
        &self,
        draft: &Draft,
        model: impl Fn() -> Option<Model>,
        is_replayed: bool,
        interleavings: u32,
    ) -> Result<bool> {
        self.store.run(|step| draft.submit(step))?;
        if self.store.tables().drafts.validating().is_none() {
            return self.commit_large(draft, model, is_replayed, interleavings);
        }
        let (before, model) = (self.model(), model());
        // A crash from here on may leave the result, and no client may get a step in.
        self.history.borrow_mut().push(model.clone().unwrap_or(before.clone()));
        self.interleavings.set(interleavings);
        let place = self.history.borrow().len() - 1;
        let outcome = draft.conclude(&self.store);
        self.interleavings.set(0);
        assert_eq!(self.history.borrow().len() - 1, place, "a change was made during a commit");
        // Damage can stop a commit after its record is made. It stands, and the restart finishes
        // it.
        let is_recorded = self.store.state().totals().applying == Some(draft.id());
        self.count(|c| &mut c.commits_stopped_by_damage, is_recorded.into());
        if !is_recorded && !matches!(outcome, Ok(Outcome::Committed)) {
            self.history.borrow_mut()[place] = before;
            return outcome.map(|_| false);
        }
        self.advance(model.expect("a transaction that could not have run has committed"));
        outcome?;
        assert!(
            Model::read(&self.store, self.held())? == self.model().pruned(self.held()),
            "a commit differs from the model"
        );
        Ok(true)
    }

    fn end_draft(&self, open: &Open, interleavings: u32) -> Result<()> {
        let has_company = self.history.borrow().len() > open.began && !open.actions.is_empty();
        let is_committed = self.commit(
            &open.draft,
            || open.replayed(self.model()),
            open.file.is_none(),
            interleavings,
        )?;
        assert!(is_committed || open.file.is_none(), "a special file met a conflict");
        self.count(|c| &mut c.special_commits, open.file.is_some().into());
        self.count(
            |c| &mut c.commits_past_other_changes,
            (is_committed && has_company && open.file.is_none()).into(),
        );
        self.count(|c| &mut c.conflicts, (!is_committed).into());
        Ok(())
    }

    /// The model that committing a draft gives, if the present has not changed since it began.
    pub(super) fn read_result(&self, draft: &Draft) -> Result<Model> {
        let (store, present) = (&self.store, self.model());
        let live = present.reach([]);
        // What the draft has cut off may be reached again, so it is read too.
        let mut result = present;
        let mut roots = self.held();
        roots.retain(|&id| {
            store.run(|step| object::attr(step, id)).is_ok_and(|attr| attr.links > 0)
        });
        for id in live.iter().copied().chain(roots) {
            let has_edge =
                store.run(|step| step.within(draft.view(), |step| object::attr(step, id)))?.links
                    > 0;
            if has_edge || id == ObjectId::ROOT {
                result.0.extend(Model::read_in(store, draft.view(), [id])?.0);
            } else {
                // A merge empties an index before it removes it, which a holder can see.
                let object =
                    store.run(|step| step.within(draft.view(), |step| read_contents(step, id)))?;
                let entries = object.links.values().map(|link| link.target);
                result.0.extend(Model::read_in(store, draft.view(), entries)?.0);
                result.0.insert(id, object.into());
            }
        }
        Ok(result)
    }

    fn copy_tree(&self, interleavings: u32) -> Result<()> {
        let (store, present) = (&self.store, self.model());
        let draft = store.run(|step| Draft::transaction(step, ObjectId::ROOT))?;
        let view = self.some_past(store)?.filter(|_| self.roll(4) > 0).unwrap_or(draft.basis());
        let Some(source) = self.unless_erased(store, view, Model::read_in(store, view, []))? else {
            return Ok(());
        };
        let live = present.reach([]);
        let (from, index, name, purpose) = {
            let mut rng = self.rng.borrow_mut();
            let edges =
                source.0.iter().filter(|(id, _)| live.contains(id)).flat_map(|(id, index)| {
                    let own = index
                        .links
                        .iter()
                        .filter(|(_, link)| link.is_home || !source.0[&link.target].is_index);
                    own.map(|(name, link)| (link.target, *id, name.clone()))
                });
            let Some((from, index, name)) = rng.choice(Vec::from_iter(edges)) else {
                return Ok(());
            };
            if rng.bool() {
                (from, index, name, Purpose::Restore)
            } else {
                (from, index, format!("clone{}", draft.id()).into(), Purpose::Clone)
            }
        };
        if source.reach([]).len() + live.len() > 60 {
            return Ok(());
        }
        let mut tree_copy = TreeCopy::new(
            view,
            from,
            draft.view(),
            Destination::Name(index, name.clone()),
            purpose,
        );
        while tree_copy.subject().is_some() {
            let progress = store.run(|step| tree_copy.step(step, &mut Anyone));
            let Some(progress) = self.unless_erased(store, view, progress)? else { return Ok(()) };
            tree_copy.absorb(progress);
        }
        let result = self.read_result(&draft)?;
        let to = result.0[&index].links[&name].target;
        check_copy(&source, from, &result, to, purpose == Purpose::Clone);
        if purpose == Purpose::Clone {
            let mut rest = result.clone();
            rest.get_mut(index).links.remove(&name);
            assert!(rest.pruned([]) == present.pruned([]), "a clone has changed something else");
        }
        let is_committed = self.commit(&draft, || Some(result.clone()), false, interleavings)?;
        self.count(
            |c| if purpose == Purpose::Clone { &mut c.clones } else { &mut c.restores },
            is_committed.into(),
        );
        Ok(())
    }

    pub(super) fn step_in_drafts(&self) -> Result<()> {
        let (interleavings, count) = (self.interleavings.replace(0), self.drafts.borrow().len());
        let roll = self.roll(30);
        if roll < 3 {
            return self.copy_tree(interleavings);
        } else if count == 0 || (count < 3 && roll < 6) {
            return self.begin_draft();
        }
        let mut open = self.drafts.borrow_mut().remove(self.roll(count as u32) as usize);
        let outcome = match roll {
            6 => return Ok(()),
            7..13 => return self.end_draft(&open, interleavings),
            13..17 => self.read_in(&mut open),
            _ => (0..=self.roll(3)).try_for_each(|_| self.change_in(&mut open)),
        };
        self.drafts.borrow_mut().push(open);
        outcome
    }
}
