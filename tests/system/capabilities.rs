//! What a capability leads to, and the life of its grant.

use crate::{harness::*, raw::*, tenant::*};
use granta_wire::{
    Dialect, Errno, Fid, lock as locking,
    message::{Reply, Request},
    open_flag, plain_mode, strerror,
};
use serde_json::{Value, json};

/// `/t` is the tenant's. It has been lent `/private/lent`, and shares one file.
fn landlord() -> Server {
    let server = Server::listening();
    server.granta(&["mkdir", "-p", "t/d"]);
    server.granta(&["mkdir", "-p", "private/lent/inner"]);
    server.put("private/secret", b"secret");
    server.put("private/lent/f", b"lent");
    server.put("t/f", b"own");
    server.granta(&["preserve", "private/lent", "t/lent"]);
    server.granta(&["preserve", "t/f", "private/alias"]);
    server
}

fn error<T>(outcome: Result<T, String>) -> String {
    outcome.err().expect("it should have been refused")
}

fn last_qid(raw: &mut Raw, fid: Fid, path: &str) -> Option<u64> {
    let (newfid, names) = (raw.new_fid(), Vec::from_iter(path.split('/').map(str::as_bytes)));
    let count = names.len();
    let Ok(Reply::Walk { qids }) = raw.call(Request::Walk { fid, newfid, names }) else {
        return None;
    };
    qids.get(count - 1).map(|qid| qid.path)
}

#[test]
fn no_walk_leads_out() {
    let mut server = landlord();
    let capability = server.grant("t", "rwg", &[]);
    let mut raw = Raw::tenant(&mut server, &capability);
    let [top, lent] =
        ["t", "private/lent"].map(|path| server.json(&["stat", path])["inode"].as_u64());
    for path in ["..", "d/../../..", ".granta/../..", ".granta/via/../../.."] {
        assert_eq!(last_qid(&mut raw, ROOT, path), top, "{path}");
    }
    assert_eq!(last_qid(&mut raw, ROOT, ".granta/via/lent/inner/../../.."), lent);
    for path in ["/private/secret", "../private/secret", "lent/../secret", "#2", "2"] {
        assert_eq!(
            error(raw.command("", &format!("preserve {path} x"))),
            strerror(Errno::NOENT),
            "{path}"
        );
        assert_eq!(
            error(raw.command(".granta/via/lent", &format!("grant {path} r"))),
            strerror(Errno::NOENT)
        );
        assert_eq!(raw.attach(Fid(99), &format!("{capability}/{path}"), 0), refusal(Errno::NOENT));
    }
    assert_eq!(error(raw.command("", "rehome lent")), strerror(Errno::XDEV));
    assert_eq!(error(raw.open(".granta/status", open_flag::READ)), strerror(Errno::ACCESS));

    // What the administrator moves away stays open, but is no way out.
    server.put("t/g", b"");
    let (directory, file, listing) = (raw.walk("d"), raw.walk("g"), raw.open("d", 0).unwrap());
    let mut admin = Raw::linux(&server, 0);
    let (old_dfid, new_dfid) = (admin.walk("t"), admin.walk("private"));
    for name in [b"d", b"g"] {
        admin.ok(Request::Renameat { old_dfid, old_name: name, new_dfid, new_name: name });
    }
    assert_eq!(last_qid(&mut raw, directory, ".."), None);
    let Reply::Readdir { data } = raw.ok(Request::Readdir { fid: listing, offset: 0, count: 99 })
    else {
        panic!()
    };
    assert_eq!(data.0[..13], data.0[25..38], "`..` is listed as the directory itself");
    assert_eq!(
        raw.call(Request::Rename { fid: file, dfid: ROOT, name: b"back" }),
        refusal(Errno::NOENT)
    );
    assert_eq!(raw.call(Request::Remove { fid: directory }), refusal(Errno::NOENT));
    assert_eq!(server.granta(&["ls", "private"]), "alias\nd\ng\nlent\nsecret\n");
}

#[test]
fn why_shows_only_the_granted_graph() {
    let mut server = landlord();
    let capability = server.grant("t", "r", &[]);
    for (path, edges) in [("f", json!(["/f"])), ("lent", json!(["/lent"])), ("/", json!([]))] {
        let why: Value =
            serde_json::from_str(&server.granta_with(&capability, &["--json", "why", path]))
                .unwrap();
        assert_eq!(
            Value::from_iter(
                why["edges"].as_array().unwrap().iter().map(|edge| edge["path"].clone())
            ),
            edges
        );
        assert_eq!(why["edge_count"], edges.as_array().unwrap().len());
    }
    assert!(!server.granta_with(&capability, &["why", "lent/f"]).contains("private"));
    assert_eq!(server.json(&["why", "t/f"])["edge_count"], 2);
}

#[test]
fn no_edge_crosses_between_attaches_or_users() {
    let mut server = landlord();
    let (own, other) = (server.grant("t", "rw", &[]), server.grant("private", "rw", &[]));
    let readable = server.grant("private", "r", &[]);
    let mut raw = Raw::tenant(&mut server, &own);
    for (aname, uid, name) in [(&other, 0, "secret"), (&readable, 0, "secret"), (&own, 1, "f")] {
        let (there, fid, name) = (raw.new_fid(), raw.new_fid(), name.as_bytes());
        raw.attach(there, aname, uid).unwrap();
        raw.ok(Request::Walk { fid: there, newfid: fid, names: vec![name] });
        let mine = raw.walk("f");
        for request in [
            Request::Link { dfid: ROOT, fid, name: b"x" },
            Request::Link { dfid: there, fid: mine, name: b"x" },
            Request::Rename { fid, dfid: ROOT, name: b"x" },
            Request::Rename { fid: mine, dfid: there, name: b"x" },
            Request::Renameat { old_dfid: there, old_name: name, new_dfid: ROOT, new_name: b"x" },
            Request::Renameat { old_dfid: ROOT, old_name: b"f", new_dfid: there, new_name: b"x" },
        ] {
            assert_eq!(raw.call(request), refusal(Errno::XDEV));
        }
    }
    // What has been lent by a plain edge is part of the same graph.
    let old_dfid = raw.walk(".granta/via/lent");
    raw.ok(Request::Renameat { old_dfid, old_name: b"f", new_dfid: ROOT, new_name: b"moved" });
}

#[test]
fn an_edge_from_a_capability_gives_no_more_and_dies_with_its_grant() {
    let mut server = landlord();
    let (own, readable) = (server.grant("t", "rwg", &[]), server.grant("private", "r", &[]));
    let (file, writable) =
        (server.grant("private/secret", "rg", &[]), server.grant("private", "rw", &[]));
    for (capability, name) in [(&readable, "ro"), (&file, "file"), (&writable, "rw")] {
        server.granta_with(&own, &["preserve", capability, name]);
    }
    server.crash_and_restart();
    for path in ["ro/secret", "ro/../secret", "file"] {
        assert_eq!(server.granta_with(&own, &["cat", path]), "secret");
    }
    assert_eq!(server.granta_with(&file, &["cat", "/"]), "secret");
    server.granta_with(&own, &["mkdir", "rw/made"]);
    server.refused_with(&own, &["mkdir", "ro/x"], "Read-only");
    server.refused(&["mkdir", "t/ro/x"], "Read-only");
    server.refused_with(&own, &["delete", "ro/secret"], "Read-only");
    server.refused_with(&own, &["preserve", "ro/secret", "x"], "cross-device");
    server.refused_with(&own, &["preserve", "ro", "x"], "cross-device");
    server.refused_with(&own, &["rehome", "ro"], "cross-device");
    server.refused_with(&own, &["grant", "ro", "--rights", "r"], "lacks the right");
    server.refused_with(&own, &["grant", "file", "--rights", "rw"], "more rights");
    let view = server.grant("t", "r", &[]);
    server.refused_with(&view, &["mkdir", "rw/x"], "Read-only");
    let derived = server.granta_with(&own, &["grant", "file", "--rights", "r"]);

    let mut raw = Raw::tenant(&mut server, &own);
    assert_eq!(error(raw.open(".granta/via/file", open_flag::WRITE)), strerror(Errno::ROFS));
    let (fid, stub) = (raw.open(".granta/via/ro/secret", open_flag::READ).unwrap(), raw.walk("ro"));
    raw.ok(Request::Link { dfid: ROOT, fid: stub, name: b"copy" });
    raw.ok(Request::Rename { fid: stub, dfid: ROOT, name: b"renamed" });
    server.refused_with(&own, &["mkdir", "copy/x"], "Read-only");
    server.granta(&["revoke", &readable]);
    assert_eq!(raw.call(Request::Read { fid, offset: 0, count: 9 }), refusal(Errno::KEYREVOKED));
    assert!(raw.try_walk(".granta/via/copy").is_err());
    server.granta(&["revoke", &file]);
    server.refused_with(&derived, &["cat", "/"], "revoked");
    eventually("the dead edges are gone", || server.granta(&["ls", "t"]) == "d\nf\nlent\nrw\n");
    server.stop_and_check();
}

#[test]
fn grants_narrow_last_and_fall_with_their_parents() {
    let mut server = landlord();
    let parent = server.grant("t", "rwg", &["--expires", "1h"]);
    let child = server.granta_with(&parent, &["grant", "d", "--rights", "rg", "--expires", "30d"]);
    let grandchild = server.granta_with(&child, &["grant", "/", "--rights", "r"]);
    let sibling = server.grant("t", "rg", &[]);
    server.grant("private", "r", &["--out", "key"]);
    assert_eq!(server.shell("stat -c %a key; wc -l <key"), "600\n1\n");
    server.refused(&["grant", "t", "--rights", "r", "--out", "key"], "File exists");
    server.crash_and_restart();

    let grants = server.json(&["grants", "t"]);
    let column = |field: &str| {
        Value::from_iter(grants.as_array().unwrap().iter().map(|grant| grant[field].clone()))
    };
    assert_eq!(
        (column("path"), column("rights")),
        (json!(["/t", "/t/d", "/t/d", "/t"]), json!(["rwg", "rg", "r", "rg"]))
    );
    assert_eq!(
        (&grants[2]["expires"], &grants[2]["parent"]),
        (&grants[0]["expires"], &grants[1]["id"])
    );
    assert_eq!(server.granta(&["grants"]).lines().count(), 5);
    assert_eq!(server.granta_with(&parent, &["grants"]).lines().count(), 2);
    assert_eq!(server.granta_with(&sibling, &["grants"]), "");
    server.refused_with(&child, &["grant", "/", "--rights", "rw"], "more rights");
    for (holder, victim) in [(&child, &parent), (&child, &child), (&sibling, &child)] {
        server.refused_with(holder, &["revoke", victim], "yours to revoke");
    }

    let mut raw = Raw::tenant(&mut server, &grandchild);
    server.granta(&["revoke", &grants[0]["id"].to_string()]);
    assert_eq!(error(raw.try_walk("")), strerror(Errno::KEYREVOKED));
    server.crash_and_restart();
    server.refused_with(&grandchild, &["ls"], "revoked");
    assert_eq!(server.granta(&["grants", "t"]).lines().count(), 1);
    let mut deep = sibling;
    (0..16).for_each(|_| deep = server.granta_with(&deep, &["grant", "/", "--rights", "rg"]));
    server.refused_with(&deep, &["grant", "/", "--rights", "r"], "too many grants");
    server.stop_and_check();
}

#[test]
fn an_ended_grant_lets_go_of_locks_and_objects() {
    let mut server = landlord();
    let (capability, objects) = (server.grant("t", "rw", &[]), server.status("objects"));
    let (mut raw, mut admin) = (Raw::tenant(&mut server, &capability), Raw::linux(&server, 0));
    let (fid, wanted) = (
        raw.open("f", open_flag::READ_WRITE).unwrap(),
        admin.open("t/f", open_flag::WRITE).unwrap(),
    );
    raw.ok(lock(fid, locking::WRITE, 0, 0, 0));
    let orphan = raw.create("orphan", 0o644).unwrap();
    raw.write(orphan, 0, &[1; 60_000]).unwrap();
    raw.ok(Request::Unlinkat { dfid: ROOT, name: b"orphan", flags: 0 });
    let mut plain = Raw::remote(&mut server, Dialect::Plain);
    plain.attach(ROOT, &capability, 0).unwrap();
    let doomed = plain.walk("f");
    plain.ok(Request::Open { fid: doomed, mode: plain_mode::RCLOSE });
    // The tenant stops reading, with replies on their way.
    raw.send(&Vec::from_iter(
        (0..1000).map(|tag| (tag, Request::Read { fid: orphan, offset: 0, count: 60_000 })),
    ));
    admin.send(&[(5, lock(wanted, locking::WRITE, locking::FLAG_BLOCK, 0, 0))]);

    server.granta(&["revoke", &capability]);
    let (blocking, got) = (
        lock(wanted, locking::WRITE, locking::FLAG_BLOCK, 0, 0),
        Ok(Reply::Lock { status: locking::SUCCESS }),
    );
    if admin.receive().1 != got {
        eventually("the lock is free", || admin.call(blocking.clone()) == got);
    }
    drop(plain);
    eventually("the orphan is freed", || server.status("objects") == objects);
    assert_eq!(server.cat("t/f"), b"own");
}

#[test]
fn a_grant_keeps_nothing_alive_but_can_save_it() {
    let mut server = Server::listening();
    let [lost, saved] = ["lost", "saved"].map(|name| {
        server.granta(&["mkdir", name]);
        server.put(&format!("{name}/f"), b"data");
        server.granta(&["preserve", name, &format!("{name}/self")]);
        let capability = server.grant(name, "r", &[]);
        server.granta(&["delete", name]);
        capability
    });
    server.granta(&["preserve", &saved, "back"]);
    server.collect();
    assert_eq!((server.cat("back/f"), server.status("objects")), (b"data".into(), 3));
    server.refused_with(&lost, &["ls"], "reclaimed");
    server.refused(&["preserve", &lost, "x"], "reclaimed");
    server.stop_and_check();
}

#[test]
fn a_ticket_serves_one_connection_once() {
    let mut server = landlord();
    let [first, second] = [(); 2].map(|()| server.grant("t", "rw", &["--ticket"]));
    server.refused(&["grant", "t", "--rights", "rg", "--ticket"], "cannot have");
    server.refused(&["preserve", &first, "x"], "ticket");
    let mut raw = Raw::tenant(&mut server, &first);
    raw.attach(Fid(50), &first, 1).unwrap();
    raw.ok(Request::Version { msize: 8192, version: b"9P2000.L" });
    server.refused_with(&first, &["ls"], "has been used");
    raw.attach(ROOT, &first, 0).unwrap();
    assert_eq!(server.json(&["grants"])[0]["ticket"], "used");
    drop(raw);
    eventually("the ticket is gone", || server.granta(&["grants"]).lines().count() == 1);
    server.refused_with(&first, &["ls"], "has been used");

    let _raw = Raw::tenant(&mut server, &second);
    server.crash_and_restart();
    server.refused_with(&second, &["ls"], "has been used");
}

#[test]
fn a_grant_can_make_everyone_one_user() {
    let mut server = landlord();
    let mut admin = Raw::linux(&server, 0);
    admin.mkdir("open", 0o777);
    admin.create("open/private", 0o600).unwrap();
    let mapped = server.grant("open", "rwg", &["--uid", "54321"]);
    let mut raw = Raw::tenant(&mut server, &mapped);
    let fid = raw.walk("");
    raw.ok(Request::Lcreate { fid, name: b"f", flags: open_flag::WRITE, mode: 0o2755, gid: 0 });
    assert_eq!((raw.stat(fid).uid, raw.stat(fid).gid), (54321, 65534));
    assert_eq!(error(raw.command("", "grant . r uid=0")), strerror(Errno::PERM));

    // Nor does an ordinary user of a trusted mount become root by way of a grant.
    let mut user = Raw::linux(&server, 54322);
    for made in [raw.command("", "grant . rw"), user.command("open", "grant . rw")] {
        let mut holder = Raw::tenant(&mut server, made.unwrap()["capability"].as_str().unwrap());
        assert_eq!(error(holder.open("private", open_flag::READ)), strerror(Errno::ACCESS));
    }
    assert_eq!(error(user.command("", &format!("revoke {mapped}"))), strerror(Errno::NOENT));
    assert_eq!(user.command("", "grants .").unwrap()["grants"].as_array().unwrap().len(), 1);
}

#[test]
fn no_message_shows_a_capability() {
    let mut server = landlord();
    let capability = server.grant("t", "rwg", &[]);
    let (wrong, mut said) = (altered(&capability, 9), String::new());
    for word in [&capability, &wrong, &capability[..70]] {
        for args in [
            &["cat", word][..],
            &[word],
            &["grow", word],
            &["--cap-file", word, "ls"],
            &["--server", word, "ls"],
            &["preserve", word, "t"],
            &["revoke", word, word],
        ] {
            let output = server.command(GRANTA, args).output().unwrap();
            assert!(!output.status.success() && !output.stderr.is_empty());
            said += &String::from_utf8_lossy(&output.stderr);
        }
        let mut raw = Raw::tenant(&mut server, &capability);
        for command in [
            word.into(),
            format!("grow {word}"),
            format!("grant . {word}"),
            format!("revoke {word}"),
        ] {
            let ctl = raw.control("").unwrap();
            said += &error(raw.write(ctl, 0, command.as_bytes()));
            said += str::from_utf8(raw.read(ctl, 0, 999)).unwrap();
        }
        said += &format!("{:?}", raw.attach(Fid(77), word, 0));
    }
    said += &(server.process().log()
        + &server.process().metrics()
        + &server.granta(&["--json", "grants"]));
    assert!(!said.contains(&capability[55..70]), "{said}");
}
