//! Finding deleted files, and watching for changes, in a tree that is on another member.

use super::*;
use crate::watch::Watcher;

#[test]
fn a_moved_tree_is_searched_and_watched_through_the_first_member() {
    need_etcd!();
    let cluster = Cluster::new();
    let a = &cluster.servers[0];
    a.shell("granta mkdir -p t/d; echo text >f; granta put f here; granta put f t/f; granta put f t/d/stays");
    let (mut above, moving) = (Watcher::new(a, &[]), Watcher::new(a, &["t"]));
    a.granta(&["move", "t", "b"]);
    a.wait_for_reclaiming();
    let mut inside = Watcher::new(a, &["t"]);
    a.shell("granta delete t/f; granta delete here");
    above.expect("D here");
    inside.expect("D f");
    eventually("it ends", || moving.process.log().contains("moved to another server"));

    let deleted = a.granta(&["deleted"]);
    assert_eq!(Vec::from_iter(deleted.lines().map(|line| &line[44..])), ["/t/f", "/here"]);
    // The other member gives up a waiting read several times meanwhile.
    thread::sleep(std::time::Duration::from_secs(1));
    a.granta(&["undelete", "t/f"]);
    inside.expect("A f");
    assert_eq!(a.text("t/f"), "text\n");
}
