//! How steps share the main lock and the backlog.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::Error;
use crate::base::units::ObjectId;
use crate::format::attr::Kind;
use crate::mvcc::instants::Reader;
use crate::objects::{file, index};
use crate::runtime::open;
use crate::sim::model::template;
use crate::sim::world::{erased, formatted, options};
use crate::sim::{disk::OBSERVER, time};
use crate::store::handle::{RetryState, Store};
use std::{sync::mpsc, thread, time::Duration};

/// A store with one file, which holds `old`.
pub(super) fn store_with_file() -> (Store, ObjectId) {
    OBSERVER.set(None);
    time::reset_clock();
    let store = open::open(erased(&formatted(0, false)), options(4 << 20)).unwrap();
    let made = store.run(|step| index::create(step, ObjectId::ROOT, b"f", &template(Kind::File)));
    let id = made.unwrap().0.target;
    store.run(|step| file::write(step, id, 0, b"old")).unwrap();
    (store, id)
}

#[test]
fn a_step_that_reads_runs_while_another_does() {
    let ((store, id), (sender, read)) = (store_with_file(), mpsc::channel());
    thread::scope(|scope| {
        let outer = store.read(|_| {
            scope.spawn(|| sender.send(store.read(|step| file::read_to_vec(step, id, 0, 9))));
            Ok(read.recv_timeout(Duration::from_secs(60)))
        });
        assert_eq!(outer.unwrap().unwrap().unwrap(), b"old");
    });
}

#[test]
fn a_step_that_was_expected_to_read_can_change_things_once() {
    let (store, id) = store_with_file();
    let append = store.read(|step| {
        let size = file::read_to_vec(step, id, 0, 9)?.len() as u64;
        // Even a step that ignores the error is run again.
        let _ = file::write(step, id, size, b"+");
        Ok(())
    });
    append.unwrap();
    assert_eq!(store.read(|step| file::read_to_vec(step, id, 0, 9)).unwrap(), b"old+");
    let at = store.state().totals().clock;
    let _reader = store.read(|step| Ok(Reader::new(step, at))).unwrap();
    assert!(store.tables().readers.is_read(at));
}

#[test]
fn a_flood_waits_for_the_disk_while_others_still_have_room() {
    let (store, id) = store_with_file();
    let write = |mut retry: RetryState, page: u64| {
        store.try_run(&mut retry, |step| file::write(step, id, page * BLOCK_BYTES, &[1; 4096]))
    };
    let stalled = (0..1000).find(|&page| write(RetryState::for_flood(), page).is_err()).unwrap();
    assert!(matches!(write(RetryState::for_flood(), stalled), Err(Error::Stalled(_))));
    (stalled..stalled + 10).for_each(|page| write(RetryState::default(), page).unwrap());
}
