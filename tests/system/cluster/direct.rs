//! Our mount goes straight to the member that has a tree.

use super::*;

fn mount(server: &Server, flags: &[&str]) -> (Cleanup, Process) {
    let mut mount = server.command(GRANTA, &["mount", "m", "--foreground", "--cache-dir", "cache"]);
    let process = Process::spawn(mount.args(flags), server.path("mount.log"));
    eventually("it is mounted", || server.path("m/.granta").exists());
    (Cleanup(server.command("umount", &["-lq", "m"])), process)
}

macro_rules! need_mounts {
    () => {
        need_etcd!();
        need!(is_root() && std::path::Path::new("/dev/fuse").exists(), "root and FUSE");
    };
}

const FORWARDED: &str = "granta_forwarded_requests_total";

#[test]
fn a_tree_on_another_member_is_neither_forwarded_nor_read_twice() {
    need_mounts!();
    let mut cluster = Cluster::new();
    let [a, b, _] = &mut cluster.servers;
    a.shell(
        "granta mkdir far; granta move far b; mkdir t; for n in $(seq 300); do seq $n >t/$n; done",
    );
    let mounted = mount(a, &[]);
    let before = a.metric(FORWARDED);
    a.shell("cp -r t m/far; diff -r t m/far/t; granta get far/t/300 got; cmp got t/300");
    assert!(a.metric(FORWARDED) - before < 150.0);
    eventually("it is cached", || {
        let before = b.metric("granta_read_bytes_total");
        a.shell("diff -r t m/far/t");
        b.metric("granta_read_bytes_total") == before
    });
    a.shell("for n in $(seq 20); do echo $n >f; granta put f far/t/1; cmp f m/far/t/1; done");

    a.shell("exec 3>>m/far/t/log; echo one >&3; sync m");
    b.crash_and_restart();
    *cluster.relays[1][0].target.lock().unwrap() = b.process().logged("address=");
    cluster.await_health();
    let a = &cluster.servers[0];
    assert_eq!(a.shell("echo two >>m/far/t/log; sync m; cat m/far/t/log"), "one\ntwo\n");
    drop(mounted);
    cluster.stop_and_check();
}

#[test]
fn a_direct_tree_keeps_its_session_while_its_name_is_looked_up_again() {
    need_mounts!();
    let mut cluster = Cluster::new();
    let [a, b, _] = &mut cluster.servers;
    a.shell("granta mkdir far; echo text >f; granta put f far/f; granta move far b");
    let _mounted = mount(a, &[]);
    a.shell("cat m/far/f");
    let sessions = r#"granta_requests_total{op="begin"}"#;
    let before = b.metric(sessions);
    assert!(before > 0.0);
    a.shell("for n in $(seq 30); do cat m/far/f; ls -l m; mkdir m/$n; sleep 0.1; done");
    assert_eq!(b.metric(sessions), before);
}

#[test]
fn a_direct_tree_has_only_the_rights_of_the_way_to_it_and_ends_with_them() {
    need_mounts!();
    let cluster = Cluster::new();
    let a = &cluster.servers[0];
    a.shell("granta mkdir -p t/far; echo text >f; granta put f t/far/f; granta move t/far b; granta grant t --rights r --out key");
    let _mounted = mount(a, &["--cap-file", "key", "--timeout", "1s"]);
    let file = fs::File::open(a.path("m/far/f")).unwrap();
    assert_eq!(
        a.shell("cat m/far/f; touch m/far/g 2>/dev/null || echo refused"),
        "text\nrefused\n"
    );
    let grants = a.json(&["grants", "t"]);
    a.granta(&["revoke", &grants[0]["id"].to_string().replace('"', "")]);
    let again = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file));
    eventually("the tree is closed to it", || fs::read(&again).is_err());
}

#[test]
fn a_member_that_the_mount_cannot_reach_is_forwarded() {
    need_mounts!();
    let mut cluster = Cluster::new();
    let a = &mut cluster.servers[0];
    a.shell("granta mkdir far; granta move far b");
    let before = a.metric(FORWARDED);
    // With no network, the mount reaches only its own server's Unix socket.
    a.shell(
        "unshare --net --mount --pid --fork --mount-proc --kill-child bash -ec '
            granta mount m --cache-dir cache; for n in $(seq 50); do echo $n >m/far/$n; done; umount m'
        grep -q 'will be forwarded' cache/mount.log",
    );
    assert!(a.text("far/50") == "50\n" && a.metric(FORWARDED) - before > 150.0);
}
