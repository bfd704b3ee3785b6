//! Transactions and snapshots across servers.

use super::*;
use crate::raw::*;
use granta_wire::{Errno, open_flag};

pub(super) const SUM: i64 = 300;

impl Cluster {
    /// Gives each server an account, all of which the first has as `bank/NAME/balance`.
    pub(super) fn open_accounts(&self) {
        for name in NAMES {
            self.servers[0].granta(&["mkdir", "-p", &format!("bank/{name}")]);
            self.servers[0].put(&format!("bank/{name}/balance"), b"100");
            self.servers[0].granta(&["move", &format!("bank/{name}"), name]);
        }
    }
}

impl Raw {
    pub(crate) fn balances(&mut self, root: &str) -> Result<[i64; 3], String> {
        let [a, b, c] = NAMES.map(|name| {
            Ok::<_, String>(self.load(&format!("{root}bank/{name}/balance"))?.parse().unwrap())
        });
        Ok([a?, b?, c?])
    }

    /// Opens a transaction that takes two from one account, and gives each of the others one.
    pub(crate) fn begin_transfer(&mut self, name: &str, from: usize) -> Result<(), String> {
        let root = self.begin(name) + "/";
        for (place, balance) in self.balances(&root)?.into_iter().enumerate() {
            let balance = balance + if place == from { -2 } else { 1 };
            self.save(&format!("{root}bank/{}/balance", NAMES[place]), &balance.to_string())?;
        }
        Ok(())
    }
}

#[test]
fn all_parts_bear_one_time_whatever_the_clocks_say() {
    need_etcd!();
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    need!(std::path::Path::new(&library).exists(), "libfaketime");
    let cluster = Cluster::with(|place, server| {
        let skew = [
            ("LD_PRELOAD", &library[..]),
            ("FAKETIME", ["-1h", "+2h", "+0"][place]),
            ("DONT_FAKE_MONOTONIC", "1"),
            ("FAKETIME_FORCE_MONOTONIC_FIX", "0"),
        ];
        server.env.extend(skew.map(|(name, value)| (name, value.into())));
    });
    cluster.open_accounts();
    let (a, mut raw) = (&cluster.servers[0], cluster.servers[0].raw());
    raw.begin_transfer("t", 0).unwrap();
    // The servers go on working while they are pledged.
    a.hold_at("decided");
    let committing = thread::spawn(move || raw.end("t", "commit"));
    a.await_step("decided");
    cluster.servers.iter().for_each(|server| server.put("meanwhile", b""));
    a.release("decided");
    assert_eq!(committing.join().unwrap()["state"], "committed");
    let times = NAMES.map(|name| a.json(&["log", &format!("bank/{name}/balance")]).as_array().unwrap().last().unwrap()["time"].clone());
    assert!(times[0] == times[1] && times[1] == times[2], "{times:?}");
    let time: jiff::Timestamp = times[0].as_str().unwrap().parse().unwrap();
    let at = |time: jiff::Timestamp| a.raw().balances(&format!(".granta/at/{time}/")).unwrap();
    assert_eq!(
        [at(time - std::time::Duration::from_nanos(1)), at(time)],
        [[100; 3], [98, 101, 101]]
    );
}

#[test]
fn concurrent_transfers_keep_their_sum_in_every_snapshot() {
    need_etcd!();
    let mut cluster = Cluster::new();
    cluster.open_accounts();
    let is_over = AtomicBool::new(false);
    let counts = thread::scope(|scope| {
        let transfer = |place: usize| {
            let (mut raw, mut count) = (cluster.servers[0].raw(), 0);
            while !is_over.load(Relaxed) || count < 3 {
                let name = format!("t{place}");
                raw.begin_transfer(&name, place).unwrap();
                let report = raw.end(&name, "commit");
                assert!(
                    report["state"] == "committed" || report["conflict"].is_string(),
                    "{report}"
                );
                count += i64::from(report["state"] == "committed");
            }
            count
        };
        let threads = [0, 1, 2].map(|place| scope.spawn(move || transfer(place)));
        let snapshots = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for round in 0..30 {
                cluster.servers[round % 3].granta(&["snapshot", "create", &round.to_string()]);
                let balances =
                    cluster.servers[0].raw().balances(&format!(".granta/snap/{round}/")).unwrap();
                assert_eq!(balances.iter().sum::<i64>(), SUM, "{balances:?}");
            }
        }));
        is_over.store(true, Relaxed);
        snapshots.unwrap();
        threads.map(|thread| thread.join().unwrap())
    });
    let all: i64 = counts.iter().sum();
    assert_eq!(cluster.servers[0].raw().balances(""), Ok(counts.map(|own| 100 + all - 3 * own)));
    cluster.servers[1].granta(&["snapshot", "delete", "0"]);
    assert!(
        cluster.servers.iter().all(|server| server.granta(&["snapshot"]).lines().count() == 29)
    );
    cluster.stop_and_check();
}

#[test]
fn a_conflict_or_a_lost_part_on_any_server_changes_nothing() {
    need_etcd!();
    let mut cluster = Cluster::new();
    cluster.open_accounts();
    let mut raw = cluster.servers[0].raw();
    raw.begin_transfer("t", 0).unwrap();
    raw.save("bank/c/balance", "100").unwrap();
    assert_eq!(raw.end("t", "commit")["conflict"], "balance (on c)");

    raw.begin_transfer("t", 0).unwrap();
    cluster.set_harm(Victim::Server(1), Harm::Kill, true);
    cluster.start(Victim::Server(1));
    assert_eq!(raw.load(".granta/txn/t/root/bank/b/balance"), failure(Errno::STALE));
    assert!(raw.end("t", "commit")["error"].as_str().unwrap().starts_with("on b: "));

    let objects = cluster.servers.each_ref().map(|server| server.status("objects"));
    raw.begin_transfer("t", 0).unwrap();
    raw.save(".granta/txn/t/root/bank/c/large", &"x".repeat(9000)).unwrap();
    assert_eq!(raw.balances(""), Ok([100; 3]));
    drop(raw);
    cluster.await_objects(objects);
    cluster.stop_and_check();
}

#[test]
fn what_is_in_doubt_waits_even_after_a_restart_and_the_rest_does_not() {
    need_etcd!();
    let mut cluster = Cluster::new();
    cluster.open_accounts();
    cluster.servers[0].put("bank/b/read", b"only read");
    cluster.servers[1].granta(&["preserve", &cluster.servers[0].grant("bank/b", "rw", &[]), "own"]);
    let mut raw = cluster.servers[0].raw();
    raw.begin_transfer("t", 0).unwrap();
    raw.load(".granta/txn/t/root/bank/b/read").unwrap();
    cluster.servers[0].hold_at("voted");
    let committing = thread::spawn(move || raw.end("t", "commit"));
    cluster.servers[0].await_step("voted");
    cluster.set_harm(Victim::Server(1), Harm::Kill, true);
    cluster.start(Victim::Server(1));

    let [a, b, _] = &cluster.servers;
    let mut local = b.raw();
    assert_eq!(b.json(&["cluster"])["members"][1]["in_doubt"], true);
    local.save(".granta/via/own/other", "goes on").unwrap();
    assert_eq!(local.load(".granta/via/own/read").unwrap(), "only read");
    let root = local.begin("local");
    local.save(&format!("{root}/.granta/via/own/read"), "spoilt").unwrap();
    assert!(local.end("local", "commit")["conflict"].is_string());
    thread::scope(|scope| {
        scope.spawn(|| {
            assert_eq!(
                b.raw().open(".granta/via/own/balance", open_flag::READ),
                failure(Errno::BUSY)
            )
        });
        scope.spawn(|| b.refused(&["delete", "own/read"], "not known yet"));
        let fid = local.open(".granta/via/own/read", open_flag::WRITE).unwrap();
        assert_eq!(local.write(fid, 0, b"spoilt"), refusal(Errno::BUSY));
    });
    a.release("voted");
    assert_eq!(committing.join().unwrap()["state"], "committed");
    assert_eq!(a.raw().balances(""), Ok([98, 101, 101]));
    let time = |path| a.json(&["log", path]).as_array().unwrap().last().unwrap()["time"].clone();
    assert_eq!(time("bank/a/balance"), time("bank/b/balance"));
    cluster.stop_and_check();
}
