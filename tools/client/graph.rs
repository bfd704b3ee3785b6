//! The store's directories and the entries that link them, with their cycles and their garbage.
//!
//! The server calls a directory an index, and a directory entry an edge.

use foldhash::{HashMap, HashSet};
use granta_wire::report::GraphLine;
use petgraph::{algo::kosaraju_scc, graph::DiGraph, visit::Bfs};
use serde::Serialize;

pub(crate) const ROOT: u64 = granta_store::ObjectId::ROOT.0;
/// A hidden directory that holds whatever other members of the cluster link to. Like the root, it
/// keeps its contents alive.
pub(crate) const EXPORTS: u64 = granta_store::ObjectId::EXPORTS.0;

/// A directory.
#[derive(Serialize)]
pub(crate) struct Index {
    pub id: u64,
    pub entries: u64,
    /// Whether a client has it open, which keeps it alive even if it is unreachable.
    pub open: bool,
    pub reachable: bool,
    pub in_cycle: bool,
}

/// An entry called `name` in the directory `from`, which leads to the directory `to`.
#[derive(Serialize)]
pub(crate) struct Edge {
    pub from: u64,
    pub to: u64,
    pub name: String,
    /// Whether `to` appears as a directory here. Otherwise the entry is a stub, shown as a symlink.
    pub home: bool,
    /// Whether the entry was made from a capability.
    pub granted: bool,
    pub in_cycle: bool,
}

#[derive(Default, Serialize)]
pub(crate) struct DirectoryGraph {
    pub indices: Vec<Index>,
    pub edges: Vec<Edge>,
}

/// Builds the graph, and marks what is reachable and what is in a cycle. With `top`, keeps only
/// what that directory reaches.
pub(crate) fn analyse(lines: Vec<GraphLine>, top: Option<u64>) -> DirectoryGraph {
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
