//! Destroys chosen blocks of a populated image, and checks what the store makes of it.

use super::disk::{OBSERVER, SimDisk};
use super::mode::{self, Mode};
use super::model::{Model, bytes, template};
use super::world::{Disks, erased, formatted, options};
use crate::admin::{check, mirror, repair, scrub};
use crate::base::block::{BLOCK_SIZE, digest};
use crate::base::error::{Damage, Error, OpenError};
use crate::base::node_pointer::NodePointer;
use crate::base::units::{BlockNo, ObjectId};
use crate::btree::walk::{self, Visit};
use crate::device::disk::Disk;
use crate::device::volume::{Health, ReadMode};
use crate::engine::commit;
use crate::format::attr::Kind;
use crate::format::cylinder_map::PageRef;
use crate::format::geometry::Side;
use crate::format::key::{Field, Key, Space};
use crate::mvcc::extent_map::ExtentMap;
use crate::objects::{file, index, xattr};
use crate::runtime::open;
use crate::store::handle::{Options, Store};
use fastrand::Rng;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

pub(super) fn roomy() -> Options {
    options(4 << 20)
}

pub(super) fn open(disks: &Disks) -> Store {
    open::open(erased(disks), roomy()).unwrap()
}

pub(super) fn copy(disks: &Disks) -> Disks {
    disks.iter().map(|disk| disk.after_power_cut(&mut Rng::with_seed(0))).collect()
}

pub(super) fn problems(disks: &Disks) -> Vec<String> {
    check::run(erased(disks), roomy()).unwrap().problems
}

pub(super) fn put(store: &Store, index: ObjectId, name: &str, data: &[u8]) -> ObjectId {
    let made = store.run(|step| {
        let file = index::create(step, index, name.as_bytes(), &template(Kind::File))?.0.target;
        file::write(step, file, 0, data).map(|()| file)
    });
    made.unwrap()
}

/// An image with a catalog of three levels, a file whose object map fills several leaves, and data
/// on several cylinders.
struct Sample {
    disks: Disks,
    model: Model,
    nodes: Vec<(u8, NodePointer)>,
    maps: Vec<BlockNo>,
    superblocks: Vec<BlockNo>,
    data: Vec<BlockNo>,
}

fn sample(mirrored: bool) -> Sample {
    let disks = formatted(1, mirrored);
    let store = open(&disks);
    for d in 0..6 {
        let made = store.run(|step| {
            index::create(step, ObjectId::ROOT, format!("d{d}").as_bytes(), &template(Kind::Index))
        });
        let folder = made.unwrap().0.target;
        for f in 0..30 {
            let file = put(
                &store,
                folder,
                &format!("{f:0>200}"),
                &bytes([0, 700, 5000][f % 3], (d * 100 + f) as u64),
            );
            if f == 7 {
                store.run(|step| xattr::set(step, file, b"user.x", Some(&bytes(6000, 1)))).unwrap();
            }
        }
    }
    let scattered = put(&store, ObjectId::ROOT, "scattered", b"");
    (0..300).for_each(|page| {
        store.run(|step| file::write(step, scattered, page * 8192, &bytes(4096, page))).unwrap()
    });
    mode::compress(&store, false, &mut || true).unwrap();
    assert_eq!(store.saved_bytes() > 0, Mode::compresses());
    store.checkpoint().unwrap();

    let model = Model::read(&store, []).unwrap();
    let cylinders = store.engine.maps.lock();
    let geometry = cylinders.geometry;
    let mut nodes = Vec::new();
    let mut visit =
        |visit: Visit<'_>| visit.node.map(|node| nodes.push((node.level, visit.pointer)));
    walk::walk(&store.engine.volume, cylinders.root, ReadMode::FirstGood, &mut visit).unwrap();
    assert_eq!(cylinders.root.level, 2);
    let current = |page: PageRef| page.current().map(|(side, _): (Side, _)| side);
    let mut maps =
        vec![geometry.table_page(0, current(store.engine.superblock.lock().table[0]).unwrap())];
    let mut data = Vec::new();
    for (cylinder, page) in cylinders.pages_in_use() {
        maps.extend(
            current(cylinders.summary(cylinder).header)
                .filter(|_| page == 0)
                .map(|side| geometry.map_header(cylinder, side)),
        );
        let side = current(
            cylinders.read_header(cylinder, ReadMode::FirstGood).unwrap().pages[page as usize],
        );
        maps.extend(side.map(|side| geometry.map_page(cylinder, page, side)));
        let entries = cylinders.entries(cylinder, page, ReadMode::FirstGood).unwrap().into_iter();
        data.extend(entries.filter(|(_, e)| e.owner.data().is_some()).map(|(block, _)| block));
    }
    // An encrypted disk has its headers there, and its superblocks elsewhere.
    let mut superblocks = geometry.superblocks().to_vec();
    if let Some(encryption) = store.engine.volume.replicas()[0].disk.encryption() {
        superblocks.extend(encryption.headers.iter().map(|copy| copy.displaced_to));
    }
    Sample { disks: copy(&disks), model, nodes, maps, superblocks, data }
}

/// A sample in each mode, which stays in force until the next is taken.
fn samples(mirrored: bool) -> impl Iterator<Item = Sample> {
    Mode::EACH.into_iter().map(Mode::enter).map(move |_| sample(mirrored))
}

impl Sample {
    fn without(&self, blocks: impl IntoIterator<Item = BlockNo>) -> Disks {
        let disks = copy(&self.disks);
        blocks.into_iter().for_each(|block| disks[0].destroy(block));
        disks
    }
}

#[test]
fn any_one_block_of_structure_can_be_lost() {
    for sample in samples(false) {
        let nodes = sample.nodes.iter().flat_map(|(_, pointer)| pointer.blocks);
        for block in nodes.chain(sample.maps.clone()).chain(sample.superblocks.clone()) {
            let disks = sample.without([block]);
            assert!(!problems(&disks).is_empty(), "check missed block {block}");
            let store = open(&disks);
            assert!(Model::read(&store, []).unwrap() == sample.model);
            // New data must not land on blocks that a lost map held.
            put(&store, ObjectId::ROOT, "new", &bytes(900_000, 9));
            assert_eq!(scrub::run(&store, |_| true).unwrap().lost_blocks, 0);
            assert_eq!(problems(&disks), [""; 0], "block {block}");
        }
    }
}

#[test]
fn reading_a_node_rewrites_its_bad_copy() {
    let sample = sample(false);
    let disks = sample.without(sample.nodes.iter().map(|(_, pointer)| pointer.blocks[0]));
    let store = open(&disks);
    assert!(Model::read(&store, []).unwrap() == sample.model);
    assert!(store.stats().events.healed_copies as usize > sample.nodes.len() / 2);
}

#[test]
fn the_copies_of_a_node_are_on_different_cylinders() {
    assert!(
        sample(false)
            .nodes
            .iter()
            .all(|(_, node)| node.blocks[0].0 / 256 != node.blocks[1].0 / 256)
    );
}

#[test]
fn repair_rebuilds_every_cylinder_map() {
    for sample in samples(false) {
        for spared in [0, 1] {
            let disks = sample.without(sample.maps[spared..].iter().copied());
            assert!(!problems(&disks).is_empty());
            assert_eq!(repair::run(erased(&disks), roomy()).unwrap().lost, [""; 0]);
            assert_eq!(problems(&disks), [""; 0]);
            assert!(Model::read(&open(&disks), []).unwrap() == sample.model);
        }
    }
}

fn paths(model: &Model) -> BTreeMap<String, ObjectId> {
    let (mut paths, mut pending) = (BTreeMap::new(), vec![(String::new(), ObjectId::ROOT)]);
    while let Some((path, id)) = pending.pop() {
        let links = model.0[&id].links.iter();
        pending.extend(links.map(|(name, link)| {
            (format!("{path}/{}", String::from_utf8_lossy(name)), link.target)
        }));
        paths.insert(path, id);
    }
    paths
}

#[test]
fn repair_lists_exactly_what_a_lost_node_cost() {
    for sample in samples(false) {
        let (mut sheltered, mut harmless_leaves) = (0, 0);
        for &(level, node) in &sample.nodes {
            let disks = sample.without(node.blocks);
            assert!(!problems(&disks).is_empty());
            let report = repair::run(erased(&disks), roomy()).unwrap();
            assert_eq!(problems(&disks), [""; 0]);
            let after = Model::read(&open(&disks), []).unwrap();
            assert!(
                level == 0 || (report.lost.is_empty() && after == sample.model),
                "a lost branch costs nothing"
            );
            harmless_leaves += usize::from(level == 0 && report.lost.is_empty());
            let now = paths(&after);
            let place = |id: ObjectId| {
                now.iter().find(|(_, now)| **now == id).map(|(path, _)| path.as_str())
            };
            let names = |path: &str| {
                report
                    .lost
                    .iter()
                    .any(|line| line.starts_with(&format!("{path}: ")) || line.ends_with(path))
            };
            let edges = sample.model.0.iter().flat_map(|(&id, index)| {
                index.links.iter().map(move |(name, link)| (id, name, link.target))
            });
            for (parent, name, id) in edges {
                let (old, new) = (&sample.model.0[&id], after.0.get(&id));
                let path = format!("{}/{}", place(parent).unwrap(), String::from_utf8_lossy(name));
                let same = new.is_some_and(|new| {
                    (&new.data, new.mode, &new.xattrs) == (&old.data, old.mode, &old.xattrs)
                });
                let intact = same && now.get(&path) == Some(&id);
                let listed = names(&path) || place(id).is_some_and(names);
                // An entry whose every record was in the lost node can only be counted.
                let counted = names(place(parent).filter(|path| !path.is_empty()).unwrap_or("/"));
                assert!(
                    if intact { old.is_index || !listed } else { listed || counted },
                    "{path}: {:#?}",
                    report.lost
                );
                // Blocks never go missing: the cylinder maps know their owners.
                if old.data.len() > 4096 {
                    assert!(new.unwrap().data.starts_with(&old.data));
                    sheltered += usize::from(
                        now.iter()
                            .any(|(path, now)| *now == id && path.starts_with("/lost+found/")),
                    );
                }
            }
        }
        assert!(sheltered > 0 && harmless_leaves > 0);
    }
}

#[test]
fn damaged_data_fails_only_its_own_range() {
    let disks = formatted(2, false);
    let store = open(&disks);
    let (data, id) = (bytes(40_960, 3), put(&store, ObjectId::ROOT, "f", &bytes(40_960, 3)));
    store.checkpoint().unwrap();
    let block =
        store.run(|step| ExtentMap::present(id).extents(step, 4..5, 1)).unwrap()[0].locate(4).0;
    disks[0].destroy(block);
    let store = open(&disks);
    for page in 0..10 {
        match store.run(|step| file::read_to_vec(step, id, page * 4096, 4096)) {
            Err(Error::Damaged(Damage::Data { offset: 16384, .. })) => assert_eq!(page, 4),
            read => assert!(page != 4 && read.unwrap() == data[page as usize * 4096..][..4096]),
        }
    }
    let expected = ["/f: bytes 16384 to 20479 are damaged"];
    assert_eq!(scrub::run(&store, |_| true).unwrap().losses, expected);
    assert_eq!(problems(&disks), expected);
    store.run(|step| file::write(step, id, 16384, &data[..4096])).unwrap();
    store.sync().unwrap();
    assert_eq!(problems(&disks), [""; 0]);
}

#[test]
fn damage_in_the_log_is_not_taken_for_its_end() {
    let disks = formatted(3, false);
    let store = open(&disks);
    let mut groups = Vec::new();
    for name in ["a", "b", "c"] {
        groups.push(store.engine.log.lock().head.position.0);
        put(&store, ObjectId::ROOT, name, b"data");
        store.sync().unwrap();
    }
    commit::seal(&store.engine).unwrap();
    let ring = store.engine.superblock.lock().geometry.log();
    for (survivors, position) in groups.into_iter().enumerate() {
        let disks = copy(&disks);
        disks[0].destroy(ring.start.plus(position % u64::from(ring.len)));
        assert!(matches!(
            open::open(erased(&disks), roomy()),
            Err(OpenError::Damaged(Damage::Log(_)))
        ));
        assert!(problems(&disks)[0].contains("log is damaged"));
        assert!(repair::run(erased(&disks), roomy()).unwrap().lost[0].contains("log is damaged"));
        assert_eq!(open(&disks).stats().objects, 1 + survivors as u64);
    }
}

#[test]
fn a_mirror_serves_and_heals_whatever_its_twin_has_lost() {
    for sample in samples(true) {
        let nodes = sample.nodes.iter().flat_map(|(_, pointer)| pointer.blocks);
        let disks = sample.without(nodes.chain(sample.maps.clone()).chain(sample.data.clone()));
        let store = open(&disks);
        assert!(Model::read(&store, []).unwrap() == sample.model);
        assert!(store.stats().events.healed_copies as usize >= sample.data.len());
        scrub::run(&store, |_| true).unwrap();
        for alone in disks.chunks(1).map(<[_]>::to_vec) {
            assert_eq!(problems(&alone), [""; 0]);
            assert!(Model::read(&open(&copy(&alone)), []).unwrap() == sample.model);
        }
    }
}

#[test]
fn stale_foreign_and_diverged_replicas_are_told_apart() {
    let disks = formatted(4, true);
    let old_copy = copy(&disks);
    let run_with = |disks: &[Arc<SimDisk>], name: &str| {
        let store = open(&disks.to_vec());
        put(&store, ObjectId::ROOT, name, b"data");
        store.checkpoint().unwrap();
    };
    run_with(&disks, "both");
    let both = copy(&disks);
    run_with(&disks[1..], "second alone");

    // Whichever is named first, and whether it was absent or is an old copy.
    for (stale, current, objects) in [(&disks[0], &disks[1], 3), (&old_copy[0], &both[1], 2)] {
        for pair in [vec![stale.clone(), current.clone()], vec![current.clone(), stale.clone()]] {
            let pair = copy(&pair);
            let store = open(&pair);
            assert_eq!(store.stats().objects, objects);
            assert!(store.stats().replicas.contains(&("first".into(), Health::Failed)));
            mirror::resync(&store, "first", |_| true).unwrap();
            let first = pair.into_iter().filter(|disk| disk.name() == "first").collect();
            assert_eq!(open(&copy(&first)).stats().objects, objects);
        }
    }

    let refusal = |a: &Arc<SimDisk>, b: &Arc<SimDisk>| {
        open::open(erased(&vec![a.clone(), b.clone()]), roomy()).err()
    };
    assert!(matches!(refusal(&disks[1], &formatted(5, false)[0]), Some(OpenError::Foreign(_))));
    assert!(matches!(refusal(&disks[1], &both[1]), Some(OpenError::Twins(..))));
    run_with(&disks[..1], "first alone");
    assert!(matches!(refusal(&disks[0], &disks[1]), Some(OpenError::Diverged(..))));
}

#[test]
fn a_stray_record_of_an_unpublished_file_does_not_keep_a_store_from_opening() {
    let disks = formatted(8, false);
    let (store, stray) = (open(&disks), Key::new(Space::Unpublished, ObjectId(99), Field::Name));
    store.run(|step| step.put(stray.clone(), &(), &[])).unwrap();
    store.sync().unwrap();
    drop(open(&disks));
    assert!(problems(&disks)[0].contains("belongs to nothing"));
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let disks = formatted(7, false);
    let mut block = [0; BLOCK_SIZE];
    disks[0].read(0, &mut [std::io::IoSliceMut::new(&mut block)]).unwrap();
    block[8] = 3;
    let (body, sum) = block.split_last_chunk_mut().unwrap();
    *sum = digest(0, body).to_le_bytes();
    disks[0].write(0, &mut [std::io::IoSlice::new(&block)]).unwrap();
    let error = open::open(erased(&disks), roomy()).err().unwrap().to_string();
    assert!(error.contains("format version 3, but this Granta reads 2"), "{error}");
}

#[test]
fn a_replica_that_was_never_completed_is_not_served() {
    let disks = formatted(6, false);
    let store = open(&disks);
    put(&store, ObjectId::ROOT, "f", &bytes(900_000, 1));
    let newcomer = SimDisk::new("new", 0);
    mirror::enlist(&store, newcomer.clone()).unwrap();
    mirror::attach(&store, newcomer.clone()).unwrap();
    assert!(matches!(mirror::resync(&store, "new", |_| false), Err(OpenError::Cancelled)));
    assert!(matches!(open::open(erased(&vec![newcomer]), roomy()), Err(OpenError::Incomplete(_))));
}

#[test]
fn a_crash_as_a_replica_rejoins_is_no_divergence() {
    let disks = formatted(1, true);
    put(&open(&disks[..1].to_vec()), ObjectId::ROOT, "f", b"alone");
    let (store, crashes) = (open(&disks), Rc::new(RefCell::new(Vec::<Disks>::new())));
    let (watched, found) = (disks.clone(), crashes.clone());
    OBSERVER.set(Some(Rc::new(move |_| {
        let mut rng = Rng::with_seed(found.borrow().len() as u64);
        let cut = |_| watched.iter().map(|disk| disk.after_power_cut(&mut rng)).collect();
        found.borrow_mut().extend((0..8).map(cut));
    })));
    mirror::resync(&store, "second", |_| true).unwrap();
    OBSERVER.set(None);
    for crash in crashes.take() {
        drop(open(&crash));
        open(&copy(&crash));
    }
}
