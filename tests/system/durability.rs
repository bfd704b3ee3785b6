//! What survives the death of fsd, and what it does about damage. Power cuts are the business of
//! the store's simulator.

use crate::{harness::*, raw::*};
use granta_wire::{
    Errno,
    message::{Reply, Request},
    open_flag,
};
use std::os::unix::fs::FileExt;

#[test]
fn every_kind_of_sync_survives_a_kill() {
    let mut server = Server::new();
    for flags in [open_flag::SYNC, open_flag::DSYNC, 0] {
        server.put("f", b"");
        let mut raw = Raw::linux(&server, 0);
        let fid = raw.open("f", open_flag::WRITE | flags).unwrap();
        raw.write(fid, 0, &noise(9000, 1)).unwrap();
        if flags == 0 {
            raw.ok(Request::Fsync { fid: ROOT, datasync: Some(1) });
        }
        server.crash_and_restart();
        assert!(server.cat("f") == noise(9000, 1));
    }
    server.kill();
    server.granta(&["check", "image"]);
}

#[test]
fn unsynced_work_survives_sigterm_and_soon_a_kill() {
    let mut server = Server::new();
    Raw::linux(&server, 0).mkdir("terminated", 0o755);
    server.stop();
    server.start();
    let commits = server.metric("granta_commits_total");
    Raw::linux(&server, 0).mkdir("waited", 0o755);
    eventually("it commits unasked", || server.metric("granta_commits_total") > commits);
    server.crash_and_restart();
    assert_eq!(server.granta(&["ls"]), "terminated\nwaited\n");
}

#[test]
fn object_numbers_are_not_reused_after_a_kill() {
    let mut server = Server::new();
    let mut numbers = Vec::new();
    for name in [b"a", b"b", b"c"] {
        let reply =
            Raw::linux(&server, 0).ok(Request::Mkdir { dfid: ROOT, name, mode: 0o755, gid: 0 });
        let Reply::Mkdir { qid } = reply else { panic!() };
        numbers.push(qid.path);
        server.crash_and_restart();
    }
    assert!(numbers.is_sorted_by(|a, b| a < b), "{numbers:?}");
}

#[test]
fn damaged_data_gives_eio_for_its_range_a_metric_and_its_path() {
    let mut server = Server::with(&["image", "--size", "32M"]);
    let data = noise(MIB, 1);
    server.granta(&["mkdir", "d"]);
    server.put("d/victim", &data);
    server.stop();
    assert_eq!(server.corrupt("image", &data[8192..][..64]), 1);
    assert!(
        server.refused(&["check", "image"], "1 problem").contains("/d/victim: bytes 8192 to 12287")
    );
    server.start();
    let mut raw = Raw::linux(&server, 0);
    let fid = raw.open("d/victim", 0).unwrap();
    assert!(
        raw.read(fid, 0, 8192) == &data[..8192]
            && raw.read(fid, 12288, 8192) == &data[12288..20480]
    );
    assert_eq!(raw.call(Request::Read { fid, offset: 8000, count: 200 }), refusal(Errno::IO));
    assert_eq!(server.metric("granta_damaged_reads_total"), 1.0);
    assert!(server.process().log().contains("path=/d/victim offset=8192"));
    server.refused(&["get", "d/victim", "copy"], "Input/output error");
    assert!(!server.path("copy").exists());
    assert!(server.refused(&["scrub"], "no good copy").contains("/d/victim: bytes 8192"));
    drop(raw);
    server.granta(&["delete", "d/victim"]);
    server.wait_for_reclaiming();
    assert_eq!(server.json(&["scrub"])["lost_blocks"], 0);
    server.stop_and_check();
}

#[test]
fn a_destroyed_superblock_or_map_is_rewritten() {
    let mut server = Server::with(&["image", "--size", "32M"]);
    server.put("f", &noise(10 * MIB, 1));
    server.stop();
    let image = std::fs::File::options().write(true).open(server.path("image")).unwrap();
    image.write_all_at(&[0xdb; 4096], 0).unwrap();
    assert!(server.refused(&["check", "image"], "--repair").contains("superblock"));
    server.start();
    server.stop_and_check();

    // The head of each cylinder, after its superblock.
    (0..8).for_each(|cylinder| {
        image.write_all_at(&[0xdb; 26 * 4096], cylinder * 4 * MIB as u64 + 4096).unwrap()
    });
    server.refused(&["check", "image"], "--repair");
    assert_eq!(server.json(&["check", "image", "--repair"])["lost"], serde_json::json!([]));
    server.start();
    assert!(server.cat("f") == noise(10 * MIB, 1));
}

#[test]
fn a_scrub_keeps_to_its_rate_and_stops_when_flushed() {
    let server = Server::new();
    server.put("f", &noise(8 * MIB, 1));
    let mut raw = Raw::linux(&server, 0);
    let fid = raw.open(".granta/ctl", open_flag::WRITE).unwrap();
    raw.send(&[(9, Request::Write { fid, offset: 0, data: granta_wire::Data(b"scrub 1k") })]);
    assert!(server.cat("f") == noise(8 * MIB, 1));
    assert_eq!(raw.stat(ROOT).nlink, 2);
    raw.send(&[(10, Request::Flush { oldtag: granta_wire::Tag(9) })]);
    assert_eq!(
        [raw.receive(), raw.receive()],
        [(9, refusal(Errno::INTR)), (10, Ok(Reply::Flush {}))]
    );
    assert!(
        server.json(&["scrub", "--rate", "0"])["checked_bytes"].as_u64().unwrap() > 8 * MIB as u64
    );
}
