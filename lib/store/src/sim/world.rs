//! One seeded run: a store, its model, and power cuts at every kind of moment.
//!
//! A power cut does not stop the run. It copies what the disks might hold, and the copy is
//! recovered and judged. Now and then the run carries on from such a copy. Clients also act in the
//! middle of commits and checkpoints, from inside the disk's calls.

use super::disk::{Faults, Moment, OBSERVER, SimDisk};
use super::drafts::Open;
use super::mode::{self, Mode};
use super::model::{Model, Op, template};
use super::time::{self, Timeline};
use super::workload::{Collector, Workload};
use crate::admin::{check, compact, mirror, scrub};
use crate::base::error::{Damage, Error, OpenError, Refusal, Result};
use crate::base::retention::RetentionPolicy;
use crate::base::units::ObjectId;
use crate::device::disk::Disk;
use crate::device::volume::Health;
use crate::engine::batch::{self, CommitBatch};
use crate::engine::{commit, placement};
use crate::features::gc::reclaim;
use crate::format::attr::{Class, Kind};
use crate::format::key::attr_key;
use crate::objects::{account, compression, object};
use crate::runtime::{encryption, open};
use crate::sim::model::TOPS;
use crate::store::handle::{Options, RetryState, Store};
use crate::tables::drafts::DraftBasis;
use crate::tables::holds::Hold;
use fastrand::Rng;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

pub(super) const IMAGE_BYTES: u64 = 8 << 20;
const LIVES: usize = 4;

pub(super) type Disks = Vec<Arc<SimDisk>>;

pub(super) fn erased(disks: &Disks) -> Vec<Arc<dyn Disk>> {
    // A disk that cannot be unlocked is left for the store to refuse.
    let unlock =
        |disk: Arc<dyn Disk>| encryption::unlock(disk.clone(), Some(&mode::key())).unwrap_or(disk);
    disks.iter().map(|disk| unlock(disk.clone())).collect()
}

pub(super) fn options(cache_bytes: u64) -> Options {
    Options { cache_bytes, clock: time::clock, ladder: RetentionPolicy::OFF }
}

pub(super) fn formatted(seed: u64, mirrored: bool) -> Disks {
    let mut disks = vec![SimDisk::new("first", seed)];
    let Mode { compression, is_encrypted } = Mode::get();
    let key = is_encrypted.then(mode::key);
    let prepared =
        |disk: &Arc<SimDisk>| encryption::encrypt(disk.clone(), IMAGE_BYTES, key.as_ref()).unwrap();
    open::format(prepared(&disks[0]), IMAGE_BYTES, &template(Kind::Index), options(1 << 20))
        .unwrap();
    if Mode::compresses() {
        let store = open::open(erased(&disks), options(1 << 20)).unwrap();
        store.run(|step| compression::set(step, ObjectId::ROOT, Some(compression))).unwrap();
        store.checkpoint().unwrap();
    }
    if mirrored {
        let store = open::open(erased(&disks), options(1 << 20)).unwrap();
        disks.push(SimDisk::new("second", !seed));
        let second = prepared(&disks[1]);
        mirror::enlist(&store, second.clone()).unwrap();
        mirror::attach(&store, second).unwrap();
        mirror::resync(&store, "second", |_| true).unwrap();
    }
    disks
}

/// How often the rare things happened, so that a test can tell that they did.
#[derive(Clone, Debug, Default)]
pub(super) struct Coverage {
    pub crashes: u64,
    pub crashes_in_recovery: u64,
    pub crashes_losing_changes: u64,
    pub changes: u64,
    pub changes_during_io: u64,
    pub commits_during_checkpoints: u64,
    pub condemned: u64,
    pub resurrected: u64,
    pub out_of_space: u64,
    pub turned_read_only: u64,
    pub resyncs: u64,
    /// The faults to inject. Only the first disk has them.
    pub faults: u64,
    pub damage_reported: u64,
    pub compacted_bytes: u64,
    pub blocks_compressed_away: u64,
    pub changes_during_compression: u64,
    pub encrypted_crashes: u64,
    pub instants_read: u64,
    pub instants_read_after_crashes: u64,
    pub instants_thinned: u64,
    pub versions_read: u64,
    pub versions_erased: u64,
    pub keeps_checked: u64,
    pub yields: u64,
    pub purges: u64,
    pub purges_prevented: u64,
    pub commits_past_other_changes: u64,
    pub conflicts: u64,
    pub crashes_in_commits: u64,
    pub commits_stopped_by_damage: u64,
    pub special_commits: u64,
    pub clones: u64,
    pub restores: u64,
    pub increments_loaded: u64,
    pub large_commits: u64,
    pub changes_during_large_commits: u64,
    pub commits_during_large_commits: u64,
    pub crashes_in_large_commits: u64,
    pub forks: u64,
    pub forks_of_the_past: u64,
    pub forks_of_forks: u64,
    pub changes_in_forks: u64,
    pub forks_discarded: u64,
    pub diffs: u64,
    pub merges: u64,
    pub merges_compared: u64,
    pub merge_conflicts: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    pub workload: Workload,
    pub options: Options,
    pub uses_forks: bool,
    mirrored: bool,
    steps_per_life: usize,
    /// They strike the first disk only.
    faults: Faults,
}

impl Plan {
    fn draw(rng: &mut Rng) -> Self {
        let faults = match rng.u32(..10) {
            0 | 1 => Faults { failure: 2, ..Faults::default() },
            2 | 3 => Faults { corruption: 4, ..Faults::default() },
            4 => Faults { host_full: 990, ..Faults::default() },
            _ => Faults::default(),
        };
        let write_bytes_max = if faults.host_full > 0 || rng.u32(..40) == 0 {
            1_500_000
        } else {
            [12_000, if Mode::compresses() { 70_000 } else { 12_000 }, 160_000][rng.usize(..3)]
        };
        let workload = Workload {
            name_bytes: [3, 60, 250][rng.usize(..3)],
            write_bytes_max,
            graph_heavy: rng.u32(..3) == 0,
            uses_history: rng.u32(..3) > 0,
        };
        let mirrored = faults.host_full == 0
            && rng.u32(..if faults.failure + faults.corruption > 0 { 2 } else { 8 }) == 0;
        Self {
            workload,
            uses_forks: rng.bool(),
            options: Options {
                ladder: time::retention(rng),
                ..options([100 << 10, 400 << 10, 4 << 20][rng.usize(..3)])
            },
            mirrored,
            faults,
            steps_per_life: [30, 30, 30, 60, 60, 200][rng.usize(..6)]
                * (1 + usize::from(workload.uses_history)),
        }
    }

    pub(super) fn is_faulty(self) -> bool {
        self.faults.failure + self.faults.corruption > 0
    }

    /// With one disk that corrupts, data may be lost. It must still never be misreported.
    pub(super) fn may_lose(self) -> bool {
        self.faults.corruption > 0 && !self.mirrored
    }
}

/// What the disks hold after a power cut, and the range of `World::history` that a recovery may
/// yield.
pub(super) struct Crash {
    disks: Disks,
    pub states: Range<usize>,
}

pub(super) struct World {
    pub plan: Plan,
    pub rng: RefCell<Rng>,
    disks: Disks,
    pub store: Store,
    pub timeline: RefCell<Timeline>,
    pub drafts: RefCell<Vec<Open>>,
    /// The model as it was when each fork of the present was made, until the fork is merged.
    pub sources: RefCell<BTreeMap<ObjectId, Model>>,
    /// If set, random changes are made only to what this index leads to.
    pub focus: Cell<Option<ObjectId>>,
    /// The model after each change. The last is the present.
    pub history: RefCell<Vec<Model>>,
    /// The place in `history` of the oldest state that a crash may leave, since that one has been
    /// synced.
    synced: Cell<usize>,
    holds: RefCell<Vec<Hold>>,
    pub crashes: RefCell<Vec<Crash>>,
    /// How many more changes other clients may make during this step's I/O. Without a limit they
    /// would starve the step.
    pub interleavings: Cell<u32>,
    coverage: Rc<RefCell<Coverage>>,
}

/// Runs one seed, and panics if the store breaks a promise.
pub(super) fn run(seed: u64, coverage: &Rc<RefCell<Coverage>>) {
    OBSERVER.set(None);
    time::reset_clock();
    TOPS.take();
    Mode::enter(seed);
    let mut rng = Rng::with_seed(seed);
    let plan = Plan::draw(&mut rng);
    let disks = formatted(seed, plan.mirrored);
    let store = open::open(erased(&disks), plan.options).unwrap();
    if seed.is_multiple_of(3) {
        // From here on, the check after each crash also adds up the account.
        store.run(|step| account::set_quota(step, ObjectId::ROOT, |_| ())).unwrap();
    }
    let mut next = Some((disks, store, Model::empty()));
    let mut timeline = Timeline::default();
    for _ in 0..LIVES {
        let Some((disks, store, model)) = next.take() else { break };
        disks[0].platter.lock().faults = plan.faults;
        timeline.resume(&store, &model);
        let world = Rc::new(World {
            timeline: RefCell::new(timeline),
            drafts: RefCell::default(),
            sources: RefCell::default(),
            focus: Cell::new(None),
            plan,
            rng: RefCell::new(rng.fork()),
            disks,
            store,
            history: RefCell::new(vec![model]),
            synced: Cell::new(0),
            holds: RefCell::default(),
            crashes: RefCell::default(),
            interleavings: Cell::new(0),
            coverage: coverage.clone(),
        });
        world.live();
        next = world.restart();
        timeline = world.timeline.take();
    }
}

impl World {
    pub(super) fn roll(&self, sides: u32) -> u32 {
        self.rng.borrow_mut().u32(..sides)
    }

    pub(super) fn count(&self, field: impl FnOnce(&mut Coverage) -> &mut u64, count: u64) {
        *field(&mut self.coverage.borrow_mut()) += count;
    }

    pub(super) fn model(&self) -> Model {
        self.history.borrow().last().unwrap().clone()
    }

    /// Makes a model the present one, as of the store's last change.
    pub(super) fn advance(&self, model: Model) {
        self.timeline.borrow_mut().record(&self.store, &model);
        self.history.borrow_mut().push(model);
    }

    pub(super) fn held(&self) -> Vec<ObjectId> {
        let drafted = Vec::from_iter(self.drafts.borrow().iter().filter_map(Open::file));
        self.holds.borrow().iter().map(Hold::object).chain(drafted).collect()
    }

    fn live(self: &Rc<Self>) {
        let mut collector = Collector::default();
        for _ in 0..self.plan.steps_per_life {
            let world = self.clone();
            OBSERVER.set(Some(Rc::new(move |moment| world.observe(moment))));
            self.interleavings.set(6);
            time::pass_time(&mut self.rng.borrow_mut());
            let outcome = self.step(&mut collector);
            OBSERVER.set(None);
            self.timeline.borrow_mut().note_yields(&self.store);
            self.crashes.take().into_iter().for_each(|crash| drop(self.judge(crash, true)));
            if let Err(error) = outcome {
                self.excuse(&error);
            }
        }
        self.count(|c| &mut c.turned_read_only, self.store.stats().read_only.into());
        self.count(|c| &mut c.yields, self.store.stats().events.yields);
        self.count(|c| &mut c.faults, self.disks[0].platter.lock().injected);
    }

    /// Panics unless the faults of this run explain an error.
    fn excuse(&self, error: &Error) {
        let fragile = !self.plan.mirrored && self.plan.faults.failure > 0;
        match error {
            Error::Refused(Refusal::NoSpace)
                if self.plan.faults.host_full > 0
                    || self.store.stats().free_bytes
                        - self.store.stats().history_bytes.min(self.store.stats().free_bytes)
                        < 3 << 20 =>
            {
                assert!(
                    !self.store.stats().read_only,
                    "space ran out for what was already accepted"
                );
                self.count(|c| &mut c.out_of_space, 1);
            }
            Error::Io(_) | Error::Refused(Refusal::ReadOnly) if fragile => {
                assert!(self.store.stats().read_only)
            }
            Error::Damaged(_) | Error::Refused(Refusal::ReadOnly) if self.plan.may_lose() => {
                self.count(|c| &mut c.damage_reported, 1)
            }
            _ => panic!("unexpected error: {error} under {:?}", self.plan),
        }
    }

    fn step(&self, collector: &mut Collector) -> Result<()> {
        let store = &self.store;
        if Mode::compresses() && self.roll(8) == 0 {
            self.compress()?;
        }
        match self.roll(if self.plan.workload.uses_history { 162 } else { 100 }) {
            100..115 => self.step_in_time()?,
            115..150 => self.step_in_drafts()?,
            150.. if self.plan.uses_forks => self.step_in_forks()?,
            41 if self.roll(4) == 0 => {
                self.count(|c| &mut c.compacted_bytes, compact::compact(store, &mut || true)?)
            }
            0..8 => self.durably(|| store.sync())?,
            8..10 => self.durably(|| store.checkpoint())?,
            10 => commit::seal(&store.engine)?,
            11..17 => (0..self.roll(12)).try_for_each(|_| reclaim::step(store).map(drop))?,
            17..32 => {
                for _ in 0..self.roll(8) {
                    let condemned = collector.step(store, self.roll(8) == 0)?;
                    self.count(|c| &mut c.condemned, condemned.unwrap_or(0));
                }
            }
            32..38 => self.toggle_hold()?,
            38..40 => {
                self.interleavings.set(0);
                assert!(
                    Model::read(store, self.held())? == self.model().pruned(self.held()),
                    "the store differs from the model"
                );
            }
            40 if self.plan.mirrored => self.resync(store, &self.disks),
            _ => self.change_and_wait()?,
        }
        Ok(())
    }

    /// Runs the compressor, while clients make changes between its steps.
    fn compress(&self) -> Result<()> {
        let mut left = 4;
        let freed = mode::compress(&self.store, self.roll(3) == 0, &mut || {
            if left > 0 && self.roll(3) == 0 {
                left -= 1;
                let changed = self.change(self.roll(u32::MAX).into(), &mut RetryState::default());
                self.count(|c| &mut c.changes_during_compression, changed.is_ok().into());
            }
            true
        })?;
        self.count(|c| &mut c.blocks_compressed_away, freed);
        Ok(())
    }

    /// Makes one random change, waiting for whatever it lacks. If other changes were made during a
    /// wait, a new one is drawn.
    pub(super) fn change_and_wait(&self) -> Result<()> {
        let (seed, mut retries) = (self.rng.borrow_mut().u64(..), RetryState::default());
        loop {
            match self.change(seed, &mut retries) {
                Err(Error::Stalled(blocked)) => self.store.wait_for(&blocked)?,
                outcome => return outcome,
            }
        }
    }

    pub(super) fn durably(&self, sync: impl FnOnce() -> Result<()>) -> Result<()> {
        // While a commit is being validated, the last model is its result, which is not real yet.
        let is_pending = self.store.tables().drafts.validating().is_some();
        let present = self.history.borrow().len() - 1 - usize::from(is_pending);
        sync().map(|()| self.synced.set(self.synced.get().max(present)))
    }

    /// Tries one random change, without waiting, and compares the outcome with the model's.
    pub(super) fn change(&self, seed: u64, retries: &mut RetryState) -> Result<()> {
        let mut model = self.model();
        let live = model.reach(self.held());
        let near = self.focus.get().filter(|top| live.contains(top)).map(|top| model.below(top));
        let op = self.plan.workload.op(
            &mut Rng::with_seed(seed),
            &model,
            near.as_ref().unwrap_or(&live),
        );
        // The model does not know that such a close leaves the sealing to the draft's writer.
        let is_sealed_later = matches!(op, Op::Close { file } if model.0[&file].class == Class::WRITE_ONCE
            && self.store.tables().drafts.is_writing(file));
        if is_sealed_later
            || model.splits_deleted_tree(&op)
            || matches!(op, Op::Preserve { target, .. } if !live.contains(&target) && model.depends_on_fork(target))
        {
            return Ok(());
        }
        let mut expected = model.expect(&op, &live);
        if let Op::Write { file, .. }
        | Op::Truncate { file, .. }
        | Op::Punch { file, .. }
        | Op::Share { file, .. }
        | Op::Class { object: file, .. } = op
            && self.drafts.borrow().iter().any(|open| open.file() == Some(file))
        {
            let is_idle = matches!(op, Op::Class { class, .. } if class == model.0[&file].class && class == Class::SCRATCH);
            expected.certain = expected.certain.or((!is_idle).then_some(Refusal::BeingWritten));
        }
        // A special file has no other writer until its large commit has ended.
        let is_committing = {
            let drafts = &self.store.tables().drafts;
            let open = drafts.large.as_ref().and_then(|large| drafts.get(large.draft));
            open.is_some_and(|open| matches!(open.basis, DraftBasis::File(_)))
        };
        expected.possible.extend(is_committing.then_some(Refusal::BeingWritten));
        match self.store.try_run(retries, |step| op.run(step)) {
            Ok(created) => {
                assert_eq!(expected.certain, None, "{op:?} was allowed");
                self.count(
                    |c| &mut c.resurrected,
                    matches!(op, Op::Preserve { target, .. } if !live.contains(&target)).into(),
                );
                self.count(|c| &mut c.changes, 1);
                self.count(
                    |c| &mut c.changes_in_forks,
                    matches!(op, Op::Write { file, .. } if file.is_forked()).into(),
                );
                model.apply(&op, created);
                self.advance(model);
                if let Op::Close { file } = op {
                    self.note_close(file);
                }
                Ok(())
            }
            Err(Error::Refused(refusal))
                if expected.certain == Some(refusal) || expected.possible.contains(&refusal) =>
            {
                Ok(())
            }
            Err(Error::Refused(refusal)) if refusal != Refusal::ReadOnly => {
                panic!("{op:?} gave {refusal:?}, not {expected:?}")
            }
            Err(error) => Err(error),
        }
    }

    fn toggle_hold(&self) -> Result<()> {
        if self.holds.borrow().len() > self.roll(4) as usize {
            self.holds.borrow_mut().remove(0);
            return Ok(());
        }
        let model = self.model();
        let id = *self.rng.borrow_mut().choice(model.0.keys()).unwrap();
        if model.depends_on_fork(id) {
            return Ok(());
        }
        self.interleavings.set(0);
        match self
            .store
            .run(|step| object::attr(step, id).and_then(|attr| object::hold(step, id, &attr)))
        {
            Ok(hold) => self.holds.borrow_mut().push(hold),
            Err(Error::Refused(Refusal::NotFound)) => {
                assert!(!model.reach(self.held()).contains(&id), "a live object is gone")
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn resync(&self, store: &Store, disks: &Disks) {
        for (name, _) in
            store.stats().replicas.into_iter().filter(|(_, health)| *health == Health::Failed)
        {
            // The disk that is resynced has no faults from here on.
            disks[0].platter.lock().faults = Faults::default();
            mirror::resync(store, &name, |_| true).unwrap();
            self.count(|c| &mut c.resyncs, 1);
        }
    }

    fn observe(&self, moment: Moment) {
        // Judging a crash costs time in proportion to the data, so large stores and long steps get
        // fewer.
        let odds = if moment == Moment::BeforeBarrier { 2 } else { 6 };
        let blocks = self.disks[0].blocks_written() as u32;
        let taken = self.crashes.borrow().len() as u32;
        if self.roll(odds * (1 + (blocks / 100).pow(2) + taken.pow(2) / 16)) == 0 {
            let crash = self.cut_power(&self.disks, self.synced.get()..self.history.borrow().len());
            self.crashes.borrow_mut().push(crash);
            let is_applying = self
                .store
                .engine
                .locked
                .try_write()
                .is_some_and(|locked| locked.state.totals().applying.is_some());
            self.count(|c| &mut c.crashes_in_commits, is_applying.into());
            let is_large = self
                .store
                .engine
                .locked
                .try_write()
                .is_some_and(|locked| locked.tables.drafts.large_instant().is_some());
            self.count(|c| &mut c.crashes_in_large_commits, is_large.into());
        }
        let store = &self.store;
        if self.roll(6) > 0
            || store.engine.locked.try_write().is_none()
            || self.interleavings.get() == 0
        {
            return;
        }
        let left = self.interleavings.replace(0) - 1;
        let changed = self.change(self.roll(u32::MAX).into(), &mut RetryState::default());
        self.count(|c| &mut c.changes_during_io, changed.is_ok().into());
        if moment == Moment::AfterWrite
            && store.engine.maps.is_locked()
            && !store.engine.superblock.is_locked()
            && let Some(mut log) = store.engine.log.try_lock()
            && let Ok(mut state) = placement::place_all(&store.engine)
            && batch::fits(&state, &log)
        {
            let cut = CommitBatch::take(&mut state, true);
            drop(state);
            let outcome =
                self.durably(|| store.engine.or_read_only(cut.log(&store.engine, &mut log)));
            self.count(|c| &mut c.commits_during_checkpoints, outcome.is_ok().into());
        }
        self.interleavings.set(left);
    }

    fn cut_power(&self, disks: &Disks, states: Range<usize>) -> Crash {
        let mut rng = self.rng.borrow_mut();
        Crash { disks: disks.iter().map(|disk| disk.after_power_cut(&mut rng)).collect(), states }
    }

    /// Ends this run of the store by a power cut, or by killing only the process, and recovers.
    fn restart(self: &Rc<Self>) -> Option<(Disks, Store, Model)> {
        let states = self.synced.get()..self.history.borrow().len();
        self.disks[0].platter.lock().faults = Faults::default();
        let crash = if self.roll(2) == 0 {
            self.cut_power(&self.disks, states)
        } else {
            Crash { disks: self.disks.clone(), states }
        };
        let disks = crash.disks.clone();
        self.judge(crash, false).map(|(store, model)| (disks, store, model))
    }

    /// Recovers from a crash and checks every promise. `None` if damage was rightly reported.
    fn judge(self: &Rc<Self>, crash: Crash, briefly: bool) -> Option<(Store, Model)> {
        self.count(|c| &mut c.crashes, 1);
        self.count(|c| &mut c.encrypted_crashes, Mode::get().is_encrypted.into());
        if self.plan.workload.uses_history
            && self.plan.faults.corruption == 0
            && !self.plan.mirrored
            && self.roll(4) == 0
        {
            let report = check::run(erased(&crash.disks), options(4 << 20)).unwrap();
            let problems = Vec::from_iter(
                report.problems.iter().filter(|problem| !problem.contains("superblock")),
            );
            assert!(problems.is_empty(), "before recovery: {problems:?} under {:?}", self.plan);
        }
        let nested = Rc::new(RefCell::new(None));
        let (world, disks, states, found) =
            (self.clone(), crash.disks.clone(), crash.states.clone(), nested.clone());
        OBSERVER.set(Some(Rc::new(move |_| {
            if world.roll(60) == 0 {
                found.replace(Some(world.cut_power(&disks, states.clone())));
            }
        })));
        let opened = open::open(
            erased(&crash.disks),
            if briefly {
                Options { cache_bytes: 4 << 20, ..self.plan.options }
            } else {
                self.plan.options
            },
        );
        OBSERVER.set(None);
        if let Some(crash) = nested.take().filter(|_| self.roll(2) == 0) {
            self.count(|c| &mut c.crashes_in_recovery, 1);
            self.judge(crash, true);
        }
        match opened.and_then(|store| self.examine(store, &crash, briefly)) {
            Ok(recovered) => Some(recovered),
            Err(OpenError::Damaged(_) | OpenError::Store(Error::Refused(Refusal::ReadOnly)))
                if self.plan.may_lose() =>
            {
                self.count(|c| &mut c.damage_reported, 1);
                None
            }
            Err(error) => panic!("recovery failed: {error} under {:?}", self.plan),
        }
    }

    fn examine(
        &self,
        store: Store,
        crash: &Crash,
        briefly: bool,
    ) -> Result<(Store, Model), OpenError> {
        let found = Model::read(&store, [])?;
        if self.plan.may_lose() && found != found.published() {
            return Err(OpenError::Damaged(Damage::Malformed("an unpublished file has to stay")));
        }
        let first = if self.plan.may_lose() { 0 } else { crash.states.start };
        let age = self.history.borrow()[first..crash.states.end]
            .iter()
            .rev()
            .position(|state| state.published() == found);
        assert!(
            age.is_some(),
            "the store is in no state that it may be in; against the last, {} under {:?}",
            found.difference(&self.history.borrow()[crash.states.end - 1].published()),
            self.plan
        );
        self.count(|c| &mut c.crashes_losing_changes, (age > Some(0)).into());

        if self.plan.workload.uses_history {
            self.examine_past(&store)?;
        }
        if !briefly || self.roll(4) == 0 {
            Collector::sweep(&store)?;
            let mut recorded = 0;
            for &id in found.0.keys() {
                recorded +=
                    u64::from(store.run(|step| Ok(step.raw_get(&attr_key(id))?.is_some()))?);
            }
            assert_eq!(store.stats().objects, recorded, "garbage was not freed");
        }
        self.resync(&store, &crash.disks);
        if self.plan.faults.corruption > 0 && scrub::run(&store, |_| true)?.lost_blocks > 0 {
            assert!(self.plan.may_lose(), "a mirrored store lost a block");
            return Err(OpenError::Damaged(Damage::Malformed("found by the scrub")));
        }
        store.sync()?;
        let report = check::run(erased(&crash.disks), options(4 << 20))?;
        assert!(report.is_sound(), "{:?} under {:?}", report.problems, self.plan);
        Ok((store, found))
    }
}
