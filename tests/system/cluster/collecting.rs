//! Cycles that span servers.

use super::*;
use granta_client::Node;
use granta_wire::{Errno, collector::Query, open_flag};

/// What each server has besides its root and its exports: a directory, a file and a portal.
pub(super) const WITH_RING: [u64; 3] = [5; 3];
pub(super) const EMPTY: [u64; 3] = [2; 3];

impl Cluster {
    /// Makes `name` on each server, with an edge to the next. Returns a capability for the first.
    pub(super) fn ring(&self, name: &str) -> String {
        for server in &self.servers {
            server.granta(&["mkdir", name]);
            server.put(&format!("{name}/f"), name.as_bytes());
        }
        (0..3).for_each(|place| self.link(place, &format!("{name}/next"), (place + 1) % 3, name));
        let capability = self.servers[0].grant(name, "rw", &[]);
        self.servers.iter().for_each(|server| drop(server.granta(&["delete", name])));
        capability
    }

    /// Reads each file of a ring, from an edge to its first directory.
    pub(super) fn read_ring(&self, holder: usize, edge: &str, name: &str) {
        for way in ["", "next/", "next/next/", "next/next/next/"] {
            assert_eq!(self.servers[holder].text(&format!("{edge}/{way}f")), name);
        }
    }
}

#[test]
fn a_ring_is_spared_while_an_edge_or_a_fid_leads_to_it_and_then_collected() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let capability = cluster.ring("ring");
    cluster.servers[2].granta(&["preserve", &capability, "in"]);
    cluster.servers[1].collect();
    cluster.read_ring(2, "in", "ring");
    cluster.servers[2].refused(&["ls", &format!("in{}", "/next".repeat(8))], "Too many levels");

    let mut raw = cluster.servers[2].raw();
    raw.walk(".granta/via/in/.granta/via/next");
    cluster.servers[2].granta(&["delete", "in"]);
    cluster.servers[1].collect();
    cluster.await_objects([5, 5, 6]);
    drop(raw);
    cluster.await_objects(WITH_RING);
    eventually("the ring is collected", || {
        cluster.servers[1].collect();
        cluster.servers.iter().all(|server| server.status("objects") == 2)
    });
    assert_eq!(cluster.servers[0].metric("granta_gc_reclaimed_objects_total"), 3.0);
    cluster.servers[0].refused(&["preserve", &capability, "late"], "reclaimed");
    cluster.stop_and_check();
}

#[test]
fn one_of_several_collectors_has_the_lease_and_another_takes_over() {
    need_etcd!();
    let cluster = Cluster::new();
    let start = |server: &Server| {
        Some(Process::spawn(
            &mut server.command(GCD, &["--interval", "100ms"]),
            server.path("gcd.log"),
        ))
    };
    let mut collectors = cluster.servers.each_ref().map(start);
    for round in 0..2 {
        let mut leader = None;
        eventually("a collector leads", || {
            let name = cluster.servers[0].json(&["cluster"])["collector"].clone();
            leader = NAMES
                .iter()
                .position(|own| name == *own)
                .filter(|&place| collectors[place].is_some());
            leader.is_some()
        });
        let once = cluster.servers[0].command(GCD, &["--once"]).output().unwrap();
        assert!(
            once.status.success()
                && String::from_utf8_lossy(&once.stderr).contains("has the cluster's lease")
        );
        cluster.ring(&format!("ring{round}"));
        cluster.await_objects(EMPTY);
        collectors[leader.unwrap()] = None;
    }
}

#[test]
fn an_unreachable_member_keeps_what_it_may_reach() {
    need_etcd!();
    let mut cluster = Cluster::new();
    cluster.servers[2].granta(&["preserve", &cluster.ring("ring"), "in"]);
    let [a, b, _] = &cluster.servers;
    [a, b].iter().for_each(|server| drop(server.granta(&["mkdir", "pair"])));
    cluster.link(0, "pair/next", 1, "pair");
    cluster.link(1, "pair/next", 0, "pair");
    [a, b].iter().for_each(|server| drop(server.granta(&["delete", "pair"])));
    cluster.servers[2].kill();
    cluster.servers[0].collect();
    cluster.start(Victim::Server(2));
    cluster.await_objects([5, 5, 6]);
    cluster.read_ring(2, "in", "ring");
}

#[tokio::test]
async fn the_servers_refuse_a_false_proposal() {
    need_etcd!();
    let cluster = Cluster::new();
    cluster.servers[2].granta(&["preserve", &cluster.ring("ring"), "in"]);
    let members = cluster.servers[0].json(&["cluster"])["members"].clone();
    let ids = [0, 1, 2]
        .map(|place| u64::from_str_radix(members[place]["id"].as_str().unwrap(), 16).unwrap());
    let tree = Node::connect(&cluster.servers[0].address(), b"#collector").await.unwrap();
    let office = tree.walk("cluster").await.unwrap().open(open_flag::READ_WRITE).await.unwrap();
    // Every index but the root and the exports: of all three, of the two that have no live edge of
    // their own, and of one.
    for count in [3, 2, 1] {
        for &id in &ids[..count] {
            let pass = tree
                .walk(format!("{id:x}/pass"))
                .await
                .unwrap()
                .open(open_flag::READ_WRITE)
                .await
                .unwrap();
            pass.write(0, &Query::Indices.encode()).await.unwrap();
            let all = granta_wire::collector::numbers(&pass.read(0, 8000).await.unwrap()).unwrap();
            office.write(0, &Query::Propose([&[id], &all[2..]].concat()).encode()).await.unwrap();
        }
        assert_eq!(
            office.write(0, &Query::Condemn.encode()).await.unwrap_err().errno(),
            Some(Errno::AGAIN)
        );
    }
    cluster.read_ring(2, "in", "ring");
}

#[test]
fn a_ring_that_is_preserved_during_its_trial_is_saved() {
    need_etcd!();
    let cluster = Cluster::new();
    let ([a, _, c], capability) = (&cluster.servers, cluster.ring("ring"));
    a.hold_at("opened");
    let collecting = a.spawn(GCD, &["--once"]);
    a.await_step("opened");
    c.granta(&["preserve", &capability, "in"]);
    a.release("opened");
    collecting.join().unwrap();
    a.collect();
    cluster.read_ring(2, "in", "ring");
}
