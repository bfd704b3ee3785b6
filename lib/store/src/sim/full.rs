//! A store that is full, and whose reserve has gone on deleting what a snapshot sees. Whatever
//! frees space must still be deletable there.

use super::{
    model::{Op, bytes},
    setting, time,
    workload::Collector,
    world::{Disks, erased, formatted, options},
};
use crate::admin::check;
use crate::base::error::{Error, Refusal, Result};
use crate::base::sabotage::{ACTIVE, Sabotage};
use crate::base::units::ObjectId;
use crate::features::gc::reclaim;
use crate::format::key::object_of;
use crate::mvcc::snapshot;
use crate::objects::index::Removal;
use crate::objects::queue::queue_key;
use crate::objects::{file, object};
use crate::runtime::open;
use crate::store::handle::{Options, Store};
use fastrand::Rng;
use std::panic::catch_unwind;

const ROOT: ObjectId = ObjectId::ROOT;

/// `None` if there was no space.
fn if_room<T>(outcome: Result<T>) -> Option<T> {
    match outcome {
        Err(Error::Refused(Refusal::NoSpace)) => None,
        outcome => Some(outcome.unwrap()),
    }
}

fn create(store: &Store, index: ObjectId, name: &[u8], is_index: bool) -> ObjectId {
    let op = Op::Create { index, name: name.into(), is_index };
    store.run(|step| op.run(step)).unwrap().unwrap()
}

fn remove(store: &Store, index: ObjectId, name: &[u8]) -> Result<()> {
    let op = Op::Remove { index, name: name.into(), removal: Removal::Force };
    store.run(|step| op.run(step)).map(drop)
}

/// Writes to the files in turn until not one more block fits.
fn fill(store: &Store, files: &[ObjectId]) {
    let mut offset = 0;
    for chunk in [bytes(128 << 10, 0), bytes(4096, 0)] {
        let write =
            |file, offset| if_room(store.run(|step| file::write(step, file, offset, &chunk)));
        while files.iter().all(|&file| write(file, offset).is_some()) {
            offset += chunk.len() as u64;
        }
        offset += chunk.len() as u64;
    }
}

/// Checks that only indices are left in the reclaimer's queue. Freeing a file that has lost its
/// last edge gives room back, so a full store must never put that off.
fn assert_no_dead_file_waits(store: &Store) {
    let waiting = store.run(|step| {
        let queue = queue_key(ROOT);
        let queued = step.gather(&queue, 1, 16, |key, _| object_of(key))?;
        queued.into_iter().map(|id| object::attr(step, id)).collect::<Result<Vec<_>>>()
    });
    assert!(waiting.unwrap().iter().all(|attr| attr.is_index()), "a dead file takes up room");
}

/// Returns whether the deletions of what the snapshot sees ran out of room.
fn run(seed: u64) -> bool {
    time::reset_clock();
    let (mut rng, mut disks) = (Rng::with_seed(seed), formatted(seed, false));
    let options = Options { ladder: time::retention(&mut rng), ..options(4 << 20) };
    let open = |disks: &Disks| open::open(erased(disks), options).unwrap();
    let mut store = open(&disks);

    let (pinned, width) = (create(&store, ROOT, b"pinned", true), rng.usize(4..40));
    let names = Vec::from_iter((0..rng.u32(1500..3000)).map(|n| format!("{n:0width$}")));
    for name in &names {
        create(&store, pinned, name.as_bytes(), false);
    }
    let (old, is_cycle) = (create(&store, ROOT, b"old", false), rng.u32(..3) == 0);
    if is_cycle {
        let op = Op::Preserve { index: pinned, name: b"itself".into(), target: pinned };
        store.run(|step| op.run(step)).unwrap();
    }
    store.run(|step| snapshot::create(step, b"s")).unwrap();
    time::pass_time(&mut rng);
    let deep = create(&store, create(&store, ROOT, b"tree", true), b"deep", true);
    let [plain, cut, nested] = [(ROOT, "plain"), (ROOT, "cut"), (deep, "nested")]
        .map(|(index, name)| create(&store, index, name.as_bytes(), false));
    fill(&store, &[old, plain, cut, nested]);

    let mut is_refused = false;
    if rng.bool() {
        let mut names = names.clone();
        rng.shuffle(&mut names);
        is_refused =
            names.iter().any(|name| if_room(remove(&store, pinned, name.as_bytes())).is_none());
    } else {
        remove(&store, ROOT, b"pinned").unwrap();
        Collector::sweep(&store).unwrap();
    }
    reclaim::reclaim(&store).unwrap();
    let ran_out = is_refused || store.is_starved();
    assert_no_dead_file_waits(&store);
    if rng.bool() {
        store.sync().unwrap();
        disks = disks.iter().map(|disk| disk.after_power_cut(&mut rng)).collect();
        store = open(&disks);
        reclaim::reclaim(&store).unwrap();
    }

    let mut victims = ["old", "plain", "cut", "tree"];
    rng.shuffle(&mut victims);
    for victim in victims {
        time::pass_time(&mut rng);
        let before = store.state().totals().data_blocks;
        let freed = match victim {
            "cut" => store.run(|step| file::truncate(step, cut, 0)),
            _ => remove(&store, ROOT, victim.as_bytes()),
        };
        if store.is_starved() && rng.bool() {
            // This leaves the state of a background reclaimer that has run out of room, and has not
            // yet searched for the victim.
            store.engine.holds.set_work_aside();
        }
        freed
            .and_then(|()| reclaim::reclaim(&store))
            .unwrap_or_else(|error| panic!("{victim}: {error}"));
        assert!(store.state().totals().data_blocks < before, "{victim} freed nothing");
        assert_no_dead_file_waits(&store);
    }
    assert_eq!(store.state().totals().data_blocks, 0);

    store.run(|step| snapshot::delete(step, b"s")).unwrap();
    store.run(|step| file::write(step, cut, 0, &bytes(256 << 10, 0))).unwrap();
    assert!(matches!(
        remove(&store, ROOT, b"pinned"),
        Ok(()) | Err(Error::Refused(Refusal::NotFound))
    ));
    Collector::sweep(&store).unwrap();
    assert_eq!(store.stats().objects, 2, "garbage was not freed");
    store.sync().unwrap();
    let report = check::run(erased(&disks), options).unwrap();
    assert!(report.is_sound(), "{:?}", report.problems);
    ran_out
}

/// Counts the runs that ran out of room, or fails with the first seed that does.
fn simulate(first_seed: u64, seeds: u64) -> Result<u64, u64> {
    let seeds = first_seed..first_seed + seeds;
    seeds.map(|seed| catch_unwind(|| u64::from(run(seed))).map_err(|_| seed)).sum()
}

#[test]
fn whatever_frees_space_can_be_deleted() {
    let seeds = setting("GRANTA_SIM_CRASHES", 20_000).div_ceil(500);
    let outcome = simulate(setting("GRANTA_SIM_SEED", 0), seeds);
    let ran_out = outcome.unwrap_or_else(|seed| panic!("replay with GRANTA_SIM_SEED={seed}"));
    println!("{ran_out} of {seeds} runs used up the reserve");
    assert!(ran_out > 0, "the reserve was never used up");
}

#[test]
fn catches_a_reserve_that_pinned_deletions_can_use_up() {
    ACTIVE.set(Some(Sabotage::NoClearance));
    let seed = simulate(0, 40).expect_err("the fault went unnoticed");
    ACTIVE.set(None);
    simulate(seed, 1).expect("the seed must pass without the fault");
}
