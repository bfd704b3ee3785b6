//! The simulator: runs the real store and collector over disks that misbehave, and compares them
//! with a simple model.
//!
//! `world` is the main simulation, with crashes. It is built from `disk`, `model`, `workload`,
//! `time`, `drafts`, `forks` and `backups`. The others each try one subject harder, without crashes
//! or with fewer: `bypassing`, `clocks`, `collecting`, `copies` (with `picture`), `damage`, `full`, `merges`,
//! `purging` and `two_phase`. `cases`, `sharing` and `units` have fixed examples. `mode` turns on
//! compression and encryption for some seeds.
//!
//! Every run is decided by its seed. `GRANTA_SIM_SEED=N` starts from seed N, which replays a
//! failure. `GRANTA_SIM_CRASHES` sets how many crash points to try, and `GRANTA_SIM_COPIES` how
//! many seeds of restores, clones, loads and merges.

mod backups;
mod bypassing;
mod cases;
mod clocks;
mod collecting;
mod copies;
mod damage;
mod disk;
mod drafts;
mod forks;
mod full;
mod merges;
mod mode;
mod model;
mod picture;
mod purging;
mod sharing;
mod time;
mod two_phase;
mod units;
mod workload;
mod world;

use crate::base::error::Result;
use crate::base::sabotage::{ACTIVE, Sabotage};
use std::{
    cell::RefCell,
    panic::{AssertUnwindSafe, catch_unwind},
    rc::Rc,
};
use world::Coverage;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

/// Runs seeds until `crashes` crash points are done. Fails with the first seed that does.
fn simulate(first_seed: u64, crashes: u64) -> Result<Coverage, u64> {
    let coverage = Rc::new(RefCell::new(Coverage::default()));
    for seed in first_seed.. {
        catch_unwind(AssertUnwindSafe(|| world::run(seed, &coverage))).map_err(|_| seed)?;
        if coverage.borrow().crashes >= crashes {
            break;
        }
    }
    Ok(coverage.take())
}

#[test]
fn every_crash_leaves_a_sound_prefix_of_the_model() {
    let outcome = simulate(setting("GRANTA_SIM_SEED", 0), setting("GRANTA_SIM_CRASHES", 20_000));
    let coverage = outcome.unwrap_or_else(|seed| panic!("replay with GRANTA_SIM_SEED={seed}"));
    println!("{coverage:#?}");
    // That one is too rare to count on, and has a test of its own.
    let coverage = Coverage { commits_stopped_by_damage: 1, ..coverage };
    assert!(!format!("{coverage:#?}").contains(": 0,"), "a rare case was never reached");
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(format!("{:?}", simulate(0, 300)), format!("{:?}", simulate(0, 300)));
}

#[test]
fn a_commit_that_damage_stops_is_finished_by_the_restart() {
    assert!(simulate(27_036, 1).unwrap().commits_stopped_by_damage > 0);
}

#[test]
fn the_reclaimer_gets_past_a_step_of_charting_that_has_to_wait() {
    simulate(1232, 1).unwrap();
}

fn catches(sabotage: Sabotage) {
    ACTIVE.set(Some(sabotage));
    let seed = simulate(0, 30_000).expect_err("the fault went unnoticed");
    ACTIVE.set(None);
    simulate(seed, 1).expect("the seed must pass without the fault");
}

#[test]
fn catches_a_commit_without_its_barrier() {
    catches(Sabotage::NoCommitBarrier);
}

#[test]
fn catches_a_checkpoint_without_its_barrier() {
    catches(Sabotage::NoCheckpointBarrier);
}

#[test]
fn catches_early_reuse_of_a_freed_block() {
    catches(Sabotage::EarlyReuse);
}

#[test]
fn catches_a_commit_that_checks_no_reads() {
    catches(Sabotage::NoValidation);
}

#[test]
fn catches_a_clone_that_records_no_loan() {
    catches(Sabotage::ForgottenLoan);
}

#[test]
fn catches_a_sweep_that_frees_what_an_instant_sees() {
    catches(Sabotage::EarlySweep);
}

#[test]
fn catches_a_fork_that_shows_what_it_has_deleted() {
    catches(Sabotage::NoMask);
}

#[test]
fn catches_a_sweep_that_frees_what_a_fork_inherits() {
    catches(Sabotage::NoPins);
}

#[test]
fn catches_a_large_commit_that_is_seen_half_applied() {
    catches(Sabotage::HalfCommit);
}

#[test]
fn catches_a_compressor_that_undoes_a_write() {
    catches(Sabotage::BlindCompressor);
}

#[test]
fn catches_a_unit_that_hides_pages_from_an_instant() {
    catches(Sabotage::JoinedBirths);
}
