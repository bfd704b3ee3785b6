//! Merges of a fork and an origin that have both changed at random, against an oracle.
//!
//! Each file and index has a label, which survives renames and saves. The oracle merges the place,
//! the mode and the lines of each label, and sees whether the result is a tree. The store has no
//! labels, and must work out for itself what has become of each object.

use crate::admin::check;
use crate::base::error::Error;
use crate::base::retention::RetentionPolicy;
use crate::base::units::ObjectId;
use crate::features::forks::create::Plan;
use crate::features::gc::reclaim;
use crate::features::merge::apply::merge;
use crate::features::merge::options::{Prefer, Report};
use crate::features::transactions::draft::Draft;
use crate::format::attr::Kind;
use crate::mvcc::step::Step;
use crate::objects::index::{self, Removal};
use crate::objects::{file, object};
use crate::runtime::open;
use crate::sim::disk::OBSERVER;
use crate::sim::forks::{Flat, Unchecked, brief, check_changes, flatten};
use crate::sim::model::{Model, Name, Object, template};
use crate::sim::workload::Collector;
use crate::sim::world::{erased, formatted, options};
use crate::sim::{setting, time};
use crate::store::handle::{Options, Store};
use crate::tables::drafts::Outcome;
use fastrand::Rng;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

const LINES: usize = 4;
const ROUNDS: usize = 5;

#[derive(Clone, Debug, PartialEq)]
struct Node {
    /// The label of its index, and its name there. The top has the label 0.
    place: (u32, Name),
    mode: u16,
    /// For a file, the number that each line holds.
    lines: Option<[u32; LINES]>,
}

type Tree = BTreeMap<u32, Node>;

/// The lines of a file. Half of all files are too large to be inline.
fn text(label: u32, lines: [u32; LINES]) -> Vec<u8> {
    let padding = " ".repeat(label as usize % 2 * 2500);
    lines
        .iter()
        .enumerate()
        .flat_map(|(line, number)| format!("{label} {line} {number}{padding}\n").into_bytes())
        .collect()
}

/// The names that lead to a label. `None` if they do not start at the top.
fn names(tree: &Tree, mut label: u32) -> Option<Vec<Name>> {
    let mut names = Vec::new();
    while label != 0 {
        let (index, name) = &tree.get(&label).filter(|_| names.len() <= tree.len())?.place;
        names.insert(0, name.clone());
        label = *index;
    }
    Some(names)
}

/// `None` unless the labels form a tree.
fn flat(tree: &Tree) -> Option<Flat> {
    let mut flat =
        Flat::from([(Name::new(), Some(Object { is_index: true, ..Object::default() }))]);
    for (&label, node) in tree {
        let data = node.lines.map(|lines| text(label, lines)).unwrap_or_default();
        let object =
            Object { is_index: node.lines.is_none(), mode: node.mode, data, ..Object::default() };
        flat.insert(names(tree, label)?.join(&b'/'), Some(object)).is_none().then_some(())?;
    }
    Some(flat)
}

/// The oracle. `None` is a conflict.
fn merged(base: &Tree, fork: &Tree, origin: &Tree) -> Option<Tree> {
    fn pick<T: PartialEq>(base: T, fork: T, origin: T) -> Option<T> {
        if origin == base { Some(fork) } else { (fork == base || fork == origin).then_some(origin) }
    }
    let mut result = Tree::new();
    for label in fork.keys().chain(origin.keys()) {
        let node = match [base, fork, origin].map(|tree| tree.get(label)) {
            [Some(base), Some(fork), Some(origin)] => {
                let mut lines = base.lines;
                for (place, line) in lines.iter_mut().flatten().enumerate() {
                    *line = pick(*line, fork.lines?[place], origin.lines?[place])?;
                }
                let place = pick(&base.place, &fork.place, &origin.place)?.clone();
                Some(Node { place, mode: pick(base.mode, fork.mode, origin.mode)?, lines })
            }
            [base, fork, origin] => pick(base, fork, origin)?.cloned(),
        };
        result.extend(node.map(|node| (*label, node)));
    }
    flat(&result).map(|_| result)
}

struct Run {
    store: Store,
    rng: Rng,
    /// The last number that was used as a label or in a line.
    counter: u32,
}

impl Run {
    fn read(&self, top: ObjectId) -> Flat {
        flatten(&Model::read(&self.store, []).unwrap(), top)
    }

    /// Makes one change to `tree`, and to the same tree below `top`.
    fn change(&mut self, tree: &mut Tree, top: ObjectId) {
        time::pass_time(&mut self.rng);
        self.counter += 1;
        let (rng, fresh, mut new) = (&mut self.rng, self.counter, tree.clone());
        let indices = Vec::from_iter(
            tree.iter()
                .filter(|(_, node)| node.lines.is_none())
                .map(|(label, _)| *label)
                .chain([0]),
        );
        let place = (rng.choice(indices).unwrap(), format!("n{fresh}").into_bytes());
        let (roll, mut label) = (rng.u32(..12), rng.choice(tree.keys()).copied().unwrap_or(0));
        match (roll, new.get_mut(&label)) {
            (0..3, Some(node)) => node.place = place,
            (3, Some(node)) => node.mode = fresh as u16,
            (4..8, Some(Node { lines: Some(lines), .. })) => lines[rng.usize(..LINES)] = fresh,
            (8 | 9, Some(_)) => new.retain(|other, _| {
                !names(tree, *other).unwrap().starts_with(&names(tree, label).unwrap())
            }),
            _ => {
                label = fresh;
                new.insert(
                    label,
                    Node { place, mode: 0, lines: (rng.u32(..3) > 0).then_some([0; LINES]) },
                );
            }
        }
        if flat(&new).is_none() {
            return;
        }
        let find = |step: &mut Step<'_>, label| {
            names(tree, label).unwrap().iter().try_fold(top, |index, name| {
                Ok::<_, Error>(index::lookup(step, index, name)?.target)
            })
        };
        let changed = self.store.run(|step| {
            let old = tree
                .get(&label)
                .map(|old| {
                    find(step, old.place.0)
                        .and_then(|index| index::lookup(step, index, &old.place.1))
                })
                .transpose()?;
            let Some(node) = new.get(&label) else {
                return index::remove(step, &old.unwrap(), Removal::Force);
            };
            let (index, name) = (find(step, node.place.0)?, &node.place.1);
            let edge = match old {
                // Editors save a file by renaming a new one over it.
                Some(old) if roll != 4 || node.lines.is_none() => old,
                _ => {
                    index::create(
                        step,
                        index,
                        b"new",
                        &template(if node.lines.is_some() { Kind::File } else { Kind::Index }),
                    )?
                    .0
                }
            };
            index::rename(step, &edge, index, name)?;
            object::set_meta(step, edge.target, |meta, _| meta.mode = node.mode)?;
            let Some(lines) = node.lines.filter(|_| roll > 3 || label == fresh) else {
                return Ok(());
            };
            file::truncate(step, edge.target, 0)?;
            file::write(step, edge.target, 0, &text(label, lines))
        });
        changed.unwrap();
        *tree = new;
    }

    /// Merges, and returns what that makes of the origin.
    fn merge(&self, top: ObjectId, prefer: Option<Prefer>, is_dry_run: bool) -> (Flat, Report) {
        reclaim::reclaim(&self.store).unwrap();
        let draft = self.store.run(|step| Draft::transaction(step, ObjectId::ROOT)).unwrap();
        let report =
            merge(&self.store, &mut Unchecked(&self.store), &draft, top, prefer, &mut || true)
                .unwrap();
        let origin = self.store.tables().forks.with_top(top).unwrap().origin;
        let result = flatten(&Model::read_in(&self.store, draft.view(), []).unwrap(), origin);
        if !is_dry_run {
            assert_eq!(draft.commit(&self.store).unwrap(), Outcome::Committed);
        }
        (result, report)
    }
}

/// Returns how many merges were clean, and how many had conflicts.
fn run(seed: u64) -> (u64, u64) {
    OBSERVER.set(None);
    time::reset_clock();
    let (disks, options) =
        (formatted(seed, false), Options { ladder: RetentionPolicy::DEFAULT, ..options(4 << 20) });
    let mut run = Run {
        store: open::open(erased(&disks), options).unwrap(),
        rng: Rng::with_seed(seed),
        counter: 0,
    };
    let made = run
        .store
        .run(|step| index::create(step, ObjectId::ROOT, b"origin", &template(Kind::Index)));
    let (top, mut origin) = (made.unwrap().0.target, Tree::new());
    (0..40).for_each(|_| run.change(&mut origin, top));
    let draft = run.store.run(|step| Draft::transaction(step, top)).unwrap();
    let plan = Plan::new(&run.store, draft.basis(), top).unwrap();
    let own = run.store.run(|step| plan.create(step, ObjectId::ROOT, b"fork")).unwrap().top;
    drop(draft);
    let (mut base, mut fork, mut counts) = (origin.clone(), origin.clone(), (0, 0));
    for _ in 0..ROUNDS {
        for (tree, top) in [(&mut fork, own), (&mut origin, top)] {
            (0..run.rng.u32(..6)).for_each(|_| run.change(tree, top));
        }
        let expected = merged(&base, &fork, &origin);
        let (result, report) = run.merge(own, None, expected.is_none());
        check_changes(&report.changes, &flat(&base).unwrap(), &flat(&fork).unwrap());
        let Some(expected) = expected else {
            assert!(
                !report.conflicts.is_empty() && Some(result) == flat(&origin),
                "a conflict was missed"
            );
            // Whichever side wins keeps every line that it has written.
            for (prefer, winner) in [(Prefer::Origin, &origin), (Prefer::Fork, &fork)] {
                let (result, _) = run.merge(own, Some(prefer), prefer == Prefer::Origin);
                let all = Vec::from_iter(
                    result
                        .values()
                        .flatten()
                        .flat_map(|object| object.data.split(|&byte| byte == b'\n')),
                );
                for (label, node) in winner.iter().filter(|(label, node)| {
                    base.get(label).is_none_or(|old| old.lines != node.lines)
                }) {
                    let (new, old) = (
                        node.lines.map(|lines| text(*label, lines)),
                        base.get(label).and_then(|old| old.lines).map(|lines| text(*label, lines)),
                    );
                    let is_old = |line: &[u8]| {
                        old.iter()
                            .any(|old| old.split(|&byte| byte == b'\n').any(|had| had == line))
                    };
                    let is_kept = new
                        .iter()
                        .flat_map(|new| new.split(|&byte| byte == b'\n'))
                        .all(|line| is_old(line) || all.contains(&line));
                    assert!(
                        is_kept,
                        "{prefer:?} has lost a line of {label}: {:?} {}",
                        Vec::from_iter(
                            report
                                .conflicts
                                .iter()
                                .map(|(path, clash)| (String::from_utf8_lossy(path), clash))
                        ),
                        brief(&report.changes)
                    );
                }
            }
            counts.1 += 1;
            break;
        };
        assert_eq!(report.conflicts, [], "{base:?}\n{fork:?}\n{origin:?}");
        assert!(
            Some(run.read(top)) == flat(&expected),
            "merged wrongly: {}",
            brief(&report.changes)
        );
        assert!(Some(run.read(own)) == flat(&fork), "a merge has changed the fork");
        (base, origin, counts.0) = (fork.clone(), expected, counts.0 + 1);
    }
    Collector::sweep(&run.store).unwrap();
    run.store.sync().unwrap();
    let report = check::run(erased(&disks), options).unwrap();
    assert!(report.is_sound(), "{:?}", report.problems);
    counts
}

#[test]
fn every_merge_agrees_with_the_oracle() {
    let (first, mut clean, mut conflicting) = (setting("GRANTA_SIM_SEED", 0), 0, 0);
    for seed in first..first + 2 * setting("GRANTA_SIM_COPIES", 200) {
        let counts = catch_unwind(AssertUnwindSafe(|| run(seed)))
            .unwrap_or_else(|_| panic!("replay with GRANTA_SIM_SEED={seed}"));
        (clean, conflicting) = (clean + counts.0, conflicting + counts.1);
    }
    println!("{clean} clean merges, and {conflicting} with conflicts");
    assert!(clean > 0 && conflicting > 0, "a case was never reached");
}
