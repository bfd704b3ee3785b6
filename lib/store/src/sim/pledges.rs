//! Power cuts at every moment of one server's part in a two-phase commit.

use super::{
    disk::OBSERVER,
    time,
    world::{Disks, erased, formatted, options},
};
use crate::{
    Error, Gid, Instant, Keeper, MemberId, ObjectId, Patience, Result, Store, Txn, Uid, View,
    check,
    collector::{Pass, Trial},
    doubt::{self, Ballot},
    draft::Draft,
    file, history,
    index::{self, Removal},
    object::{self, Kind, Template},
    portal::{self, Portal},
};
use fastrand::Rng;
use std::{cell::RefCell, rc::Rc};

const BALLOT: Ballot = Ballot { coordinator: MemberId(9), number: 1 };
const OLD: &[u8] = &[1; 30_000];
const NEW: &[u8] = &[2; 50_000];

fn make(tx: &mut Txn<'_>, name: &[u8], kind: Kind) -> Result<ObjectId> {
    Ok(index::create(tx, ObjectId::ROOT, name, &Template::new(kind, 0o644, Uid(0), Gid(0)))?
        .0
        .target)
}

fn read(tx: &mut Txn<'_>, name: &[u8]) -> Result<Option<Vec<u8>>> {
    index::find(tx, ObjectId::ROOT, name)?
        .map(|edge| file::read_to_vec(tx, edge.target, 0, usize::MAX))
        .transpose()
}

fn must_wait<T>(store: &Store, mut work: impl FnMut(&mut Txn<'_>) -> Result<T>) -> bool {
    loop {
        match store.try_run(&mut Patience::default(), &mut work) {
            Err(Error::Stalled(stall)) if matches!(stall.need, crate::stall::Need::Decision(_)) => {
                return true;
            }
            Err(Error::Stalled(stall)) => stall.resolve(store).unwrap(),
            _ => return false,
        }
    }
}

/// Pledges, works on, and decides. Each crash after the pledge is durable is recovered, is given to
/// `while_in_doubt` if it is, is decided again, and is given to `at_end` with the time of the commit.
fn crash_throughout<P: FnOnce(&Store)>(
    prepare: impl Fn(&Store) -> P,
    while_in_doubt: impl Fn(&Store),
    at_end: impl Fn(&Store, Option<Instant>),
) {
    let mut counts = [0; 2];
    for seed in 0..40 {
        time::reset_clock();
        let (disks, mut rng) = (formatted(seed, false), Rng::with_seed(seed));
        let settings = crate::Options { ladder: history::Ladder::DEFAULT, ..options(4 << 20) };
        let store = Store::open(erased(&disks), settings).unwrap();
        prepare(&store)(&store);
        store.sync().unwrap();
        let at = doubt::current(&store)
            .map(|(_, earliest)| Instant(earliest.0 + rng.u64(..Instant::SECOND)))
            .filter(|_| seed % 2 == 0);
        let crashes = Rc::new(RefCell::new((rng.fork(), Vec::<Disks>::new())));
        let (own, watched) = (crashes.clone(), disks[0].clone());
        OBSERVER.set(Some(Rc::new(move |_| {
            let (rng, crashes) = &mut *own.borrow_mut();
            crashes.extend((rng.u32(..4) == 0).then(|| vec![watched.after_power_cut(rng)]));
        })));
        for step in 0..6u8 {
            time::pass_time(&mut rng);
            match step {
                3 => doubt::decide(&store, BALLOT, at),
                _ => store
                    .run(|tx| make(tx, &[b'0' + step], Kind::File).and_then(|_| history::mark(tx))),
            }
            .and_then(|()| store.reclaim())
            .and_then(|()| if rng.bool() { store.sync() } else { store.checkpoint() })
            .unwrap();
        }
        OBSERVER.set(None);
        for disks in crashes.take().1 {
            let store = Store::open(erased(&disks), settings).unwrap();
            let is_in_doubt = doubt::current(&store).is_some();
            counts[usize::from(is_in_doubt)] += 1;
            store.reclaim().unwrap();
            if is_in_doubt {
                assert!(check::run(erased(&disks), options(4 << 20)).unwrap().is_sound());
                while_in_doubt(&store);
            }
            doubt::decide(&store, BALLOT, at).and_then(|()| store.reclaim()).unwrap();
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
                .run(|tx| {
                    make(tx, name, Kind::File)
                        .and_then(|id| file::write(tx, id, 0, OLD).map(|()| id))
                })
                .unwrap()
        });
        let draft = store.run(|tx| Draft::transaction(tx, ObjectId::ROOT)).unwrap();
        store
            .run(|tx| {
                tx.enter(draft.view())?;
                read(tx, b"read")?;
                file::write(tx, changed, 0, NEW)?;
                make(tx, b"made", Kind::File).and_then(|made| file::write(tx, made, 0, NEW))
            })
            .unwrap();
        move |store: &Store| assert_eq!(draft.pledge(store, BALLOT).unwrap(), None)
    };
    let while_in_doubt = |store: &Store| {
        assert!(must_wait(store, |tx| make(tx, b"made", Kind::File)));
        assert!(must_wait(store, |tx| index::lookup(tx, ObjectId::ROOT, b"read")
            .and_then(|edge| file::truncate(tx, edge.target, 0))));
        assert!(!must_wait(store, |tx| make(tx, b"other", Kind::File)));
    };
    crash_throughout(prepare, while_in_doubt, |store, at| {
        let contents = |view| {
            store
                .run(|tx| tx.within(view, |tx| Ok([read(tx, b"changed")?, read(tx, b"made")?])))
                .unwrap()
        };
        let (old, new) = ([Some(OLD.to_vec()), None], [Some(NEW.to_vec()), Some(NEW.to_vec())]);
        assert!(contents(View::Present) == *if at.is_some() { &new } else { &old });
        for (time, expected) in at.into_iter().flat_map(|at| [(at.previous(), &old), (at, &new)]) {
            let instant = store.run(|tx| history::at(tx, time)).unwrap();
            assert!(contents(View::Past(instant, Keeper::History)) == *expected);
        }
    });
}

#[test]
fn a_pledged_verdict_outlives_any_crash() {
    const PORTAL: Portal = Portal { holder: MemberId(7), id: ObjectId(77) };
    let exported =
        |tx: &mut Txn<'_>| portal::find_export(tx, PORTAL).map(|edge| edge.map(|edge| edge.target));
    let prepare = |store: &Store| {
        store.run(portal::enable).unwrap();
        let ring = store
            .run(|tx| {
                let ring = make(tx, b"ring", Kind::Index)?;
                portal::export(tx, PORTAL, ring, None)?;
                index::lookup(tx, ObjectId::ROOT, b"ring")
                    .and_then(|edge| index::remove(tx, &edge, Removal::Force))
                    .map(|()| ring)
            })
            .unwrap();
        move |store: &Store| {
            for (ballot, count) in [(None, 0), (Some(BALLOT), 1)] {
                let mut trial =
                    Trial::begin(store, store.run(Pass::open).unwrap(), vec![ring]).ok().unwrap();
                trial.ballot = ballot;
                assert_eq!(
                    std::iter::repeat_with(|| trial.step(store).unwrap()).find_map(|count| count),
                    Some(count)
                );
                assert_eq!(trial.border(store).unwrap().exports.len() as u64, count);
            }
        }
    };
    let hold = |tx: &mut Txn<'_>| {
        let ring = exported(tx)?.ok_or(Error::Abandoned)?;
        object::attr(tx, ring).and_then(|attr| object::hold(tx, ring, &attr))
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
