//! A host whose clock leaps ahead and is corrected, while the store runs or while it is stopped.

use super::{
    model::{Model, Op},
    setting, time,
    world::{Disks, erased, formatted, options},
};
use crate::admin::check;
use crate::base::retention::RetentionPolicy;
use crate::base::units::{Instant, ObjectId};
use crate::features::history::maintenance;
use crate::format::superblock::Superblock;
use crate::mvcc::view::{RetainedBy, View};
use crate::mvcc::{calendar, instants};
use crate::runtime::open;
use crate::store::handle::{Options, Store};
use fastrand::Rng;
use std::panic::catch_unwind;

const DAY: u64 = 86_400 * Instant::SECOND;

fn open(disks: &Disks) -> Store {
    open::open(erased(disks), Options { ladder: RetentionPolicy::DEFAULT, ..options(1 << 20) })
        .unwrap()
}

/// The root's mode at a time of the host's clock.
fn mode_at(store: &Store, time: Instant) -> u16 {
    let at = store.run(|step| {
        let at = calendar::instant_of(step, time)?.expect("a time that has been is in the future");
        calendar::at(step, at)
    });
    let then = Model::read_in(store, View::Past(at.unwrap(), RetainedBy::History), []).unwrap();
    then.0[&ObjectId::ROOT].mode
}

/// The run takes less than the hour for which the retention policy keeps every instant, so none may
/// be lost.
fn run(seed: u64) {
    time::reset_clock();
    let (mut rng, mut disks) = (Rng::with_seed(seed), formatted(seed, seed.is_multiple_of(2)));
    let (mut store, mut noted) = (open(&disks), Vec::new());
    let (mut error_nanos, mut was_corrected) = (0, false);
    for mode in 0..60 {
        let is_reset = mode > 0 && rng.u32(..8) == 0;
        if is_reset {
            let next = if error_nanos == 0 { rng.u64(DAY / 12..90 * DAY) } else { 0 };
            time::move_clock(next.cast_signed() - error_nanos);
            (error_nanos, was_corrected) = (next.cast_signed(), was_corrected || next == 0);
        }
        // Restart only while the clock is right: a restarted store would trust one that is ahead.
        if (is_reset || error_nanos == 0) && rng.u32(..3) == 0 {
            disks = disks.iter().map(|disk| disk.after_power_cut(&mut rng)).collect();
            store = open(&disks);
        }
        time::pass_time(&mut rng);
        let op = Op::Chmod { object: ObjectId::ROOT, mode };
        store.run(|step| op.run(step).and_then(|_| instants::mark(step))).unwrap();
        time::pass_time(&mut rng);
        maintenance::maintain(&store, &mut || true).and_then(|()| store.sync()).unwrap();
        if error_nanos == 0 {
            noted.push((Instant::from(time::clock()), mode));
            noted.iter().for_each(|&(time, mode)| assert_eq!(mode_at(&store, time), mode));
        }
        for disk in &disks {
            let version = Superblock::find(&**disk).unwrap().superblock.version;
            assert_eq!(version, 1 + u32::from(was_corrected));
        }
    }
    let report = check::run(erased(&disks), options(4 << 20)).unwrap();
    assert!(report.is_sound(), "{:?}", report.problems);
}

#[test]
fn a_true_time_shows_its_own_state_whatever_the_clock_did_in_between() {
    let first = setting("GRANTA_SIM_SEED", 0);
    for seed in first..first + setting("GRANTA_SIM_CRASHES", 20_000).div_ceil(200) {
        catch_unwind(|| run(seed)).unwrap_or_else(|_| panic!("replay with GRANTA_SIM_SEED={seed}"));
    }
}
