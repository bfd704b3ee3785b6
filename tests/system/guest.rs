//! Runs the scripts in `tests/guest` over a real v9fs, in an emulated machine.

use crate::harness::{FSD, command, have, need, succeed};
use std::path::Path;

fn run(script: &str, args: &[&str], programs: &[&str]) {
    need!(
        command("tests/in-guest", ["--ready"]).status().unwrap().success(),
        "`tests/in-guest --prepare`"
    );
    for program in programs {
        need!(have(program), program);
    }

    let mut guest = command("tests/in-guest", ["bash", &format!("tests/guest/{script}.sh")]);
    println!("{}", succeed(guest.arg(Path::new(FSD).parent().unwrap()).args(args)));
}

#[test]
fn a_real_tree_survives_a_kill_in_each_dialect() {
    run("tree", &[], &["pgrep"]);
}

#[test]
fn pjdfstest_has_no_failure() {
    run("pjdfstest", &[], &["pjdfstest"]);
}

#[test]
fn fsx_passes_with_and_without_a_cache() {
    run("fsx", &["2000", "none", "mmap"], &["fsx"]);
}

#[test]
fn real_programs_behave_as_on_ext4() {
    need!(Path::new(".git").is_dir(), "a git clone of the project");
    run("programs", &[], &["git", "rsync", "make", "cc", "sqlite3", "setfacl", "setfattr"]);
}

#[test]
fn the_scenarios_pass() {
    run("scenarios", &[], &["git", "perl", "setfacl", "setfattr"]);
}

#[test]
fn v9fs_mounts_by_capability_and_by_ticket() {
    run("capabilities", &[], &[]);
}

#[test]
fn history_classes_and_transactions_work_from_a_shell() {
    run("time", &[], &["git"]);
}

#[test]
fn one_mount_uses_three_servers() {
    run("cluster", &[], &["etcd", "perl", "setfattr"]);
}

#[test]
fn a_guest_mounts_over_vsock_through_a_proxy() {
    run("vsock", &[], &["perl", "pkill"]);
}

#[test]
fn commands_know_the_v9fs_mount_that_they_are_typed_in() {
    run("paths", &[], &["pgrep"]);
}

#[test]
fn five_forks_are_built_at_once() {
    need!(Path::new(".git").is_dir(), "a git clone of the project");
    // The guest has another home, in which rustup would find no toolchain.
    let sysroot = succeed(&mut command("rustc", ["--print", "sysroot"]));
    run("forks", &[&format!("{}/bin/rustc", sysroot.trim())], &["git"]);
}

#[test]
fn cat_watches_a_tree() {
    run("watch", &[], &[]);
}
