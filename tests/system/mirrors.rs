//! Replicas, through the real programs.

use crate::{harness::*, raw::*};
use granta_wire::{Errno, message::Request, open_flag};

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

fn health(server: &mut Server) -> String {
    get(&server.process().logged("metrics="), "/health").1
}

#[test]
fn a_mirror_whose_folder_is_away_is_named_at_every_start_and_taken_back() {
    let mut server = Server::stopped(&["a", "--size", "32M", "--mirror", "disk/b"]);
    // With no image yet, the only copy may be the one that is away.
    fail(&mut server.command(FSD, &["a", "--mirror", "disk/b"]), 1, "no image was made");
    server.shell("test ! -e a; mkdir disk");
    server.start();
    server.stop();
    server.shell("mv disk away");
    for name in ["one", "two"] {
        server.start();
        server.put(name, b"x");
        assert_eq!(states(&server), ["current", "failed"]);
        assert!(server.granta(&["status"]).contains("disk/b (FAILED"));
        assert!(health(&mut server).contains("degraded"));
        assert_eq!(server.metric("granta_replicas_degraded"), 1.0);
        server.refused(&["mirror", "sync"], "No such file");
        server.stop();
    }
    server.start();
    server.shell("mv away disk");
    server.granta(&["mirror", "sync"]);
    assert_eq!(states(&server), ["current", "current"]);
    restart_with(&mut server, &["disk/b"]);
    assert_eq!(server.names("/"), ["one", "two"]);
    assert!(server.granta(&["status"]).contains("started without 1 mirror"));
}

#[test]
fn a_replica_whose_file_is_deleted_is_failed_and_can_be_made_again() {
    let mut server = Server::with(&["a", "--size", "32M", "--mirror", "b"]);
    server.granta(&["paranoia", "/", "2"]);
    let close = |server: &Server, name| {
        let mut raw = Raw::linux(server, 0);
        let fid = raw.create(name, 0o644).unwrap();
        raw.write(fid, 0, b"closed").unwrap();
        raw.call(Request::Clunk { fid })
    };
    for (gone, expected) in
        [("a", ["failed", "current"]), ("b", ["failed", "current"]), ("a b", ["failed", "failed"])]
    {
        server.shell(&format!("rm {gone}"));
        assert_eq!(close(&server, gone), refusal(Errno::IO), "{gone}");
        assert_eq!(states(&server), expected, "{gone}");
        assert!(health(&mut server).contains("degraded"));
        assert!(server.process().log().contains("was deleted"));
        server.granta(&["mirror", "sync"]);
        assert_eq!(states(&server), ["current", "current"], "{gone}");
    }
    close(&server, "safe").unwrap();
    for alone in ["a", "b"] {
        restart_with(&mut server, &[alone]);
        assert_eq!(server.names("/"), ["a", "a b", "b", "safe"]);
    }
}

#[test]
fn a_lone_image_that_is_deleted_is_reported_and_can_be_saved() {
    let mut server = Server::new();
    server.put("f", &noise(MIB, 1));
    server.shell("rm image");
    assert!(server.granta(&["status"]).contains("DELETED"));
    assert!(health(&mut server).contains("degraded"));
    server.granta(&["mirror", "sync"]);
    assert_eq!(states(&server), ["current"]);
    server.crash_and_restart();
    assert!(server.cat("f") == noise(MIB, 1));
    server.stop_and_check();
}

#[test]
fn a_replica_is_known_by_any_spelling_of_its_path() {
    let server = Server::with(&["a", "--size", "32M"]);
    server.shell("mkdir disk; ln -s disk link");
    for spelling in ["link/b", "disk/../disk/b", "./disk//b"] {
        server.granta(&["mirror", "add", "disk/b"]);
        server.granta(&["mirror", "add", spelling]);
        assert_eq!(states(&server), ["current", "current"]);
        server.granta(&["mirror", "remove", spelling]);
        assert_eq!(states(&server), ["current"]);
    }
    server.refused(&["mirror", "remove", "link/b"], "not one of the replicas");
    fail(&mut server.command(FSD, &["disk/b", "--mirror", "link/b"]), 1, "named twice");
}

#[tokio::test]
async fn a_small_host_shows_in_df_status_health_metrics_and_the_log() {
    need!(is_root(), "root");
    for host_mib in [100, 300] {
        let mut server = Server::stopped(&["host/image"]);
        server.shell(&format!("mkdir host && mount -t tmpfs -o size={host_mib}M tmpfs host"));
        let _mounted = Cleanup(command("umount", ["-l".as_ref(), server.path("host").as_os_str()]));
        server.start();
        let (root, chunk) = (server.root().await, noise(MIB, 1));
        let df = async || root.statfs().await.map(|df| df.bavail * u64::from(df.bsize)).unwrap();
        let promised = df().await;
        assert!(server.granta(&["status"]).contains("limited by the host"));
        assert!(health(&mut server).contains(r#""ok""#));

        let (file, mut size) = (root.create(b"f", open_flag::WRITE, 0o644).await.unwrap(), 0);
        while file.write(size, &chunk).await.is_ok() {
            size += MIB as u64;
        }
        file.close().await.unwrap();
        root.fsync().await.unwrap();
        assert!(promised.abs_diff(size) < 4 * MIB as u64, "promised {promised}, stored {size}");
        assert!(df().await < 2 * MIB as u64 && server.status("free_bytes") < 2 * MIB as u64);
        assert!(health(&mut server).contains("the host's file system is full"));
        assert!(server.metric("granta_host_free_bytes") < (64 * MIB) as f64);
        assert!(server.process().log().contains("the host's file system is full"));
        server.granta(&["delete", "f"]);
        eventually("the space is back", || server.status("free_bytes") > promised / 10 * 9);
        server.stop_and_check();
    }
}

#[test]
fn check_tells_of_a_mirror_that_is_stale_or_that_it_was_not_given() {
    let mut server = Server::with(&["image", "--size", "32M", "--mirror", "mirror"]);
    let data = noise(MIB, 1);
    server.put("f", &data);
    server.stop();
    server.shell("cp --sparse=always image damaged");
    server.corrupt("damaged", &data[..64]);
    server.refused(&["check", "damaged"], "1 mirror that may hold good copies");
    server.refused(&["check", "image", "--mirror", "./image"], "named twice");

    server.args.truncate(1);
    server.start();
    server.put("g", b"newer");
    server.stop();
    server.refused(&["check", "mirror", "--mirror", "image"], "mirror is stale");
    assert!(server.shell("granta check image --mirror mirror 2>&1").contains("mirror is stale"));
}
