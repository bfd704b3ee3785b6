//! Restores, clones and loads of random graphs, under tight quotas and in a full store.
//!
//! A copy must equal its source in all that a user can see or has set, and change nothing else.
//! These runs have no crashes, so they can afford many more copies than those of `world`.

use super::disk::OBSERVER;
use super::drafts::Anyone;
use super::mode::{self, Mode};
use super::model::{Model, Name, Op, bytes, template};
use super::picture::{Counterparts, Picture, Way, compare};
use super::workload::{Collector, Workload};
use super::world::{erased, formatted, options};
use super::{backups, setting, time};
use crate::admin::backup::backup_error::BackupError;
use crate::admin::backup::dump::Dump;
use crate::admin::backup::load::Load;
use crate::admin::backup::stream::Format;
use crate::admin::check;
use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Error, Refusal, Result};
use crate::base::sabotage::{ACTIVE, Sabotage};
use crate::base::units::{Gid, ObjectId, Uid};
use crate::features::gc::reclaim;
use crate::features::subtrees;
use crate::features::transactions::draft::Draft;
use crate::features::tree_copy::options::{Destination, Purpose};
use crate::features::tree_copy::state::TreeCopy;
use crate::format::attr::{Class, Kind};
use crate::mvcc::snapshot::{self, Snapshot};
use crate::mvcc::view::{RetainedBy, View};
use crate::objects::account::{self, Quota};
use crate::objects::index::{self, Removal};
use crate::objects::settings::{self, Setting};
use crate::objects::{class, file, object};
use crate::runtime::open;
use crate::store::handle::{Options, Store};
use crate::tables::drafts::Outcome;
use crate::tables::holds::Hold;
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};

const ROOT: ObjectId = ObjectId::ROOT;
const ROUNDS: usize = 8;
/// Each clone can double the store.
const OBJECTS_MAX: usize = 60;

#[derive(Debug, Default)]
struct Coverage {
    restores: u64,
    clones: u64,
    loads: u64,
    links_across_the_border: u64,
    stubs_out_of_the_tree: u64,
    settings_brought_back: u64,
    within_a_tight_quota: u64,
    over_quota: u64,
    out_of_space: u64,
    skipped_dumps: u64,
}

struct Run<'a> {
    rng: Rng,
    store: Site,
    /// The store that dumps are loaded into, and the snapshot that it has a copy of.
    spare: Site,
    base: Option<Snapshot>,
    snapshots: Vec<Snapshot>,
    /// The settings that each index has, or had last.
    settings: BTreeMap<ObjectId, Vec<Setting>>,
    coverage: &'a mut Coverage,
}

fn view_of(snapshot: &Snapshot) -> View {
    View::Past(snapshot.at, RetainedBy::Snapshot)
}

fn settled(store: &Store) -> Picture {
    Collector::sweep(store).unwrap();
    Picture::take(store, View::Present)
}

/// A store, with a file that has no name and serves to fill it.
struct Site {
    filler: Hold,
    store: Store,
}

impl Site {
    fn new(store: Store) -> Self {
        let filler = store.run(|step| {
            let (edge, attr) = index::create(step, ROOT, b"filler", &template(Kind::File))?;
            let hold = object::hold(step, edge.target, &attr)?;
            class::set(step, edge.target, Class::SCRATCH)?;
            index::remove(step, &edge, Removal::Force).map(|()| hold)
        });
        Self { filler: filler.unwrap(), store }
    }

    fn fill(&self) {
        let mut size = 0;
        for data in [bytes(256 << 10, 0), bytes(4096, 0)] {
            while self
                .store
                .run(|step| file::write(step, self.filler.object(), size, &data))
                .is_ok()
            {
                size += data.len() as u64;
            }
        }
    }

    fn make_room(&self) {
        self.store.run(|step| file::truncate(step, self.filler.object(), 0)).unwrap();
        reclaim::reclaim(&self.store).unwrap();
    }
}

impl std::ops::Deref for Site {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}

fn copy_tree(
    store: &Store,
    view: View,
    from: ObjectId,
    to: &Destination,
    purpose: Purpose,
) -> Result<()> {
    loop {
        let draft = store.run(|step| Draft::transaction(step, ROOT))?;
        let mut tree_copy = TreeCopy::new(view, from, draft.view(), to.clone(), purpose);
        while tree_copy.subject().is_some() {
            tree_copy.absorb(store.run(|step| tree_copy.step(step, &mut Anyone))?);
        }
        if let Outcome::Committed = draft.commit(store)? {
            return Ok(());
        }
        reclaim::reclaim(store)?;
    }
}

fn dump(store: &Store, snapshot: &Snapshot, base: Option<&Snapshot>) -> Vec<u8> {
    let mut dump =
        store.run(|step| Dump::begin(step, ROOT, Some(snapshot), base.cloned())).unwrap();
    dump.set_format(Format::LATEST);
    backups::drain(store, dump)
}

fn load(store: &Store, stream: &[u8]) -> Result<(), BackupError> {
    let mut load = store.run(|step| {
        let to = index::find(step, ROOT, b"copy")?.map(|edge| Destination::Index(edge.target));
        Load::begin(step, to.unwrap_or(Destination::Name(ROOT, b"copy".into())))
    })?;
    load.take(store, stream, &mut || true)?;
    load.finish(store).map(drop)
}

/// Makes a copy, at times under a tight quota or in a full store. If it is refused, it must have
/// changed nothing, and is made again with room. A quota may refuse only a result that is over it.
fn under_pressure(
    store: &Site,
    rng: &mut Rng,
    coverage: &mut Coverage,
    copy: impl Fn() -> Result<()>,
) {
    let limit =
        |bytes| store.run(|step| account::set_quota(step, ROOT, |own| own.bytes = bytes)).unwrap();
    let used = || {
        reclaim::reclaim(store).unwrap();
        store.run(|step| account::get(step, ROOT)).unwrap().usage.bytes
    };
    let mut quota = None;
    match rng.u32(..60) {
        0 => store.fill(),
        1..40 if used() > 0 => quota = Some(used() + rng.u64(..2) * rng.u64(..8192)),
        _ => return copy().unwrap(),
    }
    let before = settled(store);
    quota.inspect(|_| limit(quota));
    let outcome = copy();
    quota.inspect(|_| limit(None));
    if quota.is_none() {
        store.make_room();
    }
    match (outcome, quota) {
        (Ok(()), None) => {}
        (Ok(()), Some(quota)) => {
            assert!(used() <= quota, "a copy has gone over its quota");
            coverage.within_a_tight_quota += 1;
        }
        (Err(Error::Refused(Refusal::OverQuota)), Some(_))
        | (Err(Error::Refused(Refusal::NoSpace)), None) => {
            assert!(settled(store) == before, "a copy that failed has changed something");
            copy().unwrap();
            // A directory that is given a quota takes its files to that account only after the
            // commit, and until then a write to a sparse file is taken to fill a hole.
            let is_estimated = before.attrs.iter().any(|(id, old)| {
                let is_sparse = (1..old.size.div_ceil(BLOCK_BYTES)).contains(&old.pages);
                store.run(|step| object::find(step, *id)).unwrap().is_some_and(|new| {
                    new.account != old.account || (is_sparse && new.version != old.version)
                })
            });
            let is_over = quota.is_none_or(|quota| used() > quota);
            assert!(is_over || is_estimated, "a result that fits was refused");
            *quota.map_or(&mut coverage.out_of_space, |_| &mut coverage.over_quota) += 1;
        }
        (Err(error), _) => panic!("a copy failed: {error}"),
    }
}

impl Run<'_> {
    fn change(&mut self, workload: Workload) {
        time::pass_time(&mut self.rng);
        let (store, rng) = (&self.store, &mut self.rng);
        let model = Model::read(store, []).unwrap();
        let (indices, files): (Vec<ObjectId>, Vec<_>) =
            model.0.keys().partition(|id| model.0[id].is_index);
        let (index, name) = (*rng.choice(&indices).unwrap(), vec![b'a' + rng.u8(..8)]);
        let op = match (rng.u32(..16), rng.choice(files)) {
            (0, _) if index != ROOT => return self.set(index, name),
            (1, Some(file)) => {
                let owners = (Uid(rng.u32(..3)), Gid(rng.u32(..3)));
                let set = store.run(|step| {
                    object::set_meta(step, file, |meta, _| (meta.uid, meta.gid) = owners)
                });
                set.unwrap();
                return;
            }
            (2 | 3, Some(target)) => Op::Preserve { index, name, target },
            (6 | 7, _) => return self.replace(&model),
            (4 | 5, _) => Op::Create { index, name, is_index: false },
            _ => workload.op(rng, &model, &model.reach([])),
        };
        if !matches!(op, Op::CreateUnpublished { .. }) {
            let outcome = store.run(|step| op.run(step));
            assert!(matches!(outcome, Ok(_) | Err(Error::Refused(_))), "{op:?} gave {outcome:?}");
        }
    }

    /// Saves a file as editors do, as a new one. A copy then has to free one file to fit another.
    fn replace(&mut self, model: &Model) {
        let names = model.0.iter().flat_map(|(id, index)| {
            let files = index.links.iter().filter(|(_, link)| !model.0[&link.target].is_index);
            files.map(|(name, _)| (*id, name))
        });
        let Some((index, name)) = self.rng.choice(Vec::from_iter(names)) else { return };
        let data = bytes(self.rng.usize(9000..12_000), self.rng.u64(..));
        let replaced = self.store.run(|step| {
            let old = index::lookup(step, index, name)?;
            index::remove(step, &old, Removal::Force)?;
            let (new, _) = index::create(step, index, name, &template(Kind::File))?;
            file::write(step, new.target, 0, &data)
        });
        replaced.unwrap();
    }

    fn set(&mut self, index: ObjectId, name: Name) {
        let (store, rng) = (&self.store, &mut self.rng);
        let setting = match rng.u32(..3) {
            0 => Setting::Quota(Quota { bytes: Some(rng.u64(1 << 30..1 << 40)), objects: None }),
            1 => Setting::Paranoia((rng.u32(..4) > 0).then_some(1)),
            _ => Setting::Keep {
                name: rng.bool().then_some(name),
                count: Some(rng.u16(..4)).filter(|count| *count > 0),
            },
        };
        store.run(|step| settings::apply(step, index, &setting)).unwrap();
        subtrees::apply_setting(store, index, &setting).unwrap();
        self.settings.insert(index, store.run(|step| settings::list(step, index)).unwrap());
    }

    fn snapshot(&mut self) -> Snapshot {
        time::pass_time(&mut self.rng);
        let name = self.snapshots.len().to_string();
        self.snapshots
            .push(self.store.run(|step| snapshot::create(step, name.as_bytes())).unwrap());
        self.snapshots.last().unwrap().clone()
    }

    /// Restores or clones a name of some snapshot.
    fn copy(&mut self) {
        time::pass_time(&mut self.rng);
        let view = view_of(self.rng.choice(self.snapshots.iter().rev().take(3)).unwrap());
        let (before, source) = (settled(&self.store), Picture::take(&self.store, view));
        let rooted = before.tree(ROOT, None);
        let edges =
            source.model.0.iter().filter(|(id, _)| rooted.contains(id)).flat_map(|(id, index)| {
                let own = index.links.iter().filter(|(_, link)| !source.is_stub(**link));
                own.map(|(name, link)| (*id, name.clone(), link.target))
            });
        let edges = Vec::from_iter(edges);
        let some = std::iter::repeat_with(|| self.rng.choice(&edges)).take(3).flatten();
        let Some((index, mut name, from)) =
            some.max_by_key(|(.., from)| source.tree(*from, None).len()).cloned()
        else {
            return;
        };
        let is_clone = self.rng.u32(..4) == 0 && before.attrs.len() < OBJECTS_MAX;
        let (way, purpose) =
            if is_clone { (Way::Clone, Purpose::Clone) } else { (Way::Restore, Purpose::Restore) };
        if is_clone {
            name = format!("clone{}", self.rng.u32(..)).into();
        }
        let (store, to) = (&self.store, Destination::Name(index, name.clone()));
        under_pressure(store, &mut self.rng, self.coverage, || {
            copy_tree(store, view, from, &to, purpose)
        });
        let case = Case { way, index, name, from, source, before, after: settled(store) };
        let copies = case.check(self.coverage);
        for (from, to) in copies.iter().filter(|(_, to)| case.after.settings.contains_key(to)) {
            let (had, has) = (case.before.settings.get(to), &case.after.settings[to]);
            let mut wanted = had.cloned().unwrap_or_default();
            let lacking = self.settings.get(from).into_iter().flatten().filter(|setting| {
                had.is_none_or(|had| had.iter().all(|own| own.topic() != setting.topic()))
            });
            wanted.extend(lacking.cloned().inspect(|_| self.coverage.settings_brought_back += 1));
            wanted.sort_by_key(Setting::topic);
            assert_eq!(*has, wanted, "{to} has not the settings of {from}");
        }
        self.settings.extend(case.after.settings.clone());
        *if is_clone { &mut self.coverage.clones } else { &mut self.coverage.restores } += 1;
    }

    /// Brings the spare store up to a new snapshot.
    fn back_up(&mut self) {
        let snapshot = self.snapshot();
        let (stream, spare) = (dump(&self.store, &snapshot, self.base.as_ref()), &self.spare);
        Collector::sweep(spare).unwrap();
        under_pressure(spare, &mut self.rng, self.coverage, || {
            load(spare, &stream).map_err(|error| match error {
                BackupError::Store(error) => error,
                error => panic!("a sound dump was refused: {error}"),
            })
        });
        let (source, copy) = (Picture::take(&self.store, view_of(&snapshot)), settled(spare));
        let top = copy.link(ROOT, &b"copy".into()).unwrap().target;
        for (from, to) in compare(Way::Load, (&source, ROOT), (&copy, top), &BTreeSet::new()) {
            assert_eq!(source.settings.get(&from), copy.settings.get(&to), "settings differ");
        }
        self.base = Some(snapshot);
        self.coverage.loads += 1;
    }

    /// Changes one byte and no attribute, and offers the spare store only the dump after that.
    fn skip_a_dump(&mut self) {
        let (store, now) = (&self.store, Picture::take(&self.store, View::Present));
        let files = now
            .model
            .0
            .iter()
            .filter(|(id, file)| !file.data.is_empty() && !now.attrs[id].is_sealed());
        let Some((&id, file)) = self.rng.choice(Vec::from_iter(files)) else { return };
        let offset = self.rng.usize(..file.data.len());
        store.run(|step| file::write(step, id, offset as u64, &[!file.data[offset]])).unwrap();
        store
            .run(|step| object::set_meta(step, id, |meta, _| *meta = now.attrs[&id].meta))
            .unwrap();
        let (skipped, next) = (self.snapshot(), self.snapshot());
        let outcome = load(&self.spare, &dump(&self.store, &next, Some(&skipped)));
        assert!(matches!(outcome, Err(BackupError::WrongBase(_))), "a dump could be skipped");
        self.coverage.skipped_dumps += 1;
    }
}

/// A restore or a clone of `from` as `name` in `index`.
struct Case {
    way: Way,
    index: ObjectId,
    name: Name,
    from: ObjectId,
    source: Picture,
    before: Picture,
    after: Picture,
}

impl Drop for Case {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let Self { way, index, name, from, source, before, after } = self;
            println!("{way:?} of {from} as {} in {index}", String::from_utf8_lossy(name));
            println!(
                "source:{}\nbefore:{}\nafter:{}",
                source.outline(),
                before.outline(),
                after.outline()
            );
        }
    }
}

impl Case {
    fn check(&self, coverage: &mut Coverage) -> Counterparts {
        let Self { way, index, ref name, from, ref source, ref before, ref after } = *self;
        let replaced = before.link(index, name).filter(|link| !before.is_stub(*link));
        let inside = replaced.map(|link| before.tree(link.target, None)).unwrap_or_default();
        let (tree, border) = (source.tree(from, None), Some((index, name)));
        let (outside, outside_then) = (before.tree(ROOT, border), source.tree(ROOT, border));
        let rest =
            BTreeSet::from_iter(before.attrs.keys().filter(|id| !inside.contains(id)).copied());
        let homeless_trees = &(&source.homeless(&tree, None) & &before.homeless(&inside, None))
            - &before.homeless(&rest, None);
        let to = after.link(index, name).unwrap().target;
        let copies = compare(way, (source, from), (after, to), &homeless_trees);

        // A file that has a name in the tree, or in one without a home, is restored under all its
        // names.
        let near = before.model.0.iter().filter(|(id, _)| !outside.contains(id));
        let linked =
            near.flat_map(|(_, index)| index.links.values()).filter(|link| !before.is_stub(**link));
        let linked = BTreeSet::from_iter(linked.map(|link| link.target));
        // An index that has lost its home in the tree is still the tree's, whoever has a stub to
        // it.
        let shared = &before.homeless(&outside, border) - &tree;
        for &id in &(&(&outside | &shared) - &(&inside | &linked)) {
            assert!(
                id == index || before.agrees(after, id),
                "{id} is outside the tree, and has changed"
            );
        }
        let others = |picture: &Picture| {
            let links = picture.model.0[&index].links.clone();
            Vec::from_iter(links.into_iter().filter(|(own, _)| own != name))
        };
        assert_eq!(others(before), others(after), "a name beside the tree has changed");

        for &id in &tree {
            let (copy, is_same) = (copies[&id], source.agrees(before, id));
            let is_file = !source.model.0[&id].is_index;
            if way == Way::Clone {
                assert!(!before.attrs.contains_key(&copy), "a clone shares {copy}");
            } else if is_same && is_file && inside.contains(&id) {
                assert!(copy == id && before.agrees(after, id), "{id} was not left alone");
            } else if is_same && is_file && outside.contains(&id) && outside_then.contains(&id) {
                assert_eq!(copy, id, "a hard link across the border is broken");
                coverage.links_across_the_border += 1;
            }
            for (name, &link) in &source.model.0[&id].links {
                let target = link.target;
                if source.is_stub(link) && !tree.contains(&target) && outside.contains(&target) {
                    assert_eq!(after.link(copy, name), Some(link), "a stub leads elsewhere");
                    coverage.stubs_out_of_the_tree += 1;
                }
            }
        }
        copies
    }
}

fn run(seed: u64, coverage: &mut Coverage) {
    OBSERVER.set(None);
    time::reset_clock();
    Mode::enter(seed);
    let mut rng = Rng::with_seed(seed);
    let options = Options { ladder: time::retention(&mut rng), ..options(4 << 20) };
    let disks = [formatted(seed, false), formatted(!seed, false)];
    let [store, spare] =
        disks.each_ref().map(|disks| Site::new(open::open(erased(disks), options).unwrap()));
    // The spare store's account is charged for the copy only if that brings none of its own.
    let charged = if rng.u32(..3) > 0 { &store } else { &spare };
    charged.run(|step| account::set_quota(step, ROOT, |_| ())).unwrap();
    let workload = Workload {
        name_bytes: 1,
        write_bytes_max: 20_000,
        graph_heavy: rng.u32(..3) == 0,
        uses_history: true,
    };
    let (snapshots, settings) = Default::default();
    let mut run = Run { rng, store, spare, base: None, snapshots, settings, coverage };
    (0..50).for_each(|_| run.change(workload));
    for _ in 0..ROUNDS {
        if run.rng.bool() {
            run.snapshot();
        } else {
            run.back_up();
            if run.rng.u32(..4) == 0 {
                run.skip_a_dump();
            }
        }
        (0..run.rng.u32(1..25)).for_each(|_| run.change(workload));
        for store in [&run.store, &run.spare].into_iter().filter(|_| Mode::compresses()) {
            mode::compress(store, run.rng.bool(), &mut || true).unwrap();
        }
        (0..2).for_each(|_| run.copy());
    }
    for (store, disks) in [&run.store, &run.spare].into_iter().zip(&disks) {
        store.sync().unwrap();
        let report = check::run(erased(disks), options).unwrap();
        assert!(report.is_sound(), "{:?}", report.problems);
    }
}

/// Fails with the first seed that does.
fn simulate(mut seeds: std::ops::Range<u64>) -> Result<Coverage, u64> {
    let mut coverage = Coverage::default();
    seeds.try_for_each(|seed| {
        catch_unwind(AssertUnwindSafe(|| run(seed, &mut coverage))).map_err(|_| seed)
    })?;
    Ok(coverage)
}

#[test]
fn every_copy_equals_its_source() {
    let first = setting("GRANTA_SIM_SEED", 0);
    let outcome = simulate(first..first + setting("GRANTA_SIM_COPIES", 200));
    let coverage = outcome.unwrap_or_else(|seed| panic!("replay with GRANTA_SIM_SEED={seed}"));
    println!("{coverage:#?}");
    assert!(!format!("{coverage:#?}").contains(": 0,"), "a rare case was never reached");
}

fn catches(sabotage: Sabotage) {
    ACTIVE.set(Some(sabotage));
    let seed = simulate(0..200).expect_err("the fault went unnoticed");
    ACTIVE.set(None);
    simulate(seed..seed + 1).expect("the seed must pass without the fault");
}

#[test]
fn catches_a_restore_that_breaks_a_hard_link() {
    catches(Sabotage::NoRelinking);
}

#[test]
fn catches_a_directory_whose_time_is_set_too_early() {
    catches(Sabotage::EarlyClose);
}

#[test]
fn catches_a_copy_without_its_settings() {
    catches(Sabotage::LostSettings);
}

#[test]
fn catches_a_base_that_is_known_only_by_its_attributes() {
    catches(Sabotage::BlindCensus);
}

#[test]
fn catches_a_quota_that_counts_both_old_and_new() {
    catches(Sabotage::GrossQuota);
}
