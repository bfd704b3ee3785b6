//! Runs a shell script as an ordinary user who has the programs installed, and nothing set up.
//!
//! The script has mount, process and network namespaces of its own, so it leaves nothing behind.

use crate::harness::*;
use std::path::Path;

/// `is WANTED COMMAND...` checks the output of a command that succeeds, `says WORDS COMMAND...` its
/// standard error, and `refused WORDS COMMAND...` that of one that fails. `serve NAME` mounts a new
/// server at `~/NAME`.
const PRELUDE: &str = r#"
trap 'echo "FAILED at line $LINENO: $BASH_COMMAND" >&2; tail -n 20 ~/*.log ~/said >&2' ERR
is() { local got; got=$("${@:2}"); [ "$got" = "$1" ] || { echo "${*:2} gave: $got" >&2; false; }; }
says() { "${@:2}" 2>~/said; grep -qF -- "$1" ~/said; }
silent() { "$@" 2>~/said; [ ! -s ~/said ]; }
refused() { if "${@:2}" 2>~/said; then echo "${*:2} succeeded" >&2; false; fi; grep -qF -- "$1" ~/said; }
eventually() { for _ in $(seq 1200); do "$@" >/dev/null 2>&1 && return || sleep 0.05; done; "$@"; }
serve() {
    fsd ~/$1.img --size 256M --socket ~/$1.sock "${@:2}" 2>~/$1.log &
    eventually granta --server ~/$1.sock status
    granta --server ~/$1.sock mount ~/$1
}
cd
"#;

const SET_UP: &str = r#"
ip link set lo up
mount -t tmpfs -o mode=755 tmpfs /mnt
mkdir /mnt/bin /mnt/home
for program in fsd gcd granta; do touch /mnt/bin/$program; mount --bind "$PROGRAMS/$program" /mnt/bin/$program; done
mount --bind "$FOLDER" /mnt/home
chown 65534:65534 /mnt/home
mknod -m 666 /mnt/fuse c 10 229
mount --bind /mnt/fuse /dev/fuse
mount -t tmpfs tmpfs /tmp
"#;

pub(crate) fn can_run() -> bool {
    is_root()
        && Path::new("/dev/fuse").exists()
        && ["fusermount3", "setpriv", "ip"].into_iter().all(have)
}

macro_rules! need_user {
    ($($program:literal),*) => {
        need!($crate::user::can_run(), "root, FUSE, fusermount3, setpriv and ip");
        $(need!(have($program), $program);)*
    };
}
pub(crate) use need_user;

#[track_caller]
pub(crate) fn as_user(script: &str) -> String {
    run("setpriv --reuid 65534 --regid 65534 --clear-groups", script)
}

#[track_caller]
pub(crate) fn as_root(script: &str) -> String {
    run("", script)
}

#[track_caller]
fn run(change_user: &str, script: &str) -> String {
    let folder = tempfile::TempDir::new().unwrap();
    // Only the script's own lines count for $LINENO.
    let start = format!(
        r#"{SET_UP} printf %s "$PRELUDE" >/mnt/prelude
        env -i HOME=/mnt/home XDG_RUNTIME_DIR=/tmp XDG_CONFIG_HOME=/tmp PATH=/mnt/bin:/usr/bin:/bin BASH_ENV=/mnt/prelude \
            timeout -s KILL 600 {change_user} bash -Eeuo pipefail -c "unset BASH_ENV; $0""#
    );
    let flags = ["--mount", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"];
    let mut alone = command("unshare", flags);
    alone.args(["sh", "-ec", &start, script]).env("PRELUDE", PRELUDE).env("FOLDER", folder.path());
    let output = alone.env("PROGRAMS", Path::new(FSD).parent().unwrap()).output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
    assert!(output.status.success(), "{}\n{stdout}{stderr}", output.status);
    stdout
}
