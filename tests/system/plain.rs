//! Plain 9P2000: a third-party client, what 9pfuse sends, and Plan 9's own modes.

use crate::{harness::*, raw::*};
use granta_wire::{
    Dir, Errno, Fid, PlainStat, QIdType,
    message::{Reply, Request},
    plain_mode, plain_perm,
};

fn create(raw: &mut Raw, name: &str, perm: u32, mode: u8) -> Fid {
    let fid = raw.walk("");
    raw.ok(Request::Create { fid, name: name.as_bytes(), perm, mode });
    fid
}

fn open(raw: &mut Raw, path: &str, mode: u8) -> Result<Fid, String> {
    let fid = raw.try_walk(path)?;
    raw.call(Request::Open { fid, mode }).map(|_| fid)
}

fn stat(raw: &mut Raw, fid: Fid) -> Dir<'static> {
    let Reply::Stat { stat } = raw.ok(Request::Stat { fid }) else { panic!() };
    stat.0
}

fn wstat(raw: &mut Raw, fid: Fid, dir: Dir<'_>) -> Answer {
    raw.call(Request::Wstat { fid, stat: PlainStat(dir) })
}

#[test]
fn the_ninep_crate_can_use_the_server() {
    use ninep::fs::{Mode, Perm, WStat};
    let server = Server::new();
    let client =
        ninep::sync::client::Client::new_unix_with_explicit_path("root", server.path("socket"), "")
            .unwrap();
    client.create("/", "d", Perm::DIRECTORY | Perm::new(0o755), Mode::READ).unwrap();
    client.clunk_path("/d").ok();
    client.create("/d", "f", Perm::new(0o644), Mode::WRITE).unwrap();
    client.clunk_path("/d/f").ok();
    let data = noise(200_000, 1);
    assert_eq!(client.write("/d/f", 0, &data).unwrap(), data.len());
    client.clunk_path("/d/f").ok();
    assert!(client.read("/d/f").unwrap() == data && server.cat("d/f") == data);
    let stat = client.stat("/d/f").unwrap();
    assert_eq!((stat.n_bytes, &*stat.owner), (200_000, "root"));
    client.write_stat("/d/f", WStat { name: Some("g".into()), ..WStat::commit(stat.qid) }).unwrap();
    assert_eq!(
        client.read_dir("/d").unwrap().into_iter().map(|stat| stat.name).collect::<Vec<_>>(),
        ["g"]
    );
    client.remove("/d/g").unwrap();
    assert_eq!(server.granta(&["ls", "d"]), "");
}

#[test]
fn a_rename_replaces_and_an_empty_wstat_is_a_barrier() {
    let mut server = Server::new();
    server.put("file", b"old");
    let mut raw = Raw::plain(&server, "root");
    let draft = create(&mut raw, "draft", 0o600, plain_mode::WRITE);
    raw.write(draft, 0, b"new").unwrap();
    wstat(&mut raw, draft, Dir { name: b"file", ..Dir::UNCHANGED }).unwrap();
    assert_eq!(stat(&mut raw, draft).name, b"file");
    wstat(&mut raw, draft, Dir::UNCHANGED).unwrap();
    server.crash_and_restart();
    assert_eq!((server.granta(&["ls"]), server.cat("file")), ("file\n".into(), b"new".into()));
}

#[test]
fn errors_are_strerror_and_free_the_fid() {
    let server = Server::new();
    server.granta(&["mkdir", "-p", "d/e"]);
    let mut raw = Raw::plain(&server, "root");
    assert_eq!(raw.try_walk("absent"), Err("No such file or directory".into()));
    let fid = raw.walk("d");
    assert_eq!(raw.call(Request::Remove { fid }), Err("Directory not empty".into()));
    raw.ok(Request::Walk { fid: ROOT, newfid: fid, names: vec![] });
    assert_eq!(
        raw.call(Request::Create { fid, name: b"d", perm: 0o644, mode: 0 }),
        Err("File exists".into())
    );
    assert_eq!(open(&mut raw, "d", plain_mode::WRITE), Err("Is a directory".into()));
    assert!(
        raw.call(Request::Auth { afid: Fid(99), uname: b"root", aname: b"", n_uname: None })
            .is_err()
    );

    // 9pfuse answers access(2) by a trial open.
    server.put("f", b"");
    let mut nobody = Raw::plain(&server, "nobody");
    assert!(open(&mut nobody, "f", plain_mode::READ).is_ok());
    for mode in [plain_mode::WRITE, plain_mode::EXEC, plain_mode::TRUNC, plain_mode::RCLOSE] {
        assert_eq!(open(&mut nobody, "f", mode), Err("Permission denied".into()));
    }
}

#[test]
fn directories_read_as_whole_records_and_links_as_files() {
    let server = Server::new();
    server.shell("mkdir -p t/d && cd t && seq 200 | xargs touch && ln -s somewhere link");
    server.granta(&["put", "t", "/"]);
    server.granta(&["preserve", "d", "stub"]);
    let mut raw = Raw::plain(&server, "root");
    let (fid, mut offset, mut entries) =
        (open(&mut raw, "", plain_mode::READ).unwrap(), 0, Vec::new());
    while let mut bytes @ [_, ..] = raw.read(fid, offset, 1000) {
        offset += bytes.len() as u64;
        while !bytes.is_empty() {
            entries.push(Dir::take_sized(&mut bytes).unwrap());
        }
    }
    assert_eq!(
        entries.iter().map(|entry| entry.name).collect::<std::collections::BTreeSet<_>>().len(),
        203
    );
    assert_eq!(entries.len(), 203);
    assert_eq!(raw.call(Request::Read { fid, offset: 5, count: 1000 }), refusal(Errno::INVAL));
    assert_eq!(Dir::take_sized(&mut raw.read(fid, 0, 1000)).unwrap(), entries[0]);
    for (name, text) in [("link", "somewhere"), ("stub", ".granta/via/stub")] {
        let entry = entries.iter().find(|entry| entry.name == name.as_bytes()).unwrap();
        assert_eq!(
            (entry.mode, entry.qid.typ, entry.length),
            (0o444, QIdType::FILE, text.len() as u64)
        );
        let fid = open(&mut raw, name, plain_mode::READ).unwrap();
        assert_eq!(raw.read(fid, 0, 100), text.as_bytes());
    }
    assert!(open(&mut raw, ".granta/via/stub", plain_mode::READ).is_ok());
}

#[test]
fn remove_on_close_holds_for_a_clunk_and_a_lost_connection() {
    let server = Server::new();
    let mut raw = Raw::plain(&server, "root");
    let fid = create(&mut raw, "a", 0o644, plain_mode::WRITE | plain_mode::RCLOSE);
    create(&mut raw, "b", 0o644, plain_mode::WRITE | plain_mode::RCLOSE);
    wstat(&mut raw, fid, Dir { name: b"renamed", ..Dir::UNCHANGED }).unwrap();
    assert_eq!(server.granta(&["ls"]), "b\nrenamed\n");
    raw.ok(Request::Clunk { fid });
    assert_eq!(server.granta(&["ls"]), "b\n");
    drop(raw);
    eventually("the file is removed", || server.granta(&["ls"]).is_empty());
}

#[test]
fn exclusive_and_append_only_files_behave_as_in_plan_9() {
    let server = Server::new();
    let (mut raw, mut other) = (Raw::plain(&server, "root"), Raw::plain(&server, "root"));
    let fid = create(&mut raw, "lock", plain_perm::EXCL | 0o644, plain_mode::WRITE);
    assert_eq!(stat(&mut raw, fid).qid.typ, QIdType::EXCL);
    assert_eq!(open(&mut other, "lock", plain_mode::READ), Err("Device or resource busy".into()));
    raw.ok(Request::Clunk { fid });
    assert!(open(&mut other, "lock", plain_mode::READ).is_ok());

    let fid = create(&mut raw, "log", plain_perm::APPEND | 0o666, plain_mode::WRITE);
    let before = stat(&mut raw, fid);
    assert_eq!(before.mode, plain_perm::APPEND | 0o644, "the directory withholds what it lacks");
    raw.write(fid, 100, b"one ").unwrap();
    let second = open(&mut other, "log", plain_mode::RDWR | plain_mode::TRUNC).unwrap();
    other.write(second, 0, b"two").unwrap();
    assert_eq!(other.read(second, 0, 100), b"one two");
    assert_ne!(stat(&mut raw, fid).qid.version, before.qid.version);
}

#[test]
fn wstat_changes_everything_or_nothing() {
    let server = Server::new();
    let mut root = Raw::plain(&server, "root");
    wstat(&mut root, ROOT, Dir { mode: plain_perm::DIR | 0o777, ..Dir::UNCHANGED }).unwrap();
    let mut raw = Raw::plain(&server, "daemon");
    let fid = create(&mut raw, "f", 0o644, plain_mode::WRITE);
    raw.write(fid, 0, b"data").unwrap();
    let before = stat(&mut raw, fid);
    assert_eq!((before.uid, before.gid), (&b"daemon"[..], &b"daemon"[..]));
    let good = Dir { name: b"g", mode: 0o600, length: 1, mtime: 77, ..Dir::UNCHANGED };
    for bad in [
        Dir { gid: b"root", ..good },
        Dir { uid: b"root", ..good },
        Dir { gid: b"no such group", ..good },
        Dir { mode: plain_perm::DIR | 0o600, ..good },
        Dir { name: b"a/b", ..good },
        Dir { length: 1 << 63, ..good },
    ] {
        assert!(wstat(&mut raw, fid, bad).is_err());
        assert_eq!(stat(&mut raw, fid), before);
    }
    wstat(&mut raw, fid, good).unwrap();
    let as_root = root.walk("g");
    wstat(&mut root, as_root, Dir { uid: b"nobody", gid: b"12345", ..Dir::UNCHANGED }).unwrap();
    let Dir { name, mode, length, mtime, uid, gid, .. } = stat(&mut raw, fid);
    assert_eq!(
        (name, mode, length, mtime, uid, gid),
        (&b"g"[..], 0o600, 1, 77, &b"nobody"[..], &b"12345"[..])
    );
}
