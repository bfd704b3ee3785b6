//! What the end of a grant takes away, on every member.

use super::*;
use crate::raw::*;
use granta_wire::{
    Errno, lock as locking,
    message::{Reply, Request},
    open_flag,
};

const GOT: Reply<'static> = Reply::Lock { status: locking::SUCCESS };

#[test]
fn locks_on_another_member_end_with_the_grant_of_either() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let [a, b, _] = &mut cluster.servers;
    a.shell("granta mkdir t; touch f; granta put f t/f; granta move t b");
    b.shell("granta mkdir lent; touch f; granta put f lent/f");
    for (kind, flags) in [(locking::READ, open_flag::READ), (locking::WRITE, open_flag::WRITE)] {
        let (near, far) = (a.grant("/", "rw", &[]), b.grant("lent", "rw", &[]));
        let stub = format!("stub{kind}");
        a.granta(&["preserve", &far, &stub]);
        let paths = [format!(".granta/via/{stub}/f"), "t/f".into()];
        for (path, maker, capability, rival, rivals_path) in
            [(&paths[0], 1, &far, 1, "lent/f"), (&paths[1], 0, &near, 0, "t/f")]
        {
            let mut holder = Raw::tenant(a, &near);
            let mut rival = [&*a, &*b][rival].raw();
            let held = holder.open(path, flags).unwrap();
            let wanted = rival.open(rivals_path, open_flag::WRITE).unwrap();
            let mut is_free = || rival.ok(lock(wanted, locking::WRITE, 0, 0, 0)) == GOT;
            assert_eq!(holder.ok(lock(held, kind, 0, 0, 0)), GOT);
            assert!(!is_free());
            [&*a, &*b][maker].granta(&["revoke", capability]);
            eventually("the lock is free", is_free);
            assert_eq!(holder.call(lock(held, kind, 0, 0, 0)), refusal(Errno::KEYREVOKED));
        }
    }
}

#[test]
fn an_expiry_on_either_member_ends_what_is_open_and_what_was_derived() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let [a, b, _] = &mut cluster.servers;
    a.shell("granta mkdir t; touch f; granta put f t/f; granta move t b");
    b.shell("granta mkdir lent; touch f; granta put f lent/f");
    // Under load, a grant may expire before all this is in place.
    let mut lifetimes = (0..8).map(|power| format!("{}s", 2 << power));
    let (mut opened, derived) = loop {
        let terms = ["--expires", &lifetimes.next().unwrap()];
        let (near, far) = (a.grant("/", "r", &terms), b.grant("lent", "rg", &terms));
        let (mut tenant, mut admin) = (Raw::remote(a, granta_wire::Dialect::Linux), a.raw());
        let mut arrange = || {
            admin.command("", &format!("preserve {far} s{}", terms[1]))?;
            tenant.attach(ROOT, &near, 0)?;
            let stub = format!(".granta/via/s{}", terms[1]);
            let fids = [tenant.open("t/f", 0)?, admin.open(&format!("{stub}/f"), 0)?];
            let (ctl, grant) = (admin.control(&stub)?, b"grant . r");
            admin.write(ctl, 0, grant)?;
            let read = admin.call(Request::Read { fid: ctl, offset: 0, count: 8000 })?;
            let Reply::Read { data } = read else { panic!() };
            Ok::<_, String>((fids, serde_json::from_slice::<serde_json::Value>(data.0).unwrap()))
        };
        if let Ok((fids, outcome)) = arrange() {
            break ([(tenant, fids[0]), (admin, fids[1])], outcome["capability"].clone());
        }
    };
    for (raw, fid) in &mut opened {
        eventually("the grant has expired", || {
            raw.call(Request::Read { fid: *fid, offset: 0, count: 1 }) == refusal(Errno::KEYEXPIRED)
        });
    }
    b.refused_with(derived.as_str().unwrap(), &["ls"], "expired");
}

#[test]
fn a_transaction_cannot_commit_what_it_wrote_under_a_revoked_grant() {
    need_etcd!();
    let cluster = Cluster::new();
    let a = &cluster.servers[0];
    for owner in &cluster.servers[..2] {
        owner.granta(&["mkdir", "lent"]);
        owner.put("lent/f", b"old");
        let (mut writer, mut revoker) = (a.raw(), owner.raw());
        // These lengthen each pass over the grants, and the pause after it.
        (0..200).for_each(|_| drop(revoker.command("", "grant lent r").unwrap()));
        for round in 0..10 {
            let [other, capability] = [(); 2].map(|()| owner.grant("lent", "rw", &[]));
            let name = format!("s{}", fastrand::u64(..));
            a.granta(&["preserve", &capability, &name]);
            let path = format!("{}/.granta/via/{name}/f", writer.begin(&name));
            writer.save(&path, "new").unwrap();
            for ended in [other, capability] {
                revoker.command("", &format!("revoke {ended}")).unwrap();
            }
            assert_eq!(writer.end(&name, "commit")["state"], "aborted", "round {round}");
        }
        assert_eq!(owner.text("lent/f"), "old");
    }
}

#[test]
fn a_lent_edge_keeps_its_terms_through_moves_and_in_every_view() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let [a, b, _] = &mut cluster.servers;
    a.shell("granta mkdir -p t/inner lent; touch f; granta put f lent/f; granta put f t/inner/f");
    b.shell("granta mkdir lent; touch f; granta put f lent/f");
    let lent = [(0, "near", "lent"), (0, "own", "t/inner"), (1, "far", "lent")].map(
        |(owner, name, path)| {
            let capability = [&*a, &*b][owner].grant(path, "rh", &[]);
            a.granta(&["preserve", &capability, &format!("t/{name}")]);
            (owner, name, capability)
        },
    );
    a.shell("granta move t b; granta move t c; granta snapshot create s");
    for (owner, name, capability) in lent {
        let paths = [".", ".granta/snap/s", &format!(".granta/at/{}", now())]
            .map(|view| format!("{view}/t/{name}/f"));
        paths.iter().for_each(|path| drop(a.cat(path)));
        a.refused(&["mkdir", &format!("t/{name}/new")], "Read-only");
        [&*a, &*b][owner].granta(&["revoke", &capability]);
        paths.iter().for_each(|path| drop(a.refused(&["cat", path], "")));
    }
}

#[test]
fn a_ticket_for_a_moved_tree_is_spent_once() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let a = &mut cluster.servers[0];
    a.shell("granta mkdir -p t/d; touch f; granta put f t/d/f");
    let [used, unused] = [(); 2].map(|()| a.grant("t/d", "r", &["--ticket"]));
    let mut holder = Raw::tenant(a, &used);
    a.granta(&["move", "t", "b"]);
    assert_eq!(holder.load("f"), Ok(String::new()));
    assert_eq!(a.granta_with(&unused, &["ls"]), "f");
    [used, unused].iter().for_each(|ticket| a.refused_with(ticket, &["ls"], "has been used"));
}
