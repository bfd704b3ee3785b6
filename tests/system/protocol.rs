//! 9P2000.L, message by message, as the stock clients send it.

use crate::{harness::*, raw::*};
use granta_wire::{
    Data, DirEntry, Errno, Fid, GetAttrMask, Lock, MSIZE_MAX, QId, Wire, lock as locks,
    message::{Reply, Request},
    open_flag, xattr_flag,
};
use std::io::Write;

fn qid(raw: &mut Raw, path: &str) -> QId {
    let fid = raw.walk(path);
    let Reply::Getattr { qid, .. } = raw.ok(Request::Getattr { fid, mask: GetAttrMask::ALL })
    else {
        panic!()
    };
    qid
}

#[test]
fn versions_are_negotiated() {
    let server = Server::new();
    let mut raw = Raw::connect(&server);
    for (offer, msize, answer, agreed) in [
        ("9P2000.L", u32::MAX, "9P2000.L", MSIZE_MAX),
        ("9P2000.u", 8192, "9P2000", 8192),
        ("9P2000", 8192, "9P2000", 8192),
        ("9P1999", 8192, "unknown", 8192),
        ("9P2000.L", 100, "unknown", 100),
    ] {
        let reply = raw.ok(Request::Version { msize, version: offer.as_bytes() });
        assert_eq!(reply, Reply::Version { msize: agreed, version: answer.as_bytes() });
    }
}

#[test]
fn attaches_are_as_v9fs_and_9p_make_them() {
    let server = Server::new();
    let mut raw = Raw::attached(&server, b"9P2000.L", 8192, "nobody", Some(!0));
    assert_eq!(raw.create("f", 0o644), Err("Permission denied".into()));
    assert!(
        raw.call(Request::Auth { afid: Fid(50), uname: b"root", aname: b"", n_uname: Some(0) })
            .is_err()
    );
    let attach = |fid, aname| Request::Attach {
        fid: Fid(fid),
        afid: Fid::NONE,
        uname: b"",
        aname,
        n_uname: Some(0),
    };
    raw.ok(attach(50, b"/"));
    raw.ok(Request::Mkdir { dfid: Fid(50), name: b"d", mode: 0o755, gid: 0 });
    assert_eq!(raw.call(attach(50, b"")), refusal(Errno::BADF));
    assert_eq!(raw.call(attach(51, b"/absent")), refusal(Errno::NOENT));
    let Reply::Attach { qid } = raw.ok(attach(51, b"/d")) else { panic!() };
    assert_eq!(
        raw.ok(Request::Walk { fid: Fid(51), newfid: Fid(52), names: vec![b".."] }),
        Reply::Walk { qids: vec![qid] }
    );
    assert_eq!(raw.call(Request::Stat { fid: ROOT }), refusal(Errno::OPNOTSUPP));
}

#[test]
fn a_bad_message_costs_only_its_sender_the_connection() {
    let mut server = Server::new();
    let mut bystander = Raw::linux(&server, 0);
    let frames: [&[u8]; 6] = [
        b"\xff\xff\xff\xff",
        b"\x01\x00\x01\x00\x76",
        b"\x03\x00\x00\x00",
        b"\x07\x00\x00\x00\xee\x01\x00",
        b"\x11\x00\x00\x00\x6e\x01\x00\0\0\0\0\x01\0\0\0\xff\xff",
        b"\x17\x00\x00\x00\x76\x01\x00\0\0\0\0\0\0\0\0\0\0\0\0\xff\xff\xff\xff",
    ];
    for frame in frames {
        let mut raw = Raw::linux(&server, 0);
        raw.create("f", 0o644).ok();
        raw.stream.write_all(frame).unwrap();
        assert!(raw.is_closed());
        assert_eq!(bystander.stat(ROOT).nlink, 2);
    }
    let mut early = Raw::connect(&server);
    early.send(&[(1, Request::Clunk { fid: ROOT })]);
    assert!(early.is_closed());
    eventually("their fids are gone", || server.metric("granta_fids") == 1.0);
    assert_eq!(server.metric("granta_protocol_errors_total"), 7.0);
}

#[test]
fn walks_are_as_v9fs_needs_them() {
    let server = Server::new();
    let mut raw = Raw::linux(&server, 0);
    raw.mkdir("d", 0o755);
    let open = raw.create("d/f", 0o644).unwrap();
    let walk =
        |fid, newfid, names: &[&'static [u8]]| Request::Walk { fid, newfid, names: names.into() };
    let Reply::Walk { qids } = raw.ok(walk(ROOT, Fid(90), &[b"d", b"absent"])) else { panic!() };
    assert_eq!(qids.len(), 1);
    assert_eq!(raw.call(Request::Clunk { fid: Fid(90) }), refusal(Errno::BADF));
    assert_eq!(raw.call(walk(ROOT, Fid(90), &[b"absent"])), refusal(Errno::NOENT));
    assert_eq!(raw.call(walk(ROOT, Fid(90), &[&b"."[..]; 17])), refusal(Errno::TOOBIG));
    assert_eq!(raw.call(walk(open, Fid(90), &[b"x"])), refusal(Errno::NOTDIR));
    raw.ok(walk(open, Fid(90), &[]));
    let directory = raw.open("d", open_flag::DIRECTORY).unwrap();
    raw.ok(walk(directory, Fid(91), &[b".."]));
    raw.ok(walk(Fid(91), Fid(91), &[b"d", b"f"]));
    assert_eq!(raw.stat(Fid(91)).mode, 0o100644);
    for name in [&b""[..], b"a/b", b"a\0", b".", b"..", b".granta"] {
        assert!(raw.call(Request::Mkdir { dfid: ROOT, name, mode: 0o755, gid: 0 }).is_err());
    }
    raw.ok(Request::Mkdir { dfid: ROOT, name: b"\xff\xfe", mode: 0o755, gid: 0 });
    raw.ok(walk(ROOT, Fid(92), &[b"\xff\xfe"]));
}

#[test]
fn fids_survive_rename_and_unlink_and_know_their_edge() {
    let server = Server::new();
    let mut raw = Raw::linux(&server, 0);
    raw.mkdir("d", 0o755);
    let (file, directory) = (raw.create("a", 0o444).unwrap(), raw.walk("d"));
    raw.ok(Request::Link { dfid: ROOT, fid: file, name: b"b" });
    let (b, stale) = (raw.walk("b"), raw.walk("b"));
    raw.ok(Request::Renameat {
        old_dfid: ROOT,
        old_name: b"b",
        new_dfid: directory,
        new_name: b"c",
    });
    raw.ok(Request::Remove { fid: b });
    assert!(raw.try_walk("d/c").is_err() && raw.try_walk("a").is_ok());
    assert_eq!(raw.call(Request::Remove { fid: stale }), refusal(Errno::NOENT));
    assert_eq!(raw.call(Request::Clunk { fid: stale }), refusal(Errno::BADF));
    raw.ok(Request::Unlinkat { dfid: ROOT, name: b"a", flags: 0 });
    raw.write(file, 0, b"still here").unwrap();
    assert_eq!((raw.read(file, 0, 100), raw.stat(file).nlink), (&b"still here"[..], 0));
}

#[test]
fn qids_and_sizes_suit_the_clients() {
    let server = Server::new();
    let mut raw = Raw::attached(&server, b"9P2000.L", 8192, "", Some(0));
    let file = raw.create("f", 0o644).unwrap();
    let before = qid(&mut raw, "f");
    (0..4).for_each(|part| drop(raw.write(file, part * 8000, &[1; 8000]).unwrap()));
    assert!(qid(&mut raw, "f") == before && before.version != 0);
    assert_eq!(raw.read(file, 0, u32::MAX).len(), 8192 - 11);
    server.granta(&["preserve", "/", "stub"]);
    let paths = [
        "",
        "f",
        "stub",
        ".granta",
        ".granta/ctl",
        ".granta/via",
        ".granta/status",
        ".granta/why/f",
    ];
    let qids: std::collections::BTreeSet<_> = paths.map(|path| qid(&mut raw, path).path).into();
    assert!(qids.len() == paths.len() && qids.iter().all(|path| *path < 1 << 56));
    assert_eq!(qid(&mut raw, ".granta/ctl").version, 0);

    // A fid that was opened to append is still written where the client says.
    let fid = raw.walk("f");
    assert!(matches!(
        raw.ok(Request::Lopen { fid, flags: open_flag::WRITE | open_flag::APPEND }),
        Reply::Lopen { iounit: 0, .. }
    ));
    raw.write(fid, 1, b"x").unwrap();
    assert_eq!((raw.read(file, 0, 3), raw.stat(file).size), (&b"\x01x\x01"[..], 32000));
    assert_eq!(raw.call(Request::Read { fid, offset: 0, count: 1 }), refusal(Errno::BADF));
    for offset in [i64::MAX as u64, 1 << 63, u64::MAX] {
        assert_eq!(raw.write(file, offset, b"xy"), refusal(Errno::FBIG));
        assert_eq!(raw.read(file, offset, 100), b"");
    }
}

#[test]
fn creating_what_exists_fails_only_with_excl() {
    let server = Server::new();
    server.put("f", b"old");
    let mut raw = Raw::linux(&server, 0);
    assert_eq!(raw.create("f", 0o644), Err("File exists".into()));
    for (flags, size) in [(open_flag::WRITE, 3), (open_flag::WRITE | open_flag::TRUNC, 0)] {
        let fid = raw.walk("");
        raw.ok(Request::Lcreate { fid, name: b"f", flags, mode: 0o600, gid: 0 });
        assert_eq!(raw.stat(fid).size, size);
    }
}

#[test]
fn a_listing_survives_changes_between_its_reads() {
    let server = Server::new();
    let mut raw = Raw::linux(&server, 0);
    raw.mkdir("sub", 0o755);
    (0..300).for_each(|n| drop(raw.create(&format!("f{n}"), 0o644)));
    let (fid, mut offset, mut seen) = (raw.open("", 0).unwrap(), 0, Vec::new());
    assert_eq!(raw.call(Request::Readdir { fid, offset, count: 10 }), refusal(Errno::INVAL));
    while let Reply::Readdir { data: Data(mut bytes @ [_, ..]) } =
        raw.ok(Request::Readdir { fid, offset, count: 200 })
    {
        while !bytes.is_empty() {
            let entry = DirEntry::take(&mut bytes).unwrap();
            offset = entry.offset;
            seen.push((String::from_utf8_lossy(entry.name).into_owned(), entry.kind));
        }
        // Remove the entry that the cookie names, and replace one as an editor would.
        let last = seen.last().unwrap().0.clone();
        if last != "f1" {
            raw.ok(Request::Unlinkat { dfid: ROOT, name: last.as_bytes(), flags: 0 });
        }
        raw.create("sub/draft", 0o644).unwrap();
        let sub = raw.walk("sub");
        raw.ok(Request::Renameat {
            old_dfid: sub,
            old_name: b"draft",
            new_dfid: ROOT,
            new_name: b"f1",
        });
    }
    let directories = [".", "..", "sub"].map(|name| (name.to_owned(), 4));
    assert_eq!(
        seen,
        directories.into_iter().chain((0..300).map(|n| (format!("f{n}"), 8))).collect::<Vec<_>>()
    );
}

#[test]
fn xattrs_may_exceed_msize_and_commit_at_the_clunk() {
    let server = Server::new();
    let mut raw = Raw::attached(&server, b"9P2000.L", 8192, "", Some(0));
    let value = noise(65536, 1);
    raw.set_xattr("", "user.big", &value, xattr_flag::CREATE).unwrap();
    raw.set_xattr("", "user.empty", b"", 0).unwrap();
    assert!(raw.get_xattr("", "user.big").unwrap() == value);
    assert_eq!(raw.get_xattr("", "").unwrap(), b"user.big\0user.empty\0");
    assert_eq!(raw.set_xattr("", "user.big", b"x", xattr_flag::CREATE), refusal(Errno::EXIST));
    assert_eq!(raw.set_xattr("", "user.new", b"x", xattr_flag::REPLACE), refusal(Errno::NODATA));
    assert_eq!(raw.set_xattr("", "user.huge", &noise(65537, 1), 0), refusal(Errno::TOOBIG));
    assert_eq!(raw.set_xattr("", "other.x", b"x", 0), refusal(Errno::OPNOTSUPP));
    assert_eq!(raw.get_xattr("", "system.posix_acl_access"), Err("No data available".into()));

    let fid = raw.walk("");
    raw.ok(Request::Xattrcreate { fid, name: b"user.big", size: 10, flags: 0 });
    raw.write(fid, 0, b"short").unwrap();
    assert_eq!(raw.call(Request::Clunk { fid }), refusal(Errno::INVAL));
    assert!(raw.get_xattr("", "user.big").unwrap() == value);
    raw.set_xattr("", "user.big", b"", xattr_flag::REPLACE).unwrap();
    assert_eq!(raw.get_xattr("", "").unwrap(), b"user.empty\0");
    let fills = (0..33).map(|n| raw.set_xattr("", &format!("user.{n}"), &value, 0));
    assert_eq!(fills.last().unwrap(), refusal(Errno::NOSPC));
}

const GRANTED: Answer = Ok(Reply::Lock { status: locks::SUCCESS });
const BLOCKED: Answer = Ok(Reply::Lock { status: locks::BLOCKED });

fn contenders(server: &Server) -> [(Raw, Fid); 2] {
    server.put("f", b"");
    [(); 2].map(|()| {
        let mut raw = Raw::linux(server, 0);
        let fid = raw.open("f", open_flag::READ_WRITE).unwrap();
        (raw, fid)
    })
}

#[test]
fn locks_split_merge_and_conflict() {
    let server = Server::new();
    let [(mut a, fa), (mut b, fb)] = contenders(&server);
    assert_eq!(a.call(lock(fa, locks::WRITE, 0, 0, 10)), GRANTED);
    assert_eq!(a.call(lock(fa, locks::WRITE, 0, 10, 0)), GRANTED);
    let Request::Lock { lock: query, .. } = lock(fb, 0, 0, 5, 1) else { panic!() };
    let holder = |b: &mut Raw| b.ok(Request::Getlock { fid: fb, kind: locks::UNLOCK, lock: query });
    assert_eq!(
        holder(&mut b),
        Reply::Getlock { kind: locks::WRITE, lock: Lock { start: 0, length: 0, ..query } }
    );
    assert_eq!(a.call(lock(fa, locks::READ, 0, 4, 4)), GRANTED);
    assert_eq!(
        holder(&mut b),
        Reply::Getlock { kind: locks::READ, lock: Lock { start: 4, length: 4, ..query } }
    );
    assert_eq!(b.call(lock(fb, locks::READ, 0, 4, 4)), GRANTED);
    assert_eq!(b.call(lock(fb, locks::READ, 0, 4, 5)), BLOCKED);
    assert_eq!(a.call(lock(fa, locks::WRITE, 0, 7, 1)), BLOCKED);
    assert_eq!(a.call(lock(fa, locks::UNLOCK, 0, 100, 1)), GRANTED);
    assert_eq!(b.call(lock(fb, locks::WRITE, 0, 100, 1)), GRANTED);
    assert_eq!(b.call(lock(fb, locks::WRITE, 0, 101, 1)), BLOCKED);
    assert_eq!(b.call(lock(fb, locks::WRITE, 0, u64::MAX, 2)), refusal(Errno::INVAL));
    a.ok(Request::Clunk { fid: fa });
    assert_eq!(b.call(lock(fb, locks::WRITE, 0, 0, 0)), GRANTED);
}

#[test]
fn a_waiting_request_delays_no_other_and_is_never_answered_after_its_flush() {
    let server = Server::new();
    let [(mut a, fa), (mut b, fb)] = contenders(&server);
    a.ok(lock(fa, locks::WRITE, 0, 0, 0));
    let wait = |start| lock(fb, locks::WRITE, locks::FLAG_BLOCK, start, 1);
    b.send(&[(10, wait(0)), (11, wait(1))]);
    assert_eq!(b.stat(fb).size, 0);
    assert_eq!(b.ok(Request::Flush { oldtag: granta_wire::Tag(10) }), Reply::Flush {});
    assert_eq!(b.ok(Request::Flush { oldtag: granta_wire::Tag(999) }), Reply::Flush {});
    drop(a);
    assert_eq!(b.await_lock(11, &wait(1)), (11, GRANTED));
    assert_eq!(b.stat(fb).size, 0);
    let mut c = Raw::linux(&server, 0);
    let fc = c.open("f", open_flag::WRITE).unwrap();
    assert_eq!(
        (c.call(lock(fc, locks::WRITE, 0, 0, 1)), c.call(lock(fc, locks::WRITE, 0, 1, 1))),
        (GRANTED, BLOCKED)
    );
}

#[test]
fn a_request_that_took_effect_is_answered_before_its_flush() {
    let server = Server::new();
    server.put("f", b"");
    let mut raw = Raw::linux(&server, 0);
    let fid = raw.open("f", open_flag::WRITE | open_flag::SYNC).unwrap();
    let flush = |tag| Request::Flush { oldtag: granta_wire::Tag(tag) };
    for _ in 0..50 {
        raw.send(&[
            (5, Request::Write { fid, offset: 0, data: Data(b"x") }),
            (6, flush(5)),
            (7, flush(6)),
        ]);
        let replies = [raw.receive(), raw.receive(), raw.receive()];
        assert_eq!(
            replies,
            [
                (5, Ok(Reply::Write { count: 1 })),
                (6, Ok(Reply::Flush {})),
                (7, Ok(Reply::Flush {}))
            ]
        );
    }
}

#[test]
fn a_second_version_ends_every_request_fid_and_lock() {
    let mut server = Server::new();
    let [(mut a, fa), (mut b, fb)] = contenders(&server);
    a.ok(lock(fa, locks::WRITE, 0, 0, 1));
    b.ok(lock(fb, locks::WRITE, 0, 1, 1));
    b.send(&[(10, lock(fb, locks::WRITE, locks::FLAG_BLOCK, 0, 1))]);
    b.ok(Request::Version { msize: 8192, version: b"9P2000.L" });
    assert_eq!(a.call(lock(fa, locks::WRITE, 0, 1, 1)), GRANTED);
    a.ok(lock(fa, locks::UNLOCK, 0, 0, 0));
    assert_eq!(b.call(Request::Clunk { fid: ROOT }), refusal(Errno::BADF));
    eventually("only the first client has fids", || server.metric("granta_fids") == 2.0);
}

#[test]
fn times_keep_their_nanoseconds_over_the_whole_signed_range() {
    use granta_wire::{SetAttr, SetAttrMask as Mask, Time};
    let mut server = Server::new();
    let valid = Mask::ATIME | Mask::ATIME_SET | Mask::MTIME | Mask::MTIME_SET;
    for (early, late) in [(i64::MIN, i64::MAX), (-1, 1_000_000_000)] {
        let atime = Time { sec: early.cast_unsigned(), nsec: 1 };
        let mtime = Time { sec: late.cast_unsigned(), nsec: 999_999_999 };
        let mut raw = Raw::linux(&server, 0);
        raw.ok(Request::Setattr {
            fid: ROOT,
            valid,
            attr: SetAttr { mode: 0, uid: 0, gid: 0, size: 0, atime, mtime },
        });
        raw.ok(Request::Fsync { fid: ROOT, datasync: None });
        server.crash_and_restart();
        let stat = Raw::linux(&server, 0).stat(ROOT);
        assert_eq!((stat.atime, stat.mtime), (atime, mtime));
    }
}

#[test]
fn a_tawait_that_arrives_late_takes_no_notices() {
    let (server, key) = (Server::new(), [7; 16]);
    let [mut session, mut old, mut new] = [(); 3].map(|()| Raw::linux(&server, 0));
    session.ok(Request::Begin { fid: ROOT, key });
    new.ok(Request::Await { key });
    assert_eq!(old.call(Request::Await { key }), refusal(Errno::STALE));
    new.ok(Request::Await { key });
}
