//! `publish` and `bringover`.

use crate::{harness::*, raw::*};
use granta_wire::{Errno, open_flag};

fn published() -> (Server, Raw) {
    let server = Server::new();
    server.shell(r"mkdir -p w/src/deep; echo one >w/a; echo b >w/src/b; seq 90000 >w/src/deep/big; ln -s a w/link; echo odd >$'w/it\'s \\x41\n\xff'
        chmod 755 w/a; granta put w w; granta publish w sets/s; granta bringover sets/s copy");
    let raw = Raw::linux(&server, 0);
    (server, raw)
}

#[test]
fn a_set_arrives_whole_and_only_changes_are_stored_or_attached() {
    let (mut server, mut raw) = published();
    server
        .shell("granta get copy got; diff -r --no-dereference -x .granta-set w got; test -x got/a");
    let manifest = server.text("sets/s");
    assert!(
        manifest.starts_with("granta-set 1 20") && manifest.contains("\ndirectory 755 src/deep\n"),
        "{manifest}"
    );
    let first = format!("sets/s.versions/{}.set", manifest.split([' ', '\n']).nth(2).unwrap());
    let version = format!("{}-0", first.trim_end_matches(".set"));
    assert_eq!(
        (raw.load(&version), raw.open(&version, open_flag::WRITE)),
        (Ok("one\n".into()), failure(Errno::PERM))
    );

    raw.save("w/a", "two").unwrap();
    server.granta(&["delete", "w/src/deep"]);
    assert_eq!(server.json(&["publish", "w", "sets/s"])["new_versions"], 1);
    let report = server.json(&["bringover", "sets/s", "copy"]);
    assert_eq!((&report["attached"], &report["removed"]), (&1.into(), &1.into()));
    assert_eq!((server.text("copy/a"), server.names("copy/src")), ("two".into(), vec!["b".into()]));
    server.granta(&["delete", "w"]);
    server.granta(&["bringover", &first, "old"]);
    server.crash_and_restart();
    assert_eq!(
        (server.text("old/a"), server.text("old/src/deep/big").lines().count()),
        ("one\n".into(), 90_000)
    );
    server.stop_and_check();
}

#[test]
fn neither_local_changes_nor_anothers_publication_is_overwritten_silently() {
    let (server, mut raw) = published();
    for (path, text) in [
        ("copy/a", "mine"),
        ("copy/src/b", "also mine"),
        ("copy/new", "mine"),
        ("w/a", "theirs"),
        ("w/new", "theirs"),
        ("w/more", ""),
    ] {
        raw.save(path, text).unwrap();
    }
    server.granta(&["publish", "w", "sets/s"]);
    server.refused(&["publish", "copy", "sets/s"], "bring that over first");
    server.refused(&["bringover", "sets/s", "copy"], "local changes to a, new;");
    assert!(server.text("copy/a") == "mine" && raw.load("copy/more").is_err());
    assert!(
        server
            .granta(&["bringover", "sets/s", "copy", "--force"])
            .contains("kept your changes to src/b")
    );
    assert_eq!(server.json(&["publish", "copy", "sets/s"])["new_versions"], 1);
    server.refused(&["publish", "w", "w/set"], "inside it");
    raw.save("bad", "granta-set 1 x\nfile x-0 ../escape\n").unwrap();
    server.refused(&["bringover", "bad", "copy"], "line 2");
    server.refused(&["publish", "w", "copy/a", "--force"], "not a manifest");
}

#[test]
fn an_import_is_exact_and_outlives_its_own_set() {
    let (mut server, mut raw) = published();
    raw.mkdir("app", 0o755);
    raw.save("app/main", "main").unwrap();
    server.granta(&["publish", "app", "app.set", "--import", "vendor/lib=sets/s"]);
    raw.save("w/a", "later").unwrap();
    server
        .shell("granta publish w sets/s; granta delete sets; granta delete w; granta delete copy");
    server.collect();
    server.granta(&["bringover", "app.set", "build"]);
    assert_eq!(server.text("build/vendor/lib/a"), "one\n");
    assert_eq!(server.json(&["publish", "build", "app.set"])["new_versions"], 0);
    raw.save("build/vendor/lib/a", "patched").unwrap();
    server.refused(&["publish", "build", "app.set"], "lie in an imported set: vendor/lib/a");
    server.stop_and_check();
}

#[test]
fn a_bringover_during_a_publish_gets_the_old_set_or_the_new() {
    let server = Server::new();
    let seen = server.shell(
        "mkdir w; publish() { for n in $(seq 20); do echo $1 >w/$n; done; granta put w w; granta publish w s >/dev/null; }
        publish 0; (for round in $(seq 25); do publish $round; done; touch done) &
        while [ ! -e done ]; do granta bringover s copy >/dev/null; granta get copy got; cat got/[0-9]* | uniq -c; done; wait $!",
    );
    assert!(seen.lines().all(|line| line.trim().starts_with("20 ")), "{seen}");
    assert!(std::collections::BTreeSet::from_iter(seen.lines()).len() > 1);
}

#[test]
fn attaching_needs_a_transaction_permission_and_the_right_to_write() {
    let mut server = Server::listening();
    let mut root = Raw::linux(&server, 0);
    root.mkdir("open", 0o777);
    root.create("open/secret", 0o600).unwrap();
    assert_eq!(root.command("open", "attach secret copy"), failure(Errno::INVAL));
    let mut user = Raw::linux(&server, 1000);
    let new = user.open("open/.granta/txn/new", open_flag::READ_WRITE).unwrap();
    let view =
        format!("open/.granta/txn/{}/root", str::from_utf8(user.read(new, 0, 99)).unwrap().trim());
    assert_eq!(user.command(&view, "attach secret copy"), failure(Errno::ACCESS));
    let capability = server.grant("open", "r", &[]);
    assert_eq!(
        Raw::tenant(&mut server, &capability).command("", "attach secret copy"),
        failure(Errno::ROFS)
    );
}

#[test]
fn a_file_is_changed_if_another_of_the_same_size_and_time_has_taken_its_place() {
    let server = Server::new();
    server.shell(
        "mkdir w; echo one >w/f; echo two >two; touch -d 2001-01-01 w/f two; granta put w w
        granta publish w s; granta bringover s copy; granta clone copy twin
        granta delete w/f; granta put two w/f; granta publish w s",
    );
    for directory in ["copy", "twin"] {
        server.granta(&["bringover", "s", directory]);
        assert_eq!(server.text(&format!("{directory}/f")), "two\n");
    }
    server.shell(
        "echo own >own; touch -r two own; granta put own own; granta delete copy/f; granta clone own copy/f
        granta bringover s copy; granta put w/f w/f; granta publish w s",
    );
    server.refused(&["bringover", "s", "copy"], "local changes");
    assert_eq!(server.text("copy/f"), "own\n");

    server.put("twice", b"granta-set 1 x\ndirectory 755 d\nfile v d\n");
    server.refused(&["bringover", "twice", "new"], "line 3: d is named twice");
}

#[test]
fn a_directorys_new_mode_is_brought_over_unless_it_has_one_of_its_own() {
    let (server, mut raw) = published();
    let chmod = |mode: &str, path: &str| {
        server.shell(&format!("mkdir -p empty; chmod {mode} empty; granta put empty {path}"));
    };
    let mut mode = || {
        let fid = raw.walk("copy/src");
        raw.stat(fid).mode & 0o7777
    };
    chmod("700", "w/src");
    server.shell("granta publish w sets/s; granta bringover sets/s copy");
    assert_eq!(mode(), 0o700);

    chmod("750", "copy/src");
    server.granta(&["bringover", "sets/s", "copy"]);
    assert_eq!(mode(), 0o750);

    chmod("711", "w/src");
    server.granta(&["publish", "w", "sets/s"]);
    server.refused(&["bringover", "sets/s", "copy"], "local changes to src");
    server.granta(&["bringover", "sets/s", "copy", "--force"]);
    assert_eq!(mode(), 0o711);
}
