//! Encrypted images, their keys, and replacing the secret behind capabilities.

use crate::{harness::*, raw::*};
use granta_wire::Dialect;
use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
};

const NEEDLE: &str = "a-needle-to-be-hidden";

/// A stopped server with these flags, and the files `key`, `other` and `phrase`.
fn with_keys(flags: &[&str]) -> Server {
    let server = Server::stopped(flags);
    server.shell("umask 77; head -c 32 /dev/urandom >key; head -c 64 /dev/urandom >other; echo open sesame >phrase");
    server
}

fn refused_start(server: &Server, flags: &[&str], cause: &str) {
    fail(server.command(FSD, flags).args(["--socket", "socket"]), 1, cause);
}

/// The blocks of an image that are neither holes nor noise.
fn readable_blocks(server: &Server, image: &str) -> Vec<Vec<u8>> {
    let is_readable = |block: &&[u8]| {
        let mut counts = [0; 256];
        block.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
        counts[0] < 4096 && counts.iter().any(|&count| count > 64)
    };
    fs::read(server.path(image)).unwrap().chunks(4096).filter(is_readable).map(Vec::from).collect()
}

/// Asserts that only the three copies of a header of under 256 bytes show.
pub(crate) fn assert_hidden(server: &Server, image: &str) {
    let readable = readable_blocks(server, image);
    let is_header = |block: &Vec<u8>| {
        block[28..].starts_with(b"GRANTA ENCRYPTED")
            && block[256..4088].iter().all(|&byte| byte == 0)
    };
    assert!(readable.len() == 3 && readable.iter().all(is_header), "{image}: {}", readable.len());
}

#[test]
fn nothing_but_the_header_shows_in_an_image_its_log_or_a_mirror() {
    let mut server =
        with_keys(&["image", "--size", "32M", "--key-file", "phrase", "--mirror", "mirror"]);
    server.start();
    server.granta(&["mirror", "add", "added"]);
    server.put(NEEDLE, NEEDLE.repeat(50_000).as_bytes());
    server.put("zeros", &[0; 100_000]);
    server.put("purged", NEEDLE.repeat(5000).as_bytes());
    server.shell("granta delete purged; granta purge purged");
    server.put("logged", NEEDLE.repeat(500).as_bytes());
    assert!(
        server.json(&["status"])["encrypted"] == true
            && server.granta(&["status"]).contains("encrypted")
    );
    assert_eq!(server.metric("granta_replicas_unencrypted"), 0.0);
    server.kill();
    for image in ["image", "mirror", "added"] {
        assert_hidden(&server, image);
        assert_eq!(server.format_version(image), 2);
        // Each has a data key of its own.
        assert!(
            image == "image"
                || fs::read(server.path(image)).unwrap()[16..]
                    != fs::read(server.path("image")).unwrap()[16..]
        );
    }
    // The line end is no part of a passphrase.
    server.shell("printf 'open sesame' >phrase");
    server.args = ["added", "--key-file", "phrase"].map(String::from).into();
    server.start();
    assert_eq!(server.text("logged"), NEEDLE.repeat(500));
    assert_eq!(server.text(NEEDLE), NEEDLE.repeat(50_000));
}

#[test]
fn a_wrong_or_missing_key_is_named_and_changes_nothing() {
    let mut server = with_keys(&["image", "--size", "16M", "--key-file", "key"]);
    server.start();
    server.put("f", b"data");
    server.kill();
    server
        .shell(": >empty; head -c 8 /dev/zero >short; truncate -s 16M plain; granta format plain");
    let images = || ["image", "plain"].map(|name| fs::read(server.path(name)).unwrap());
    let before = images();
    for (key, cause) in [
        (&[][..], "image: it is encrypted; give its key with --key-file"),
        (&["--key-file", "other"], "the key is wrong"),
        (&["--key-file", "phrase"], "the key is wrong"),
        (&["--key-file", "absent"], "the key file absent"),
        (&["--key-file", "empty"], "is empty"),
        (&["--key-file", "short"], "at least 32 random bytes"),
        (&["--key-file", "/dev/urandom"], "at most"),
    ] {
        refused_start(&server, &[&["image", "--mirror", "new"], key].concat(), cause);
        for command in [
            &["check", "image"][..],
            &["check", "image", "--repair"],
            &["replace-secret", "image"],
            &["up", "--image", "image"],
        ] {
            server.refused(&[command, key].concat(), cause);
        }
    }
    server.refused(
        &["change-key", "image", "--key-file", "other", "--new-key-file", "phrase"],
        "the key is wrong",
    );
    server.refused(
        &["change-key", "plain", "--key-file", "key", "--new-key-file", "other"],
        "not encrypted",
    );
    server.refused(&["format", "image"], "not blank");
    server.shell("mkfifo pipe");
    server.refused(&["up", "--image", "image", "--key-file", "pipe"], "is a pipe");
    refused_start(
        &server,
        &["plain", "--key-file", "key"],
        "is not encrypted, but a key was given",
    );
    refused_start(&server, &["plain", "--mirror", "image"], "it is encrypted");
    assert!(images() == before && !server.path("new").exists());
}

#[test]
fn the_key_can_be_a_systemd_credential() {
    let mut server = with_keys(&["image", "--size", "16M"]);
    server.shell("mkdir credentials; cp key credentials/granta.key");
    server.env.push(("CREDENTIALS_DIRECTORY", server.path("credentials").into()));
    server.start();
    server.stop();
    assert_hidden(&server, "image");
    server.granta(&["check", "image", "--key-file", "key"]);
}

#[test]
fn changing_the_key_rewrites_only_the_headers_and_can_be_finished_after_a_crash() {
    let mut server =
        with_keys(&["image", "--size", "16M", "--key-file", "key", "--mirror", "mirror"]);
    server.start();
    server.put("f", &noise(100_000, 1));
    let change = [
        "change-key",
        "image",
        "--mirror",
        "mirror",
        "--key-file",
        "key",
        "--new-key-file",
        "phrase",
    ];
    server.refused(&change, "in use");
    server.stop();
    let before = fs::read(server.path("image")).unwrap();
    server.refused(&[&change[..2], &change[4..]].concat(), "would keep the old key");
    server.refused(&[&change[..7], &["key"]].concat(), "the same as the old");
    server.granta(&change);
    let after = fs::read(server.path("image")).unwrap();
    let changed = Vec::from_iter(
        (0..before.len()).step_by(4096).filter(|&at| before[at..][..4096] != after[at..][..4096]),
    );
    assert_eq!(changed.len(), 3);
    server.refused(&["check", "mirror", "--key-file", "key"], "the key is wrong");

    // As if the last copy had not been written yet.
    let image = File::options().write(true).open(server.path("image")).unwrap();
    image.write_all_at(&before[changed[2]..][..4096], changed[2] as u64).unwrap();
    server.refused(&["check", "image", "--key-file", "phrase"], "has 1 problem");
    server.granta(&change);
    server.refused(&["check", "image", "--key-file", "key"], "the key is wrong");
    server.args[4] = "phrase".into();
    server.start();
    assert!(
        server.cat("f") == noise(100_000, 1) && server.metric("granta_replicas_healthy") == 2.0
    );
}

#[test]
fn lost_headers_are_healed_and_altered_blocks_are_damage() {
    let mut server = with_keys(&["image", "--size", "16M", "--key-file", "key"]);
    server.start();
    server.stop();
    let before = fs::read(server.path("image")).unwrap();
    server.start();
    server.put("f", &noise(1 << 20, 1));
    server.stop();
    let (sound, image) = (
        fs::read(server.path("image")).unwrap(),
        File::options().write(true).open(server.path("image")).unwrap(),
    );

    // The headers are at the starts of cylinders 0, 2 and 4, which have 2 MiB.
    [0, 4 << 20].iter().for_each(|&at| image.write_all_at(&[0; 4096], at).unwrap());
    server.refused(&["check", "image", "--key-file", "key"], "has 2 problems");
    server.granta(&["check", "image", "--key-file", "key", "--repair"]);
    assert_hidden(&server, "image");

    let is_new =
        |at: &usize| before[*at..][..4096] == [0; 4096] && sound[*at..][..4096] != [0; 4096];
    let new = Vec::from_iter((0..sound.len()).step_by(4096).filter(is_new));
    let at = new.chunk_by(|a, b| a + 4096 == *b).max_by_key(|run| run.len()).unwrap()[20];
    let mut flipped = sound[at..][..4096].to_vec();
    flipped[1000] ^= 1;
    for altered in [&flipped, &sound[at + 4096..][..4096], &[0; 4096]] {
        image.write_all_at(altered, at as u64).unwrap();
        server.start();
        server.refused(&["get", "f", "scratch"], "nput/output error");
        server.stop();
    }
}

#[test]
fn an_encrypted_store_is_never_copied_to_a_plain_replica() {
    let mut server = with_keys(&["plain", "--size", "16M"]);
    server.start();
    server.stop();
    server.args = ["plain", "--mirror", "image", "--key-file", "key"].map(String::from).into();
    server.start();
    assert!(
        server.granta(&["status"]).contains("NOT ENCRYPTED")
            && server.json(&["status"])["encrypted"] == false
    );
    server.granta(&["mirror", "remove", "plain"]);
    assert_eq!(server.json(&["status"])["encrypted"], true);
    server.put("f", NEEDLE.as_bytes());
    server.refused(&["mirror", "add", "plain"], "it is not encrypted, but the store is");
    server.stop();
    // The old flags name the stale plain image again.
    server.start();
    server.refused(&["mirror", "sync"], "it is not encrypted, but the store is");
    assert_eq!(server.text("f"), NEEDLE);
    server.stop();
    assert!(
        !fs::read(server.path("plain"))
            .unwrap()
            .windows(NEEDLE.len())
            .any(|at| at == NEEDLE.as_bytes())
    );
}

#[test]
fn a_device_is_formatted_with_a_key_over_what_it_held() {
    need!(can_use_loop_devices(), "loop devices");
    let mut server = with_keys(&[]);
    let (device, _detach) = loop_device(&server.path("backing"), 16 << 20);
    server.shell(&format!("(yes {NEEDLE} || true) | head -c 16M >{device}; granta format {device} --force --key-file key"));
    server.args = vec![device.clone(), "--key-file".into(), "key".into()];
    server.start();
    server.put("f", NEEDLE.as_bytes());
    server.stop();
    assert_hidden(&server, &device);
    server.refused(&["format", &device], "not blank");
}

#[test]
fn replacing_the_secret_ends_every_grant() {
    let mut server =
        Server::with(&["image", "--size", "16M", "--mirror", "mirror", "--listen", "127.0.0.1:0"]);
    server.shell(
        "granta mkdir d; granta put - d/f <<<data; granta grant d --rights rwg --out old.cap
        granta --cap-file old.cap grant . --rights r; granta preserve $(cat old.cap) lent",
    );
    server.stop();
    let secret = |server: &Server, image| fs::read(server.path(image)).unwrap()[76..108].to_vec();
    let old_secret = secret(&server, "image");
    server.refused(&["replace-secret", "image"], "would keep the old secret");
    assert_eq!(server.json(&["replace-secret", "image", "--mirror", "mirror"])["ended_grants"], 2);
    for image in ["image", "mirror"] {
        assert!(!fs::read(server.path(image)).unwrap().windows(32).any(|at| at == old_secret));
        assert_eq!(server.format_version(image), 1);
    }
    server.start();
    let old = fs::read_to_string(server.path("old.cap")).unwrap();
    assert!(Raw::remote(&mut server, Dialect::Linux).attach(ROOT, old.trim(), 0).is_err());
    assert_eq!(
        (server.names("/"), server.json(&["grants"]).to_string().contains("rights")),
        (vec!["d".into()], false)
    );
    let new = server.granta(&["grant", "d", "--rights", "r"]);
    assert_eq!(server.granta_with(new.trim(), &["cat", "f"]), "data");
    server.put("after", b"the log has a new seed");
    server.crash_and_restart();
    assert_eq!(server.text("after"), "the log has a new seed");
    server.stop_and_check();
}
