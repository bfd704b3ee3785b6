//! A pair among other members.

use super::*;

impl Pair {
    /// Starts the member `b`, and moves its directory `on-a` to the pair.
    fn other_member(&self) -> Server {
        let mut b = Server::stopped(&[]);
        b.args = self.flags(OTHER, "b");
        self.network.hosts[OTHER].within(|| b.start());
        b.shell("granta mkdir on-a; echo a | granta put - on-a/f; granta move on-a a");
        b
    }
}

#[test]
fn edges_hold_when_the_active_server_freezes() {
    need_hosts!();
    let mut pair = Pair::new();
    let mut b = pair.other_member();
    pair.servers[0].shell("granta mkdir on-b; echo b | granta put - on-b/f; granta move on-b b");
    let mut stock = crate::raw::Raw::linux(&b, 0);
    assert_eq!(stock.load("on-a/f").unwrap(), "a\n");

    pair.servers[0].process().send(Signal::STOP);
    eventually("a client of the other member is served", || stock.save("on-a/f", "later").is_ok());
    assert_eq!(pair.servers[1].text("on-b/f"), "b\n");
    eventually("a commit spans both", || {
        b.command(GRANTA, &["snapshot", "create", "s"]).output().unwrap().status.success()
    });
    // The old server has never heard of this edge, and must not release its target when it wakes.
    pair.servers[1].shell("granta mkdir new; echo new | granta put - new/f; granta move new b");
    pair.servers[0].process().send(Signal::CONT);
    assert_eq!(pair.await_health(), 1);
    assert_eq!(pair.servers[1].text("new/f"), "new\n");
    assert_eq!(b.text("on-a/.granta/snap/s/f"), "later");
    assert_eq!(b.json(&["cluster"])["members"][0]["address"], pair.address(1));
    pair.stop_and_check();
    b.stop_and_check();
}

#[test]
fn another_members_clients_see_no_error_after_a_switch() {
    need_hosts!();
    let pair = Pair::new();
    let b = pair.other_member();
    let mut command = b.command(GRANTA, &["mount", "m", "--foreground", "--cache-size", "0"]);
    let process =
        pair.network.hosts[OTHER].within(|| Process::spawn(&mut command, b.path("m.log")));
    let mount = Mount::of(process, b.path("m"));
    for active in [0, 1, 0] {
        fs::write(mount.path("on-a/f"), active.to_string()).unwrap();
        pair.servers[active].granta(&["cluster", "switch"]);
        assert_eq!(b.text("on-a/f"), active.to_string());
        assert_eq!(fs::read_to_string(mount.path("on-a/f")).unwrap(), active.to_string());
    }
}
