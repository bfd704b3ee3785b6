//! `dump`, `load` and `verify`.

use crate::{harness::*, raw::*};
use granta_wire::{Request, open_flag};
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
        (changed(8, 2), "version 3"),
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
    let copy = Server::new();
    assert_eq!(copy.json(&["load", server.path("dump").to_str().unwrap()])["left_out"][0], "/lent");
    assert!(copy.names("/") == ["a", "b"] && copy.cat("a") == data && copy.cat("b") == data);

    server.stop();
    server.corrupt("image", &noise(64, 2));
    server.start();
    server.refused(&["dump", "--out", "dump"], "is damaged at offset 0");
    server.granta(&["verify", "dump"]);
}
