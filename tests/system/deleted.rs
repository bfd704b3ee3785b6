//! Finding what was deleted and bringing it back, and asking what takes the space.

use crate::{harness::*, user::*};
use serde_json::Value;

/// `gone ARGUMENTS...` prints the paths that `granta deleted` lists, sorted, on one line.
const GONE: &str = r#"
gone() { granta deleted "$@" | cut -c 45- | sort | xargs; }
"#;

#[test]
fn a_tree_comes_back_whole_however_it_was_deleted() {
    need_user!();
    as_user(&format!(
        r#"{GONE} serve m; cd m; mkdir keep; cp -a /usr/include/linux keep/real
        is '' gone .
        for how in 'rm -rf' 'granta delete'; do
            $how ./keep/real; is /keep/real gone .
            silent granta undelete keep/real; diff -r /usr/include/linux keep/real; is '' gone
        done
        # A slow delete, between whose steps other changes make instants.
        mkdir -p slow/{{a,b,c}}; for d in a b c; do echo $d >slow/$d/f; done; echo edited >slow/a/f
        for d in a b c; do rm -r slow/$d; echo $d >other; sleep 1.1; done; rmdir slow
        is /slow gone; granta undelete slow; is 'edited b c' xargs < <(cat slow/*/f)
        granta fork ./keep ./fork; echo mine >fork/real/mine; rm fork/real/fs.h; is /fork/real/fs.h gone
        granta undelete fork/real/fs.h; granta delete ./fork; is /fork gone
        granta undelete fork; is mine cat fork/real/mine; cmp fork/real/fs.h keep/real/fs.h"#
    ));
}

#[test]
fn the_search_goes_through_deleted_directories_and_leaves_out_what_still_exists() {
    need_user!();
    as_user(&format!(
        r#"{GONE} serve m; cd m; mkdir -p p/src/deep; for f in early p/src/{{a.c,old.c,deep/b.c,deep/c.h}}; do echo $f >$f; done
        rm early; granta snapshot create s; rm p/src/old.c; echo more >>p/src/a.c
        echo 1 >saved; echo 2 >saved.tmp; mv saved.tmp saved; mv saved renamed; echo 1 >again; rm again; echo 2 >again
        mkdir cache; granta class ./cache scratch; echo x >cache/x; rm cache/x
        rm -r p
        is '/early /p /p/src/old.c' gone .
        is '/p /p/src/old.c' gone --since s
        is '/p/src/a.c /p/src/deep/b.c /p/src/old.c' gone --name '*.c'
        is /p/src/deep gone --name 'de?p'
        is /p/src/deep/c.h gone p --name 'src/*/*.h'
        is '/p/src/a.c /p/src/deep /p/src/old.c' gone ./p/src
        refused 'unclosed' granta deleted --name '['
        refused 'nor is it a snapshot' granta deleted --since soon
        refused 'no directory is there' granta deleted ./never
        refused 'no directory is there' granta deleted ./again

        granta undelete p/src/deep/b.c; is p/src/deep/b.c find p -type f
        is '/early /p/src/a.c /p/src/deep/c.h /p/src/old.c' gone
        granta undelete p/src/old.c; granta undelete p/src/a.c; is more tail -n 1 p/src/a.c
        rm p/src/old.c; touch p/new; rm -r p; says 'had been deleted earlier' granta undelete p

        refused 'is left alone' granta undelete again; is 2 cat again
        refused 'is left alone' granta undelete again --to renamed
        granta undelete again --to first; is 1 cat first
        refused 'it exists' granta undelete renamed
        refused 'may have been renamed' granta undelete ./saved
        refused 'history has nothing' granta undelete ./cache/x

        mkdir up; echo x >up/x; rm up/x; mv up moved; granta undelete moved/x; is x cat moved/x
        ln moved/x link; rm moved/x; echo y >link; granta undelete moved/x; is 'x y' xargs < <(cat moved/x link)
        granta preserve ./moved ./stub; rm stub; granta undelete stub; is x cat stub/x
        odd=$'a b\n\\x41\xff'; echo odd >"$odd"; rm "$odd"
        granta --json deleted --name 'a b*' | grep -q 2f6120620a5c783431ff; granta undelete "./$odd"; is odd cat "$odd""#
    ));
}

#[test]
fn restore_without_a_time_goes_back_one_version() {
    need_user!();
    as_user(
        r#"serve m; cd m; echo one >f; refused 'no earlier version' granta restore f
        echo two >f; echo three >f; granta restore f; is two cat f
        granta restore f; is three cat f
        rm f; granta restore f; is three cat f
        mkdir d; echo x >d/x; echo y >d/y; rm d/*; granta restore d; is 'x y' xargs < <(ls d)
        echo good >slow; (sleep 2.2; echo bad) >slow; granta restore slow; is good cat slow
        refused 'give a time' granta restore /"#,
    );
}

#[test]
fn restore_of_a_tree_without_a_time_undoes_only_its_last_change() {
    need_user!();
    as_user(
        r#"serve m; cd m; mkdir -p d/sub; for f in a b sub/c; do echo old >d/$f; done
        for f in a sub/c b; do echo new >d/$f; done
        granta restore d; is 'new new' xargs < <(cat d/a d/sub/c); test -e d/b; test "$(cat d/b)" != new
        granta restore d; is 'new new new' xargs < <(cat d/a d/b d/sub/c)
        echo newer >d/sub/c; touch d/junk; granta restore d; test ! -e d/junk; is newer cat d/sub/c
        mv d e; mkdir d; granta restore d; is newer cat d/sub/c"#,
    );
}

#[test]
fn an_owner_gets_back_what_its_mode_did_not_let_it_read() {
    need_user!();
    as_user(
        r#"serve m; cd m; mkdir d; echo x >d/z; chmod 0 d/z; rm -rf d; granta undelete d
        is 0 stat -c %a d/z; chmod 600 d/z; is x cat d/z"#,
    );
}

#[test]
fn a_capability_finds_only_what_it_could_have_seen() {
    let mut server = Server::listening();
    server.shell(
        "echo x >x; granta mkdir -p shared/private outside/later; for f in shared/{f,left,private/p} outside/{o,later/secret}; do granta put x $f; done
        granta delete outside/later/secret; granta delete outside/o; granta delete shared/f; granta delete shared/private/p",
    );
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let root = server.root().await;
        let [shared, outside] =
            [root.walk("shared").await.unwrap(), root.walk("outside").await.unwrap()];
        outside.rename(b"later", &shared, b"later").await.unwrap();
        shared.rename(b"left", &outside, b"left").await.unwrap();
        let time = granta_wire::Time { sec: 0, nsec: 0 };
        let attr =
            granta_wire::SetAttr { mode: 0o700, uid: 0, gid: 0, size: 0, atime: time, mtime: time };
        shared
            .walk("private")
            .await
            .unwrap()
            .set_attr(granta_wire::SetAttrMask::MODE, attr)
            .await
            .unwrap();
    });
    let paths = |json: String| {
        let lines: Vec<Value> = serde_json::from_str(&json).unwrap();
        Vec::from_iter(lines.iter().map(|line| line["path"].as_str().unwrap().to_owned()))
    };
    let (owner, stranger) =
        (server.grant("shared", "rwh", &[]), server.grant("shared", "rwh", &["--uid", "4321"]));
    assert_eq!(
        paths(server.granta_with(&owner, &["--json", "deleted"])),
        ["/f", "/private/p", "/left"]
    );
    assert_eq!(paths(server.granta_with(&stranger, &["--json", "deleted"])), ["/f", "/left"]);
    server.refused_with(&stranger, &["deleted", "private"], "Permission denied");
    server.refused_with(&stranger, &["undelete", "f"], "Permission denied");
    server.refused_with(&owner, &["undelete", "later/secret"], "history has nothing");
    server.granta(&["quota", "shared", "--objects", "3"]);
    server.refused_with(&owner, &["undelete", "f"], "uota");
    server.granta(&["quota", "shared", "--objects", "none"]);
    server.granta_with(&owner, &["undelete", "f"]);
    assert_eq!(server.text("shared/f"), "x\n");
    server.stop_and_check();
}

#[test]
fn du_predicts_what_each_deletion_frees() {
    let server = Server::new();
    let put = |path: &str, mib: usize| server.put(path, &noise(mib * MIB, path.len() as u64));
    server.granta(&["mkdir", "a", "b", "origin"]);
    put("a/both", 3);
    put("a/first", 5);
    server.granta(&["snapshot", "create", "first"]);
    server.granta(&["delete", "a/first"]);
    put("a/second", 7);
    server.granta(&["snapshot", "create", "second"]);
    ["a/both", "a/second"].iter().for_each(|path| drop(server.granta(&["delete", path])));
    put("origin/shared", 11);
    put("origin/replaced", 13);
    server.granta(&["fork", "origin", "fork"]);
    server.granta(&["delete", "origin/replaced"]);
    put("fork/own", 2);
    put("b/plain", 17);
    server.granta(&["delete", "b/plain"]);
    server.wait_for_reclaiming();
    server.granta(&["undelete", "b/plain"]);
    put("b/linked", 4);
    server.granta(&["preserve", "b/linked", "link"]);
    put("b/automatic", 6);
    server.granta(&["delete", "b/automatic"]);
    server.wait_for_reclaiming();

    // What has been undeleted no longer counts as free.
    eventually("history is swept", || server.status("history_bytes") >> 20 == 6);
    let mib = |bytes: &Value| bytes.as_u64().unwrap() >> 20;
    let usage = server.json(&["du"]);
    assert_eq!(
        ["present_bytes", "history_bytes", "pinned_bytes"].map(|it| mib(&usage[it])),
        [34, 6, 28]
    );
    let row = |usage: &Value, list: &str, name: &str| {
        let row = usage[list].as_array().unwrap().iter().find(|row| row["name"] == name).unwrap();
        ["present_bytes", "past_bytes", "frees_bytes"].map(|field| mib(&row[field]))
    };
    assert_eq!(row(&usage, "snapshots", "first"), [0, 8, 5]);
    assert_eq!(row(&usage, "snapshots", "second"), [0, 10, 7]);
    assert_eq!(row(&usage, "forks", "/fork"), [2, 13, 15]);
    assert_eq!(row(&usage, "entries", "/origin"), [11, 13, 0]);
    assert_eq!(row(&usage, "entries", "/b"), [21, 6, 17]);
    assert_eq!(row(&server.json(&["du", "b"]), "entries", "/b/plain"), [17, 0, 17]);
    assert!(server.granta(&["du"]).contains("DELETING FREES"));

    for (command, predicted) in [
        (&["snapshot", "delete", "first"][..], 5),
        (&["delete", "fork"], 15),
        (&["delete", "b"], 17),
    ] {
        let before = server.status("free_bytes");
        server.granta(command);
        eventually("the space is free", || {
            server.status("free_bytes").abs_diff(before + (predicted << 20)) < MIB as u64 / 2
        });
    }
}

#[test]
fn the_timeline_counts_every_instant_once() {
    let mut server = Server::listening();
    (0..9).for_each(|number| server.put("f", &[number]));
    let capability = server.grant("/", "rh", &[]);
    let mut raw = crate::raw::Raw::tenant(&mut server, &capability);
    let timeline = raw.command("", "timeline . intervals=7").unwrap();
    let intervals = timeline["intervals"].as_array().unwrap();
    let counts = intervals.iter().map(|interval| interval["instants"].as_u64().unwrap());
    assert_eq!((intervals.len(), counts.sum()), (7, server.status("instants")));
    let last =
        intervals.iter().filter_map(|interval| interval["last"].as_str()).next_back().unwrap();
    assert_eq!(server.cat(&format!(".granta/at/{last}/f")), [8]);
    assert!(raw.command("", "timeline . intervals=0").is_err());
}
