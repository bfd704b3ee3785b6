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
        (&["get", "d", "/dev/null"], "not a regular file"),
        (&["get", "d/f", "/dev/full"], "No space left"),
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
    assert!(rates.len() == 14 && rates.iter().all(|&rate| rate > 0.0), "{rows}");
    assert_eq!(server.granta(&["ls"]), "");
}

#[test]
fn bench_does_not_start_what_cannot_fit_and_so_spares_history() {
    let server = Server::new();
    server.put("notes", b"precious");
    server.granta(&["delete", "notes"]);
    server.refused(&["bench", "write"], "give a smaller --size");
    server.granta(&["undelete", "notes"]);
    assert_eq!(server.granta(&["ls"]), "notes\n");
}

#[test]
fn an_interrupted_bench_leaves_nothing() {
    let server = Server::new();
    for workload in ["random-read", "64-create-fsync"] {
        let args = ["bench", workload, "--size", "1M", "--duration", "1h"];
        let mut bench =
            Process::spawn(&mut server.command(GRANTA, &args), server.path("bench.log"));
        eventually("the workload to begin", || {
            server.names("/").first().is_some_and(|name| !server.names(name).is_empty())
        });
        assert_eq!(bench.signal(rustix::process::Signal::INT).code(), Some(1));
        assert!(bench.log().contains("interrupted"), "{}", bench.log());
        assert_eq!(server.granta(&["ls"]), "");
    }
}

#[test]
fn put_and_get_take_streams() {
    let server = Server::new();
    server.shell(
        r#"umask 022; head -c 3000000 /dev/urandom >big; mkfifo pipe
        for name in - /dev/stdin /dev/fd/0; do cat big | granta put $name /f; granta cat /f | cmp - big; granta delete /f; done
        granta put <(cat big) /f; granta get /f - | cmp - big
        cat big >pipe & granta put pipe /g; granta get /g pipe & cmp pipe big; wait $!
        # Standard input is read from where it stands, and standard output is appended to.
        printf 'one\ntwo\n' >text; { read -r _; granta put /dev/stdin /rest; } <text
        granta get /rest /dev/stdout >>text; [ "$(cat text)" = $'one\ntwo\ntwo' ]
        chmod 600 text; granta put text /private; echo secret | granta put - /private
        granta put /proc/version /version; granta cat /version | cmp - /proc/version
        granta get /.granta/status status; grep -q objects status
        head -c 1 pipe >/dev/null & if granta get /f pipe 2>said; then false; fi; grep -q 'Broken pipe' said"#,
    );
    assert_eq!(
        ["f", "private"].map(|path| server.json(&["stat", path])["mode"].clone()),
        [0o644, 0o600]
    );
    // A stream that does not fit leaves the older file.
    server.shell("granta mkdir q; granta quota q --bytes 64K; echo old | granta put - q/f; ! granta put - q/f <big");
    assert_eq!((server.text("q/f"), server.names("q")), ("old\n".into(), vec!["f".into()]));
}

#[test]
fn every_command_answers_in_json_and_so_do_errors() {
    let server = Server::new();
    server.shell("echo x >f; truncate -s 16M blank");
    let commands = [
        "mkdir /d",
        "put f /d/f",
        "get /d/f g",
        "ls /d",
        "stat /d",
        "why /d",
        "clone /d /e",
        "preserve /e /s",
        "rehome /s",
        "delete /e",
        "class /d scratch",
        "class /d",
        "keep /d 2",
        "keep /d",
        "paranoia /d 1",
        "paranoia /d",
        "quota /d --objects 10k",
        "snapshot create s",
        "snapshot",
        "log /d/f",
        "restore /s --at s",
        "dump /s --out dump",
        "verify dump",
        "load dump /loaded",
        "snapshot delete s",
        "publish /s /set",
        "bringover /set /work",
        "grant /d --rights r --out cap",
        "grants",
        "revoke cap",
        "locks",
        "status",
        "mirror",
        "scrub",
        "compact",
        "grow 300M",
        "map",
        "graph",
        "top -n 1 --interval 10ms",
        "format blank",
        "check blank",
    ];
    for line in commands {
        let answer = server.json(&Vec::from_iter(line.split(' ')));
        assert!(answer.is_object() || answer.is_array(), "{line}: {answer}");
    }
    assert_eq!(server.json(&["delete", "/loaded"]), json!({ "path": "/loaded" }));
    for (line, code, field, words) in [
        ("cat /absent", 1, "error", "No such file"),
        ("grow lots", 2, "error", "a size such as"),
        ("rm /d", 2, "error", "'delete'"),
        ("grant /d --rights r --expires 30M", 0, "warning", "M means months; minutes are m"),
    ] {
        let output = server.command(GRANTA, &["--json"]).args(line.split(' ')).output().unwrap();
        let said: serde_json::Value = serde_json::from_slice(&output.stderr).expect(line);
        assert_eq!(output.status.code(), Some(code), "{line}");
        assert!(said[field].as_str().unwrap().contains(words), "{line}: {said}");
    }
}

#[test]
fn ordinary_spellings_are_accepted() {
    let server = Server::new();
    let hours_left = |spelling| {
        let granted = server.json(&["grant", "/", "--rights", "r", "--expires", spelling]);
        let expiry: jiff::Timestamp = granted["expires"].as_str().unwrap().parse().unwrap();
        (expiry.as_second() - jiff::Timestamp::now().as_second() + 1800) / 3600
    };
    assert_eq!(["1H", "30D", "2 Hours", "120MIN", "1M"].map(hours_left), [1, 720, 2, 2, 731]);
    assert_eq!(server.json(&["quota", "/", "--objects", "10k"])["limit_objects"], 10_000);
    let before = server.granta(&["grants"]);
    server.shell(
        r#"GRANTA_CAP_FILE= GRANTA_LOG= GRANTA_CONFIG= XDG_CONFIG_HOME=$PWD granta ls
        granta grant / --rights r --out cap; granta revoke cap
        cap=$(granta grant / --rights r --out -)$'\r'; granta preserve "$cap" /edge; granta revoke "$cap""#,
    );
    assert_eq!(server.granta(&["grants"]), before);
    fail(&mut server.command(GRANTA, &["rm", "/f"]), 2, "'delete'");
    fail(&mut server.command(FSD, &["image", "--history", "all:30M"]), 1, "M means months");
}
