//! The standby as a replica: healing, catching up, and crossings with mirrors and full disks.

use super::*;

#[test]
fn each_heals_the_others_blocks() {
    need_hosts!();
    let mut pair = Pair::new();
    let files = [noise(MIB, 1), noise(MIB, 2)];
    pair.servers[0].put("0", &files[0]);
    pair.servers[0].put("1", &files[1]);
    // The new server's cache is empty.
    pair.servers[0].granta(&["cluster", "switch"]);
    pair.await_health();
    for side in [0, 1] {
        assert_eq!(pair.servers[side].corrupt("image", &files[side][8192..8256]), 1);
    }
    assert!(pair.servers[1].cat("1") == files[1]);
    assert_eq!(pair.metric(1, "granta_healed_blocks_total"), 1.0);
    assert_eq!(pair.servers[1].json(&["scrub"])["repaired"], 1);
    pair.stop_and_check();
}

#[test]
fn a_returning_server_is_sent_only_what_differs() {
    need_hosts!();
    let mut pair =
        Pair::lone(1, |_, server| server.args.extend(["--history".into(), "off".into()]));
    pair.servers[0].put("large", &noise(64 * MIB, 1));
    pair.servers[0].put("doomed", &noise(48 * MIB, 2));
    pair.start(1);
    pair.await_health();
    // Let a checkpoint put everything in the maps.
    pair.servers[0].granta(&["scrub", "--rate", "0"]);
    pair.servers[0].kill();
    pair.await_status(1, "role", "active");
    let changed = noise(2 * MIB, 3);
    pair.servers[1].put("changed", &changed);
    pair.servers[1].granta(&["delete", "doomed"]);
    pair.servers[1].wait_for_reclaiming();
    pair.servers[1].granta(&["grow", "512M"]);

    let before = pair.received_bytes(0);
    pair.start(0);
    assert_eq!(pair.await_health(), 1);
    let (sent, read) = (pair.received_bytes(0) - before, pair.servers[0].process().read_bytes());
    assert!((2 * MIB..4 * MIB).contains(&sent) && read < 16 * MIB, "{sent} sent, and {read} read");
    assert_eq!(pair.servers[1].json(&["scrub", "--rate", "0"])["repaired"], 0);
    pair.stop_and_check();
    let taken =
        |server: &Server| server.shell("du -m image | cut -f1").trim().parse::<i64>().unwrap();
    assert!(taken(&pair.servers[0]) <= taken(&pair.servers[1]) + 2);
}

#[test]
fn a_filling_that_is_cut_short_cannot_take_over_and_is_resumed() {
    need_hosts!();
    let mut pair = Pair::lone(1, |_, _| ());
    let large = noise(64 * MIB, 1);
    pair.servers[0].put("large", &large);
    let shape = |pair: &Pair, script| pair.network.hosts[0].shell(script);
    shape(&pair, "tc qdisc add dev eth root tbf rate 100mbit burst 256k latency 50ms");
    pair.start(1);
    eventually("half is copied", || {
        pair.status(1)["lag_bytes"].as_u64().is_some_and(|left| left < 24 * MIB as u64)
    });
    assert!(pair.servers[0].granta(&["status"]).contains("left to copy"));
    pair.servers[0].kill();
    pair.await_status(1, "connected", false);
    pair.servers[1].refused(&["cluster", "takeover", "--force"], "has not been filled");
    shape(&pair, "tc qdisc del dev eth root");
    let before = pair.received_bytes(1);
    pair.start(0);
    assert_eq!(pair.await_health(), 0);
    assert!(pair.received_bytes(1) - before < 36 * MIB);
    pair.servers[0].granta(&["cluster", "switch"]);
    assert!(pair.servers[1].cat("large") == large);
    pair.stop_and_check();
}

#[test]
fn a_standby_that_joins_under_load_gets_every_block() {
    need_hosts!();
    let mut pair = Pair::with(1, |_, server| {
        server.args.extend(["--compress", "lz4", "--cache", "8M"].map(String::from))
    });
    let script = "for ((n = 0; ; n++)); do
                      { head -c $((RANDOM * 40)) /dev/urandom; seq $RANDOM; } | granta put - f$((n % 40))
                      [ ! -e stop ] || break
                  done";
    std::thread::scope(|scope| {
        let mut load = pair.servers[0].command("bash", &["-ec", &script.replace("granta", GRANTA)]);
        let load = scope.spawn(move || succeed(&mut load));
        for round in 0..8 {
            pair.servers[1].kill();
            std::thread::sleep(std::time::Duration::from_millis(150 * round));
            pair.start(1);
            assert_eq!(pair.await_health(), 0);
            assert_eq!(pair.servers[0].json(&["scrub", "--rate", "0"])["repaired"], 0);
        }
        fs::write(pair.servers[0].path("stop"), "").unwrap();
        load.join().unwrap();
    });
    pair.stop_and_check();
}

#[test]
fn mirrors_on_both_machines_follow_their_server() {
    need_hosts!();
    let mut pair =
        Pair::with(1, |_, server| server.args.extend(["--mirror".into(), "mirror".into()]));
    pair.servers[0].shell("granta mkdir p; granta paranoia p 3; echo 1 | granta put - p/f");
    // The first server's mirror now has checkpoints that the pair will not have.
    pair.servers[1].kill();
    (0..5).for_each(|_| drop(pair.servers[0].granta(&["scrub"])));
    pair.servers[0].put("lost", b"");
    pair.servers[0].kill();
    pair.start(1);
    pair.servers[1].granta(&["cluster", "takeover", "--force"]);
    pair.start(0);
    for active in [1, 0, 1] {
        assert_eq!(pair.await_health(), active);
        let server = &pair.servers[active];
        eventually("all three are current", || {
            server.granta(&["mirror"]).matches("(current)").count() == 3
        });
        assert_eq!((server.names("/"), server.status("missing_replicas")), (vec!["p".into()], 0));
        server.put("p/f", b"2");
        server.granta(&["cluster", "switch"]);
    }
    pair.stop_and_check();
}

#[test]
fn when_a_disk_fails_the_other_server_goes_on() {
    need_hosts!();
    need!(can_use_loop_devices(), "loop devices");
    let folder = TempDir::new().unwrap();
    let (device, _detach) = loop_device(&folder.path().join("disk"), 256 * MIB);
    let pair = Pair::with(1, |side, server| {
        server.args[0] = if side == 1 { device.clone() } else { "image".into() }
    });
    let set = |flag: &str| succeed(&mut command("blockdev", [flag, &device]));
    set("--setro");
    pair.servers[0].put("f", b"1");
    assert_eq!(pair.status(0)["current"], false);
    set("--setrw");
    pair.await_health();
    pair.servers[0].granta(&["cluster", "switch"]);
    assert_eq!(pair.await_health(), 1);

    set("--setro");
    assert!(!pair.servers[1].command(GRANTA, &["mkdir", "d"]).output().unwrap().status.success());
    pair.await_status(0, "role", "active");
    assert_eq!(pair.servers[0].text("f"), "1");
    pair.servers[0].put("f", b"2");
}

#[test]
fn a_full_standby_refuses_writes_and_stays_current() {
    need_hosts!();
    let folder = TempDir::new().unwrap();
    succeed(command("mount", ["-t", "tmpfs", "-o", "size=100m", "none"]).arg(folder.path()));
    let _unmount = Cleanup(command("umount", ["-l".as_ref(), folder.path().as_os_str()]));
    let image = folder.path().join("image").display().to_string();
    let mut pair = Pair::with(1, |side, server| {
        server.args[0] = if side == 1 { image.clone() } else { "image".into() }
    });
    fs::write(pair.servers[0].path("large"), noise(128 * MIB, 1)).unwrap();
    pair.servers[0].refused(&["put", "large", "large"], "No space");
    let _ = pair.servers[0].command(GRANTA, &["delete", "large"]).output();
    pair.servers[0].put("small", &noise(MIB, 2));
    assert_eq!(pair.status(0)["current"], true);
    assert!(!pair.servers[0].process().log().contains("serving without the standby"));
}

#[test]
fn a_standbys_image_that_is_deleted_is_made_again() {
    need_hosts!();
    let mut pair = Pair::new();
    fs::remove_file(pair.servers[1].path("image")).unwrap();
    pair.servers[0].put("f", b"kept");
    eventually("it is back", || pair.servers[1].path("image").exists());
    pair.await_health();
    pair.servers[0].kill();
    assert_eq!(pair.granta(&["cat", "f"]), "kept");
}

#[test]
fn a_mirror_that_missed_a_takeover_is_stale_however_far_it_had_got() {
    need_hosts!();
    let mut pair = Pair::with(1, |_, server| {
        fs::create_dir(server.path("disk")).unwrap();
        server.args.extend(["--mirror".into(), "disk/mirror".into()]);
    });
    pair.servers[1].kill();
    (0..30).for_each(|_| drop(pair.servers[0].granta(&["scrub", "--rate", "0"])));
    pair.servers[0].put("lost", b"");
    pair.servers[0].kill();
    pair.servers[0].shell("mv disk unmounted");
    pair.start(1);
    pair.servers[1].granta(&["cluster", "takeover", "--force"]);
    pair.servers[1].put("kept", b"");
    pair.start(0);
    pair.await_health();
    pair.servers[0].shell("mv unmounted disk");
    // Each switch has the old server open its files again.
    for active in [1, 0, 1] {
        pair.servers[active].granta(&["cluster", "switch"]);
        assert_eq!(pair.await_health(), 1 - active);
    }
    assert_eq!(pair.servers[0].names("/"), ["kept"]);
}

#[test]
fn a_server_that_has_turned_read_only_leaves_the_standbys_image_alone() {
    need_hosts!();
    need!(can_use_loop_devices(), "loop devices");
    let folder = TempDir::new().unwrap();
    let (device, _detach) = loop_device(&folder.path().join("disk"), 256 * MIB);
    succeed(&mut command(GRANTA, ["format", &device]));
    let mut pair = Pair::with(1, |side, server| {
        server.args[0] = if side == 0 { device.clone() } else { "image".into() }
    });
    pair.servers[0].put("f", b"kept");
    pair.servers[1].kill();
    pair.await_status(0, "current", false);
    succeed(&mut command("blockdev", ["--setro", &device]));
    pair.servers[0].refused(&["mkdir", "d"], "");
    pair.start(1);
    pair.await_log(1, "not following");
    pair.servers[0].kill();
    pair.servers[1].granta(&["cluster", "takeover", "--force"]);
    assert_eq!(pair.servers[1].text("f"), "kept");
}
