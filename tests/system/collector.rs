//! gcd against a real fsd.

use crate::harness::*;
use granta_client::Node;
use granta_wire::{
    collector::{self, Query},
    open_flag,
};
use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

fn make_ring(server: &Server, name: &str) {
    server.granta(&["mkdir", "-p", &format!("{name}/a/b")]);
    server.put(&format!("{name}/a/data"), &noise(8 * MIB, 1));
    server.granta(&["preserve", name, &format!("{name}/a/b/up")]);
}

fn daemon(server: &Server) -> Process {
    Process::spawn(
        &mut server.command(GCD, &["--interval", "1ms", "--metrics", "127.0.0.1:0"]),
        server.path("gcd.log"),
    )
}

#[test]
fn a_detached_cycle_lasts_until_gcd_frees_it() {
    let mut server = Server::new();
    make_ring(&server, "kept");
    let free = server.status("free_bytes");
    make_ring(&server, "ring");
    server.granta(&["delete", "ring"]);
    server.crash_and_restart();
    server.wait_for_reclaiming();
    assert_eq!(server.status("objects"), 9);
    assert!(server.status("free_bytes") <= free - 8 * MIB as u64);
    server.collect();
    assert_eq!(
        (server.status("objects"), server.metric("granta_gc_reclaimed_objects_total")),
        (5, 4.0)
    );
    assert!(server.status("free_bytes").abs_diff(free) <= 64 << 10);
    assert!(server.cat("kept/a/b/up/a/data") == noise(8 * MIB, 1));
    server.stop_and_check();
}

#[test]
fn the_daemon_reconnects_and_rests_when_idle() {
    let mut server = Server::new();
    let mut gcd = daemon(&server);
    eventually("a pass is done", || gcd.metric("granta_gc_passes_total") > 0.0);
    server.crash_and_restart();
    make_ring(&server, "ring");
    server.granta(&["delete", "ring"]);
    eventually("the ring is freed", || gcd.metric("granta_gc_reclaimed_indices_total") == 3.0);
    assert_eq!(server.status("objects"), 1);
    eventually("the passes stop", || {
        let passes = gcd.metric("granta_gc_passes_total");
        let polls = server.metric(r#"granta_requests_total{op="lopen"}"#);
        eventually("it has asked again", || {
            server.metric(r#"granta_requests_total{op="lopen"}"#) > polls + 20.0
        });
        gcd.metric("granta_gc_passes_total") == passes
    });
    assert!(gcd.signal(rustix::process::Signal::TERM).success());
}

#[tokio::test]
async fn a_made_up_proposal_frees_only_garbage() {
    let mut server = Server::new();
    for name in ["live", "held", "saved", "dead"] {
        make_ring(&server, name);
    }
    let root = server.root().await;
    let (held, saver) = (root.walk("held/a/b").await.unwrap(), root.walk("saved/a").await.unwrap());
    for name in ["held", "saved", "dead"] {
        server.granta(&["delete", name]);
    }

    let tree = Node::connect(&server.address(), collector::ANAME).await.unwrap();
    let pass = tree.walk(collector::PASS).await.unwrap().open(open_flag::READ_WRITE).await.unwrap();
    let first = root.walk("live").await.unwrap().attr().await.unwrap().qid.path;
    let everything = (first..first + 100).chain([0, 1, 1, u64::MAX]).collect();
    pass.write(0, &Query::Propose(everything).encode()).await.unwrap();
    control(&saver, "preserve . /rescued").await.unwrap();
    saver.close().await.unwrap();
    pass.write(0, &Query::Condemn.encode()).await.unwrap();
    assert_eq!(collector::numbers(&pass.read(0, 8).await.unwrap()).unwrap(), [3]);

    assert_eq!(server.status("objects"), 13);
    assert_eq!(held.read_file(".granta/via/up/a/data").await.unwrap().len(), 8 * MIB);
    assert!(server.cat("live/a/data") == server.cat("rescued/b/up/a/data"));
    held.close().await.unwrap();
    server.collect();
    assert_eq!(server.status("objects"), 9);
    server.stop_and_check();
}

#[tokio::test]
async fn successors_are_exact_in_any_order_of_asking() {
    let server = Server::new();
    let (root, mut rng) = (server.root().await, fastrand::Rng::with_seed(1));
    let mut edges = BTreeMap::from([(1, Vec::new())]);
    let mut indices = vec![(1, root)];
    for name in (0..1500).map(|number| format!("d{number}")) {
        // The first two have more successors than one step of the store returns.
        let most = if rng.bool() { indices.len().min(2) } else { indices.len() };
        let (parent, node) = &indices[rng.usize(..most)];
        node.mkdir(name.as_bytes(), 0o755).await.unwrap();
        let child = node.walk(&name).await.unwrap();
        let number = child.attr().await.unwrap().qid.path;
        edges.entry(*parent).or_default().push(number);
        indices.push((number, child));
    }

    let tree = Node::connect(&server.address(), collector::ANAME).await.unwrap();
    let pass = tree.walk(collector::PASS).await.unwrap().open(open_flag::READ_WRITE).await.unwrap();
    let all = Vec::from_iter(indices.iter().map(|(number, _)| *number));
    let sparse = Vec::from_iter(all.iter().copied().filter(|_| rng.u32(..6) == 0));
    let mut shuffled = [&all[..], &[1, 1, 1 << 40, u64::MAX]].concat();
    rng.shuffle(&mut shuffled);
    for asked in [all, sparse, shuffled] {
        let list = |index| edges.get(index).into_iter().flatten().chain([&collector::END]);
        let expected = Vec::from_iter(asked.iter().flat_map(list).copied());
        pass.write(0, &Query::Successors(asked).encode()).await.unwrap();
        assert_eq!(collector::numbers(&pass.read(0, 1 << 16).await.unwrap()).unwrap(), expected);
    }
}

#[tokio::test]
async fn a_chain_of_100_000_indices_is_marked_and_collected() {
    let mut server = Server::with(&["image", "--size", "1G", "--cache", "8M"]);
    let root = server.root().await;
    let mut last = root.walk("").await.unwrap();
    for _ in 0..100_000 {
        last.mkdir(b"d", 0o755).await.unwrap();
        last = last.walk("d").await.unwrap();
    }
    control(&last, "preserve /d up").await.unwrap();
    // This has to climb more of the catalog than the cache holds.
    assert_eq!(
        root.rename(b"d", &last, b"inside").await.unwrap_err().errno(),
        Some(granta_wire::Errno::INVAL)
    );
    last.close().await.unwrap();
    server.collect();
    assert_eq!(server.status("objects"), 100_001);
    server.granta(&["delete", "d"]);
    server.collect();
    assert_eq!(server.status("objects"), 1);
    server.stop_and_check();
}

/// One client's part of the graph. Each index holds a file, `id`, that says which it is.
struct Churn {
    edges: BTreeMap<u64, BTreeMap<String, u64>>,
    /// The first is its top.
    held: Vec<(u64, Node)>,
    rng: fastrand::Rng,
}

impl Churn {
    async fn make(&mut self, parent: &Node, name: &str) -> (u64, Node) {
        parent.mkdir(name.as_bytes(), 0o755).await.unwrap();
        let (id, node) = (self.edges.len() as u64, parent.walk(name).await.unwrap());
        write_file(&node, "id", &id.to_le_bytes()).await.unwrap();
        self.edges.insert(id, BTreeMap::new());
        (id, node)
    }

    async fn follow(&self, (id, node): &(u64, Node), name: &str) -> (u64, Node) {
        let child = match node.walk(format!(".granta/via/{name}")).await {
            Ok(child) => child,
            Err(_) => node.walk(name).await.expect("a live index is gone"),
        };
        let expected = self.edges[id][name];
        assert_eq!(
            *child.read_file("id").await.expect("a live file is gone"),
            expected.to_le_bytes()
        );
        (expected, child)
    }

    async fn wander(&mut self) -> (u64, Node) {
        let (id, node) = &self.held[self.rng.usize(..self.held.len())];
        let mut at = (*id, node.walk("").await.unwrap());
        while let Some(name) =
            self.rng.choice(self.edges[&at.0].keys()).filter(|_| self.rng.u32(..4) > 0)
        {
            at = self.follow(&at, name).await;
        }
        at
    }

    async fn step(&mut self) {
        let (id, node) = self.wander().await;
        let name = format!("e{}", self.rng.u64(..));
        let old = self.rng.choice(self.edges[&id].keys()).cloned();
        let reachable = self.reach(1).contains(&id);
        match (self.rng.u32(..10), old) {
            (0..3, _) if reachable => {
                let (child, _) = self.make(&node, &name).await;
                self.edges.get_mut(&id).unwrap().insert(name, child);
            }
            (3..6, _) => {
                // From a held index, reachable or not, to one below it and back.
                let mut at = (id, node.walk("").await.unwrap());
                let mut path = ".".to_owned();
                while let Some(next) =
                    self.rng.choice(self.edges[&at.0].keys()).filter(|_| self.rng.u32(..3) > 0)
                {
                    (at, path) = (self.follow(&at, next).await, format!("{path}/{next}"));
                }
                if control(&node, &format!("preserve . {path}/{name}")).await.is_ok() {
                    self.edges.get_mut(&at.0).unwrap().insert(name, id);
                } else {
                    assert!(!reachable, "only an index with no edge to it takes no entries");
                }
            }
            (6, Some(old)) => {
                let (to, destination) = self.wander().await;
                if node.rename(old.as_bytes(), &destination, name.as_bytes()).await.is_ok() {
                    let target = self.edges.get_mut(&id).unwrap().remove(&old).unwrap();
                    self.edges.get_mut(&to).unwrap().insert(name, target);
                }
            }
            (7 | 8, Some(old)) => {
                control(&node, &format!("delete {old}")).await.unwrap();
                self.edges.get_mut(&id).unwrap().remove(&old);
            }
            _ if self.held.len() < 5 => self.held.push((id, node)),
            _ => self.held[self.rng.usize(1..5)] = (id, node),
        }
    }

    /// What the first `roots` held indices reach.
    fn reach(&self, roots: usize) -> BTreeSet<u64> {
        let (mut reached, mut pending) =
            (BTreeSet::new(), Vec::from_iter(self.held.iter().take(roots).map(|(id, _)| *id)));
        while let Some(id) = pending.pop() {
            if reached.insert(id) {
                pending.extend(self.edges[&id].values());
            }
        }
        reached
    }

    async fn verify(&self) {
        let (mut seen, mut pending) = (BTreeSet::new(), Vec::new());
        for (id, node) in &self.held {
            pending.push((*id, node.walk("").await.unwrap()));
        }
        while let Some(at) = pending.pop() {
            for name in self.edges[&at.0].keys().filter(|_| !seen.contains(&at.0)) {
                pending.push(self.follow(&at, name).await);
            }
            seen.insert(at.0);
        }
    }
}

#[tokio::test]
async fn under_churn_and_kills_exactly_the_garbage_is_freed() {
    let mut server = Server::new();
    let (running, kills) = (Cell::new(3), Cell::new(0));
    let client = async |seed: u64| {
        let mut churn =
            Churn { edges: BTreeMap::new(), held: Vec::new(), rng: fastrand::Rng::with_seed(seed) };
        let top = churn.make(&server.root().await, &format!("top{seed}")).await;
        churn.held.push(top);
        let mut steps = 0;
        while steps < 3000 || kills.get() < 20 {
            churn.step().await;
            steps += 1;
            if steps % 200 == 0 {
                churn.verify().await;
            }
        }
        running.set(running.get() - 1);
        churn
    };
    let killer = async |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        while running.get() > 0 {
            let _gcd = daemon(&server);
            tokio::time::sleep(Duration::from_millis(rng.u64(5..300))).await;
            kills.set(kills.get() + 1);
        }
    };
    let (a, b, c, (), ()) = tokio::join!(client(1), client(2), client(3), killer(4), killer(5));
    assert!(
        server.metric("granta_gc_reclaimed_objects_total") > 0.0,
        "gcd freed nothing while the clients ran"
    );

    let mut churns = [a, b, c];
    for roots in [usize::MAX, 1] {
        for churn in &mut churns {
            for (_, node) in churn.held.split_off(roots.min(churn.held.len())) {
                node.close().await.unwrap();
            }
            churn.verify().await;
            churn.held[0].1.attr().await.unwrap();
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
        let alive = 1 + 2 * churns.iter().map(|churn| churn.reach(roots).len() as u64).sum::<u64>();
        eventually("all the garbage is freed", || {
            server.collect();
            assert!(server.status("objects") >= alive);
            server.status("objects") == alive
        });
    }
    server.stop_and_check();
}
