//! Power cuts at every moment of one server's part in a two-phase commit.

use super::disk::OBSERVER;
use super::time;
use super::world::{Disks, erased, formatted, options};
use crate::admin::check;
use crate::base::error::{Error, Result};
use crate::base::retention::RetentionPolicy;
use crate::base::units::{Gid, Instant, MemberId, ObjectId, TransactionId, Uid};
use crate::base::would_block::WaitFor;
use crate::features::gc::collector::{Pass, Trial};
use crate::features::gc::reclaim;
use crate::features::transactions::draft::Draft;
use crate::features::transactions::two_phase;
use crate::format::attr::{Kind, Template};
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::mvcc::{calendar, instants};
use crate::objects::index::{self, Removal};
use crate::objects::portal::{self, Portal};
use crate::objects::{file, object};
use crate::runtime::open;
use crate::store::handle::{Options, RetryState, Store};
use fastrand::Rng;
use std::cell::RefCell;
use std::rc::Rc;

const TRANSACTION: TransactionId = TransactionId { coordinator: MemberId(9), number: 1 };
const OLD: &[u8] = &[1; 30_000];
const NEW: &[u8] = &[2; 50_000];

fn make(step: &mut Step<'_>, name: &[u8], kind: Kind) -> Result<ObjectId> {
    Ok(index::create(step, ObjectId::ROOT, name, &Template::new(kind, 0o644, Uid(0), Gid(0)))?
        .0
        .target)
}

fn read(step: &mut Step<'_>, name: &[u8]) -> Result<Option<Vec<u8>>> {
    index::find(step, ObjectId::ROOT, name)?
        .map(|edge| file::read_to_vec(step, edge.target, 0, usize::MAX))
        .transpose()
}

fn must_wait<T>(store: &Store, mut work: impl FnMut(&mut Step<'_>) -> Result<T>) -> bool {
    loop {
        match store.try_run(&mut RetryState::default(), &mut work) {
            Err(Error::Stalled(blocked)) if matches!(blocked.need, WaitFor::Decision(_)) => {
                return true;
            }
            Err(Error::Stalled(blocked)) => store.wait_for(&blocked).unwrap(),
            _ => return false,
        }
    }
}

/// Prepares a commit, does other work, and decides it, with a power cut at every moment. Each image
/// that is left after the preparation was durable is recovered, and given to `while_in_doubt` if it
/// is still in doubt. It is then decided again, and given to `at_end` with the time of the commit.
fn crash_throughout<P: FnOnce(&Store)>(
    prepare: impl Fn(&Store) -> P,
    while_in_doubt: impl Fn(&Store),
    at_end: impl Fn(&Store, Option<Instant>),
) {
    let mut counts = [0; 2];
    for seed in 0..40 {
        time::reset_clock();
        let (disks, mut rng) = (formatted(seed, false), Rng::with_seed(seed));
        let settings = Options { ladder: RetentionPolicy::DEFAULT, ..options(4 << 20) };
        let store = open::open(erased(&disks), settings).unwrap();
        prepare(&store)(&store);
        store.sync().unwrap();
        let at = two_phase::current(&store)
            .map(|(_, earliest)| Instant(earliest.0 + rng.u64(..Instant::SECOND)))
            .filter(|_| seed % 2 == 0);
        let crashes = Rc::new(RefCell::new((rng.fork(), Vec::<Disks>::new())));
        let (own, watched) = (crashes.clone(), disks[0].clone());
        OBSERVER.set(Some(Rc::new(move |_| {
            let (rng, crashes) = &mut *own.borrow_mut();
            crashes.extend((rng.u32(..4) == 0).then(|| vec![watched.after_power_cut(rng)]));
        })));
        for round in 0..6u8 {
            time::pass_time(&mut rng);
            match round {
                3 => two_phase::decide(&store, TRANSACTION, at),
                _ => store.run(|step| {
                    make(step, &[b'0' + round], Kind::File).and_then(|_| instants::mark(step))
                }),
            }
            .and_then(|()| reclaim::reclaim(&store))
            .and_then(|()| if rng.bool() { store.sync() } else { store.checkpoint() })
            .unwrap();
        }
        OBSERVER.set(None);
        for disks in crashes.take().1 {
            let store = open::open(erased(&disks), settings).unwrap();
            let is_in_doubt = two_phase::current(&store).is_some();
            counts[usize::from(is_in_doubt)] += 1;
            reclaim::reclaim(&store).unwrap();
            if is_in_doubt {
                assert!(check::run(erased(&disks), options(4 << 20)).unwrap().is_sound());
                while_in_doubt(&store);
            }
            two_phase::decide(&store, TRANSACTION, at)
                .and_then(|()| reclaim::reclaim(&store))
                .unwrap();
            at_end(&store, at);
            store.sync().unwrap();
            let report = check::run(erased(&disks), options(4 << 20)).unwrap();
            assert!(report.is_sound(), "seed {seed}: {:?}", report.problems);
        }
    }
    assert!(counts.iter().all(|&count| count > 50), "{counts:?}");
}

#[test]
fn a_pledged_commit_outlives_any_crash() {
    let prepare = |store: &Store| {
        let [changed, ..] = [&b"changed"[..], b"read"].map(|name| {
            store
                .run(|step| {
                    make(step, name, Kind::File)
                        .and_then(|id| file::write(step, id, 0, OLD).map(|()| id))
                })
                .unwrap()
        });
        let draft = store.run(|step| Draft::transaction(step, ObjectId::ROOT)).unwrap();
        store
            .run(|step| {
                step.enter(draft.view())?;
                read(step, b"read")?;
                file::write(step, changed, 0, NEW)?;
                make(step, b"made", Kind::File).and_then(|made| file::write(step, made, 0, NEW))
            })
            .unwrap();
        move |store: &Store| assert_eq!(draft.prepare(store, TRANSACTION).unwrap(), None)
    };
    let while_in_doubt = |store: &Store| {
        assert!(must_wait(store, |step| make(step, b"made", Kind::File)));
        assert!(must_wait(store, |step| index::lookup(step, ObjectId::ROOT, b"read")
            .and_then(|edge| file::truncate(step, edge.target, 0))));
        assert!(!must_wait(store, |step| make(step, b"other", Kind::File)));
    };
    crash_throughout(prepare, while_in_doubt, |store, at| {
        let contents = |view| {
            store
                .run(|step| {
                    step.within(view, |step| Ok([read(step, b"changed")?, read(step, b"made")?]))
                })
                .unwrap()
        };
        let (old, new) = ([Some(OLD.to_vec()), None], [Some(NEW.to_vec()), Some(NEW.to_vec())]);
        assert!(contents(View::Present) == *if at.is_some() { &new } else { &old });
        for (time, expected) in at.into_iter().flat_map(|at| [(at.previous(), &old), (at, &new)]) {
            let instant = store.run(|step| calendar::at(step, time)).unwrap();
            assert!(contents(View::Past(instant, RetainedBy::History)) == *expected);
        }
    });
}

#[test]
fn a_pledged_verdict_outlives_any_crash() {
    const PORTAL: Portal = Portal { holder: MemberId(7), id: ObjectId(77) };
    let exported = |step: &mut Step<'_>| {
        portal::find_export(step, PORTAL).map(|edge| edge.map(|edge| edge.target))
    };
    let prepare = |store: &Store| {
        store.run(portal::enable).unwrap();
        let ring = store
            .run(|step| {
                let ring = make(step, b"ring", Kind::Index)?;
                portal::export(step, PORTAL, ring, None)?;
                index::lookup(step, ObjectId::ROOT, b"ring")
                    .and_then(|edge| index::remove(step, &edge, Removal::Force))
                    .map(|()| ring)
            })
            .unwrap();
        move |store: &Store| {
            for (transaction, count) in [(None, 0), (Some(TRANSACTION), 1)] {
                let mut trial =
                    Trial::begin(store, store.run(Pass::open).unwrap(), vec![ring]).ok().unwrap();
                trial.ballot = transaction;
                assert_eq!(
                    std::iter::repeat_with(|| trial.step(store).unwrap()).find_map(|count| count),
                    Some(count)
                );
                assert_eq!(trial.border(store).unwrap().exports.len() as u64, count);
            }
        }
    };
    let hold = |step: &mut Step<'_>| {
        let ring = exported(step)?.ok_or(Error::Abandoned)?;
        object::attr(step, ring).and_then(|attr| object::hold(step, ring, &attr))
    };
    crash_throughout(
        prepare,
        |store| assert!(must_wait(store, hold)),
        |store, at| {
            assert_eq!(store.run(hold).is_ok(), at.is_none());
            assert_eq!(store.stats().indices, if at.is_some() { 2 } else { 3 });
        },
    );
}
