//! Edges between servers, and what passes over them.

use super::*;
use crate::raw::*;
use granta_wire::{
    Errno, Fid, lock as locking,
    message::{Reply, Request},
    open_flag, plain_mode,
};
use std::time::{Duration, Instant};

const B: &str = ".granta/via/b";

fn chain() -> Cluster {
    let cluster = Cluster::new();
    for server in &cluster.servers {
        server.granta(&["mkdir", "d"]);
    }
    cluster.link(0, "b", 1, "d");
    cluster.link(1, "d/c", 2, "d");
    cluster
}

#[test]
fn a_client_of_one_member_uses_the_others_in_both_dialects() {
    need_etcd!();
    let mut cluster = chain();
    let [a, b, c] = &cluster.servers;
    let data = noise(3 * MIB, 1);
    for path in ["d/f", "b/f", "b/c/f"] {
        a.put(path, &data);
    }
    assert!(c.cat("d/f") == data && a.cat("b/c/f") == data);
    let inodes = ["d", "d/f", "b/.granta/..", "b/f", "b/c/.granta/..", "b/c/f"]
        .map(|path| a.json(&["stat", path])["inode"].as_u64().unwrap());
    assert!(
        inodes.iter().all(|inode| *inode < 1 << 56)
            && std::collections::BTreeSet::from(inodes).len() == 6,
        "{inodes:?}"
    );

    let mut raw = a.raw();
    let [here, there, further] = ["d", B, ".granta/via/b/.granta/via/c"].map(|path| raw.walk(path));
    let mut rename = |old_dfid, new_dfid| {
        raw.call(Request::Renameat { old_dfid, old_name: b"f", new_dfid, new_name: b"g" })
    };
    for (from, to) in [(here, there), (there, here), (there, further), (further, there)] {
        assert_eq!(rename(from, to), refusal(Errno::XDEV));
    }
    assert!(rename(further, further).is_ok() && c.names("d") == ["g"]);
    raw.set_xattr(&format!("{B}/f"), "user.x", b"value", 0).unwrap();
    assert_eq!(b.raw().get_xattr("d/f", "user.x").unwrap(), b"value");
    assert_eq!(raw.try_walk(&format!("{B}/absent")), Err("short walk".into()));
    assert_eq!(raw.load(&format!("{B}/../../d/f")).map(drop), Err("short walk".into()));

    let mut plain = Raw::plain(a, "root");
    let fid = plain.walk(".granta/via/b/.granta/via/c");
    plain.ok(Request::Create { fid, name: b"plain", perm: 0o644, mode: plain_mode::WRITE });
    plain.write(fid, 0, b"nine").unwrap();
    plain.ok(Request::Clunk { fid });
    let fid = plain.walk(B);
    assert_eq!(plain.call(Request::Open { fid, mode: plain_mode::WRITE }), refusal(Errno::ISDIR));
    assert_eq!(c.text("d/plain"), "nine");

    raw.attach(Fid(99), "/b/c", 0).unwrap();
    raw.ok(Request::Mkdir { dfid: Fid(99), name: b"attached", mode: 0o755, gid: 0 });
    a.shell("granta class b/c/attached scratch; granta clone b/c/g b/c/h; granta log b/c/h; granta delete b/c/g");
    assert_eq!(c.names("d"), ["attached", "h", "plain"]);
    a.refused(&["preserve", "b/f", "g"], "on another server");
    cluster.stop_and_check();
}

#[test]
fn locks_hold_across_members_and_end_with_their_client() {
    need_etcd!();
    let cluster = chain();
    let ([a, b, _], path) = (&cluster.servers, format!("{B}/f"));
    b.put("d/f", b"");
    let (mut far, mut near, mut waiter) = (a.raw(), b.raw(), a.raw());
    let fids = [far.open(&path, 2), near.open("d/f", 2), waiter.open(&path, 2)].map(Result::unwrap);
    assert_eq!(
        far.ok(lock(fids[0], locking::WRITE, 0, 0, 0)),
        Reply::Lock { status: locking::SUCCESS }
    );
    assert_eq!(
        near.ok(lock(fids[1], locking::READ, 0, 0, 0)),
        Reply::Lock { status: locking::BLOCKED }
    );
    let blocking = || lock(fids[2], locking::WRITE, locking::FLAG_BLOCK, 0, 0);
    waiter.send(&[(5, blocking()), (6, Request::Flush { oldtag: granta_wire::Tag(5) })]);
    assert_eq!(
        [waiter.receive(), waiter.receive()],
        [(5, refusal(Errno::INTR)), (6, Ok(Reply::Flush {}))]
    );
    waiter.send(&[(5, blocking())]);
    waiter.stat(fids[2]);

    // Nor may the writes that it has not closed appear.
    b.granta(&["class", "d/f", "special"]);
    let unclosed = far.open(&path, open_flag::WRITE).unwrap();
    far.write(unclosed, 0, b"half").unwrap();
    drop(far);
    let got = Ok(Reply::Lock { status: locking::SUCCESS });
    if waiter.receive().1 != got {
        eventually("the lock is free", || waiter.call(blocking()) == got);
    }
    assert_eq!(b.text("d/f"), "");
}

#[test]
fn rights_never_grow_on_the_way() {
    need_etcd!();
    let mut cluster = chain();
    let [a, b, c] = &mut cluster.servers;
    c.put("d/f", b"deep");
    c.put("secret", b"outside");
    let [reader, granter, pinned] =
        [a.grant("/", "r", &[]), a.grant("/", "rwg", &[]), a.grant("/", "rw", &["--uid", "7"])];
    assert_eq!(a.granta_with(&reader, &["cat", "b/c/f"]), "deep");
    a.refused_with(&reader, &["mkdir", "b/c/x"], "Read-only");
    a.refused_with(&reader, &["ls", "b/c/.granta/versions"], "Permission denied");
    a.refused_with(&pinned, &["mkdir", "b/c/x"], "Permission denied");
    a.refused_with(&granter, &["grant", "b/c", "--rights", "r"], "lacks the right");
    a.refused(&["cat", "b/c/../secret"], "No such file");
    a.refused(&["dump", "b/c", "--out", "dump"], "only root");
    assert_eq!(Raw::linux(a, 7).save(&format!("{B}/f"), ""), failure(Errno::ACCESS));
    a.granta(&["preserve", &c.grant("d", "r", &[]), "narrow"]);
    a.refused(&["mkdir", "narrow/x"], "Read-only");

    // A revocation on the first server, or on one in between, stops what is open.
    let path = ".granta/via/b/.granta/via/c/f";
    let (mut tenant, mut raw) = (Raw::tenant(a, &reader), a.raw());
    let fids = [tenant.open(path, 0).unwrap(), raw.open(path, 0).unwrap()];
    let read = |raw: &mut Raw, fid| raw.call(Request::Read { fid, offset: 0, count: 9 });
    a.granta(&["revoke", &reader]);
    assert!(
        read(&mut tenant, fids[0]) == refusal(Errno::KEYREVOKED) && read(&mut raw, fids[1]).is_ok()
    );
    b.granta(&["revoke", &b.json(&["grants"])[0]["id"].to_string()]);
    assert_eq!(read(&mut raw, fids[1]), refusal(Errno::KEYREVOKED));
    eventually("the edge leads nowhere", || raw.try_walk(B) == failure(Errno::IDRM));
}

#[test]
fn an_edge_keeps_its_target_and_can_be_removed_while_that_is_down() {
    need_etcd!();
    let mut cluster = chain();
    cluster.servers[2].put("d/f", b"kept");
    cluster.servers[0].granta(&["snapshot", "create", "--local", "alone"]);
    let (capability, then) = (cluster.servers[1].grant("d", "r", &[]), now());
    for place in [1, 2] {
        cluster.servers[place].granta(&["delete", "d"]);
        cluster.servers[place].collect();
        cluster.set_harm(Victim::Server(place), Harm::Kill, true);
        cluster.start(Victim::Server(place));
    }
    assert_eq!(cluster.servers[0].text("b/c/f"), "kept");

    cluster.servers[1].kill();
    cluster.servers[0].refused(&["preserve", &capability, "again"], "member b at");
    cluster.servers[0].granta(&["delete", "b"]);
    cluster.set_harm(Victim::Server(0), Harm::Kill, true);
    [0, 1].into_iter().for_each(|place| cluster.start(Victim::Server(place)));
    cluster.await_objects([3, 2, 2]);
    assert_eq!(cluster.servers[0].text(&format!(".granta/at/{then}/b/c/f")), "kept");
    cluster.servers[0].refused(&["ls", ".granta/snap/alone/b"], "no longer kept");
    cluster.servers[0].refused(&["restore", "/", "--at", &then], "on another server");
    cluster.stop_and_check();
}

#[test]
fn an_export_whose_edge_was_never_made_is_released() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let [a, b, _] = &cluster.servers;
    b.put("f", b"");
    a.hold_at("exported");
    let preserving = a.spawn(GRANTA, &["preserve", &b.grant("f", "r", &[]), "f"]);
    a.await_step("exported");
    b.granta(&["delete", "f"]);
    b.wait_for_reclaiming();
    assert_eq!(b.status("objects"), 3);
    cluster.servers[0].kill();
    assert!(!preserving.join().unwrap().status.success());
    cluster.start(Victim::Server(0));
    cluster.await_objects([2, 2, 2]);
}

#[test]
fn what_needs_a_silent_member_fails_in_time_and_the_rest_goes_on() {
    need_etcd!();
    let mut cluster = chain();
    let mut raw = cluster.servers[0].raw();
    let (directory, file) = (raw.walk(B), raw.create(&format!("{B}/f"), 0o644).unwrap());
    cluster.set_harm(Victim::Server(1), Harm::Freeze, true);
    let started = Instant::now();
    raw.send(&[(9, Request::Statfs { fid: directory })]);
    raw.save("d/local", "works").unwrap();
    assert_eq!(raw.receive(), (9, refusal(Errno::HOSTDOWN)));
    // It is five seconds; the rest allows for a busy machine.
    assert!(started.elapsed() < Duration::from_secs(30));
    cluster.servers[0].refused(&["ls", "b"], "b is down");
    assert!(cluster.servers[0].process().log().contains("member b at"));

    cluster.set_harm(Victim::Server(1), Harm::Kill, true);
    cluster.start(Victim::Server(1));
    raw.ok(Request::Mkdir { dfid: directory, name: b"again", mode: 0o755, gid: 0 });
    assert_eq!(raw.write(file, 0, b"x"), refusal(Errno::IO));
    let sync = Request::Fsync { fid: ROOT, datasync: Some(0) };
    assert_eq!([raw.call(sync.clone()), raw.call(sync)], [refusal(Errno::IO), Ok(Reply::Fsync {})]);
}

#[test]
fn a_member_whose_secret_is_replaced_stays_itself_and_ends_what_it_had_lent() {
    need_etcd!();
    let mut cluster = chain();
    cluster.servers[2].put("d/f", b"far");
    let old = cluster.servers[1].grant("d", "r", &[]);
    let id = cluster.servers[1].text(".granta/id");
    cluster.servers[1].stop();
    assert_eq!(cluster.servers[1].json(&["replace-secret", "image"])["keeps_identity"], true);
    cluster.start(Victim::Server(1));
    cluster.await_health();
    let [a, b, _] = &mut cluster.servers;
    assert_eq!((b.text(".granta/id"), b.text("d/c/f")), (id, "far".into()));
    assert!(Raw::remote(b, granta_wire::Dialect::Linux).attach(ROOT, &old, 0).is_err());
    assert!(!a.command(GRANTA, &["cat", "b/c/f"]).output().unwrap().status.success());
    cluster.link(0, "again", 1, "d");
    assert_eq!(cluster.servers[0].text("again/c/f"), "far");
    cluster.stop_and_check();
}

#[test]
fn compression_is_set_on_the_member_that_has_the_tree_and_moves_with_it() {
    need_etcd!();
    let mut cluster = chain();
    let [a, _, c] = &cluster.servers;
    a.shell("granta mkdir t; granta compress t lz4");
    a.put("t/f", &crate::compression::text(MIB));
    a.granta(&["compress", "t", "--now"]);
    a.granta(&["move", "t", NAMES[2]]);
    eventually("the new member has compressed it", || c.status("saved_bytes") > 0);
    assert_eq!(a.granta(&["compress", "t"]), "lz4\n");
    assert!(a.cat("t/f") == crate::compression::text(MIB));
    cluster.stop_and_check();
}
