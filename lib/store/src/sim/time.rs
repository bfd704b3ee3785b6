//! The model's memory of every instant, and the steps that look into the past or take from it.

use super::model::{Model, Name, read_object};
use super::world::World;
use crate::admin::wipe;
use crate::base::error::{Error, Refusal, Result};
use crate::base::retention::{RetentionPolicy, RetentionTier};
use crate::base::units::{Instant, ObjectId, Timestamp};
use crate::features::history::{maintenance, pressure, purge};
use crate::format::attr::Class;
use crate::mvcc::view::{RetainedBy, View};
use crate::mvcc::{calendar, snapshot};
use crate::objects::{keep, versions};
use crate::store::handle::Store;
use fastrand::Rng;
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// Every retention policy of the simulator that keeps any history keeps every instant for this
/// long.
const WHOLE: Duration = Duration::from_secs(3);

thread_local! {
    static NOW: Cell<u64> = const { Cell::new(0) };
}

pub(super) fn clock() -> Timestamp {
    Timestamp {
        seconds: (NOW.get() / Instant::SECOND).cast_signed(),
        nanos: (NOW.get() % Instant::SECOND) as u32,
    }
}

pub(super) fn reset_clock() {
    NOW.set(1000 * Instant::SECOND);
}

pub(super) fn move_clock(nanos: i64) {
    NOW.set(NOW.get().saturating_add_signed(nanos));
}

pub(super) fn pass_time(rng: &mut Rng) {
    NOW.set(NOW.get() + rng.u64(1_000_000..400_000_000));
}

pub(super) fn retention(rng: &mut Rng) -> RetentionPolicy {
    let coarse = RetentionTier { grain: Duration::from_secs(4), reach: Duration::from_secs(20) };
    let short =
        RetentionPolicy::new(&[RetentionTier { grain: Duration::ZERO, reach: WHOLE }, coarse])
            .unwrap();
    [RetentionPolicy::OFF, RetentionPolicy::DEFAULT, short, short][rng.usize(..4)]
}

#[derive(Default)]
pub(super) struct Timeline {
    /// The model as it was from each instant on.
    states: BTreeMap<Instant, Model>,
    /// The instants that closes of files have made, and that must be retained. A restart or a
    /// shortage of space empties this.
    closes: Vec<Instant>,
    snapshots: BTreeMap<Name, Instant>,
    /// A name that has a keep, and how many versions it had when that was set.
    kept: Option<(ObjectId, Name, usize)>,
    purged: BTreeSet<ObjectId>,
    has_yielded: bool,
    yields: u64,
}

fn last_change(store: &Store) -> Instant {
    store.state().totals().history.changed
}

impl Timeline {
    pub(super) fn record(&mut self, store: &Store, model: &Model) {
        self.states.insert(last_change(store), model.clone());
    }

    /// Forgets what a crash has lost.
    pub(super) fn resume(&mut self, store: &Store, model: &Model) {
        self.states.split_off(&Instant(last_change(store).0 + 1));
        // The restart's own changes may be later than some that were lost.
        while self.states.last_key_value().is_some_and(|(_, last)| last.published() != *model) {
            self.states.pop_last();
        }
        self.record(store, model);
        let snapshots = store.run(snapshot::list).unwrap_or_default();
        self.snapshots =
            snapshots.into_iter().map(|snapshot| (snapshot.name, snapshot.at)).collect();
        (self.closes, self.kept, self.yields) = (Vec::new(), None, 0);
    }

    pub(super) fn note_yields(&mut self, store: &Store) {
        if std::mem::replace(&mut self.yields, store.stats().events.yields) != self.yields {
            self.has_yielded = true;
            self.closes.clear();
        }
    }

    fn at(&self, at: Instant) -> &Model {
        self.states.range(..=at).next_back().expect("an instant before all time").1
    }

    /// What a view of the past is to show, apart from files that may have been purged.
    pub(super) fn shown(&self, view: View) -> Model {
        let View::Past(at, retained_by) = view else { unreachable!() };
        let hides_scratch = retained_by == RetainedBy::History;
        self.at(at).without(|id, object| {
            object.is_unpublished
                || self.purged.contains(&id)
                || (hides_scratch && !object.is_index && object.class == Class::SCRATCH)
        })
    }

    pub(super) fn without_purged(&self, model: &Model) -> Model {
        model.without(|id, _| self.purged.contains(&id))
    }
}

impl World {
    pub(super) fn note_close(&self, file: ObjectId) {
        if !self.plan.options.ladder.is_off() && self.model().0[&file].class != Class::SCRATCH {
            self.timeline.borrow_mut().closes.push(last_change(&self.store));
        }
    }

    /// Turns `Refusal::Gone` into `None`. That error is expected only in a view of automatic
    /// history or of a version, and only if history was dropped for space or an unmirrored disk may
    /// be corrupt. Otherwise it causes a panic.
    pub(super) fn unless_erased<T>(
        &self,
        store: &Store,
        view: View,
        outcome: Result<T>,
    ) -> Result<Option<T>> {
        let Err(Error::Refused(Refusal::Gone)) = outcome else { return outcome.map(Some) };
        let has_yielded = self.timeline.borrow().has_yielded || store.stats().events.yields > 0;
        assert!(
            matches!(view, View::Past(_, RetainedBy::History | RetainedBy::Version(_)))
                && (has_yielded || self.plan.may_lose()),
            "{view:?} has lost bytes"
        );
        self.count(|c| &mut c.versions_erased, 1);
        Ok(None)
    }

    fn compare(&self, store: &Store, view: View) -> Result<()> {
        if let Some(found) = self.unless_erased(store, view, Model::read_in(store, view, []))? {
            let timeline = self.timeline.borrow();
            assert!(
                timeline.without_purged(&found) == timeline.shown(view),
                "{view:?} differs from the model"
            );
        }
        Ok(())
    }

    /// A snapshot, or the instant for a time at which something changed.
    pub(super) fn some_past(&self, store: &Store) -> Result<Option<View>> {
        let snapshots = store.run(snapshot::list)?;
        let snapshot = self.rng.borrow_mut().choice(snapshots);
        if let Some(snapshot) = snapshot.filter(|_| self.roll(3) == 0) {
            return Ok(Some(View::Past(snapshot.at, RetainedBy::Snapshot)));
        }
        let time = *self.rng.borrow_mut().choice(self.timeline.borrow().states.keys()).unwrap();
        match store.run(|step| calendar::at(step, time)) {
            Err(Error::Refused(Refusal::BeforeHistory)) => Ok(None),
            at => at
                .map(|at| Some(View::Past(at, RetainedBy::History)))
                .inspect(|view| assert!(matches!(view, Some(View::Past(at, _)) if *at <= time))),
        }
    }

    /// Looks at the past of a store that has been recovered from a crash.
    pub(super) fn examine_past(&self, store: &Store) -> Result<()> {
        // What lies after the crash is not the past of this store.
        let end = last_change(store);
        if let Some(view) =
            self.some_past(store)?.filter(|view| matches!(view, View::Past(at, _) if *at < end))
        {
            self.count(|c| &mut c.instants_read_after_crashes, 1);
            self.compare(store, view)?;
        }
        Ok(())
    }

    /// An index that is alive, and a name that it has had.
    fn some_name(&self) -> Option<(ObjectId, Name)> {
        let (timeline, live, mut rng) =
            (self.timeline.borrow(), self.model().reach([]), self.rng.borrow_mut());
        let then = rng.choice(timeline.states.values())?;
        let names = then.0.iter().filter(|(id, _)| live.contains(id)).flat_map(|(id, index)| {
            index
                .links
                .iter()
                .filter(|(_, link)| !then.0[&link.target].is_index)
                .map(|(name, _)| (*id, name.clone()))
        });
        rng.choice(Vec::from_iter(names))
    }

    /// Reads every version of a name, and returns how many are files that can be read.
    fn read_versions(&self, index: ObjectId, name: &Name) -> Result<usize> {
        let (store, mut count) = (&self.store, 0);
        let listed =
            store.run(|step| versions::list(step, index, name, Instant::default(), usize::MAX))?;
        for version in listed.into_iter().filter(|version| !version.attr.is_index()) {
            let found = store
                .run(|step| step.within(version.view, |step| read_object(step, version.object)));
            if let Some(found) = self.unless_erased(store, version.view, found)? {
                let timeline = self.timeline.borrow();
                let then = timeline.at(version.at);
                assert_eq!(then.0[&index].links[name].target, version.object);
                let alone = |object| Model([(version.object, object)].into());
                let difference =
                    alone(found.into()).difference(&alone(then.0[&version.object].clone()));
                assert!(difference.is_empty(), "{version:?} differs from the model: {difference}");
                count += 1;
            }
        }
        self.count(|c| &mut c.versions_read, count as u64);
        Ok(count)
    }

    fn check_promises(&self) -> Result<()> {
        let store = &self.store;
        self.timeline.borrow_mut().note_yields(store);
        let (closes, snapshots, kept) = {
            let timeline = self.timeline.borrow();
            (timeline.closes.clone(), timeline.snapshots.clone(), timeline.kept.clone())
        };
        for close in closes {
            let is_retained =
                store.run(|step| step.enter(View::Past(close, RetainedBy::History))).is_ok();
            assert!(
                is_retained
                    || NOW.get() - close.0 > WHOLE.as_nanos() as u64
                    || self.plan.may_lose(),
                "a young instant is gone"
            );
            self.count(|c| &mut c.instants_thinned, (!is_retained).into());
        }
        for at in snapshots.into_values() {
            self.compare(store, View::Past(at, RetainedBy::Snapshot))?;
        }
        if let Some((index, name, count)) =
            kept.filter(|(index, ..)| self.model().reach([]).contains(index))
        {
            assert!(self.read_versions(index, &name)? >= count, "a kept version is gone");
            self.count(|c| &mut c.keeps_checked, (count > 1).into());
        }
        Ok(())
    }

    fn purge(&self, index: ObjectId, name: &Name) -> Result<()> {
        let mut timeline = self.timeline.borrow_mut();
        let bound = timeline.states.values().filter_map(|model| {
            let target = model.0.get(&index)?.links.get(name)?.target;
            (!model.0[&target].is_index).then_some(target)
        });
        let (files, before) = (Vec::from_iter(bound), timeline.purged.clone());
        timeline.purged.extend(files);
        let kept = timeline.kept.take();
        drop(timeline);
        match purge::run(&self.store, index, name, &mut || true) {
            Ok(report) if report.obstacles.is_empty() => {
                assert!(
                    self.read_versions(index, name)? <= usize::from(report.is_present),
                    "a version outlived its purge"
                );
                self.count(|c| &mut c.purges, 1);
                if self.roll(4) == 0 {
                    self.durably(|| wipe::wipe(&self.store, &mut || true))?;
                }
            }
            Ok(_) | Err(Error::Refused(Refusal::IsIndex)) => {
                let mut timeline = self.timeline.borrow_mut();
                (timeline.purged, timeline.kept) = (before, kept);
                self.count(|c| &mut c.purges_prevented, 1);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    pub(super) fn step_in_time(&self) -> Result<()> {
        let (store, name) = (&self.store, self.some_name());
        let interleavings = self.interleavings.replace(0);
        match (self.roll(30), name) {
            (0..5, _) => {
                self.interleavings.set(interleavings);
                maintenance::maintain(store, &mut || true)?;
                self.interleavings.set(0);
                self.check_promises()?;
            }
            (5, _) => {
                self.interleavings.set(interleavings);
                pressure::yield_to_writer(store, 1)?;
                self.interleavings.set(0);
                self.check_promises()?;
            }
            (6..10, _) => {
                let name = vec![b'a' + self.roll(2) as u8];
                if self.timeline.borrow().snapshots.contains_key(&name) {
                    store.run(|step| snapshot::delete(step, &name))?;
                    self.timeline.borrow_mut().snapshots.remove(&name);
                } else {
                    let at = store.run(|step| snapshot::create(step, &name))?.at;
                    assert!(
                        self.timeline.borrow().at(at).published() == self.model().published(),
                        "a snapshot is not of the present"
                    );
                    self.timeline.borrow_mut().snapshots.insert(name, at);
                }
            }
            (10..14, Some((index, name))) => drop(self.read_versions(index, &name)?),
            (14..16, Some((index, name))) => {
                store.run(|step| {
                    keep::set(step, index, Some(&name), Some(2))
                        .and_then(|()| keep::refresh(step, index, &name))
                })?;
                let listed = store.run(|step| {
                    versions::list(step, index, &name, Instant::default(), usize::MAX)
                })?;
                let whole = listed
                    .iter()
                    .filter(|version| !version.attr.is_index())
                    .rev()
                    .take(2)
                    .filter(|version| !version.attr.unfinished)
                    .count();
                let has_yielded = self.timeline.borrow().has_yielded || self.plan.may_lose();
                self.timeline.borrow_mut().kept = (!has_yielded).then_some((index, name, whole));
            }
            (16..18, Some((index, name))) if !self.plan.uses_forks => self.purge(index, &name)?,
            (18 | 19, _) => self.back_up()?,
            _ => {
                if let Some(view) = self.some_past(store)? {
                    self.count(|c| &mut c.instants_read, 1);
                    self.compare(store, view)?;
                }
            }
        }
        Ok(())
    }
}
