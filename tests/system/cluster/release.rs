//! Today's fsd in one cluster with the released one, which is in the folder `GRANTA_RELEASED`.

use super::*;
use crate::raw::*;

macro_rules! need_release {
    () => {
        need_etcd!();
        need!(std::env::var_os("GRANTA_RELEASED").is_some(), "the released programs");
    };
}

fn released(program: &str) -> String {
    format!("{}/{program}", std::env::var("GRANTA_RELEASED").unwrap())
}

/// Only `b` is old.
fn mixed() -> Cluster {
    Cluster::with(|place, server| {
        if place == 1 {
            server.fsd = released("fsd");
        }
    })
}

#[test]
fn an_old_member_takes_part_in_edges_moves_commits_and_snapshots() {
    need_release!();
    let mut cluster = mixed();
    cluster.open_accounts();
    cluster.link(1, "a", 0, "/");
    let [a, b, _] = &cluster.servers;
    let (mut new, mut old) = (a.raw(), b.raw());
    new.begin_transfer("t", 0).unwrap();
    assert_eq!(new.end("t", "commit")["state"], "committed");
    a.granta(&["snapshot", "create", "s"]);
    let path = old.begin("t") + "/.granta/via/a/note";
    old.save(&path, "from b").unwrap();
    assert_eq!(old.end("t", "commit")["state"], "committed");
    b.granta(&["snapshot", "create", "from-b"]);
    assert_eq!(a.text(".granta/snap/from-b/note"), "from b");
    assert_eq!(old.balances(".granta/via/a/"), Ok([98, 101, 101]));
    assert_eq!(new.balances(".granta/snap/s/"), Ok([98, 101, 101]));
    a.granta(&["move", "bank/b", "c"]);
    assert_eq!(a.raw().balances(""), Ok([98, 101, 101]));
    cluster.stop_and_check();
}

#[test]
fn what_an_old_member_would_get_wrong_is_refused_until_it_is_upgraded() {
    need_release!();
    let mut cluster = mixed();
    let a = &mut cluster.servers[0];
    a.shell(
        "granta mkdir -p shared old limited; granta quota limited --bytes 1M
        echo secret >f; granta put f old/gone; granta move old b; granta delete old/gone",
    );
    let mut admin = a.raw();
    let (new_dfid, name) = (admin.walk("shared"), b"old");
    admin.ok(granta_wire::message::Request::Renameat {
        old_dfid: ROOT,
        old_name: name,
        new_dfid,
        new_name: name,
    });
    let (history, far) = (a.grant("shared", "rh", &[]), a.grant("shared/old", "r", &[]));
    a.refused_with(&history, &["ls", "old/.granta/versions"], "Permission denied");
    let commands = [&["move", "limited", "b"][..], &["revoke", &far]];
    commands.iter().for_each(|command| drop(a.refused(command, "member b runs an older fsd")));
    a.shell("granta mkdir t; granta put f t/f; granta move t c; granta delete t/f");
    a.refused(&["purge", "t/f"], "member b runs an older fsd");

    cluster.servers[1].stop();
    cluster.servers[1].fsd = FSD.into();
    cluster.start(Victim::Server(1));
    cluster.await_health();
    let a = &mut cluster.servers[0];
    commands.iter().for_each(|command| drop(a.granta(command)));
    a.granta(&["purge", "t/f"]);
    assert_eq!(a.granta_with(&history, &["ls", "old/.granta/versions"]), "");
    cluster.stop_and_check();
}

#[test]
fn a_client_of_an_old_member_gets_no_more_from_a_new_one() {
    need_release!();
    let mut cluster = mixed();
    let b = &mut cluster.servers[1];
    b.shell("granta mkdir -p t/d; touch f; granta put f t/d/f; granta move t/d a");
    let capability = b.grant("t", "rwgh", &[]);
    assert_eq!(b.granta_with(&capability, &["ls", "d"]), "f");
    b.refused_with(&capability, &["ls", "d/.granta/versions"], "Permission denied");
    b.refused_with(&capability, &["quota", "d", "--bytes", "1M"], "only root");
    b.granta(&["quota", "t/d", "--bytes", "1M"]);
    assert_eq!(b.names("t/d/.granta/versions"), ["f"]);
}

#[test]
fn the_released_granta_and_gcd_work_in_todays_cluster() {
    need_release!();
    let mut cluster = Cluster::new();
    let a = &cluster.servers[0];
    a.shell(&format!(
        "PATH={}:$PATH; granta cluster; granta mkdir t; echo secret >f; granta put f t/f
        granta move t b; granta grant t --rights r --out t.cap; granta grants t; granta revoke $(<t.cap)
        granta log t/f; granta snapshot create s; granta snapshot delete s
        granta delete t/f; granta purge t/f; gcd --once; granta delete t",
        released("")
    ));
    cluster.await_objects([2, 2, 2]);
    cluster.stop_and_check();
}
