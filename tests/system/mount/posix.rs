//! What a local file system does, beyond what pjdfstest covers.

use super::*;
use rustix::fs::{
    AtFlags, CWD, Mode, OFlags, RenameFlags, XattrFlags, getxattr, linkat, listxattr,
    renameat_with, setxattr,
};
use std::os::{fd::AsRawFd, unix::fs::MetadataExt};

#[test]
fn a_process_has_its_own_groups_unless_the_grant_fixes_the_user() {
    need_fuse!("setpriv");
    let server = Server::new();
    server.shell("chmod 755 .; granta grant / --rights rw --out any; granta grant / --rights rw --uid 65534 --out fixed");
    let _mounts = [
        Mount::new(&server, "m", &[]),
        Mount::new(&server, "a", &["--cap-file", "any"]),
        Mount::new(&server, "f", &["--cap-file", "fixed"]),
    ];
    let seen = server.shell(
        "mkdir -m 770 m/d; chgrp 4242 m/d
        as() { setpriv --reuid 65534 $1 sh -ec \"$2\" 2>/dev/null || echo refused; }
        for m in m a; do
            as '--regid 4242 --clear-groups' \"touch $m/d/$m; stat -c %u:%g $m/d/$m\"
            as '--regid 7 --groups 4242' \"mkdir $m/d/$m$m; chgrp 4242 $m/d/$m$m; ls $m/d/$m$m\"
            as '--regid 7 --clear-groups' \"touch $m/d/no\"
            as '--regid 4242 --clear-groups' \"chgrp 9 $m/d/$m\"
        done
        as '--regid 4242 --clear-groups' 'touch f/d/no'; ls m/d",
    );
    let each = "65534:4242\nrefused\nrefused\n";
    assert_eq!(seen, format!("{each}{each}refused\na\naa\nm\nmm\n"));
}

#[test]
fn a_process_keeps_a_setgid_bit_only_in_one_of_its_own_groups() {
    need_fuse!("setpriv", "setfacl");
    let server = Server::new();
    let _mount = Mount::new(&server, "m", &[]);
    // The host lists the user 65534 in the group 65534, and not in 4242.
    let seen = server.shell(
        r#"chmod 755 .; cd m; umask 0
        try() {
            mkdir $1; touch $1/{acl,written}; chown -R 65534:$2 $1; chmod 2777 $1 $1/acl; chmod 2666 $1/written
            setpriv --reuid 65534 $3 sh -ec "cd $1; setfacl -m u:7:r acl; echo >>written
                perl -MFcntl -e 'sysopen F, q(made), O_CREAT, 02755 or die'"
            echo $(stat -c %a $1/*)
        }
        try first 4242 '--regid 4242 --clear-groups'
        try other 4242 '--regid 7 --groups 8,4242'
        try listed 65534 '--regid 7 --clear-groups'"#,
    );
    assert_eq!(seen, "2777 2755 2666\n2777 2755 2666\n777 755 666\n");
}

#[test]
fn a_change_by_an_ordinary_user_removes_file_capabilities() {
    need_fuse!("setpriv", "setfattr");
    let server = Server::new();
    server.shell("chmod 755 .; granta grant / --rights rw --uid 65534 --out fixed");
    let _mounts =
        [Mount::new(&server, "m", &[]), Mount::new(&server, "f", &["--cap-file", "fixed"])];
    let seen = server.shell(
        r#"as() { setpriv --reuid 65534 --regid 65534 --clear-groups sh -ec "$1"; }
        grant='setfattr -n security.capability -v 0x0100000280000000000000000000000000000000'
        echo x >m/program; chmod 777 m/program
        for file in {m,f}/program; do
            for change in 'echo >>' 'truncate -s 1' 'fallocate -l 9'; do
                $grant m/program; as "$change $file"; getfattr -m - m/program
            done
            as "$grant $file 2>/dev/null || echo refused"
        done"#,
    );
    assert_eq!(seen, "refused\nrefused\n");
}

#[test]
fn the_process_that_completes_a_circle_of_locks_gets_edeadlk() {
    need_fuse!("cc");
    let server = Server::new();
    let _mount = Mount::new(&server, "m", &[]);
    // Three processes each hold a byte and want the next. In the first round the last only waits.
    run_c_with(
        &server,
        "#include <sys/wait.h>
        int lock(int file, int byte) {
            return fcntl(file, F_SETLKW, &(struct flock) { .l_type = F_WRLCK, .l_start = byte, .l_len = 1 });
        }",
        r#"alarm(60);
        for (int is_circle = 0; is_circle < 2; is_circle++) {
            int file = OK(open("m/f", O_RDWR | O_CREAT, 0644)), ready[2], status, refused = 0;
            OK(pipe(ready));
            for (int byte = 0; byte < 3; byte++) {
                if (OK(fork())) continue;
                alarm(60), OK(lock(file, byte)), close(ready[1]), OK(read(ready[0], &status, 1));
                if (byte == 2 && !is_circle) usleep(500000), exit(0);
                exit(lock(file, (byte + 1) % 3) ? errno : 0);
            }
            close(ready[1]);
            while (wait(&status) > 0) {
                assert(WIFEXITED(status) && (!status || WEXITSTATUS(status) == EDEADLK));
                refused += status != 0;
            }
            assert(refused == is_circle);
        }"#,
    );
}

#[test]
fn a_file_without_a_name_can_be_given_one_or_is_freed() {
    need_fuse!();
    let mut server = Server::new();
    let mount = Mount::new(&server, "m", &[]);
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let [named, dropped] =
        [(); 2].map(|()| File::from(rustix::fs::open(&mount.dir, flags, Mode::RUSR).unwrap()));
    for file in [&named, &dropped] {
        file.write_all_at(b"text", 0).and_then(|()| file.sync_all()).unwrap();
    }
    assert!(named.metadata().unwrap().nlink() == 0 && server.names("/").is_empty());
    let own = format!("/proc/self/fd/{}", named.as_raw_fd());
    linkat(CWD, own, CWD, mount.path("f"), AtFlags::SYMLINK_FOLLOW).unwrap();
    assert_eq!((named.metadata().unwrap().nlink(), server.text("f")), (1, "text".into()));
    drop((named, dropped));
    eventually("the other is freed", || server.status("objects") == 2);
    drop(mount);
    server.stop_and_check();
}

#[test]
fn a_rename_can_refuse_to_replace_or_exchange() {
    need_fuse!();
    let mut server = Server::new();
    let [mount, other] = ["m", "other"].map(|name| Mount::new(&server, name, &[]));
    server.shell("mkdir -p m/d/e/f m/q; echo a >m/a; echo b >m/d/b; ls -lR other >/dev/null; granta quota q --bytes 1M");
    let rename = |from, to, flags| renameat_with(CWD, mount.path(from), CWD, mount.path(to), flags);
    assert_eq!(rename("a", "d/b", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("a", "c", RenameFlags::EXCHANGE), Err(Errno::NOENT));
    assert_eq!(rename("d", "d/e/f", RenameFlags::EXCHANGE), Err(Errno::INVAL));
    assert_eq!(rename("a", "c", RenameFlags::WHITEOUT), Err(Errno::INVAL));
    rename("a", "c", RenameFlags::NOREPLACE).unwrap();
    rename("c", "d/b", RenameFlags::EXCHANGE).unwrap();
    rename("c", "d/e", RenameFlags::EXCHANGE).unwrap();
    for name in ["m", "other"] {
        let seen = server.shell(&format!(
            "cd {name}; cat d/b d/e; ls c; stat -c %h d; realpath --relative-to=. c/f/.."
        ));
        assert_eq!(seen, "a\nb\nf\n2\nc\n");
    }
    drop((mount, other));
    server.stop_and_check();
}

#[test]
fn a_listing_ends_while_its_entries_are_renamed() {
    need_fuse!();
    let server = Server::new();
    let mount = Mount::new(&server, "m", &[]);
    server.shell("mkdir m/d; cd m/d; seq 3000 | xargs touch");
    let rename = |entry: std::io::Result<fs::DirEntry>| {
        let path = entry.unwrap().path();
        fs::rename(&path, path.with_added_extension("x")).unwrap();
    };
    assert_eq!(fs::read_dir(mount.path("d")).unwrap().take(9000).map(rename).count(), 3000);
}

#[test]
fn an_unknown_ioctl_is_called_that() {
    need_fuse!("lsattr");
    let server = Server::new();
    let mount = Mount::new(&server, "m", &[]);
    for file in [mount.open("f").unwrap(), File::open(&mount.dir).unwrap()] {
        assert_eq!(rustix::termios::tcgetwinsize(&file).err(), Some(Errno::NOTTY));
    }
    // The kernel turns ENOTTY into EOPNOTSUPP for this one, since Linux 6.17.
    let said = server.shell("LC_ALL=C lsattr m/f 2>&1 || true");
    assert!(said.contains("Inappropriate ioctl") || said.contains("not supported"), "{said}");
}

#[test]
fn a_file_handle_outlives_the_kernels_cache_and_the_mount() {
    need_fuse!("cc");
    let server = Server::new();
    let mount = Mount::new(&server, "m", &[]);
    server.shell("mkdir -p m/a/b; echo text >m/a/b/f; touch m/gone");
    let handles = r#"
        struct handle { unsigned bytes; int type; char data[128]; } handles[3];
        #include <sys/syscall.h>
        int by_handle(int n) { return syscall(SYS_open_by_handle_at, OK(open("m", O_RDONLY)), &handles[n], O_RDONLY); }"#;
    run_c_with(
        &server,
        handles,
        r#"char *paths[] = {"m/a/b/f", "m/a/b", "m/gone"}; int id;
        for (int n = 0; n < 3; n++) {
            handles[n].bytes = 128;
            OK(syscall(SYS_name_to_handle_at, AT_FDCWD, paths[n], &handles[n], &id, 0));
        }
        OK(write(OK(creat("handles", 0600)), handles, sizeof handles));"#,
    );
    server.shell("mv m/a m/moved; rm m/gone; sync m");
    // A new mount has nothing cached, in the kernel or in its process.
    drop(mount);
    let _mount = Mount::new(&server, "m", &[]);
    run_c_with(
        &server,
        handles,
        r#"char text[4096] = {};
        OK(read(OK(open("handles", O_RDONLY)), handles, sizeof handles));
        assert(OK(read(OK(by_handle(0)), text, 9)) == 5 && !strcmp(text, "text\n"));
        assert(by_handle(2) == -1 && errno == ESTALE);
        OK(fchdir(OK(by_handle(1))));
        assert(strstr(getcwd(text, sizeof text), "/m/moved/b"));"#,
    );
}

#[test]
fn relatime_records_the_first_read_after_a_change() {
    need_fuse!();
    let server = Server::new();
    let _mounts = [Mount::new(&server, "plain", &[]), Mount::new(&server, "m", &["--relatime"])];
    server.shell(
        "echo text >m/f; touch -d 2001-01-01 m/f; times() { sync m; stat -c \"$1\" plain/f; }
        old=$(times %x) rest=$(times '%y %z')
        cat plain/f; [ \"$(times %x)\" = \"$old\" ]
        cat m/f; first=$(times %x); [ \"$first\" != \"$old\" ]
        cat m/f; [ \"$(times '%x %y %z')\" = \"$first $rest\" ]
        [ \"$(stat -c %x m/f)\" = \"$first\" ]; findmnt -no options m | grep -w relatime",
    );
}

#[test]
fn a_file_has_a_thousand_xattrs() {
    need_fuse!();
    let mut server = Server::new();
    let mount = Mount::new(&server, "m", &[]);
    let (path, mut buffer) = (mount.path("f"), vec![0; 1 << 16]);
    fs::write(&path, "").unwrap();
    let name = |number| format!("user.attribute{number:04}");
    for number in 0..1000 {
        setxattr(&path, name(number), &noise(1000, number), XattrFlags::CREATE).unwrap();
    }
    assert_eq!(listxattr(&path, &mut buffer[..]), Ok(1000 * (name(0).len() + 1)));
    server.shell("granta clone f copy; granta dump --out dump; granta load dump loaded");
    for (file, number) in [("f", 0), ("copy", 500), ("loaded/f", 999)] {
        let len = getxattr(mount.path(file), name(number), &mut buffer[..]).unwrap();
        assert!(buffer[..len] == noise(1000, number));
    }
    drop(mount);
    server.stop_and_check();
}

#[test]
fn a_tree_larger_than_the_cache_takes_a_bounded_number_of_fids() {
    need_fuse!();
    let mut server = Server::new();
    let mount = Mount::new(&server, "m", &["--cached-files", "1000"]);
    let held = mount.open("held").unwrap();
    let seen = server.shell(
        "mkdir -p m/home/deep; cd m/home/deep
        for d in $(seq 40); do mkdir ../../$d; (cd ../../$d; seq 200 | xargs touch); done
        find ../.. -type f -size 0 | wc -l; echo here >f; cat ../deep/f",
    );
    assert_eq!(seen, "8001\nhere\n");
    eventually("fids are given back", || server.metric("granta_fids") < 2000.0);
    held.write_all_at(b"still open", 0).and_then(|()| held.sync_all()).unwrap();
    server.shell("echo changed >f; granta put f 1/1; cmp f m/1/1; rm -r m/[0-9]*");
    assert_eq!((server.text("held"), server.names("/").len()), ("still open".into(), 2));
}

#[test]
fn a_read_only_mount_that_hears_of_no_open_still_sees_each_change() {
    need_fuse!();
    let server = Server::new();
    let mount = Mount::new(&server, "m", &["--read-only", "--local-locks"]);
    let mut raw = Raw::linux(&server, 0);
    for round in 0..300 {
        let text = round.to_string().repeat(1 + round % 3 * 2000);
        if round % 5 == 4 {
            server.put("f", text.as_bytes());
        } else {
            raw.save("f", &text).unwrap();
        }
        assert!((0..2).all(|_| mount.text("f").as_ref() == Ok(&text)), "{round}");
    }
    assert_eq!(mount.open("f").err(), Some(Errno::ROFS));
    server.shell("flock m/f true; granta snapshot create s; cmp m/f m/.granta/snap/s/f; grep -q . m/.granta/status");
}
