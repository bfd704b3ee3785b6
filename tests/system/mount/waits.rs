//! Locks, signals, and a server that does not answer.

use super::*;
use rustix::{fs::flock, process::Signal};
use std::{sync::Barrier, thread};

/// Starts a script, and returns once it is waiting for the mount.
fn waiting(server: &Server, script: &str) -> Process {
    let mut shell = server.command("sh", &["-c", &format!("echo pid=$$ >&2; {script}")]);
    let mut process =
        Process::spawn(&mut shell, server.path(&format!("{}.log", fastrand::u64(..))));
    let place = format!("/proc/{}/wchan", process.logged("pid="));
    eventually("it waits", || {
        fs::read_to_string(&place)
            .is_ok_and(|name| name.contains("fuse") || name.contains("request_wait"))
    });
    process
}

/// Signals a process that has logged its pid, which must then end long before the mount's timeout.
fn end(process: &mut Process, signal: Signal) {
    let status = format!("/proc/{}/status", process.logged("pid="));
    process.send(signal);
    eventually("it ends", || fs::read_to_string(&status).unwrap().contains("(zombie)"));
}

#[test]
fn two_that_convert_a_shared_flock_both_get_their_turn() {
    need_fuse!();
    let server = Server::new();
    let mounts = ["a", "b"].map(|name| Mount::new(&server, name, &[]));
    for other in &mounts {
        let both_hold = std::sync::Arc::new(Barrier::new(2));
        let converters = [&mounts[0], other].map(|mount| {
            let (file, both_hold) = (mount.open("f").unwrap(), both_hold.clone());
            thread::spawn(move || {
                flock(&file, FlockOperation::LockShared).unwrap();
                both_hold.wait();
                flock(&file, FlockOperation::LockExclusive).unwrap();
            })
        });
        eventually("both end", || converters.iter().all(|thread| thread.is_finished()));
        converters.into_iter().for_each(|thread| thread.join().unwrap());
    }
}

#[test]
fn a_flock_is_free_once_its_close_has_returned() {
    need_fuse!("cc");
    let server = Server::new();
    let _mount = Mount::new(&server, "m", &[]);
    // In this process, a child that another test is starting could still hold the file.
    run_c(
        &server,
        r#"int next = OK(open("m/f", O_RDWR | O_CREAT, 0666));
        for (int round = 0; round < 600; round++) {
            int first = OK(open("m/f", round % 2 ? O_RDWR : O_RDONLY));
            OK(flock(first, LOCK_EX));
            assert(round >= 2 || (flock(next, LOCK_SH | LOCK_NB) == -1 && errno == EWOULDBLOCK));
            OK(close(first));
            OK(flock(next, LOCK_EX | LOCK_NB));
            OK(flock(next, LOCK_UN));
        }"#,
    );
}

#[test]
fn a_signal_ends_the_wait_for_a_lock_of_its_own_thread_alone() {
    need_fuse!("cc");
    let server = Server::new();
    let _mount = Mount::new(&server, "m", &[]);
    run_c_with(
        &server,
        r#"static volatile int ended, outcomes[2];
        void ignore(int signal) {}
        void *wait_for_lock(void *place) {
            int file = OK(open("m/f", O_RDWR));
            outcomes[(long) place] = flock(file, LOCK_SH) ? errno : 0;
            ended++;
            return 0;
        }"#,
        r#"int holder = OK(open("m/f", O_RDWR | O_CREAT, 0666));
        OK(flock(holder, LOCK_EX));
        OK(sigaction(SIGUSR1, &(struct sigaction) {.sa_handler = ignore}, 0));
        pthread_t threads[2];
        for (long place = 0; place < 2; place++) pthread_create(&threads[place], 0, wait_for_lock, (void *) place);
        sigset_t own;
        sigemptyset(&own), sigaddset(&own, SIGUSR1), pthread_sigmask(SIG_BLOCK, &own, 0);
        while (!ended) usleep(300000), kill(getpid(), SIGUSR1), usleep(300000);
        OK(flock(holder, LOCK_UN));
        for (int place = 0; place < 2; place++) pthread_join(threads[place], 0);
        for (int place = 0; place < 2; place++) assert(outcomes[place] == 0 || outcomes[place] == EINTR);
        assert(outcomes[0] || outcomes[1]);"#,
    );
}

#[test]
fn programs_that_wait_for_the_server_delay_no_other_and_can_be_ended() {
    need_fuse!();
    let mut server = Server::new();
    server.shell("granta mkdir i; granta class i immutable");
    server.put("i/f", b"kept");
    let mount = Mount::new(&server, "m", &["--timeout", "150s"]);
    eventually("the mount has a copy", || {
        mount.text("i/f") == Ok("kept".into()) && !server.shell("ls cache/files").is_empty()
    });
    server.stop();
    eventually("it is missed", || mount.process.log().contains("waiting for the server"));
    let mut waiters =
        Vec::from_iter((0..20).map(|n| waiting(&server, &format!("LC_ALL=C exec stat m/{n}"))));
    assert_eq!(mount.text("i/f"), Ok("kept".into()));
    for (waiter, signal) in waiters.iter_mut().zip([Signal::TERM, Signal::KILL]) {
        end(waiter, signal);
    }
    server.start();
    eventually("the others end", || {
        waiters[2..].iter().all(|waiter| waiter.log().contains("No such file"))
    });
}

#[test]
fn a_change_that_was_given_up_leaves_the_cache_right() {
    need_fuse!();
    let mut server = Server::new();
    let mount = Mount::new(&server, "m", &["--timeout", "150s"]);
    // The listing by another client takes the directory back, so that the unlink must wait.
    server.shell("mkdir m/d; touch m/d/f; granta ls d; ls -l m/d");
    server.process().send(Signal::STOP);
    end(&mut waiting(&server, "exec unlink m/d/f"), Signal::TERM);
    server.process().send(Signal::CONT);
    server.shell("sync m");
    assert_eq!(server.shell("ls m/d"), server.granta(&["ls", "d"]));
    assert_eq!(mount.text("d/f").is_ok(), server.names("d") == ["f"]);
}

#[test]
fn a_killed_program_does_not_wait_for_its_writes_which_still_arrive() {
    need_fuse!("perl");
    let mut server = Server::new();
    let _mount = Mount::new(&server, "m", &["--timeout", "150s"]);
    let script = r#"open F, ">", "m/f"; syswrite F, "sent ";
        $SIG{USR1} = sub { syswrite F, "held"; warn "wrote=1\n" };
        warn "pid=$$\n"; sleep while 1"#;
    let mut writer =
        Process::spawn(&mut server.command("perl", &["-e", script]), server.path("perl.log"));
    writer.logged("pid=");
    server.stop();
    writer.send(Signal::USR1);
    writer.logged("wrote=");
    end(&mut writer, Signal::TERM);
    server.start();
    eventually("it arrives", || server.text("f") == "sent held");
}

#[test]
fn a_hangup_unmounts() {
    need_fuse!();
    let server = Server::new();
    // This test may itself run under nohup.
    let mut mount = server.command(
        "env",
        &["--default-signal=HUP", GRANTA, "mount", "m", "--foreground", "--cache-size", "0"],
    );
    let mut process = Process::spawn(&mut mount, server.path("m.log"));
    let _unmount = Cleanup(server.command("umount", &["-lq", "m"]));
    eventually("it is mounted", || server.path("m/.granta").exists());
    assert!(process.signal(Signal::HUP).success());
    assert_eq!(fs::read_dir(server.path("m")).unwrap().count(), 0);
}
