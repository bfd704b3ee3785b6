//! Instants, versions, snapshots, keeps and purges.

use crate::{harness::*, raw::*};
use granta_wire::{Errno, message::Request, open_flag};
use std::{thread::sleep, time::Duration};

const AT_REMOVEDIR: u32 = 0x200;

/// The contents of each version of a name in the root, the oldest first.
fn versions(server: &Server, name: &str) -> Vec<String> {
    let folder = format!(".granta/versions/{name}");
    server.names(&folder).iter().map(|time| server.text(&format!("{folder}/{time}"))).collect()
}

#[test]
fn each_close_is_an_instant_that_shows_every_file_and_survives_a_kill() {
    let mut server = Server::new();
    let (mut raw, mut times) = (Raw::linux(&server, 0), Vec::new());
    raw.mkdir("d", 0o755);
    for round in 0..20 {
        raw.save(["d/even", "d/odd"][round % 2], &round.to_string().repeat(round * 500 + 1))
            .unwrap();
        times.push(now());
    }
    server.granta(&["delete", "d/even"]);
    server.crash_and_restart();
    let mut raw = Raw::linux(&server, 0);
    for (round, time) in times.iter().enumerate().skip(1) {
        for last in [round - 1, round] {
            let found = raw.load(&format!("d/.granta/at/{time}/{}", ["even", "odd"][last % 2]));
            assert!(found == Ok(last.to_string().repeat(last * 500 + 1)), "{round}");
        }
    }
    let past = format!(".granta/at/{}/d", times[0]);
    assert_eq!(server.names(&past), ["even"]);
    assert_eq!(raw.open(&format!("{past}/even"), open_flag::WRITE), failure(Errno::ROFS));
    assert_eq!(raw.create(&format!("{past}/new"), 0o644), failure(Errno::ROFS));
    assert_eq!(raw.load(&format!("d/.granta/at/{}/../even", times[0])), Ok("0".into()));
    server.stop_and_check();
}

#[test]
fn a_file_that_stays_open_has_an_instant_for_each_second() {
    let server = Server::new();
    let mut raw = Raw::linux(&server, 0);
    let fid = raw.create("log", 0o644).unwrap();
    raw.write(fid, 0, b"one").unwrap();
    sleep(Duration::from_millis(1100));
    let then = now();
    raw.write(fid, 0, b"two").unwrap();
    assert_eq!(raw.load(&format!(".granta/at/{then}/log")), Ok("one".into()));
}

#[test]
fn the_instant_of_a_directory_sync_needs_no_commit_of_its_own_and_survives_a_kill() {
    let mut server = Server::new();
    let (mut raw, commits) = (Raw::linux(&server, 0), server.metric("granta_commits_total"));
    let file = raw.create("log", 0o644).unwrap();
    for round in 10..50 {
        raw.write(file, 0, round.to_string().as_bytes()).unwrap();
        for fid in [file, ROOT] {
            raw.ok(Request::Fsync { fid, datasync: Some(0) });
        }
    }
    let (then, commits) = (now(), server.metric("granta_commits_total") - commits);
    assert!((40.0..70.0).contains(&commits), "{commits}");
    server.crash_and_restart();
    sleep(Duration::from_millis(1100));
    server.put("log", b"later");
    assert_eq!(server.text(&format!(".granta/at/{then}/log")), "49");
}

#[test]
fn a_time_is_explained_or_refused() {
    let server = Server::new();
    server.put("f", b"old");
    sleep(Duration::from_millis(1200));
    server.put("f", b"new");
    let output =
        server.command(GRANTA, &["cat", &format!(".granta/at/{}/f", now())]).output().unwrap();
    assert!(
        output.stdout == b"new"
            && String::from_utf8_lossy(&output.stderr).contains("nearest earlier instant, 20")
    );
    server
        .refused(&["ls", ".granta/at/1999-12-31 23:59"], "before all history, which begins at 20");
    server.refused(&["ls", ".granta/at/30d"], "before all history");
    server.refused(&["ls", ".granta/at/soon"], "is not a time such as");
    server.refused(&["restore", "f", "--at", "soon"], "nor is it a snapshot");
    server.refused(&["log", "never"], "No such file");
    fail(&mut server.command(FSD, &["other", "--history", "1h:1d,1m:7d"]), 2, "each coarser");
}

#[test]
fn a_name_has_the_versions_of_every_file_that_bore_it() {
    let server = Server::new();
    let mut raw = Raw::linux(&server, 0);
    raw.save("f", "first").unwrap();
    raw.save("f", "rewritten").unwrap();
    raw.save("f.new", "renamed").unwrap();
    raw.ok(Request::Renameat {
        old_dfid: ROOT,
        old_name: b"f.new",
        new_dfid: ROOT,
        new_name: b"f",
    });
    server.granta(&["delete", "f"]);
    server.wait_for_reclaiming();
    assert_eq!(versions(&server, "f"), ["first", "rewritten", "renamed"]);
    assert_eq!(server.names(".granta/versions"), ["f", "f.new"]);
    assert!(server.granta(&["log", "f"]).trim_end().ends_with("deleted"));
    let second = server.json(&["log", "f"])[1]["time"].as_str().unwrap().to_owned();
    server.granta(&["restore", "f", "--at", &second]);
    assert_eq!(versions(&server, "f"), ["first", "rewritten", "renamed", "rewritten"]);
}

#[test]
fn the_ladder_thins_all_but_snapshots_and_kept_versions() {
    let mut server = Server::with(&["image", "--size", "64M", "--history", "all:1s"]);
    let mut raw = Raw::linux(&server, 0);
    raw.save("kept", "0").unwrap();
    server.granta(&["keep", "kept", "3"]);
    for round in 1..=6 {
        for name in ["kept", "plain"] {
            raw.save(name, &round.to_string()).unwrap();
        }
        if round == 2 {
            server.granta(&["snapshot", "create", "two"]);
        }
    }
    sleep(Duration::from_millis(1500));
    raw.save("other", "").unwrap();
    raw.save("other", "x").unwrap();
    eventually("history is thinned", || {
        server.json(&["log", "plain"]).as_array().unwrap().len() == 2
    });
    server.stop();
    server.start();
    assert_eq!(versions(&server, "plain"), ["2", "6"]);
    assert_eq!(versions(&server, "kept"), ["2", "4", "5", "6"]);
    assert_eq!(server.granta(&["keep", "kept"]), "3\n");
    server.stop_and_check();
}

#[test]
fn a_snapshot_keeps_what_gcd_frees_and_nothing_else() {
    let mut server = Server::with(&["image", "--size", "64M", "--history", "off"]);
    let (empty, data) = (server.status("free_bytes"), noise(20 * MIB, 1));
    server.granta(&["mkdir", "-p", "ring/in"]);
    server.granta(&["preserve", "ring", "ring/in/up"]);
    server.put("ring/f", &data);
    server.granta(&["snapshot", "create", "before"]);
    server.refused(&["snapshot", "create", "before"], "exists");
    server.granta(&["delete", "ring"]);
    server.collect();
    assert_eq!(server.status("objects"), 1);
    for seed in 0..8 {
        server.put("churn", &noise(12 * MIB, seed));
    }
    server.crash_and_restart();
    assert_eq!(server.names(".granta/snap"), ["before"]);
    assert!(server.cat(".granta/snap/before/ring/in/up/f") == data);
    assert!(server.status("pinned_bytes") >= 20 << 20);

    let mut raw = Raw::linux(&server, 0);
    let fid = raw.open(".granta/snap/before/ring/f", open_flag::READ).unwrap();
    server.granta(&["snapshot", "delete", "before"]);
    assert_eq!(raw.call(Request::Read { fid, offset: 0, count: 9 }), refusal(Errno::STALE));
    server.refused(&["snapshot", "delete", "before"], "no such snapshot");
    server.granta(&["delete", "churn"]);
    server.wait_for_reclaiming();
    assert!(server.status("free_bytes") + (1 << 20) > empty && server.status("pinned_bytes") == 0);
    server.stop_and_check();
}

#[tokio::test]
async fn a_busy_file_yields_its_own_history_and_never_shows_other_bytes() {
    let mut server = Server::with(&["image", "--size", "64M"]);
    let root = server.root().await;
    write_file(&root, "quiet", &noise(100_000, 999)).await.unwrap();
    let (early, mut times) = (now(), Vec::new());
    write_file(&root, "quiet", b"changed").await.unwrap();
    let free = server.status("free_bytes");
    for round in 0..100 {
        write_file(&root, "busy", &noise(3 * MIB, round)).await.unwrap();
        times.push(now());
    }
    assert!(
        server.status("free_bytes") + (5 << 20) > free && server.status("history_bytes") > 10 << 20
    );
    assert!(
        root.read_file(format!(".granta/at/{early}/quiet")).await.unwrap() == noise(100_000, 999)
    );
    let mut erased = 0;
    for (round, time) in (0..).zip(times) {
        match root.read_file(format!(".granta/at/{time}/busy")).await {
            Ok(bytes) => assert!(bytes == noise(3 * MIB, round)),
            Err(error) => {
                assert_eq!(error.errno(), Some(Errno::STALE));
                erased += 1;
            }
        }
    }
    assert!((75..97).contains(&erased), "{erased}");
    // All that `df` offers can be had.
    let offered = server.status("free_bytes") as usize;
    write_file(&root, "all", &noise(offered - 2 * MIB, 1)).await.unwrap();
    server.stop_and_check();
}

#[test]
fn a_purge_names_what_prevents_it_and_leaves_no_byte_in_any_replica() {
    let mut server = Server::with(&["image", "--size", "32M", "--mirror", "mirror"]);
    let secret = "the password is swordfish. ";
    let copies = |server: &Server| {
        server.shell("cat image mirror | { grep -ac swordfish || true; }").trim() != "0"
    };
    let mut raw = Raw::linux(&server, 0);
    raw.save("other", "earlier").unwrap();
    for repeats in [1, 2000, 300] {
        raw.save("f", &secret.repeat(repeats)).unwrap();
        raw.set_xattr("f", "user.hint", secret.as_bytes(), 0).unwrap();
        raw.ok(Request::Fsync { fid: ROOT, datasync: Some(0) });
    }
    raw.save("other", "later").unwrap();
    let then = now();
    server.granta(&["snapshot", "create", "nightly"]);
    server.granta(&["clone", "f", "copy"]);
    server.granta(&["preserve", "f", "link"]);
    server.granta(&["delete", "f"]);
    server.refused(&["purge", "f"], "snapshot nightly has it");
    server.refused(&["purge", "f"], "it still exists, as /link");
    server.granta(&["snapshot", "delete", "nightly"]);
    let fid = raw.open("link", open_flag::READ).unwrap();
    server.granta(&["delete", "link"]);
    server.refused(&["purge", "f"], "it is still open");
    raw.ok(Request::Clunk { fid });
    server.refused(&["purge", "f"], "/copy, or its history, is a clone");
    assert!(copies(&server) && server.text(&format!(".granta/at/{then}/f")).starts_with(secret));
    server.granta(&["delete", "copy"]);
    assert!(server.granta(&["purge", "copy"]).contains("cloned from /"));
    server.granta(&["purge", "f"]);
    assert!(!copies(&server));
    server.crash_and_restart();
    assert_eq!(server.names(&format!(".granta/at/{then}")), ["other"]);
    assert_eq!(versions(&server, "other"), ["earlier", "later"]);
    server.stop_and_check();
}

#[test]
fn a_capability_sees_the_past_only_by_right_and_only_of_what_it_reached() {
    let mut server = Server::listening();
    let mut admin = Raw::linux(&server, 0);
    for name in ["t", "private"] {
        admin.mkdir(name, 0o755);
    }
    admin.save("t/own", "old").unwrap();
    admin.save("private/f", "secret").unwrap();
    let then = now();
    server.granta(&["snapshot", "create", "s"]);
    admin.save("private/f", "public").unwrap();
    admin.save("t/own", "new").unwrap();
    let new_dfid = admin.walk("t");
    admin.ok(Request::Renameat {
        old_dfid: ROOT,
        old_name: b"private",
        new_dfid,
        new_name: b"given",
    });

    let (blind, seeing) = (server.grant("t", "rwg", &[]), server.grant("t", "rw", &["--history"]));
    server.refused_with(&blind, &["cat", &format!(".granta/at/{then}/own")], "lacks the right `h`");
    server.refused_with(&blind, &["grant", "/", "--rights", "r", "--history"], "more rights");
    let mut raw = Raw::tenant(&mut server, &blind);
    for way in [&format!("at/{then}/own"), "snap/s/own", "versions/own"] {
        assert!(raw.try_walk(&format!(".granta/{way}")).is_err(), "{way}");
    }

    let mut raw = Raw::tenant(&mut server, &seeing);
    assert_eq!(raw.load(&format!(".granta/at/{then}/own")), Ok("old".into()));
    for way in [format!("at/{then}"), "snap/s".into()] {
        for path in [format!(".granta/{way}/../private/f"), format!("given/.granta/{way}/f")] {
            assert!(raw.load(&path).is_err(), "{path}");
            assert!(raw.command("", &format!("clone {path} stolen")).is_err(), "{path}");
        }
    }
    for command in
        [format!("restore given/f {then}"), "restore given/f s".into(), "restore given/. s".into()]
    {
        assert!(raw.command("", &command).is_err(), "{command}");
    }
    assert_eq!(raw.command("", "log given/f").unwrap()["versions"].as_array().unwrap().len(), 1);
    assert_eq!(raw.load("given/f"), Ok("public".into()));
}

#[test]
fn a_capability_without_the_right_cannot_learn_a_deleted_name_from_a_keep() {
    let mut server = Server::listening();
    server.shell("granta mkdir t; echo >e; granta put e t/gone; granta put e t/here");
    server.granta(&["delete", "t/gone"]);
    let (blind, seeing) = (server.grant("t", "rw", &[]), server.grant("t", "rw", &["--history"]));
    let mut raw = Raw::tenant(&mut server, &blind);
    for command in ["keep NAME", "keep NAME 3", "keep NAME inherit", "log NAME", "purge NAME"] {
        let [gone, never] =
            ["gone", "never"].map(|name| raw.command("", &command.replace("NAME", name)));
        assert!(gone == never && gone.is_err(), "{command}: {gone:?}, {never:?}");
    }
    assert_eq!(Raw::tenant(&mut server, &seeing).command("", "keep gone").unwrap()["keep"], 0);
}

#[test]
fn a_capability_learns_nothing_of_a_path_from_before_it_was_shared() {
    let mut server = Server::listening();
    server.shell(
        "granta mkdir -p private/sub; granta mkdir t; echo >e
        granta put e private/gone; granta put e private/sub/gone
        granta delete private/gone; granta delete private/sub",
    );
    let mut admin = Raw::linux(&server, 0);
    let (new_dfid, old_name) = (admin.walk("t"), b"private");
    admin.ok(Request::Renameat { old_dfid: ROOT, old_name, new_dfid, new_name: b"given" });
    let seeing = server.grant("t", "rw", &["--history"]);
    let mut raw = Raw::tenant(&mut server, &seeing);
    for command in ["keep given/gone", "log given/gone", "log given/sub", "log given/sub/gone"] {
        assert_eq!(raw.command("", command), failure(Errno::NOENT), "{command}");
    }
}

#[test]
fn the_log_of_a_path_keeps_the_permissions_of_its_deleted_directories() {
    let server = Server::new();
    let mut admin = Raw::linux(&server, 0);
    for (name, mode) in [("open", 0o755), ("shut", 0o700)] {
        admin.mkdir(name, mode);
        admin.save(&format!("{name}/f"), "text").unwrap();
        server.granta(&["delete", name]);
    }
    let mut raw = Raw::linux(&server, 1000);
    assert_eq!(raw.command("", "log open/f").unwrap()["versions"][0]["size"], 4);
    assert_eq!(raw.command("", "log shut/f"), raw.command("", "log shut/never"));
}

#[test]
fn the_log_of_a_deleted_tree_ends_with_its_last_whole_state() {
    let mut server = Server::new();
    let (mut raw, names) =
        (Raw::linux(&server, 0), Vec::from_iter((0..1500).map(|n| n.to_string())));
    server.granta(&["mkdir", "-p", "p/sub"]);
    for name in &names {
        for directory in ["p", "p/sub"] {
            let fid = raw.create(&format!("{directory}/{name}"), 0o644).unwrap();
            raw.ok(Request::Clunk { fid });
        }
    }
    raw.save("p/sub/0", "the last edit").unwrap();
    let (mut last, mut longest_pause) = (std::time::Instant::now(), Duration::ZERO);
    for (parent, directory, name) in [("p", "p/sub", "sub"), ("", "p", "p")] {
        let dfid = raw.walk(directory);
        for (place, name) in names.iter().enumerate() {
            raw.ok(Request::Unlinkat { dfid, name: name.as_bytes(), flags: 0 });
            // Each of these makes an instant that shows a part of the tree.
            if place % 500 == 250 {
                raw.save("elsewhere", name).unwrap();
            }
            let pause = std::mem::replace(&mut last, std::time::Instant::now()).elapsed();
            longest_pause = longest_pause.max(pause);
        }
        let dfid = raw.walk(parent);
        raw.ok(Request::Unlinkat { dfid, name: name.as_bytes(), flags: AT_REMOVEDIR });
    }
    longest_pause = longest_pause.max(last.elapsed());

    let log = server.json(&["log", "p"]);
    let field = |version: &serde_json::Value, name| version[name].as_str().unwrap().to_owned();
    let is_whole = |top: &str| {
        server.names(top).len() == 1501
            && server.names(&format!("{top}/sub")).len() == 1500
            && server.text(&format!("{top}/sub/0")) == "the last edit"
    };
    let versions = log.as_array().unwrap();
    let versions = &versions[versions.len().saturating_sub(10)..];
    let whole =
        versions.iter().rposition(|at| is_whole(&format!(".granta/at/{}/p", field(at, "time"))));
    let whole = whole.unwrap_or_else(|| panic!("no whole state in {versions:?}"));
    // After a long pause, what follows is another deletion, which has a line of its own.
    assert!(whole == versions.len() - 1 || longest_pause > Duration::from_millis(1400));
    server.refused(&["restore", "p", "--at", &field(&versions[whole], "unlinked")], "not exist");
    server.granta(&["restore", "p", "--at", &field(&versions[whole], "time")]);
    assert!(is_whole("p"));
    server.stop_and_check();
}

#[test]
fn each_time_in_a_log_gives_the_same_tree_by_every_way() {
    let server = Server::new();
    let mut raw = Raw::linux(&server, 0);
    raw.mkdir("d", 0o755);
    server.granta(&["mkdir", "d/sub"]);
    for name in ["a", "sub/b", "sub/c", "e", "sub/f"] {
        raw.save(&format!("d/{name}"), name).unwrap();
    }
    let whole = server.manifest("d");
    server.granta(&["delete", "d"]);
    let (log, mut last) = (server.json(&["log", "d"]), String::new());
    for (place, version) in log.as_array().unwrap().iter().enumerate() {
        let (time, copy) = (version["time"].as_str().unwrap(), format!("copy{place}"));
        last = server.manifest(&format!(".granta/at/{time}/d"));
        assert_eq!(server.manifest(&format!(".granta/versions/d/{time}")), last);
        server.granta(&["clone", "d", &copy, "--at", time]);
        assert_eq!(server.manifest(&copy), last);
        assert!(server.granta(&["restore", "d", "--at", time]).contains(time));
        assert_eq!(server.manifest("d"), last);
    }
    assert_eq!(last, whole);
}

#[test]
fn the_log_of_an_emptied_directory_offers_its_last_whole_state_and_the_present() {
    let server = Server::new();
    let mut raw = Raw::linux(&server, 0);
    raw.mkdir("d", 0o755);
    for (name, text) in [("d/a", "first"), ("d/b", "first"), ("d/a", "edited")] {
        raw.save(name, text).unwrap();
    }
    let (whole, dfid) = (server.manifest("d"), raw.walk("d"));
    for name in [b"a", b"b"] {
        raw.ok(Request::Unlinkat { dfid, name, flags: 0 });
    }
    let log = server.json(&["log", "d"]);
    let (last, earlier) = log.as_array().unwrap().split_last().unwrap();
    let mut times = earlier.iter().map(|version| version["time"].as_str().unwrap());
    assert!(times.any(|time| server.manifest(&format!(".granta/at/{time}/d")) == whole), "{log}");
    assert_eq!(last["current"], true, "{log}");
}

#[test]
fn a_snapshots_name_is_refused_with_a_reason_or_warned_of() {
    let server = Server::new();
    for name in ["", "..", "a/b"] {
        server.refused(&["snapshot", "create", name], "cannot name a snapshot");
    }
    fail(&mut server.command(GRANTA, &["snapshot", "create", "1h"]), 0, "and not a time");
}
