//! Fixed examples of compressed units: splitting them, damaging them, and filling a store with them.

use super::damage::{copy, open, problems, put, roomy};
use super::mode::{Mode, compress};
use super::model::{Model, bytes};
use super::world::{Disks, erased, formatted};
use crate::admin::{compact, repair, scrub, usage, wipe};
use crate::base::block::{BLOCK_SIZE, Page, SummedPage};
use crate::base::error::{Damage, Error};
use crate::base::sabotage::{ACTIVE, Sabotage};
use crate::base::unit::{Compression, Decompressed};
use crate::base::units::{BlockNo, ObjectId, Run};
use crate::btree::walk::{self, Visit};
use crate::device::volume::ReadMode;
use crate::features::compressor::rounds;
use crate::features::gc::reclaim;
use crate::features::history::{maintenance, purge};
use crate::features::transactions::draft::Draft;
use crate::format::attr::Class;
use crate::format::extent::{Extent, Unit};
use crate::mvcc::extent_record::ExtentRecord;
use crate::mvcc::snapshot;
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::objects::index::{self, Removal};
use crate::objects::rewriting::{self, Piece};
use crate::objects::{account, class, compression, file, ranges};
use crate::store::handle::Store;

const ROOT: ObjectId = ObjectId::ROOT;
const PAGE: u64 = BLOCK_SIZE as u64;

fn text(pages: usize) -> Vec<u8> {
    let lines = (0..).flat_map(|line| format!("line {line} of the text\n").into_bytes());
    lines.take(pages * BLOCK_SIZE).collect()
}

fn read(store: &Store, view: View, file: ObjectId) -> Vec<u8> {
    store.run(|step| step.within(view, |step| file::read_to_vec(step, file, 0, 1 << 30))).unwrap()
}

fn extents(store: &Store, file: ObjectId) -> Vec<ExtentRecord> {
    store.run(|step| ExtentRecord::all_in(step, file, 0..u64::MAX)).unwrap()
}

fn data_blocks(store: &Store) -> u64 {
    let totals = *store.state().totals();
    totals.data_blocks + totals.history.blocks
}

fn settle(store: &Store) {
    compress(store, false, &mut || true).unwrap();
    store.checkpoint().unwrap();
}

/// A store that compresses with Zstandard, and has the file `f` with `pages` of [`text`].
fn sample(pages: usize) -> (Disks, Store, ObjectId) {
    Mode::enter(1);
    let disks = formatted(0, false);
    let store = open(&disks);
    let file = put(&store, ROOT, "f", &text(pages));
    settle(&store);
    assert!(data_blocks(&store) <= pages as u64 / 4);
    (disks, store, file)
}

#[test]
fn an_overwrite_inside_a_unit_reads_nothing_and_takes_one_block() {
    let (disks, _, file) = sample(32);
    let (store, mut expected) = (open(&disks), text(32));
    let at = store.run(|step| snapshot::create(step, b"s")).unwrap().at;
    extents(&store, file);
    let (blocks, misses) = (data_blocks(&store), store.stats().events.cache_misses);
    for page in [5, 0, 15, 16, 9] {
        store.run(|step| file::write(step, file, page * PAGE, &[7; BLOCK_SIZE])).unwrap();
        expected[(page * PAGE) as usize..][..BLOCK_SIZE].fill(7);
    }
    assert_eq!((data_blocks(&store), store.stats().events.cache_misses), (blocks + 5, misses));
    assert!(read(&store, View::Present, file) == expected);

    // The last of the siblings takes the unit to the past, and the snapshot's end frees it.
    store.run(|step| file::truncate(step, file, 0)).unwrap();
    reclaim::reclaim(&store).unwrap();
    assert!(read(&store, View::Past(at, RetainedBy::Snapshot), file) == text(32));
    store.run(|step| snapshot::delete(step, b"s")).unwrap();
    maintenance::maintain(&store, &mut || true).unwrap();
    store.sync().unwrap();
    assert_eq!((data_blocks(&store), store.saved_bytes(), problems(&disks)), (0, 0, vec![]));
}

#[test]
fn a_unit_outlasts_a_sibling_that_nothing_needs_but_no_sweep_has_removed() {
    for sabotage in [None, Some(Sabotage::OrphanedSibling)] {
        let (disks, store, file) = sample(16);
        store.run(|step| class::set(step, file, Class::SCRATCH)).unwrap();
        store.run(|step| file::write(step, file, 0, &text(16))).unwrap();
        settle(&store);
        store.run(|step| snapshot::create(step, b"s")).unwrap();
        store.run(|step| file::write(step, file, PAGE, &[7; BLOCK_SIZE])).unwrap();
        store.run(|step| snapshot::delete(step, b"s")).unwrap();
        ACTIVE.set(sabotage);
        store.run(|step| file::truncate(step, file, 0)).unwrap();
        reclaim::reclaim(&store).unwrap();
        store.sync().unwrap();
        assert_eq!(problems(&disks).is_empty(), ACTIVE.take().is_none());
    }
}

#[test]
fn a_lost_leaf_is_rebuilt_from_the_maps_with_exactly_the_pages_that_split_units_had() {
    let (disks, store, file) = sample(1200);
    for page in (3..1200).step_by(7) {
        store.run(|step| ranges::punch(step, file, page * PAGE..(page + 1) * PAGE)).unwrap();
        if page % 2 == 0 {
            store.run(|step| file::write(step, file, page * PAGE, &bytes(BLOCK_SIZE, 0))).unwrap();
        }
    }
    store.checkpoint().unwrap();
    let (model, root, mut leaves) =
        (Model::read(&store, []).unwrap(), store.engine.maps.lock().root, vec![]);
    let mut visit = |Visit { pointer, node }: Visit<'_>| {
        let is_extent = |(key, value)| Extent::from_record(key, value).unwrap().is_some();
        node.map(|node| {
            leaves.extend((node.level == 0 && node.records().all(is_extent)).then_some(pointer))
        })
    };
    walk::walk(&store.engine.volume, root, ReadMode::FirstGood, &mut visit).unwrap();
    assert!(leaves.len() > 3);
    for leaf in leaves {
        let disks = copy(&disks);
        leaf.blocks.into_iter().for_each(|block| disks[0].destroy(block));
        assert_eq!(repair::run(erased(&disks), roomy()).unwrap().lost, [""; 0]);
        assert_eq!(problems(&disks), [""; 0]);
        let repaired = open(&disks);
        assert!(Model::read(&repaired, []).unwrap() == model);
        assert_eq!(repaired.saved_bytes(), store.saved_bytes());
    }
}

#[test]
fn a_commit_moves_the_parts_of_a_split_unit_together() {
    let (disks, store, file) = sample(32);
    let draft = store.run(|step| Draft::transaction(step, ROOT)).unwrap();
    let mut expected = text(33).split_off(BLOCK_SIZE);
    let write = |offset, data: &[u8]| {
        store
            .run(|step| step.within(draft.view(), |step| file::write(step, file, offset, data)))
            .unwrap();
    };
    write(0, &expected);
    settle(&store);
    assert!(data_blocks(&store) <= 16);
    for page in (1..32).step_by(3) {
        write(page * PAGE, &[7; BLOCK_SIZE]);
        expected[(page * PAGE) as usize..][..BLOCK_SIZE].fill(7);
    }
    draft.commit(&store).unwrap();
    store.checkpoint().unwrap();
    assert!(read(&store, View::Present, file) == expected);
    assert_eq!(problems(&disks), [""; 0]);
    store.run(|step| file::truncate(step, file, 2 * PAGE)).unwrap();
    reclaim::reclaim(&store).unwrap();
    store.checkpoint().unwrap();
    assert!(read(&store, View::Present, file) == expected[..2 * BLOCK_SIZE]);
    assert_eq!(problems(&disks), [""; 0]);
}

fn is_damaged(store: &Store, file: ObjectId, page: u64) -> bool {
    match store.run(|step| file::read_to_vec(step, file, page * PAGE, BLOCK_SIZE)) {
        Err(Error::Damaged(Damage::Data { .. })) => true,
        read => {
            assert!(read.unwrap() == text(48)[(page * PAGE) as usize..][..BLOCK_SIZE]);
            false
        }
    }
}

#[test]
fn a_damaged_unit_fails_only_its_own_pages_and_can_be_overwritten() {
    let (disks, store, file) = sample(48);
    disks[0].destroy(extents(&store, file)[1].extent.start);
    let store = open(&disks);
    assert!((0..48).all(|page| is_damaged(&store, file, page) == (16..32).contains(&page)));
    assert_eq!(
        scrub::run(&store, |_| true).unwrap().losses,
        ["/f: bytes 65536 to 131071 are damaged"]
    );
    for page in 16..32 {
        let data = &text(48)[page * BLOCK_SIZE..][..BLOCK_SIZE];
        store.run(|step| file::write(step, file, page as u64 * PAGE, data)).unwrap();
    }
    store.checkpoint().unwrap();
    assert_eq!(problems(&disks), [""; 0]);
}

#[test]
fn a_unit_that_passes_its_checksums_but_holds_other_pages_is_damage() {
    let (disks, store, file) = sample(48);
    let records = extents(&store, file);
    let other = store.run(|step| rewriting::stored_blocks(step, &records[0])).unwrap();
    for blocks in [other, vec![Page::holding(&bytes(BLOCK_SIZE, 0))]] {
        let sums = blocks.iter().map(|block| SummedPage::from(block.clone()).sum).collect();
        let old = extents(&store, file).remove(1);
        let mut forged = [Extent { unit: Some(Unit::new(16, sums)), ..old.extent.clone() }];
        Extent::appoint_owner(&mut forged);
        let pieces = forged.map(|extent| Piece { extent, blocks: blocks.clone() });
        store
            .run(|step| rewriting::replace(step, std::slice::from_ref(&old), &pieces, None))
            .unwrap();
        store.sync().unwrap();
        for store in [&store, &open(&copy(&disks))] {
            assert!((0..48).all(|page| is_damaged(store, file, page) == (16..32).contains(&page)));
        }
    }
}

/// Whether the bytes are anywhere on the disk, plainly or in a unit.
fn is_on_disk(disks: &Disks, wanted: &[u8]) -> bool {
    let replica = open(&copy(disks)).engine.volume.replicas()[0].clone();
    let run = Run { start: BlockNo(0), len: 2048 };
    let blocks = Vec::from_iter(replica.read(run).into_iter().flatten());
    let has = |page: &Page| page.windows(wanted.len()).any(|found| found == wanted);
    let mut units = blocks.windows(15).filter_map(Decompressed::of);
    blocks.iter().any(has)
        || units.any(|unit| (0..16).filter_map(|at| unit.page(at)).any(|it| has(&it.page)))
}

#[test]
fn a_purge_removes_overwritten_bytes_from_a_unit_that_the_file_still_uses() {
    let (disks, store, file) = sample(16);
    let (secret, mut expected) = (b"line 1000 of", text(16));
    expected[4 * BLOCK_SIZE..6 * BLOCK_SIZE].fill(b'x');
    store.run(|step| file::write(step, file, 4 * PAGE, &[b'x'; 2 * BLOCK_SIZE])).unwrap();
    wipe::wipe(&store, &mut || true).unwrap();
    assert!(is_on_disk(&disks, secret));

    // A clone of other pages of the unit keeps the bytes too, and so is an obstacle.
    let clone = put(&store, ROOT, "clone", b"");
    store.run(|step| ranges::share(step, clone, file, 0..2 * PAGE)).unwrap();
    let purge = || purge::run(&store, ROOT, b"f", &mut || true).unwrap().obstacles;
    assert_eq!(Vec::from_iter(purge()), [purge::Obstacle::Clone("/clone".into())]);
    store.run(|step| file::truncate(step, clone, 0)).unwrap();

    assert!(purge().is_empty());
    wipe::wipe(&store, &mut || true).unwrap();
    assert!(!is_on_disk(&disks, secret) && read(&store, View::Present, file) == expected);
}

#[test]
fn a_unit_that_is_mostly_gone_is_not_left_to_take_more_than_its_pages() {
    Mode::enter(1);
    let store = open(&formatted(0, false));
    let mut half_noise = bytes(16 * BLOCK_SIZE, 0);
    half_noise.chunks_mut(128).for_each(|chunk| chunk[..64].fill(0));
    let file = put(&store, ROOT, "f", &half_noise);
    settle(&store);
    store.run(|step| file::truncate(step, file, PAGE)).unwrap();
    assert!((8..16).contains(&data_blocks(&store)));
    settle(&store);
    assert_eq!(
        (data_blocks(&store), read(&store, View::Present, file)),
        (1, half_noise[..BLOCK_SIZE].to_vec())
    );
}

#[test]
fn a_store_takes_more_than_its_size_and_a_quota_counts_it_all() {
    Mode::enter(1);
    let disks = formatted(0, false);
    let (store, data) = (open(&disks), text(64));
    store.run(|step| account::set_quota(step, ROOT, |_| ())).unwrap();
    let files = Vec::from_iter((0..80).map(|name| put(&store, ROOT, &name.to_string(), &data)));
    assert!(80 * data.len() as u64 > 2 * store.stats().size_bytes);
    assert!(
        store.run(|step| account::get(step, ROOT)).unwrap().usage.bytes >= 80 * data.len() as u64
    );
    settle(&store);
    let saved = usage::measure(&store, ROOT, &mut || true).unwrap().saved_bytes as u64;
    assert_eq!((saved, saved / PAGE + data_blocks(&store)), (store.saved_bytes(), 80 * 64));

    for name in (0..80).step_by(2).map(|name: u32| name.to_string()) {
        let remove = |step: &mut Step<'_>| {
            let edge = index::lookup(step, ROOT, name.as_bytes())?;
            index::remove(step, &edge, Removal::Force)
        };
        store.run(remove).unwrap();
    }
    reclaim::reclaim(&store).unwrap();
    compact::compact(&store, &mut || true).unwrap();
    store.sync().unwrap();
    let store = open(&copy(&disks));
    assert!(files.iter().skip(1).step_by(2).all(|&file| read(&store, View::Present, file) == data));
    assert_eq!((store.saved_bytes(), problems(&disks)), (saved / 2, vec![]));
}

#[test]
fn a_restart_compresses_what_was_waiting_and_only_a_request_what_is_older() {
    Mode::enter(0);
    let disks = formatted(0, false);
    let store = open(&disks);
    let old = put(&store, ROOT, "old", &text(32));
    let at = store.run(|step| snapshot::create(step, b"s")).unwrap().at;
    store.run(|step| file::write(step, old, 0, &text(33)[BLOCK_SIZE..])).unwrap();
    let set = |method| store.run(|step| compression::set(step, ROOT, Some(method))).unwrap();
    set(Compression::Off);
    assert_eq!(store.state().format_version(), 1);
    set(Compression::Lz4);
    assert_eq!(store.state().format_version(), 2);
    let new = put(&store, ROOT, "new", &text(32));
    store.sync().unwrap();

    let store = open(&copy(&disks));
    let units =
        |file| Vec::from_iter(extents(&store, file).iter().map(|it| it.extent.unit.is_some()));
    assert!(rounds::is_pending(&store));
    settle(&store);
    assert_eq!(
        (units(old), units(new), rounds::is_pending(&store)),
        (vec![false; 2], vec![true; 2], false)
    );
    compress(&store, true, &mut || true).unwrap();
    assert_eq!(units(old), [true; 4]);
    assert!(read(&store, View::Past(at, RetainedBy::Snapshot), old) == text(32));
}
