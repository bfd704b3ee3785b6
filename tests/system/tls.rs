//! TLS, the proxy, and strangers at the port.

use crate::{harness::*, raw::*};
use granta_client::{Address, Node};
use granta_wire::{Dialect, Errno, message::Request};
use rustix::process::Signal;
use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    thread,
};

/// Relays one connection, and returns all that passed in both directions.
fn eavesdrop(listener: TcpListener, address: &str) -> Vec<u8> {
    let (client, server) = (listener.accept().unwrap().0, TcpStream::connect(address).unwrap());
    let relay = |mut from: &TcpStream, mut to: &TcpStream| {
        let (mut seen, mut buffer) = (Vec::new(), [0; 65536]);
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            seen.extend(&buffer[..len]);
            let _ = to.write_all(&buffer[..len]);
        }
        let _ = to.shutdown(Shutdown::Write);
        seen
    };
    thread::scope(|scope| {
        let replies = scope.spawn(|| relay(&server, &client));
        [relay(&client, &server), replies.join().unwrap()].concat()
    })
}

#[test]
fn nothing_crosses_in_the_clear_or_reaches_another_server() {
    let (mut server, other) = (Server::listening(), Server::listening());
    let data = b"plain text ".repeat(300_000);
    server.put("f", &data);
    server.grant("/", "rw", &["--out", "key"]);
    let (listener, address) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), server.process().logged("address="));
    let tap = listener.local_addr().unwrap().to_string();
    server.refused(&["--server", &address, "ls"], "needs a capability");
    let heard = thread::spawn(move || eavesdrop(listener, &address));
    assert!(server.granta(&["--server", &tap, "--cap-file", "key", "cat", "f"]).as_bytes() == data);
    let heard = heard.join().unwrap();
    let text = String::from_utf8_lossy(&heard);
    assert!(
        heard.len() > data.len()
            && ["plain text", "granta1_", "9P2000"].iter().all(|word| !text.contains(word))
    );

    server.refused_with(
        &other.grant("/", "r", &[]),
        &["ls"],
        "not the one that made this capability",
    );
    server.refused(&["--cap-file", "scratch", "ls"], "too large");
    server.refused(&["--cap-file", "fsd.log", "ls"], "not a whole capability");
}

#[test]
fn gcd_collects_with_its_own_capability_only() {
    let mut server = Server::listening();
    server.granta(&["mkdir", "ring"]);
    server.granta(&["preserve", "ring", "ring/self"]);
    server.granta(&["delete", "ring"]);
    let (address, wide) = (server.process().logged("address="), server.grant("/", "rwg", &[]));
    fail(&mut server.command(GCD, &["--once", "--server", &address]), 1, "--cap-file");
    fail(&mut server.holding(&wide, GCD, &["--once"]), 1, "not a collector's");
    let collector = server.grant("/", "c", &[]);
    assert_eq!(server.granta_with(&collector, &["ls"]), "needed\npass");
    assert_eq!(server.status("objects"), 2);
    succeed(&mut server.holding(&collector, GCD, &["--once"]));
    assert_eq!(server.status("objects"), 1);
}

#[tokio::test]
async fn the_proxy_serves_clients_that_have_no_secret() {
    let mut server =
        Server::with(&["image", "--size", "64M", "--listen", "127.0.0.1:0", "--tls-only"]);
    server.granta(&["mkdir", "-p", "t/d"]);
    let capability = server.grant("t", "rw", &[]);
    let mut proxy = Process::spawn(
        &mut server.holding(&capability, GRANTA, &["proxy", "local"]),
        server.path("proxy.log"),
    );
    proxy.logged("socket=");
    assert_eq!(server.shell("stat -c %a local; head -c 9000000 /dev/urandom >big"), "600\n");
    server.granta(&["--server", "local", "put", "big", "d/big"]);
    server.granta(&["--server", "local", "get", "d/big", "back"]);
    server.shell("cmp big back");
    let local = Address::Unix(server.path("local"));
    assert_eq!(Node::connect(&local, b"d").await.unwrap().list().await.unwrap()[0].name, b"big");
    assert_eq!(
        Node::connect(&local, b"#collector").await.err().unwrap().errno(),
        Some(Errno::NOENT)
    );
    assert!(proxy.signal(Signal::TERM).success() && !server.path("local").exists());

    let mut clear = Raw::over(
        std::os::fd::OwnedFd::from(
            TcpStream::connect(server.process().logged("address=")).unwrap(),
        )
        .into(),
    );
    clear.send(&[(0, Request::Version { msize: 8192, version: b"9P2000" })]);
    assert!(clear.stream.read(&mut [0]).is_ok_and(|len| len == 0) || clear.is_closed());
    assert!(server.process().log().contains("without TLS"));
}

#[test]
fn strangers_cannot_keep_connections() {
    let mut server = Server::listening();
    let capability = server.grant("/", "r", &[]);
    let (mut tenant, mut idle) =
        (Raw::tenant(&mut server, &capability), Raw::remote(&mut server, Dialect::Linux));
    let halfway = [&[0x16][..], &[0x16, 3, 1, 1]].map(|start| {
        let mut stream = TcpStream::connect(server.process().logged("address=")).unwrap();
        stream.write_all(start).map(|()| stream).unwrap()
    });
    assert!(idle.is_closed());
    eventually("the strangers are gone", || server.status("connections") == 2);
    tenant.stat(ROOT);
    drop(halfway);
}
