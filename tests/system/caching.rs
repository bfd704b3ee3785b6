//! What the block cache keeps, and the memory that it takes.

use crate::{harness::*, raw::*};
use granta_wire::{
    Errno, Fid,
    message::{Reply, Request},
};

const MISSES: &str = "granta_cache_misses_total";

#[test]
fn a_large_file_that_fits_is_read_back_from_the_cache() {
    let mut server = Server::with(&["image", "--size", "1G", "--cache", "512M"]);
    let data = noise(160 * MIB, 1);
    server.put("f", &data);
    let before = server.metric(MISSES);
    assert!(server.cat("f") == data);
    assert_eq!(server.metric(MISSES), before);
}

/// Starts a server that has the file `f` on its disk and not in its cache, and opens that.
fn uncached(data: &[u8]) -> (Server, Raw, Fid) {
    let mut server = Server::new();
    server.put("f", data);
    server.stop();
    server.start();
    // A read bypasses fsd's cache only if the host's has the blocks.
    std::fs::read(server.path("image")).unwrap();
    let mut raw = Raw::attached(&server, b"9P2000.L", MIB as u32, "", Some(0));
    let fid = raw.open("f", 0).unwrap();
    (server, raw, fid)
}

#[test]
fn a_large_file_is_cached_only_when_it_is_read_again() {
    let data = noise(16 * MIB + 5, 1);
    let (mut server, mut raw, fid) = uncached(&data);
    let mut read_all = || {
        for (offset, part) in (0..).step_by(200_001).zip(data.chunks(200_001)) {
            assert!(raw.read(fid, offset, 200_001) == part, "at {offset}");
        }
    };
    read_all();
    assert!(server.metric("granta_cache_bytes") < 2e6);
    assert!(server.metric(MISSES) > 4096.0);
    read_all();
    let before = server.metric(MISSES);
    read_all();
    assert_eq!(server.metric(MISSES), before);
}

#[test]
fn reads_in_flight_together_get_their_own_data_and_see_writes_between_them() {
    let mut data = noise(8 * MIB, 2);
    let (_server, mut raw, _) = uncached(&data);
    let fid = raw.open("f", 2).unwrap();
    let read = |offset: usize, count: usize| Request::Read {
        fid,
        offset: offset as u64,
        count: count as u32,
    };
    let ranges = [(0, 70_000), (5, 9000), (MIB, 70_000), (2 * MIB + 1, 500_000), (0, 70_000)];
    raw.send(&Vec::from_iter((0..).zip(ranges.map(|(offset, count)| read(offset, count)))));
    for _ in ranges {
        let (tag, Ok(Reply::Read { data: got })) = raw.receive() else { panic!() };
        let (offset, count) = ranges[usize::from(tag)];
        assert!(got.0 == &data[offset..][..count], "request {tag}");
    }
    // Each write lands in the part that fsd has just read ahead.
    for (turn, offset) in (4 * MIB..8 * MIB).step_by(1 << 17).enumerate() {
        if turn % 4 == 3 {
            data[offset + 9..][..3].copy_from_slice(b"new");
            raw.write(fid, offset as u64 + 9, b"new").unwrap();
            raw.ok(Request::Fsync { fid, datasync: Some(0) });
        }
        assert!(raw.read(fid, offset as u64, 1 << 17) == &data[offset..][..1 << 17], "{turn}");
    }
}

#[test]
fn a_read_that_bypasses_the_cache_is_checked_too() {
    const PART: usize = 1 << 17;
    let data = noise(8 * MIB, 3);
    let (server, mut raw, fid) = uncached(&data);
    assert_eq!(server.corrupt("image", &data[10 * PART + 4096..][..4096]), 1);
    for (number, part) in data.chunks(PART).enumerate() {
        let read = Request::Read { fid, offset: (number * PART) as u64, count: PART as u32 };
        match raw.call(read) {
            Ok(Reply::Read { data }) => assert!(data.0 == part, "part {number}"),
            other => assert_eq!((number, other), (10, refusal(Errno::IO))),
        }
    }
}

#[test]
fn the_memory_of_data_is_given_up_when_the_catalog_takes_its_place() {
    const CACHE: usize = 96 * MIB;
    let mut server = Server::with(&["image", "--size", "1G", "--cache", &CACHE.to_string()]);
    server.put("f", &noise(CACHE, 1));
    server.cat("f");
    // Each link's target is in the catalog.
    let (mut raw, target) = (Raw::linux(&server, 0), [b'x'; 1800]);
    for batch in 0..1000 {
        let names = Vec::from_iter((0..50).map(|number| format!("{batch}-{number}")));
        raw.send(&Vec::from_iter((0..).zip(&names).map(|(tag, name)| {
            (tag, Request::Symlink { fid: ROOT, name: name.as_bytes(), target: &target, gid: !0 })
        })));
        names.iter().for_each(|_| drop(raw.receive().1.unwrap()));
    }
    let peak = server.process().peak_memory_bytes();
    assert!(peak < CACHE + 40 * MIB, "fsd reached {} MiB", peak / MIB);
}
