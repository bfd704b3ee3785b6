//! Changes that the mount reports as made before the server has them.

use super::*;
use granta_wire::{
    Data, Fid, Time, Wire,
    delegation::Edit,
    message::{Reply, Request},
};
use rustix::process::Signal;

/// Makes a directory that is delegated to the mount, and will be for the next second.
fn delegated_directory(server: &mut Server, mount: &Mount) -> PathBuf {
    let mut round = 0;
    eventually("a change is deferred", || {
        round += 1;
        let before = requests(server, "change");
        fs::create_dir(mount.path(&format!("d{round}"))).unwrap();
        fs::write(mount.path(&format!("d{round}/first")), "x").unwrap();
        requests(server, "change") > before
    });
    mount.path(&format!("d{round}"))
}

#[test]
fn a_tree_is_unpacked_with_no_request_that_waits() {
    need_fuse!();
    let mut server = Server::new();
    server.shell("mkdir -p t/{a,b}/c; for n in $(seq 150); do seq $n | tee t/a/$n >t/b/c/$n; done; tar -cf t.tar t");
    let _mount = Mount::new(&server, "m", &[]);
    server.shell("tar -xf t.tar -C m; sync m; granta get t got; diff -r t got");
    let waited: f64 =
        ["look", "lcreate", "write", "setattr"].map(|op| requests(&mut server, op)).iter().sum();
    assert!(waited < 150.0 && requests(&mut server, "change") >= 300.0, "{waited}");
    let bytes: f64 = server.shell("cat t/a/[0-9]* t/b/c/* | wc -c").trim().parse().unwrap();
    assert_eq!(server.metric("granta_written_bytes_total"), bytes);
}

#[test]
fn a_closed_file_survives_its_mount_being_killed_before_the_server_has_read_it() {
    need_fuse!();
    let mut server = Server::new();
    for round in 0..20 {
        let mut mount = Mount::new(&server, &format!("m{round}"), &["--timeout", "2s"]);
        fs::create_dir(mount.path(&round.to_string())).unwrap();
        let file = mount.path(&format!("{round}/f"));
        server.process().send(Signal::STOP);
        // Only a copy of the descriptor is closed, since the last close would send the file anyway.
        let closed = std::thread::spawn(move || {
            let mut file = File::create(file)?;
            file.write_all(b"closed").and_then(|()| file.try_clone()).map(drop).map(|()| file)
        });
        for _ in (0..500).take_while(|_| !closed.is_finished()) {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        // On a slow machine the delegation may have been returned. The close then waits.
        let is_closed = closed.is_finished();
        mount.process.signal(Signal::KILL);
        server.process().send(Signal::CONT);
        if closed.join().unwrap().is_ok() && is_closed {
            return assert_eq!(server.text(&format!("{round}/f")), "closed");
        }
    }
    panic!("every close waited for the server");
}

#[test]
fn behind_a_relay_a_close_waits_for_the_server() {
    need_fuse!();
    let mut server = Server::new();
    let relay = relay(&server);
    let mount = Mount::new(&server, "m", &["--server", "relay", "--timeout", "1s"]);
    let directory = delegated_directory(&mut server, &mount);
    let mut shell = command("sh", ["-c", "read _; echo lost | dd of=f status=none"]);
    let mut shell =
        shell.current_dir(directory).stdin(std::process::Stdio::piped()).spawn().unwrap();
    relay.is_closed.store(true, Relaxed);
    shell.stdin.take().unwrap().write_all(b"\n").unwrap();
    assert!(!shell.wait().unwrap().success());
}

#[test]
fn a_stopped_holder_delays_others_briefly_and_loses_nothing() {
    need_fuse!();
    let mut server = Server::new();
    let mount = Mount::new(&server, "m", &[]);
    let directory = delegated_directory(&mut server, &mount);
    let name = directory.file_name().unwrap().to_str().unwrap();
    fs::write(directory.join("f"), "mine").unwrap();
    mount.process.send(Signal::STOP);
    let mut raw = Raw::linux(&server, 0);
    let seen = (raw.load(&format!("{name}/f")), raw.save(&format!("{name}/g"), "theirs"));
    mount.process.send(Signal::CONT);
    assert_eq!(seen, (Ok("mine".into()), Ok(())));
    assert_eq!(errno(File::create_new(directory.join("g"))).err(), Some(Errno::EXIST));
    assert_eq!(fs::read_to_string(directory.join("g")).unwrap(), "theirs");
}

#[test]
fn of_mounts_that_race_for_a_name_exactly_one_gets_it() {
    need_fuse!();
    let server = Server::new();
    let mounts = ["a", "b", "c"].map(|name| Mount::new(&server, name, &[]));
    let race = |mount: &Mount| {
        let wins = |&round: &u64| {
            std::thread::sleep(std::time::Duration::from_millis(fastrand::u64(..3) * (round % 7)));
            let path = mount.path(&round.to_string());
            let made = if round % 2 == 0 {
                fs::create_dir(path)
            } else {
                File::create_new(path).map(drop)
            };
            errno(made).inspect_err(|&errno| assert_eq!(errno, Errno::EXIST)).is_ok()
        };
        Vec::from_iter((0..400).filter(wins))
    };
    let mut won: Vec<u64> = std::thread::scope(|scope| {
        let racers = mounts.each_ref().map(|mount| scope.spawn(|| race(mount)));
        racers.into_iter().flat_map(|racer| racer.join().unwrap()).collect()
    });
    won.sort();
    assert_eq!(won, Vec::from_iter(0..400));
    mounts.iter().for_each(|mount| File::open(&mount.dir).unwrap().sync_all().unwrap());
}

#[test]
fn a_lock_that_the_mount_grants_by_itself_holds_against_everyone() {
    use granta_wire::lock::{BLOCKED, SUCCESS, UNLOCK, WRITE};
    use rustix::fs::{FlockOperation::*, flock};
    need_fuse!();
    let mut server = Server::new();
    let (mount, mut raw) = (Mount::new(&server, "m", &[]), Raw::linux(&server, 0));
    raw.save("f", "").unwrap();
    let fid = raw.open("f", open_flag::READ_WRITE).unwrap();
    let mut theirs = |kind| raw.ok(lock(fid, kind, 0, 0, 0));
    let [granted, blocked] = [SUCCESS, BLOCKED].map(|status| Reply::Lock { status });
    let [file, neighbour] = [(); 2].map(|()| mount.open("f").unwrap());
    // A write gets the file delegated, unless it has only just been refused or recalled.
    let write = || {
        std::thread::sleep(std::time::Duration::from_millis(260));
        file.write_all_at(b"x", 0).and_then(|()| file.sync_all()).unwrap();
    };
    for _ in 0..5 {
        write();
        for _ in 0..20 {
            flock(&file, Unlock).and(flock(&file, NonBlockingLockExclusive)).unwrap();
        }
        assert_eq!(theirs(WRITE), blocked);
        write();
        assert_eq!(flock(&neighbour, NonBlockingLockShared), Err(Errno::AGAIN));
        flock(&file, Unlock).unwrap();
        assert_eq!(theirs(WRITE), granted);
        write();
        assert_eq!(flock(&file, NonBlockingLockShared), Err(Errno::AGAIN));
        assert_eq!(theirs(UNLOCK), granted);
    }
    assert!(requests(&mut server, "lock") < 200.0, "no lock was deferred");
}

/// Two mounts write files until a close fails. Every file whose close succeeded must be whole.
#[test]
fn a_lack_of_room_is_told_no_later_than_close() {
    need_fuse!();
    for (limit, bytes, cause) in [
        ("granta quota t --bytes 12M", "50k", "Disk quota exceeded"),
        ("granta quota t --objects 300", "1k", "Disk quota exceeded"),
        ("true", "200k", "No space left"),
    ] {
        let mut server = Server::with(&["image", "--size", "48M"]);
        server.shell(&format!("granta mkdir -p t/a t/b; {limit}; head -c {bytes} /dev/urandom >f"));
        let mounts = ["a", "b"].map(|name| Mount::new(&server, name, &[]));
        server.shell(&format!(
            "fill() {{ n=0; while LC_ALL=C cp f $1/t/$1/$n 2>$1.said; do echo $1/$n; n=$((n + 1)); done >$1.closed; }}
            fill a & fill b; wait
            grep -q '{cause}' a.said; grep -q '{cause}' b.said
            granta get t got; [ $(cat ?.closed | wc -l) -gt 50 ]
            for file in $(cat ?.closed); do cmp f got/$file; done"
        ));
        assert!(requests(&mut server, "change") > 10.0);
        for mount in mounts {
            assert!(!mount.process.log().contains("reported as made"));
        }
        server.stop_and_check();
    }
}

#[test]
fn a_snapshot_a_transaction_and_a_dump_from_elsewhere_have_what_was_closed() {
    need_fuse!();
    let server = Server::new();
    let _mounts = ["m", "other"].map(|name| Mount::new(&server, name, &[]));
    let seen = server.shell(
        "put() { sleep 0.1; mkdir m/$1; echo $1 >m/$1/f; }
        put a; granta snapshot create s >/dev/null; granta cat .granta/snap/s/a/f
        put b; granta run other -- cat b/f
        put c; granta clone c copy; granta cat copy/f
        put d; granta dump --out dump >/dev/null; granta load dump loaded >/dev/null; granta cat loaded/d/f
        put e; sync m; echo again >m/e/f; sync m; ls m/e/.granta/versions/f | wc -l",
    );
    assert_eq!(seen, "a\nb\nc\nd\n2\n");
}

/// A client that speaks the mount's messages by hand, with a capability.
fn session(server: &Server, capability: &str) -> Raw {
    let mut raw = Raw::connect(server);
    raw.ok(Request::Version { msize: 65536, version: b"9P2000.L" });
    let aname = capability.as_bytes();
    raw.ok(Request::Attach { fid: ROOT, afid: Fid::NONE, uname: b"", aname, n_uname: Some(0) });
    raw.ok(Request::Begin { fid: ROOT, key: fastrand::u128(..).to_le_bytes() });
    raw
}

fn change(raw: &mut Raw, stamp: u64, object: u64, edit: Edit<'_>) -> Result<(), String> {
    let mut edits = Vec::new();
    Time { sec: 0, nsec: 0 }.put(&mut edits);
    edit.put(&mut edits);
    raw.call(Request::Change { stamp, term: 0, uid: 0, object, edits: Data(&edits) }).map(drop)
}

#[test]
fn an_object_number_gives_nothing_that_the_capability_does_not() {
    need_fuse!();
    let server = Server::new();
    server.shell("granta mkdir -p t/shut private; echo old >f; for d in t t/shut private; do granta put f $d/f; done");
    let mount = Mount::new(&server, "m", &[]);
    server.shell("chmod 700 m/t/shut; chmod 666 m/t/shut/f; chmod 644 m/t/f");
    let [inside, shut, outside, private] = ["t/f", "t/shut/f", "private/f", "private"]
        .map(|path| std::os::unix::fs::MetadataExt::ino(&fs::metadata(mount.path(path)).unwrap()));
    let write = Edit::Write { offset: 0, data: Data(b"new") };
    let find = |raw: &mut Raw, object| {
        let newfid = raw.new_fid();
        raw.call(Request::Find { fid: ROOT, newfid, object }).map(drop)
    };
    let delegate = |raw: &mut Raw, object| {
        raw.call(Request::Delegate { object, gid: 0, socket: [0; 16] }).map(drop)
    };

    let raw = &mut session(&server, &server.grant("t", "rw", &[]));
    for object in [outside, private, 0, u64::MAX] {
        let outcomes = [find(raw, object), delegate(raw, object), change(raw, 1, object, write)];
        assert!(outcomes.iter().all(|it| *it == failure(Errno::STALE)), "{object}: {outcomes:?}");
    }
    let link = Edit::Link { directory: private, name: b"planted" };
    assert_eq!((find(raw, inside), change(raw, 2, inside, link)), (Ok(()), failure(Errno::STALE)));
    let Reply::Getattr { qid, .. } =
        raw.ok(Request::Getattr { fid: ROOT, mask: granta_wire::GetAttrMask::ALL })
    else {
        panic!()
    };
    let (directory, newfid) = (qid.path, raw.new_fid());
    let create =
        Edit::Create { directory, name: b"x", mode: 0o100644, gid: 0, target: b"", newfid };
    assert_eq!(change(raw, 3, outside, create), failure(Errno::STALE));

    let raw = &mut session(&server, &server.grant("t", "r", &[]));
    assert!(find(raw, inside).is_ok() && delegate(raw, inside).is_err());
    assert!(change(raw, 1, inside, write).is_err());
    let fid = raw.open("f", open_flag::READ).unwrap();
    assert_eq!(
        raw.call(Request::Share { fid, source_fid: fid, offset: 0, end: 1 }),
        refusal(Errno::ROFS)
    );

    let raw = &mut session(&server, &server.grant("t", "rw", &["--uid", "1234"]));
    assert_eq!(change(raw, 1, inside, write), failure(Errno::ACCESS));
    assert_eq!(
        (find(raw, shut), change(raw, 2, shut, write)),
        (failure(Errno::STALE), failure(Errno::STALE))
    );
    assert_eq!(server.shell("cat m/{t,t/shut,private}/f; ls m/private"), "old\nold\nold\nf\n");
}
