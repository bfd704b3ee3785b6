//! `granta graph`: the indices, and the edges between them, for Graphviz.

use crate::{
    control,
    path::{Follow, StorePath},
    print::Printer,
};
use anyhow::Context;
use foldhash::{HashMap, HashSet};
use granta_client::Node;
use granta_wire::{control::Command, report::GraphLine};
use petgraph::{algo::kosaraju_scc, graph::DiGraph, visit::Bfs};
use serde::Serialize;

const ROOT: u64 = granta_store::ObjectId::ROOT.0;
const EXPORTS: u64 = granta_store::ObjectId::EXPORTS.0;

#[derive(Serialize)]
struct Index {
    id: u64,
    entries: u64,
    open: bool,
    reachable: bool,
    in_cycle: bool,
}

#[derive(Serialize)]
struct Edge {
    from: u64,
    to: u64,
    name: String,
    home: bool,
    granted: bool,
    in_cycle: bool,
}

#[derive(Default, Serialize)]
struct Graph {
    indices: Vec<Index>,
    edges: Vec<Edge>,
}

fn analyse(lines: Vec<GraphLine>, top: Option<u64>) -> Graph {
    let (mut found, mut graph, mut nodes) =
        (Graph::default(), DiGraph::<u64, ()>::new(), HashMap::default());
    for line in lines {
        match line {
            GraphLine::Index { id, entries, open } => {
                nodes.insert(id, graph.add_node(id));
                found.indices.push(Index { id, entries, open, reachable: false, in_cycle: false });
            }
            GraphLine::Edge { from, to, name, home, granted } => {
                found.edges.push(Edge { from, to, name, home, granted, in_cycle: false })
            }
        }
    }
    // The store may have changed while it was listed.
    found.edges.retain(|edge| nodes.contains_key(&edge.from) && nodes.contains_key(&edge.to));
    graph.extend_with_edges(found.edges.iter().map(|edge| (nodes[&edge.from], nodes[&edge.to])));
    let reach = |start: u64| -> HashSet<u64> {
        let mut search = nodes.get(&start).map(|&start| Bfs::new(&graph, start));
        std::iter::from_fn(|| search.as_mut()?.next(&graph)).map(|node| graph[node]).collect()
    };
    let components = kosaraju_scc(&graph).into_iter().enumerate();
    let component: HashMap<_, _> = components
        .flat_map(|(number, members)| members.into_iter().map(move |node| (node, number)))
        .collect();
    found.edges.iter_mut().for_each(|edge| {
        edge.in_cycle = component[&nodes[&edge.from]] == component[&nodes[&edge.to]]
    });
    let (reachable, cyclic) = (
        &reach(ROOT) | &reach(EXPORTS),
        HashSet::from_iter(found.edges.iter().filter(|edge| edge.in_cycle).map(|edge| edge.from)),
    );
    for index in &mut found.indices {
        (index.reachable, index.in_cycle) =
            (reachable.contains(&index.id), cyclic.contains(&index.id));
    }
    if let Some(shown) = top.map(reach) {
        found.indices.retain(|index| shown.contains(&index.id));
        found.edges.retain(|edge| shown.contains(&edge.from));
    }
    found
}

/// Graphviz reads escapes and entities in a label.
fn label(name: &str) -> String {
    name.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
}

fn dot(graph: &Graph) -> Vec<String> {
    let mut lines = [
        "digraph granta {",
        r#"  graph [rankdir=LR, fontname=sans, fontsize=10, label="\ndashed: stub    dotted: made from a capability    red: in a cycle    grey: unreachable"];"#,
        "  node [shape=box, fontname=sans, fontsize=11];",
        "  edge [fontname=sans, fontsize=11];",
    ]
    .map(String::from)
    .to_vec();
    let cyclic = |in_cycle| if in_cycle { ", color=red3, penwidth=2" } else { "" };
    for Index { id, entries, open, reachable, in_cycle } in &graph.indices {
        let name = match *id {
            ROOT => "/".into(),
            EXPORTS => "held by other servers".into(),
            _ => format!("#{id}"),
        };
        let (state, fill) = match (reachable, open) {
            (true, _) => ("", ""),
            (false, true) => ("\\nunreachable, but open", ", style=filled, fillcolor=grey85"),
            (false, false) => ("\\nunreachable", ", style=filled, fillcolor=grey85"),
        };
        let noun = if *entries == 1 { "entry" } else { "entries" };
        lines.push(format!(
            "  {id} [label=\"{name}\\n{entries} {noun}{state}\"{fill}{}];",
            cyclic(*in_cycle)
        ));
    }
    for Edge { from, to, name, home, granted, in_cycle } in &graph.edges {
        let style = match (home, granted) {
            (true, _) => "",
            (_, true) => ", style=dotted",
            _ => ", style=dashed",
        };
        lines.push(format!(
            "  {from} -> {to} [label=\"{}\"{style}{}];",
            label(name),
            cyclic(*in_cycle)
        ));
    }
    lines.push("}".into());
    lines
}

pub async fn run(root: &Node, printer: Printer, path: Option<StorePath>) -> anyhow::Result<()> {
    let mut top = None;
    if let Some(path) = path {
        let attr = path.find(root, Follow::All).await?.attr;
        anyhow::ensure!(attr.file_type().is_dir(), "{path} is not a directory");
        top = Some(attr.qid.path);
    }
    let lines = control::lines(root, &Command::Graph).await.context("cannot read the graph")?;
    printer.show(&analyse(lines, top), dot)
}
