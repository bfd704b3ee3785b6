//! Compression, as its users see it. The simulator tries units, crashes and damage far harder.

use crate::{harness::*, raw::*};
use granta_wire::{Errno, message::Request, open_flag};

/// Text that compresses about tenfold.
pub(crate) fn text(len: usize) -> Vec<u8> {
    (0..).flat_map(|line| format!("line {line} of the text\n").into_bytes()).take(len).collect()
}

fn settle(server: &Server) -> u64 {
    eventually("all is compressed", || server.json(&["status"])["compressing"] == false);
    server.status("saved_bytes")
}

#[test]
fn the_flag_is_remembered_and_the_saving_is_shown_but_not_taken_off_a_quota() {
    let mut server = Server::with(&["image", "--size", "256M", "--compress", "off"]);
    server.put("before", &text(1 << 20));
    assert!(!server.granta(&["status"]).contains("compress"));
    assert_eq!(server.format_version("image"), 1);
    for flags in [
        &["image", "--compress", "zstd", "--mirror", "mirror"][..],
        &["image", "--mirror", "mirror"],
    ] {
        server.stop();
        server.args = flags.iter().map(|flag| (*flag).into()).collect();
        server.start();
    }
    server.shell("granta mkdir d; granta quota d --bytes 5M");
    let free = server.status("free_bytes");
    server.put("d/f", &text(4 << 20));
    let saved = settle(&server);
    assert!((3 << 20..4 << 20).contains(&saved) && server.status("free_bytes") > free - (1 << 20));
    assert_eq!(server.metric("granta_compression_saved_bytes"), saved as f64);
    let du = server.json(&["du"]);
    let entry = du["entries"].as_array().unwrap().iter().find(|entry| entry["name"] == "/d");
    assert!(du["saved_bytes"] == saved && entry.unwrap()["saved_bytes"] == saved);
    assert!(server.granta(&["status"]).contains("compress:  zstd; 3."));
    assert!(server.granta(&["du"]).contains("SAVED"));
    server.refused(&["put", "scratch", "d/g"], "quota");

    server.crash_and_restart();
    assert!(server.cat("d/f") == text(4 << 20) && server.format_version("mirror") == 2);
    assert_eq!(server.json(&["scrub", "--rate", "0"])["repaired"], 0);
    server.stop();
    server.granta(&["check", "mirror"]);
}

#[test]
fn a_tree_has_its_own_setting_which_copies_and_dumps_carry() {
    let mut server = Server::new();
    server
        .shell("granta mkdir -p on/in on/raw; granta compress on lz4; granta compress on/raw off");
    let shown = |path| server.granta(&["compress", path]);
    assert_eq!(
        ["/", "on", "on/in", "on/raw"].map(shown),
        ["off\n", "lz4\n", "lz4 (inherited)\n", "off\n"]
    );
    ["f", "on/raw/f"].iter().for_each(|path| server.put(path, &text(1 << 20)));
    server.put("on/noise", &noise(1 << 20, 1));
    assert_eq!(settle(&server), 0);
    server.put("on/in/f", &text(1 << 20));
    assert!(settle(&server) > 512 << 10);

    server.shell("granta clone on cloned; granta dump on --out dump; granta load dump loaded");
    for copy in ["cloned", "loaded"] {
        assert_eq!(server.granta(&["compress", &format!("{copy}/in")]), "lz4 (inherited)\n");
        assert_eq!(server.granta(&["compress", &format!("{copy}/raw")]), "off\n");
        assert_eq!(server.manifest(copy), server.manifest("on"));
    }
    assert_eq!(server.granta(&["compress", "on/raw", "inherit"]), "lz4 (inherited)\n");
    server.refused(&["compress", "zstd"], "granta compress / zstd");
    server.refused(&["compress", "f", "zstd"], "Not a directory");
    fail(&mut server.command(GRANTA, &["compress", "on", "gzip"]), 2, "zstd");
    fail(&mut server.command(FSD, &["other", "--compress", "gzip"]), 2, "zstd, lz4 or off");
    server.shell("for tree in on cloned loaded; do granta delete $tree; done");
    server.wait_for_reclaiming();
    server.stop_and_check();
}

#[test]
fn now_compresses_the_files_and_history_of_one_tree_and_says_what_it_left() {
    let mut server = Server::new();
    server.shell("granta mkdir a b");
    for path in ["a/gone", "a/kept", "a/shared", "b/f"] {
        server.put(path, &text(1 << 20));
    }
    server.shell("granta snapshot create s; granta delete a/gone; granta clone a/shared clone");
    server.wait_for_reclaiming();
    server.refused(&["compress", "a", "--now"], "compression is off");
    server.granta(&["compress", "/", "zstd"]);
    let done = server.json(&["compress", "a", "--now"]);
    assert_eq!(
        (&done["freed_bytes"], &done["shared_bytes"]),
        (&settle(&server).into(), &(1 << 20).into())
    );
    assert!((3 << 19..2 << 20).contains(&server.status("saved_bytes")));
    assert!(server.cat(".granta/snap/s/a/gone") == text(1 << 20));
    assert_eq!(server.granta(&["diff", "b", "--from", "s"]), "");
    assert_eq!(server.granta(&["compress", "a", "--now"]).lines().nth(1), Some("0 B freed"));

    server.granta(&["scrub", "--rate", "0"]);
    server.stop();
    assert!(server.corrupt("image", &text(100)) > 0);
    server.start();
    server.refused(&["compress", "b", "--now"], "granta scrub");
}

#[test]
fn a_dump_is_compressed_where_it_is_loaded_and_fits_an_image_of_the_same_size() {
    let small = ["image", "--size", "32M", "--compress", "zstd"];
    let source = Server::with(&small);
    source.granta(&["mkdir", "d"]);
    (0..60).for_each(|name| source.put(&format!("d/{name}"), &text(1 << 20)));
    source.granta(&["dump", "--out", "dump"]);
    // The second gets its setting from the dump.
    for mut copy in [Server::with(&small), Server::new()] {
        copy.granta(&["load", source.path("dump").to_str().unwrap(), "/"]);
        assert!(settle(&copy) > 48 << 20);
        assert_eq!(copy.manifest("d"), source.manifest("d"));
        copy.stop_and_check();
    }
}

#[test]
fn a_damaged_unit_gives_eio_until_a_mirror_heals_it() {
    let mut server =
        Server::with(&["image", "--size", "64M", "--compress", "zstd", "--mirror", "mirror"]);
    server.put("f", &text(1 << 20));
    settle(&server);
    server.stop();
    // Zstandard, from the start of a window, with 16 pages.
    assert_eq!(server.corrupt("image", &[2, 0, 16]), 16);
    server.shell("cp image alone");
    server.start();
    assert!(
        server.cat("f") == text(1 << 20) && server.metric("granta_healed_blocks_total") == 16.0
    );
    server.stop();
    server.args = vec!["alone".into()];
    server.start();
    let mut raw = Raw::linux(&server, 0);
    let fid = raw.open("f", open_flag::READ).unwrap();
    assert_eq!(raw.call(Request::Read { fid, offset: 70_000, count: 10 }), refusal(Errno::IO));
}

#[test]
fn a_transaction_and_a_fork_overwrite_parts_of_units() {
    let mut server = Server::with(&["image", "--size", "256M", "--compress", "zstd"]);
    server.granta(&["mkdir", "d"]);
    let mut expected = text(300_000);
    server.put("d/f", &expected);
    let saved = settle(&server);
    server.granta(&["fork", "d", "fork"]);
    let mut raw = Raw::linux(&server, 0);
    let dfid = raw.walk(".granta/txn");
    raw.ok(Request::Mkdir { dfid, name: b"t", mode: 0o755, gid: 0 });
    for path in ["fork/f", ".granta/txn/t/root/d/f"] {
        let fid = raw.open(path, open_flag::WRITE).unwrap();
        raw.write(fid, 70_000, &[b'x'; 5000]).unwrap();
        raw.write(fid, 300_000, &text(60_000)).unwrap();
        raw.ok(Request::Clunk { fid });
    }
    assert!(server.cat("d/f") == expected);
    let fid = raw.open(".granta/txn/t/ctl", open_flag::WRITE).unwrap();
    raw.write(fid, 0, b"commit").unwrap();
    expected[70_000..75_000].fill(b'x');
    expected.extend(text(60_000));
    assert!(settle(&server) > saved + (64 << 10));
    server.crash_and_restart();
    assert!(server.cat("d/f") == expected && server.cat("fork/f") == expected);
    server.stop_and_check();
}
