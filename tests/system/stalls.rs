//! A disk that stops answering holds up only those who wait for it.

use crate::{harness::*, raw::*};
use granta_wire::message::Request;
use std::{fs, thread};

/// While the file `stall` exists, this blocks a flush by any thread that also polls sockets, and
/// makes the file `stalled`. All other flushes return at once.
const SLOW_DISK: &str = r#"
    #include <fcntl.h>
    #include <sys/epoll.h>
    #include <unistd.h>
    static __thread int polls;
    int epoll_wait(int poll, struct epoll_event *events, int most, int timeout) {
        polls = 1;
        return epoll_pwait(poll, events, most, timeout, 0);
    }
    int fdatasync(int file) {
        while (polls && access("stall", F_OK) == 0) close(creat("stalled", 0600)), usleep(1000);
        return 0;
    }"#;

#[test]
fn others_are_served_while_a_lone_clients_own_flush_is_stuck() {
    need!(have("cc"), "a C compiler");
    let mut server = Server::stopped(&["image", "--size", "256M"]);
    fs::write(server.path("slow.c"), SLOW_DISK).unwrap();
    server.shell("cc -shared -fPIC -o slow.so slow.c");
    server.env.push(("LD_PRELOAD", server.path("slow.so").into()));
    server.start();
    let (mut lone, mut other) = (Raw::linux(&server, 0), Raw::linux(&server, 0));
    let (fid, stall, stalled) =
        (lone.create("f", 0o644).unwrap(), server.path("stall"), server.path("stalled"));
    for round in 0..5 {
        fs::write(&stall, "").unwrap();
        thread::scope(|scope| {
            let syncer = scope.spawn(|| {
                eventually("a flush has been stuck", || {
                    lone.write(fid, round, b"x").unwrap();
                    lone.ok(Request::Fsync { fid, datasync: Some(0) });
                    stalled.exists()
                })
            });
            eventually("the client makes its own flush", || stalled.exists());
            assert_eq!(other.load("f").unwrap().len() as u64, round + 1);
            assert!(!syncer.is_finished(), "the fsync was answered before its flush");
            fs::remove_file(&stall).unwrap();
        });
        fs::remove_file(&stalled).unwrap();
    }
    server.stop_and_check();
}
