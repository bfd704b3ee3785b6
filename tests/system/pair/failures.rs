//! What each failure does, and what the operator is told.

use super::*;
use granta_wire::message::Request;
use std::{thread, time::Duration};

#[test]
fn all_that_the_store_held_is_there_after_a_takeover() {
    need_hosts!();
    let mut pair = Pair::new();
    pair.servers[0].grant("/", "c", &["--out", &pair.capability("gcd")]);
    pair.servers[0].shell(
        "granta mkdir d; echo old | granta put - d/f; granta snapshot create s; echo new | granta put - d/f
         granta fork d k; echo forked | granta put - k/f; granta quota d --bytes 1M; granta grant d --rights r --out d.cap
         granta revoke $(granta grant d --rights r | tee revoked.cap)",
    );
    let spawn = |pair: &Pair, host: usize, mut command: Command, log: &str| {
        pair.network.hosts[host]
            .within(|| Process::spawn(&mut command, pair.folder.path().join(log)))
    };
    let local =
        pair.servers[1].command(GCD, &["--interval", "50ms", "--metrics", "127.0.0.1:9565"]);
    let mut local = spawn(&pair, 1, local, "local.log");
    let remote = command(
        GCD,
        ["--server", &pair.both(), "--cap-file", &pair.capability("gcd"), "--interval", "50ms"],
    );
    let mut remote = spawn(&pair, OTHER, remote, "remote.log");
    let mut proxy = spawn(&pair, OTHER, pair.remote(&["proxy", "proxy"]), "proxy.log");
    local.logged("waiting until the server is active");
    remote.logged("connected");
    proxy.logged("socket=");
    assert_eq!(pair.network.hosts[1].within(|| get("127.0.0.1:9565", "/health")).0, 200);
    let proxied = pair.capability("proxy");
    let through_proxy = |path| succeed(&mut command(GRANTA, ["--server", &proxied, "cat", path]));
    assert_eq!(through_proxy("d/f"), "new\n");

    pair.servers[0].process().send(Signal::STOP);
    assert_eq!(through_proxy("d/f"), "new\n");
    assert_eq!(pair.granta(&["cat", "d/.granta/snap/s/f"]), "old\n");
    assert_eq!(pair.granta(&["diff", "k"]), "M f\n");
    let [a, b] = &pair.servers;
    let [narrow, revoked] = ["d.cap", "revoked.cap"].map(|name| a.path(name).display().to_string());
    assert_eq!(b.granta(&["--cap-file", &narrow, "cat", "f"]), "new\n");
    b.refused(&["--cap-file", &revoked, "cat", "f"], "revoked");
    fs::write(b.path("large"), noise(2 * MIB, 1)).unwrap();
    b.refused(&["put", "large", "d/large"], "quota");

    let collect = |b: &Server| {
        b.wait_for_reclaiming();
        let before = b.status("indices");
        b.shell("granta mkdir x; granta preserve x x/self; granta delete x");
        eventually("gcd has freed the cycle", || b.status("indices") == before);
    };
    local.logged("connected");
    eventually("the remote gcd has followed", || remote.log().matches("connected").count() == 2);
    drop(local);
    collect(b);
    pair.servers[0].process().send(Signal::CONT);
    assert_eq!(pair.await_health(), 1);
    pair.stop_and_check();
}

#[test]
fn role_and_lag_are_shown() {
    need_hosts!();
    let mut pair = Pair::new();
    let health =
        |role| (200, format!("{{\"problems\":[],\"role\":\"{role}\",\"status\":\"ok\"}}\n"));
    assert_eq!([0, 1].map(|side| pair.page(side, "/health")), ["active", "standby"].map(health));
    for (name, values) in [
        ("active", [1., 0.]),
        ("standby", [0., 1.]),
        ("current", [1., 1.]),
        ("lag_seconds", [0., 0.]),
    ] {
        assert_eq!([0, 1].map(|side| pair.metric(side, &format!("granta_pair_{name}"))), values);
    }
    let texts = pair.servers.each_ref().map(|server| server.granta(&["status"]));
    assert!(
        texts[0].contains(&format!("active; the standby at {} is current", pair.address(1))),
        "{texts:?}"
    );
    assert!(texts[1].contains(&format!("standby of {}; current", pair.address(0))), "{texts:?}");
    pair.servers[1].refused(&["ls", "/"], "it is a standby");
    pair.servers[1].refused(&["cluster", "switch"], "run that on the active one");
    pair.servers[1].refused(&["cluster", "takeover", "--force"], "the active server is running");
    pair.servers[0].refused(&["cluster", "takeover"], "active already");
    let mut over_tls = command(
        GRANTA,
        ["--server", &pair.address(1), "--cap-file", &pair.capability("all"), "status"],
    );
    pair.network.hosts[OTHER].within(|| fail(&mut over_tls, 1, "it is a standby"));
    let sockets = pair.servers.each_ref().map(|server| server.path("socket").display().to_string());
    pair.servers[0].granta(&["--server", &format!("{},{}", sockets[1], sockets[0]), "ls", "/"]);

    // The host chose the ports of the endpoints, and they stay.
    for roles in [["standby", "active"], ["active", "standby"]] {
        pair.servers[pair.await_health()].granta(&["cluster", "switch"]);
        pair.await_health();
        eventually("both are well", || {
            [0, 1].map(|side| pair.page(side, "/health")) == roles.map(health)
        });
    }

    pair.servers[1].kill();
    eventually("the lag grows", || pair.metric(0, "granta_pair_lag_seconds") >= 2.0);
    assert_eq!(pair.metric(0, "granta_pair_current"), 0.0);
    assert!(pair.page(0, "/health").1.contains("degraded"));
    assert!(pair.servers[0].granta(&["status"]).contains("behind, and not connected"));
    assert!(pair.servers[0].granta(&["mirror"]).contains("AWAY"));
    pair.servers[0].refused(&["cluster", "switch"], "the standby is not current");
    pair.servers[0].kill();
    pair.network.hosts[OTHER].within(|| fail(&mut pair.remote(&["ls", "/"]), 1, "none is active"));
}

#[test]
fn without_etcd_a_pair_goes_on_but_one_server_does_not() {
    need_hosts!();
    let mut pair = Pair::new();
    pair.signal_etcd(Signal::STOP);
    thread::sleep(Duration::from_secs(6));
    pair.servers[0].put("f", b"both");
    pair.servers[0].refused(&["cluster", "switch"], "etcd");
    // A stall that neither can report costs nothing.
    pair.servers[1].process().send(Signal::STOP);
    thread::sleep(Duration::from_secs(3));
    pair.servers[1].process().send(Signal::CONT);
    pair.servers[0].put("f", b"both again");

    let mut raw = crate::raw::Raw::linux(&pair.servers[0], 0);
    let fid = raw.create("g", 0o644).unwrap();
    pair.servers[1].kill();
    raw.send(&[(1, Request::Fsync { fid, datasync: Some(0) })]);
    let synced = thread::spawn(move || raw.receive().1.is_ok());
    pair.await_status(0, "role", "paused");
    assert!(pair.servers[0].granta(&["status"]).contains("PAUSED: the standby is away"));
    assert_eq!(pair.page(0, "/health").0, 503);
    assert!(!synced.is_finished());
    pair.signal_etcd(Signal::CONT);
    assert!(synced.join().unwrap());
    assert_eq!(pair.status(0)["current"], false);
}

#[test]
fn a_server_that_can_record_nothing_still_stops() {
    need_hosts!();
    let mut pair = Pair::new();
    pair.signal_etcd(Signal::STOP);
    pair.servers[1].kill();
    assert_eq!(pair.servers[0].process().signal(Signal::TERM).code(), Some(1));
    assert!(pair.servers[0].process().log().contains("neither the standby nor etcd answers"));
}

#[test]
fn a_standby_that_is_behind_takes_over_only_by_force() {
    need_hosts!();
    let mut pair = Pair::new();
    let mount = pair.mount(0);
    pair.servers[0].put("kept", b"kept");
    pair.servers[1].kill();
    fs::write(mount.path("lost"), "lost").unwrap();
    fs::File::open(mount.path("lost")).unwrap().sync_all().unwrap();
    // It is alive, and its own machine's clients still reach it.
    let mut stock = crate::raw::Raw::linux(&pair.servers[0], 0);
    pair.network.cut(both_ways(0, 0..=ETCD));
    pair.start(1);
    thread::sleep(Duration::from_secs(3));
    assert_eq!(pair.status(1)["role"], "standby");
    pair.servers[1].refused(&["cluster", "takeover"], "every change since about 20");
    let forced = pair.servers[1].json(&["cluster", "takeover", "--force"]);
    assert!(forced["lost"].as_str().unwrap().contains("every change since"), "{forced}");
    assert_eq!(pair.servers[1].names("/"), ["kept"]);
    assert!(fs::File::open(&mount.dir).unwrap().sync_all().is_err());
    assert!(!mount.path("lost").exists());

    stock.send(&[(1, Request::Statfs { fid: crate::raw::ROOT })]);
    thread::sleep(Duration::from_millis(500));
    pair.network.heal();
    assert!(stock.is_closed());
    assert_eq!(pair.await_health(), 1);
    pair.servers[1].granta(&["cluster", "switch"]);
    assert_eq!(pair.servers[0].names("/"), ["kept"]);
    drop(mount);
    pair.stop_and_check();
}

impl Pair {
    fn erase_etcd(&mut self) {
        self.etcd[0] = None;
        fs::remove_dir_all(self.folder.path().join("e0")).unwrap();
        self.start_etcd(0);
    }
}

#[test]
fn a_running_pair_survives_the_loss_of_etcds_data_and_an_older_epoch_is_refused() {
    need_hosts!();
    let mut pair = Pair::new();
    let epoch = pair.status(0)["epoch"].as_u64().unwrap();
    pair.erase_etcd();
    eventually("the record is back", || pair.status(1)["epoch"].as_u64() > Some(epoch));
    assert_eq!(pair.await_health(), 0);

    pair.servers[1].kill();
    // Each start begins an epoch.
    for _ in 0..4 {
        pair.servers[0].kill();
        pair.start(0);
        pair.await_status(0, "role", "active");
    }
    pair.servers[0].put("newer", b"");
    pair.servers[0].kill();
    pair.erase_etcd();
    pair.start(1);
    eventually("etcd answers", || !pair.status(1)["problem"].to_string().contains("etcd at"));
    pair.servers[1].refused(&["cluster", "takeover"], "etcd has no record");
    pair.servers[1].granta(&["cluster", "takeover", "--force"]);
    let image = fs::read(pair.servers[0].path("image")).unwrap();
    pair.start(0);
    pair.await_log(0, "may have newer data");
    thread::sleep(Duration::from_secs(5));
    assert!(fs::read(pair.servers[0].path("image")).unwrap() == image);
}

#[test]
fn an_old_copy_of_either_image_does_not_serve() {
    need_hosts!();
    let mut pair = Pair::new();
    pair.stop_and_check();
    pair.servers.iter().for_each(|server| drop(server.shell("cp --sparse=always image old")));
    [0, 1].into_iter().for_each(|side| pair.start(side));
    pair.await_health();
    pair.servers[0].put("f", b"new");
    pair.signal_etcd(Signal::STOP);
    for side in [0, 1] {
        pair.servers[side].kill();
        pair.servers[side].shell("mv image new; mv old image");
        pair.start(side);
    }
    pair.signal_etcd(Signal::CONT);
    thread::sleep(Duration::from_secs(4));
    pair.servers
        .iter()
        .for_each(|server| drop(server.refused(&["cluster", "takeover"], "an old copy")));
    pair.servers[1].kill();
    pair.servers[1].shell("mv new image");
    pair.start(1);
    assert_eq!(pair.await_health(), 1);
    assert_eq!(pair.servers[1].text("f"), "new");
}

#[test]
fn an_image_that_has_gone_back_while_the_pair_ran_does_not_resume() {
    need_hosts!();
    let mut pair = Pair::new();
    pair.servers[0].shell("cp --sparse=always image old; granta scrub; granta scrub");
    let epoch = pair.status(0)["epoch"].as_u64();
    eventually("the record has the new generation", || pair.status(0)["epoch"].as_u64() > epoch);
    pair.servers[0].put("f", b"new");
    pair.signal_etcd(Signal::STOP);
    pair.servers.iter_mut().for_each(Server::kill);
    pair.signal_etcd(Signal::CONT);
    pair.servers[0].shell("mv old image");
    pair.start(0);
    pair.await_log(0, "an old copy");
    pair.start(1);
    assert_eq!(pair.await_health(), 1);
    assert_eq!(pair.servers[1].text("f"), "new");
}

#[test]
fn an_image_from_before_the_pair_stops_serving_once_etcd_answers() {
    need_hosts!();
    let mut pair = Pair::lone(1, |_, _| ());
    pair.servers[0].shell("cp --sparse=always image old");
    pair.start(1);
    pair.await_health();
    pair.servers[0].stop();
    pair.await_status(1, "role", "active");
    pair.servers[0].shell("mv old image");
    pair.network.cut(both_ways(0, [ETCD]));
    pair.start(0);
    pair.network.heal();
    pair.await_log(0, "left untouched");
}
