//! A member's lease, and how it uses etcd.

use super::*;
use granta_etcd::{Client, Compare, ConnectOptions, TxnOp};
use std::time::Duration;

fn member(endpoints: &str, flags: &[&str]) -> Server {
    let fixed = ["image", "--size", "16M", "--listen", "127.0.0.1:0", "--name", "a", "--cluster"];
    Server::stopped(&[&fixed[..], &[endpoints], flags].concat())
}

async fn lease(etcd: &str) -> Option<i64> {
    let client = Client::connect(etcd, ConnectOptions::new()).await.ok()?;
    let found = tokio::time::timeout(Duration::from_secs(2), client.get("/granta/live/a"));
    Some(found.await.ok()?.ok()?.map_or(0, |pair| pair.lease()))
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
        let admin = Client::connect(&order[1].1, ConnectOptions::new()).await.unwrap();
        let removal = vec![TxnOp::delete("/granta/members/a")];
        assert!(admin.txn(Compare::is_absent("/unused"), removal).await.unwrap());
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
    let admin = Client::connect(&address, ConnectOptions::new()).await.unwrap();
    admin.enable_auth("secret").await.unwrap();
    server.granta(&["snapshot", "create", "after"]);
}

#[tokio::test]
async fn the_client_logs_in_again_when_its_token_expires() {
    need_etcd!();
    let mut etcd = Etcd::stopped();
    let address = etcd.start("http", &["--auth-token-ttl", "1"]);
    let anonymous = Client::connect(&address, ConnectOptions::new()).await.unwrap();
    anonymous.enable_auth("secret").await.unwrap();
    assert!(anonymous.get("key").await.unwrap_err().is_refusal());
    let options = ConnectOptions::new().with_user("root", "secret");
    let root = Client::connect(&address, options).await.unwrap();
    tokio::time::sleep(Duration::from_secs(3)).await;
    assert!(root.get("key").await.unwrap().is_none());
    let page = get(&address, "/metrics").1;
    let is_expiry = |line: &str| line.contains(r#""Unauthenticated",grpc_method="Range""#);
    assert!(page.lines().any(|line| is_expiry(line) && !line.ends_with(" 0")));
}

#[tokio::test]
async fn the_client_compares_keys_and_ends_leases() {
    need_etcd!();
    let mut etcd = Etcd::stopped();
    let client = Client::connect(&etcd.start("http", &[]), ConnectOptions::new()).await.unwrap();
    let holds = async |condition| client.txn(condition, Vec::new()).await.unwrap();
    let lease = client.lease_grant(60).await.unwrap();
    let puts = ["a", "a/1", "a/2", "a0"].map(|key| TxnOp::put(key, "", Some(lease)));
    assert!(!holds(Compare::has("a", b"")).await);
    assert!(client.txn(Compare::is_absent("a"), puts.into()).await.unwrap());
    assert!(holds(Compare::has("a", b"")).await);
    assert!(!holds(Compare::has("a", b"other")).await);
    assert!(!holds(Compare::is_absent("a")).await);
    let pairs = client.get_prefixed("a/").await.unwrap();
    assert_eq!(pairs.iter().map(|pair| pair.key()).collect::<Vec<_>>(), [b"a/1", b"a/2"]);

    assert!(client.lease_keep_alive(lease).await.unwrap());
    client.lease_revoke(lease).await.unwrap();
    assert!(!client.lease_keep_alive(lease).await.unwrap());
    assert!(holds(Compare::is_absent("a")).await);
}
