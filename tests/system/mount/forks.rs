//! Forks, `diff` and `merge`, as people use them, and crossed with the other features.

use super::*;

/// Shell functions for the scripts below.
const PRELUDE: &str = r#"
    trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR
    same() { [ "$1" = "$2" ] || { printf 'expected: %s\n but got: %s\n' "$1" "$2" >&2; return 1; }; }
    refused() { local out; if out=$("${@:2}" 2>&1); then return 1; fi; [[ $out == *"$1"* ]] || same "$1" "$out"; }
    changes() { granta diff "$@" | paste -sd,; }
    as_nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
    top=$PWD
    cd m
"#;

/// A server whose store is mounted at `m`, and has a small tree at `p`.
struct Site {
    mount: Mount,
    server: Server,
}

impl Site {
    fn with(size: &str, flags: &[&str]) -> Self {
        let server = Server::with(&[&["image", "--size", size], flags].concat());
        let site = Self { mount: Mount::new(&server, "m", &[]), server };
        site.run("mkdir -p p/{1,2/deep}; seq 9 >p/one; echo io >p/1/stdio.h; seq 9000 >p/2/deep/big; ln -s one p/link");
        site
    }

    fn new() -> Self {
        Self::with("256M", &[])
    }

    /// Runs a script in the mount.
    #[track_caller]
    fn run(&self, script: &str) -> String {
        self.server.shell(&format!("{PRELUDE}{script}"))
    }

    /// The space that history is not free to give back, once all background work is done.
    fn used(&self) -> u64 {
        self.server.wait_for_reclaiming();
        self.server.status("capacity_bytes") - self.server.status("free_bytes")
    }

    fn finish(self) {
        let Self { mount, mut server } = self;
        drop(mount);
        server.stop_and_check();
    }
}

#[test]
fn a_fork_is_a_private_copy_that_survives_a_crash_and_its_origin() {
    need_fuse!();
    let mut site = Site::new();
    assert_eq!(site.server.format_version("image"), 1);
    site.run(r#"
        ln p/one p/also; ln p/one outside; granta preserve /p/2 /p/1/stub; granta preserve /p /p/2/up
        cp -a p $top/copy
        granta fork /p /f
        diff -r --no-dereference p f
        same "" "$(find p f -printf '%i\n' | sort | uniq -d | grep -vx -e $(stat -c %i p/one) -e $(stat -c %i f/one) || true)"
        same "3 2" "$(stat -c %h p/one f/one | xargs)"
        echo mine >>f/one; echo stub >f/1/stub/new; echo theirs >p/1/stdio.h; rm p/2/deep/big
        same "mine 9 stub io" "$(tail -qn1 f/also p/one f/2/up/2/new f/1/stdio.h | xargs)"
        echo new >f/new; echo new >p/fresh; refused cross-device ln f/new p/hard; refused cross-device ln p/fresh f/hard; rm f/new
        refused "fork" granta preserve /f/2 /p/soft
        echo moved >f/x; mv f/x p/x; sync .
    "#);
    assert_eq!(site.server.format_version("image"), 2);
    site.server.crash_and_restart();
    site.run(
        r#"
        same "A 2/new,M also,M one" "$(changes /f)"
        granta delete /p
    "#,
    );
    site.server.collect();
    site.server.wait_for_reclaiming();
    site.run(
        r#"
        cmp f/2/deep/big $top/copy/2/deep/big
        refused "origin has been deleted" granta merge /f
        same "/f - 3" "$(granta forks | awk 'NR > 1 { print $1, $2, $4 }')"
        granta dump /f --out $top/dump; granta load $top/dump /loaded; granta clone /f /cloned
        diff -r --no-dereference f loaded; diff -r --no-dereference f cloned
    "#,
    );
    site.finish();
}

#[test]
fn mistakes_are_explained_and_leave_nothing() {
    need_fuse!();
    let site = Site::new();
    site.run(r#"
        granta fork /p /f
        refused "File exists" granta fork /p /f --out $top/cap
        refused "only a directory" granta fork /p/one /g
        refused "No such file" granta fork /none /g
        refused "before all history" granta fork /p /g --at 2001-01-01
        refused "cannot create" granta fork /p /g --out /none/cap
        refused "not in a fork" granta diff /p
        refused "No such file" granta diff /f/none
        refused "nor is it a snapshot" granta diff /p --from nonsense
        refused "not a fork" granta merge /p
        refused "only a part" granta merge /f/2
        refused "outside a transaction" granta run . -- sh -c 'exec 3<>.granta/ctl; echo fork p g >&3; cat <&3; false'
        same "f p" "$(ls | xargs)"; [ ! -e $top/cap ]
        granta fork /f /d1
        for n in $(seq 2 31); do granta fork /d$((n - 1)) /d$n; echo $n >>d$n/1/stdio.h; done
        refused "only 32 deep" granta fork /d31 /d32
        for n in $(seq 30); do granta delete /d$n; done
        same "io $(seq 2 31 | xargs)" "$(xargs <d31/1/stdio.h)"; cmp p/2/deep/big d31/2/deep/big
    "#);
    site.finish();
}

#[test]
fn diff_knows_renames_and_any_two_times() {
    need_fuse!();
    let site = Site::new();
    site.run(r#"
        granta snapshot create s; granta fork /p /f
        for tree in f p; do
            echo n >$tree/new; sed -i s/1/x/ $tree/one; rm $tree/1/stdio.h; mv $tree/2 $tree/moved
            touch $tree/link $tree/moved/deep/big; cat $tree/moved/deep/big >$top/big; cat $top/big >$tree/moved/deep/big
        done
        all="D 1/stdio.h,R 2 -> moved,A new,M one"
        same "$all" "$(changes /f)"; same "$all" "$(changes /p --from s)"
        same "M one" "$(changes /f/one)"; same "D stdio.h" "$(changes ./f/1)"; same "D stdio.h" "$(changes /f/1/stdio.h)"
        granta snapshot create t; rm -r p
        same "$all" "$(changes /p --from s --to t)"
        same "A 1/stdio.h,R moved -> 2,D new,M one" "$(changes /p --from t --to s)"
        granta fork /p /old --at s; same "" "$(changes /old)"; same io "$(cat old/1/stdio.h)"
        exec 3<>f/.granta/ctl; echo "diff ." >&3; grep -q '"from": *"2"' <&3
    "#);
    let Site { mount, mut server } = site;
    drop(mount);
    // After a restart, the changes are found from history alone.
    server.crash_and_restart();
    assert_eq!(
        server.granta(&["diff", "/p", "--from", "s", "--to", "t"]),
        "D 1/stdio.h\nR 2 -> moved\nA new\nM one\n"
    );
}

/// Makes one random change below `top`. It may fail, as when a name is taken.
fn change(rng: &mut fastrand::Rng, top: &Path) -> std::io::Result<()> {
    const NAMES: [&str; 5] = ["a", "b c", "é\"", "d\t\\", "-e"];
    let [one, other] = [(); 2].map(|()| {
        // Directories have names of their own, since `patch` cannot turn one into a file.
        (0..rng.u32(..3)).fold(top.to_owned(), |path, _| path.join(["x", "y z"][rng.usize(..2)]))
    });
    let [file, target] =
        [&one, &other].map(|directory| directory.join(NAMES[rng.usize(..NAMES.len())]));
    let mut lines = Vec::from_iter(
        fs::read(&file)
            .unwrap_or_default()
            .split_inclusive(|&byte| byte == b'\n')
            .map(<[u8]>::to_vec),
    );
    match rng.u32(..12) {
        0 => fs::remove_file(file),
        1 if one != top => fs::remove_dir_all(one),
        2 | 3 => fs::rename(file, target),
        4 if one != top => fs::rename(one, other),
        5 => std::os::unix::fs::symlink(format!("nowhere{}", rng.u8(..)), file),
        6 => fs::set_permissions(
            file,
            std::os::unix::fs::PermissionsExt::from_mode([0o644, 0o755][rng.usize(..2)]),
        ),
        _ if file.is_symlink() => fs::remove_file(file),
        roll => {
            for _ in 0..rng.u32(..12) {
                let start = rng.usize(..=lines.len());
                let line = format!(
                    "{}{}",
                    rng.u8(..9),
                    ["\n", "\n", "\n", "\r\n", "\0\n", ""][rng.usize(..6)]
                );
                lines.splice(
                    start..lines.len().min(start + rng.usize(..2)),
                    rng.bool().then_some(line.into_bytes()),
                );
            }
            fs::create_dir_all(one)?;
            if roll == 7 {
                fs::remove_file(&file)?;
            }
            fs::write(file, lines.concat())
        }
    }
}

#[test]
fn a_patch_applied_to_the_base_gives_the_fork() {
    need_fuse!("patch");
    let site = Site::new();
    let seeds = std::env::var("GRANTA_PATCH_SEEDS").map_or(25, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut change = |top: &str, count| {
            (0..count).for_each(|_| drop(change(&mut rng, &site.mount.path(top))))
        };
        site.run("mkdir base");
        change("base", 60);
        site.run("granta fork /base /fork");
        change("fork", 1 + seed % 40);
        site.run(&format!(r#"
            list() {{ (cd $1; find . ! -type d -printf '%p %y %m %l\n' -type f -exec md5sum {{}} \; | sort); }}
            cp -a base $top/copy; granta diff /fork --patch --text >$top/patch
            patch -s -f -p1 --binary -d $top/copy <$top/patch >&2 || cat $top/patch >&2
            same "seed {seed}: $(list fork)" "seed {seed}: $(list $top/copy)"
            granta merge /fork; same "$(list fork)" "$(list base)"
            granta delete /fork; granta delete /base; rm -r $top/copy
        "#));
    }
    site.run(r#"
        granta fork /p /f; printf '\0' >f/one
        same "Binary files a/one and b/one differ" "$(granta diff /f --patch 2>$top/warning)"; grep -q "lacks 1 file" $top/warning
    "#);
    site.finish();
}

#[test]
fn merge_combines_changes_or_names_every_conflict() {
    need_fuse!();
    let site = Site::new();
    site.run(r#"
        for fork in a b; do granta fork /p /$fork; done
        sed -i s/2/two/ a/one; echo more >>a/2/deep/big; mkdir a/d; echo a >a/d/a; chmod 700 a/1
        sed -i s/8/eight/ p/one; mv p/2 p/moved; mkdir p/d; echo p >p/d/p
        granta merge /a --dry-run; same 2 "$(sed -n 2p p/one)"
        same "M 1,M 2/deep/big,A d,A d/a,M one" "$(granta merge /a | paste -sd,)"
        same "1 two 3 4 5 6 7 eight 9 more a p 700" "$({ cat p/one; tail -n1 p/moved/deep/big; cat p/d/*; stat -c %a p/1; } | xargs)"
        same "" "$(changes /a)"
        echo again >>a/d/a; mv a/d/a a/1/; granta merge /a; same "a again" "$(xargs <p/1/a)"; [ ! -e p/d/a ]

        sed -i s/2/deux/ b/one; rm -r b/2; echo b >b/d; echo fine >b/fine; cp -a p $top/before
        granta merge /b >$top/out 2>$top/err && false
        same "C 2,C 2/deep/big,C d,C one" "$(cut -d: -f1 $top/out | paste -sd,)"; grep -q "4 conflicts" $top/err
        diff -r $top/before p
        granta fork /b /c; granta merge /b --prefer origin; rm p/fine; diff -r $top/before p
        granta fork /p /e; echo e >e/one; echo p >p/one; granta merge /e --prefer fork; same e "$(cat p/one)"

        # Both sides unlink one name of a file, and move two directories into each other.
        mkdir -p q/{x,y}; echo kept >q/f; ln q/f q/g; granta fork /q /r
        rm q/g r/g; granta merge /r; same "kept 1" "$(cat q/f) $(stat -c %h q/f)"
        mv q/x q/y/; mv r/y r/x/; refused "into each other" granta merge /r
        granta merge /r --prefer fork; diff -r q r
    "#);
    site.server.collect();
    site.finish();
}

#[test]
fn a_sandbox_is_held_to_its_fork_and_its_quota() {
    need_fuse!("setpriv");
    let site = Site::new();
    site.run("head -c 8M /dev/urandom >p/large; granta fork /p /f --quota 1M --out $top/cap");
    let sandbox = Mount::new(&site.server, "s", &["--cap-file", "cap"]);
    site.run(r#"
        cmp p/large ../s/large; same "bytes:   0 B of 1.00 MiB" "$(granta quota /f | head -1)"
        dd if=/dev/zero of=../s/large bs=64K count=8 conv=notrunc,fsync status=none
        refused "quota" dd if=/dev/zero of=../s/large bs=64K count=32 conv=notrunc,fsync status=none
        rm ../s/large; echo new >../s/new
        same "D large,A new" "$(changes --cap-file $top/cap /)"
        refused "out of your reach" granta --cap-file $top/cap merge /
        refused "only root" granta --cap-file $top/cap fork /2 /mine --quota 1G
        granta merge /f; same "no quota" "$(granta quota /p)"; same "" "$(granta grants /p)"

        # A fork cannot keep what its maker deletes alive for nothing.
        head -c 600K /dev/urandom >../s/2/hoard; granta --cap-file $top/cap fork /2 /mine; rm ../s/2/hoard
        refused "quota" dd if=/dev/urandom of=../s/more bs=600K count=1 conv=fsync status=none
        rm ../s/more; granta delete /f/mine
        dd if=/dev/urandom of=../s/more bs=600K count=1 conv=fsync status=none

        # What was removed before a fork was shared stays hidden.
        granta fork /p /g; rm g/one; granta grant /g --rights rw --out $top/late
        refused "base is hidden" granta --cap-file $top/late diff / --patch

        # A user needs its own rights on the origin.
        chmod 755 $top; chmod 777 . p/1; echo secret >p/secret; chmod 600 p/secret
        command() { as_nobody sh -c 'exec 3<>.granta/ctl; echo "$0" >&3; status=$?; cat <&3; exit $status' "$1"; }
        command "fork p n"; chmod 777 n n/2; refused denied as_nobody cat n/secret
        as_nobody touch n/1/allowed n/2/denied; echo more >>n/secret
        refused "secret: Permission denied" command "diff n patch"
        refused "Permission denied" command "merge n"; [ ! -e p/1/allowed ]
    "#);
    drop(sandbox);
    site.finish();
}

#[test]
fn a_fork_keeps_alive_only_what_it_can_see() {
    need_fuse!();
    const LARGE: u64 = 16 << 20;
    let site = Site::with("256M", &["--history", "off"]);
    let empty = site.used();
    let holds = |files: u64| {
        eventually("the space is right", || {
            (site.used().saturating_sub(empty) + LARGE / 2) / LARGE == files
        });
    };
    site.run("for file in elsewhere p/seen; do head -c 16M /dev/urandom >$file; done; md5sum <p/seen >$top/sum
              granta fork /p /f; head -c 16M /dev/urandom >f/own; sync .");
    holds(3);
    site.run("rm elsewhere p/seen f/own");
    holds(1);
    site.run("granta fork /f /g; granta delete /f; granta delete /p");
    holds(1);
    site.run(
        "md5sum -c $top/sum <g/seen; head -c 16M /dev/urandom >g/2/deep/big; granta delete /g",
    );
    holds(0);
    assert_eq!(site.server.status("objects"), 1);
    site.finish();
}

#[test]
fn history_transactions_cycles_and_purge_work_in_a_fork() {
    need_fuse!("flock");
    let site = Site::new();
    site.run(r#"
        mkdir -p p/ring/in; granta preserve /p/ring /p/ring/in/back; echo hunter2 >p/secret
        granta fork /p /f; granta snapshot create s
        flock p/one flock -n f/one true; refused "" flock f/one flock -n f/one true
        echo two >f/one; same "9 two" "$(tail -qn1 f/.granta/versions/one/* | xargs)"
        refused "" granta run f -- sh -c 'rm -r 2; false'; granta run f -- sh -c 'echo txn >>2/deep/big'
        granta class /f/1/stdio.h immutable; refused "not permitted" tee f/1/stdio.h; echo free >p/1/stdio.h
        same "M 1/stdio.h,M 2/deep/big,M one" "$(changes /f)"
        granta restore /f/2 --at s; cmp p/2/deep/big f/2/deep/big
        granta delete /f; granta restore /f --at s; same io "$(cat f/1/stdio.h)"
        granta snapshot delete s; granta delete /f

        granta fork /p /g; rm p/secret
        refused "/g" granta purge /p/secret; same hunter2 "$(cat g/secret)"
        echo swordfish >>g/one; rm g/one; same 1 "$(granta purge /g/one 2>&1 | grep -c 'cloned from /p/one')"
        same 0 "$(grep -c swordfish $top/image || true)"
        same "D one" "$(changes /g)"
    "#);
    // The restored copy of the first fork has left a cycle too.
    site.server.collect();
    site.run("echo own | granta put - /g/ring/in/file; granta delete /g/ring; sync .");
    site.server.wait_for_reclaiming();
    let before = site.server.status("objects");
    site.server.collect();
    eventually("the cycle is freed", || site.server.status("objects") == before - 3);
    site.finish();
}

#[test]
fn run_keeps_a_commands_work_as_a_fork() {
    need_fuse!();
    let site = Site::new();
    site.run(r#"
        granta run p --keep ./good -- sh -c "echo made >$PWD/p/new"
        status=0; granta run p --keep /p/bad -- sh -c 'rm one; exit 3' || status=$?
        same "3 A new D one" "$status $(changes /good) $(changes /p/bad)"; [ -e p/one ] && [ ! -e p/new ]
        refused "File exists" granta run p --keep good -- touch ran
        granta merge ./good; same made "$(cat p/new)"; [ ! -e p/ran ]
    "#);
    site.finish();
}

#[test]
fn a_full_store_can_delete_in_a_fork_and_discard_it() {
    need_fuse!();
    let site = Site::with("32M", &[]);
    site.run(
        r#"
        granta fork /p /f; refused "No space" dd if=/dev/urandom of=f/fill bs=64K conv=fsync
        cmp p/2/deep/big f/2/deep/big; rm -r f/2; granta delete /f
        dd if=/dev/urandom of=again bs=1M count=8 conv=fsync status=none
    "#,
    );
    site.finish();
}

#[test]
fn nobody_sees_half_of_a_large_commit() {
    need_fuse!();
    const FILES: usize = 3000;
    let site = Site::new();
    let write_all = |top: &str, text: &str| {
        (0..FILES)
            .for_each(|file| fs::write(site.mount.path(&format!("{top}/{file}")), text).unwrap())
    };
    write_all("p/1", "0");
    site.run("granta fork /p /f");
    write_all("f/1", "1");
    let other = Mount::new(&site.server, "other", &[]);
    let read = |file: usize| other.text(&format!("p/1/{file}")).unwrap();
    assert_eq!([read(0), read(FILES - 1)], ["0", "0"]);
    std::thread::scope(|scope| {
        let merge = scope.spawn(|| site.server.granta(&["merge", "/f"]));
        // The first is applied long before the last, which this mount has cached.
        while !merge.is_finished() {
            let (first, last) = (read(0), read(FILES - 1));
            assert!(first <= last, "half of a merge was seen");
        }
    });
    assert_eq!([read(0), read(FILES - 1)], ["1", "1"]);
    drop(other);
    site.finish();
}

#[test]
fn five_forks_are_built_at_once() {
    need_fuse!("git", "rustc");
    need!(Path::new(".git").is_dir(), "a git clone of the project");
    run("forks");
}
