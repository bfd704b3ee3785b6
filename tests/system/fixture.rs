//! An image and a dump of each format version, which every later Granta must open whole.
//!
//! A fixture is never remade once its version has been released. For a new version, run
//! `GRANTA_FIXTURE=$PWD/tests/fixtures/vN.tar.gz cargo test --test system todays_format`.

use crate::{compression, encryption, harness::*, raw::*};
use granta_wire::{Errno, message::Request, open_flag, plain_mode};
use std::{fs, path::Path};

const FLAGS: [&str; 9] = [
    "image",
    "--size",
    "16M",
    "--mirror",
    "mirror",
    "--history",
    "all:forever",
    "--listen",
    "127.0.0.1:0",
];

/// What clients can learn of the store.
fn describe(server: &mut Server) -> String {
    let mut text =
        server.manifest("t") + &server.manifest(".granta/snap/s/t") + &server.manifest("clone");
    text += &server.shell(
        "for version in $(granta ls .granta/versions/notes); do echo $version $(granta cat .granta/at/$version/notes); done
        granta ls /; granta ls pending; granta keep notes; granta paranoia t/d; granta --json quota t | grep -w 'bytes\\|objects\\|limit_.*'
        granta snapshot list; granta grants; granta cat lent/small",
    );
    let mut plain = Raw::plain(server, "root");
    let fid = plain.walk("appending");
    text += &format!("{:?}\n", plain.call(Request::Open { fid, mode: plain_mode::READ }).map(|reply| matches!(reply, granta_wire::message::Reply::Open { qid, .. } if qid.typ.contains(granta_wire::QIdType::APPEND))));
    let held = |name: &str| fs::read_to_string(server.path(name)).unwrap().trim().to_owned();
    let (good, revoked) = (held("good.cap"), held("revoked.cap"));
    assert_eq!(
        Raw::remote(server, granta_wire::Dialect::Linux).attach(ROOT, &revoked, 0),
        refusal(Errno::KEYREVOKED)
    );
    text + &server.granta_with(&good, &["cat", "small"])
}

/// Leaves an image as a crash would, with work of every kind in its log.
fn make(archive: &Path) {
    let mut server = Server::stopped(&FLAGS);
    // A clock that is set back begins an era.
    server.env = crate::clock::shifted("+1d");
    server.start();
    Raw::linux(&server, 0).save("notes", "from the future").unwrap();
    server.stop();
    server.env.clear();
    server.start();
    server.furnish();
    server.shell(
        "granta mkdir freed; granta put t/small freed/f; granta quota freed --objects 7; granta keep freed 5
        granta snapshot create earlier; granta delete freed",
    );
    server.wait_for_reclaiming();
    server.shell(
        "granta quota t --bytes 1G --objects 1000; granta paranoia t/d 2; granta keep t/d 4; granta keep t/small 3
        granta grant t --rights rwg --history --out good.cap; granta --cap-file good.cap grant d --rights r --uid 7 --ticket
        granta grant t --rights r --out revoked.cap; granta revoke $(cat revoked.cap)
        granta preserve $(cat good.cap) lent; granta mkdir -p ring/in; granta preserve ring ring/in/up; granta delete ring
        granta snapshot create s; granta dump t --snapshot s --out whole.dump; granta clone t clone; granta put t/small t/large
        granta delete t/d/hard; granta dump t --since s --out more.dump; granta put t/small purged; granta delete purged; granta purge purged
        granta mkdir pending; granta class pending immutable",
    );
    server.shell(
"granta mkdir origin; granta clone clone/large origin/large; granta clone t/small origin/gone
        granta fork origin discarded; granta fork discarded deep; granta delete discarded
        granta fork origin fork --quota 1M; granta clone t/small fork/merged; granta merge fork
        granta put - fork/merged <<<again; granta delete fork/gone; granta delete origin/large");
    fs::write(server.path("text"), compression::text(150_000)).unwrap();
    server.shell(
        "for method in zstd lz4; do granta mkdir $method; granta put text $method/f; granta compress $method $method --now; done
        granta snapshot create whole; echo open sesame >key",
    );
    let mut raw = Raw::linux(&server, 0);
    let fid = raw.open("zstd/f", open_flag::WRITE).unwrap();
    raw.write(fid, 70_000, b"splits a unit").unwrap();
    raw.ok(Request::Clunk { fid });
    let mut plain = Raw::plain(&server, "root");
    let fid = plain.walk("");
    plain.ok(Request::Create {
        fid,
        name: b"appending",
        perm: 0x4000_0000 | 0o644,
        mode: plain_mode::WRITE,
    });
    let mut raw = Raw::linux(&server, 0);
    for (version, text) in ["one", "two", "three"].into_iter().enumerate() {
        raw.save("notes", text).unwrap();
        raw.command("", &format!("keep notes {version}")).unwrap();
    }
    raw.ok(Request::Begin { fid: ROOT, key: [7; 16] });
    raw.ok(Request::Stamp { stamp: 5, is_quiet: 0 });
    raw.mkdir("stamped", 0o755);
    let fids = [
        raw.open("t/special/f", open_flag::WRITE),
        raw.create("pending/unborn", 0o644),
        raw.create("unlinked", 0o644),
    ];
    server.granta(&["delete", "unlinked"]);
    let description = describe(&mut server);
    let dfid = raw.walk(".granta/txn");
    raw.ok(Request::Mkdir { dfid, name: b"open", mode: 0o755, gid: 0 });
    raw.save(".granta/txn/open/root/uncommitted", &"x".repeat(9000)).unwrap();
    fids.into_iter().for_each(|fid| drop(raw.write(fid.unwrap(), 0, &[b'x'; 9000]).unwrap()));
    raw.ok(Request::Fsync { fid: ROOT, datasync: Some(0) });
    server.kill();
    assert_eq!([server.format_version("image"), server.format_version("whole.dump")], [2, 2]);
    fs::write(server.path("description"), description).unwrap();
    let mut locked = Server::stopped(&["encrypted", "--size", "8M", "--key-file", "key"]);
    fs::copy(server.path("key"), locked.path("key")).unwrap();
    locked.start();
    locked.put("f", b"secret");
    locked.kill();
    fs::copy(locked.path("encrypted"), server.path("encrypted")).unwrap();
    server.shell(&format!(
        "tar --owner=0 --group=0 --numeric-owner -czf {} image mirror encrypted key description *.cap *.dump",
        archive.display()
    ));
}

fn open(archive: &Path) {
    let mut server = Server::stopped(&FLAGS);
    server.shell(&format!("tar -xzf {}", archive.display()));
    server.granta(&["check", "image", "--mirror", "mirror"]);
    server.start();
    assert_eq!(
        describe(&mut server),
        fs::read_to_string(server.path("description")).unwrap(),
        "{archive:?}"
    );
    let begun = Raw::linux(&server, 0).ok(Request::Begin { fid: ROOT, key: [7; 16] });
    assert!(matches!(begun, granta_wire::message::Reply::Begin { stamp: 5, .. }), "{begun:?}");
    server.shell("granta load whole.dump loaded; granta load more.dump loaded");
    assert_eq!(server.manifest("loaded"), server.manifest("t"));
    if server.format_version("whole.dump") > 1 {
        assert_eq!(server.granta(&["merge", "fork"]), "D gone\nM merged\n");
        assert_eq!(server.text("origin/merged"), "again\n");
        for fork in ["deep", "fork"] {
            assert!(server.cat(&format!("{fork}/large")) == server.cat(".granta/snap/s/t/large"));
        }
        let mut text = compression::text(150_000);
        assert!(server.cat("lz4/f") == text && server.cat(".granta/snap/whole/zstd/f") == text);
        text[70_000..][..13].copy_from_slice(b"splits a unit");
        assert!(server.cat("zstd/f") == text && server.status("saved_bytes") > 150_000);
        assert_eq!(server.granta(&["compress", "lz4"]), "lz4\n");
        let [image, key] = ["encrypted", "key"].map(|name| server.path(name).display().to_string());
        assert_eq!(Server::with(&[&image, "--key-file", &key]).text("f"), "secret");
        server.granta(&["restore", "freed", "--at", "earlier"]);
        assert_eq!(server.json(&["quota", "freed"])["limit_objects"], 7);
        assert_eq!(server.json(&["keep", "freed"])["keep"], 5);
        for path in ["d", "small"] {
            let settings = |top| {
                let path = format!("{top}/{path}");
                let quota = server.json(&["quota", top]);
                (
                    server.granta(&["keep", &path]),
                    server.granta(&["paranoia", &format!("{top}/d")]),
                    quota["limit_bytes"].clone(),
                )
            };
            assert_eq!(settings("loaded"), settings("t"));
        }
    }
    server.collect();
    assert!(
        server.metric("granta_gc_reclaimed_objects_total") == 2.0
            && server.metric("granta_replicas_healthy") == 2.0
    );
    assert_eq!(server.json(&["scrub", "--rate", "0"])["repaired"], 0);
    server.stop_and_check();
}

#[test]
fn todays_format_makes_a_fixture_that_opens() {
    need!(crate::clock::can_shift(), "libfaketime");
    let folder = tempfile::TempDir::new().unwrap();
    let archive =
        std::env::var_os("GRANTA_FIXTURE").map_or(folder.path().join("new.tar.gz"), Into::into);
    make(&archive);
    open(&archive);
}

#[test]
fn every_committed_fixture_opens_whole() {
    let archives = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap();
    assert!(
        archives
            .map(|entry| entry.unwrap().path())
            .filter(|path| path.is_file())
            .map(|archive| open(&archive))
            .count()
            > 0
    );
}

#[test]
fn the_first_fixture_is_encrypted_through_a_mirror_and_compressed() {
    let mut server = Server::stopped(&FLAGS);
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1.tar.gz");
    server.shell(&format!("tar -xzf {archive}; head -c 32 /dev/urandom >key"));
    server
        .args
        .extend(["--mirror", "new", "--mirror", "new2", "--key-file", "key"].map(String::from));
    server.start();
    server.shell("granta mirror remove image; granta mirror remove mirror");
    server.stop();
    assert_eq!(["image", "new"].map(|image| server.format_version(image)), [1, 2]);
    server.shell("rm image mirror; mv new image; mv new2 mirror");
    server.args.drain(FLAGS.len()..FLAGS.len() + 4);
    server.start();
    let description = fs::read_to_string(server.path("description")).unwrap();
    assert_eq!(describe(&mut server), description);
    server.put("text", &compression::text(100_000));
    server.granta(&["compress", "/", "zstd", "--now"]);
    assert!(server.status("saved_bytes") > 0 && server.cat("text") == compression::text(100_000));
    server.granta(&["delete", "text"]);
    server.crash_and_restart();
    assert_eq!(describe(&mut server), description);
    server.stop();
    server.granta(&["check", "image", "--mirror", "mirror", "--key-file", "key"]);
    ["image", "mirror"].iter().for_each(|image| encryption::assert_hidden(&server, image));
}
