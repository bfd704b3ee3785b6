//! `top`, `graph` and `map`.

use crate::{harness::*, raw::*};
use std::sync::atomic::{AtomicBool, Ordering};

const NASTY: &str = "a\"];x[\\N&lt;<b>\u{1b}[2J\n\u{202e}\\";
const SHOWN: &str = "a\"];x[\\N&lt;<b>\\x1b[2J\\x0a\\xe2\\x80\\xae\\";

#[test]
fn the_graph_marks_cycles_and_garbage_and_keeps_names_as_text() {
    let server = Server::new();
    server.granta(&["mkdir", NASTY]);
    server.shell("for top in live dead; do granta mkdir -p $top/in/leaf; granta preserve $top $top/in/up; done; granta delete dead");
    let graph = server.json(&["graph"]);
    let count = |reachable: bool, in_cycle: bool| {
        let indices = graph["indices"].as_array().unwrap().iter();
        indices
            .filter(|index| index["reachable"] == reachable && index["in_cycle"] == in_cycle)
            .count()
    };
    assert_eq!(
        [count(true, false), count(true, true), count(false, true), count(false, false)],
        [3, 2, 2, 1]
    );
    assert_eq!(server.json(&["graph", "live/in/leaf"])["indices"].as_array().unwrap().len(), 1);
    need!(have("dot"), "graphviz");
    let drawn: serde_json::Value =
        serde_json::from_str(&server.shell("granta graph | dot -Tjson")).unwrap();
    let texts = drawn["edges"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|edge| edge["_ldraw_"].as_array().unwrap());
    assert_eq!(
        (
            drawn["objects"].as_array().unwrap().len(),
            texts.filter(|step| step["text"] == SHOWN).count()
        ),
        (8, 1)
    );
}

#[test]
fn the_graph_has_each_fork_once() {
    let server = Server::new();
    server.shell("granta mkdir -p origin/in/deep boxes; granta fork origin boxes/1; granta fork origin boxes/2; granta mkdir boxes/2/in/deep/new");
    let graph = server.json(&["graph"]);
    let [indices, edges] = ["indices", "edges"].map(|list| graph[list].as_array().unwrap());
    assert_eq!((indices.len(), edges.len()), (10, 9), "{graph}");
    assert!(indices.iter().all(|index| index["reachable"] == true), "{graph}");
}

#[tokio::test]
async fn the_map_shows_scattered_space_and_that_compacting_gathers_it() {
    let server = Server::with(&["image", "--size", "64M", "--history", "off"]);
    let root = server.root().await;
    let total = |field: &str| {
        server
            .json(&["map"])
            .as_array()
            .unwrap()
            .iter()
            .map(|cylinder| cylinder[field].as_u64().unwrap() >> 10)
            .sum::<u64>()
            >> 10
    };
    let empty = total("free_bytes");
    for number in 0..640 {
        write_file(&root, &number.to_string(), &noise(64 << 10, 1)).await.unwrap();
    }
    assert!((40..43).contains(&(empty - total("free_bytes"))) && total("scattered_bytes") < 3);
    for number in (0..640).step_by(2) {
        root.unlink(number.to_string().as_bytes(), 0).await.unwrap();
    }
    server.wait_for_reclaiming();
    assert!(total("scattered_bytes") >= 18 && server.granta(&["map"]).contains("granta compact"));
    server.granta(&["compact"]);
    assert!(total("scattered_bytes") <= 10);
}

#[test]
fn top_shows_a_busy_client_and_its_operations() {
    let mut server = Server::listening();
    server.granta(&["mkdir", NASTY]);
    let capability = server.grant(NASTY, "rw", &[]);
    let (mut raw, is_done) = (Raw::tenant(&mut server, &capability), AtomicBool::new(false));
    let frame = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                raw.save("f", "text").unwrap()
            }
        });
        let output = server.command(GRANTA, &["top", "-n", "1"]).output();
        is_done.store(true, Ordering::Relaxed);
        String::from_utf8(output.unwrap().stdout).unwrap()
    });
    let row = |start: &str| frame.lines().find(|line| line.starts_with(start)).expect(&frame);
    assert!(
        row("127.0.0.1:").ends_with(&format!(": /{SHOWN}")) && row("lopen ").contains("s"),
        "{frame}"
    );
    assert!(
        row("Collector").contains("a pass is due") && row("Cache").contains("% hits"),
        "{frame}"
    );
}
