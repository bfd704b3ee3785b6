//! Every command and view, for every user, by every way of reaching a directory.

use super::*;
use crate::{raw::*, rights::assert_has_every_verb};
use granta_wire::{
    Dialect, Errno, Fid,
    message::{Reply, Request},
    open_flag, strerror,
};

const NOBODY: u32 = 65534;

/// The least that lets a command through.
#[derive(Clone, Copy, Debug)]
enum Needs {
    Rights(&'static str),
    /// The right `g`, and being root.
    RootsGrant,
    /// The right `g`, on the server that the client is attached to.
    OwnGrant,
    /// The administrator, on any member.
    Steward,
    Administrator,
}

/// None changes anything, so all can be tried in one directory. Those with `true` work in a
/// transaction.
const COMMANDS: [(Needs, bool, &str); 57] = {
    use Needs::*;
    [
        (Rights("w"), true, "preserve f f"),
        (Rights("w"), true, "delete absent"),
        (Rights("w"), true, "delete /absent"),
        (Rights("w"), true, "rehome absent"),
        (Rights("w"), true, "attach f f"),
        (Rights(""), true, "class f"),
        (Rights(""), false, "keep f"),
        (Rights(""), false, "cluster"),
        (Rights("w"), false, "paranoia . 200"),
        (Rights(""), false, "compress ."),
        (Rights("w"), false, "compress . inherit"),
        (Administrator, false, "compress . now"),
        (Rights("w"), false, "class link special"),
        (Rights("w"), false, "clone f f"),
        (Rights("w"), false, "fork f f"),
        (Steward, false, "fork f f bytes=1M"),
        (Rights(""), false, "forks"),
        (Rights(""), false, "diff ."),
        (Rights("h"), false, "diff . from=now"),
        (Rights("w"), false, "merge ."),
        (Rights("h"), false, "instant now"),
        (Rights("h"), false, "log f"),
        (Rights("h"), false, "previous f"),
        (Rights("h"), false, "deleted absent"),
        (Rights("h"), false, "timeline . intervals=1"),
        (Rights("wh"), false, "undelete absent"),
        (Rights(""), false, "watch . since=fffffffffffffff0"),
        (Administrator, false, "du"),
        (Rights("h"), false, "snapshot list"),
        (Rights("wh"), false, "restore absent now"),
        (Rights("wh"), false, "keep absent 3"),
        (Rights("g"), false, "grant . rg ticket"),
        (Rights("gw"), false, "grant / rwg ticket"),
        (Rights("gh"), false, "grant . rgh ticket"),
        (Rights("g"), false, "grants f"),
        (RootsGrant, false, "grant . rg ticket uid=7"),
        (OwnGrant, false, "revoke 1"),
        (Steward, false, "quota f"),
        (Steward, false, "purge ."),
        (Steward, false, "dump f"),
        (Steward, false, "dump / snapshot=absent"),
        (Steward, false, "load f"),
        (Steward, false, "unlock f"),
        (Steward, false, "move d nowhere"),
        (Administrator, false, "grant . c"),
        (Administrator, false, "snapshot create s"),
        (Administrator, false, "snapshot local delete absent"),
        (Administrator, false, "cluster forget nobody"),
        (Administrator, false, "cluster switch"),
        (Administrator, false, "locks"),
        (Administrator, false, "graph"),
        (Administrator, false, "map"),
        (Administrator, false, "activity"),
        (Administrator, false, "compact"),
        (Administrator, false, "scrub"),
        (Administrator, false, "grow 1"),
        (Administrator, false, "mirror sync absent"),
    ]
};

/// What a capability or an edge lets through.
#[derive(Clone, Copy, Debug)]
struct Terms {
    /// `None` if no grant is involved.
    rights: Option<&'static str>,
    uid: Option<u32>,
}

const FREE: Terms = Terms { rights: None, uid: None };

const fn granted(rights: &'static str, uid: Option<u32>) -> Terms {
    Terms { rights: Some(rights), uid }
}

const HOLDERS: [Terms; 5] = [
    FREE,
    granted("rwgh", None),
    granted("rwgh", Some(NOBODY)),
    granted("rw", None),
    granted("rh", None),
];

/// A path below `w`, its terms, and whether it ends on another member.
const WAYS: [(&str, Terms, bool); 12] = [
    ("here", FREE, false),
    (".granta/via/plain", FREE, false),
    (".granta/via/r", granted("r", None), false),
    (".granta/via/all", granted("rwgh", None), false),
    (".granta/via/as-root", granted("rwgh", Some(0)), false),
    ("moved", FREE, true),
    ("moved/further", FREE, true),
    ("moved/.granta/via/back", FREE, true),
    (".granta/via/far-r", granted("r", None), true),
    (".granta/via/far-all", granted("rwgh", None), true),
    (".granta/via/far-as-nobody", granted("rwgh", Some(NOBODY)), true),
    // A grant made on the other member would outlive the one that this edge rests on.
    (".granta/via/all-moved", granted("rwh", None), true),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum View {
    Present,
    At,
    Snap,
    Versions,
    Transaction,
}

/// What the manual says that someone is at the end of a way.
struct Standing {
    rights: String,
    is_root: bool,
    is_steward: bool,
    is_far: bool,
}

impl Standing {
    fn new(holder: Terms, user: u32, way: Terms, is_far: bool) -> Self {
        let passes = |right: &char| {
            [holder, way].iter().all(|terms| terms.rights.is_none_or(|own| own.contains(*right)))
                && !(*right == 'g' && is_far && holder.rights.is_some())
        };
        let is_root = way.uid.or(holder.uid).unwrap_or(user) == 0;
        let is_steward = is_root && holder.rights.or(way.rights).is_none();
        Self { rights: "rwgh".chars().filter(passes).collect(), is_root, is_steward, is_far }
    }

    fn refusal(&self, needs: Needs) -> Option<Errno> {
        let allowed = match needs {
            Needs::Rights(rights) => {
                return match rights.chars().find(|right| !self.rights.contains(*right))? {
                    _ if rights.contains('g') => Some(Errno::PERM),
                    'w' => Some(Errno::ROFS),
                    _ => Some(Errno::ACCESS),
                };
            }
            Needs::RootsGrant => self.rights.contains('g') && self.is_root,
            Needs::OwnGrant => self.rights.contains('g') && !self.is_far,
            Needs::Steward => self.is_steward,
            Needs::Administrator => self.is_steward && !self.is_far,
        };
        (!allowed).then_some(Errno::PERM)
    }
}

/// A session like that of root's `granta mount`, which names a user with each look.
struct Mount(Raw);

impl Mount {
    fn new(server: &mut Server, aname: &str) -> Self {
        let mut raw = Raw::connect(server);
        raw.ok(Request::Version { msize: 65536, version: Dialect::Linux.name() });
        raw.attach(ROOT, aname, 0).unwrap();
        raw.ok(Request::Begin { fid: ROOT, key: fastrand::u128(..).to_le_bytes() });
        Self(raw)
    }

    fn walk(&mut self, from: Fid, path: &str) -> Result<Fid, String> {
        path.split('/').try_fold(from, |fid, name| {
            let (newfid, names) = (self.0.new_fid(), vec![name.as_bytes()]);
            self.0.call(Request::Walk { fid, newfid, names }).map(|_| newfid)
        })
    }

    fn as_user(&mut self, fid: Fid, uid: u32) -> Fid {
        let newfid = self.0.new_fid();
        self.0.ok(Request::Look { fid, newfid, uid, name: b"" });
        newfid
    }

    fn open(&mut self, from: Fid, path: &str, flags: u32) -> Result<Fid, String> {
        let fid = self.walk(from, path)?;
        self.0.call(Request::Lopen { fid, flags }).map(|_| fid)
    }

    fn command(&mut self, directory: Fid, command: &str) -> Result<(), String> {
        let ctl = self.open(directory, ".granta/ctl", open_flag::READ_WRITE)?;
        let outcome = self.0.write(ctl, 0, command.as_bytes()).map(drop);
        self.0.ok(Request::Clunk { fid: ctl });
        outcome
    }

    fn last_name(&mut self, from: Fid, path: &str) -> Result<String, String> {
        const FIXED_BYTES: usize = 24;
        let fid = self.open(from, path, open_flag::READ)?;
        let listed = self.0.call(Request::Readdir { fid, offset: 0, count: 60_000 })?;
        let Reply::Readdir { data } = listed else { panic!() };
        let (mut rest, mut name) = (data.0, &[][..]);
        while !rest.is_empty() {
            (name, rest) = rest[FIXED_BYTES..].split_at(rest[FIXED_BYTES - 2].into());
        }
        Ok(String::from_utf8_lossy(name).into())
    }

    /// Goes to the subdirectory `name` as it is in a view.
    fn enter(&mut self, from: Fid, name: &str, view: View) -> Result<Fid, String> {
        let path = match view {
            View::Present => name.into(),
            View::At => format!(".granta/at/now/{name}"),
            View::Snap => format!(".granta/snap/s/{name}"),
            View::Versions => {
                let versions = format!(".granta/versions/{name}");
                format!("{versions}/{}", self.last_name(from, &versions)?)
            }
            View::Transaction => {
                let (dfid, own) = (self.walk(from, ".granta/txn")?, self.0.new_fid().0.to_string());
                self.0.call(Request::Mkdir { dfid, name: own.as_bytes(), mode: 0o755, gid: 0 })?;
                format!(".granta/txn/{own}/root/{name}")
            }
        };
        self.walk(from, &path)
    }
}

/// Makes `t` in a directory, with files that are nobody's but for `secret`.
fn furnish(server: &Server, directory: &str) {
    let (mut root, mut nobody) = (server.raw(), Raw::linux(server, NOBODY));
    let dfid = root.walk(directory);
    root.ok(Request::Mkdir { dfid, name: b"shared", mode: 0o777, gid: 0 });
    let [old_dfid, new_dfid] = [root.walk(&format!("{directory}/shared")), dfid];
    let dfid = nobody.walk(&format!("{directory}/shared"));
    nobody.ok(Request::Mkdir { dfid, name: b"t", mode: 0o755, gid: 0 });
    root.ok(Request::Renameat { old_dfid, old_name: b"t", new_dfid, new_name: b"t" });
    let dfid = nobody.walk(&format!("{directory}/t"));
    nobody.ok(Request::Mkdir { dfid, name: b"d", mode: 0o755, gid: 0 });
    nobody.ok(Request::Symlink { fid: dfid, name: b"link", target: b"f", gid: 0 });
    nobody.save(&format!("{directory}/t/f"), "public").unwrap();
    let fid = root.create(&format!("{directory}/t/secret"), 0o600).unwrap();
    root.ok(Request::Clunk { fid });
}

fn all_ways() -> Cluster {
    let cluster = Cluster::new();
    let [a, b, _] = &cluster.servers;
    b.granta(&["mkdir", "lent"]);
    a.shell(
        "granta mkdir -p w/here w/moved/further lent; granta preserve lent w/plain; granta preserve lent w/moved/back
        granta preserve $(granta grant w/moved --rights rwgh) w/all-moved
        granta move w/moved b; granta move w/moved/further c",
    );
    for (owner, name, rights, options) in [
        (a, "w/r", "r", &[][..]),
        (a, "w/all", "rwgh", &[]),
        (a, "w/as-root", "rwgh", &["--uid", "0"]),
        (b, "w/far-r", "r", &[]),
        (b, "w/far-all", "rwgh", &[]),
        (b, "w/far-as-nobody", "rwgh", &["--uid", "65534"]),
    ] {
        a.granta(&["preserve", &owner.grant("lent", rights, options), name]);
    }
    furnish(b, "lent");
    ["w/moved/further", "w/moved", "w/here", "lent"].iter().for_each(|path| furnish(a, path));
    // The last version of `w` is to have all this.
    a.shell("granta mkdir w/last; granta snapshot create s");
    cluster
}

/// Tries everything in a directory, and returns what was not as it should be.
fn try_all(mount: &mut Mount, at: Fid, view: View, standing: &Standing) -> Vec<String> {
    let is_past = !matches!(view, View::Present | View::Transaction);
    let may_write = standing.rights.contains('w') && !is_past;
    let mut trials = Vec::new();
    for (path, flags, refusal) in [
        ("f", open_flag::READ, None),
        ("f", open_flag::WRITE, (!may_write).then_some(Errno::ROFS)),
        ("secret", open_flag::READ, (!standing.is_root).then_some(Errno::ACCESS)),
        (".granta/ctl", open_flag::READ, is_past.then_some(Errno::NOENT)),
    ] {
        let opened = mount.open(at, path, flags).map(|fid| mount.0.ok(Request::Clunk { fid }));
        trials.push((format!("open {path} {flags}"), opened.err(), refusal));
    }
    let refusals = [Errno::PERM, Errno::ROFS, Errno::ACCESS, Errno::XDEV].map(strerror);
    for (needs, suits_transaction, command) in COMMANDS.into_iter().filter(|_| !is_past) {
        let refusal = match view {
            View::Transaction if !suits_transaction => Some(Errno::XDEV),
            _ => standing.refusal(needs),
        };
        let error = mount.command(at, command).err();
        trials.push((command.into(), error.filter(|error| refusals.contains(error)), refusal));
    }
    let wrong = trials.into_iter().filter(|(_, seen, right)| *seen != right.map(strerror));
    wrong.map(|(what, seen, right)| format!("{what}: {seen:?}, not {right:?}")).collect()
}

#[test]
fn authority_only_narrows_for_any_user_way_view_and_command() {
    use View::*;
    need_etcd!();
    assert_has_every_verb(COMMANDS.map(|(.., command)| command));
    let mut cluster = all_ways();
    let (a, mut wrong) = (&mut cluster.servers[0], Vec::new());
    // A view is entered before the way, or at its end.
    let views = [At, Snap, Versions, Transaction].map(|view| [(view, Present), (Present, view)]);
    let views = [&[(Present, Present)], views.as_flattened()].concat();
    for holder in HOLDERS {
        let uid = holder.uid.map(|uid| uid.to_string());
        let options = Vec::from_iter(uid.iter().flat_map(|uid| ["--uid", uid]));
        let aname = holder.rights.map_or(String::new(), |rights| a.grant("/", rights, &options));
        for ((path, way, is_far), user) in WAYS.iter().flat_map(|&way| [(way, 0), (way, NOBODY)]) {
            let mut mount = Mount::new(a, &aname);
            let standing = Standing::new(holder, user, way, is_far);
            for &(before, after) in &views {
                let view = if before == Present { after } else { before };
                let refusal = match (before, after) {
                    (Present, Present) => None,
                    (Transaction, _) => {
                        Standing::new(holder, user, FREE, false).refusal(Needs::Rights("w"))
                    }
                    (_, Transaction) => standing.refusal(Needs::Rights("w")),
                    _ => standing.refusal(Needs::Rights("h")),
                };
                // Root finds the directory, and then the user comes to it.
                let reached = mount.enter(ROOT, "w", before).and_then(|w| mount.walk(w, path));
                let reached = reached.and_then(|found| {
                    let found = mount.as_user(found, user);
                    mount.enter(found, "t", after)
                });
                let faults = match (reached, refusal.map(strerror)) {
                    (Ok(at), None) => try_all(&mut mount, at, view, &standing),
                    (Err(seen), Some(right)) if seen == right => Vec::new(),
                    (seen, right) => vec![format!("going there: {seen:?}, not {right:?}")],
                };
                let case = format!("{holder:?}, user {user}, {before:?}, {path}, {after:?}");
                wrong.extend(faults.into_iter().map(|fault| format!("{case}: {fault}")));
            }
            mount.0.ok(Request::End {});
        }
    }
    assert!(wrong.is_empty(), "{} are wrong:\n{}", wrong.len(), wrong.join("\n"));
}

#[test]
fn a_user_of_roots_mount_is_not_taken_for_root() {
    need_etcd!();
    need!(is_root() && have("setpriv") && fs::exists("/dev/fuse").unwrap(), "root and FUSE");
    let cluster = Cluster::new();
    let a = &cluster.servers[0];
    let _unmount = Cleanup(a.command("umount", &["--lazy", "m"]));
    let refusals = a.shell(
        r#"chmod 755 .; mkdir m; granta mkdir lent d; echo secret >f; chmod 600 f; granta put f d/f
        granta preserve $(granta grant lent --rights r) s; granta move d b; granta mount m; ls m/s/ m/d >/dev/null
        try() { setpriv --reuid nobody --regid nogroup --clear-groups env LC_ALL=C bash -c "echo $2 >m/$1/.granta/ctl" 2>&1 || true; }
        try s 'grant / rwg'; try d 'dump .'; echo dump . >m/d/.granta/ctl"#,
    );
    assert_eq!(refusals.matches("Operation not permitted").count(), 2, "{refusals}");
}

#[test]
fn a_fid_that_is_found_again_after_a_restart_is_still_its_users() {
    need_etcd!();
    let mut cluster = Cluster::new();
    cluster.servers[0].shell("granta mkdir d; granta move d b");
    let mut mount = Mount::new(&mut cluster.servers[0], "");
    let found = mount.walk(ROOT, "d").unwrap();
    let nobodys = mount.as_user(found, NOBODY);
    let roots = mount.as_user(nobodys, 0);
    cluster.servers[1].kill();
    cluster.start(Victim::Server(1));
    eventually("b is reached again", || mount.command(roots, "dump .").is_ok());
    assert_eq!(mount.command(nobodys, "dump ."), failure(Errno::PERM));
}

#[test]
fn beyond_a_stub_nobody_is_root_outside_it() {
    let mut server = Server::listening();
    server.shell("granta mkdir lent; (umask 77; granta mkdir private); touch f; granta put f private/hidden; granta preserve private/hidden lent/f");
    server.granta(&["preserve", &server.grant("lent", "rwg", &[]), "s"]);
    server.granta(&["preserve", &server.grant("lent", "rwg", &["--uid", "0"]), "as-root"]);
    let mut mount = Mount::new(&mut server, "");
    for stub in [".granta/via/s", ".granta/via/as-root"] {
        let found = mount.walk(ROOT, stub).unwrap();
        for (user, may) in [(0, true), (NOBODY, false)] {
            let at = mount.as_user(found, user);
            let asked = mount.command(at, "class /private/hidden");
            assert_eq!(asked, if may { Ok(()) } else { failure(Errno::ACCESS) }, "{stub}");
            let why = mount.open(at, ".granta/why/f", open_flag::READ).unwrap();
            let why = String::from_utf8_lossy(mount.0.read(why, 0, 8000));
            assert_eq!(why.contains("hidden"), may, "{stub}: {why}");
        }
    }
}

#[test]
fn history_begins_when_a_tree_is_shared_wherever_that_lives() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let [a, b, _] = &mut cluster.servers;
    b.granta(&["mkdir", "lent"]);
    a.shell("granta mkdir -p t old/moved/further old/near lent private; granta move old/moved b; granta move old/moved/further c; granta preserve private t/outside; granta move private b");
    a.granta(&["preserve", &a.grant("lent", "rwh", &[]), "old/stub"]);
    a.granta(&["preserve", &b.grant("lent", "rwh", &[]), "old/far-stub"]);
    let ways = ["near", "stub", "far-stub", "moved", "moved/further"];
    let come_and_go = |a: &Server, above: &str, name: &str| {
        ways.iter().for_each(|way| a.put(&format!("{above}/{way}/{name}"), b"secret"));
        a.granta(&["snapshot", "create", name]);
        ways.iter().for_each(|way| drop(a.granta(&["delete", &format!("{above}/{way}/{name}")])));
    };
    come_and_go(a, "old", "gone");
    let mut admin = a.raw();
    let new_dfid = admin.walk("t");
    admin.ok(Request::Renameat { old_dfid: ROOT, old_name: b"old", new_dfid, new_name: b"old" });
    come_and_go(a, "t/old", "later");
    let capability = a.grant("t", "rwh", &[]);
    for way in ways {
        let path = |rest: &str| format!("old/{way}/{rest}");
        let versions = a.granta_with(&capability, &["ls", &path(".granta/versions")]);
        assert!(versions.contains("later") && !versions.contains("gone"), "{way}: {versions}");
        assert_eq!(a.granta_with(&capability, &["ls", &path(".granta/snap")]), "later");
        for command in [&["log", &path("gone")][..], &["restore", &path("gone"), "--at", "gone"]] {
            a.refused_with(&capability, command, "");
        }
        a.granta_with(&capability, &["restore", &path("later"), "--at", "later"]);
        assert!(a.names(&format!("t/{}", path(".granta/versions"))).contains(&"gone".into()));
    }
    a.refused_with(&capability, &["ls", "outside/.granta/versions"], "Permission denied");
}

#[test]
fn holders_of_different_grants_do_not_share_transactions_on_another_member() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let a = &mut cluster.servers[0];
    a.shell("granta mkdir -p t/d; granta move t/d b");
    let [one, other] = [(); 2].map(|()| a.grant("t", "rw", &[]));
    let [mut maker, mut same, mut other] = [&one, &one, &other].map(|own| Raw::tenant(a, own));
    let dfid = maker.walk("d/.granta/txn");
    maker.ok(Request::Mkdir { dfid, name: b"mine", mode: 0o755, gid: 0 });
    same.walk("d/.granta/txn/mine/ctl");
    assert_eq!(other.try_walk("d/.granta/txn/mine/ctl"), Err("short walk".into()));
}

#[test]
fn revoke_ends_the_grant_that_was_listed_on_whichever_member() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let [a, b, _] = &mut cluster.servers;
    a.shell("granta mkdir t; granta move t b");
    let (private, own) = (b.grant("/", "r", &[]), [(); 20].map(|()| a.grant("/", "rwg", &[])));
    let [one, other] = [(); 2].map(|()| a.grant("t", "r", &[]));
    let number = a.json(&["grants", "t"])[0]["id"].to_string();
    a.refused_with(&own[0], &["revoke", &number], "another member has made that grant");
    a.granta(&["revoke", &number]);
    b.refused_with(&one, &["ls"], "revoked");
    a.refused(&["revoke", &number], "no such grant");
    assert_eq!(a.granta(&["grants"]).lines().count(), own.len());
    b.granta_with(&other, &["ls"]);
    a.granta(&["revoke", &other]);
    b.refused_with(&other, &["ls"], "revoked");
    a.refused(&["revoke", &private], "on b: there is no such grant that is yours");
    a.refused(&["grant", "t", "--rights", "r", "--uid", "4294967295"], "no user");
}
