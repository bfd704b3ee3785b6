//! The server's own checks, with no kernel in front of it.

use crate::{harness::*, raw::*};
use granta_wire::{Errno, SetAttr, SetAttrMask as Valid, Time, message::Request, open_flag};

const ALICE: u32 = 5001;
const BOB: u32 = 5002;
/// Debian's `daemon`, whose group is 1 too.
const DAEMON: u32 = 1;

fn set(raw: &mut Raw, path: &str, valid: Valid, value: u32) -> Answer {
    let (fid, time) = (raw.try_walk(path)?, Time { sec: value.into(), nsec: 0 });
    let attr = SetAttr {
        mode: value,
        uid: value,
        gid: value,
        size: value.into(),
        atime: time,
        mtime: time,
    };
    raw.call(Request::Setattr { fid, valid, attr })
}

fn mode(raw: &mut Raw, path: &str) -> u32 {
    let fid = raw.walk(path);
    raw.stat(fid).mode & 0o7777
}

fn denied<T>() -> Result<T, String> {
    Err("Permission denied".into())
}

fn users(server: &Server) -> [Raw; 4] {
    let mut users = [0, ALICE, BOB, DAEMON].map(|uid| Raw::linux(server, uid));
    set(&mut users[0], "", Valid::MODE, 0o777).unwrap();
    users
}

#[test]
fn mode_bits_decide_for_owner_group_and_others() {
    let server = Server::new();
    let [mut root, mut alice, mut bob, mut daemon] = users(&server);
    alice.create("f", 0o640).unwrap();
    set(&mut root, "f", Valid::GID, DAEMON).unwrap();
    assert!(
        alice.open("f", open_flag::READ_WRITE).is_ok() && daemon.open("f", open_flag::READ).is_ok()
    );
    assert_eq!(daemon.open("f", open_flag::WRITE), denied());
    assert_eq!(daemon.open("f", open_flag::TRUNC), denied());
    assert_eq!(bob.open("f", open_flag::READ), denied());
    assert_eq!(set(&mut bob, "f", Valid::SIZE, 0), denied());
    assert_eq!(set(&mut bob, "f", Valid::MTIME, 0), denied());
    for valid in [Valid::MODE, Valid::UID, Valid::GID, Valid::MTIME | Valid::MTIME_SET] {
        assert_eq!(set(&mut bob, "f", valid, 0o666), refusal(Errno::PERM));
    }
    assert_eq!(set(&mut alice, "f", Valid::UID, BOB), refusal(Errno::PERM));
    assert_eq!(set(&mut alice, "f", Valid::GID, 0), refusal(Errno::PERM));

    alice.mkdir("private", 0o700);
    alice.create("private/f", 0o666).unwrap();
    assert!(bob.try_walk("private/f").is_err() && bob.try_walk("private/.granta").is_err());
    assert_eq!(bob.open("private", 0), denied());
    assert_eq!(
        bob.call(Request::Mknod {
            dfid: ROOT,
            name: b"null",
            mode: 0o020666,
            major: 1,
            minor: 3,
            gid: 0
        }),
        refusal(Errno::PERM)
    );
}

#[test]
fn sticky_setgid_and_setuid_bits_have_their_effects() {
    let server = Server::new();
    let [mut root, mut alice, mut bob, _] = users(&server);
    root.mkdir("tmp", 0o3777);
    set(&mut root, "tmp", Valid::GID, 77).unwrap();
    let file = alice.create("tmp/f", 0o6777).unwrap();
    assert_eq!((alice.stat(file).gid, mode(&mut alice, "tmp/f")), (77, 0o4777));
    let dfid = bob.walk("tmp");
    bob.create("tmp/own", 0o644).unwrap();
    assert_eq!(bob.call(Request::Unlinkat { dfid, name: b"f", flags: 0 }), refusal(Errno::PERM));
    for (old_name, new_name) in [(&b"f"[..], &b"g"[..]), (b"own", b"f")] {
        assert_eq!(
            bob.call(Request::Renameat { old_dfid: dfid, old_name, new_dfid: dfid, new_name }),
            refusal(Errno::PERM)
        );
    }
    let fid = bob.open("tmp/f", open_flag::WRITE).unwrap();
    bob.write(fid, 0, b"x").unwrap();
    assert_eq!(mode(&mut bob, "tmp/f"), 0o777);
    set(&mut root, "tmp/f", Valid::MODE, 0o6755).unwrap();
    set(&mut root, "tmp/f", Valid::UID, BOB).unwrap();
    assert_eq!(mode(&mut bob, "tmp/f"), 0o755);
}

#[test]
fn acls_are_enforced_inherited_and_tied_to_the_mode() {
    let server = Server::new();
    let [_, mut alice, mut bob, mut daemon] = users(&server);
    let entries =
        [(1u16, 7u16, !0), (2, 7, BOB), (4, 0, !0), (8, 5, DAEMON), (0x10, 7, !0), (0x20, 0, !0)];
    let entries = entries.map(|(tag, bits, id)| {
        [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat()
    });
    let acl = [&[2, 0, 0, 0][..], &entries.concat()].concat();
    alice.mkdir("d", 0o700);
    assert_eq!(bob.set_xattr("d", "system.posix_acl_access", &acl, 0), refusal(Errno::PERM));
    assert_eq!(
        alice.set_xattr("d", "system.posix_acl_access", &acl[..28], 0),
        refusal(Errno::INVAL)
    );
    alice.set_xattr("d", "system.posix_acl_access", &acl, 0).unwrap();
    alice.set_xattr("d", "system.posix_acl_default", &acl, 0).unwrap();
    alice.create("d/f", 0o666).unwrap();
    assert_eq!((mode(&mut alice, "d"), mode(&mut alice, "d/f")), (0o770, 0o660));
    assert!(
        bob.open("d/f", open_flag::WRITE).is_ok() && daemon.open("d/f", open_flag::READ).is_ok()
    );
    assert_eq!(daemon.open("d/f", open_flag::WRITE), denied());
    set(&mut alice, "d/f", Valid::MODE, 0o640).unwrap();
    assert_eq!(bob.open("d/f", open_flag::WRITE), denied());
    assert_eq!(bob.set_xattr("d/f", "user.x", b"1", 0), denied());
    assert_eq!(alice.set_xattr("d/f", "trusted.x", b"1", 0), refusal(Errno::PERM));
}

#[test]
fn control_files_give_no_more_than_the_user_has() {
    let server = Server::new();
    let [_, mut alice, mut bob, _] = users(&server);
    alice.mkdir("private", 0o700);
    alice.mkdir("public", 0o755);
    let fid = alice.create("private/secret-name", 0o644).unwrap();
    let dfid = alice.walk("public");
    alice.ok(Request::Link { dfid, fid, name: b"f" });
    let ctl = bob.open(".granta/ctl", open_flag::WRITE).unwrap();
    bob.write(ctl, 0, b"preserve public mine").unwrap();
    for command in [
        "preserve private/secret-name g",
        "preserve mine public/g",
        "delete public/f",
        "delete public",
        "rehome mine",
    ] {
        assert_eq!(bob.write(ctl, 0, command.as_bytes()), denied(), "{command}");
    }
    for command in ["scrub", "grow 1G", "mirror add copy", "paranoia public 1"] {
        assert_eq!(bob.write(ctl, 0, command.as_bytes()), refusal(Errno::PERM), "{command}");
    }
    let why = bob.open("public/.granta/why/f", 0).unwrap();
    let why = String::from_utf8_lossy(bob.read(why, 0, 4096));
    assert!(why.contains("/public/f") && !why.contains("secret-name"), "{why}");
    let attach = Request::Attach {
        fid: bob.new_fid(),
        afid: granta_wire::Fid::NONE,
        uname: b"",
        aname: b"#collector",
        n_uname: Some(BOB),
    };
    assert_eq!(bob.call(attach), refusal(Errno::PERM));
}
