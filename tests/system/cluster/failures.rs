//! Writes that another member refuses.

use super::*;
use crate::raw::*;
use granta_wire::{Errno, open_flag};

fn pair() -> Cluster {
    let cluster = Cluster::new();
    cluster.servers[1].shell("granta mkdir d; granta quota d --bytes 16k");
    cluster.servers[1].put("d/f", b"old");
    cluster.link(0, "b", 1, "d");
    cluster
}

#[test]
fn a_write_that_another_member_has_refused_stops_the_commit() {
    need_etcd!();
    let cluster = pair();
    let mut raw = Raw::linux(&cluster.servers[0], 0);
    let root = raw.begin("t");
    let fid =
        raw.open(&format!("{root}/.granta/via/b/f"), open_flag::WRITE | open_flag::TRUNC).unwrap();
    assert_eq!(raw.write(fid, 0, &[1; 50_000]), refusal(Errno::DQUOT));
    assert!(raw.end("t", "commit")["error"].as_str().unwrap().contains("Disk quota exceeded"));
    assert_eq!(cluster.servers[1].text("d/f"), "old");

    let root = raw.begin("u");
    assert!(raw.command(&format!("{root}/.granta/via/b"), "delete absent").is_err());
    raw.save(&format!("{root}/.granta/via/b/f"), "new").unwrap();
    assert_eq!(raw.end("u", "commit")["state"], "committed");
}
