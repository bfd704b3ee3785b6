//! Inotify events for the changes of other clients.

use super::*;
use crate::user::*;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use std::{collections::HashMap, mem::MaybeUninit, os::fd::OwnedFd, sync::atomic::AtomicBool};

/// An inotify instance, and what it has heard.
struct Ear {
    fd: OwnedFd,
    paths: HashMap<i32, String>,
    heard: Vec<String>,
}

impl Ear {
    fn new(mount: &Mount, paths: &[&str]) -> Self {
        let fd = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
        let wanted = WatchFlags::ALL_EVENTS
            - WatchFlags::ACCESS
            - WatchFlags::OPEN
            - WatchFlags::CLOSE_NOWRITE;
        let watch = |path: &&str| {
            (inotify::add_watch(&fd, mount.path(path), wanted).unwrap(), path.to_string())
        };
        Self { paths: paths.iter().map(watch).collect(), fd, heard: Vec::new() }
    }

    /// Waits for events such as `d CREATE f`, which `|` separates. They must come in this order, and
    /// others may come between. Returns all that were heard up to the last.
    #[track_caller]
    fn expect(&mut self, events: &str) -> Vec<String> {
        let (mut buffer, mut end) = ([MaybeUninit::uninit(); 4096], None);
        let started = std::time::Instant::now();
        while end.is_none() {
            let mut reader = inotify::Reader::new(&self.fd, &mut buffer);
            while let Ok(event) = reader.next() {
                let kinds = (event.events() - ReadFlags::ISDIR).iter_names().map(|(name, _)| name);
                let name = event.file_name().map(|name| name.to_string_lossy()).unwrap_or_default();
                let slash = if event.events().contains(ReadFlags::ISDIR) && !name.is_empty() {
                    "/"
                } else {
                    ""
                };
                let line = format!(
                    "{} {} {name}{slash}",
                    self.paths[&event.wd()],
                    Vec::from_iter(kinds).join(",")
                );
                self.heard.push(line.trim_end().into());
            }
            let after = |from: usize, wanted: &str| {
                Some(from + 1 + self.heard[from..].iter().position(|it| it == wanted)?)
            };
            end = events.split('|').try_fold(0, after);
            assert!(
                started.elapsed().as_secs() < 60,
                "wanted {events}, but heard {:#?}",
                self.heard
            );
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
        self.heard.drain(..end.unwrap()).collect()
    }
}

/// Two mounts of one server, of which `b` notifies.
fn pair(server: &Server) -> (Mount, Mount) {
    (Mount::new(server, "a", &[]), Mount::new(server, "b", &["--notify"]))
}

#[test]
fn the_watchers_of_directories_and_of_files_hear_each_kind_of_change() {
    need_fuse!();
    let server = Server::new();
    let (_a, b) = pair(&server);
    server.shell(
        "cd a; mkdir d e tree; echo 1 >d/old; echo 1 >d/saved; echo 1 >tree/f; ln d/old e/link",
    );
    let mut ear = Ear::new(&b, &[".", "d", "e", "tree", "d/old", "d/saved"]);
    for (script, events) in [
        ("echo x >d/new", "d CREATE new|d MODIFY new|d CLOSE_WRITE new"),
        ("mkdir d/sub; ln -s x d/symlink", "d CREATE sub/|d CREATE symlink"),
        ("echo 2 >>d/old", "d/old MODIFY|d/old CLOSE_WRITE"),
        ("chmod 600 d/old; chmod 700 e", "d ATTRIB old|e ATTRIB"),
        ("mv d/old e/moved", "d MOVED_FROM old|e MOVED_TO moved|d/old MOVE_SELF"),
        (
            "echo 2 >d/tmp; mv d/tmp d/saved",
            "d MOVED_FROM tmp|d MOVED_TO saved|d/saved DELETE_SELF",
        ),
        ("rm e/link", "e DELETE link"),
        ("echo 3 >>e/moved; rm e/moved", "d/old DELETE_SELF"),
        ("mv e d/f", ". MOVED_FROM e/|d MOVED_TO f/|e MOVE_SELF"),
        ("touch d/f/inside", "e CREATE inside"),
        ("rm -r tree", "tree DELETE f|tree DELETE_SELF"),
        (
            "rm d/new; echo again >d/new; rmdir d/sub; mkdir d/sub",
            "d DELETE new|d CREATE new|d DELETE sub/|d CREATE sub/",
        ),
        ("granta run . -- sed -i s/2/3/ d/saved", "d MODIFY saved"),
        (
            "granta run . -- sh -c 'echo x >d/made'",
            "d CREATE made|d MODIFY made|d CLOSE_WRITE made",
        ),
    ] {
        server.shell(&format!("cd a; {script}"));
        ear.expect(events);
    }
    server.shell("diff -r --no-dereference a b; echo x >b/d/sub/f");

    // The kernel has already told of the mount's own changes.
    server.shell("mkdir b/own; mkdir a/other");
    assert_eq!(
        ear.expect(". CREATE other/").iter().filter(|event| event.contains("own")).count(),
        1
    );
    assert!(!b.process.log().contains("WARN"), "{}", b.process.log());
}

#[test]
fn raising_events_changes_nothing_and_disturbs_nobody() {
    need_fuse!();
    let mut server = Server::new();
    let (a, b) = pair(&server);
    server.shell("mkdir a/d");
    let (mut ear, is_done) = (Ear::new(&b, &["d"]), AtomicBool::new(false));
    // Everything happens while the mount is stopped, so that each echo meets a later state.
    b.process.send(rustix::process::Signal::STOP);
    server.shell(
        "cd a/d; for n in $(seq 50); do echo $n >f; rm f; mkdir f; rmdir f; echo $n >g; mv g kept; done
        mkdir f; echo x >f/x; touch -d 2001-01-01 kept; touch last",
    );
    server.wait_for_reclaiming();
    server.granta(&["snapshot", "create", "before"]);
    let state = |server: &mut Server| {
        let changes = ["Unlinkat", "Renameat", "Mkdir", "Mknod", "Lcreate", "Setattr", "Change"];
        (
            changes.map(|op| requests(server, &op.to_lowercase())),
            server.shell("find a -printf '%p %i %n %s %A@ %T@ %C@\n'"),
        )
    };
    let before = state(&mut server);
    assert!(before.0.iter().sum::<f64>() > 100.0);
    b.process.send(rustix::process::Signal::CONT);
    // A stopped mount has lost its lease, and believes its cache until it has heard so.
    eventually("it has caught up", || b.path("d/last").exists() && b.path("d/f/x").exists());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                assert_eq!(
                    (b.text("d/kept"), b.text("d/f/x")),
                    (Ok("50\n".into()), Ok("x\n".into()))
                );
                assert_eq!(b.text("d/g"), Err(Errno::NOENT));
            }
        });
        let heard =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| ear.expect("d CREATE last")));
        is_done.store(true, Relaxed);
        let heard = heard.unwrap();
        let count = |wanted: &str| heard.iter().filter(|event| *event == wanted).count();
        assert_eq!(["d DELETE f", "d DELETE f/", "d MOVED_TO kept"].map(count), [50; 3]);
    });
    assert_eq!(state(&mut server), before);
    assert_eq!(server.granta(&["diff", "/", "--from", "before"]), "");
    server.shell("diff -r a b; echo y >b/d/f/y");
    assert_eq!(a.text("d/f/y"), Ok("y\n".into()));
}

#[test]
fn every_name_of_a_deleted_tree_is_heard_of_in_its_own_directory() {
    need_fuse!();
    let server = Server::new();
    let (_a, b) = pair(&server);
    let directories = server
        .shell("cd a; mkdir -p t/{1..20}/{1..10}; touch t/{1..20}/{1..10}/{x,y,z}; find t -type d");
    let mut ear = Ear::new(&b, &Vec::from_iter(directories.lines().chain(["."])));
    server.shell("rm -r a/t; mkdir a/end");
    let heard = ear.expect(". CREATE end/");
    let count = |kind: &str| heard.iter().filter(|event| event.contains(kind)).count();
    assert_eq!((count("DELETE "), count("DELETE_SELF")), (821, 221));
}

#[test]
fn events_go_on_after_a_restart() {
    need_fuse!();
    let mut server = Server::new();
    let b = Mount::new(&server, "b", &["--notify"]);
    let mut ear = Ear::new(&b, &["."]);
    server.granta(&["mkdir", "first"]);
    ear.expect(". CREATE first/");
    b.process.send(rustix::process::Signal::STOP);
    server.granta(&["mkdir", "missed"]);
    server.crash_and_restart();
    server.granta(&["mkdir", "later"]);
    b.process.send(rustix::process::Signal::CONT);
    assert_eq!(ear.expect(". CREATE later/"), [". CREATE missed/", ". CREATE later/"]);
}

#[test]
fn a_mount_that_is_killed_during_an_echo_exits() {
    need_fuse!("perl");
    let server = Server::new();
    let _a = Mount::new(&server, "a", &[]);
    server.shell("cd a; touch f; perl -e 'link q(f), $_ for 1..2000'");
    // On an idle host, the kill rarely finds a request between its receipt and its reply.
    let (_busy, stop) = std::sync::mpsc::channel::<()>();
    std::thread::spawn(
        move || while stop.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {},
    );
    for round in 0..40 {
        let mut b = Mount::new(&server, &format!("b{round}"), &["--notify"]);
        let (mut ear, dir) = (Ear::new(&b, &["."]), b.dir.clone());
        server.shell("echo x >>a/f");
        ear.expect(". MODIFY 1");
        let (sender, exited) = std::sync::mpsc::channel();
        std::thread::scope(|scope| {
            scope.spawn(|| sender.send(b.process.signal(rustix::process::Signal::KILL)));
            let outcome = exited.recv_timeout(std::time::Duration::from_secs(30));
            // That ends a process which is stuck.
            command("umount", ["-fq".as_ref(), dir.as_os_str()]).status().unwrap();
            outcome.expect("the mount has not exited");
        });
    }
}

#[test]
fn an_echo_never_reaches_what_is_mounted_over_or_inside_the_mount() {
    need_user!("inotifywait");
    as_root(
        r#"serve a; granta --server a.sock mount b --notify --cache-dir cache; mkdir a/d a/inner; echo x >a/f; ls b/d b/inner
        mount -t tmpfs tmpfs b/inner; echo local >b/inner/f; echo x >a/inner/f; rm a/inner/f; chmod 700 a/inner
        inotifywait -m b >heard 2>log & eventually grep -q established log; mkdir a/end; eventually grep -q end heard
        exec 3<b; mount -t tmpfs tmpfs b; echo local >b/f; rm a/f
        eventually grep -q 'could not be raised.*No such device' cache/mount.log; is local cat b/f
        umount b; is local cat b/inner/f
        refused 'cannot be used with' granta --server a.sock mount c --notify --read-only
        refused 'only the present' granta --server a.sock mount c --notify --path /.granta/at/now"#,
    );
}

#[test]
fn an_ordinary_user_hears_through_a_read_only_capability() {
    need_user!("inotifywait");
    as_user(
        r#"serve a; mkdir -p a/w/d; granta --server a.sock grant /w --rights r >cap
        granta --server a.sock --cap-file cap mount b --notify
        inotifywait -mr -e create,close_write,move,delete --format '%e %w%f' b >heard 2>log & eventually grep -q established log
        cd b/d; mkdir ~/a/w/new; echo x >~/a/w/d/f; mv ~/a/w/d ~/a/w/e; eventually grep -q 'MOVED_TO,ISDIR b/e' ~/heard
        eventually is ~/b/e /bin/pwd -P; echo y >~/a/w/e/g; rm ~/a/w/e/f; eventually grep -q 'DELETE b/e/f' ~/heard
        grep -q 'CLOSE_WRITE,CLOSE b/e/g' ~/heard; is y cat g; refused 'Read-only' touch h
        cd; kill $!; wait $! || true; eventually fusermount3 -u b"#,
    );
}
