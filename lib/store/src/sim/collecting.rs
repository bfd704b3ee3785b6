//! The collector against clients that do nothing but make, cut and save cycles.
//!
//! In a full run a pass seldom meets a change to the graph. Here every one of its steps may.

use super::{
    model::{Model, Op},
    setting, time,
    workload::Collector,
    world::{erased, formatted, options},
};
use crate::base::error::{Error, Refusal};
use crate::base::sabotage::{ACTIVE, Sabotage};
use crate::features::gc::reclaim;
use crate::objects::index::Removal;
use crate::runtime::open;
use fastrand::Rng;
use std::panic::catch_unwind;

fn draw(rng: &mut Rng, model: &Model) -> Op {
    let live = model.reach([]);
    let (index, name) = (*rng.choice(&live).unwrap(), vec![b'a' + rng.u8(..3)]);
    // The newest are the likeliest to be garbage that has not been freed yet.
    let recent = Vec::from_iter(model.0.keys().rev().take(6));
    match rng.u32(..3) {
        _ if model.0[&index].links.contains_key(&name) => {
            Op::Remove { index, name, removal: Removal::Force }
        }
        0 => Op::Create { index, name, is_index: true },
        _ => Op::Preserve { index, name, target: **rng.choice(&recent).unwrap() },
    }
}

/// Returns how many indices were condemned, and how many edges were made to garbage.
fn run(seed: u64) -> (u64, u64) {
    time::reset_clock();
    let store = open::open(erased(&formatted(seed, false)), options(1 << 20)).unwrap();
    let (mut rng, mut model) = (Rng::with_seed(seed), Model::empty());
    let (mut collector, mut condemned, mut saved) = (Collector::default(), 0, 0);
    for _ in 0..300 {
        for _ in 0..rng.u32(..4) {
            condemned += collector.step(&store, rng.u32(..8) == 0).unwrap().unwrap_or(0);
        }
        if rng.u32(..8) == 0 {
            reclaim::reclaim(&store).unwrap();
        }
        let (op, live) = (draw(&mut rng, &model), model.reach([]));
        let is_to_garbage = matches!(op, Op::Preserve { target, .. } if !live.contains(&target));
        match store.run(|step| op.run(step)) {
            Ok(created) => {
                saved += u64::from(is_to_garbage);
                model.apply(&op, created);
            }
            Err(Error::Refused(Refusal::NotFound)) if is_to_garbage => {}
            Err(error) => panic!("{op:?} gave {error}"),
        }
        assert!(Model::read(&store, []).unwrap() == model.pruned([]), "what is alive has changed");
    }
    drop(collector);
    Collector::sweep(&store).unwrap();
    assert_eq!(store.stats().objects, model.reach([]).len() as u64, "garbage was not freed");
    (condemned, saved)
}

fn seeds() -> impl Iterator<Item = u64> {
    let first = setting("GRANTA_SIM_SEED", 0);
    first..first + setting("GRANTA_SIM_CRASHES", 20_000).div_ceil(200)
}

#[test]
fn a_pass_frees_all_garbage_and_nothing_that_a_client_has_saved() {
    let (mut condemned, mut saved) = (0, 0);
    for seed in seeds() {
        let counts = catch_unwind(|| run(seed))
            .unwrap_or_else(|_| panic!("replay with GRANTA_SIM_SEED={seed}"));
        (condemned, saved) = (condemned + counts.0, saved + counts.1);
    }
    println!("{condemned} indices were condemned, and {saved} edges were made to garbage");
    assert!(condemned > 0 && saved > 0);
}

#[test]
fn catches_a_missed_collector_notice() {
    ACTIVE.set(Some(Sabotage::MissedNotice));
    let caught = seeds().filter(|&seed| catch_unwind(|| run(seed)).is_err()).count();
    ACTIVE.set(None);
    println!("{caught} seeds caught it");
    assert!(caught > 0, "the fault went unnoticed");
}
