//! Special, immutable and scratch files.

use crate::{harness::*, raw::*};
use granta_wire::{Errno, message::Request, open_flag};

const SYNC_ALL: Request<'_> = Request::Fsync { fid: ROOT, datasync: Some(0) };

fn server_of(class: &str) -> Server {
    let server = Server::new();
    server.granta(&["class", "/", class]);
    server.granta(&["mkdir", "d"]);
    assert_eq!(server.granta(&["class", "d"]).trim(), class);
    server
}

#[test]
fn the_writes_to_a_special_file_appear_together_or_never() {
    let mut server = server_of("special");
    server.put("d/f", b"old");
    let begin = |server: &Server| {
        let mut raw = Raw::linux(server, 0);
        let fid = raw.open("d/f", open_flag::READ_WRITE | open_flag::TRUNC).unwrap();
        raw.write(fid, 0, &[b'n'; 9000]).unwrap();
        assert!(raw.read(fid, 8999, 9) == b"n" && raw.stat(fid).size == 9000);
        raw.ok(SYNC_ALL);
        assert_eq!(server.text("d/f"), "old");
        (raw, fid)
    };
    let cut = begin(&server);
    assert!(Raw::linux(&server, 0).save("d/f", "rival").is_err());
    drop(cut);
    eventually("the writer is gone", || server.status("connections") == 1);
    let _killed = begin(&server);
    server.crash_and_restart();

    let (mut raw, fid) = begin(&server);
    raw.ok(Request::Fsync { fid, datasync: Some(0) });
    raw.write(fid, 0, b"unsynced").unwrap();
    raw.ok(SYNC_ALL);
    server.crash_and_restart();
    assert_eq!(server.text("d/f"), "n".repeat(9000));
    Raw::linux(&server, 0).save("d/f", "closed").unwrap();
    assert_eq!(server.text("d/f"), "closed");
    server.stop_and_check();
}

#[test]
fn an_immutable_file_appears_whole_and_can_only_be_replaced() {
    let mut server = server_of("immutable");
    let begin = |server: &Server| {
        let mut raw = Raw::linux(server, 0);
        let fid = raw.create("d/f", 0o644).unwrap();
        raw.write(fid, 0, &[b'a'; 9000]).unwrap();
        raw.ok(SYNC_ALL);
        assert!(server.names("d").is_empty() && Raw::linux(server, 0).try_walk("d/f").is_err());
        (raw, fid)
    };
    drop(begin(&server));
    eventually("it is removed", || server.status("objects") == 2);
    let _killed = begin(&server);
    server.crash_and_restart();
    let (mut raw, fid) = begin(&server);
    raw.ok(Request::Clunk { fid });
    assert_eq!(raw.open("d/f", open_flag::WRITE), failure(Errno::PERM));
    server.refused(&["class", "d/f", "normal"], "immutable");

    server.granta(&["clone", "d/f", "d/next"]);
    let (fid, dfid) = (raw.open("d/next", open_flag::WRITE).unwrap(), raw.walk("d"));
    raw.write(fid, 0, b"b").unwrap();
    raw.ok(Request::Clunk { fid });
    assert_eq!(raw.open("d/next", open_flag::WRITE), failure(Errno::PERM));
    raw.ok(Request::Renameat { old_dfid: dfid, old_name: b"next", new_dfid: dfid, new_name: b"f" });
    assert_eq!(server.text("d/f"), format!("b{}", "a".repeat(8999)));
    server.put("d/f", b"third");
    assert_eq!(server.json(&["log", "d/f"]).as_array().unwrap().len(), 3);
    server.granta(&["delete", "d/f"]);
    server.stop_and_check();
}

#[test]
fn a_scratch_file_has_no_history_but_is_in_snapshots() {
    let mut server = server_of("scratch");
    let mut raw = Raw::linux(&server, 0);
    raw.save("d/f", "in the snapshot").unwrap();
    server.granta(&["snapshot", "create", "s"]);
    for round in 0..100 {
        raw.save("d/f", &round.to_string().repeat(30_000)).unwrap();
        raw.ok(SYNC_ALL);
    }
    assert!(server.status("history_bytes") < 200_000);
    assert!(
        server.names(".granta/at/now/d").is_empty() && server.granta(&["log", "d/f"]).is_empty()
    );
    assert_eq!(server.text(".granta/snap/s/d/f"), "in the snapshot");
    server.stop_and_check();
}

#[test]
fn a_restore_to_a_time_leaves_scratch_files_and_one_to_a_snapshot_does_not() {
    let server = server_of("scratch");
    let mut raw = Raw::linux(&server, 0);
    raw.save("d/old", "old").unwrap();
    server.granta(&["snapshot", "create", "s"]);
    let time = server.json(&["snapshot"])[0]["time"].as_str().unwrap().to_owned();
    let dfid = raw.walk("d");
    raw.ok(Request::Renameat {
        old_dfid: dfid,
        old_name: b"old",
        new_dfid: dfid,
        new_name: b"moved",
    });
    raw.save("d/new", "new").unwrap();
    raw.save("d/normal", "normal").unwrap();
    server.granta(&["class", "d/normal", "normal"]);
    server.granta(&["restore", "d", "--at", &time]);
    assert_eq!(server.names("d"), ["moved", "new"]);
    server.granta(&["restore", "d", "--at", "s"]);
    assert_eq!(server.names("d"), ["old"]);
    assert!(server.shell("granta keep d/old 3 2>&1").contains("no versions to keep"));
}
