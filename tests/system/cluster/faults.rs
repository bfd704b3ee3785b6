//! Each server and etcd, harmed in each way at each step of a two-phase commit.

use super::{collecting::EMPTY, transactions::SUM, *};
use granta_wire::{Data, message::Request, open_flag};
use std::time::Duration;

/// The first server is the coordinator.
const STEPS: [(usize, &str); 6] =
    [(0, "opened"), (1, "pledged"), (2, "pledged"), (0, "voted"), (0, "decided"), (1, "told")];
const VICTIMS: [Victim; 4] =
    [Victim::Server(0), Victim::Server(1), Victim::Server(2), Victim::Etcd];
/// Longer than a lease, and than anybody waits for an answer.
const OUTAGE: Duration = Duration::from_secs(7);

/// Gives each victim and harm a cluster of its own. They spend their time waiting, so all run at
/// once.
fn for_each_fault(work: impl Fn(&mut Cluster, Victim, Harm) + Sync) {
    thread::scope(|scope| {
        for (victim, harm) in VICTIMS
            .into_iter()
            .flat_map(|victim| [Harm::Kill, Harm::Cut, Harm::Freeze].map(|harm| (victim, harm)))
        {
            let (work, thread) =
                (&work, thread::Builder::new().name(format!("{victim:?} {harm:?}")));
            let run = move || {
                let mut cluster = Cluster::new();
                work(&mut cluster, victim, harm);
                cluster.stop_and_check();
            };
            thread.spawn_scoped(scope, run).unwrap();
        }
    });
}

impl Cluster {
    /// Harms the victim once the step is reached, lets the protocol go on, and later mends the
    /// victim.
    fn strike(&mut self, (place, step): (usize, &str), victim: Victim, harm: Harm) {
        self.servers[place].await_step(step);
        self.set_harm(victim, harm, true);
        self.servers[place].release(step);
        thread::sleep(OUTAGE);
        // A coordinator that has gone blocks nobody.
        if victim == Victim::Server(0) && harm != Harm::Cut {
            for server in &mut self.servers[1..] {
                eventually("the others have decided", || {
                    server.metric("granta_cluster_in_doubt") == 0.0
                });
            }
        }
        self.set_harm(victim, harm, false);
        self.await_health();
    }
}

#[test]
fn a_transfer_is_made_everywhere_or_nowhere() {
    need_etcd!();
    let outcomes = Mutex::new(std::collections::BTreeSet::new());
    for_each_fault(|cluster, victim, harm| {
        cluster.open_accounts();
        for step in STEPS {
            let mut raw = cluster.servers[0].raw();
            let before = raw.balances("").unwrap();
            raw.begin_transfer("t", 0).unwrap();
            let fid = raw.open(".granta/txn/t/ctl", open_flag::READ_WRITE).unwrap();
            cluster.servers[step.0].hold_at(step.1);
            raw.send(&[(1, Request::Write { fid, offset: 0, data: Data(b"commit") })]);
            cluster.strike(step, victim, harm);
            let is_heard = (victim, harm) != (Victim::Server(0), Harm::Kill);
            let report: Option<serde_json::Value> = is_heard.then(|| {
                let _ = raw.receive();
                serde_json::from_slice(raw.read(fid, 0, 8000)).unwrap()
            });
            cluster.await_health();
            let after = cluster.servers[0].raw().balances("").unwrap();
            let is_made = after == [before[0] - 2, before[1] + 1, before[2] + 1];
            assert!(
                (is_made || after == before) && after.iter().sum::<i64>() == SUM,
                "{step:?}: {before:?} to {after:?}"
            );
            let state =
                report.as_ref().map_or("unheard", |report| report["state"].as_str().unwrap());
            assert!(state != if is_made { "aborted" } else { "committed" }, "{step:?}: {report:?}");
            assert!(is_made || !matches!(step.1, "decided" | "told"), "{step:?}");
            outcomes.lock().unwrap().insert(state.to_owned());
        }
    });
    assert_eq!(
        Vec::from_iter(outcomes.into_inner().unwrap()),
        ["aborted", "committed", "committing", "unheard"]
    );
}

#[test]
fn the_collector_frees_nothing_that_is_alive_and_no_half_of_a_ring() {
    need_etcd!();
    for_each_fault(|cluster, victim, harm| {
        cluster.servers[2].granta(&["preserve", &cluster.ring("live"), "live"]);
        for step in STEPS {
            let capability = cluster.ring("dead");
            cluster.servers[step.0].hold_at(step.1);
            // A pass fails if a fid on the ring has yet to be clunked.
            let mut collecting = cluster.servers[0].spawn(GCD, &["--once"]);
            let reached = cluster.servers[step.0].path(&format!("{}.reached", step.1));
            eventually("a pass comes to the step", || {
                if collecting.is_finished() {
                    collecting = cluster.servers[0].spawn(GCD, &["--once"]);
                }
                reached.exists()
            });
            cluster.strike(step, victim, harm);
            collecting.join().unwrap();
            cluster.await_health();
            cluster.read_ring(2, "live", "live");
            // It has been condemned on every server, or can still be saved whole.
            if cluster.servers[0]
                .command(GRANTA, &["preserve", &capability, "saved"])
                .output()
                .unwrap()
                .status
                .success()
            {
                assert!(!matches!(step.1, "decided" | "told"), "{step:?}");
                cluster.read_ring(0, "saved", "dead");
                cluster.servers[0].granta(&["delete", "saved"]);
            }
        }
        cluster.servers[2].granta(&["delete", "live"]);
        eventually("all is collected", || {
            let _ = cluster.servers[0].command(GCD, &["--once"]).output();
            cluster.servers.each_ref().map(|server| server.status("objects")) == EMPTY
        });
    });
}
