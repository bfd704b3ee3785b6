//! A host whose clock is wrong, and is then corrected.

use crate::{harness::*, raw::*};
use jiff::{SignedDuration, Timestamp};
use std::{ffi::OsString, fs, path::PathBuf, thread::sleep, time::Duration};

fn faketime() -> PathBuf {
    format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH).into()
}

pub(crate) fn can_shift() -> bool {
    faketime().exists()
}

fn preloading(settings: &[(&'static str, &str)]) -> Vec<(&'static str, OsString)> {
    let fixed = [("DONT_FAKE_MONOTONIC", "1"), ("FAKETIME_FORCE_MONOTONIC_FIX", "0")];
    let settings = fixed.iter().chain(settings).map(|&(name, value)| (name, value.into()));
    settings.chain([("LD_PRELOAD", faketime().into())]).collect()
}

/// The environment of a program whose clock is off by an offset such as `+1d`.
pub(crate) fn shifted(offset: &str) -> Vec<(&'static str, OsString)> {
    preloading(&[("FAKETIME", offset)])
}

fn restart(server: &mut Server, env: Vec<(&'static str, OsString)>) {
    server.stop();
    server.env = env;
    server.start();
}

/// Saves `f`, and returns a time at which it had that text.
fn save(server: &Server, text: &str) -> String {
    Raw::linux(server, 0).save("f", text).unwrap();
    now()
}

/// What each time in the log of `f` shows.
fn logged(server: &Server) -> Vec<String> {
    let log = server.json(&["log", "f"]);
    let text = |version: &serde_json::Value| {
        let time = version["time"].as_str().unwrap();
        let text = server.text(&format!(".granta/at/{time}/f"));
        assert_eq!(server.text(&format!(".granta/versions/f/{time}")), text);
        text
    };
    log.as_array().unwrap().iter().map(text).collect()
}

#[test]
fn times_work_again_as_soon_as_a_clock_that_was_ahead_is_corrected() {
    need!(can_shift(), "libfaketime");
    let mut server = Server::with(&["image", "--size", "32M", "--mirror", "mirror"]);
    let early = ["one", "two", "three"].map(|text| (text, save(&server, text)));
    restart(&mut server, shifted("+1d"));
    save(&server, "ahead");
    server.granta(&["snapshot", "create", "ahead"]);
    assert_eq!(server.format_version("image"), 1);
    restart(&mut server, Vec::new());

    let good = save(&server, "good");
    save(&server, "bad");
    assert_eq!(server.text(".granta/at/now/f"), "bad");
    server.granta(&["restore", "f", "--at", &good]);
    assert_eq!(server.text("f"), "good");
    assert!(server.process().log().contains("clock has gone back"));
    sleep(Duration::from_millis(1100));
    assert_eq!(server.text(".granta/at/1s/f"), "good");

    server.granta(&["snapshot", "create", "after"]);
    let snapshots = server.json(&["snapshot", "list"]);
    let made = |place: usize| snapshots[place]["time"].as_str().unwrap().parse::<Timestamp>();
    assert!(made(0).unwrap() > Timestamp::now() && made(1).unwrap() <= Timestamp::now());

    server.crash_and_restart();
    assert!(!server.process().log().contains("clock has gone back"));
    for (text, time) in early.into_iter().chain([("good", good)]) {
        assert_eq!(server.text(&format!(".granta/at/{time}/f")), text);
    }
    assert_eq!(logged(&server), ["one", "two", "three", "ahead", "good", "bad", "good"]);
    server.stop_and_check();
    assert_eq!(["image", "mirror"].map(|replica| server.format_version(replica)), [2, 2]);
}

#[test]
fn a_clock_may_be_set_back_while_fsd_runs() {
    need!(can_shift(), "libfaketime");
    let mut server = Server::stopped(&["image", "--size", "32M", "--history", "all:1h"]);
    let (offset, next) = (server.path("offset"), server.path("next"));
    let set = |to: &str| fs::write(&next, to).and_then(|()| fs::rename(&next, &offset)).unwrap();
    set("+0");
    server.env = preloading(&[
        ("FAKETIME_TIMESTAMP_FILE", offset.to_str().unwrap()),
        ("FAKETIME_NO_CACHE", "1"),
    ]);
    server.start();
    let mut times = Vec::new();
    for (text, error) in [("one", "+1d"), ("two", "+40d"), ("three", "+2h")] {
        times.push((text, save(&server, text)));
        set(error);
        save(&server, error);
        set("+0");
    }
    times.push(("last", save(&server, "last")));
    save(&server, "later");
    for (text, time) in times {
        assert_eq!(server.text(&format!(".granta/at/{time}/f")), text);
    }
    assert_eq!(logged(&server), ["one", "+1d", "two", "+40d", "three", "+2h", "last", "later"]);
    server.stop_and_check();
}

#[test]
fn history_ages_again_after_a_correction() {
    need!(can_shift(), "libfaketime");
    let mut server = Server::stopped(&["image", "--size", "32M", "--history", "all:1s"]);
    server.env = shifted("+1d");
    server.start();
    server.put("other", b"ahead");
    restart(&mut server, Vec::new());
    for text in ["one", "two", "three"] {
        save(&server, text);
    }
    eventually("the old versions are thinned", || {
        server.put("other", b"later");
        server.json(&["log", "f"]).as_array().unwrap().len() == 1
    });
    server.stop_and_check();
}

#[test]
fn a_time_that_has_not_come_is_refused_unless_a_skew_explains_it() {
    let server = Server::new();
    server.put("f", b"text");
    let ahead = |seconds| (Timestamp::now() + SignedDuration::from_secs(seconds)).to_string();
    for time in ["2199-01-01", "9999-01-01", &ahead(3600)] {
        server.refused(&["restore", "f", "--at", time], "in the future");
        server.refused(&["clone", "f", "g", "--at", time], "in the future");
        server.refused(&["cat", &format!(".granta/at/{time}/f")], "in the future");
    }
    assert_eq!(server.text(&format!(".granta/at/{}/f", ahead(20))), "text");
}

#[test]
fn times_are_taken_as_people_and_date_write_them() {
    let server = Server::new();
    server.put("f", b"old");
    server.shell(
        r#"export TZ=EST5EDT; sleep 1
        times=("$(date)" "$(date -u)" "$(date -R)" "@$(date +%s)" "$(date '+%Y/%m/%d %T')"
            "$(date +%-I:%M:%S%P)" "$(date -Ins)" "$(date --rfc-3339=ns)")
        for time in "${times[@]}"; do
            echo new >new; granta put new f; granta restore f --at "$time"
            [ "$(granta cat f)" = old ] || { echo "$time" >&2; exit 1; }
        done"#,
    );
    assert_eq!(server.text(".granta/at/today/f"), "old");
    for time in ["2 hours ago", "1H", "30D", "yesterday 5pm", "2001/12/22 04:08"] {
        server.refused(&["restore", "f", "--at", time], "before all history");
    }
}
