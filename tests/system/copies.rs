//! Clones and restores.

use crate::{harness::*, raw::*};
use granta_wire::{Errno, message::Request, open_flag};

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
    server.granta(&["restore", "t/d/a", "--at", "good"]);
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

fn inode(server: &Server, path: &str) -> u64 {
    server.json(&["stat", path])["inode"].as_u64().unwrap()
}

#[test]
fn a_restore_brings_back_hard_links_and_leaves_alone_what_has_not_changed() {
    let mut server = Server::new();
    server.shell("granta mkdir d; echo old >a; granta put a d/a; granta preserve d/a d/b; granta preserve d/a c");
    server.granta(&["snapshot", "create", "s"]);
    let (file, mut raw) = (inode(&server, "c"), Raw::linux(&server, 0));
    for change in [
        "granta delete d/a",
        "granta delete d/b",
        "granta preserve d/a d/moved; granta delete d/a; granta delete d/b",
        "granta delete d/a; granta put a d/a",
        "granta delete d",
    ] {
        server.shell(&format!("{change}; granta restore d --at s"));
        server.wait_for_reclaiming();
        assert_eq!(server.names("d"), ["a", "b"]);
        for path in ["d/a", "d/b", "c"] {
            let fid = raw.walk(path);
            assert_eq!((inode(&server, path), raw.stat(fid).nlink), (file, 3), "{path}: {change}");
            raw.ok(Request::Clunk { fid });
        }
    }
    let writer = raw.open("d/b", open_flag::WRITE).unwrap();
    server.shell("granta delete d/a; granta restore d --at s");
    raw.write(writer, 0, b"new").unwrap();
    raw.ok(Request::Clunk { fid: writer });
    assert_eq!(["d/a", "d/b", "c"].map(|path| server.text(path)), ["new\n"; 3]);

    // A file that is now only outside the tree, and has changed there, is not the restore's to
    // undo.
    server.shell("granta delete d/a; granta delete d/b; granta restore d --at s");
    assert_eq!(["d/a", "d/b", "c"].map(|path| server.text(path)), ["old\n", "old\n", "new\n"]);
    assert_eq!(inode(&server, "d/a"), inode(&server, "d/b"));
    server.stop_and_check();
}

#[test]
fn a_restore_or_a_clone_has_all_that_its_source_had() {
    let mut server = Server::new();
    server.furnish();
    server.shell(
        "granta quota t/d --bytes 1G; granta paranoia t/d 1; granta keep t/d 3; granta keep t/small 2
        granta snapshot create s",
    );
    let settings = |top: &str| {
        let [d, small] = ["d", "small"].map(|path| format!("{top}/{path}"));
        let limit = server.json(&["quota", &d])["limit_bytes"].clone();
        (limit, server.json(&["paranoia", &d]), server.json(&["keep", &d]), server.settings(&small))
    };
    let (manifest, set) = (server.manifest("t"), settings("t"));
    assert_eq!(server.format_version("image"), 1);
    for change in
        ["granta delete t/d; granta delete t/homeless; granta delete t/large", "granta delete t"]
    {
        server.shell(change);
        server.collect();
        server.granta(&["restore", "t", "--at", "s"]);
        assert_eq!(server.manifest("t"), manifest, "{change}");
        assert_eq!(settings("t"), set, "{change}");
    }
    assert_eq!(server.format_version("image"), 2);
    // These are copies by now, and equal to the snapshot's.
    let inodes = || ["t/d", "t/large", "t/small", "t/link"].map(|path| inode(&server, path));
    let before = inodes();
    server.granta(&["restore", "t", "--at", "s"]);
    assert_eq!(inodes(), before);

    server.granta(&["clone", "t", "twin"]);
    assert_eq!(settings("twin"), set);
    assert_eq!(server.json(&["stat", "twin/d"])["mtime"], server.json(&["stat", "t/d"])["mtime"]);
    server.stop_and_check();
}

#[test]
fn a_restore_reaches_through_deleted_and_replaced_directories() {
    let mut server = Server::new();
    server.shell(
        "mkdir -p x/in; echo good >x/in/env; echo other >x/other; chmod 750 x/in; granta put x x
        granta snapshot create s",
    );
    let (then, mode) = (now(), server.json(&["stat", "x/in"])["mode"].clone());
    for at in ["s", &then] {
        server.granta(&["delete", "x"]);
        server.collect();
        server.refused(&["restore", "x/in/typo", "--at", at], "did not exist");
        assert!(server.names("/").is_empty());
        server.granta(&["restore", "x/in/env", "--at", at]);
        assert_eq!(
            (server.names("x"), server.text("x/in/env")),
            (vec!["in".into()], "good\n".into())
        );
        assert_eq!(server.json(&["stat", "x/in"])["mode"], mode);

        server.shell("granta delete x; granta mkdir -p x/in; granta put x/other x/in/env; granta put x/other x/in/new");
        Raw::linux(&server, 0).command("", &format!("restore x/in/env {at}")).unwrap();
        assert_eq!([server.text("x/in/env"), server.text("x/in/new")], ["good\n", "other\n"]);

        server.shell("granta delete x/in; granta put x/other x/in");
        server.refused(&["restore", "x/in/env", "--at", at], "not a directory");
    }
    server.stop_and_check();
}

#[test]
fn a_restore_gives_a_user_no_way_to_what_has_been_put_out_of_reach() {
    let server = Server::new();
    let (mut root, mut user) = (Raw::linux(&server, 0), Raw::linux(&server, 1000));
    root.mkdir("open", 0o777);
    root.mkdir("closed", 0o700);
    let dfid = user.walk("open");
    user.ok(Request::Mkdir { dfid, name: b"d", mode: 0o755, gid: 1000 });
    root.save("closed/f", "public").unwrap();
    server.shell(
        "granta preserve closed/f open/d/f; granta snapshot create s; granta delete open/d/f",
    );
    user.command("", "restore open/d s").unwrap();
    root.save("closed/f", "secret").unwrap();
    assert_eq!(user.load("open/d/f").unwrap(), "public");
}
