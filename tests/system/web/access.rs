//! Whom the page answers, and with what rights.

use super::{browser::*, http, page::Page};
use crate::{harness::*, user::*};
use rustix::process::Signal;
use serde_json::json;

/// The method and the path of every route that `routes.rs` lists, but that of the page's own files.
fn routes() -> Vec<(String, &'static str)> {
    let source = include_str!("../../../tools/commands/web/routes.rs");
    let routes = source.split(".route(\"").skip(1).map(|rest| {
        let (path, handler) = rest.split_once("\", ").unwrap();
        (handler.split_once('(').unwrap().0.to_uppercase(), path)
    });
    let routes = Vec::from_iter(routes.filter(|(_, path)| !path.starts_with("/page/")));
    assert!(routes.len() > 20);
    routes
}

#[test]
fn every_route_needs_the_token() {
    let server = Server::new();
    server.put("secret", b"hidden");
    let (page, other) = (Page::serve(&server, &[]), Page::serve(&server, &["--json"]));
    assert!(page.address.starts_with("127.0.0.1:") && page.token.len() >= 32);
    let cookie = format!("Cookie: token={}", page.token);
    for (method, path) in routes() {
        let send = |query: &str| {
            let request = format!("{method} {path}?path=/secret{query}");
            http::send(&page.address, &request, &["Host: localhost", &cookie], "{}")
        };
        for wrong in ["", &page.token[..31], &format!("{}0", page.token), &other.token] {
            assert_eq!(send(&format!("&token={wrong}")).status, 401, "{path} with {wrong:?}");
        }
        assert_eq!(send("").status, 401, "{path}");
        let right = send(&format!("&token={}", page.token));
        assert!(right.status != 401 && !right.headers.contains_key("set-cookie"), "{path}");
    }
}

#[test]
fn other_hosts_and_origins_are_refused_even_with_the_token() {
    let server = Server::new();
    server.shell("echo kept | granta put - f; granta delete f");
    let page = Page::serve(&server, &[]);
    let (own, body) = (format!("Host: {}", page.address), json!({ "path": "/f" }).to_string());
    let send = |method: &str, route: &str, headers: &[&str]| {
        http::send(&page.address, &format!("{method} {}", page.target(route)), headers, &body)
    };
    for headers in [
        &[][..],
        &["Host: example.test"],
        &["Host: 127.0.0.1.example.test"],
        &["Host: localhost.example.test:80"],
        &["Host: example.test@127.0.0.1"],
        &["Host: example.test", "Origin: http://example.test"],
        &[&own, "Origin: http://example.test"],
        &[&own, "Origin: http://127.0.0.1:1"],
        &[&own, "Origin: null"],
    ] {
        assert_eq!(send("GET", "list?path=/", headers).status, 403, "{headers:?}");
        assert_eq!(send("POST", "undelete", headers).status, 403, "{headers:?}");
    }
    for route in ["undelete", "restore", "merge", "discard"] {
        assert_eq!(send("GET", &format!("{route}?path=/f"), &[&own]).status, 405);
    }
    assert_eq!(server.granta(&["ls"]), "");

    // This is what a browser sends through `ssh -L` from another port.
    send("GET", "list?path=/", &["Host: [::1]:9"]).json();
    send("POST", "undelete", &["Host: localhost:9", "Origin: http://localhost:9"]).json();
    assert_eq!(server.text("f"), "kept\n");
}

#[test]
fn every_answer_limits_what_a_browser_does_with_it() {
    let server = Server::new();
    server.shell("for name in a.html a.js a.svg; do echo '<script>' | granta put - $name; done");
    let page = Page::serve(&server, &[]);
    let get = |target: &str| {
        let reply = http::send(&page.address, &format!("GET {target}"), &["Host: localhost"], "");
        let policy = &reply.headers["content-security-policy"];
        assert!(policy.contains("default-src 'none'") && policy.contains("frame-ancestors 'none'"));
        assert!(!policy.contains("unsafe"));
        assert_eq!(reply.headers["x-content-type-options"], "nosniff");
        assert_eq!(reply.headers["referrer-policy"], "no-referrer");
        assert_eq!(reply.headers["cache-control"], "no-store");
        reply
    };
    let index = format!("/?token={}", page.token);
    let statuses = [&index, "/", "/page/main.js", "/page/../Cargo.toml"].map(|to| get(to).status);
    assert_eq!(statuses, [200, 401, 200, 404]);
    let plain = "application/octet-stream";
    for (name, kind) in [("a.html", plain), ("a.js", plain), ("a.svg", "image/svg+xml")] {
        let headers = get(&page.target(&format!("download?path=/{name}"))).headers;
        assert_eq!(headers["content-type"], kind);
        assert!(headers["content-disposition"].starts_with("attachment;"));
        assert!(headers["content-security-policy"].starts_with("sandbox;"));
    }
}

/// A store in which the capability `cap` is for `/open`, which has a file, a fork and a deletion.
fn shared_with(rights: &str) -> Server {
    let server = Server::new();
    server.shell(&format!(
        "granta mkdir -p open/work; granta grant open --rights {rights} --out cap
        for name in secret open/gone open/notes; do echo $name | granta put - $name; done
        granta delete open/gone; granta fork open/work open/box; echo new | granta put - open/box/f
        mkdir links; ln -s /secret links/absolute; ln -s ../.. links/up; granta put links open/links"
    ));
    server
}

#[test]
fn it_has_only_the_rights_of_its_capability() {
    let server = shared_with("r");
    let page = Page::serve(&server, &["--cap-file", "cap"]);
    assert_eq!(page.get("download?path=/notes").text(), "open/notes\n");
    for path in ["/secret", "/../secret", "/links/absolute", "/links/up/secret", "/.granta/id"] {
        assert_ne!(page.get(&format!("download?path={path}")).status, 200, "{path}");
    }
    for route in ["graph", "map", "activity", "usage", "grants", "health", "timeline"] {
        assert_eq!(page.get(route).status, 403, "{route}");
    }
    for route in ["deleted?path=/", "versions?path=/notes", &format!("list?path=/&at={}", now())] {
        assert!(page.get(route).text().contains("lacks the right `h`"), "{route}");
    }
    let made = page.get("forks").json()[0]["made"].take();
    for (route, path) in
        [("undelete", "/gone"), ("restore", "/notes"), ("merge", "/box"), ("discard", "/box")]
    {
        let refused = page.post(route, &json!({ "path": path, "at": now(), "made": made }));
        assert_eq!(refused.status, 409, "{route}: {}", refused.text());
    }
    assert_eq!(server.names("open"), ["box", "links", "notes", "work"]);
    assert_eq!(server.granta(&["ls", "open/work"]), "");

    server.granta(&["revoke", "cap"]);
    assert!(page.get("download?path=/notes").text().contains("revoked"));
}

#[test]
fn each_view_says_what_a_capability_does_not_permit() {
    need_browser!();
    let server = shared_with("r");
    let page = Page::serve(&server, &["--cap-file", "cap"]);
    let browser = Browser::open(&page, "files/?select=notes");
    browser.shows(".preview pre", &["open/notes\n"]);
    browser.says(".timeline", "lacks the right h");
    browser.press("2");
    browser.shows(".hunks .added td:last-child", &["new"]);
    browser.says(".verdict", "read-only");
    browser.shows("button:disabled", &["Discard"]);
    for (key, card) in [("3", "Directories"), ("4", "Cylinder map"), ("5", "Clients")] {
        browser.press(key);
        browser.says(&format!("[aria-label='{card}'] .notice"), "Not permittedOnly root");
    }
    browser.says("[aria-label=Grants]", "lacks the right g");
    browser.finish();
}

#[test]
fn a_ticket_lasts_for_more_than_one_request() {
    let server = shared_with("r --ticket");
    let page = Page::serve(&server, &["--cap-file", "cap"]);
    for _ in 0..3 {
        assert_eq!(page.get("download?path=/notes").text(), "open/notes\n");
        eventually("no fid is held", || server.status("fids") <= 2);
    }
}

#[test]
fn it_listens_only_on_loopback_and_stops_on_a_signal() {
    let server = Server::new();
    // With no server to connect to, it could not go on to listen even if it accepted the address.
    for address in ["0.0.0.0:8000", "[::]:8000", "example.test:8000"] {
        let args = ["--server", "nowhere", "web", "--listen", address];
        fail(&mut server.command(GRANTA, &args), 2, "ssh -L 8000:127.0.0.1:8000");
    }
    server.refused(&["--server", "nowhere", "web"], "cannot connect to nowhere");
    for signal in [Signal::INT, Signal::TERM] {
        let mut page = Page::serve(&server, &["--listen", "localhost:0"]);
        server.refused(&["web", "--listen", &page.address], "Address already in use");
        let _idle = std::net::TcpStream::connect(&page.address).unwrap();
        assert!(page.process.signal(signal).success());
    }
}

#[test]
fn inside_a_mount_it_uses_that_mounts_server() {
    need_user!();
    as_user(
        r#"mkdir m; serve m; echo inside >m/f; cd m
        granta web >~/url &
        eventually grep -q token ~/url
        IFS=':/=' read -r _ _ _ host port _ token <~/url
        exec 3<>/dev/tcp/$host/$port
        printf 'GET /api/download?path=/f&token=%s HTTP/1.0\r\nHost: localhost\r\n\r\n' $token >&3
        is inside tail -n 1 <&3"#,
    );
}
