//! `granta graph`: prints the store's directories, and the entries that link them, in Graphviz's
//! DOT language.
//!
//! The server calls a directory an index and a directory entry an edge, and the JSON output uses
//! those words.

use crate::{
    base::{output::Printer, text::counted},
    client::{
        ctl,
        path::{Follow, StorePath},
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::Context;
use foldhash::{HashMap, HashSet};
use granta_client::Node;
use granta_wire::{control::Command, report::GraphLine};
use petgraph::{algo::kosaraju_scc, graph::DiGraph, visit::Bfs};
use serde::Serialize;

const ROOT: u64 = granta_store::ObjectId::ROOT.0;
/// A hidden directory that holds whatever other members of the cluster link to. Like the root, it
/// keeps its contents alive.
const EXPORTS: u64 = granta_store::ObjectId::EXPORTS.0;

/// Print the directories and the links between them, as a graph for Graphviz
///
/// The output is in the DOT language. Cycles are red. Directories that can no longer be reached
/// from the root are grey; the garbage collector will free them.
#[derive(clap::Args)]
pub(crate) struct Graph {
    /// Show only what can be reached from this directory [default: everything]
    path: Option<StorePath>,
}

impl ServerCommand for Graph {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        self.path.iter_mut().map(|path| (path, Need::Existing(Kind::Directory))).collect()
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let mut top = None;
        if let Some(path) = self.path {
            let attr = path.find(root, Follow::All).await?.attr;
            anyhow::ensure!(attr.file_type().is_dir(), "{path} is not a directory");
            top = Some(attr.qid.path);
        }
        let lines =
            ctl::call_for_lines(root, &Command::Graph).await.context("cannot read the graph")?;
        printer.show(&analyse(lines, top), dot)
    }
}

/// A directory.
#[derive(Serialize)]
struct Index {
    id: u64,
    entries: u64,
    /// Whether a client has it open, which keeps it alive even if it is unreachable.
    open: bool,
    reachable: bool,
    in_cycle: bool,
}

/// An entry called `name` in the directory `from`, which leads to the directory `to`.
#[derive(Serialize)]
struct Edge {
    from: u64,
    to: u64,
    name: String,
    /// Whether `to` appears as a directory here. Otherwise the entry is a stub, shown as a symlink.
    home: bool,
    /// Whether the entry was made from a capability.
    granted: bool,
    in_cycle: bool,
}

#[derive(Default, Serialize)]
struct DirectoryGraph {
    indices: Vec<Index>,
    edges: Vec<Edge>,
}

/// Builds the graph, and marks what is reachable and what is in a cycle. With `top`, keeps only
/// what that directory reaches.
fn analyse(lines: Vec<GraphLine>, top: Option<u64>) -> DirectoryGraph {
    let (mut found, mut graph, mut nodes) =
        (DirectoryGraph::default(), DiGraph::<u64, ()>::new(), HashMap::default());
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
    // The listing is not atomic, so an edge may name a directory that it missed.
    found.edges.retain(|edge| nodes.contains_key(&edge.from) && nodes.contains_key(&edge.to));
    graph.extend_with_edges(found.edges.iter().map(|edge| (nodes[&edge.from], nodes[&edge.to])));
    let reach = |start: u64| -> HashSet<u64> {
        let mut search = nodes.get(&start).map(|&start| Bfs::new(&graph, start));
        std::iter::from_fn(|| search.as_mut()?.next(&graph)).map(|node| graph[node]).collect()
    };
    // An edge is in a cycle exactly if both its ends are in one strongly connected component.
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

/// Escapes a name for use in a label, where Graphviz interprets backslashes and HTML entities.
fn label(name: &str) -> String {
    name.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
}

fn dot(graph: &DirectoryGraph) -> Vec<String> {
    let mut lines = [
        "digraph granta {",
        r#"  graph [rankdir=LR, fontname=sans, fontsize=10, label="\ndashed: extra name (stub)    dotted: made from a capability    red: in a cycle    grey: unreachable"];"#,
        "  node [shape=box, fontname=sans, fontsize=11];",
        "  edge [fontname=sans, fontsize=11];",
    ]
    .map(String::from)
    .to_vec();
    let cyclic = |in_cycle| if in_cycle { ", color=red3, penwidth=2" } else { "" };
    for Index { id, entries, open, reachable, in_cycle } in &graph.indices {
        let name = match *id {
            ROOT => "/".into(),
            EXPORTS => "linked from other servers".into(),
            _ => format!("#{id}"),
        };
        let (state, fill) = match (reachable, open) {
            (true, _) => ("", ""),
            (false, true) => ("\\nunreachable, but open", ", style=filled, fillcolor=grey85"),
            (false, false) => ("\\nunreachable", ", style=filled, fillcolor=grey85"),
        };
        let entries = counted(entries, "entry");
        lines.push(format!(
            "  {id} [label=\"{name}\\n{entries}{state}\"{fill}{}];",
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
