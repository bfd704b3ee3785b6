//! Joining, and who is let in.

use super::*;
use granta_client::tls;
use granta_wire::capability::Capability;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

fn refused_start(server: &Server, code: i32, flags: &[&str], cause: &str) {
    fail(
        server.command(FSD, &["image", "--size", "16M", "--socket", "socket"]).args(flags),
        code,
        cause,
    );
}

#[test]
fn members_are_listed_and_names_are_not_shared() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let listing = cluster.servers[1].granta(&["cluster"]);
    assert!(
        listing
            .lines()
            .nth(1)
            .is_some_and(|line| line.starts_with("b ") && line.ends_with("up, this server")),
        "{listing}"
    );
    let (etcd, stranger) = (cluster.relays[0][1].address.clone(), Server::stopped(&[]));
    let flags = |name| ["--listen", "127.0.0.1:0", "--cluster", &etcd, "--name", name];
    refused_start(&stranger, 1, &flags("c"), "belongs to another image");
    refused_start(&stranger, 2, &flags("c/d"), "letters, digits");
    refused_start(&stranger, 2, &flags("d")[2..], "--cluster needs --name and --listen");
    refused_start(&stranger, 2, &["--cluster", "ftp://etcd"], "give http://HOST:PORT");
    cluster.servers[0].refused(&["cluster", "forget", "c"], "it is running");

    cluster.servers[2].stop();
    refused_start(&cluster.servers[2], 1, &flags("d"), "is the member c");
    let gone = &cluster.servers[0].json(&["cluster"])["members"][2];
    assert!(gone["registered"] == false && gone["reachable"] == false, "{gone}");
    assert_eq!(cluster.servers[0].metric("granta_cluster_members_down"), 1.0);
    assert_eq!(cluster.servers[0].granta(&["cluster", "forget", "c"]).lines().count(), 2);
    Server::new().refused(&["cluster"], "in no cluster");
}

#[test]
fn a_server_starts_and_works_without_etcd_and_registers_later() {
    need_etcd!();
    let mut cluster = Cluster::new();
    cluster.servers[1].put("f", b"far");
    cluster.link(0, "f", 1, "f");
    cluster.set_harm(Victim::Etcd, Harm::Kill, true);
    assert_eq!(cluster.servers[0].text("f"), "far");
    cluster.servers[0].refused(&["snapshot", "create", "s"], "etcd at 127.0.0.1:");
    cluster.servers[2].kill();
    cluster.start(Victim::Server(2));
    cluster.servers[2]
        .shell("granta mkdir d; granta snapshot create --local s; granta cluster | grep 'etcd at'");
    cluster.start(Victim::Etcd);
    cluster.await_health();
}

#[tokio::test]
async fn a_server_of_another_cluster_or_with_a_false_proof_is_refused() {
    need_etcd!();
    let cluster = Cluster::with(|place, server| {
        server.args.extend(["--etcd-prefix".into(), format!("/{}", place / 3)])
    });
    let [a, b, _] = &cluster.servers;
    let mut stranger = Server::with(&[
        "image",
        "--size",
        "16M",
        "--listen",
        "127.0.0.1:0",
        "--name",
        "a",
        "--cluster",
        &cluster.relays[0][1].address,
    ]);
    stranger.refused(&["preserve", &a.grant("/", "r", &[]), "x"], "not from a member");
    let key = |server: &Server| {
        Capability::parse(server.grant("/", "r", &[]).as_bytes()).unwrap().claim.server
    };
    let open = async |address: &str, key| {
        tls::connect(
            tokio::net::TcpStream::connect(address).await.unwrap(),
            key,
            Some(b"granta-peer/1"),
        )
        .await
        .unwrap()
    };
    // A member's public key is no secret.
    let public =
        open(&cluster.relays[1][0].address, key(b)).await.get_ref().1.peer_certificates().unwrap()
            [0]
        .to_vec();
    let hello = borsh::to_vec(&borsh::to_vec(&(public, vec![0u8; 64], 0u8)).unwrap()).unwrap();
    for (address, key) in [
        (cluster.relays[0][0].address.clone(), key(a)),
        (stranger.process().logged("address="), key(&stranger)),
    ] {
        let (mut line, mut answer) = (open(&address, key).await, Vec::new());
        line.write_all(&hello).await.unwrap();
        let _ = line.read_to_end(&mut answer).await;
        assert!(String::from_utf8_lossy(&answer).contains("not take this server for a member"));
    }
}

#[tokio::test]
async fn etcd_is_reached_with_tls_and_credentials() {
    need_etcd!();
    need!(have("openssl"), "openssl");
    let (mut etcd, mut server) = (Etcd::stopped(), Server::stopped(&[]));
    server.shell(
        "new() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$1 -keyout $1.key -out $1.pem ${@:2}; }
        new ca; new other
        for name in etcd client; do new $name -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE; done
        printf 'root:secret\\r\\n' >right; echo root:guess >wrong",
    );
    let [ca, cert, key] =
        ["ca.pem", "etcd.pem", "etcd.key"].map(|name| server.path(name).display().to_string());
    let url = "https://".to_owned()
        + &etcd.start(
            "https",
            &[
                "--cert-file",
                &cert,
                "--key-file",
                &key,
                "--trusted-ca-file",
                &ca,
                "--client-cert-auth",
            ],
        );
    let read = |name| fs::read(server.path(name)).unwrap();
    let tls = granta_etcd::TlsOptions::new()
        .ca_certificate(granta_etcd::Certificate::from_pem(read("ca.pem")))
        .identity(granta_etcd::Identity::from_pem(read("client.pem"), read("client.key")));
    let admin =
        granta_etcd::Client::connect(&url, granta_etcd::ConnectOptions::new().with_tls(tls))
            .await
            .unwrap();
    admin.enable_auth("secret").await.unwrap();

    let flags = |ca, credentials| {
        [
            "--listen",
            "127.0.0.1:0",
            "--name",
            "a",
            "--cluster",
            &url,
            "--etcd-cert",
            "client.pem",
            "--etcd-key",
            "client.key",
            "--etcd-ca",
            ca,
            "--etcd-credentials",
            credentials,
        ]
    };
    refused_start(&server, 1, &flags("ca.pem", "wrong"), "authentication failed");
    refused_start(&server, 1, &flags("ca.pem", "absent"), "absent");
    for (ca, is_registered) in [("other.pem", serde_json::Value::Null), ("ca.pem", true.into())] {
        server.args = ["image"].into_iter().chain(flags(ca, "right")).map(String::from).collect();
        server.start();
        let report = server.json(&["cluster"]);
        assert_eq!(report["members"][0]["registered"], is_registered, "{report}");
        assert!(
            report["etcd_error"].as_str().is_none_or(|error| error.contains("certificate")),
            "{report}"
        );
        server.stop();
    }
}

#[test]
fn a_stale_copy_of_a_running_member_takes_nothing_from_it() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let mut copy = Server::stopped(&[
        "image",
        "--listen",
        "127.0.0.1:0",
        "--name",
        "a",
        "--cluster",
        &cluster.relays[0][1].address,
    ]);
    cluster.servers[0].stop();
    cluster.servers[0].shell(&format!("cp --sparse=always image {}", copy.path("image").display()));
    cluster.start(Victim::Server(0));
    cluster.servers[0].shell("granta mkdir t; echo kept >f; granta put f t/f; granta move t b");
    copy.start();
    copy.granta(&["cluster"]);
    thread::sleep(std::time::Duration::from_secs(3));
    assert!(copy.process().log().contains("is a copy of this image running"));
    assert_eq!(cluster.servers[0].text("t/f"), "kept\n");
}

#[test]
fn one_endpoint_of_etcd_is_enough() {
    need_etcd!();
    let (dead, spare) = (Relay::start(), Relay::start());
    let cluster = Cluster::with(|_, server| {
        server
            .args
            .extend(["--cluster".into(), format!("{},http://{}/", dead.address, spare.address)])
    });
    let etcd = cluster.relays[0][1].target.lock().unwrap().clone();
    (0..10).for_each(|round| {
        drop(cluster.servers[0].granta(&["snapshot", "create", &round.to_string()]))
    });
    *spare.target.lock().unwrap() = etcd;
    cluster.relays.iter().for_each(|[_, first]| first.is_cut.store(true, Relaxed));
    eventually("another endpoint is used", || {
        cluster.servers[0]
            .command(GRANTA, &["snapshot", "create"])
            .output()
            .unwrap()
            .status
            .success()
    });
}

#[test]
fn a_member_that_has_only_lost_etcd_is_not_forgotten() {
    need_etcd!();
    let cluster = Cluster::new();
    let a = &cluster.servers[0];
    cluster.relays[2][1].is_cut.store(true, Relaxed);
    eventually("c has no lease", || a.json(&["cluster"])["members"][2]["registered"] == false);
    for (name, cause) in [("c", "it is running"), ("a", "it is running"), ("d", "no member d")] {
        a.refused(&["cluster", "forget", name], cause);
    }
}
