//! The metrics and health pages, and what reads them.

use crate::harness::*;
use serde_json::Value;
use std::fs;

#[test]
fn both_pages_count_what_happened_and_satisfy_promtool() {
    let mut server = Server::new();
    let mut gcd = Process::spawn(
        &mut server.command(GCD, &["--metrics", "127.0.0.1:0"]),
        server.path("gcd.log"),
    );
    eventually("a pass is done", || gcd.metric("granta_gc_last_success_timestamp_seconds") > 0.0);
    assert_eq!(
        (
            gcd.metric("granta_gc_marked_indices"),
            gcd.metric("granta_gc_pass_duration_seconds_count")
        ),
        (1.0, 1.0)
    );
    let gcd_page = gcd.metrics();
    drop(gcd);

    let (written, read) =
        (server.metric("granta_written_bytes_total"), server.metric("granta_read_bytes_total"));
    server.put("f", &noise(100_000, 1));
    server.cat("f");
    server.refused(&["mkdir", "f"], "File exists");
    eventually("the clients are gone", || {
        server.metric("granta_connections") + server.metric("granta_fids") == 0.0
    });
    for (name, value) in [
        ("granta_objects", 2.0),
        ("granta_written_bytes_total", written + 100_000.0),
        ("granta_read_bytes_total", read + 100_000.0),
        (r#"granta_requests_total{op="lcreate"}"#, 1.0),
        (r#"granta_request_errors_total{op="mkdir"}"#, 1.0),
        (r#"granta_request_duration_seconds_count{op="fsync"}"#, 1.0),
    ] {
        assert_eq!(server.metric(name), value, "{name}");
    }
    assert_eq!(server.metric("granta_free_bytes"), server.status("free_bytes") as f64);
    assert!(
        server.metric("granta_cache_hits_total") > 25.0
            && server.metric("granta_commits_total") > 0.0
    );

    let documented = fs::read_to_string("docs/metrics.md").unwrap();
    for page in [server.process().metrics(), gcd_page] {
        for name in page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
        {
            assert!(documented.contains(&format!("`{name}`")), "{name} is not documented");
        }
        need!(have("promtool"), "promtool");
        fs::write(server.path("page"), page).unwrap();
        assert_eq!(server.shell("promtool check metrics <page 2>&1"), "");
    }
}

#[test]
fn health_tells_a_degraded_server_and_a_collector_without_one() {
    let mut server = Server::with(&["image", "--size", "32M", "--mirror", "mirror"]);
    let mut gcd = Process::spawn(
        &mut server.command(GCD, &["--metrics", "127.0.0.1:0", "--interval", "50ms"]),
        server.path("gcd.log"),
    );
    let health = |process: &mut Process| get(&process.logged("metrics="), "/health");
    assert_eq!(health(server.process()), (200, "{\"problems\":[],\"status\":\"ok\"}\n".into()));
    eventually("gcd is well", || health(&mut gcd).0 == 200);
    server.stop();
    eventually("gcd is not", || health(&mut gcd).0 == 503);
    server.args.truncate(1);
    server.start();
    let (code, page) = health(server.process());
    assert!(code == 200 && page.contains("degraded") && page.contains("replica"), "{page}");
}

#[test]
fn the_alerts_fire_when_they_should() {
    need!(have("promtool"), "promtool");
    succeed(&mut command("promtool", ["test", "rules", "monitoring/alerts-test.yml"]));
}

#[test]
fn prometheus_scrapes_both_daemons_and_answers_every_query() {
    need!(have("prometheus"), "prometheus");
    let mut server = Server::new();
    let mut gcd = Process::spawn(
        &mut server.command(GCD, &["--metrics", "127.0.0.1:0", "--interval", "50ms"]),
        server.path("gcd.log"),
    );
    let (instance, shipped) = (server.process().logged("metrics="), |name: &str| {
        fs::read_to_string(format!("monitoring/{name}")).unwrap()
    });
    let config = shipped("prometheus.yml")
        .replace("127.0.0.1:9564", &instance)
        .replace("127.0.0.1:9565", &gcd.logged("metrics="));
    fs::write(
        server.path("prometheus.yml"),
        config + "global: { scrape_interval: 500ms, evaluation_interval: 500ms }\n",
    )
    .unwrap();
    fs::write(server.path("alerts.yml"), shipped("alerts.yml")).unwrap();
    let flags = [
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=tsdb",
        "--web.listen-address=127.0.0.1:0",
    ];
    let mut prometheus =
        Process::spawn(&mut server.command("prometheus", &flags), server.path("prometheus.log"));
    let address = prometheus.logged("msg=\"Listening on\" address=");
    let answers = |query: &str| {
        let query = query.replace("$instance", &instance).replace("$__rate_interval", "1m");
        let encoded = String::from_iter(query.bytes().map(|byte| format!("%{byte:02x}")));
        let (code, page) = get(&address, &format!("/api/v1/query?query={encoded}"));
        assert!(matches!(code, 200 | 503), "{query}: {page}");
        let page: Value = serde_json::from_str(&page).unwrap_or_default();
        page["data"]["result"][0]["value"][1].as_str().is_some_and(|value| value != "NaN")
    };

    let dashboard: Value = serde_json::from_str(&shipped("dashboard.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let mut queries =
        Vec::from_iter(targets.map(|target| target["expr"].as_str().unwrap().to_owned()));
    let rules = shipped("alerts.yml");
    let names = rules.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    queries.extend(names.filter(|name| name.starts_with("granta_")).map(String::from));
    queries.push("sum(up) == 2".into());
    assert!(queries.len() > 30);
    for query in queries {
        eventually(&query, || {
            answers(&query)
                || {
                    server.shell("granta mkdir d; granta preserve d d/loop; granta delete d; ! granta cat d 2>/dev/null");
                    false
                }
        });
    }
    assert!(!answers("ALERTS{alertstate='firing'}"));
    let data = noise(9000, 1);
    server.put("f", &data);
    server.stop();
    server.corrupt("image", &data[..64]);
    let _fsd = Process::spawn(
        &mut server.command(FSD, &["image", "--socket", "socket", "--metrics", &instance]),
        server.path("fsd.log"),
    );
    eventually("the loss raises an alert", || {
        server.command(GRANTA, &["cat", "f"]).output().unwrap();
        answers("ALERTS{alertname='GrantaDataLost', alertstate='firing'}")
    });
}
