//! Every request and every command, under every kind of capability.

use crate::{harness::*, raw::*, tenant::*};
use granta_wire::{
    Data, Dialect, Dir, Errno, Fid, GetAttrMask, Lock, PlainStat, SetAttr, SetAttrMask, Tag, Time,
    lock as locking, message::Request, open_flag, plain_mode,
};
use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

/// The least that lets a request through, as docs/capabilities.md lists it.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Needs {
    Nothing,
    Read,
    Write,
    Grant,
    History,
    WriteAndHistory,
    Administrator,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Holder {
    /// The attach is refused with this.
    Outsider(Errno),
    /// It attached, and its grant has ended since.
    Ended(Errno),
    Rights(&'static str),
    Collector,
}

const FILE: Fid = Fid(100);
const OPEN: Fid = Fid(101);
const DIRECTORY: Fid = Fid(102);
const LISTING: Fid = Fid(103);
const SYMLINK: Fid = Fid(104);
const NEW: Fid = Fid(105);

/// Each is tried on fresh fids, and would succeed with all rights.
fn requests() -> Vec<(Needs, Request<'static>)> {
    use {
        Needs::{Nothing, Read as R, Write as W},
        Request::*,
    };
    let time = Time { sec: 0, nsec: 0 };
    let attr = SetAttr { mode: 0o600, uid: 0, gid: 0, size: 0, atime: time, mtime: time };
    let range = crate::rights::Lock { start: 0, length: 0, proc_id: 1, client_id: b"" };
    let (fid, dfid, gid) = (FILE, DIRECTORY, 0);
    vec![
        (Nothing, Flush { oldtag: Tag(9) }),
        (R, Walk { fid: dfid, newfid: NEW, names: vec![b"f"] }),
        (R, Walk { fid: dfid, newfid: NEW, names: vec![] }),
        (R, Read { fid: OPEN, offset: 0, count: 9 }),
        (R, Stat { fid }),
        (R, Wstat { fid, stat: PlainStat(Dir::UNCHANGED) }),
        (R, Open { fid, mode: plain_mode::READ }),
        (R, Statfs { fid }),
        (R, Lopen { fid, flags: open_flag::READ }),
        (R, Readlink { fid: SYMLINK }),
        (R, Begin { fid, key: fastrand::u128(..).to_le_bytes() }),
        (R, Claim { fid: OPEN, mode: 0 }),
        (R, Getattr { fid, mask: GetAttrMask::ALL }),
        (R, Xattrwalk { fid, newfid: NEW, name: b"" }),
        (R, Readdir { fid: LISTING, offset: 0, count: 999 }),
        (R, Fsync { fid: OPEN, datasync: Some(0) }),
        (R, Getlock { fid: OPEN, kind: locking::WRITE, lock: range }),
        (R, lock(OPEN, locking::READ, 0, 0, 1)),
        (W, lock(OPEN, locking::WRITE, 0, 0, 1)),
        (W, Write { fid: OPEN, offset: 0, data: Data(b"x") }),
        (W, Open { fid, mode: plain_mode::WRITE }),
        (W, Open { fid, mode: plain_mode::RDWR }),
        (W, Open { fid, mode: plain_mode::READ | plain_mode::TRUNC }),
        (W, Open { fid, mode: plain_mode::READ | plain_mode::RCLOSE }),
        (W, Lopen { fid, flags: open_flag::WRITE }),
        (W, Lopen { fid, flags: open_flag::READ_WRITE }),
        (W, Lopen { fid, flags: open_flag::READ | open_flag::TRUNC }),
        (W, Wstat { fid, stat: PlainStat(Dir { length: 1, ..Dir::UNCHANGED }) }),
        (W, Wstat { fid, stat: PlainStat(Dir { name: b"new", ..Dir::UNCHANGED }) }),
        (W, Create { fid: dfid, name: b"new", perm: 0o644, mode: plain_mode::READ }),
        (W, Lcreate { fid: dfid, name: b"new", flags: open_flag::READ, mode: 0o644, gid }),
        (W, Symlink { fid: dfid, name: b"new", target: b"f", gid }),
        (W, Mknod { dfid, name: b"new", mode: 0o10644, major: 0, minor: 0, gid }),
        (W, Mkdir { dfid, name: b"new", mode: 0o755, gid }),
        (W, Setattr { fid, valid: SetAttrMask::MODE, attr }),
        (W, Xattrcreate { fid, name: b"user.x", size: 0, flags: 0 }),
        (W, Link { dfid, fid, name: b"new" }),
        (W, Rename { fid, dfid, name: b"new" }),
        (W, Renameat { old_dfid: dfid, old_name: b"f", new_dfid: dfid, new_name: b"new" }),
        (W, Unlinkat { dfid, name: b"f", flags: 0 }),
        (W, Remove { fid }),
        (R, Seek { fid: OPEN, offset: 0 }),
        (
            W,
            Allocate {
                fid: OPEN,
                mode: granta_wire::extension::allocation::PUNCH,
                offset: 0,
                end: 1,
            },
        ),
        (
            W,
            Renameat2 {
                old_dfid: dfid,
                old_name: b"f",
                new_dfid: dfid,
                new_name: b"new",
                flags: 1,
            },
        ),
    ]
}

/// `CAPABILITY` stands for one that the holder has made, if it can.
const COMMANDS: [(Needs, &str); 56] = [
    (Needs::Write, "preserve f kept"),
    (Needs::Write, "preserve CAPABILITY kept"),
    (Needs::Write, "delete f"),
    (Needs::Write, "rehome stub"),
    (Needs::Write, "paranoia . 1"),
    (Needs::Read, "compress ."),
    (Needs::Write, "compress . inherit"),
    (Needs::Administrator, "compress . now"),
    (Needs::Read, "class f"),
    (Needs::Read, "keep f"),
    (Needs::Write, "class f special"),
    (Needs::Write, "clone d copy"),
    (Needs::Write, "fork d fork"),
    (Needs::Administrator, "fork d limited bytes=1M"),
    (Needs::Read, "forks"),
    (Needs::Read, "diff tried"),
    (Needs::History, "diff d from=now"),
    (Needs::Write, "merge tried"),
    (Needs::History, "instant now"),
    (Needs::History, "log f"),
    (Needs::History, "previous f"),
    (Needs::History, "deleted ."),
    (Needs::History, "timeline ."),
    (Needs::WriteAndHistory, "undelete gone"),
    (Needs::Read, "watch ."),
    (Needs::Administrator, "du"),
    (Needs::History, "snapshot list"),
    (Needs::WriteAndHistory, "restore f now"),
    (Needs::WriteAndHistory, "keep f 3"),
    (Needs::Administrator, "snapshot create s"),
    (Needs::Administrator, "snapshot delete s"),
    (Needs::Administrator, "purge f"),
    (Needs::Administrator, "compact"),
    (Needs::Administrator, "move d elsewhere"),
    (Needs::Administrator, "cluster forget gone"),
    (Needs::Administrator, "cluster switch"),
    (Needs::Administrator, "snapshot local create s"),
    (Needs::Administrator, "locks"),
    (Needs::Administrator, "unlock f"),
    (Needs::Administrator, "dump ."),
    (Needs::Administrator, "load new"),
    (Needs::Administrator, "graph"),
    (Needs::Administrator, "map"),
    (Needs::Administrator, "activity"),
    (Needs::Grant, "grant . r"),
    (Needs::Grant, "grant f r ticket expires=1h uid=7"),
    (Needs::Grant, "grants ."),
    (Needs::Grant, "revoke CAPABILITY"),
    (Needs::Administrator, "grant / c"),
    (Needs::Administrator, "quota . bytes=none"),
    (Needs::Administrator, "quota ."),
    (Needs::Administrator, "scrub"),
    (Needs::Administrator, "grow 1G"),
    (Needs::Administrator, "mirror add m"),
    (Needs::Administrator, "mirror remove m"),
    (Needs::Administrator, "mirror sync m"),
];

impl Holder {
    fn expected(self, needs: Needs) -> Result<(), String> {
        let errno = match (self, needs) {
            (_, Needs::Nothing) | (Self::Rights(_), Needs::Read) => return Ok(()),
            (Self::Outsider(_), _) => Errno::BADF,
            (Self::Ended(errno), _) => errno,
            (Self::Rights(rights), Needs::Write) if rights.contains('w') => return Ok(()),
            (Self::Rights(rights), Needs::Grant) if rights.contains('g') => return Ok(()),
            (Self::Rights(rights), Needs::Write | Needs::WriteAndHistory)
                if !rights.contains('w') =>
            {
                Errno::ROFS
            }
            (Self::Rights(rights), Needs::History | Needs::WriteAndHistory)
                if rights.contains('h') =>
            {
                return Ok(());
            }
            (Self::Rights(_), Needs::History | Needs::WriteAndHistory) => Errno::ACCESS,
            _ => Errno::PERM,
        };
        refusal(errno).map(drop)
    }
}

/// Makes the numbered directory that one request or command works in.
fn furnish(admin: &mut Raw, path: &str) {
    let (parent, name) = path.rsplit_once('/').unwrap();
    let dfid = admin.walk(parent);
    admin.ok(Request::Mkdir { dfid, name: name.as_bytes(), mode: 0o755, gid: 0 });
    let (fid, dfid) = (admin.create(&format!("{path}/f"), 0o644).unwrap(), admin.walk(path));
    admin.write(fid, 0, b"contents").unwrap();
    admin.ok(Request::Symlink { fid: dfid, name: b"link", target: b"f", gid: 0 });
    admin.ok(Request::Mkdir { dfid, name: b"d", mode: 0o755, gid: 0 });
    admin.ok(Request::Mkdir { dfid, name: b"gone", mode: 0o755, gid: 0 });
    admin.command(path, "delete gone").unwrap();
    admin.command(path, "fork d tried").unwrap();
    admin.command(path, "preserve d stub").unwrap();
}

/// Takes as many of the fids as the holder can get. The collector's stand on its own files.
fn prepare(raw: &mut Raw, holder: Holder, dialect: Dialect, path: &str) {
    let may_write = matches!(holder, Holder::Ended(_) | Holder::Rights("rw" | "rwg" | "rwh"));
    for (newfid, name) in
        [(FILE, "f"), (OPEN, "f"), (DIRECTORY, "."), (LISTING, "."), (SYMLINK, "link")]
    {
        let names = match (holder, name) {
            (Holder::Collector, ".") => vec![],
            (Holder::Collector, _) => vec![&b"needed"[..]],
            _ => vec![path.as_bytes(), name.as_bytes()],
        };
        let _ = raw.call(Request::Walk { fid: ROOT, newfid, names });
    }
    for (fid, mode) in [(OPEN, if may_write { 2 } else { 0 }), (LISTING, 0)] {
        let _ = raw.call(if dialect == Dialect::Linux {
            Request::Lopen { fid, flags: mode.into() }
        } else {
            Request::Open { fid, mode }
        });
    }
}

fn try_everything(
    server: &mut Server,
    holder: Holder,
    aname: impl Fn(&Server) -> String,
    end: impl Fn(&Server, &str),
) {
    let mut admin = Raw::linux(server, 0);
    let _ = admin.command("", "delete t");
    admin.mkdir("t", 0o755);
    let work = [Dialect::Linux, Dialect::Plain].into_iter().flat_map(|dialect| {
        let requests = requests()
            .into_iter()
            .filter(move |(_, request)| request.dialect().is_none_or(|own| own == dialect));
        let requests = requests.map(move |(needs, request)| (dialect, needs, Ok(request)));
        requests.chain(COMMANDS.map(|(needs, command)| (dialect, needs, Err(command))))
    });
    let work = Vec::from_iter(work);
    (0..work.len()).for_each(|number| furnish(&mut admin, &format!("t/{number}")));
    let (aname, mut sessions) = (aname(server), Vec::new());
    for (number, (dialect, needs, action)) in work.into_iter().enumerate() {
        let (path, mut raw) = (number.to_string(), Raw::remote(server, dialect));
        let attached = raw.attach(ROOT, &aname, 0).map(drop);
        assert_eq!(
            attached,
            if let Holder::Outsider(errno) = holder { refusal(errno).map(drop) } else { Ok(()) }
        );
        prepare(&mut raw, holder, dialect, &path);
        let action = action.map_err(|command| {
            let made = command.contains("CAPABILITY").then(|| {
                let own =
                    raw.command(&path, "grant . r").or_else(|_| admin.command("t", "grant . r"));
                own.unwrap()["capability"].as_str().unwrap().to_owned()
            });
            (raw.control(&path), command.replace("CAPABILITY", &made.unwrap_or_default()))
        });
        sessions.push((raw, needs, action));
    }
    end(server, &aname);
    for (mut raw, needs, action) in sessions {
        let (what, outcome) = match action {
            Ok(request) => (format!("{request:?}"), raw.call(request).map(drop)),
            // Those who cannot even open `ctl` can give no command.
            Err((Err(_), _)) if matches!(holder, Holder::Outsider(_) | Holder::Collector) => {
                continue;
            }
            Err((ctl, command)) => {
                (command.clone(), raw.write(ctl.unwrap(), 0, command.as_bytes()).map(drop))
            }
        };
        let browses = [
            "Walk",
            "Read ",
            "Readdir",
            "Stat ",
            "Getattr",
            "Open { fid: Fid(100), mode: 0 }",
            "Lopen { fid: Fid(100), flags: 0 }",
        ];
        let expected = match holder {
            Holder::Collector if what.contains("names: [[") => refusal(Errno::NOENT).map(drop),
            Holder::Collector if browses.iter().any(|start| what.starts_with(start)) => Ok(()),
            _ => holder.expected(needs),
        };
        assert_eq!(outcome, expected, "{what} as {holder:?}");
        assert_eq!(
            raw.call(Request::Clunk { fid: LISTING }).is_ok(),
            !matches!(holder, Holder::Outsider(_))
        );
    }
}

#[test]
fn the_table_has_every_request_and_command() {
    let tried: BTreeSet<_> = requests().iter().map(|(_, request)| request.kind()).collect();
    let others =
        Request::KINDS.iter().filter(|(kind, _)| !tried.contains(kind)).map(|(_, name)| *name);
    // Tests of the mount and of the cluster try those of a session.
    assert_eq!(
        Vec::from_iter(others).join(" "),
        "Version Auth Attach Clunk Resume End Await Stamp Look Share Find Delegate Change Return Refer Reclaim"
    );
    assert_has_every_verb(COMMANDS.map(|(_, command)| command).into_iter().chain(["attach"]));
}

/// Fails unless `commands` have every verb that the server knows.
pub(crate) fn assert_has_every_verb(commands: impl IntoIterator<Item = &'static str>) {
    let known = crate::control::unknown_command_error();
    let verbs = known.split_once("try ").unwrap().1.replace(" or ", ", ");
    let tried = commands.into_iter().filter_map(|command| command.split(' ').next());
    assert_eq!(BTreeSet::from_iter(tried), verbs.split(", ").collect());
}

#[test]
fn a_good_capability_allows_exactly_its_rights() {
    let mut server = Server::listening();
    for rights in ["r", "rw", "rg", "rwg", "rh", "rwh"] {
        try_everything(
            &mut server,
            Holder::Rights(rights),
            |server| server.grant("t", rights, &[]),
            |_, _| (),
        );
    }
    try_everything(&mut server, Holder::Collector, |server| server.grant("/", "c", &[]), |_, _| ());
    server.stop_and_check();
}

#[test]
fn no_other_capability_attaches() {
    let (mut server, other) = (Server::listening(), Server::listening());
    let mut refused = |errno, aname: &dyn Fn(&Server) -> String| {
        try_everything(&mut server, Holder::Outsider(errno), aname, |_, _| ())
    };
    for aname in ["", "/", "t", "#collector"] {
        refused(Errno::ACCESS, &|_| aname.into());
    }
    refused(Errno::KEYREJECTED, &|_| other.grant("/", "rwg", &[]));
    refused(Errno::KEYREJECTED, &|server| altered(&server.grant("t", "rwg", &[]), 75));
    refused(Errno::KEYEXPIRED, &|server| {
        let capability = server.grant("t", "rwg", &["--expires", "1ms"]);
        std::thread::sleep(Duration::from_millis(5));
        capability
    });
    refused(Errno::KEYREVOKED, &|server| {
        let capability = server.grant("t", "rwg", &[]);
        server.granta(&["revoke", &capability]);
        capability
    });

    let (capability, mut raw) =
        (server.grant("/", "r", &[]), Raw::remote(&mut server, Dialect::Linux));
    for at in "granta1_".len()..capability.len() {
        for aname in [altered(&capability, at), capability[..at].into()] {
            assert_eq!(raw.attach(ROOT, &aname, 0), refusal(Errno::KEYREJECTED));
        }
    }
    assert!(
        raw.call(Request::Auth { afid: NEW, uname: b"", aname: b"", n_uname: Some(0) }).is_err()
    );
    raw.attach(ROOT, &capability, 0).unwrap();
}

#[test]
fn revoking_stops_open_fids_at_once() {
    let revoke = |server: &Server, capability: &str| drop(server.granta(&["revoke", capability]));
    try_everything(
        &mut Server::listening(),
        Holder::Ended(Errno::KEYREVOKED),
        |server| server.grant("t", "rwg", &[]),
        revoke,
    );
}

#[test]
fn expiry_stops_open_fids() {
    const LIFETIME: Duration = Duration::from_secs(20);
    let granted = std::cell::Cell::new(Instant::now());
    let grant = |server: &Server| {
        let capability =
            server.grant("t", "rwg", &["--expires", &format!("{}s", LIFETIME.as_secs())]);
        granted.set(Instant::now());
        capability
    };
    let wait =
        |_: &Server, _: &str| std::thread::sleep(LIFETIME.saturating_sub(granted.get().elapsed()));
    try_everything(&mut Server::listening(), Holder::Ended(Errno::KEYEXPIRED), grant, wait);
}
