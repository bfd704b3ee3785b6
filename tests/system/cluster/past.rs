//! Snapshots and times at which an edge between members was changing.
//!
//! The two halves of such an edge change one after the other, and each member keeps its own past.
//! Still, whatever a snapshot or a recent time lists must be readable.

use super::*;
use std::time::Duration;

/// Longer than a move takes here, and than two rounds in which members compare their edges.
const LATENESS: Duration = Duration::from_secs(3);

impl Cluster {
    /// Makes the snapshot `s`. All members but `late` make their parts before `change` starts.
    fn snapshot_around(&self, late: usize, change: impl FnOnce() + Send) {
        self.servers[late].hold_at("told");
        let snapshot = self.servers[0].spawn(GRANTA, &["snapshot", "create", "s"]);
        for (_, server) in self.servers.iter().enumerate().filter(|(place, _)| *place != late) {
            eventually("its part is made", || !server.granta(&["snapshot"]).is_empty());
        }
        thread::scope(|scope| {
            scope.spawn(change);
            thread::sleep(LATENESS);
            self.servers[late].release("told");
        });
        let output = snapshot.join().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

/// With `t/f` on the first member.
fn furnished() -> Cluster {
    let cluster = Cluster::new();
    cluster.servers[0].shell("granta mkdir t; echo text >f; granta put f t/f");
    cluster
}

#[test]
fn a_snapshot_has_a_tree_that_moves_meanwhile() {
    need_etcd!();
    let cluster = furnished();
    let a = &cluster.servers[0];
    cluster.snapshot_around(0, || drop(a.granta(&["move", "t", "b"])));
    assert_eq!([a.text(".granta/snap/s/t/f"), a.text("t/f")], ["text\n"; 2]);
}

#[test]
fn a_snapshot_has_a_tree_whose_edge_is_shortened_meanwhile() {
    need_etcd!();
    let cluster = furnished();
    let a = &cluster.servers[0];
    a.hold_at("shortening");
    a.shell("granta move t b; granta move t c");
    a.await_step("shortening");
    cluster.snapshot_around(0, || a.release("shortening"));
    assert_eq!([a.text(".granta/snap/s/t/f"), a.text("t/f")], ["text\n"; 2]);
}

#[test]
fn a_snapshot_has_the_target_of_an_edge_that_is_deleted_meanwhile() {
    need_etcd!();
    let cluster = furnished();
    let a = &cluster.servers[0];
    a.granta(&["move", "t", "b"]);
    cluster.snapshot_around(1, || drop(a.granta(&["delete", "t"])));
    assert_eq!(a.text(".granta/snap/s/t/f"), "text\n");
}

#[test]
fn a_snapshot_lacks_an_edge_whose_export_it_lacks() {
    need_etcd!();
    let cluster = furnished();
    let b = &cluster.servers[1];
    cluster.snapshot_around(1, || cluster.link(1, "t", 0, "t"));
    assert_eq!(b.names(".granta/snap/s"), [""; 0]);
    assert_eq!(b.text("t/f"), "text\n");
}

/// The first member closes files, so each of its states is an instant. The others only make
/// directories, so they keep one state a second: that must not cost them an export that it leads
/// to.
#[test]
fn every_recent_time_has_the_targets_of_its_edges() {
    need_etcd!();
    let cluster = furnished();
    let [a, b, _] = &cluster.servers;
    b.shell("granta mkdir lent; echo text >f; granta put f lent/f");
    let edges = ["one", "two", "three"];
    let (is_over, mut times) = (AtomicBool::new(false), Vec::new());
    thread::scope(|scope| {
        scope.spawn(|| {
            let [mut holder, mut owners @ ..] = cluster.servers.each_ref().map(Server::raw);
            while !is_over.load(Relaxed) {
                let name = times.len().to_string();
                holder.save(&name, "").unwrap();
                times.push(now());
                owners.iter_mut().for_each(|owner| owner.mkdir(&name, 0o755));
                thread::sleep(Duration::from_millis(20));
            }
        });
        let changes = scope.spawn(|| {
            for (edge, home) in edges.into_iter().zip(["b", "c", "b"]) {
                cluster.link(0, edge, 1, "lent");
                a.granta(&["move", "t", home]);
                thread::sleep(LATENESS);
            }
        });
        let ended = changes.join();
        is_over.store(true, Relaxed);
        ended.unwrap();
    });
    let mut raw = a.raw();
    for time in times {
        for name in edges.into_iter().chain(["t"]) {
            let text = raw.load(&format!(".granta/at/{time}/{name}/f"));
            let is_not_made_yet = name != "t" && text == Err("short walk".into());
            assert!(is_not_made_yet || text == Ok("text\n".into()), "{name} at {time}: {text:?}");
        }
    }
}
