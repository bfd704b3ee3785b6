//! Quotas of bytes and objects.

use crate::{harness::*, raw::*};
use granta_wire::{
    Errno, StatFs,
    message::{Reply, Request},
    open_flag, strerror,
};
use serde_json::json;

fn df(raw: &mut Raw) -> StatFs {
    let Reply::Statfs { statfs } = raw.ok(Request::Statfs { fid: ROOT }) else { panic!() };
    statfs
}

/// Writes until that is refused, and returns how much went in.
fn fill(raw: &mut Raw, path: &str) -> u64 {
    let fid = raw.create(path, 0o644).unwrap();
    let mut refusals = (0..1 << 30)
        .step_by(4096)
        .filter_map(|offset| Some((offset, raw.write(fid, offset, &[1; 4096]).err()?)));
    let (size, error) = refusals.next().unwrap();
    assert_eq!((error, raw.stat(fid).size), (strerror(Errno::DQUOT), size));
    raw.ok(Request::Clunk { fid });
    size
}

#[test]
fn a_tenant_cannot_pass_its_bytes() {
    let mut server = Server::listening();
    server.granta(&["mkdir", "-p", "t/old"]);
    server.put("t/old/f", &noise(MIB, 1));
    assert_eq!(server.granta(&["quota", "t"]), "no quota\n");
    server.granta(&["quota", "t", "--bytes", "4M"]);
    let capability = server.grant("t", "rw", &[]);
    let mut raw = Raw::tenant(&mut server, &capability);
    assert_eq!((df(&mut raw).blocks, df(&mut raw).bavail), (1024, 767));
    assert_eq!(fill(&mut raw, "old/big"), 3 * MIB as u64 - 4096);
    assert_eq!(df(&mut raw).bavail, 0);

    // Neither attributes nor names are a way round it.
    assert_eq!(raw.set_xattr("old", "user.x", &[1; 9000], 0), refusal(Errno::DQUOT));
    let fid = raw.walk("old/f");
    let links =
        (0..9).map(|name| raw.call(Request::Link { dfid: ROOT, fid, name: &[b'a' + name] }));
    assert_eq!(links.filter(Result::is_ok).count(), 5);
    server.put("elsewhere", &noise(8 * MIB, 2));

    // Over a lowered quota, it can still rename and delete; and what it frees is usable at once.
    server.granta(&["quota", "t", "--bytes", "2M"]);
    let old_dfid = raw.walk("old");
    raw.ok(Request::Renameat { old_dfid, old_name: b"big", new_dfid: ROOT, new_name: b"big" });
    raw.ok(Request::Unlinkat { dfid: ROOT, name: b"big", flags: 0 });
    assert_eq!(fill(&mut raw, "again"), MIB as u64 - 4096);
    raw.ok(Request::Fsync { fid, datasync: Some(0) });
    server.crash_and_restart();
    let expected =
        json!({"bytes": 2 * MIB, "limit_bytes": 2 * MIB, "objects": 4, "limit_objects": null});
    assert_eq!(server.json(&["quota", "t/old"]), expected);
    server.refused_with(&capability, &["put", "scratch", "x"], "Disk quota exceeded");
    server.granta(&["quota", "t", "--bytes", "none"]);
    server.granta_with(&capability, &["put", "scratch", "x"]);
    server.stop_and_check();
}

#[test]
fn objects_stay_charged_where_they_were_made_until_freed() {
    let mut server = Server::listening();
    server.granta(&["mkdir", "-p", "t/own"]);
    server.granta(&["quota", "t/own", "--objects", "9"]);
    server.granta(&["quota", "t", "--objects", "4"]);
    let capability = server.grant("t", "rw", &[]);
    let mut raw = Raw::tenant(&mut server, &capability);
    raw.mkdir("ring", 0o755);
    raw.command("", "preserve ring ring/self").unwrap();
    raw.command("", "delete ring").unwrap();
    let orphan = raw.create("orphan", 0o644).unwrap();
    raw.command("", "delete orphan").unwrap();
    server.granta(&["mkdir", "t/moved"]);
    server.granta(&["preserve", "t/moved", "away"]);
    server.granta(&["delete", "t/moved"]);
    assert_eq!((df(&mut raw).files, df(&mut raw).ffree), (4, 0));
    assert_eq!(raw.create("f", 0o644), Err(strerror(Errno::DQUOT)));
    server.refused(&["mkdir", "away/x"], "Disk quota exceeded");
    raw.create("own/f", 0o644).unwrap();
    raw.ok(Request::Clunk { fid: orphan });
    server.collect();
    assert_eq!(df(&mut raw).ffree, 2);
    server.stop_and_check();
}

/// A server with 6M in `d/tree/big`, under a quota of 10M on `d`.
fn more_than_half_full() -> Server {
    let server = Server::new();
    server.shell("granta mkdir -p d/tree; granta quota d --bytes 10M");
    server.put("d/tree/big", &noise(6 * MIB, 1));
    server.granta(&["snapshot", "create", "s"]);
    server
}

#[test]
fn only_the_result_of_a_restore_counts() {
    let mut server = more_than_half_full();
    let before = server.json(&["quota", "d"]);
    for change in [
        "granta preserve d/tree/big d/moved; granta delete d/tree/big",
        "granta delete d/tree; granta mkdir -p d/other/in; granta put scratch d/other/in/new",
    ] {
        server.shell(&format!("{change}; granta restore d --at s"));
        assert!(server.cat("d/tree/big") == noise(6 * MIB, 1));
        eventually("the usage is as it was", || server.json(&["quota", "d"]) == before);
    }
    server.shell("granta delete d/tree; granta put scratch d/stays");
    server.refused(&["restore", "d/tree", "--at", "s"], "quota");
    assert_eq!(server.names("d"), ["stays"]);
    server.stop_and_check();
}

#[test]
fn only_the_result_of_an_incremental_load_counts() {
    let mut server = more_than_half_full();
    server.shell(
        "granta mkdir copies; granta quota copies --bytes 10M
        granta dump d/tree --snapshot s | granta load - copies/tree
        granta delete d/tree/big; granta put scratch d/tree/new; granta snapshot create t
        granta dump d/tree --since s --snapshot t | granta load - copies/tree
        granta quota d --bytes none; granta put scratch d/tree/more; granta dump d/tree --since t --out more",
    );
    server.refused(&["load", "more", "copies/tree"], "quota");
    assert_eq!(server.names("copies/tree"), ["new"]);
    server.stop_and_check();
}

#[test]
fn only_the_result_of_a_run_counts() {
    need!(is_root() && std::path::Path::new("/dev/fuse").exists(), "root and FUSE");
    let server = more_than_half_full();
    let mut mount = server.command(GRANTA, &["mount", "m", "--foreground", "--cache-dir", "cache"]);
    let _process = Process::spawn(&mut mount, server.path("mount.log"));
    let _unmount = Cleanup(command("umount", ["-lq".as_ref(), server.path("m").as_os_str()]));
    eventually("it is mounted", || server.path("m/.granta").exists());
    let new = "head -c 6M /dev/urandom >new";
    server.refused(&["run", "m/d", "--", "sh", "-c", new], "quota");
    server.granta(&["run", "m/d", "--", "sh", "-c", &format!("rm -r tree && {new}")]);
    assert!(server.names("d") == ["new"] && server.cat("d/new").len() == 6 * MIB);
}

#[tokio::test]
async fn only_the_result_of_a_transaction_counts() {
    let mut server = more_than_half_full();
    let root = server.root().await;
    let replace = async |old: Option<&str>, new: &str| {
        let ctl = root.walk("d/.granta/txn/new").await?.open(open_flag::READ_WRITE).await?;
        let name = String::from_utf8(ctl.read(0, 64).await?.to_vec()).unwrap();
        let inside = root.walk(format!("d/.granta/txn/{}/root", name.trim())).await?;
        write_file(&inside, new, &noise(6 * MIB, 2)).await?;
        if let Some(old) = old {
            control(&inside, &format!("delete {old}")).await?;
        }
        ctl.write(0, b"commit").await
    };
    let is_over = |done: granta_client::Result<()>| done.unwrap_err().errno() == Some(Errno::DQUOT);
    assert!(is_over(replace(None, "second").await));
    server.granta(&["preserve", "d/tree/big", "outside"]);
    assert!(is_over(replace(Some("tree"), "second").await));
    server.granta(&["delete", "outside"]);
    replace(Some("tree"), "second").await.unwrap();

    // What is deleted but held open makes room only once.
    let held = root.walk("d/second").await.unwrap();
    replace(Some("second"), "third").await.unwrap();
    assert!(is_over(replace(Some("third"), "fourth").await));
    drop(held);
    assert_eq!(server.names("d"), ["third"]);
    server.stop_and_check();
}
