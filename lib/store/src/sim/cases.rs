//! Cases that random runs reach too seldom to be relied on.

use crate::base::error::{Error, Refusal};
use crate::base::units::ObjectId;
use crate::features::diff::changes::Diff;
use crate::features::forks::create::{self, Plan};
use crate::features::gc::reclaim;
use crate::features::history::sweep::{self, SweepAction};
use crate::features::history::thinning;
use crate::features::merge::apply::merge;
use crate::features::merge::options::{Prefer, Report};
use crate::features::transactions::draft::Draft;
use crate::format::attr::{Class, Kind};
use crate::format::edge::Edge;
use crate::mvcc::instants;
use crate::objects::index::{self, Removal};
use crate::objects::{class, file, keep, object};
use crate::runtime::open;
use crate::sim::disk::OBSERVER;
use crate::sim::forks::Unchecked;
use crate::sim::model::template;
use crate::sim::time;
use crate::sim::workload::Collector;
use crate::sim::world::{erased, formatted, options};
use crate::store::handle::Store;
use crate::tables::drafts::Outcome;
use crate::tables::holds::Hold;

const ROOT: ObjectId = ObjectId::ROOT;

/// An empty store that keeps no history.
struct Case(Store);

impl Case {
    fn new() -> Self {
        OBSERVER.set(None);
        time::reset_clock();
        Self(open::open(erased(&formatted(0, false)), options(4 << 20)).unwrap())
    }

    fn make(&self, index: ObjectId, name: &str, kind: Kind) -> ObjectId {
        let made = self.0.run(|step| index::create(step, index, name.as_bytes(), &template(kind)));
        made.unwrap().0.target
    }

    fn find(&self, index: ObjectId, name: &str) -> Edge {
        self.0.run(|step| index::lookup(step, index, name.as_bytes())).unwrap()
    }

    fn link(&self, index: ObjectId, name: &str, target: ObjectId) -> Result<(), Error> {
        self.0.run(|step| index::preserve(step, index, name.as_bytes(), target)).map(drop)
    }

    fn remove(&self, index: ObjectId, name: &str) {
        let edge = self.find(index, name);
        self.0.run(|step| index::remove(step, &edge, Removal::Force)).unwrap();
    }

    /// Frees all of the past that only automatic history needs.
    fn forget_history(&self) {
        self.0.run(instants::mark).unwrap();
        thinning::thin(&self.0, &mut || true).unwrap();
        sweep::run(&self.0, &mut || true, &|_| SweepAction::Stay, &mut |_, _| ()).unwrap();
    }

    fn hold(&self, id: ObjectId) -> Hold {
        self.0
            .run(|step| object::attr(step, id).and_then(|attr| object::hold(step, id, &attr)))
            .unwrap()
    }

    fn draft(&self) -> Draft {
        self.0.run(|step| Draft::transaction(step, ROOT)).unwrap()
    }

    fn fork(&self, origin: ObjectId, index: ObjectId, name: &str) -> ObjectId {
        let draft = self.draft();
        let plan = Plan::new(&self.0, draft.basis(), origin).unwrap();
        self.0.run(|step| plan.create(step, index, name.as_bytes())).unwrap().top
    }

    fn merge(&self, top: ObjectId, prefer: Option<Prefer>) -> Report {
        let draft = self.draft();
        let report = merge(&self.0, &mut Unchecked(&self.0), &draft, top, prefer, &mut || true);
        let report = report.unwrap();
        assert_eq!(draft.commit(&self.0).unwrap(), Outcome::Committed);
        report
    }
}

#[test]
fn the_base_of_a_fork_keeps_an_inner_fork_that_has_been_discarded() {
    let case = Case::new();
    let (origin, other) =
        (case.make(ROOT, "origin", Kind::Index), case.make(ROOT, "other", Kind::Index));
    case.make(other, "file", Kind::File);
    let outer = case.fork(origin, ROOT, "outer");
    case.fork(other, outer, "inner");
    case.merge(outer, None);
    case.remove(outer, "inner");
    Collector::sweep(&case.0).unwrap();
    case.forget_history();

    let base = case.0.run(|step| create::enclosing(step, outer)).unwrap().unwrap().base;
    let now = case.draft();
    let diff = Diff::new(&case.0, (base, Some(outer)), (now.basis(), Some(outer)), &mut || true);
    let changes = diff.unwrap().changes;
    assert_eq!(
        Vec::from_iter(changes.iter().map(|change| change.path())),
        [&b"inner"[..], b"inner/file"]
    );
}

#[test]
fn a_new_cycle_whose_name_loses_a_conflict_is_not_merged() {
    let case = Case::new();
    let origin = case.make(ROOT, "origin", Kind::Index);
    let top = case.fork(origin, ROOT, "fork");
    let ring = case.make(top, "name", Kind::Index);
    case.link(ring, "back", ring).unwrap();
    case.make(top, "other", Kind::File);
    let file = case.make(origin, "name", Kind::File);

    assert_eq!(case.merge(top, Some(Prefer::Origin)).conflicts.len(), 1);
    assert_eq!(case.find(origin, "name").target, file);
    assert_eq!(case.find(origin, "other").kind, Kind::File);
}

#[test]
fn a_merge_gives_the_root_no_home() {
    let case = Case::new();
    let top = case.fork(ROOT, ROOT, "fork");
    let homeless = case.make(top, "home", Kind::Index);
    case.link(top, "stub", homeless).unwrap();
    case.remove(top, "home");
    case.link(homeless, "top", top).unwrap();
    let edge = case.find(homeless, "top");
    case.0.run(|step| index::rehome(step, &edge)).unwrap();

    case.merge(top, None);
    assert!(case.0.run(|step| object::attr(step, ROOT)).unwrap().home().is_none());
}

#[test]
fn a_merge_leaves_the_origin_its_home() {
    let case = Case::new();
    let above = case.make(ROOT, "above", Kind::Index);
    let origin = case.make(above, "origin", Kind::Index);
    case.link(origin, "up", above).unwrap();
    let top = case.fork(origin, ROOT, "fork");
    let copy = case.find(top, "up").target;
    case.remove(copy, "origin");
    case.make(copy, "origin", Kind::File);

    assert_eq!(case.merge(top, Some(Prefer::Fork)).conflicts.len(), 1);
    assert_eq!(case.find(above, "origin").target, origin);
}

#[test]
fn a_cycle_through_an_inner_fork_is_collected() {
    let case = Case::new();
    let origin = case.make(ROOT, "origin", Kind::Index);
    let outer = case.fork(origin, ROOT, "outer");
    let inner = case.fork(origin, outer, "inner");
    case.link(inner, "back", outer).unwrap();
    case.remove(ROOT, "outer");
    Collector::sweep(&case.0).unwrap();
    assert_eq!(case.0.stats().objects, 2);
}

#[test]
fn a_cycle_through_a_fork_in_a_homeless_fork_is_collected() {
    let case = Case::new();
    let origin = case.make(ROOT, "origin", Kind::Index);
    let outer = case.fork(origin, ROOT, "outer");
    case.link(ROOT, "stub", outer).unwrap();
    case.remove(ROOT, "outer");
    Collector::sweep(&case.0).unwrap();
    let inner = case.fork(origin, outer, "inner");
    case.link(inner, "back", outer).unwrap();
    case.remove(ROOT, "stub");
    Collector::sweep(&case.0).unwrap();
    assert_eq!(case.0.stats().objects, 2);
}

#[test]
fn a_deleted_tree_is_no_bridge_out_of_a_fork() {
    let case = Case::new();
    let (origin, deleted) =
        (case.make(ROOT, "origin", Kind::Index), case.make(ROOT, "deleted", Kind::Index));
    let top = case.fork(origin, ROOT, "fork");
    case.link(deleted, "out", origin).unwrap();
    let _hold = case.hold(deleted);
    case.remove(ROOT, "deleted");

    assert!(matches!(case.link(top, "in", deleted), Err(Error::Refused(Refusal::CROSSES_FORK))));
    case.link(ROOT, "again", deleted).unwrap();
}

#[test]
fn a_file_can_be_closed_while_its_fork_is_being_discarded() {
    let case = Case::new();
    case.0.run(|step| keep::set(step, ROOT, None, Some(2))).unwrap();
    let origin = case.make(ROOT, "origin", Kind::Index);
    case.make(case.make(origin, "a", Kind::Index), "b", Kind::Index);
    let top = case.fork(origin, ROOT, "fork");
    let above = case.find(top, "a").target;
    case.make(above, "changed", Kind::File);
    let inherited = case.find(above, "b").target;
    let indices = [inherited, case.make(inherited, "new", Kind::Index)];
    let files =
        (0..20).map(|number| case.make(indices[number % 2], &number.to_string(), Kind::File));
    let holds = Vec::from_iter(files.map(|file| case.hold(file)));
    case.remove(ROOT, "fork");
    while reclaim::step(&case.0).unwrap() {
        for hold in &holds {
            case.0.run(|step| class::finish(step, hold.object())).unwrap();
        }
    }
    assert!(case.0.tables().forks.with_top(top).is_none());
}

#[test]
fn only_its_writer_seals_a_file_that_has_a_draft() {
    let case = Case::new();
    case.0.run(|step| class::set(step, ROOT, Class::Immutable)).unwrap();
    let file = case.make(ROOT, "file", Kind::File);
    let class = || case.0.run(|step| object::attr(step, file)).unwrap().class;
    let draft = case.0.run(|step| Draft::of_file(step, file)).unwrap();
    case.0
        .run(|step| step.within(draft.view(), |step| file::write(step, file, 0, b"new")))
        .unwrap();

    case.0.run(|step| class::finish(step, file)).unwrap();
    assert_eq!(class(), Class::WRITE_ONCE);
    case.0.run(|step| step.within(draft.view(), |step| class::finish(step, file))).unwrap();
    draft.commit(&case.0).unwrap();
    assert_eq!(class(), Class::Immutable);
}
