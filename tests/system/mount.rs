//! Our own FUSE client, on real mounts.

use crate::{cuttable::Cuttable, harness::*, raw::*};
use granta_wire::{Errno, open_flag};
use rustix::fs::{FlockOperation, fcntl_lock};
use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::atomic::Ordering::Relaxed,
};

macro_rules! need_fuse {
    ($($program:literal),*) => {
        need!(is_root() && Path::new("/dev/fuse").exists(), "root and FUSE");
        $(need!(have($program), $program);)*
    };
}

mod delegation;
mod fitting;
mod forks;
mod model;
mod notify;
mod posix;
mod ranges;
mod restarts;
mod scans;
mod waits;
mod writes;

/// It is unmounted when this is dropped.
struct Mount {
    _unmount: Cleanup,
    process: Process,
    dir: PathBuf,
}

impl Mount {
    fn new(server: &Server, name: &str, flags: &[&str]) -> Self {
        let mut mount =
            server.command(GRANTA, &["mount", name, "--foreground", "--cache-dir", "cache"]);
        let (process, dir) = (
            Process::spawn(mount.args(flags), server.path(&format!("{name}.log"))),
            server.path(name),
        );
        eventually("it is mounted", || dir.join(".granta").exists());
        Self {
            _unmount: Cleanup(command("umount", ["-lq".as_ref(), dir.as_os_str()])),
            process,
            dir,
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    fn text(&self, name: &str) -> Result<String, Errno> {
        errno(fs::read_to_string(self.path(name)))
    }

    fn open(&self, name: &str) -> Result<File, Errno> {
        errno(
            File::options()
                .read(true)
                .write(true)
                .create(true)
                .truncate(false)
                .open(self.path(name)),
        )
    }
}

fn errno<T>(outcome: std::io::Result<T>) -> Result<T, Errno> {
    outcome.map_err(|error| Errno::from_io_error(&error).unwrap())
}

/// How many requests of one kind the server has had.
fn requests(server: &mut Server, op: &str) -> f64 {
    let (page, name) =
        (server.process().metrics(), format!("granta_requests_total{{op=\"{op}\"}} "));
    page.lines().find_map(|line| line.strip_prefix(&name)?.parse().ok()).unwrap_or(0.0)
}

fn relay(server: &Server) -> std::sync::Arc<Cuttable> {
    Cuttable::start(server.path("relay"), server.path("socket"))
}

/// Runs the body of a C program, for the calls that safe Rust cannot make. `OK` checks a call's
/// result, and `map` gives a file a size and maps it.
fn run_c(server: &Server, body: &str) {
    run_c_with(server, "", body);
}

fn run_c_with(server: &Server, functions: &str, body: &str) {
    const PRELUDE: &str = "
        #define OK(call) ({ long result = (call); if (result == -1) perror(#call), exit(1); result; })
        void *map(int file, int size) {
            OK(ftruncate(file, size));
            return (void *) OK((long) mmap(0, size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0));
        }";
    let headers =
        "assert errno fcntl pthread signal stdio stdlib string sys/file sys/mman sys/stat unistd";
    let includes =
        String::from_iter(headers.split(' ').map(|name| format!("#include <{name}.h>\n")));
    fs::write(
        server.path("test.c"),
        format!("{includes}{PRELUDE}\n{functions}\nint main() {{ {body} }}"),
    )
    .unwrap();
    server.shell("cc -pthread -o test test.c; ./test");
}

/// Runs one of the guest's scripts here, in name spaces of its own, so that it can leave nothing
/// behind.
fn run(script: &str) {
    let folder = tempfile::TempDir::new().unwrap();
    let start = r#"ip link set lo up && mkdir -p /scratch && mount --bind "$0" /scratch && chmod 1777 /scratch && CLIENT=fuse bash "$@""#;
    let mut alone = command(
        "unshare",
        ["--mount", "--net", "--pid", "--fork", "--mount-proc", "--kill-child", "sh", "-c", start],
    );
    alone
        .arg(folder.path())
        .arg(format!("tests/guest/{script}.sh"))
        .arg(Path::new(FSD).parent().unwrap());
    println!("{}", succeed(&mut alone));
}

#[test]
fn pjdfstest_has_no_failure() {
    need_fuse!("pjdfstest");
    run("pjdfstest");
}

#[test]
fn fsx_passes_a_hundred_thousand_operations() {
    need_fuse!("fsx");
    let mut server = Server::with(&["image", "--size", "1G"]);
    let mount = Mount::new(&server, "m", &[]);
    server.shell(r"printf '[weights]\nclose_open = 1\nfsync = 0.1\ninvalidate = 1\n' >fsx.toml; fsx -q -f fsx.toml -N 100000 -S 1 -P . m/f");
    assert!(server.cat("f") == fs::read(mount.path("f")).unwrap());
    drop(mount);
    server.stop_and_check();
}

/// fsx writes bytes that compress, and the compressor is made to run beside it all the time.
#[test]
fn fsx_passes_on_an_encrypted_image_while_its_file_is_compressed() {
    need_fuse!("fsx");
    for method in ["zstd", "lz4"] {
        let mut server =
            Server::stopped(&["image", "--size", "1G", "--cache", "4M", "--key-file", "key"]);
        fs::write(server.path("key"), noise(32, 1)).unwrap();
        server.start();
        server.granta(&["compress", "/", method]);
        let mount = Mount::new(&server, "m", &[]);
        let freed = server.shell(
            r"printf '[weights]\nclose_open = 1\nfsync = 0.5\ninvalidate = 1\npunch_hole = 1\n' >fsx.toml
            fsx -q -f fsx.toml -N 20000 -S 2 -P . m/f >&2 & fsx=$!
            while kill -0 $fsx 2>/dev/null; do granta --json compress / --now | grep freed_bytes; done
            wait $fsx",
        );
        assert!(freed.lines().filter(|line| !line.contains(": 0,")).count() > 10, "{freed}");
        assert!(server.cat("f") == fs::read(mount.path("f")).unwrap());
        drop(mount);
        server.stop();
        server.granta(&["check", "image", "--key-file", "key"]);
    }
}

#[test]
fn one_mount_uses_three_servers() {
    need_fuse!("etcd", "perl", "setfattr");
    run("cluster");
}

#[test]
fn the_scenarios_pass() {
    need_fuse!("git", "perl", "setfacl", "setfattr");
    run("scenarios");
}

#[test]
fn real_programs_behave_as_on_the_local_disk() {
    need_fuse!("git", "rsync", "make", "cc", "sqlite3", "setfacl", "setfattr");
    need!(Path::new(".git").is_dir(), "a git clone of the project");
    run("programs");
}

#[test]
fn what_one_mount_has_closed_the_other_sees_at_its_next_open() {
    need_fuse!();
    let server = Server::new();
    let (a, b) = (Mount::new(&server, "a", &[]), Mount::new(&server, "b", &[]));
    fs::create_dir(a.path("d")).unwrap();
    for round in 0..1500 {
        let (writer, reader) = if round % 7 < 4 { (&a, &b) } else { (&b, &a) };
        let text = round.to_string().repeat(1 + round % 5 * 900);
        match round % 5 {
            0 | 1 => fs::write(writer.path("d/f"), &text).unwrap(),
            2 => {
                fs::write(writer.path("d/new"), &text).unwrap();
                fs::rename(writer.path("d/new"), writer.path("d/f")).unwrap();
            }
            3 => {
                fs::remove_file(writer.path("d/f")).unwrap();
                assert_eq!(
                    (reader.text("d/f"), fs::read_dir(reader.path("d")).unwrap().count()),
                    (Err(Errno::NOENT), 0),
                    "{round}"
                );
                Raw::linux(&server, 0).save("d/f", &text).unwrap();
            }
            _ => {
                fs::rename(writer.path("d"), writer.path(&format!("old{round}"))).unwrap();
                fs::create_dir(writer.path("d")).unwrap();
                fs::write(writer.path("d/f"), &text).unwrap();
            }
        }
        assert!(
            reader.text("d/f") == Ok(text) && fs::read_dir(reader.path("d")).unwrap().count() == 1,
            "{round}"
        );
    }
}

#[test]
fn a_sandbox_that_may_not_truncate_cannot() {
    /// Has Landlock deny truncation to the rest of a Perl program.
    const SANDBOX: &str =
        r#"$denied = pack "Q", 1 << 14; syscall(446, syscall(444, $denied, 8, 0), 0) and die $!;"#;
    need_fuse!("perl");
    need!(command("perl", ["-e", SANDBOX]).output().unwrap().status.success(), "Landlock");
    let server = Server::new();
    let mount = Mount::new(&server, "m", &[]);
    fs::write(mount.path("f"), "whole").unwrap();
    for access in ["O_RDONLY", "O_WRONLY"] {
        server.shell(&format!(
            r#"perl -MFcntl -e '{SANDBOX} sysopen F, "m/f", {access} | O_TRUNC; exit !$!{{EACCES}}'"#
        ));
        assert_eq!(server.cat("f"), b"whole", "{access}");
    }
}

#[test]
fn a_truncating_open_keeps_to_special_files_and_enforced_locks() {
    need_fuse!();
    let server = Server::new();
    server.shell("granta mkdir special; granta class special special");
    let mut raw = Raw::linux(&server, 0);
    for (name, flags, meanwhile) in [
        ("special/f", &[][..], Ok("the old text".into())),
        ("locked", &["--locks", "exclusive"], failure(Errno::BUSY)),
    ] {
        raw.save(name, "the old text").unwrap();
        let mount = Mount::new(&server, &format!("m{}", flags.len()), flags);
        let mut file = File::create(mount.path(name)).unwrap();
        file.write_all(b"new").unwrap();
        assert_eq!((file.metadata().unwrap().len(), raw.load(name)), (3, meanwhile));
        drop(file);
        eventually("it appears", || raw.load(name) == Ok("new".into()));
    }
}

#[test]
fn a_warm_tree_is_read_without_the_server() {
    need_fuse!();
    let mut server = Server::new();
    server.shell("mkdir -p t/d; for n in $(seq 200); do seq $n 3000 >t/d/$n; done; granta put t t");
    let _mount = Mount::new(&server, "m", &[]);
    let asked = |server: &mut Server| {
        ["look", "read", "readdir"]
            .map(|op| server.metric(&format!("granta_requests_total{{op=\"{op}\"}}")))
    };
    eventually("nothing is asked", || {
        let before = asked(&mut server);
        server.shell("diff -r t m/t; test ! -e m/t/d/absent");
        asked(&mut server) == before
    });
}

#[test]
fn a_mount_that_is_cut_off_delays_a_writer_briefly_and_shows_nothing_stale() {
    need_fuse!();
    let server = Server::new();
    let (relay, mut raw) = (relay(&server), Raw::linux(&server, 0));
    let mount = Mount::new(&server, "m", &["--server", "relay"]);
    raw.save("f", "old").unwrap();
    (0..3).for_each(|_| assert_eq!(mount.text("f"), Ok("old".into())));
    relay.is_silent.store(true, Relaxed);
    raw.save("f", "new").unwrap();
    std::thread::scope(|scope| {
        let read = scope.spawn(|| mount.text("f"));
        std::thread::sleep(std::time::Duration::from_millis(300));
        relay.is_silent.store(false, Relaxed);
        assert_eq!(read.join().unwrap(), Ok("new".into()));
    });
}

#[test]
fn git_and_every_change_survive_random_cuts_exactly_once() {
    need_fuse!("git");
    need!(Path::new(".git").is_dir(), "a git clone of the project");
    let mut server = Server::new();
    server.shell("granta mkdir special; granta class special special");
    let relay = relay(&server);
    let mount = Mount::new(&server, "m", &["--server", "relay"]);
    let (held, unlinked, special) = (
        mount.open("held").unwrap(),
        mount.open("unlinked").unwrap(),
        mount.open("special/f").unwrap(),
    );
    fcntl_lock(&held, FlockOperation::LockExclusive).unwrap();
    fs::remove_file(mount.path("unlinked")).unwrap();
    relay.odds.store(150, Relaxed);
    server.shell(&format!("git -c safe.directory='*' clone -q --no-local {} m/clone; cd m/clone; git fsck --no-progress 2>&1; git diff --quiet", env!("CARGO_MANIFEST_DIR")));
    relay.odds.store(15, Relaxed);
    for round in 0..150 {
        fs::create_dir(mount.path("d")).unwrap();
        File::create_new(mount.path("d/a")).unwrap().write_all(b"x").unwrap();
        fs::hard_link(mount.path("d/a"), mount.path("d/b")).unwrap();
        fs::rename(mount.path("d"), mount.path(&round.to_string())).unwrap();
        fs::remove_file(mount.path(&format!("{round}/a"))).unwrap();
        for file in [&unlinked, &special] {
            file.write_all_at(b"x", round).and_then(|()| file.metadata()).unwrap();
        }
    }
    relay.odds.store(0, Relaxed);
    assert!(relay.cuts.load(Relaxed) > 100 && server.granta(&["locks"]).contains("write   /held"));
    [held, unlinked, special].into_iter().for_each(|file| file.sync_all().unwrap());
    assert_eq!(
        (server.text("special/f").len(), server.names("149"), server.text("149/b")),
        (150, vec!["b".into()], "x".into())
    );
    drop(mount);
    server.stop_and_check();
}

#[test]
fn open_files_carry_on_after_a_restart_and_each_loss_is_told() {
    need_fuse!();
    let mut server = Server::new();
    server.shell("granta mkdir -p a/b special; granta class special special");
    let mount = Mount::new(&server, "m", &[]);
    let [plain, locked, special] =
        ["a/b/plain", "locked", "special/f"].map(|name| mount.open(name).unwrap());
    fcntl_lock(&locked, FlockOperation::LockExclusive).unwrap();
    let write = |file: &File, offset| {
        errno(file.write_all_at(b"data", offset).and_then(|()| file.sync_all()))
    };
    write(&special, 0).unwrap();
    fs::rename(mount.path("a"), mount.path("moved")).unwrap();
    for file in [&plain, &special] {
        file.write_all_at(b"data", 0).and_then(|()| file.metadata()).unwrap();
    }
    server.stop();
    server.start();
    assert_eq!(
        [write(&plain, 4), write(&locked, 0), write(&special, 4)],
        [Ok(()), Err(Errno::IO), Err(Errno::IO)]
    );
    assert_eq!(server.text("moved/b/plain"), "datadata");
    drop((locked, special));
    eventually("the losses have been told", || plain.sync_all().is_ok());

    // The server commits within a second, so it may take a few tries to lose a write.
    let mut offset = 8;
    eventually("a write is lost", || {
        plain.write_all_at(b"lost", offset).and_then(|()| plain.metadata()).unwrap();
        // Any request takes a deferred write along. Were it still held, the child that is to
        // become fsd would wait for fsd as it closes the file.
        rustix::fs::fstatfs(&plain).unwrap();
        server.crash_and_restart();
        let is_lost = server.cat("moved/b/plain").len() as u64 == offset;
        assert_eq!(errno(plain.sync_all()), if is_lost { Err(Errno::IO) } else { Ok(()) });
        offset += if is_lost { 0 } else { 4 };
        is_lost
    });
    write(&plain, offset).unwrap();
    assert!(
        mount.process.log().contains("lost changes")
            && mount.text("moved/b/plain") == Ok(server.text("moved/b/plain"))
    );
}

#[test]
fn a_lost_truncation_is_told_to_the_file_whose_open_made_it() {
    need_fuse!();
    let mut server = Server::new();
    let mount = Mount::new(&server, "m", &[]);
    let mut round = 0;
    eventually("a truncation is lost", || {
        round += 1;
        server.shell(&format!("echo old | dd of=m/{round} conv=fsync status=none"));
        let mut file = File::create(mount.path(&round.to_string())).unwrap();
        // Any request to the server takes the truncation along.
        rustix::fs::fstatfs(&file).unwrap();
        server.crash_and_restart();
        let is_lost = !server.cat(&round.to_string()).is_empty();
        // The stat sends the first write, and so the second learns of the loss.
        let written = file.write_all(b"n").and(file.metadata()).and(file.write_all(b"e"));
        assert_eq!(errno(written), if is_lost { Err(Errno::IO) } else { Ok(()) });
        is_lost
    });
}

#[test]
fn a_refused_write_is_told_by_close_and_by_fsync() {
    need_fuse!();
    let server = Server::new();
    server.granta(&["quota", "/", "--bytes", "64k"]);
    let _mount = Mount::new(&server, "m", &[]);
    for (flags, when) in [("", "closing output file"), ("conv=fsync", "fsync failed")] {
        let said = server.shell(&format!(
            "LC_ALL=C dd if=/dev/zero of=m/f bs=100k count=1 {flags} 2>&1 && exit 1; wc -c <m/f"
        ));
        assert!(
            said.contains(when) && said.contains("Disk quota exceeded") && said.ends_with("\n0\n"),
            "{said}"
        );
    }
}

#[test]
fn a_child_that_closes_a_file_does_not_hide_its_failure() {
    need_fuse!();
    let server = Server::new();
    server.granta(&["quota", "/", "--bytes", "64k"]);
    let mount = Mount::new(&server, "m", &[]);
    let file = mount.open("f").unwrap();
    file.write_all_at(&vec![1; 100 << 10], 0).unwrap();
    server.shell("true");
    assert_eq!(errno(file.sync_all()), Err(Errno::DQUOT));
    file.write_all_at(b"less", 0).and_then(|()| file.sync_all()).unwrap();
    assert_eq!(server.text("f"), "less");
}

#[test]
fn enforced_locks_hold_against_every_client_until_broken() {
    need_fuse!();
    let server = Server::new();
    let (strict, team) = (
        Mount::new(&server, "strict", &["--locks", "exclusive"]),
        Mount::new(&server, "team", &["--locks", "cowriters"]),
    );
    let (plain, mut raw) = (Mount::new(&server, "plain", &[]), Raw::linux(&server, 0));
    raw.save("f", "old").unwrap();
    let (early, then) = (raw.open("f", open_flag::WRITE).unwrap(), now());
    raw.save("f", "text").unwrap();
    let readers = [&strict, &team].map(|mount| File::open(mount.path("f")).unwrap());
    assert_eq!(
        (plain.text("f"), raw.write(early, 0, b"x")),
        (Ok("text".into()), refusal(Errno::BUSY))
    );
    assert_eq!(errno(fs::write(strict.path("f"), "ruin")), Err(Errno::BUSY));
    server.refused(&["restore", "f", "--at", &then], "nothing was done");
    drop(readers);

    let writers = [team.open("f").unwrap(), team.open("f").unwrap()];
    assert_eq!(
        [team.text("f"), strict.text("f"), plain.text("f")],
        [Ok("text".into()), Err(Errno::BUSY), Err(Errno::BUSY)]
    );
    drop(writers);
    let writer = strict.open("f").unwrap();
    assert_eq!((strict.open("f").err(), raw.load("f")), (Some(Errno::BUSY), failure(Errno::BUSY)));
    let listed = server.json(&["locks"]);
    assert!(
        listed[0]["path"] == "/f"
            && listed[0]["mode"] == "write"
            && listed[0]["peer"].as_str().unwrap().starts_with("granta[")
    );
    server.granta(&["locks", "--break", "f"]);
    raw.save("f", "free").unwrap();
    assert_eq!(
        errno(writer.write_all_at(b"late", 0).and_then(|()| writer.sync_all())),
        Err(Errno::NOLCK)
    );
    assert_eq!(server.text("f"), "free");
    server.refused(&["locks", "--break", "f"], "it has no lock");
}

#[test]
fn sqlite_loses_no_row_between_two_mounts() {
    need_fuse!("sqlite3");
    let server = Server::new();
    let _mounts = ["a", "b"].map(|name| Mount::new(&server, name, &[]));
    let found = server.shell(
        "sqlite3 a/db 'create table t(n)'
        add() { for n in $(seq 100); do echo 'insert into t values (randomblob(900));'; done | sqlite3 -bail -cmd '.timeout 60000' $1/db; }
        add a & add b; wait $!
        sqlite3 b/db 'pragma integrity_check; select count(*) from t'
        sqlite3 a/wal 'pragma journal_mode=wal; create table t(n); insert into t values (7); select n from t'",
    );
    assert_eq!(found, "ok\n200\nwal\n7\n");
}

#[test]
fn immutable_files_are_kept_within_a_bound_checked_and_read_without_the_server() {
    need_fuse!();
    let mut server = Server::new();
    server.granta(&["class", "/", "immutable"]);
    (0..6).for_each(|number| server.put(&number.to_string(), &noise(MIB - 4096, number)));
    let mount = Mount::new(&server, "m", &["--cache-size", "4M", "--timeout", "200ms"]);
    // The kernel's own pages are dropped first.
    let read = |number: u64| {
        let file = errno(File::open(mount.path(&number.to_string())))?;
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
        errno(std::io::Read::bytes(std::io::BufReader::new(file)).collect::<Result<Vec<_>, _>>())
            .map(|bytes| assert!(bytes == noise(MIB - 4096, number)))
    };
    [0, 1, 2, 3].into_iter().try_for_each(read).unwrap();
    server.shell("for copy in cache/files/*; do printf x | dd of=$copy bs=1 seek=5000 conv=notrunc status=none; done");
    [0, 1, 2, 3, 0, 1, 2, 3, 0, 4].into_iter().try_for_each(read).unwrap();
    assert!(
        mount.process.log().contains("damaged copy")
            && server.shell("cat cache/files/* | wc -c").trim().parse::<usize>().unwrap()
                <= 4 * MIB
    );
    server.kill();
    eventually("the mount misses the server", || {
        mount.process.log().contains("waiting for the server")
    });
    assert_eq!([0, 4, 1, 5].map(read), [Ok(()), Ok(()), Err(Errno::IO), Err(Errno::IO)]);
    server.start();
    eventually("it is back", || read(5).is_ok());
}

#[test]
fn history_and_transactions_work_through_it() {
    need_fuse!();
    let server = Server::new();
    let _mount = Mount::new(&server, "m", &[]);
    // Without the sync, the instant of the close may be later than `then`.
    let seen = server.shell(
        "cd m; mkdir d; echo one >d/f; sync d; then=$(date -u +%FT%T.%NZ); echo two >d/f; cat d/f d/.granta/at/$then/f
        echo \"restore d $then\" >.granta/ctl; cat d/f
        exec 4<d; granta run d -- sh -c 'echo three >f; mkdir e; cat /proc/self/fd/4/f'; cat d/f; ls d
        ! granta run d -- sh -c 'cat f >g; echo four >/proc/self/fd/4/f' 2>/dev/null; ls d
        echo 'preserve d stub' >.granta/ctl; cat d/f; echo five >stub/f; cat d/f; ls d/.granta/versions/f | wc -l",
    );
    assert_eq!(
        Vec::from_iter(seen.split_whitespace()).join(" "),
        "two one one one three e f e f four five 6"
    );
}

#[test]
fn an_ordinary_user_mounts_by_ticket_in_the_background_and_loses_it_at_revocation() {
    need_fuse!("fusermount3");
    let mut server = Server::listening();
    server.shell(&format!("chmod 777 .; cp {GRANTA} granta; mkdir dev; granta mkdir t"));
    Raw::linux(&server, 0).mkdir("open", 0o777);
    server
        .granta(&["grant", "open", "--rights", "rw", "--uid", "1234", "--ticket", "--out", "key"]);
    let (address, id) =
        (server.process().logged("address="), server.json(&["grants"])[0]["id"].clone());
    // This machine's /dev/fuse may be root's alone.
    let script = format!(
        "mount -t tmpfs -o dev tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse; chown nobody key
        as() {{ setpriv --reuid nobody --regid nogroup --clear-groups env HOME=$PWD sh -ec \"$1\"; }}
        as './granta --server {address} --cap-file key mount m; umask 77; echo hello >m/f; stat -c %U m/f; cat m/f; findmnt -no fstype m'
        ./granta ls -l open/f | grep -o ' 1234 '
        ./granta revoke {id}; while as 'cat m/f' >/dev/null 2>&1; do sleep 0.1; done; as 'fusermount3 -u m'"
    );
    let mut alone = server.command(
        "unshare",
        &["--mount", "--pid", "--fork", "--mount-proc", "--kill-child", "bash", "-ec", &script],
    );
    assert_eq!(succeed(&mut alone), "nobody\nhello\nfuse.granta\n 1234 \n");
    server.refused(&["mount", "m", "--server", "absent"], "is fsd running");
}

#[test]
fn with_paranoia_a_close_survives_a_crash_at_once() {
    need_fuse!();
    for flags in [&[][..], &["--locks", "exclusive"]] {
        let mut server = Server::new();
        server.shell("granta mkdir d; granta paranoia d 1");
        let mount = Mount::new(&server, "m", flags);
        // Descriptor 3 keeps the kernel from releasing the file, which would sync it too.
        let script = "exec 3>d/f; printf kept >&3; echo closed >&2; exec sleep 600";
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", script]).current_dir(mount.path(""));
        let mut writer = Process::spawn(&mut shell, server.path("writer.log"));
        writer.logged("closed");
        server.crash_and_restart();
        assert_eq!(server.shell("granta cat d/f || true"), "kept", "{flags:?}");
    }
}

#[test]
fn a_mount_describes_itself_and_gives_its_capability_only_to_its_owner() {
    need_fuse!("getfattr");
    let server = Server::new();
    server.shell("chmod 755 .; granta mkdir -p t/sub/d; granta grant t --rights r --out key");
    let flags = ["--server", "socket", "--cap-file", "key", "--path", "sub", "--read-only"];
    let mount = Mount::new(&server, "m", &flags);
    let told = granta_mount::describe(&mount.path("d")).unwrap().unwrap();
    assert_eq!((told.server, &told.path[..]), (server.address(), &b"/sub"[..]));
    assert!(told.is_read_only && told.uses_capability);
    assert_eq!(told.capability.unwrap().reveal(), server.shell("cat key").trim());
    let seen = server.shell(
        "setpriv --reuid nobody getfattr --only-values -n system.granta.mount m/d | tr '\\0' ' '
        getfattr -m - m/d; findmnt -rno source,fstype m",
    );
    let socket = server.address();
    assert_eq!(
        seen,
        format!("socket={socket} path=/sub read-only=1 capability= {socket} fuse.granta\n")
    );
    let contained = server.shell(
        r#"mkdir jail; unshare -m sh -ec 'mount -t tmpfs none jail; mkdir jail/d; mount --bind m/d jail/d
        for top in usr lib lib64; do [ -e /$top ] && mkdir jail/$top && mount --bind /$top jail/$top; done
        chroot jail getfattr --only-values -n system.granta.mount d' | tr '\0' ' '"#,
    );
    assert!(contained.ends_with(" capability= "), "{contained}");
    assert!(granta_mount::describe(server.folder.path()).unwrap().is_none());
}

#[test]
fn a_mount_whose_process_has_died_is_replaced() {
    need_fuse!();
    let server = Server::new();
    server.put("f", b"here");
    let mut dead = Mount::new(&server, "m", &[]);
    dead.process.signal(rustix::process::Signal::KILL);
    assert_eq!(Mount::new(&server, "m", &[]).text("f").unwrap(), "here");
}

#[test]
fn a_path_that_cannot_be_mounted_is_named() {
    need_fuse!();
    let server = Server::new();
    server.put("file", b"");
    let _unmount = Cleanup(server.command("umount", &["-lq", "m"]));
    server.refused(&["mount", "m", "--path", "/nope"], "/nope: No such file");
    server.refused(&["mount", "m", "--path", "/file"], "/file: Not a directory");
}
