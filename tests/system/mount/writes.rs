//! What is written through a mount arrives, or some call says that it has not.

use super::*;
use std::{
    io::Read,
    os::unix::fs::{MetadataExt, PermissionsExt},
};

fn with_quota() -> Server {
    let server = Server::new();
    server.shell("granta mkdir q; granta quota q --bytes 64k");
    server.put("q/f", b"old");
    server
}

/// The open `new` of a transaction in a directory, and its private root.
fn begin(dir: &Path) -> (File, PathBuf) {
    let (folder, mut name) = (dir.join(".granta/txn"), String::new());
    let mut ctl = File::options().read(true).write(true).open(folder.join("new")).unwrap();
    ctl.read_to_string(&mut name).unwrap();
    (ctl, folder.join(name.trim()).join("root"))
}

#[test]
fn a_run_whose_shell_ignores_a_failed_write_commits_nothing() {
    need_fuse!("dash");
    let server = with_quota();
    let _mount = Mount::new(&server, "m", &[]);
    server.refused(
        &["run", "m/q", "--", "dash", "-c", "printf %0200000d 0 >f"],
        "a write to f failed: Disk quota exceeded",
    );
    assert_eq!(server.text("q/f"), "old");
    server.shell("granta run m/q -- dash -c 'printf new >f'; sync m/q");
    assert_eq!(server.text("q/f"), "new");
}

#[test]
fn a_write_that_never_reached_the_server_stops_a_commit_and_a_special_file() {
    need_fuse!();
    let server = Server::new();
    server.put("s", b"old");
    server.granta(&["class", "s", "special"]);
    let relay = relay(&server);
    let mount = Mount::new(&server, "m", &["--server", "relay", "--timeout", "100ms"]);
    let (mut ctl, root) = begin(&mount.dir);
    let mut files = [root.join("f"), mount.path("s")].map(|path| File::create(path).unwrap());
    relay.is_closed.store(true, Relaxed);
    for file in &mut files {
        // The stat sends the write, and so the second fails.
        let _ = file.write_all(b"lost").and(file.metadata());
        assert_eq!(errno(file.write_all(b"more")), Err(Errno::IO));
    }
    relay.is_closed.store(false, Relaxed);
    eventually("it is back", || mount.process.log().contains("connected again"));
    drop(files);
    assert!(ctl.write_all(b"commit").is_err());
    assert_eq!((server.names("/"), server.text("s")), (vec!["s".into()], "old".into()));
}

#[test]
fn a_special_or_immutable_file_that_has_lost_a_write_does_not_appear() {
    need_fuse!("dash");
    let server = with_quota();
    server.shell("granta class q/f special; granta class q immutable");
    let _mount = Mount::new(&server, "m", &[]);
    let seen = server.shell(
        "cd m/q; for name in f new; do dash -c \"printf %0200000d 0 >$name\"; done
        cat f; cat new 2>&1 | grep -o 'No such file' || true; echo again >new; cat new",
    );
    assert_eq!(seen, "oldNo such file\nagain\n");
    eventually("it appears", || server.names("q") == ["f", "new"]);
    assert_eq!(server.text("q/f") + &server.text("q/new"), "oldagain\n");
}

#[test]
fn a_commit_and_a_snapshot_include_what_open_files_hold() {
    need_fuse!();
    let server = Server::new();
    let mount = Mount::new(&server, "m", &[]);
    let outside = mount.open("outside").unwrap();
    outside.write_all_at(b"before", 0).unwrap();
    let (mut ctl, root) = begin(&mount.dir);
    let mut inside = File::create(root.join("inside")).unwrap();
    inside.write_all(b"held").unwrap();
    ctl.write_all(b"commit").unwrap();
    assert_eq!(server.text("inside"), "held");
    outside.write_all_at(b"latest", 0).unwrap();
    fs::write(mount.path(".granta/ctl"), "snapshot create s").unwrap();
    assert_eq!(server.text(".granta/snap/s/outside"), "latest");
}

#[test]
fn a_commit_includes_what_a_mapping_holds() {
    need_fuse!("cc");
    let server = Server::new();
    let _mount = Mount::new(&server, "m", &[]);
    run_c(
        &server,
        r#"OK(mkdir("m/.granta/txn/t", 0777));
        int ctl = OK(open("m/.granta/txn/t/ctl", O_WRONLY));
        strcpy(map(OK(open("m/.granta/txn/t/root/f", O_RDWR | O_CREAT, 0666)), 4), "new");
        OK(write(ctl, "commit", 6));"#,
    );
    assert_eq!(server.text("f"), "new\0");
}

#[test]
fn syncing_a_directory_makes_all_durable_and_tells_of_what_a_shell_has_ignored() {
    need_fuse!("dash");
    let mut server = with_quota();
    let _mount = Mount::new(&server, "m", &[]);
    let said = server.shell(
        "export LC_ALL=C; dash -c 'printf %0200000d 0 >m/q/f'
        for name in m m m/q/f m/q/f; do sync $name 2>&1 | grep -o 'Disk quota exceeded' || true; echo .; done
        echo hi >m/g; sync m",
    );
    assert_eq!(said, "Disk quota exceeded\n.\n.\nDisk quota exceeded\n.\n.\n");
    server.crash_and_restart();
    assert_eq!(server.text("g"), "hi\n");
}

#[test]
fn no_append_from_either_mount_is_lost_or_torn() {
    need_fuse!("flock");
    let server = Server::new();
    let _mounts = ["a", "b"].map(|name| Mount::new(&server, name, &[]));
    // Each line is one write, and many cross the end of a page.
    let seen = server.shell(
        r#"line() { printf '%s %0200d\n' $1 $2; }
        reopening() { for n in $(seq 100); do line $1 $n >>$1/reopening; done; }
        locking() { for n in $(seq 100); do { flock 3; line $1 $n >&3; } 3>>$1/locking; done; }
        holding() { for n in $(seq 100); do line $1 $n; [ -s $1/holding ]; done >>$1/holding; }
        for way in reopening locking holding; do
            touch a/$way; $way a & $way b; wait $!
            for m in a b; do grep -Ex '[ab] [0-9]{200}' $m/$way | sort -u | wc -l; done
        done"#,
    );
    assert_eq!(seen, "200\n".repeat(6));
}

#[test]
fn a_refused_write_of_a_mapping_fails_the_next_fsync() {
    need_fuse!("cc");
    let server = with_quota();
    let _mount = Mount::new(&server, "m", &[]);
    for synced in ["m/q/f", "m"] {
        run_c(
            &server,
            &format!(
                r#"int file = OK(open("m/q/f", O_RDWR | O_TRUNC)), size = 512 << 10;
                char *bytes = map(file, size);
                OK(close(file));
                memset(bytes, 1, size);
                OK(munmap(bytes, size));
                assert(fsync(OK(open("{synced}", O_RDONLY))) == -1 && errno == EDQUOT);"#
            ),
        );
    }
}

#[test]
fn what_is_written_to_a_mapping_under_a_lock_the_next_holder_reads() {
    need_fuse!("cc");
    let server = Server::new();
    let _mounts = ["a", "b"].map(|name| Mount::new(&server, name, &[]));
    run_c(
        &server,
        r#"int files[2], *counts[2], total = 0;
        for (int side = 0; side < 2; side++) {
            files[side] = OK(open(side ? "b/f" : "a/f", O_RDWR | O_CREAT, 0666));
            counts[side] = map(files[side], 4096);
        }
        for (int turn = 0; turn < 40; turn++) {
            int file = files[turn % 2], is_flock = turn < 20;
            OK(is_flock ? flock(file, LOCK_EX) : lockf(file, F_LOCK, 4));
            assert((*counts[turn % 2])++ == total++);
            OK(is_flock ? flock(file, LOCK_UN) : lockf(file, F_ULOCK, 4));
        }"#,
    );
}

#[test]
fn a_listing_does_not_hide_the_time_of_a_held_write() {
    need_fuse!();
    let server = Server::new();
    let mount = Mount::new(&server, "m", &[]);
    server.shell("mkdir m/h; echo old >m/h/f; touch -d 2001-01-01 m/h/f");
    let file = mount.open("h/f").unwrap();
    file.write_all_at(b"new", 0).unwrap();
    assert_eq!(fs::read_dir(mount.path("h")).unwrap().count(), 1);
    drop(file);
    let mut raw = Raw::linux(&server, 0);
    let fid = raw.walk("h/f");
    assert_eq!(mount.path("h/f").metadata().unwrap().mtime() as u64, raw.stat(fid).mtime.sec);
}

#[test]
fn an_ordinary_user_clears_setuid_through_a_descriptor_of_roots() {
    need_fuse!("perl");
    let server = Server::new();
    let mount = Mount::new(&server, "m", &["--suid"]);
    let mut raw = Raw::linux(&server, 0);
    for (script, mode) in [
        ("echo more", 0o6755),
        ("setpriv --reuid nobody echo more", 0o755),
        ("setpriv --reuid nobody perl -e 'truncate STDOUT, 1 or die'", 0o755),
    ] {
        fs::write(mount.path("f"), "text").unwrap();
        fs::set_permissions(mount.path("f"), fs::Permissions::from_mode(0o6755)).unwrap();
        server.shell(&format!("{script} >>m/f"));
        let fid = raw.walk("f");
        let modes = [mount.path("f").metadata().unwrap().mode(), raw.stat(fid).mode];
        assert_eq!(modes.map(|mode| mode & 0o7777), [mode; 2], "{script}");
    }
}

#[test]
fn a_file_that_was_just_deleted_can_be_purged() {
    need_fuse!();
    let server = Server::new();
    let _mounts = ["a", "b"].map(|name| Mount::new(&server, name, &[]));
    server.shell("for n in $(seq 30); do echo x >a/$n; cat b/$n; rm a/$n; granta purge /$n; done");
}
