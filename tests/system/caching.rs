//! What the block cache keeps, and the memory that it takes.

use crate::{harness::*, raw::*};
use granta_wire::message::Request;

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
