//! Clones and restores.

use crate::{harness::*, raw::*};
use granta_wire::{Errno, Request, open_flag};

/// Makes `t`, with a large file, a hard link, a symlink, an xattr and a cycle.
fn furnish(server: &Server) -> Vec<u8> {
    server.shell("mkdir -p t/d && head -c 20M /dev/urandom >t/big && echo small >t/d/a && ln t/d/a t/b && ln -s big t/l");
    server.granta(&["put", "t", "t"]);
    server.granta(&["preserve", "t", "t/d/up"]);
    Raw::linux(server, 0).set_xattr("t/b", "user.x", b"value", 0).unwrap();
    std::fs::read(server.path("t/big")).unwrap()
}

#[track_caller]
fn check(server: &Server, top: &str, big: &[u8]) {
    let object =
        |path: &str| server.json(&["why", &format!("{top}/{path}")])["object"].as_u64().unwrap();
    assert_eq!(server.names(top), ["b", "big", "d", "l"]);
    assert_eq!((object("b"), object("d/up/big")), (object("d/a"), object("big")));
    assert!(
        server.cat(&format!("{top}/big")) == big && server.text(&format!("{top}/b")) == "small\n"
    );
    assert_eq!(Raw::linux(server, 0).get_xattr(&format!("{top}/b"), "user.x").unwrap(), b"value");
}

#[test]
fn a_clone_takes_no_space_keeps_its_shape_and_outlives_its_source() {
    let mut server = Server::with(&["image", "--size", "40M", "--history", "off"]);
    let (empty, mut big) = (server.status("free_bytes"), furnish(&server));
    let free = server.status("free_bytes");
    for (from, to) in [("t", "one"), ("one", "two"), ("two", "three")] {
        server.granta(&["clone", from, to]);
    }
    server.refused(&["clone", "t", "one"], "exists");
    assert!(server.status("free_bytes") + (1 << 20) > free);
    let mut raw = Raw::linux(&server, 0);
    let fid = raw.open("two/big", open_flag::WRITE).unwrap();
    raw.write(fid, 5000, b"changed").unwrap();
    raw.ok(Request::Clunk { fid });
    check(&server, "t", &big);
    for name in ["t", "one"] {
        server.granta(&["delete", name]);
    }
    server.collect();
    server.put("churn", &noise(10 * MIB, 1));
    server.crash_and_restart();
    check(&server, "three", &big);
    big[5000..5007].copy_from_slice(b"changed");
    check(&server, "two", &big);
    for name in ["two", "three", "churn"] {
        server.granta(&["delete", name]);
    }
    server.collect();
    eventually("all is free", || server.status("free_bytes") + (1 << 20) > empty);
    server.stop_and_check();
}

#[test]
fn a_tree_comes_back_from_a_time_or_a_snapshot_without_copying() {
    let mut server = Server::with(&["image", "--size", "40M"]);
    let big = furnish(&server);
    server.granta(&["snapshot", "create", "good"]);
    let (then, mut raw) = (now(), Raw::linux(&server, 0));
    for (path, text) in [("t/big", "ruined"), ("t/b", "ruined"), ("t/extra", "")] {
        raw.save(path, text).unwrap();
    }
    server.granta(&["delete", "t/d"]);
    assert!(server.granta(&["restore", "t", "--at", &then]).contains("as it was at 20"));
    check(&server, "t", &big);
    server.granta(&["delete", "t"]);
    server.collect();
    server.refused(&["restore", "t/d/a", "--at", "good"], "restore that");
    server.granta(&["restore", "t", "--at", "good"]);
    server.granta(&["clone", "t", "old", "--at", &then]);
    server.granta(&["snapshot", "delete", "good"]);
    server.crash_and_restart();
    check(&server, "t", &big);
    check(&server, "old", &big);
    server.stop_and_check();
}

#[test]
fn a_copy_needs_permission_on_every_file_or_does_nothing() {
    let server = Server::new();
    let mut root = Raw::linux(&server, 0);
    root.mkdir("open", 0o777);
    root.mkdir("t", 0o755);
    root.save("t/public", "old").unwrap();
    root.create("t/private", 0o600).unwrap();
    let then = now();
    root.save("t/public", "new").unwrap();
    let mut user = Raw::linux(&server, 1000);
    assert_eq!(user.command("", "clone t open/t"), failure(Errno::ACCESS));
    assert_eq!(user.command("", &format!("restore t/public {then}")), failure(Errno::ACCESS));
    user.command("", "clone t/public open/mine").unwrap();
    assert_eq!(
        (server.names("open"), server.text("t/public")),
        (vec!["mine".into()], "new".into())
    );
    assert_eq!(server.json(&["stat", "open/mine"])["uid"], 1000);
}
