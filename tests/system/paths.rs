//! Commands typed inside a mount: the server that they reach, and how they read paths.

use crate::{harness::*, user::*};

#[test]
fn a_dot_means_the_working_directory_and_nothing_above_it() {
    need_user!();
    as_user(
        r#"serve A; export GRANTA_SERVER=~/A.sock
        mkdir -p A/a/sub A/b; echo old | tee A/a/f A/b/f >/dev/null; granta snapshot create s
        for server in "$GRANTA_SERVER" ''; do
            GRANTA_SERVER=$server; cd ~/A/a
            echo new | tee f ../b/f >/dev/null
            granta restore . --at s
            is old cat ~/A/a/f; is new cat ~/A/b/f
            cd ~/A/a; granta grant . --rights r --out ~/cap
            is $'f\nsub' granta --cap-file ~/cap ls /
            granta revoke ~/cap; rm ~/cap
            is new granta cat ../b/f; is old granta cat ./sub/../f; is $'a\nb' granta ls ..
            refused 'not on a Granta mount' granta ls ../..
            refused 'is empty' granta grant '' --rights r
        done
        # The directory that one stands in has been deleted.
        cd sub; rmdir ../sub; echo newer >../f
        granta restore . --at s
        test -d ~/A/a/sub; is newer cat ~/A/a/f
        # Outside a mount, every path starts from the root.
        cd; is $'a\nb' granta --server A.sock ls .; is new granta --server A.sock cat ./b/f"#,
    );
}

#[test]
fn a_command_goes_to_the_server_of_the_mount_that_it_is_typed_in() {
    need_user!();
    as_user(
        r#"fsd --size 64M 2>default.log & eventually granta status
        granta mount A; serve B; touch A/notes B/notes B/other
        cd B; granta delete /notes
        is other ls; is notes ls ../A
        # A settings file yields to the mount; a flag does not.
        mkdir /tmp/granta -p; printf '[granta]\nserver = "/tmp/granta/fsd.sock"\n' >/tmp/granta/granta.toml
        is other granta ls /
        is notes granta --server /tmp/granta/fsd.sock ls /
        granta --server /tmp/granta/fsd.sock stat notes
        refused 'cannot tell where . is' granta --server /tmp/granta/fsd.sock grant . --rights r
        refused 'No such file' granta delete ~/A/notes; test -e ~/A/notes
        # Nobody knows any more which capability a dead mount had.
        pkill -KILL -f '^[^ ]*granta .*B.sock mount'; eventually sh -c '! ls'
        refused "has died; mount it again, or name its server: --server $HOME/B.sock" granta ls /"#,
    );
}

#[test]
fn a_bare_name_is_local_unless_a_script_could_have_meant_the_root() {
    need_user!("script");
    as_user(
        r#"serve A; mkdir A/a; echo top >A/both; cd A/a; echo here | tee both only >/dev/null
        is here silent granta cat only
        is top says './both' granta cat both; grep -qF ' /both' ~/said
        if script -qec 'granta delete both' /dev/null >~/said; then false; fi
        grep -qF ' ./both' ~/said; grep -qF ' /both' ~/said; test -e both -a -e ../both
        script -qec 'granta cat only' /dev/null | grep -q here
        # A script is one even on a terminal. With -m, bash starts jobs as an interactive shell does.
        echo 'granta cat both; true' >~/old.sh
        script -qec "bash -mc 'sh ~/old.sh; true'" /dev/null >~/said; grep -q ^top ~/said
        script -qec "bash -mc 'true | granta cat both; true'" /dev/null >~/said; grep -q 'two places' ~/said
        # A new name could be made at the root, unless the rest of the command fails there.
        says './new' granta mkdir new; test -d ../new
        silent granta mkdir new; test -d new
        silent granta clone only copy; is here cat copy
        silent granta preserve only link; is here cat link
        rm only; silent granta log only
        cd ..; is top silent granta cat both"#,
    );
}

#[test]
fn an_absolute_path_on_a_mount_means_that_place_unless_the_store_has_it() {
    need_user!();
    as_user(
        r#"serve A; mkdir A/a; echo local >A/a/f; ln -s A/a shortcut
        is local granta --server A.sock cat ~/A/a/f
        cd A; is local granta cat ~/A/a/f; is local granta cat ~/shortcut/f; is f granta ls ~/shortcut
        granta mkdir -p ~/A/x/y; test -d x/y
        mkdir -p .$HOME/A/a; echo stored >.$HOME/A/a/f
        is stored granta cat ~/A/a/f"#,
    );
}

#[test]
fn paths_hold_under_a_subdirectory_a_capability_a_stub_and_the_past() {
    need_user!();
    as_user(
        r#"serve A --listen 127.0.0.1:5640; mkdir -p A/vm/a A/far; echo vm >A/vm/a/f; echo far >A/far/f; echo secret >A/f
        cd A; granta preserve /far /vm/stub; granta snapshot create s
        granta grant ./vm --rights rh --out ~/cap
        (cd vm; granta mount ~/sub --path ./a)
        granta mount ~/narrow --server 127.0.0.1:5640 --cap-file ~/cap
        cd ~/sub; is vm granta cat ./f; is secret granta cat /f; refused 'not on a Granta mount' granta ls ..
        # The mount follows its directory, and the path that it was given no longer leads there.
        mv ~/A/vm/a ~/A/vm/b; mkdir ~/A/vm/a; echo other >~/A/vm/a/f
        refused 'cannot tell where' granta delete ./f
        cd ~/narrow/b; is vm granta cat ./f; is vm granta cat /b/f; refused 'No such file' granta cat /f
        refused 'Read-only' granta delete ./f
        is vm granta --server ~/A.sock cat ./f
        cd ~/A/vm/b; is vm granta --cap-file ~/cap cat ./f; refused 'cannot tell where' granta --cap-file ~/cap cat ../../f
        cd ../stub; is far granta cat ./f; is vm granta cat ../b/f
        cd ~/A/.granta/snap/s/vm/a; is vm granta cat ./f; granta clone . /copy; is vm cat ~/A/copy/f"#,
    );
}

#[test]
fn another_user_on_a_mount_gets_neither_its_capability_nor_its_socket() {
    need_user!();
    as_root(
        r#"serve A --listen 127.0.0.1:5640; granta --server A.sock grant / --rights rwg --out cap
        granta mount B --server 127.0.0.1:5640 --cap-file cap
        nobody='setpriv --reuid 65534 --regid 65534 --clear-groups'
        cd ~/B; granta mkdir ./d; refused 'does not give you its capability' $nobody granta grant . --rights rwg
        cd ~/A; refused 'cannot reach the server of the mount' $nobody granta delete ./d"#,
    );
}

#[test]
fn a_run_sees_its_transaction_at_the_directorys_own_path() {
    need_user!("git");
    let script = r#"serve A; mkdir A/a; echo old >A/a/f
        refused 'nothing was committed' granta run A/a -- sh -c 'echo x >~/A/a/f; echo x >../a/g; grep -q x f && false'
        is f ls A/a; is old cat A/a/f
        granta run A/a -- sh -c 'git init -q r && cd r && git -c user.name=a -c user.email=a@b commit -qm a --allow-empty &&
            git worktree add -q ../tree && pwd -P >../where && id -u >../who'
        git -C A/a/tree status; is ~/A/a/r cat A/a/where; is $(id -u) cat A/a/who
        # Nobody else sees it, and commands inside it stay inside it.
        mkfifo started go
        granta run A -- sh -c 'cd a && echo new >f && granta delete ./who && ! test -e who && echo >~/started && cat ~/go && pwd -P && false' 2>run.log &
        cat started; is old cat A/a/f; ls A/.granta/txn/*/root/a; is 1 grep -c " $HOME/A " /proc/self/mountinfo
        echo >go; wait $! || true; grep -q 'exit status: 1' run.log; test -e A/a/who
        # The kernel drops the view if its directory is replaced.
        granta run A/a -- sh -c 'echo >~/started; cat ~/go' 2>run.log &
        cat started; mv A/a A/old; mkdir A/a; rm -r A/old; echo >go
        if wait $!; then false; fi"#;
    as_user(script);
    as_root(script);
}

#[test]
fn a_run_says_so_where_the_host_allows_no_namespace() {
    need_user!();
    as_root(
        r#"serve A; mkdir -m 777 A/a /mnt/jail
        # The kernel gives no user namespace to a process in a chroot.
        mount --rbind / /mnt/jail
        says 'no private mount namespace' /usr/sbin/chroot --userspec 65534:65534 /mnt/jail granta run ~/A/a -- sh -c 'echo x >f'
        is x cat A/a/f"#,
    );
}

#[test]
fn a_run_waits_for_the_writers_that_its_command_leaves_behind() {
    need_user!();
    let script = r#"serve A; mkdir A/a
        says 'open for writing' granta run A/a -- sh -c 'exec 3>f; (echo 1 >&3; sleep 3; echo 2 >&3) &'
        is $'1\n2' cat A/a/f
        # A descriptor from outside the transaction holds nothing up.
        says 'is still running' granta run A/a -- sh -c 'sleep 500 & echo new >f' >A/a/log
        is new cat A/a/f"#;
    as_user(script);
    as_root(script);
}

#[test]
fn a_command_that_leads_past_the_transaction_says_so() {
    need_user!();
    as_user(
        r#"serve A; mkdir A/a; touch A/a/f A/a/g A/h
        silent granta run A/a -- granta delete ./f
        silent granta run A/a -- granta delete /h
        says '/a/g is outside the transaction' granta run A/a -- granta delete /a/g
        refused 'only outside a transaction' granta run A -- granta publish ./a ./set"#,
    );
}

#[test]
fn a_slash_after_a_symlink_means_its_directory() {
    need_user!();
    as_user(
        r#"serve A; cd A; mkdir real; echo one >real/f; ln -s real cur; ln -s real/f link
        granta snapshot create s
        for path in ./cur/ ./cur/.; do echo two >real/f; granta restore $path --at s; is one cat real/f; done
        granta clone ./cur/ ./copy; echo trial >copy/f; is one cat real/f
        granta get ./cur/ ~/got; is one cat ~/got/f
        refused 'is a symlink' granta delete ./cur/; test -L cur -a -e real/f
        says 'real/f, which it leads to, was left alone' granta restore ./link --at s
        granta snapshot delete s; granta purge ./link | grep 'was left alone'"#,
    );
}

#[test]
fn a_tree_is_not_copied_into_itself_and_a_read_only_one_can_be_copied_again() {
    need_user!();
    as_user(
        r#"serve A; cd A; mkdir -p l/d; echo one >l/d/f
        refused 'into itself' timeout 60 granta put ./l ./l/d/in
        refused 'into itself' timeout 60 granta get ./l ./l/d/in
        refused 'into itself' timeout 60 granta put ~ /home
        is l ls; is f ls l/d
        for text in two three; do
            echo $text >l/d/f; chmod 555 l l/d
            granta put ./l ./put; granta get ./l ~/got
            is $text$'\n'$text cat put/d/f ~/got/d/f; is $'555\n555' stat -c %a put/d ~/got/d
        done
        refused '.granta-set' granta publish ./l ./set; is $'l\nput' ls"#,
    );
}

#[test]
fn a_mirror_cannot_lie_in_its_own_store() {
    need_user!();
    as_user(
        r#"serve A; serve B
        refused 'the store that it would mirror' timeout 60 granta --server A.sock mirror add A/self.img
        is '' ls A; granta --server A.sock mirror add B/other.img"#,
    );
}
