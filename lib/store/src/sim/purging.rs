//! Purges of paths whose directories are deleted, replaced, renamed, cloned and restored.
//!
//! Each write has a mark of its own, so its bytes can be searched for in every view and on the
//! disks.

use super::mode::{self, Mode};
use super::{
    drafts::Anyone,
    model::{Model, Name, Op},
    setting, time,
    world::{Disks, erased, formatted, options},
};
use crate::admin::{check, wipe};
use crate::base::block::{BLOCK_SIZE, Page, ZEROS};
use crate::base::error::{Error, Result};
use crate::base::retention::RetentionPolicy;
use crate::base::sabotage::{ACTIVE, Sabotage};
use crate::base::unit::{Decompressed, UNIT_PAGES};
use crate::base::units::{Instant, ObjectId};
use crate::device::disk::Disk;
use crate::features::gc::reclaim;
use crate::features::history::lineage::Route;
use crate::features::history::maintenance;
use crate::features::history::purge::{self, Subjects};
use crate::features::transactions::draft::Draft;
use crate::features::tree_copy::options::{Destination, Purpose};
use crate::features::tree_copy::state::TreeCopy;
use crate::mvcc::view::{RetainedBy, View};
use crate::mvcc::{instants, snapshot};
use crate::objects::file;
use crate::objects::index::Removal;
use crate::runtime::open;
use crate::store::handle::{Options, Store};
use fastrand::Rng;
use std::{
    collections::{BTreeMap, BTreeSet},
    io::IoSliceMut,
    panic::catch_unwind,
};

const STEPS: usize = 120;

type Path = Vec<Name>;

type Mark = [u8; 8];

#[derive(Clone, Copy, Debug, Default)]
struct Coverage {
    purges_prevented: u64,
    files_replaced_in_transactions: u64,
    marks_erased: u64,
    marks_erased_in_former_directories: u64,
}

struct Run {
    rng: Rng,
    disks: Disks,
    store: Store,
    /// The model at each instant.
    states: BTreeMap<Instant, Model>,
    /// The file that each mark was written to, or that replaced it before it was committed.
    marks: BTreeMap<Mark, ObjectId>,
    purged: BTreeSet<ObjectId>,
    coverage: Coverage,
}

fn open(disks: &Disks) -> Store {
    open::open(erased(disks), Options { ladder: RetentionPolicy::DEFAULT, ..options(1 << 20) })
        .unwrap()
}

fn follow(model: &Model, path: &[Name]) -> Option<ObjectId> {
    path.iter().try_fold(ObjectId::ROOT, |id, name| Some(model.0[&id].links.get(name)?.target))
}

fn marks_in(bytes: &[u8]) -> impl Iterator<Item = Mark> {
    bytes.windows(8).filter(|at| at[0] == b'<' && at[7] == b'>').map(|at| at.try_into().unwrap())
}

fn marks_on(disk: &dyn Disk) -> BTreeSet<Mark> {
    let mut marks = BTreeSet::new();
    for offset in (0..disk.size_bytes().unwrap()).step_by(BLOCK_SIZE) {
        let mut block = Page::zeroed();
        disk.read(offset, &mut [IoSliceMut::new(block.bytes_mut())]).unwrap();
        if *block != ZEROS {
            // Marks compress so well that each of their units is one block.
            let unit = Decompressed::of(std::slice::from_ref(&block));
            let pages = (0..UNIT_PAGES).filter_map(|at| Some(unit.as_ref()?.page(at)?.page));
            pages.chain([block]).for_each(|page| marks.extend(marks_in(&page)));
        }
    }
    marks
}

impl Run {
    fn path(&mut self, is_index: bool) -> Path {
        let mut path =
            Vec::from_iter((0..self.rng.usize(..=2)).map(|_| vec![self.rng.u8(b'a'..=b'b')]));
        path.push(vec![if is_index { b'a' } else { b'f' } + self.rng.u8(..2)]);
        path.split_off(usize::from(is_index && path.len() > 2))
    }

    fn present(&self) -> &Model {
        self.states.last_key_value().unwrap().1
    }

    fn record(&mut self) -> Result<()> {
        let at = self.store.run(instants::make_instant)?;
        self.states.insert(at, Model::read(&self.store, [])?);
        Ok(())
    }

    /// Tries an operation, which the store may well refuse.
    fn attempt(&mut self, op: &Op) -> Result<()> {
        match self.store.run(|step| op.run(step)) {
            Ok(_) | Err(Error::Refused(_)) => self.record(),
            Err(error) => Err(error),
        }
    }

    /// The index that a path's last name is in, which is made if need be, and that name.
    fn parent(&mut self, path: &Path) -> Result<(ObjectId, Name)> {
        let mut index = ObjectId::ROOT;
        for (depth, name) in path[..path.len() - 1].iter().enumerate() {
            self.attempt(&Op::Create { index, name: name.clone(), is_index: true })?;
            index = follow(self.present(), &path[..=depth]).unwrap();
        }
        Ok((index, path.last().unwrap().clone()))
    }

    fn remove(&mut self, path: &Path) -> Result<()> {
        let (name, above) = path.split_last().unwrap();
        let Some(index) = follow(self.present(), above) else { return Ok(()) };
        self.attempt(&Op::Remove { index, name: name.clone(), removal: Removal::Force })
    }

    /// Gives a path new contents, directly or by way of a file that a transaction makes and
    /// replaces.
    fn write(&mut self) -> Result<()> {
        let path = self.path(false);
        let (index, name) = self.parent(&path)?;
        let create = Op::Create { index, name: name.clone(), is_index: false };
        let mark = Mark::try_from(format!("<{:06}>", self.states.len()).as_bytes()).unwrap();
        let bytes = mark.repeat([1, 20, 1500][self.rng.usize(..3)]);
        if follow(self.present(), &path).is_none() && self.rng.u32(..4) == 0 {
            let draft = self.store.run(|step| Draft::transaction(step, ObjectId::ROOT))?;
            let apply =
                |op: &Op| self.store.run(|step| step.within(draft.view(), |step| op.run(step)));
            let first = apply(&create)?.unwrap();
            self.store.run(|step| {
                step.within(draft.view(), |step| file::write(step, first, 0, &bytes))
            })?;
            apply(&Op::Remove { index, name, removal: Removal::Force })?;
            self.marks.insert(mark, apply(&create)?.unwrap());
            draft.commit(&self.store)?;
            self.coverage.files_replaced_in_transactions += 1;
            return self.record();
        }
        self.attempt(&create)?;
        let file = follow(self.present(), &path).unwrap();
        self.marks.insert(mark, file);
        self.store.run(|step| file::truncate(step, file, 0))?;
        self.store.run(|step| file::write(step, file, 0, &bytes))?;
        self.attempt(&Op::Close { file })
    }

    /// Clones what a path once named to another path, or restores it in its place.
    fn copy(&mut self, from: &Path, to: &Path) -> Result<()> {
        let (&at, then) = self.rng.choice(&self.states).unwrap();
        let Some(source) = follow(then, from).filter(|id| !self.purged.contains(id)) else {
            return Ok(());
        };
        let purpose = if from == to { Purpose::Restore } else { Purpose::Clone };
        if purpose == Purpose::Clone {
            self.remove(to)?;
        }
        let (index, name) = self.parent(to)?;
        let draft = self.store.run(|step| Draft::transaction(step, ObjectId::ROOT))?;
        let (view, destination) =
            (View::Past(at, RetainedBy::History), Destination::Name(index, name));
        let mut tree_copy = TreeCopy::new(view, source, draft.view(), destination, purpose);
        while tree_copy.subject().is_some() {
            let progress = self.store.run(|step| tree_copy.step(step, &mut Anyone))?;
            tree_copy.absorb(progress);
        }
        draft.commit(&self.store)?;
        self.record()
    }

    fn purge(&mut self) -> Result<()> {
        let path = self.path(false);
        self.remove(&path)?;
        let routes = Vec::from_iter((0..path.len()).filter_map(|depth| {
            Some(Route::new(follow(self.present(), &path[..depth])?, path[depth..].to_vec()))
        }));
        let subjects = Subjects::along(&self.store, &routes)?;
        if !purge::erase(&self.store, &subjects, &mut || true)?.report.obstacles.is_empty() {
            self.coverage.purges_prevented += 1;
            return Ok(());
        }
        wipe::wipe(&self.store, &mut || true)?;
        self.record()?;

        let named = BTreeMap::from_iter(self.states.values().filter_map(|model| {
            Some((follow(model, &path)?, follow(model, &path[..path.len() - 1])))
        }));
        let doomed = BTreeMap::from_iter(self.marks.extract_if(.., |_, of| named.contains_key(of)));
        for file in doomed.values() {
            self.coverage.marks_erased += 1;
            self.coverage.marks_erased_in_former_directories +=
                u64::from(named[file] != follow(self.present(), &path[..path.len() - 1]));
        }
        self.purged.extend(subjects.files);
        for (&at, model) in &self.states {
            let found = Model::read_in(&self.store, View::Past(at, RetainedBy::History), [])?;
            let mut marks = found.0.values().flat_map(|object| marks_in(&object.data).take(1));
            assert!(!marks.any(|mark| doomed.contains_key(&mark)), "a view has purged bytes");
            let expected = model.without(|id, _| self.purged.contains(&id));
            assert!(found == expected, "a purge took more: {}", found.difference(&expected));
        }
        for disk in &self.disks {
            let marks = marks_on(&*erased(&vec![disk.after_power_cut(&mut self.rng)])[0]);
            assert!(!doomed.keys().any(|mark| marks.contains(mark)), "a disk has purged bytes");
        }
        Ok(())
    }

    fn step(&mut self) -> Result<()> {
        time::pass_time(&mut self.rng);
        if Mode::compresses() && self.rng.u32(..4) == 0 {
            mode::compress(&self.store, self.rng.bool(), &mut || true)?;
        }
        let is_index = self.rng.bool();
        let (from, to) = (self.path(is_index), self.path(is_index));
        match (self.rng.u32(..40), follow(self.present(), &from)) {
            (0..12, _) => self.write(),
            (12..17, _) => self.remove(&from),
            (17..19, Some(_)) => {
                let ((index, name), (to, new_name)) = (self.parent(&from)?, self.parent(&to)?);
                self.attempt(&Op::Rename { index, name, to, new_name })
            }
            (19, Some(target)) if !is_index => {
                let (index, name) = self.parent(&to)?;
                self.attempt(&Op::Preserve { index, name, target })
            }
            (20..24, _) => self.copy(&from, &to),
            (24..28, _) => self.copy(&from, &from),
            (28, _) => self.store.run(|step| snapshot::create(step, b"s").map(drop)).or(Ok(())),
            (29..32, _) => self.store.run(|step| snapshot::delete(step, b"s")).or(Ok(())),
            (32, _) => self.store.checkpoint(),
            (33, _) => maintenance::maintain(&self.store, &mut || true),
            (34, _) => {
                self.store.sync()?;
                self.disks =
                    self.disks.iter().map(|disk| disk.after_power_cut(&mut self.rng)).collect();
                self.store = open(&self.disks);
                Ok(())
            }
            (35.., _) => self.purge(),
            _ => reclaim::reclaim(&self.store),
        }
    }
}

fn run(seed: u64, coverage: Coverage) -> Coverage {
    time::reset_clock();
    Mode::enter(seed / 4);
    let disks = formatted(seed, seed.is_multiple_of(4));
    let (states, marks, purged) = Default::default();
    let (rng, store) = (Rng::with_seed(seed), open(&disks));
    let mut run = Run { rng, disks, store, states, marks, purged, coverage };
    run.record().unwrap();
    (0..STEPS).for_each(|_| run.step().unwrap());
    run.store.sync().unwrap();
    let report = check::run(erased(&run.disks), options(4 << 20)).unwrap();
    assert!(report.is_sound(), "{:?}", report.problems);
    run.coverage
}

/// Fails with the first seed that does.
fn simulate(first_seed: u64, seeds: u64) -> Result<Coverage, u64> {
    (first_seed..first_seed + seeds).try_fold(Coverage::default(), |coverage, seed| {
        catch_unwind(|| run(seed, coverage)).map_err(|_| seed)
    })
}

#[test]
fn purged_bytes_are_in_no_view_and_on_no_disk() {
    let seeds = setting("GRANTA_SIM_CRASHES", 20_000).div_ceil(200);
    let outcome = simulate(setting("GRANTA_SIM_SEED", 0), seeds);
    let coverage = outcome.unwrap_or_else(|seed| panic!("replay with GRANTA_SIM_SEED={seed}"));
    println!("{coverage:#?}");
    assert!(!format!("{coverage:#?}").contains(": 0,"), "a rare case was never reached");
}

#[test]
fn catches_a_purge_that_misses_a_former_directory_or_a_small_clone_or_free_blocks() {
    for sabotage in [Sabotage::ShallowPurge, Sabotage::UnseenTwin, Sabotage::NoWipe] {
        ACTIVE.set(Some(sabotage));
        let seed = simulate(0, 100).expect_err("the fault went unnoticed");
        ACTIVE.set(None);
        simulate(seed, 1).expect("the seed must pass without the fault");
    }
}
