//! Starting and stopping fsd, and what it refuses to start with.

use crate::harness::*;
use rustix::process::Signal;
use std::{fs, net::TcpListener, os::unix::fs::PermissionsExt, os::unix::process::CommandExt};

#[test]
fn a_file_that_is_not_an_image_is_left_untouched() {
    let server = Server::stopped(&[]);
    for content in [vec![], b"precious".to_vec(), noise(9 * MIB, 1), vec![0; 9 * MIB]] {
        fs::write(server.path("file"), &content).unwrap();
        fail(&mut server.command(FSD, &["file", "--size", "64M"]), 1, "file is not a Granta image");
        fail(
            &mut server.command(FSD, &["new", "--mirror", "file"]),
            1,
            "file is not a Granta image",
        );
        fail(&mut server.command(FSD, &["new", "--socket", "file"]), 1, "is not a socket");
        server.refused(&["check", "--repair", "file"], "is not a Granta image");
        assert!(fs::read(server.path("file")).unwrap() == content);
    }
    fail(&mut server.command(FSD, &["."]), 1, "is not a Granta image");
    assert!(!server.path("new").exists());
}

#[test]
fn what_is_in_use_is_named() {
    let server = Server::new();
    fail(&mut server.command(FSD, &["image", "--socket", "other"]), 1, "image is in use");
    server.refused(&["check", "image"], "image is in use");
    fail(&mut server.command(FSD, &["new", "--socket", "socket"]), 1, "socket is in use");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().to_string();
    let cause = format!("{port}: Address already in use");
    fail(&mut server.command(FSD, &["new", "--no-auth", "--listen", &port]), 1, &cause);
    fail(&mut server.command(FSD, &["new", "--metrics", &port]), 1, &cause);
    assert!(!server.path("new").exists());
    assert_eq!(server.status("objects"), 1);
}

#[test]
fn bad_flags_and_short_images_are_refused() {
    let mut server = Server::new();
    fail(&mut server.command(FSD, &["new", "--tls-only"]), 2, "--listen");
    fail(&mut server.command(FSD, &["new", "--size", "lots"]), 2, "a size such as");
    fail(&mut server.command(FSD, &["new", "--cache", "1k"]), 2, "at least 4M");
    fail(
        &mut server.command(FSD, &["new", "--size", "1M"]),
        1,
        "must have between 8388608 and 17179869184000 bytes",
    );
    assert_eq!(server.shell("ls -A"), "fsd.log\ngranta\nimage\nsocket\n");
    server.stop();
    server.shell("truncate -s 200M image");
    fail(&mut server.command(FSD, &["image"]), 1, "cut short");
}

#[test]
fn tcp_is_served_with_no_auth() {
    let mut server =
        Server::with(&["image", "--size", "64m", "--listen", "127.0.0.1:0", "--no-auth"]);
    let address = server.process().logged("address=");
    server.granta(&["--server", &address, "mkdir", "d"]);
    assert_eq!(server.granta(&["ls"]), "d\n");
    server.refused(&["--server", &address, "mirror", "add", "copy"], "only over the Unix socket");
}

#[test]
fn the_socket_and_image_are_private() {
    let server = Server::new();
    for name in ["socket", "image"] {
        assert_eq!(fs::metadata(server.path(name)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    need!(is_root(), "root");
    // Even a socket whose mode has been opened up serves nobody else.
    server.shell(&format!("chmod 755 . && chmod 666 socket && cp {GRANTA} granta"));
    fail(
        server.command("./granta", &["status"]).uid(65534),
        1,
        "connection to the server was lost",
    );
}

#[test]
fn up_serves_on_the_defaults_and_stops_cleanly_without_a_mount() {
    let server = Server::stopped(&[]);
    let granta = |args: &[&str]| {
        let mut command = server.command(GRANTA, args);
        command.env_remove("GRANTA_SERVER").env("XDG_DATA_HOME", server.path("data"));
        command
    };
    /// `up` must be asked to stop, or its children would outlive a failed test.
    struct Up(Option<Process>);
    impl Drop for Up {
        fn drop(&mut self) {
            self.0.take().map(|mut up| up.signal(Signal::INT));
        }
    }
    let mut up =
        Up(Some(Process::spawn(&mut granta(&["up", "--size", "64M"]), server.path("up.log"))));
    up.0.as_mut().unwrap().logged("9pfuse 'unix!");
    succeed(&mut granta(&["mkdir", "d"]));
    fail(&mut granta(&["up"]), 1, "already running");
    assert!(up.0.take().unwrap().signal(Signal::INT).success());
    fail(&mut granta(&["ls"]), 1, "is fsd running");
    assert!(server.granta(&["check", "data/granta/store.img"]).contains("2 objects"));
}
