//! What a purge reaches, and what it says of the rest.

use crate::{harness::*, raw::*};
use granta_wire::{Data, message::Request, open_flag};
use std::{path::Path, thread::sleep, time::Duration};

const SECRET: &str = "swordfish";

fn mirrored() -> Server {
    Server::with(&["image", "--size", "32M", "--mirror", "mirror"])
}

fn is_on_disk(server: &Server) -> bool {
    server.shell(&format!("cat image mirror | {{ grep -ac {SECRET} || true; }}")).trim() != "0"
}

#[test]
fn a_purge_reaches_through_deleted_and_replaced_directories() {
    for (repeats, script) in [
        (1, "granta delete x; granta restore x --at $then; granta delete x/y/env"),
        (2000, "granta delete x; granta restore x --at $then; granta delete x/y/env"),
        (1, "granta delete x"),
        (2000, "granta delete x/y/env; granta delete x/y; granta delete x"),
        (1, "granta delete x; granta mkdir -p x/y"),
        (1, "granta delete x/y; granta put scratch x/y"),
        (2000, "granta preserve x/y/env link; granta delete x; granta delete link"),
    ] {
        let mut server = mirrored();
        server.granta(&["mkdir", "-p", "x/y"]);
        server.put("x/y/env", SECRET.repeat(repeats).as_bytes());
        server.put("x/y/other", b"kept");
        let then = now();
        server.shell(&format!("then={then}; {script}"));
        server.wait_for_reclaiming();
        let first = &server.json(&["log", "x/y/env"])[0];
        let path = format!(".granta/at/{}/x/y/env", first["time"].as_str().unwrap());
        assert!(server.text(&path).starts_with(SECRET), "{script}");

        server.granta(&["purge", "x/y/env"]);
        assert!(!is_on_disk(&server), "{script}");
        server.refused(&["log", "x/y/env"], "No such file");
        server.crash_and_restart();
        assert_eq!(server.names(&format!(".granta/at/{then}/x/y")), ["other"], "{script}");
        assert_eq!(server.text(&format!(".granta/at/{then}/x/y/other")), "kept");
        server.stop_and_check();
    }
}

#[test]
fn a_purge_names_a_file_that_left_the_path_with_its_directory() {
    let (server, rename) = (mirrored(), |raw: &mut Raw, old_name, new_name| {
        raw.ok(Request::Renameat { old_dfid: ROOT, old_name, new_dfid: ROOT, new_name });
    });
    let mut raw = Raw::linux(&server, 0);
    raw.mkdir("x", 0o755);
    raw.save("x/env", SECRET).unwrap();
    rename(&mut raw, b"x", b"x.old");
    raw.mkdir("x", 0o755);
    raw.save("x/env", "harmless").unwrap();
    server.refused(&["purge", "x/env"], "it still exists, as /x.old/env");
    server.granta(&["delete", "x.old"]);
    assert!(server.granta(&["purge", "x/env"]).contains("present contents remain"));
    assert!(!is_on_disk(&server));
    assert_eq!(server.text("x/env"), "harmless");
}

#[test]
fn a_purge_names_the_clone_of_a_small_file() {
    for script in [
        "granta clone d/f copy",
        "granta clone d copy",
        "granta clone d/f copy; granta delete copy",
        "granta clone d/f copy; echo other >other; granta put other copy",
    ] {
        let mut server = mirrored();
        server.granta(&["mkdir", "d"]);
        server.put("d/f", SECRET.as_bytes());
        server.shell(&format!("{script}; granta delete d/f"));
        let copy = if script.contains("d copy") { "/copy/f" } else { "/copy" };
        server.refused(&["purge", "d/f"], &format!("{copy}, or its history, is a clone"));
        server.shell("granta delete copy || true");
        assert!(server.granta(&["purge", copy]).contains("cloned from /d/f"), "{script}");
        server.granta(&["purge", "d/f"]);
        assert!(!is_on_disk(&server), "{script}");
        server.stop_and_check();
    }
}

#[test]
fn a_file_that_merely_has_the_same_bytes_is_mentioned_but_is_no_obstacle() {
    let server = mirrored();
    let mut raw = Raw::linux(&server, 0);
    for name in ["f", "same"] {
        raw.save(name, SECRET).unwrap();
    }
    server.granta(&["delete", "f"]);
    assert!(server.granta(&["purge", "f"]).contains("/same, or its history, has the same bytes"));
    assert_eq!(server.text("same"), SECRET);
}

#[test]
fn a_purge_of_what_was_never_a_file_is_an_error() {
    let server = mirrored();
    server.shell("granta mkdir d; granta mkdir gone; granta delete gone");
    server.put("d/secret", SECRET.as_bytes());
    server.granta(&["delete", "d/secret"]);
    for path in ["d/secert", "e/secret", "secret", "d/secret/below"] {
        server.refused(&["purge", path], "no such file, now or in history");
    }
    for path in ["d", "gone"] {
        server.refused(&["purge", path], "a directory");
    }
    server.refused(&["purge", "/"], "has no name");
    server.refused(&["purge", ".granta/at/now/d/secret"], "only in the present");
    assert!(is_on_disk(&server));
}

#[test]
fn without_history_a_purge_still_wipes_a_deleted_file() {
    let server =
        Server::with(&["image", "--size", "32M", "--mirror", "mirror", "--history", "off"]);
    server.put("f", SECRET.repeat(2000).as_bytes());
    server.granta(&["delete", "f"]);
    server.granta(&["purge", "f"]);
    assert!(!is_on_disk(&server));
}

#[test]
fn a_purge_waits_for_a_late_close() {
    let server = mirrored();
    let [mut holder, mut purger] = [0, 0].map(|uid| Raw::linux(&server, uid));
    holder.save("f", SECRET).unwrap();
    let (fid, ctl) = (holder.open("f", open_flag::READ).unwrap(), purger.control("").unwrap());
    server.granta(&["delete", "f"]);
    purger.send(&[(1, Request::Write { fid: ctl, offset: 0, data: Data(b"purge f") })]);
    sleep(Duration::from_millis(200));
    holder.ok(Request::Clunk { fid });
    purger.receive().1.unwrap();
    assert!(!is_on_disk(&server));
}

#[test]
fn a_file_can_be_purged_as_soon_as_a_mount_has_removed_it() {
    need!(is_root() && Path::new("/dev/fuse").exists(), "root and FUSE");
    let server = mirrored();
    let mount = ["mount", "m", "--foreground", "--cache-dir", "cache"];
    let _mount = Process::spawn(&mut server.command(GRANTA, &mount), server.path("mount.log"));
    let _unmount = Cleanup(command("umount", ["-lq".as_ref(), server.path("m").as_os_str()]));
    eventually("it is mounted", || server.path("m/.granta").exists());
    server.shell(&format!(
        "for round in 1 2 3 4 5; do echo {SECRET} >m/f; rm m/f; granta purge /f; done
        mkdir m/x; echo {SECRET} >m/x/env; cat m/x/env; rm -r m/x; granta purge /x/env"
    ));
    assert!(!is_on_disk(&server));
}

#[test]
fn a_purge_erases_a_file_that_had_the_name_only_within_a_transaction() {
    for repeats in [1, 2000] {
        let (mut server, name) = (mirrored(), b"t");
        let mut raw = Raw::linux(&server, 0);
        let dfid = raw.walk(".granta/txn");
        raw.ok(Request::Mkdir { dfid, name, mode: 0o755, gid: 0 });
        raw.save(".granta/txn/t/root/f", &SECRET.repeat(repeats)).unwrap();
        let dfid = raw.walk(".granta/txn/t/root");
        raw.ok(Request::Unlinkat { dfid, name: b"f", flags: 0 });
        raw.save(".granta/txn/t/root/f", "edited").unwrap();
        let fid = raw.open(".granta/txn/t/ctl", open_flag::WRITE).unwrap();
        raw.write(fid, 0, b"commit").unwrap();
        drop(raw);
        server.put("f", b"later");
        server.granta(&["purge", "f"]);
        assert!(!is_on_disk(&server));
        server.stop_and_check();
    }
}

#[test]
fn a_keep_can_be_cleared_after_its_name_has_been_purged() {
    let server = mirrored();
    server.put("f", SECRET.as_bytes());
    server.shell("granta keep f 3; granta delete f; granta purge f");
    assert!(!is_on_disk(&server));
    assert_eq!(server.granta(&["keep", "f"]), "3\n");
    server.granta(&["keep", "f", "inherit"]);
    server.put("f", b"new");
    assert_eq!(server.granta(&["keep", "f"]), "0\n");
}
