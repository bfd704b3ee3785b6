//! The mount helper, and mounts that are given to containers and virtual machines.

use super::*;
use crate::user::{as_root, need_user};

/// Installs the mount helper as the package does, and starts a server.
const HELPER: &str = r#"
mount -t tmpfs tmpfs /sbin/; mount -t tmpfs tmpfs /var/cache
ln -s /mnt/bin/granta /sbin/mount.granta; ln -s /mnt/bin/granta /sbin/mount.fuse.granta
export GRANTA_SERVER=~/s.sock
fsd s.img --size 256M --socket $GRANTA_SERVER 2>s.log &
eventually granta status
mkdir m; granta mkdir -p t/sub
has() { findmnt -no options m | grep -qw -- "$1"; }
"#;

#[test]
fn mount_and_fstab_take_the_usual_options() {
    need_user!();
    as_root(&format!(
        r#"{HELPER}
        mount -t granta ~/s.sock m; echo text >m/t/sub/f
        is "$GRANTA_SERVER fuse.granta" findmnt -rno source,fstype m
        is "$GRANTA_SERVER" sh -c 'df --output=source m | tail -n 1'
        mount -o remount,ro m; refused Read-only touch m/g
        mount -o remount,rw m; touch m/g; umount m

        granta grant t --rights rw --out key
        echo "$GRANTA_SERVER $HOME/m granta ro,nosuid,noexec,relatime,_netdev,nofail,x-systemd.automount,cap-file=$HOME/key,path=/sub 0 0" >fstab
        mount -T fstab -a; mount -T fstab -a; is 1 sh -c 'findmnt -n m | wc -l'
        is text cat m/f; has ro; has noexec; has nosuid; umount m
        mount -t granta -o defaults,timeout=5s ~/s.sock m; if has nosuid; then false; fi; umount m"#
    ));
}

#[test]
fn the_helper_names_what_is_wrong_and_mounts_nothing() {
    need_user!();
    as_root(&format!(
        r#"{HELPER}
        refused '"sync" is not a mount option' mount -t granta -o sync ~/s.sock m
        refused 'path needs a value' mount -t granta -o path ~/s.sock m
        refused soon mount -t granta -o timeout=soon ~/s.sock m
        refused 'No such file' mount -t granta -o path=/absent ~/s.sock m
        refused 'is fsd running' mount -t granta ~/absent m
        refused 'does not exist' mount -t granta ~/s.sock absent
        refused 'vsock:CID:PORT' mount -t granta vsock:host m
        mount -f -t granta ~/s.sock m
        if mountpoint -q m; then false; fi
        mount -s -t granta -o unheard-of ~/s.sock m; umount m"#
    ));
}

#[test]
fn a_proxy_confines_our_own_mount_to_its_capability() {
    need_fuse!();
    let mut server = Server::new();
    server.shell("granta mkdir t private; granta grant t --rights rw --out key; granta grant / --rights rw --out all");
    let mut proxy = server.command(GRANTA, &["proxy", "vm.sock", "--cap-file", "key"]);
    let mut running = Process::spawn(&mut proxy, server.path("proxy.log"));
    running.logged("socket=");
    let mount = Mount::new(&server, "m", &["--server", "vm.sock"]);
    server.shell("mkdir m/d; seq 5000 >m/d/f; granta cat t/d/f | cmp - <(seq 5000)");
    assert_eq!(server.shell("ls m; granta --server vm.sock ls /"), "d\nd\n");
    server.refused(&["--server", "vm.sock", "ls", "/../private"], "No such file");
    server.refused(&["--server", "vm.sock", "grant", "/", "--rights", "r"], "");

    // Resuming a snapshot of a virtual machine closes its connections.
    let file = mount.open("d/f").unwrap();
    running.signal(rustix::process::Signal::TERM);
    // A new process closes its copy of `file`. After the write, that would wait for the proxy itself.
    let mut running = Process::spawn(&mut proxy, server.path("again.log"));
    running.logged("socket=");
    file.write_all_at(b"again", 0).and_then(|()| file.sync_all()).unwrap();
    assert!(server.text("t/d/f").starts_with("again"));
    drop((file, mount));
    server.stop_and_check();
}

/// Runs the indented commands of the page, and then does what a container's runtime would.
#[test]
fn the_page_about_containers_works_as_written() {
    need_user!();
    let page = fs::read_to_string("docs/containers.md").unwrap();
    let commands = Vec::from_iter(page.lines().filter_map(|line| line.strip_prefix("    ")))
        .join("\n")
        .replace(" &\n", " &\neventually test -S one.sock\n");
    as_root(&format!(
        r#"fsd s.img --size 256M 2>s.log & eventually granta status
        {commands}
        mkdir box; chmod 755 .
        contained() {{ unshare --mount sh -ec "mount --bind volume box; cd box; $1"; }}
        contained 'setpriv --reuid 5000 --regid 4242 --clear-groups touch result'
        is 5000:4242 stat -c %u:%g inside/result
        refused denied contained 'setpriv --reuid 5000 --regid 5000 --clear-groups touch other'
        refused '' contained '/bin/echo snapshot create s >.granta/ctl'
        is '' granta snapshot list"#
    ));
}
