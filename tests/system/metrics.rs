//! The two metrics pages.

use crate::harness::*;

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

    let documented = std::fs::read_to_string("docs/metrics.md").unwrap();
    for page in [server.process().metrics(), gcd_page] {
        for name in page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
        {
            assert!(documented.contains(&format!("`{name}`")), "{name} is not documented");
        }
        need!(have("promtool"), "promtool");
        std::fs::write(server.path("page"), page).unwrap();
        assert_eq!(server.shell("promtool check metrics <page 2>&1"), "");
    }
}
