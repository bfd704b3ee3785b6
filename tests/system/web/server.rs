//! The views of the graph, of space and of activity.

use super::{browser::*, page::Page};
use crate::harness::*;

#[test]
fn the_views_follow_the_server_through_a_collection_and_a_restart() {
    need_browser!();
    let mut server = Server::new();
    server.shell("granta mkdir -p 'ring/<b>' kept; granta preserve ring 'ring/<b>/up'; granta grant kept --rights r");
    server.put("kept/f", &noise(3 * MIB, 1));
    let page = Page::serve(&server, &[]);
    let browser = Browser::open(&page, "graph");
    browser.shows(".node.cycle text", &["ring", "<b>"]);
    server.granta(&["delete", "ring"]);
    browser.says(".node.garbage", "<b>");
    server.collect();
    browser.says(".freed", "<b>");
    browser.shows(".node text", &["/", "kept"]);

    browser.press("4");
    browser.says(".usage tbody tr", "/kept3.0 MiB");
    browser.says("[aria-label='Cylinder map']", "Each cell is 1 cylinder");
    browser.press("5");
    browser.says("[aria-label=Clients] td", "granta[");
    browser.says("[aria-label=Grants] td", "/kept");
    browser.says("[aria-label=Health]", "no problems");

    server.kill();
    browser.says(".offline", "is fsd running");
    assert_eq!(server.corrupt("image", &noise(3 * MIB, 1)[..4096]), 1);
    server.start();
    browser.shows(".offline", &[""]);
    server.refused(&["cat", "kept/f"], "");
    browser.says("[aria-label=Health]", "DAMAGE");
    browser.shows(".health", &["1 problem"]);
    browser.finish();
}

#[test]
fn a_large_graph_is_cut_down_to_its_cycles_and_its_top() {
    let server = Server::new();
    server.shell(
        "mkdir -p tree/{1..40}/{1..50}; granta put tree tree; granta mkdir -p tree/40/50/x/y
        granta preserve tree/40/50/x tree/40/50/x/y/up",
    );
    let graph = Page::serve(&server, &[]).get("graph").json();
    let nodes = graph["nodes"].as_array().unwrap();
    let cyclic = nodes.iter().filter(|node| node["in_cycle"] == true);
    assert_eq!(Vec::from_iter(cyclic.map(|node| &node["name"])), ["x", "y"]);
    assert!(nodes.len() < 50 && graph["directories"] == 2044 && graph["garbage"] == 0, "{graph}");
    // Each is joined to the root, and one more link closes the cycle.
    assert_eq!(graph["links"].as_array().unwrap().len(), nodes.len());
}
