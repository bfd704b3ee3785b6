//! Full stores, full hosts, growing, and block devices.

use crate::{harness::*, raw::*};
use granta_client::Node;
use granta_wire::{Errno, SetAttr, SetAttrMask, Time, message::Request, open_flag};
use std::os::unix::fs::MetadataExt;

/// Writes a file until there is no space, and returns how much was accepted.
async fn fill(root: &Node, name: &str) -> usize {
    let file = root.create(name.as_bytes(), open_flag::WRITE, 0o644).await.unwrap();
    let (chunk, mut size) = (noise(MIB, 1), 0);
    for len in [MIB, 4096] {
        let error = loop {
            match file.write(size as u64, &chunk[size % MIB..][..len]).await {
                Ok(()) => size += len,
                Err(error) => break error,
            }
        };
        assert_eq!(error.errno(), Some(Errno::NOSPC));
    }
    file.fsync().await.expect("what was accepted can be stored");
    file.close().await.unwrap();
    size
}

/// Fills a store to the brim, and shows that it can still delete and collect.
async fn survives_being_full(server: &mut Server) -> usize {
    server.granta(&["mkdir", "-p", "ring/in"]);
    server.granta(&["preserve", "ring", "ring/in/up"]);
    let root = server.root().await;
    let size = fill(&root, "big").await;
    let mut made = 0;
    let error = loop {
        match root.mkdir(format!("{made:0>200}").as_bytes(), 0o755).await {
            Ok(()) => made += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(error.errno(), Some(Errno::NOSPC));
    root.fsync().await.unwrap();
    server.crash_and_restart();
    assert_eq!(server.json(&["stat", "big"])["size"], size);
    server.granta(&["delete", "ring"]);
    server.collect();
    assert_eq!(server.status("objects"), 2 + made);

    let root = server.root().await;
    root.unlink(b"big", 0).await.unwrap();
    let again = fill(&root, "again").await;
    assert!(again + 2 * MIB >= size, "{again} bytes fit where {size} did");
    server.stop_and_check();
    size
}

#[tokio::test]
async fn nine_tenths_of_a_gibibyte_hold_data_and_a_full_store_works() {
    let mut server = Server::with(&["image", "--size", "1G"]);
    assert!(survives_being_full(&mut server).await >= 1024 * MIB * 9 / 10);
}

#[tokio::test]
async fn a_full_host_is_like_a_full_store() {
    need!(is_root(), "root");
    let mut server = Server::stopped(&["host/image", "--size", "4G"]);
    server.shell("mkdir host && mount -t tmpfs -o size=300M tmpfs host");
    let _mounted = Cleanup(command("umount", ["-l".as_ref(), server.path("host").as_os_str()]));
    server.start();
    assert!(survives_being_full(&mut server).await > 150 * MIB);

    // Whatever the host has left is taken by someone else.
    server.shell("cat /dev/zero >host/other 2>/dev/null || true");
    server.start();
    server.granta(&["delete", "again"]);
    server.put("new", &noise(32 * MIB, 2));
    server.stop_and_check();
}

#[tokio::test]
async fn freed_space_goes_back_to_the_host() {
    let mut server = Server::with(&["image", "--size", "8G", "--history", "off"]);
    let image = server.path("image");
    let used = || image.metadata().unwrap().blocks() as usize * 512;
    assert!(used() < 200 * MIB);
    let (root, chunk) = (server.root().await, noise(MIB, 1));
    let file = root.create(b"f", open_flag::READ_WRITE, 0o644).await.unwrap();
    for offset in (0..600 * MIB).step_by(MIB) {
        file.write(offset as u64, &chunk).await.unwrap();
    }
    file.fsync().await.unwrap();
    assert!(used() > 600 * MIB);
    // What a large truncation cuts off is freed afterwards, and must not come back meanwhile.
    let time = Time { sec: 0, nsec: 0 };
    for size in [10, 600 * MIB as u64] {
        file.set_attr(
            SetAttrMask::SIZE,
            SetAttr { mode: 0, uid: 0, gid: 0, size, atime: time, mtime: time },
        )
        .await
        .unwrap();
    }
    assert!(file.read(599 * MIB as u64, MIB).await.unwrap() == vec![0; MIB]);
    eventually("the host has the space", || used() < 250 * MIB);
    server.stop_and_check();
}

#[tokio::test]
async fn a_full_image_grows_online_with_its_mirror() {
    let mut server = Server::with(&["image", "--size", "21M", "--mirror", "mirror"]);
    let root = server.root().await;
    let first = fill(&root, "first").await;
    server.refused(&["grow", "16M"], "cannot shrink");
    server.refused(&["grow", "1P"], "must have between");
    server.granta(&["grow", "63M"]);
    assert!(fill(&root, "second").await > 39 * MIB);
    server.crash_and_restart();
    assert_eq!((server.status("size_bytes"), server.cat("first").len()), (63 * MIB as u64, first));
    server.stop_and_check();
    server.granta(&["check", "mirror"]);
}

#[test]
fn a_block_device_works_as_the_image() {
    need!(can_use_loop_devices(), "root and loop devices");
    let mut server = Server::stopped(&[]);
    let (device, _attached) = loop_device(&server.path("backing"), 128 * MIB);
    fail(&mut server.command(FSD, &[&device]), 1, "granta format");
    server.granta(&["format", &device, "--size", "64M"]);
    server.args = vec![device.clone()];
    server.start();
    fail(&mut server.command(FSD, &[&device]), 1, "in use");
    server.refused(&["grow", "129M"], "it has only");
    server.granta(&["grow", "128M"]);
    server.put("f", &noise(90 * MIB, 1));
    server.kill();
    server.refused(&["format", &device], "not blank");
    server.start();
    assert!(server.cat("f") == noise(90 * MIB, 1));
    server.stop_and_check();
}

#[tokio::test]
async fn compacting_moves_data_that_every_view_still_reads() {
    let mut server = Server::with(&["image", "--size", "128M", "--history", "off"]);
    let root = server.root().await;
    let contents = |number| noise(64 << 10, number);
    for number in 0..1200 {
        write_file(&root, &number.to_string(), &contents(number)).await.unwrap();
    }
    root.fsync().await.unwrap();
    for number in (0..1200).filter(|number| number % 3 > 0) {
        root.unlink(number.to_string().as_bytes(), 0).await.unwrap();
    }
    server.wait_for_reclaiming();
    server.granta(&["snapshot", "create", "s"]);
    for number in (0..1200).step_by(6) {
        write_file(&root, &number.to_string(), b"new").await.unwrap();
    }
    let moved = || server.json(&["compact"])["moved_bytes"].as_u64().unwrap();
    let first = moved();
    assert!(first > 8 << 20 && moved() < first / 4);
    server.crash_and_restart();
    let root = server.root().await;
    for number in (0..1200).step_by(3) {
        assert!(
            root.read_file(format!(".granta/snap/s/{number}")).await.unwrap() == contents(number)
        );
    }
    server.stop_and_check();
}

/// A 16M store whose snapshot sees 10,000 empty files in `d`, and which `big` then fills.
async fn full_with_a_snapshot(big: &str) -> (Server, Node) {
    let server = Server::with(&["image", "--size", "16M"]);
    server.granta(&["mkdir", "d"]);
    let mut raw = Raw::linux(&server, 0);
    for number in 0..10_000 {
        let fid = raw.create(&format!("d/{number}"), 0o644).unwrap();
        raw.ok(Request::Clunk { fid });
    }
    server.shell("granta snapshot create s; granta mkdir -p new/deep");
    let (root, (directory, name)) = (server.root().await, big.rsplit_once('/').unwrap());
    assert!(fill(&root.walk(directory).await.unwrap(), name).await > 4 * MIB);
    (server, root)
}

fn collect_or_give_up(server: &Server) {
    let status = server.command("timeout", &["100", GCD, "--once"]).status().unwrap();
    assert!(matches!(status.code(), Some(0 | 1)), "gcd: {status}");
}

async fn recovers_its_space(server: &mut Server, root: &Node) {
    write_file(root, "again", &noise(MIB, 1)).await.unwrap();
    assert_eq!(server.names(".granta/snap/s/d").len(), 10_000);
    server.shell("granta snapshot delete s; granta delete d || true");
    eventually("the tree is freed", || server.status("objects") < 10);
    server.collect();
    server.stop_and_check();
}

#[tokio::test]
async fn what_frees_space_can_be_removed_when_what_a_snapshot_sees_cannot() {
    let (mut server, root) = full_with_a_snapshot("./big").await;
    let mut raw = Raw::linux(&server, 0);
    let dfid = raw.walk("d");
    let mut answers = (0..10_000).map(|number: u32| {
        raw.call(Request::Unlinkat { dfid, name: number.to_string().as_bytes(), flags: 0 })
    });
    assert_eq!(answers.find(Result::is_err), Some(refusal(Errno::NOSPC)));
    raw.ok(Request::Clunk { fid: dfid });
    root.unlink(b"big", 0).await.unwrap();
    recovers_its_space(&mut server, &root).await;
}

#[tokio::test]
async fn gcd_ends_and_space_can_be_freed_behind_a_tree_that_there_is_no_room_to_free() {
    for (big, deleted) in [("./big", "big"), ("new/deep/big", "new")] {
        let (mut server, _) = full_with_a_snapshot(big).await;
        server.granta(&["delete", "d"]);
        collect_or_give_up(&server);
        server.crash_and_restart();
        collect_or_give_up(&server);
        server.granta(&["delete", deleted]);
        let root = server.root().await;
        recovers_its_space(&mut server, &root).await;
    }
}
