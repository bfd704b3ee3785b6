//! `granta move`.

use super::*;
use crate::raw::*;
use granta_wire::{Errno, REMOVE_DIRECTORY, lock as locking, message::Request, open_flag};

#[test]
fn a_tree_with_one_of_everything_moves_on_and_back() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let a = &mut cluster.servers[0];
    a.furnish();
    let (before, inner) = (a.manifest("t"), a.grant("t/d", "rw", &[]));
    let names = a.granta_with(&inner, &["ls"]);
    a.refused(&["move", "t", "d"], "there are ");
    a.refused(&["move", "/", "b"], "root stays");
    a.refused(&["move", "t/small", "b"], "Not a directory");
    for home in ["b", "c", "a"] {
        a.granta(&["move", "t", home]);
        assert_eq!(a.manifest("t"), before, "on {home}");
        assert_eq!(a.granta_with(&inner, &["ls"]), names);
    }
    // The edges come to lead straight to it, so its former homes are not needed.
    eventually("they have let go", || {
        cluster.servers[1..].iter().all(|server| server.status("objects") == 2)
    });
    cluster.servers[1..].iter_mut().for_each(Server::stop_and_check);
    let a = &mut cluster.servers[0];
    a.shell("granta dump t --out dump; granta load dump copy");
    assert!(a.cat("copy/large") == a.cat("t/large"));
    a.stop_and_check();
}

#[test]
fn links_into_and_out_of_a_moved_tree_still_share() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let [a, _, c] = &cluster.servers;
    c.granta(&["mkdir", "d"]);
    a.shell(
        "granta mkdir -p t/in t/nested out; echo old >f; granta put f t/f; granta move t/nested c
        granta preserve t/f out/f; granta preserve t/in out/in; granta preserve out t/out",
    );
    cluster.link(0, "t/c", 2, "d");
    a.granta(&["move", "t", "b"]);
    let mut raw = a.raw();
    raw.save("out/f", "new").unwrap();
    a.shell("granta mkdir out/in/one t/out/two t/c/three t/nested/four");
    assert_eq!(a.text("t/f"), "new");
    assert_eq!(
        [a.names("t/in"), c.names("d"), a.names("t/nested")],
        [["one"], ["three"], ["four"]]
    );
    assert_eq!(a.names("t/in/../../out"), ["f", "in", "two"]);
    a.refused(&["clone", "/", "copy"], "on another server");

    let mut rmdir =
        |dfid, name| raw.call(Request::Unlinkat { dfid, name, flags: REMOVE_DIRECTORY }).map(drop);
    assert_eq!(rmdir(ROOT, b"t"), failure(Errno::NOTEMPTY));
    a.shell("granta mkdir empty; granta move empty c");
    assert_eq!(rmdir(ROOT, b"empty"), Ok(()));
    a.shell("granta delete t; granta delete out");
    c.granta(&["delete", "d"]);
    eventually("all is collected", || {
        let _ = a.command(GCD, &["--once"]).output();
        cluster.servers.iter().all(|server| server.status("objects") == 2)
    });
    cluster.stop_and_check();
}

#[test]
fn no_write_is_lost_while_a_tree_moves() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let a = &cluster.servers[0];
    a.granta(&["mkdir", "-p", "t/d"]);
    let (mut holder, is_over) = (a.raw(), AtomicBool::new(false));
    let log = holder.create("t/d/log", 0o644).unwrap();
    holder.ok(lock(log, locking::WRITE, 0, 0, 0));
    a.refused(&["move", "t", "b"], "/t/d/log is locked");
    holder.ok(lock(log, locking::UNLOCK, 0, 0, 0));
    let count = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut count = 0;
            while !is_over.load(Relaxed) {
                holder.write(log, count, b"x").unwrap();
                holder.save(&format!("t/d/{}", count % 50), &count.to_string()).unwrap();
                count += 1;
            }
            count
        });
        let moves = ["b", "c", "a", "b"].map(|home| {
            thread::sleep(std::time::Duration::from_millis(300));
            a.command(GRANTA, &["move", "t", home]).output().unwrap()
        });
        is_over.store(true, Relaxed);
        assert!(moves.iter().all(|moved| moved.status.success()), "{moves:?}");
        writer.join().unwrap()
    });
    assert_eq!(a.text("t/d/log"), "x".repeat(count as usize));
    for last in count.saturating_sub(50)..count {
        assert_eq!(a.text(&format!("t/d/{}", last % 50)), last.to_string());
    }
    cluster.stop_and_check();
}

#[test]
fn a_move_that_is_cut_short_leaves_the_tree_where_it_was() {
    need_etcd!();
    let mut cluster = Cluster::new();
    cluster.servers[0]
        .shell("granta mkdir t out; granta preserve out t/out; echo kept >f; granta put f t/f");
    for (step, victim) in [("copied", 1), ("copied", 0), ("frozen", 0)] {
        let mut raw = cluster.servers[0].raw();
        raw.open("t/f", open_flag::READ).unwrap();
        cluster.servers[0].hold_at(step);
        let moving = cluster.servers[0].spawn(GRANTA, &["move", "t", "b"]);
        cluster.servers[0].await_step(step);
        cluster.servers[victim].kill();
        cluster.servers[0].release(step);
        assert!(!moving.join().unwrap().status.success());
        cluster.start(Victim::Server(victim));
        cluster.await_objects([5, 2, 2]);
        assert_eq!(cluster.servers[0].text("t/f"), "kept\n");
    }
    cluster.stop_and_check();
}

#[test]
fn quotas_keeps_and_paranoia_go_with_a_tree() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let a = &cluster.servers[0];
    a.shell(
        "granta mkdir -p t/d t/over outer/inner; seq 3000 >f; for d in t/d t/over outer/inner; do granta put f $d/f; done
        granta quota t --bytes 1M --objects 50; granta quota t/over --bytes 4K; granta quota outer --bytes 64K
        granta keep t 3; granta keep t/d/f 7; granta keep outer 5; granta paranoia t/d 1; granta paranoia outer 1",
    );
    let settings = || ["t", "t/d", "t/d/f", "t/over"].map(|path| a.settings(path));
    let before = settings();
    fs::write(a.path("big"), noise(2 * MIB, 1)).unwrap();
    for home in ["b", "c"] {
        a.granta(&["move", "t", home]);
        assert_eq!(settings(), before, "on {home}");
    }
    a.refused(&["put", "big", "t/d/big"], "quota");
    a.granta(&["keep", "t/d/f", "8"]);

    // What it only inherited becomes its own.
    a.granta(&["move", "outer/inner", "b"]);
    assert_eq!(a.shell("granta keep outer/inner/f; granta paranoia outer/inner"), "5\n1\n");
    let quota = a.json(&["quota", "outer/inner"]);
    assert!(quota["limit_bytes"] == 64 << 10 && quota["objects"] == 2, "{quota}");
    a.refused(&["put", "big", "outer/inner/big"], "quota");
    cluster.stop_and_check();
}

#[test]
fn a_move_does_what_was_asked_or_says_why_not() {
    need_etcd!();
    let cluster = Cluster::new();
    let [a, b, _] = &cluster.servers;
    a.shell("granta mkdir t lent; granta preserve t stub; granta preserve $(granta grant lent --rights rw) borrowed; touch f; granta put f t/f");
    for (path, server, cause) in [
        ("absent", "b", "No such file"),
        ("t", "", "there is no member"),
        ("t/f/", "b", "Not a directory"),
        ("borrowed", "b", "not through a capability"),
        (".granta/at/now/t", "b", "only in the present"),
    ] {
        a.refused(&["move", path, server], cause);
    }
    a.granta(&["move", "t", "a"]);
    assert_eq!(b.status("objects"), 2);
    a.shell("granta move stub/ b; granta move t/ b");
    assert_eq!((b.status("objects"), a.names("stub")), (4, vec!["f".into()]));
    assert_eq!(a.raw().command("t", "grant f/ r"), failure(Errno::NOTDIR));
}

#[test]
fn a_fid_finds_its_tree_again_once_the_home_it_knew_has_let_go() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let a = &cluster.servers[0];
    a.shell("granta mkdir t; echo text >f; granta put f t/f; granta move t b");
    let mut raw = a.raw();
    let fid = raw.walk("t");
    a.granta(&["move", "t", "c"]);
    // The fid loses its link to b, and b forgets where the tree has gone.
    cluster.set_harm(Victim::Server(1), Harm::Kill, true);
    cluster.set_harm(Victim::Server(1), Harm::Kill, false);
    cluster.await_objects([3, 2, 4]);
    let file = raw.new_fid();
    raw.ok(Request::Walk { fid, newfid: file, names: vec![b"f"] });
    raw.ok(Request::Lopen { fid: file, flags: open_flag::READ });
    assert_eq!(raw.read(file, 0, 100), b"text\n");
}

#[test]
fn forks_work_on_any_member_and_can_be_moved() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let a = &mut cluster.servers[0];
    a.furnish();
    let before = a.manifest("t");
    a.shell("granta fork t f; granta fork t g; granta move f b; granta move g/d c");
    assert_eq!((a.manifest("f"), a.names("g/d")), (before, a.names("t/d")));
    a.refused(&["fork", "g", "h"], "d is on another server");
    a.refused(&["diff", "f"], "not in a fork");

    a.shell("granta fork f/d f/e; echo new | granta put - f/e/new");
    assert_eq!(a.granta(&["diff", "f/e"]), "A new\n");
    a.granta(&["merge", "f/e"]);
    assert_eq!(a.text("f/d/new"), "new\n");
    a.shell("granta delete g; granta move t c");
    cluster.stop_and_check();
}
