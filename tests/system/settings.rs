//! Settings, logs, readiness and help.

use crate::{harness::*, raw::*};
use std::{fs, os::unix::net::UnixDatagram, process::Command};

const SETTINGS: &str = "# Caf\u{e9}\n[fsd]\nimage = 'store'\nsize = \"32M\"\nsocket = \"own.sock\"\ncache = \"8M\"\nmirror = ['copy']\n\n[gcd]\ninterval = \"1s\"\n";

fn configured(server: &Server, program: &str, args: &[&str]) -> Command {
    let mut command = server.command(program, args);
    command
        .env_remove("GRANTA_SERVER")
        .env_remove("GRANTA_CONFIG")
        .env("XDG_CONFIG_HOME", server.path("etc"));
    command
}

fn with_settings(bytes: &[u8]) -> Server {
    let server = Server::stopped(&[]);
    fs::create_dir_all(server.path("etc/granta")).unwrap();
    fs::write(server.path("etc/granta/granta.toml"), bytes).unwrap();
    server
}

/// Runs fsd until it says that it is ready, and gives its status.
fn status(server: &Server, fsd: &mut Command) -> serde_json::Value {
    let manager = server.path(&format!("notify{}", fastrand::u32(..)));
    let (socket, mut message) = (UnixDatagram::bind(&manager).unwrap(), [0; 8]);
    socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let _fsd = Process::spawn(fsd.env("NOTIFY_SOCKET", manager), server.path("fsd.log"));
    socket.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1\n");
    succeed(&mut configured(server, GCD, &["--once"]));
    serde_json::from_str(&succeed(&mut configured(server, GRANTA, &["--json", "status"]))).unwrap()
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}{}", SETTINGS.replace('\n', "\r\n"));
    let wide = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in [SETTINGS.as_bytes(), windows.as_bytes(), &wide] {
        let server = with_settings(bytes);
        let status = status(&server, &mut configured(&server, FSD, &[]));
        assert_eq!(
            (&status["size_bytes"], &status["cache_limit_bytes"]),
            (&(32 << 20).into(), &(8 << 20).into())
        );
        assert_eq!(
            status["replicas"][1]["image"],
            server.path("etc/granta/copy").to_str().unwrap()
        );
    }
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let server = with_settings(SETTINGS.as_bytes());
    for (flags, mebibytes) in [(&[][..], 16), (&["--cache", "32M"], 32)] {
        let status =
            status(&server, configured(&server, FSD, flags).env("GRANTA_FSD_CACHE", "16M"));
        assert_eq!(status["cache_limit_bytes"], mebibytes << 20);
    }
    let other = status(&server, &mut configured(&server, FSD, &["other"]));
    assert_eq!(other["replicas"].as_array().unwrap().len(), 1);
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (text, cause) in [
        (
            &b"[fsd]\r\n\r\ncahce = '1G'"[..],
            r#"granta.toml: line 3: [fsd] has no key "cahce"; the nearest is "cache""#,
        ),
        (b"[fsd]\nno_auth = true", r#"the nearest is "no-auth""#),
        (b"\n[fds]", "line 2: there is no table [fds]; the nearest is [fsd]"),
        (b"cache = '1G'", r#"line 1: "cache" must come under [fsd]"#),
        (b"[fsd]\ncache = 'lots'", r#"line 2: cache: "lots" is not a size"#),
        (b"[fsd]\ncache = 1G", "line 2: "),
        (b"[fsd]\nno-auth = 'false'", "line 2: no-auth: give true or false"),
        (b"[fsd]\nlog-format = 'xml'", "is not text or json"),
        (b"[fsd]\ntls-only = true", "needs --listen"),
        (b"[fsd]\nimage = 'caf\xe9'", "line 2 is not UTF-8"),
    ] {
        let server = with_settings(text);
        fail(&mut configured(&server, FSD, &[]), 2, cause);
        succeed(&mut configured(&server, FSD, &["--help"]));
    }
    fail(&mut command(GRANTA, ["ls", "--config", "absent.toml"]), 2, "absent.toml: No such file");
}

#[test]
fn the_log_is_quiet_and_a_name_cannot_forge_a_line_or_a_field() {
    let name = "a\n2026-01-01T00:00:00Z  INFO \u{1b}[2K\u{2028}\" offset=7";
    let (mut server, data) = (Server::with(&["image", "--size", "32M"]), noise(9000, 1));
    let before = server.process().log();
    server.put(name, &data);
    server.refused(&["cat", "absent"], "No such file");
    server.collect();
    assert_eq!(server.process().log(), before);
    server.stop();
    server.corrupt("image", &data[..64]);
    for format in ["text", "json"] {
        let flags = ["image", "--socket", "socket", "--log", "error", "--log-format", format];
        let fsd = Process::spawn(&mut server.command(FSD, &flags), server.path("fsd.log"));
        eventually("it serves", || {
            server.command(GRANTA, &["status"]).output().unwrap().status.success()
        });
        assert!(Raw::linux(&server, 0).load(name).is_err());
        let log = fsd.log();
        assert!(log.lines().count() == 1 && !log.contains(['\u{1b}', '\u{2028}']), "{log}");
        if format == "json" {
            assert_eq!(serde_json::from_str::<serde_json::Value>(&log).unwrap()["offset"], 0);
        } else {
            assert!(
                log.contains(r#" path="/a\\x0a2026"#)
                    && log.ends_with("\\\" offset=7\" offset=0\n"),
                "{log}"
            );
        }
    }
}

#[test]
fn every_command_is_under_a_task_and_has_an_example_that_parses() {
    let server = Server::stopped(&[]);
    server.granta(&["--generate", "share"]);
    let help = server.granta(&["--help"]);
    let pages = server.shell("ls share/man/man1");
    let names = pages.lines().filter_map(|page| page.strip_prefix("granta-")?.strip_suffix(".1"));
    let names = Vec::from_iter(names.filter(|name| !name.contains('-')));
    assert!(names.len() > 30);
    for name in names {
        assert!(help.contains(&format!("\n  {name} ")), "{name}");
        let own = server.granta(&[name, "--help"]);
        let example =
            own.split_once("Example:\n").expect(name).1.split(['|', '\n']).next().unwrap();
        // Nothing that the example names is reached: the file is absent, and so is the server.
        let example = example
            .replace("files.example", "127.0.0.1")
            .replace("/dev/", "absent/")
            .replace("/mnt/", "absent/");
        let script = format!("GRANTA_SERVER=127.0.0.1:0 {example} 2>/dev/null || echo $?");
        assert_eq!(server.shell(&script), "1\n", "{example}");
    }
}
