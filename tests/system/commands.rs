//! The `granta` command.

use crate::harness::*;
use serde_json::json;

fn describe(server: &Server, tree: &str) -> String {
    server.shell(&format!(r"cd {tree} && find . \( -type d -printf '%p %m %T@\n' -o -printf '%p %y %m %U %n %s %T@ %l\n' \) | sort"))
}

#[test]
fn all_of_usr_include_survives_a_kill() {
    let mut server = Server::with(&["image", "--size", "2G", "--cache", "16M"]);
    server.granta(&["put", "/usr/include", "include"]);
    server.crash_and_restart();
    server.granta(&["get", "include", "copy"]);
    server.shell("diff -r --no-dereference /usr/include copy");
    let times =
        |tree| server.shell(&format!(r"cd {tree} && find . -printf '%p %y %m %T@\n' | sort"));
    assert_eq!(times("/usr/include"), times("copy"));
    server.stop_and_check();
}

#[test]
fn put_and_get_keep_modes_times_links_and_holes() {
    let mut server = Server::new();
    server.shell(
        r"mkdir -p t/d/empty t/locked && cd t && head -c 3000000 /dev/urandom >big && ln big d/hard && ln -s ../big d/soft
        ln -s absent dangling && mkfifo fifo && echo x >$'odd \xff\n' && truncate -s 1G sparse && echo end >>sparse
        touch locked/f && chmod 4750 big && touch -h -d @1000000000.123456789 big dangling d && chmod 555 locked",
    );
    // The second time, each replaces what the first made.
    for _ in 0..2 {
        server.granta(&["put", "t", "t"]);
        server.granta(&["get", "t", "copy"]);
        assert_eq!(describe(&server, "t"), describe(&server, "copy"));
        server.shell("cmp t/big copy/d/hard && cmp t/sparse copy/sparse && test $(stat -c %b copy/sparse) -lt 1000; chmod 755 copy/locked");
        need!(is_root(), "root, to replace files in a read-only directory");
    }
    assert_eq!(server.json(&["stat", "t/sparse"])["allocated_bytes"], 4096);
    server.shell(&format!(
        "{GRANTA} cat t/d/soft | cmp - t/big; {GRANTA} cat t/sparse | head -c 1 >/dev/null"
    ));
    assert!(server.granta(&["ls", "t"]).contains(r"odd \xff\x0a"));
    assert!(server.granta(&["ls", "-l", "t"]).contains("2001-09-09 01:46 dangling -> absent"));
    server.stop_and_check();
}

#[test]
fn progress_shows_only_on_a_terminal() {
    need!(have("script"), "script");
    let server = Server::new();
    server.shell("head -c 3000000 /dev/zero >f");
    assert_eq!(server.shell(&format!("{GRANTA} put f f 2>&1")), "");
    assert!(
        server
            .shell(&format!("TERM=xterm script -qec '{GRANTA} get f g' /dev/null"))
            .contains("2.86 MiB")
    );
}

#[test]
fn errors_name_their_cause_and_lose_nothing() {
    let server = Server::new();
    server.granta(&["mkdir", "-p", "d/e"]);
    server.put("d/f", b"kept");
    for (args, cause) in [
        (&["cat", "d/absent"][..], "/d/absent: No such file or directory"),
        (&["cat", "d"], "Is a directory"),
        (&["ls", "d/f/x"], "Not a directory"),
        (&["mkdir", "d"], "File exists"),
        (&["mkdir", "x/y"], "/x: No such file"),
        (&["put", "absent", "d/f"], "absent: No such file"),
        (&["put", "scratch", "d"], "/d is a directory"),
        (&["put", "/usr/include/linux", "d/f"], "File exists"),
        (&["get", "d/f", "."], "is a directory"),
        (&["get", "d/f", "/dev/null"], "not a regular file"),
        (&["get", "d", "scratch"], "File exists"),
        (&["preserve", "d", "d/f"], "File exists"),
        (&["delete", "/"], "is the root"),
        (&["rehome", "d/f"], "Not a directory"),
        (&["--server", "nowhere", "ls"], "cannot connect to nowhere"),
    ] {
        server.refused(args, cause);
    }
    fail(&mut server.command(GRANTA, &["put", "one"]), 2, "Usage");
    assert_eq!((server.cat("d/f"), server.granta(&["ls", "d"])), (b"kept".into(), "e\nf\n".into()));
}

#[test]
fn an_index_lives_by_any_edge_and_appears_by_its_home() {
    let mut server = Server::new();
    server.granta(&["mkdir", "-p", "a/it's a tree"]);
    server.granta(&["mkdir", "b"]);
    server.put("a/it's a tree/f", b"x");
    server.granta(&["preserve", "a/it's a tree", "b/s"]);
    assert_eq!(server.json(&["ls", "b"])[0]["type"], "stub");
    let edges = |path| {
        Vec::from_iter(
            server.json(&["why", path])["edges"]
                .as_array()
                .unwrap()
                .iter()
                .map(|e| json!([e["path"], e["home"]])),
        )
    };
    assert_eq!(edges("b/s"), [json!(["/a/it's a tree", true]), json!(["/b/s", false])]);

    server.granta(&["delete", "a"]);
    server.wait_for_reclaiming();
    assert_eq!((server.status("objects"), server.cat("b/s/f")), (4, b"x".into()));
    assert_eq!(edges("b/s/f"), [json!(["/b/s/f", false])]);
    assert_eq!(server.json(&["get", "b", "without"])["left_out"], json!(["/b/s"]));
    server.refused(&["put", "scratch", "b/s"], "is a directory");
    server.shell("mkdir over && touch over/s");
    server.refused(&["put", "over", "b"], "Device or resource busy");

    server.granta(&["preserve", "b", "b/s/up"]);
    server.granta(&["rehome", "b/s"]);
    server.refused(&["rehome", "b/s/up"], "inside itself");
    assert_eq!(server.json(&["stat", "b/s"])["type"], "directory");
    assert_eq!(server.granta(&["ls", "b/s/up/s/up"]), "s\n");
    server.stop_and_check();
}

#[test]
fn bench_runs_every_workload_and_leaves_nothing() {
    let server = Server::new();
    let rows = server.json(&["bench", "--size", "1M", "--files", "20", "--duration", "5ms"]);
    let rates =
        Vec::from_iter(rows.as_array().unwrap().iter().map(|row| row["rate"].as_f64().unwrap()));
    assert!(rates.len() == 13 && rates.iter().all(|&rate| rate > 0.0), "{rows}");
    assert_eq!(server.granta(&["ls"]), "");
}
