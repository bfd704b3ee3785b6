//! Who may become a standby, and leaving a pair.

use super::*;

impl Pair {
    fn await_problem(&self, side: usize, words: &str) {
        let has = || self.status(side)["problem"].as_str().is_some_and(|it| it.contains(words));
        eventually(words, has);
    }

    /// The flags of the second server, with another capability or none.
    fn standby_flags(&self, capability: Option<&str>) -> Vec<String> {
        let file =
            capability.into_iter().flat_map(|name| ["--cap-file".into(), self.capability(name)]);
        self.flags(1, "a").into_iter().chain(["--standby".into()]).chain(file).collect()
    }
}

#[test]
fn a_standby_needs_the_administrators_capability() {
    need_hosts!();
    let mut pair = Pair::lone(1, |_, _| ());
    pair.refused_start(1, 2, &["image".into(), "--standby".into()], "--standby needs --cluster");
    pair.refused_start(1, 1, &pair.standby_flags(None), "granta grant / --rights s");
    pair.refused_start(1, 1, &pair.standby_flags(Some("all")), "is not a standby's");
    Server::new().grant("/", "s", &["--out", &pair.capability("foreign")]);
    pair.refused_start(1, 1, &pair.standby_flags(Some("foreign")), "of another store");

    let (a, own) = (&pair.servers[0], pair.capability("standby"));
    a.granta(&["mkdir", "d"]);
    a.refused(&["grant", "d", "--rights", "s"], "for the whole store");
    a.refused(&["--cap-file", &pair.capability("all"), "grant", "/", "--rights", "s"], "only root");
    a.refused(&["--cap-file", &own, "ls", "/"], "Permission denied");
    a.refused(&["preserve", fs::read_to_string(&own).unwrap().trim(), "/x"], "cannot be linked");

    a.granta(&["revoke", &own]);
    pair.start(1);
    pair.await_problem(1, "revoked");
    assert!(!pair.servers[1].path("image").exists());
    assert!(pair.status(0).is_null());
    assert_eq!(pair.servers[0].format_version("image"), 1);
    pair.servers[1].refused(&["cluster", "takeover", "--force"], "has not been filled");
    pair.servers[0].refused(&["cluster", "switch"], "has no standby");
}

#[test]
fn a_capability_that_claims_the_right_falsely_is_refused() {
    need_hosts!();
    let mut pair = Pair::lone(1, |_, _| ());
    let text = fs::read_to_string(pair.capability("all")).unwrap();
    let (capability, _) =
        granta_wire::capability::Capability::split(text.trim().as_bytes()).unwrap();
    let mut forged = capability.unwrap();
    forged.claim.rights = granta_wire::capability::Rights::STANDBY;
    fs::write(pair.capability("standby"), forged.reveal()).unwrap();
    pair.start(1);
    pair.await_problem(1, "it refuses");
    assert!(!pair.servers[1].path("image").exists());
}

#[test]
fn an_image_that_is_not_the_pairs_is_never_overwritten() {
    need_hosts!();
    let mut pair = Pair::lone(1, |_, _| ());
    let (image, flags) = (pair.servers[1].path("image"), pair.servers[1].args.clone());
    let mut stranger = Server::with(&["image", "--size", "16M"]);
    stranger.stop();
    fs::copy(stranger.path("image"), &image).unwrap();
    let before = fs::read(&image).unwrap();
    pair.refused_start(1, 1, &flags, "of another store");
    assert!(fs::read(&image).unwrap() == before);
    fs::remove_file(&image).unwrap();

    pair.start(1);
    pair.await_health();
    pair.servers[0].put("f", b"both");
    pair.stop_and_check();
    assert_eq!(pair.servers[1].format_version("image"), 2);
    pair.refused_start(1, 1, &["image".into()], "one of a pair");
    pair.servers[1].refused(&["replace-secret", "image"], "one of a pair");
    pair.servers[1].args = vec!["image".into(), "--alone".into()];
    pair.start(1);
    assert_eq!(pair.servers[1].text("f"), "both");
    pair.servers[1].put("f", b"only here");
    pair.servers[1].stop();
    pair.start(0);
    pair.await_status(0, "role", "active");
    pair.refused_start(1, 1, &flags, "left untouched");
    pair.refused_start(1, 1, &pair.flags(1, "a"), "left untouched");
    pair.servers[1].args = vec!["image".into()];
    pair.start(1);
    assert_eq!(pair.servers[1].text("f"), "only here");
}

#[test]
fn a_copy_of_the_active_image_becomes_a_standby_and_never_a_second_writer() {
    need_hosts!();
    let mut pair = Pair::new();
    let mut copy = Server::stopped(&[]);
    copy.args = pair.flags(OTHER, "a");
    pair.servers[0].process().send(Signal::STOP);
    succeed(
        command("cp", ["--sparse=always"])
            .args([pair.servers[0].path("image"), copy.path("image")]),
    );
    pair.servers[0].process().send(Signal::CONT);
    let active = pair.await_health();
    pair.network.hosts[OTHER].within(|| copy.start());
    let status = || copy.json(&["status"])["pair"].take();
    eventually("it is refused", || {
        status()["problem"].to_string().contains("has a standby already")
    });
    copy.refused(&["ls", "/"], "it is a standby");
    pair.servers[1 - active].kill();
    eventually("it has replaced the standby", || status()["current"] == true);
    assert_eq!(pair.status(active)["standby"], pair.address(OTHER));
}

#[test]
fn a_removed_standby_stays_out_and_the_member_needs_no_lease() {
    need_hosts!();
    let mut pair = Pair::new();
    pair.servers[0].granta(&["cluster", "switch"]);
    assert_eq!(pair.await_health(), 1);
    let name = format!("standby:{}", pair.address(0));
    assert!(pair.servers[1].granta(&["mirror", "show"]).contains(&format!("{name} (current)")));
    pair.servers[1].refused(&["mirror", "sync", &name], "by itself");
    pair.servers[1].refused(&["mirror", "remove", "standby:1.2.3.4:5"], "the standby is at");
    pair.servers[1].refused(&["mirror", "remove", "image"], "only current replica");
    assert_eq!(pair.servers[1].granta(&["mirror", "remove", &name]).lines().count(), 1);
    assert!(pair.status(1).is_null());
    pair.await_problem(0, "needs a capability");
    pair.servers[0].refused(&["cluster", "takeover", "--force"], "removed from the pair");

    // It still has `--standby` among its flags.
    pair.servers[1].crash_and_restart_in(&pair.network.hosts[1]);
    eventually("it is an ordinary member", || {
        pair.page(1, "/health").1 == "{\"problems\":[],\"status\":\"ok\"}\n"
    });
    pair.etcd[0] = None;
    std::thread::sleep(std::time::Duration::from_secs(6));
    pair.servers[1].put("f", b"alone");
}

impl Server {
    fn crash_and_restart_in(&mut self, host: &network::Host) {
        host.within(|| self.crash_and_restart());
    }
}

#[test]
fn the_standby_of_an_encrypted_store_is_encrypted() {
    need_hosts!();
    let mut pair = Pair::lone(1, |side, server| {
        fs::write(server.path("key"), noise(32, side as u64)).unwrap();
        server
            .args
            .extend(["--key-file", "key"].map(String::from).into_iter().filter(|_| side == 0));
    });
    let secret = b"a secret that must not show ".repeat(1000);
    pair.servers[0].put("f", &secret);
    pair.start(1);
    pair.await_problem(1, "--key-file");
    assert!(!pair.servers[1].path("image").exists());
    pair.servers[1].args.extend(["--key-file".into(), "key".into()]);
    pair.servers[1].crash_and_restart_in(&pair.network.hosts[1]);
    pair.await_health();
    pair.servers[0].put("g", &secret);
    assert_eq!(pair.servers[0].json(&["status"])["encrypted"], true);
    // Like a pipe, the key cannot be read again when the server restarts itself.
    pair.servers[0].shell("mv key elsewhere");
    for active in [0, 1, 0] {
        pair.servers[active].granta(&["cluster", "switch"]);
    }
    pair.servers[0].shell("mv elsewhere key");
    assert!(pair.servers[1].cat("f") == secret && pair.servers[1].cat("g") == secret);
    pair.stop_and_check();
    pair.servers[1].shell(
        "echo another passphrase >new; granta change-key image --key-file key --new-key-file new",
    );
    assert_eq!(pair.servers[1].shell("grep -c 'must not show' image || true"), "0\n");
}
