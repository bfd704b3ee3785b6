//! Memory stays bounded, and no client can starve the others.

use crate::{harness::*, raw::*};
use granta_wire::{
    Data, Errno, Fid, Tag, lock as locks,
    message::{Reply, Request},
    open_flag,
};
use std::{io::Write, time::Duration};

const CACHE: usize = 32 * MIB;
/// The program itself, its threads' stacks and its clients' buffers.
const ALLOWANCE: usize = 32 * MIB;

fn server() -> Server {
    Server::with(&["image", "--size", "2G", "--cache", &CACHE.to_string()])
}

#[track_caller]
fn assert_memory_is_near_the_limit(server: &mut Server) {
    let peak = server.process().peak_memory_bytes();
    assert!(peak < CACHE + ALLOWANCE, "fsd reached {} MiB", peak / MIB);
}

#[test]
fn a_file_four_times_the_cache_goes_in_and_out() {
    let mut server = server();
    let data = noise(4 * CACHE, 1);
    server.put("f", &data);
    assert!(server.cat("f") == data);
    assert_memory_is_near_the_limit(&mut server);
}

#[tokio::test]
async fn small_files_ten_times_the_cache_go_in() {
    let mut server = server();
    let (root, data) = (server.root().await, noise(30_000, 1));
    let writer = async |writer: usize| {
        let (mut written, mut rng) = (0, fastrand::Rng::with_seed(writer as u64));
        while written < 10 * CACHE / 2 {
            let len = if rng.u32(..4) == 0 { rng.usize(..30_000) } else { rng.usize(..1900) };
            write_file(&root, &format!("{writer}-{written}"), &data[..=len]).await.unwrap();
            written += len + 1;
        }
    };
    tokio::join!(writer(0), writer(1));
    assert_memory_is_near_the_limit(&mut server);
    server.stop_and_check();
}

#[test]
fn clients_that_flood_never_read_or_stall_harm_nobody() {
    let mut server = server();
    server.put("f", &noise(2 * CACHE, 1));
    let flood = |request: &dyn Fn(Fid, u64) -> Request<'static>| {
        let mut raw = Raw::attached(&server, b"9P2000.L", 1 << 20, "", Some(0));
        let fid = raw.open("f", open_flag::READ_WRITE | open_flag::SYNC).unwrap();
        raw.stream.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
        let sent = (0..60_000).take_while(|&n| {
            let mut frame = Vec::new();
            request(fid, n % 64 * MIB as u64).encode(Tag(n as u16), &mut frame);
            raw.stream.write_all(&frame).is_ok()
        });
        assert!(sent.count() < 60_000, "the server read on although nobody took its replies");
        raw
    };
    let _reader = flood(&|fid, offset| Request::Read { fid, offset, count: 1 << 20 });
    let _syncer = flood(&|fid, offset| Request::Write { fid, offset, data: Data(&[7; 4096]) });
    let mut staller = Raw::attached(&server, b"9P2000.L", 1 << 20, "", Some(0));
    staller.stream.write_all(b"\x00\x00\x10\x00\x76\x01").unwrap();
    server.put("g", &noise(MIB, 2));
    assert!(server.cat("g") == noise(MIB, 2));
    assert_memory_is_near_the_limit(&mut server);
    server.stop_and_check();
}

/// Sends requests in batches until one is refused, and returns how many were not, and the refusal.
fn exhaust(raw: &mut Raw, request: impl Fn(u32) -> Request<'static>) -> (u32, Answer) {
    for start in (0..1 << 21).step_by(1000) {
        raw.send(&Vec::from_iter((start..start + 1000).map(|n| ((n % 1000) as u16, request(n)))));
        let answers = Vec::from_iter((0..1000).map(|_| raw.receive().1));
        if let Some(refused) = answers.iter().position(Result::is_err) {
            return (start + refused as u32, answers[refused].clone());
        }
    }
    panic!("there is no limit");
}

#[test]
fn fids_locks_and_buffers_have_their_limits() {
    let server = server();
    server.put("f", b"");
    let mut raw = Raw::linux(&server, 0);
    let fid = raw.open("f", open_flag::WRITE).unwrap();
    assert_eq!(
        exhaust(&mut raw, |n| lock(fid, locks::WRITE, 0, 2 * u64::from(n), 1)),
        (1 << 14, refusal(Errno::NOLCK))
    );
    assert_eq!(
        exhaust(&mut raw, |n| Request::Xattrwalk { fid, newfid: Fid(100 + n), name: b"" }),
        (256, refusal(Errno::MFILE))
    );

    let mut waiter = Raw::linux(&server, 0);
    let fid = waiter.open("f", open_flag::WRITE).unwrap();
    waiter.send(&Vec::from_iter(
        (0..=1024).map(|tag| (tag, lock(fid, locks::WRITE, locks::FLAG_BLOCK, 0, 1))),
    ));
    assert_eq!(waiter.receive(), (1024, Ok(Reply::Lock { status: locks::BLOCKED })));

    let mut raw = Raw::linux(&server, 0);
    let clone = |n| Request::Walk { fid: ROOT, newfid: Fid(1 + n), names: vec![] };
    assert_eq!(exhaust(&mut raw, clone), ((1 << 20) - 1, refusal(Errno::MFILE)));
    assert_eq!(server.granta(&["ls"]), "f\n");
}

#[test]
fn tcp_clients_cannot_shut_out_the_socket() {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    need!(limit.maximum.is_none_or(|most| most >= 4096), "4096 open files");
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit.maximum, ..limit },
    )
    .unwrap();
    let mut server =
        Server::with(&["image", "--size", "32M", "--listen", "127.0.0.1:0", "--no-auth"]);
    let address = server.process().logged("address=");
    let mut connections =
        Vec::from_iter((0..1024).map(|_| std::net::TcpStream::connect(&address).unwrap()));
    eventually("all are accepted", || server.metric("granta_connections") == 1024.0);
    server.refused(&["--server", &address, "ls"], "connection to the server was lost");
    server.granta(&["ls"]);
    connections.pop();
    eventually("there is room again", || server.metric("granta_connections") == 1023.0);
    server.granta(&["--server", &address, "ls"]);
}
