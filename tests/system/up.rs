//! `granta up` and `granta down`, and the README's first commands.

use crate::{harness::*, user::*};

const UP: &str = r#"up() { granta up ~/m "$@" 2>~/up.log & up=$!; eventually grep -q 'is mounted' ~/up.log; }
    all_is_gone() { ! pgrep -x 'fsd|gcd|granta' -r DRS && ! grep " $HOME/m " /proc/self/mountinfo; }
"#;

#[test]
fn the_readmes_commands_work_word_for_word_on_a_real_tree() {
    need_user!();
    let readme = include_str!("../../README.md");
    let mut blocks = readme.split("\n\n").filter(|block| block.starts_with("    "));
    let start = blocks.next().unwrap().split_once("&& ").unwrap().1;
    let commands = blocks.next().unwrap().replace("; false'", "; false' || [ $? = 1 ]");
    let printed = as_user(&format!(
        r#"{start} 2>up.log &
        eventually grep -q 'is mounted' up.log
        cp -a /usr/include/linux granta/
        {commands}
        wait $!
        {start} 2>~/again.log &
        eventually grep -q 'is mounted' ~/again.log
        diff -r /usr/include/linux ~/granta/linux; cat ~/granta/notes; granta down"#
    ));
    let lines = Vec::from_iter(printed.lines());
    assert!(
        matches!(lines[..], ["one", "two", capability, "two"] if capability.starts_with("granta1_")),
        "{printed}"
    );
}

#[test]
fn up_says_what_has_ended_and_restarts_it() {
    need_user!();
    as_user(&format!(
        r#"{UP} up; echo kept >m/f; sync m/f
        pkill -TERM -x fsd; eventually grep 'fsd has ended (exit status: 0); restarting' up.log; echo more >>m/f; sync m/f
        pkill -KILL -x fsd; eventually grep 'fsd has ended (signal: 9' up.log; is $'kept\nmore' cat m/f
        pkill -KILL -x gcd; eventually grep 'gcd has ended' up.log; eventually pgrep -x gcd
        pkill -KILL -f '^[^ ]*granta mount'; eventually grep 'the mount has ended' up.log; eventually cat m/f
        # One that cannot be restarted ends everything.
        chmod 0 .local/share/granta/store.img; pkill -KILL -x fsd
        if wait $up; then false; fi
        grep 'fsd did not start' up.log; all_is_gone"#
    ));
}

#[test]
fn down_stops_what_up_started_and_nothing_else() {
    need_user!();
    as_user(&format!(
        r#"{UP} refused 'nothing that `granta up` started' granta down
        up; exec 3>m/open; echo unclosed >&3; mkdir other
        refused 'is not where' granta down other
        (cd m; granta down); wait $up; all_is_gone; exec 3>&-
        up --server ~/own.sock; is unclosed cat m/open
        granta down m --json | grep own.sock; wait $up; all_is_gone
        up; kill -HUP $up; wait $up; all_is_gone
        up; kill -KILL $up; wait $up || true; echo late >m/f
        granta down; all_is_gone; refused 'nothing that' granta down
        granta check .local/share/granta/store.img | grep '3 objects'
        serve A; refused 'nothing that' granta down A; ls A"#
    ));
}

#[test]
fn no_command_destroys_the_image_that_is_being_served() {
    need_user!();
    as_user(&format!(
        r#"{UP} up --image store.img; echo kept >m/store.img; sync m/store.img
        refused 'is being served' granta dump --out store.img
        refused 'is being served' granta get /store.img store.img
        refused 'is being served' granta get / .
        rm store.img; refused 'mirror sync' granta down
        granta mirror sync; granta down; wait $up; granta check store.img
        rm up.log; up --image store.img; is kept cat m/store.img
        rm store.img; granta down --force; all_is_gone"#
    ));
}
