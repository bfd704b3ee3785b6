//! Replicas, through the real programs.

use crate::{harness::*, raw::*};
use granta_wire::{Errno, Request};

fn states(server: &Server) -> Vec<String> {
    server
        .json(&["mirror"])
        .as_array()
        .unwrap()
        .iter()
        .map(|replica| replica["state"].as_str().unwrap().into())
        .collect()
}

fn restart_with(server: &mut Server, args: &[&str]) {
    server.stop();
    server.args = args.iter().map(|arg| (*arg).into()).collect();
    server.start();
}

#[test]
fn a_mirror_heals_its_twin_and_replaces_it() {
    let mut server = Server::with(&["a", "--size", "32M", "--mirror", "b"]);
    let data = noise(MIB, 1);
    server.put("f", &data);
    server.stop();
    assert_eq!(server.corrupt("a", &data[..64]) + server.corrupt("b", &data[4096..][..64]), 2);
    server.start();
    assert!(server.cat("f") == data);
    assert_eq!(
        (
            server.metric("granta_healed_blocks_total") >= 1.0,
            server.metric("granta_damaged_reads_total")
        ),
        (true, 0.0)
    );
    server.granta(&["scrub"]);
    server.stop_and_check();
    server.granta(&["check", "b"]);

    std::fs::remove_file(server.path("a")).unwrap();
    server.start();
    assert_eq!(states(&server), ["current", "current"]);
    restart_with(&mut server, &["a"]);
    assert!(server.cat("f") == data);
    assert_eq!(server.metric("granta_replicas_degraded"), 1.0);
}

#[test]
fn a_stale_replica_is_refreshed_and_others_are_refused() {
    let mut server = Server::with(&["a", "--size", "32M", "--mirror", "b"]);
    restart_with(&mut server, &["b"]);
    server.put("newer", b"x");
    restart_with(&mut server, &["a", "--mirror", "b"]);
    assert_eq!(
        (server.granta(&["ls"]), states(&server)),
        ("newer\n".into(), vec!["current".into(); 2])
    );

    for alone in ["foreign", "b", "a"] {
        restart_with(&mut server, &[alone, "--size", "32M"]);
        server.put(alone, b"x");
    }
    let before = server.shell("cksum b foreign");
    server.refused(&["mirror", "add", "b"], "diverged");
    server.refused(&["mirror", "add", "foreign"], "different image");
    server.refused(&["mirror", "add", "scratch"], "not a Granta image");
    server.refused(&["mirror", "remove", "a"], "only current replica");
    server.stop();
    fail(&mut server.command(FSD, &["a", "--mirror", "b"]), 1, "diverged");
    fail(&mut server.command(FSD, &["a", "--mirror", "foreign"]), 1, "different image");
    assert_eq!(server.shell("cksum b foreign"), before);
}

#[tokio::test]
async fn a_replica_is_added_while_clients_write() {
    let mut server = Server::with(&["a", "--size", "512M", "--cache", "8M"]);
    server.put("old", &noise(64 * MIB, 1));
    let root = server.root().await;
    let mut adding = server
        .command(GRANTA, &["mirror", "add", "b"])
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    let mut round = 0;
    while adding.try_wait().unwrap().is_none() {
        round += 1;
        write_file(&root, &format!("f{}", round % 50), &noise(100_000, round)).await.unwrap();
    }
    assert!(adding.wait().unwrap().success());
    server.granta(&["mirror", "remove", "a"]);
    server.stop();
    server.args = vec!["b".into()];
    server.start();
    assert!(
        server.cat("old") == noise(64 * MIB, 1)
            && server.cat(&format!("f{}", round % 50)) == noise(100_000, round)
    );
    server.stop_and_check();
}

#[test]
fn service_outlives_a_dead_disk() {
    need!(can_use_loop_devices(), "root and loop devices");
    let mut server = Server::stopped(&["a", "--size", "64M", "--mirror"]);
    let (device, _attached) = loop_device(&server.path("backing"), 64 * MIB);
    server.args.push(device.clone());
    server.start();
    server.shell(&format!("blockdev --setro {device}"));
    server.put("f", &noise(MIB, 1));
    assert_eq!(
        (states(&server), server.metric("granta_replicas_degraded")),
        (vec!["current".into(), "failed".into()], 1.0)
    );
    server.refused(&["mirror", "sync"], "Operation not permitted");
    server.shell(&format!("blockdev --setrw {device}"));
    server.granta(&["mirror", "sync"]);
    assert_eq!(server.metric("granta_replicas_healthy"), 2.0);

    // With no other replica, a failed write ends all writing and is never reported as a success.
    restart_with(&mut server, &[&device]);
    server.shell(&format!("blockdev --setro {device}"));
    server.refused(&["mkdir", "d"], "Input/output error");
    server.refused(&["mkdir", "e"], "Read-only file system");
    assert!(server.cat("f") == noise(MIB, 1) && server.metric("granta_read_only") == 1.0);
    server.kill();
    server.granta(&["check", &device]);
}

#[test]
fn a_close_waits_for_as_many_replicas_as_its_directory_asks() {
    let mut server = Server::with(&["a", "--size", "32M", "--mirror", "b"]);
    server.granta(&["mkdir", "-p", "safe/below/unless"]);
    server.granta(&["paranoia", "safe", "2"]);
    server.granta(&["paranoia", "safe/below/unless", "0"]);
    assert_eq!(
        ["/", "safe/below", "safe/below/unless"].map(|path| server.granta(&["paranoia", path])),
        ["0\n", "2\n", "0\n"]
    );
    let write = |server: &Server, path| {
        let mut raw = Raw::linux(server, 0);
        let fid = raw.create(path, 0o644).unwrap();
        raw.write(fid, 0, b"closed").unwrap();
        raw.call(Request::Clunk { fid })
    };
    write(&server, "safe/below/f").unwrap();
    server.kill();
    server.args = vec!["b".into()];
    server.start();
    assert_eq!(server.cat("safe/below/f"), b"closed");
    assert_eq!(write(&server, "safe/g"), refusal(Errno::IO));
    write(&server, "safe/below/unless/g").unwrap();
    server.granta(&["paranoia", "safe", "inherit"]);
    write(&server, "safe/h").unwrap();
}
