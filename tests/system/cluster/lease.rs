//! A member's lease, and how it uses etcd.

use super::*;
use etcd_client::Client;
use std::time::Duration;

fn member(endpoints: &str, flags: &[&str]) -> Server {
    let fixed = ["image", "--size", "16M", "--listen", "127.0.0.1:0", "--name", "a", "--cluster"];
    Server::stopped(&[&fixed[..], &[endpoints], flags].concat())
}

async fn lease(etcd: &str) -> Option<i64> {
    let mut client = Client::connect([etcd], None).await.ok()?;
    let found = tokio::time::timeout(Duration::from_secs(2), client.get("/granta/live/a", None));
    Some(found.await.ok()?.ok()?.kvs().first().map_or(0, |pair| pair.lease()))
}

/// The number of keepalive requests that a node has ended with a code that `is_wanted`.
fn keepalives(etcd: &str, is_wanted: impl Fn(bool) -> bool) -> f64 {
    let page = get(etcd, "/metrics").1;
    let counts = page.lines().filter(|line| {
        line.starts_with("grpc_server_handled_total")
            && line.contains("\"LeaseKeepAlive\"")
            && is_wanted(line.contains("\"OK\""))
    });
    counts.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

fn three_nodes(folder: &TempDir) -> [(Process, String); 3] {
    let peers = NAMES.map(|name| format!("{name}=unix://{name}:0")).join(",");
    let nodes = NAMES.map(|name| {
        let flags = format!(
            "--name {name} --initial-cluster {peers} --enable-grpc-gateway=false
            --listen-peer-urls unix://{name}:0 --initial-advertise-peer-urls unix://{name}:0
            --listen-client-urls http://127.0.0.1:0 --advertise-client-urls http://127.0.0.1:0"
        );
        let mut etcd = command("etcd", flags.split_whitespace());
        Process::spawn(etcd.current_dir(folder), folder.path().join(format!("{name}.log")))
    });
    nodes.map(|mut node| {
        let address = node.logged(" client requests on ").split(',').next().unwrap().into();
        (node, address)
    })
}

#[tokio::test]
async fn a_lease_outlives_the_node_of_etcd_that_was_in_use() {
    need_etcd!();
    let folder = TempDir::new().unwrap();
    let nodes = three_nodes(&folder);
    let is_leader = |node: &str| get(node, "/metrics").1.contains("\netcd_server_is_leader 1");
    // A new leader renews every lease, which would hide a slow member. So a follower goes first.
    for stops_leader in [false, true] {
        let mut order = [0, 1, 2].map(|place| &nodes[place]);
        order.sort_by_key(|(_, address)| is_leader(address) != stops_leader);
        let relays = NAMES.map(|_| Relay::start());
        let open = |place: usize| relays[place].target.lock().unwrap().clone_from(&order[place].1);
        let mut server = member(&relays.each_ref().map(|it| it.address.clone()).join(","), &[]);
        open(0);
        server.start();
        (1..3).for_each(open);
        let before = lease(&order[1].1).await.unwrap();
        assert_ne!(before, 0);
        order[0].0.send(Signal::STOP);
        tokio::time::sleep(Duration::from_secs(8)).await;
        let mut after = None;
        while after.is_none() {
            after = lease(&order[1].1).await;
        }
        assert_eq!(after, Some(before));
        order[0].0.send(Signal::CONT);
        server.stop();
        let mut admin = Client::connect([&order[1].1], None).await.unwrap();
        admin.delete("/granta/members/a", None).await.unwrap();
        while lease(&order[0].1).await != Some(0) {}
    }
}

#[test]
fn etcd_counts_no_keepalive_as_failed() {
    need_etcd!();
    let mut etcd = Etcd::stopped();
    let address = etcd.start("http", &[]);
    let mut server = member(&address, &[]);
    server.start();
    eventually("the lease has been renewed", || keepalives(&address, |_| true) >= 3.0);
    assert_eq!(keepalives(&address, |is_ok| !is_ok), 0.0);
}

#[tokio::test]
async fn credentials_work_before_and_after_etcd_asks_for_them() {
    need_etcd!();
    let mut etcd = Etcd::stopped();
    let address = etcd.start("http", &[]);
    let mut server = member(&address, &["--etcd-credentials", "credentials"]);
    fs::write(server.path("credentials"), "root:secret").unwrap();
    server.start();
    server.granta(&["snapshot", "create", "before"]);
    let mut admin = Client::connect([&address], None).await.unwrap();
    admin.user_add("root", "secret", None).await.unwrap();
    admin.user_grant_role("root", "root").await.unwrap();
    admin.auth_enable().await.unwrap();
    server.granta(&["snapshot", "create", "after"]);
}
