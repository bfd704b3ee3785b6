//! The moment after a server has restarted, when it sends no notices for what a mount has cached.

use super::*;
use std::os::unix::fs::PermissionsExt;

/// Caches some names, restarts the server, lets another mount change them, and checks at once.
fn across_restart(cache: &str, change: impl Fn(&Path), check: impl Fn(&Path)) {
    let mut server = Server::new();
    let [ours, theirs] = ["m", "other"].map(|name| Mount::new(&server, name, &[]));
    for round in 0..12 {
        let name = round.to_string();
        server.shell(&format!("mkdir m/{name}; cd m/{name}; {cache}; sync ."));
        server.stop();
        if round % 4 == 3 {
            // Once the mount knows of the outage, it answers for directories from its cache.
            let outages =
                || fs::read_to_string(server.path("m.log")).unwrap().matches("waiting").count();
            let before = outages();
            for _ in (0..200).take_while(|_| outages() == before) {
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        }
        server.start();
        change(&theirs.path(&name));
        check(&ours.path(&name));
    }
}

#[test]
fn a_name_that_was_absent_is_found() {
    need_fuse!();
    across_restart(
        "test ! -e new",
        |top| fs::write(top.join("new"), "x").unwrap(),
        |top| assert_eq!(errno(fs::read(top.join("new"))), Ok(b"x".into())),
    );
}

#[test]
fn a_directory_that_was_replaced_is_not_used() {
    need_fuse!();
    across_restart(
        "mkdir d e; echo -n x >e/f; ls d",
        |top| {
            fs::rename(top.join("d"), top.join("old")).unwrap();
            fs::rename(top.join("e"), top.join("d")).unwrap();
        },
        |top| assert_eq!(errno(fs::read(top.join("d/f"))), Ok(b"x".into())),
    );
}

#[test]
fn a_symlink_that_was_replaced_is_not_followed() {
    need_fuse!();
    across_restart(
        "mkdir d e; echo -n x >e/f; ln -s d now; ln -s e next; ls now/",
        |top| fs::rename(top.join("next"), top.join("now")).unwrap(),
        |top| assert_eq!(errno(fs::read(top.join("now/f"))), Ok(b"x".into())),
    );
}

#[test]
fn a_change_by_name_does_not_reach_a_file_that_was_renamed() {
    need_fuse!();
    across_restart(
        "touch a b c kept; cat a b c kept",
        |top| {
            let rename = |name| fs::rename(top.join(name), top.join(format!("{name}.old")));
            ["a", "b", "c"].into_iter().try_for_each(rename).unwrap();
        },
        |top| {
            let outcomes = [
                errno(fs::set_permissions(top.join("a"), fs::Permissions::from_mode(0o600))),
                errno(fs::hard_link(top.join("b"), top.join("link"))),
                rustix::fs::setxattr(top.join("c"), "user.x", b"", rustix::fs::XattrFlags::empty()),
            ];
            assert_eq!(outcomes, [Err(Errno::NOENT); 3]);
            assert_eq!(errno(fs::hard_link(top.join("kept"), top.join("link"))), Ok(()));
        },
    );
}

#[test]
fn a_loss_is_told_by_what_it_touched_although_another_file_has_told_it_first() {
    need_fuse!();
    let mut server = Server::new();
    server.shell("for d in a b c; do granta mkdir $d; done");
    // Only the mount on the server's own socket defers its changes.
    let _relay = relay(&server);
    for (name, flags) in [("direct", &[][..]), ("relayed", &["--server", "relay"])] {
        let (mount, mut round) = (Mount::new(&server, name, flags), 0);
        let sync = |name: &str| errno(File::open(mount.path(name)).unwrap().sync_all());
        eventually("changes are lost", || {
            round += 1;
            let (old, new) = (format!("a/{name}{round}"), format!("b/{name}{round}"));
            [&old, "c/rewritten", "c/other"]
                .iter()
                .for_each(|it| fs::write(mount.path(it), "").unwrap());
            eventually("all is synced", || ["a", "b", "c", "c/rewritten"].map(sync) == [Ok(()); 4]);
            fs::rename(mount.path(&old), mount.path(&new)).unwrap();
            fs::write(mount.path("c/rewritten"), "new").unwrap();
            server.granta(&["stat", &new]);
            server.crash_and_restart();
            if server.names("a").contains(&format!("{name}{round}")) {
                assert_eq!(sync("c/other"), Err(Errno::IO));
                assert_eq!(["a", "b", "c/rewritten"].map(sync), [Err(Errno::IO); 3]);
                assert_eq!(["a", "b", "c", "c/rewritten"].map(sync), [Ok(()); 4]);
                return true;
            }
            false
        });
    }
}
