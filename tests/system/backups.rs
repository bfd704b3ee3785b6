//! `dump`, `load` and `verify`.

use crate::{harness::*, raw::*};
use granta_wire::{SetAttr, SetAttrMask, message::Request, open_flag};
use std::fs;

#[test]
fn a_copy_follows_its_source_through_whole_and_incremental_dumps() {
    let (source, mut copy) = (Server::new(), Server::new());
    source.furnish();
    let mut follow = |options: &str| {
        source.shell(&format!(
            "granta dump t {options} | tee dump | granta --server {} load - restored",
            copy.address()
        ));
        copy.crash_and_restart();
        assert_eq!(copy.manifest("restored"), source.manifest("t"));
        source.json(&["verify", "dump"])["data_bytes"].as_u64().unwrap()
    };
    source.granta(&["snapshot", "create", "one"]);
    assert!((900_000..1_000_000).contains(&follow("--snapshot one")));
    let mut raw = Raw::linux(&source, 0);
    let fid = raw.open("t/large", open_flag::WRITE).unwrap();
    raw.write(fid, 500_000, b"changed").unwrap();
    raw.ok(Request::Clunk { fid });
    raw.set_xattr("t/small", "user.long", b"short", 0).unwrap();
    source.shell(
        "granta preserve t/large t/shared/moved; granta delete t/large; granta delete t/sparse
        granta rehome t/d/shared; granta rehome t/homeless; granta put t/small t/immutable/f
        granta class t/small scratch; granta snapshot create two",
    );
    assert!(follow("--since one --snapshot two") < 5000);
    source.granta(&["delete", "t/d"]);
    assert_eq!(follow("--since two"), 0);
    copy.stop_and_check();
}

#[test]
fn a_spoilt_or_misplaced_dump_is_refused_and_changes_nothing() {
    let mut server = Server::new();
    server.furnish();
    server.shell("granta snapshot create s; granta dump t --snapshot s --out whole; granta put t/small t/new; granta dump t --since s --out more");
    let (whole, objects) = (fs::read(server.path("whole")).unwrap(), server.status("objects"));
    let changed = |place: usize, byte: u8| {
        [&whole[..place], &[whole[place] ^ byte], &whole[place + 1..]].concat()
    };
    for (bytes, cause) in [
        (vec![], "cut short at byte 0"),
        (whole[..whole.len() - 1].into(), "cut short"),
        (whole[..whole.len() - 13].into(), "cut short"),
        (changed(whole.len() / 2, 1), "damaged at byte"),
        (changed(0, 1), "not a Granta dump"),
        (changed(8, 1), "version 3"),
        (whole.repeat(2), "one dump at a time"),
    ] {
        fs::write(server.path("spoilt"), bytes).unwrap();
        server.refused(&["load", "spoilt", "copy"], cause);
        server.refused(&["verify", "spoilt"], cause);
    }
    server.refused(&["load", "whole", "t"], "new or empty directory");
    server.refused(&["load", "more", "copy"], "since snapshot s");
    server.refused(&["dump", "--since", "never"], "no snapshot never");
    eventually("nothing is left", || server.status("objects") == objects);
    assert_eq!(server.names("/"), ["t"]);
    server.granta(&["load", "whole", "copy"]);
    Raw::linux(&server, 0).save("copy/special/f", "other").unwrap();
    server.refused(&["load", "more", "copy"], "not an unchanged copy");
    assert!(!server.names("copy").contains(&"new".into()));
    server.stop_and_check();
}

#[test]
fn an_incremental_dump_is_refused_if_one_before_it_was_skipped() {
    let server = Server::new();
    server.shell(
        "mkdir t; echo one >t/small; seq 10000 >t/large; touch -d 2001-01-01 t/*; granta put t t",
    );
    let mut raw = Raw::linux(&server, 0);
    raw.set_xattr("t/small", "user.x", b"one", 0).unwrap();
    for (skipped, edited) in ["t/small", "t/large", "an xattr"].into_iter().enumerate() {
        server.shell(&format!(
            "granta snapshot create a{skipped}; granta dump t --snapshot a{skipped} | granta load - copy{skipped}"
        ));
        if edited == "an xattr" {
            raw.set_xattr("t/small", "user.x", b"two", 0).unwrap();
        } else {
            let fid = raw.open(edited, open_flag::WRITE).unwrap();
            let granta_wire::Stat { atime, mtime, .. } = raw.stat(fid);
            raw.write(fid, 0, b"X").unwrap();
            let attr = SetAttr { mode: 0, uid: 0, gid: 0, size: 0, atime, mtime };
            raw.ok(Request::Setattr {
                fid,
                valid: SetAttrMask::MTIME | SetAttrMask::MTIME_SET,
                attr,
            });
            raw.ok(Request::Clunk { fid });
        }
        server.shell(&format!(
            "granta snapshot create b{skipped}; granta dump t --since a{skipped} --snapshot b{skipped} --out first
            granta mkdir t/new{skipped}; granta dump t --since b{skipped} --out second"
        ));
        let copy = format!("copy{skipped}");
        server.refused(&["load", "second", &copy], "not an unchanged copy");
        server.shell(&format!("granta load first {copy}; granta load second {copy}"));
        assert_eq!(server.manifest(&copy), server.manifest("t"));
    }
}

#[test]
fn settings_travel_with_whole_and_incremental_dumps() {
    let (source, mut copy) = (Server::new(), Server::with(&["image", "--history", "off"]));
    source.shell(
        "mkdir -p t/d t/late; seq 99999 >t/d/f; echo one >t/notes; echo one >t/late/f; granta put t t
        granta quota t/d --bytes 64K --objects 9; granta paranoia t/d 1; granta keep t/d 3; granta keep t/notes 2",
    );
    let mut follow = |options: &str| {
        source.shell(&format!(
            "granta dump t {options} | granta --server {} load - t",
            copy.address()
        ));
        copy.crash_and_restart();
        for path in ["t", "t/d", "t/late", "t/notes"] {
            assert_eq!(copy.settings(path), source.settings(path), "{path}");
        }
    };
    source.granta(&["snapshot", "create", "one"]);
    follow("--snapshot one");
    source.shell(
        "granta quota t/d --bytes 9M; granta put t/d/f t/d/g; granta quota t/late --objects 5
        granta paranoia t/d inherit; granta keep t/d inherit; granta keep t/late 4",
    );
    follow("--since one");
    for kept in ["t/notes", "t/late/f"] {
        Raw::linux(&copy, 0).save(kept, "two").unwrap();
        assert_eq!(copy.json(&["log", kept]).as_array().unwrap().len(), 2, "{kept}");
    }
    copy.stop_and_check();
}

#[test]
fn a_snapshot_of_a_deleted_or_replaced_directory_can_be_dumped() {
    let server = Server::new();
    server.shell("mkdir -p t/d; echo old >t/d/f; granta put t t; granta snapshot create s");
    let manifest = server.manifest("t/d");
    for (copy, change) in [("one", "granta delete t"), ("two", "granta mkdir -p t/d")] {
        server.shell(change);
        server.collect();
        server.shell(&format!("granta dump t/d --snapshot s | granta load - {copy}"));
        assert_eq!(server.manifest(copy), manifest);
    }
    server.refused(&["dump", "t/typo", "--snapshot", "s"], "not in that snapshot");
    server.refused(&["dump", "t/d", "--since", "s"], "not in that snapshot");
}

#[test]
fn a_dump_goes_whole_to_any_kind_of_output_or_fails() {
    let server = Server::new();
    server.put("f", &noise(4 * MIB, 1));
    server.shell(
        "granta dump --out - | granta verify -; test ! -e ./-
        granta dump --out /dev/stdout | granta verify -
        granta dump --out /dev/stdout >redirected; granta verify redirected
        mkfifo fifo; granta dump --out fifo & granta verify fifo; wait $!
        echo old >file; ln -s file link; granta dump --out link; test -L link; granta verify file
        granta dump missing --out file && exit 1; granta verify file
        granta dump --out new/ && exit 1; test ! -e new
        for out in - /dev/stdout; do granta dump --out $out | head -c 1 && exit 1; done
        granta dump --out /dev/full && exit 1; true",
    );
}

#[tokio::test]
async fn a_dump_is_of_one_instant_and_names_what_it_lacks() {
    let mut server = Server::with(&["image", "--size", "128M", "--history", "off"]);
    let (root, data) = (server.root().await, noise(8 * MIB, 1));
    for name in ["a", "b"] {
        write_file(&root, name, &data).await.unwrap();
    }
    server.granta(&["preserve", &server.grant("a", "r", &[]), "lent"]);
    let ctl = root.walk(".granta/ctl").await.unwrap().open(open_flag::READ_WRITE).await.unwrap();
    ctl.write(0, b"dump /").await.unwrap();
    let start = ctl.read(0, 1000).await.unwrap();
    write_file(&root, "a", &noise(8 * MIB, 2)).await.unwrap();
    server.granta(&["delete", "b"]);
    server.wait_for_reclaiming();
    fs::write(server.path("dump"), [start, ctl.read_fully(0, usize::MAX).await.unwrap()].concat())
        .unwrap();
    assert_eq!(
        fs::read(server.path("dump")).unwrap()[8],
        1,
        "the version that nobody has to ask for"
    );
    let copy = Server::new();
    assert_eq!(copy.json(&["load", server.path("dump").to_str().unwrap()])["left_out"][0], "/lent");
    assert!(copy.names("/") == ["a", "b"] && copy.cat("a") == data && copy.cat("b") == data);

    server.stop();
    server.corrupt("image", &noise(64, 2));
    server.start();
    server.refused(&["dump", "--out", "dump"], "is damaged at offset 0");
    server.granta(&["verify", "dump"]);
}
