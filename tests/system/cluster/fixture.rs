//! The images of a cluster in each format version, which every later Granta must open whole.
//!
//! For a new version, run `GRANTA_FIXTURE=$PWD/tests/fixtures/cluster/vN.tar.gz cargo test --test
//! system todays_cluster`.

use super::*;
use std::path::Path;

/// Leaves a tree that has moved, an edge from a capability, a snapshot, and a commit in doubt on
/// all three.
fn make(archive: &Path) {
    let mut cluster = Cluster::new();
    cluster.open_accounts();
    let a = &cluster.servers[0];
    a.shell("granta mkdir -p t/d; seq 3000 >f; granta put f t/d/f; granta grant t/d --rights r --out kept.cap; granta move t b");
    cluster.link(0, "lent", 2, "/");
    a.shell("granta mkdir lent/d; granta snapshot create s");
    let mut raw = a.raw();
    raw.begin_transfer("t", 0).unwrap();
    a.hold_at("voted");
    let fid = raw.open(".granta/txn/t/ctl", granta_wire::open_flag::WRITE).unwrap();
    raw.send(&[(
        1,
        granta_wire::message::Request::Write { fid, offset: 0, data: granta_wire::Data(b"commit") },
    )]);
    a.await_step("voted");
    cluster.servers.iter_mut().for_each(Server::kill);
    let copies = NAMES
        .iter()
        .zip(&cluster.servers)
        .map(|(name, server)| format!("cp {} {name};", server.path("image").display()));
    let pack = format!(
        "tar --owner=0 --group=0 --numeric-owner -Sczf {} a b c kept.cap",
        archive.display()
    );
    cluster.servers[0].shell(&(String::from_iter(copies) + &pack));
}

fn open(archive: &Path) {
    let mut cluster = Cluster::with(|place, server| {
        server.shell(&format!(
            "tar -xzf {}; mv {} image; granta check image",
            archive.display(),
            NAMES[place]
        ));
    });
    let a = &cluster.servers[0];
    a.shell("granta cat t/d/f | cmp - <(seq 3000); granta --cap-file kept.cap cat f | cmp - <(seq 3000); granta ls lent/d");
    // The new etcd has no such ballot.
    assert_eq!(
        [a.raw().balances(""), a.raw().balances(".granta/snap/s/")],
        [Ok([100; 3]), Ok([100; 3])]
    );
    cluster.stop_and_check();
}

#[test]
fn todays_cluster_makes_a_fixture_that_opens() {
    need_etcd!();
    let folder = TempDir::new().unwrap();
    let archive =
        std::env::var_os("GRANTA_FIXTURE").map_or(folder.path().join("new.tar.gz"), Into::into);
    make(&archive);
    open(&archive);
}

#[test]
fn every_committed_fixture_opens_whole() {
    need_etcd!();
    let archives =
        fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/cluster")).unwrap();
    assert!(archives.map(|archive| open(&archive.unwrap().path())).count() > 0);
}
