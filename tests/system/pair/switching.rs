//! A planned switch loses nothing.

use super::*;
use std::{
    fs::{File, TryLockError},
    io::Write,
    os::unix::fs::FileExt,
};

fn open(mount: &Mount, name: &str) -> File {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(mount.path(name))
        .unwrap()
}

fn is_locked(mount: &Mount, name: &str) -> bool {
    matches!(open(mount, name).try_lock(), Err(TryLockError::WouldBlock))
}

#[test]
fn open_files_locks_and_unsynced_changes_survive_switches() {
    need_hosts!();
    if has_run_alone() {
        return;
    }
    let mut pair = Pair::new();
    let mounts = [pair.mount(0), pair.mount(1)];
    let [mut used, idle, closed] = ["used", "idle", "closed"].map(|name| open(&mounts[0], name));
    [&used, &idle, &closed].iter().for_each(|file| file.lock().unwrap());
    for (round, active) in [1, 0, 1].into_iter().enumerate() {
        used.write_all(b"x").unwrap();
        fs::create_dir(mounts[1].path(&round.to_string())).unwrap();
        let answer = pair.servers[1 - active].granta(&["cluster", "switch"]);
        assert_eq!(answer, format!("the active server is now {}\n", pair.address(active)));
        assert!(["used", "idle", "closed"].iter().all(|name| is_locked(&mounts[1], name)));
    }
    used.sync_all().unwrap();
    assert_eq!(fs::read(mounts[1].path("used")).unwrap(), b"xxx");
    idle.write_all_at(b"y", 0).and_then(|()| idle.sync_all()).and_then(|()| idle.unlock()).unwrap();
    assert!(!is_locked(&mounts[1], "idle"));
    drop(closed);
    eventually("a close ends a lock that was handed over", || !is_locked(&mounts[1], "closed"));
    assert_eq!(pair.servers[1].names("/"), ["0", "1", "2", "closed", "idle", "used"]);
    mounts.iter().for_each(|mount| File::open(&mount.dir).unwrap().sync_all().unwrap());

    // Stopping the active server is a switch too.
    pair.await_health();
    pair.servers[1].stop();
    assert!(is_locked(&mounts[1], "used"));
    pair.start(1);
    // A lock that has been broken, or that a crash has ended, is never taken for one that holds.
    idle.lock().unwrap();
    pair.servers[0].granta(&["locks", "--break", "idle"]);
    pair.servers[0].granta(&["cluster", "switch"]);
    assert!(idle.write_all_at(b"z", 0).and_then(|()| idle.sync_all()).is_err());
    pair.await_health();
    pair.servers[1].kill();
    assert!(!is_locked(&mounts[1], "used"));
    for _ in 0..2 {
        assert!(used.write_all(b"z").and_then(|()| used.sync_all()).is_err());
    }
    assert_eq!(fs::read(mounts[1].path("used")).unwrap(), b"xxx");
}

#[test]
fn the_locks_of_a_mount_that_does_not_follow_end() {
    need_hosts!();
    if has_run_alone() {
        return;
    }
    let pair = Pair::new();
    let mounts = [pair.mount(0), pair.mount(1)];
    let file = open(&mounts[0], "f");
    file.lock().and_then(|()| file.sync_all()).unwrap();
    assert!(is_locked(&mounts[1], "f"));
    pair.network.cut(both_ways(MOUNTS[0], [1]));
    pair.servers[0].granta(&["cluster", "switch"]);
    assert!(is_locked(&mounts[1], "f"));
    eventually("the lock has ended", || !is_locked(&mounts[1], "f"));
    pair.network.heal();
    assert!(file.write_all_at(b"x", 0).and_then(|()| file.sync_all()).is_err());
}

#[test]
fn a_switch_waits_for_what_it_cannot_hand_over() {
    need_hosts!();
    let pair = Pair::new();
    let mount = pair.mount(0);
    let transaction = mount.path(".granta/txn/t");
    fs::create_dir(&transaction).unwrap();
    fs::write(transaction.join("root/f"), "committed").unwrap();
    let mut stock = crate::raw::Raw::linux(&pair.servers[0], 0);
    let fid = stock.create("locked", 0o644).unwrap();
    stock.ok(crate::raw::lock(fid, granta_wire::lock::WRITE, 0, 0, 0));
    let deleted = stock.create("deleted", 0o644).unwrap();
    assert!(stock.write(deleted, 0, b"x").is_ok());
    // The mount has this cached, but not open.
    pair.servers[0].put("cached", b"x");
    assert_eq!(fs::read(mount.path("cached")).unwrap(), b"x");
    pair.servers[0].shell("granta delete deleted; granta delete cached");
    let cause = "deleted files that are open (1) and open transactions (1) and locks that cannot be handed over (1)";
    pair.servers[0].refused(&["cluster", "switch"], cause);
    drop(stock);
    std::thread::scope(|scope| {
        let switch = scope.spawn(|| pair.servers[0].granta(&["cluster", "switch"]));
        std::thread::sleep(std::time::Duration::from_millis(500));
        // The switch can come between the commit and its answer.
        let _ = fs::write(transaction.join("ctl"), "commit");
        switch.join().unwrap();
    });
    assert_eq!(pair.servers[1].text("f"), "committed");
    fs::create_dir(&transaction).unwrap();
    pair.servers[1].granta(&["cluster", "switch", "--force"]);
    assert!(!transaction.exists());
    let mut by_user = pair.remote(&["cluster", "switch"]);
    pair.network.hosts[OTHER].within(|| fail(&mut by_user, 1, "only root"));
}
