//! Watching a tree for changes.

use crate::{harness::*, raw::*, user::*};
use rustix::process::Signal;
use serde_json::Value;
use std::{fs, path::PathBuf, process::Command};

mod model;

/// A running `granta watch`.
pub(crate) struct Watcher {
    pub process: Process,
    output: PathBuf,
    /// How many lines have been checked.
    seen: usize,
}

impl Watcher {
    pub(crate) fn start(server: &Server, mut command: Command) -> Self {
        let name = format!("watch{}", fastrand::u64(..));
        let output = server.path(&name);
        command.stdout(fs::File::create(&output).unwrap());
        let mut process = Process::spawn(&mut command, server.path(&format!("{name}.log")));
        process.logged("watching ");
        Self { process, output, seen: 0 }
    }

    pub(crate) fn new(server: &Server, args: &[&str]) -> Self {
        Self::start(server, server.command(GRANTA, &[&["watch"], args].concat()))
    }

    /// Waits for the next `count` lines.
    fn take(&mut self, count: usize) -> Vec<String> {
        let mut text = String::new();
        eventually("the lines are printed", || {
            text = fs::read_to_string(&self.output).unwrap();
            text.matches('\n').count() >= self.seen + count
        });
        self.seen += count;
        text.lines().skip(self.seen - count).take(count).map(String::from).collect()
    }

    /// Checks the next lines, which `|` separates. A file that is written as it is made may also be
    /// reported as modified, and a write that takes several steps more than once.
    #[track_caller]
    pub(crate) fn expect(&mut self, lines: &str) {
        let mut previous = self.seen.checked_sub(1).map_or(String::new(), |last| {
            fs::read_to_string(&self.output).unwrap().lines().nth(last).unwrap().into()
        });
        for wanted in lines.split('|') {
            let mut line = self.take(1).remove(0);
            while line != wanted && line.starts_with("M ") && line.get(1..) == previous.get(1..) {
                line = self.take(1).remove(0);
            }
            assert_eq!(line, wanted);
            previous = line;
        }
    }

    /// Stops it, and returns the cursor that it gives.
    fn stop(mut self) -> String {
        assert!(self.process.signal(Signal::INT).success());
        self.process.log().split_once("--since ").unwrap().1.trim().into()
    }
}

/// `watch ARGUMENTS...` starts a watcher, and `heard LINES` checks all that it has printed since the
/// last check, with repeated modifications left out.
const WATCH: &str = r#"
watch() { granta watch "$@" >>~/lines 2>~/watch.log & eventually grep -q watching ~/watch.log; }
lines() { awk '!($1 == "M" && $2 == last) { print } { last = $1 ~ /[AM]/ ? $2 : "" }' ~/lines | paste -sd '|'; }
heard() { mkdir ~/m/w/end; eventually grep -q 'A end' ~/lines; rmdir ~/m/w/end; eventually grep -q 'D end' ~/lines
    is "$1|A end|D end" lines; : >~/lines; }
"#;

#[test]
fn each_kind_of_change_is_one_line_in_order() {
    need_user!("setfattr");
    as_user(&format!(
        r#"{WATCH} serve m; mkdir m/w m/outside; cd m/w; echo old >one; watch
        echo new >new; mkdir -p 1/2; echo x >1/2/f; echo more >>one; mv 1/2 moved; rm moved/f; echo x >../elsewhere
        heard 'A new|A 1|A 1/2|A 1/2/f|M one|R 1/2 -> moved|D moved/f'
        chmod 600 one; touch new; setfattr -n user.a -v b one; chmod 700 moved; cat one >/dev/null; ls >/dev/null
        heard 'M one|M new|M one|M moved'
        echo saved >tmp; mv tmp one; echo x >../outside/in; mv ../outside/in .; mv new ../outside; echo y >../outside/in; mv ../outside/in .
        heard 'A tmp|R tmp -> one|A in|D new|M in'
        ln one link; mkdir gap; echo x >>link; ln -s one symlink; granta preserve ./moved ./stub; echo x >moved/f
        heard 'A link|A gap|M link|M one|A symlink|A stub|A moved/f'
        rm link stub symlink; granta clone ./moved ./copy; granta fork ./moved ./fork; rm fork/f; granta delete ./copy; granta undelete copy
        heard 'D link|D stub|D symlink|A copy|A copy/f|A fork|D fork/f|D copy|A copy|A copy/f'
        granta merge ./fork; granta delete ./fork
        heard 'D moved/f|D fork'
        granta run . -- sh -c 'echo x >never; false' || true
        granta run . -- sh -c 'sed -i s/saved/edited/ one; mkdir -p t/u; echo x >t/u/v; rm -r copy'
        heard 'M one|A t|A t/u|A t/u/v|D copy/f|D copy'
        mkdir o; echo x >o/a; echo x >o/b; heard 'A o|A o/a|A o/b'
        granta run . -- sh -c 'mv o/a o/a.old; echo y >o/a'; heard 'R o/a -> o/a.old|A o/a'
        granta run . -- sh -c 'mv o/b o/c; mv o/a o/b'; heard 'R o/b -> o/c|R o/a -> o/b'
        granta run . -- sh -c 'cd o; mv b x; mv c b; mv x c'; heard 'D o/c|R o/b -> o/c|A o/b'
        granta run . -- sh -c 'mv o p; mv p/b p/d; rm p/c'; heard 'R o -> p|R p/b -> p/d|D p/c'
        mkdir atomic; granta class ./atomic special; exec 3>atomic/f; echo half >&3; mkdir meanwhile; exec 3>&-
        heard 'A atomic|A meanwhile|A atomic/f'
        mv ../w ../renamed; echo x >f; mv ../renamed ../w; heard 'A f'
        cd ..; granta delete ./w; wait $!; is 'D .' lines"#
    ));
}

#[test]
fn it_ends_when_its_reader_does() {
    let server = Server::new();
    server.shell("set -o pipefail; timeout 30 granta watch / | true");
}

#[test]
fn cat_reads_it_on_a_mount_which_goes_on_working() {
    need_user!();
    as_user(
        r#"serve m; cd m; mkdir d; exec 3<d/.granta/watch; cat <&3 >~/lines & exec 3<&-
        echo x >d/f; mv d/f 'd/a b'; eventually grep -qx 'R f -> a b' ~/lines; is 'A f' head -n 1 ~/lines
        kill $!; wait $! || true; is x cat 'd/a b'
        is '' grep -rl nothing d/.granta/status d/.granta/why || true; ls d/.granta | grep -vq watch
        granta watch 'd/a b' >~/lines 2>~/log & eventually grep -q watching ~/log
        echo x >d/other; echo y >d/new; mv d/new 'd/a b'; rm 'd/a b'; eventually grep -q D ~/lines
        is 'M a b|D a b' paste -sd '|' ~/lines
        refused 'No such file' granta watch ./absent
        refused 'not a cursor' granta watch --since yesterday
        refused 'too old' granta watch --since 0
        refused 'not from this store' granta watch --since fffffffffffffff0.0"#,
    );
}

#[test]
fn it_resumes_after_the_watcher_or_the_server_has_restarted() {
    let mut server = Server::new();
    server.shell("echo x >x; granta mkdir w; granta put x w/kept; granta put x w/gone");
    let mut watcher = Watcher::new(&server, &["w"]);
    server.granta(&["mkdir", "w/one"]);
    watcher.expect("A one");
    server.crash_and_restart();
    server.granta(&["mkdir", "w/two"]);
    watcher.expect("A two");
    let cursor = watcher.stop();

    server.shell("granta mkdir w/z; granta delete w/gone; granta mkdir w/a; granta delete w/one");
    for _ in ["from the journal", "from history"] {
        let mut watcher = Watcher::new(&server, &["w", "--since", &cursor]);
        watcher.expect("A z|D gone|A a|D one");
        drop(watcher);
        server.stop();
        server.start();
    }
    let line: Value = serde_json::from_str(
        &Watcher::new(&server, &["w", "--json", "--since", &cursor]).take(1)[0],
    )
    .unwrap();
    assert_eq!(
        (&line["kind"], &line["path"], &line["directory"]),
        (&"added".into(), &"z".into(), &true.into())
    );
    Watcher::new(&server, &["w", "--since", line["cursor"].as_str().unwrap()]).expect("D gone");
    assert_eq!(server.format_version("image"), 1);
}

#[test]
fn a_cursor_that_cannot_be_served_says_why() {
    let mut server = Server::with(&["image", "--size", "256M", "--history", "off"]);
    let cursor = Watcher::new(&server, &[]).stop();
    server.granta(&["mkdir", "missed"]);
    Watcher::new(&server, &["--since", &cursor]).expect("A missed");
    server.crash_and_restart();
    server.refused(&["watch", "--since", &cursor], "too old");

    // The kill comes before the next commit, except on a very slow machine.
    for attempt in 0.. {
        let (mut watcher, name) = (Watcher::new(&server, &[]), attempt.to_string());
        Raw::linux(&server, 0).mkdir(&name, 0o755);
        watcher.expect(&format!("A {name}"));
        let cursor = watcher.stop();
        server.crash_and_restart();
        if !server.names("/").contains(&name) {
            server.granta(&["mkdir", "later"]);
            server.refused(&["watch", "--since", &cursor], "lost changes");
            break;
        }
    }
}

#[test]
fn a_reader_that_stops_holds_nobody_up_and_misses_nothing() {
    let server = Server::with(&["image", "--size", "1G"]);
    let mut watcher = Watcher::new(&server, &[]);
    watcher.process.send(Signal::STOP);
    // That is more than the journal and every buffer hold.
    let (mut raw, count) = (Raw::linux(&server, 0), 80_000);
    (0..count).for_each(|number| raw.mkdir(&number.to_string(), 0o755));
    watcher.process.send(Signal::CONT);
    assert!(watcher.take(count) == Vec::from_iter((0..count).map(|number| format!("A {number}"))));
}

#[test]
fn it_shows_only_what_the_capability_could_see() {
    let mut server = Server::listening();
    server.granta(&["mkdir", "-p", "shared/open", "outside"]);
    let (mut raw, early) = (Raw::linux(&server, 0), Watcher::new(&server, &[]).stop());
    let [shared, outside] = ["shared", "outside"].map(|path| raw.walk(path));
    raw.ok(granta_wire::message::Request::Mkdir {
        dfid: shared,
        name: b"private",
        mode: 0o700,
        gid: 0,
    });
    let capability = server.grant("shared", "r", &["--uid", "4321"]);
    server.refused_with(&capability, &["watch", "--since", &early], "not known to have covered");
    server.refused_with(&capability, &["watch", "private"], "Permission denied");
    let [whole, part] =
        [&["watch"][..], &["watch", "open"]].map(|args| server.holding(&capability, GRANTA, args));
    let (mut whole, part) = (Watcher::start(&server, whole), Watcher::start(&server, part));

    whole.process.send(Signal::STOP);
    for path in [
        "outside/secret",
        "shared/private/secret",
        "shared/private/shown",
        "shared/hidden",
        "outside/enters",
    ] {
        raw.save(path, "x").unwrap();
    }
    let private = raw.walk("shared/private");
    for (old_dfid, name, new_dfid) in [
        (private, "shown", shared),
        (shared, "hidden", private),
        (outside, "enters", shared),
        (shared, "open", outside),
    ] {
        let name = name.as_bytes();
        raw.ok(granta_wire::message::Request::Renameat {
            old_dfid,
            old_name: name,
            new_dfid,
            new_name: name,
        });
    }
    raw.save("outside/open/secret", "x").unwrap();
    server.shell("granta delete shared/private/secret; granta delete shared/private");
    whole.process.send(Signal::CONT);
    whole.expect("A hidden|A shown|D hidden|A enters|D open|D private");
    eventually("it ends", || part.process.log().contains("has left the capability's tree"));
    assert_eq!(fs::read_to_string(&part.output).unwrap(), "");

    server.granta(&["revoke", &capability]);
    eventually("it ends", || whole.process.log().contains("revoked"));
    eventually("both are closed", || server.metric("granta_watches") == 0.0);
}
