//! Chooses the part of the store's graph that the page draws.
//!
//! A store can have millions of directories. The picture has the garbage, the cycles and the stubs
//! first, each with the way to it, and then the top of the tree.

use super::exchange::{Answer, Root};
use crate::client::graph::{self, DirectoryGraph, EXPORTS, Edge, Index, ROOT};
use axum::Json;
use foldhash::{HashMap, HashSet};
use granta_wire::control::Command;
use serde::Serialize;

/// No more of the graph than this is read. It is enough for about 250,000 directories.
const READ_BYTES_MAX: usize = 32 << 20;
const NODES_MAX: usize = 150;
/// Ordinary directories are added only while the picture has fewer nodes than this.
const FILL_NODES_MAX: usize = 20;
const FILL_CHILDREN_MAX: usize = 8;
const LINKS_MAX: usize = 300;

/// A directory in the picture.
#[derive(Serialize)]
struct Node<'a> {
    /// Its number is text, since JavaScript cannot hold every `u64`.
    id: String,
    entries: u64,
    open: bool,
    garbage: bool,
    in_cycle: bool,
    /// The name of the entry by which it hangs in the picture. A top has none.
    name: Option<&'a str>,
    /// How many of the directories that hang from it are not drawn.
    hidden: usize,
}

/// An entry in the picture. Its ends are positions in the list of nodes.
#[derive(Serialize)]
struct Link<'a> {
    from: usize,
    to: usize,
    name: &'a str,
    home: bool,
    in_cycle: bool,
    /// Whether `to` hangs by it.
    tree: bool,
}

#[derive(Serialize)]
struct Picture<'a> {
    /// Each comes after the one that it hangs from.
    nodes: Vec<Node<'a>>,
    links: Vec<Link<'a>>,
    directories: usize,
    stubs: usize,
    in_cycles: usize,
    garbage: usize,
    /// Whether the graph was too large to read. Garbage cannot then be told from what is alive.
    partial: bool,
}

/// Trees that between them have each directory once.
#[derive(Default)]
struct Forest<'a> {
    /// Breadth first, so each comes after its parent.
    order: Vec<u64>,
    /// The edge by which each directory hangs. It is `None` for a top.
    parents: HashMap<u64, Option<&'a Edge>>,
}

impl<'a> Forest<'a> {
    /// Hangs each directory by its home if it can, and otherwise by a stub.
    fn of(graph: &'a DirectoryGraph) -> Self {
        let mut out = HashMap::<u64, Vec<&Edge>>::default();
        graph.edges.iter().for_each(|edge| out.entry(edge.from).or_default().push(edge));
        let housed = HashSet::from_iter(graph.edges.iter().filter(|e| e.home).map(|edge| edge.to));
        let mut tops = Vec::from_iter(graph.indices.iter());
        tops.retain(|index| index.id != EXPORTS || index.entries > 0);
        tops.sort_by_key(|index| {
            (![ROOT, EXPORTS].contains(&index.id), housed.contains(&index.id))
        });
        let mut forest = Self::default();
        for top in tops {
            let (mut by_homes, mut by_stubs) = (forest.order.len(), forest.order.len());
            forest.hang(top.id, None);
            while by_stubs < forest.order.len() {
                let is_home = by_homes < forest.order.len();
                let next = if is_home { &mut by_homes } else { &mut by_stubs };
                for edge in out.get(&forest.order[*next]).into_iter().flatten() {
                    if edge.home == is_home {
                        forest.hang(edge.to, Some(edge));
                    }
                }
                *next += 1;
            }
        }
        forest
    }

    fn hang(&mut self, id: u64, by: Option<&'a Edge>) {
        self.parents.entry(id).or_insert_with(|| {
            self.order.push(id);
            by
        });
    }

    fn edge(&self, id: u64) -> Option<&'a Edge> {
        self.parents.get(&id).copied().flatten()
    }

    /// Adds each of `ids` to `chosen`, with the directories above it, while there are under `most`.
    fn choose(&self, chosen: &mut HashSet<u64>, ids: impl Iterator<Item = u64>, most: usize) {
        for id in ids {
            let way = std::iter::successors(Some(id), |&id| Some(self.edge(id)?.from));
            let room = most.saturating_sub(chosen.len());
            let way = Vec::from_iter(way.take_while(|id| !chosen.contains(id)).take(room + 1));
            if way.len() <= room {
                chosen.extend(way);
            }
        }
    }
}

fn picture(graph: &DirectoryGraph, partial: bool) -> Picture<'_> {
    let forest = Forest::of(graph);
    let indices = HashMap::from_iter(graph.indices.iter().map(|index| (index.id, index)));
    let ordered = || forest.order.iter().filter_map(|id| indices.get(id).copied());
    let is_garbage = |index: &Index| !index.reachable && !partial;
    let stubs = || graph.edges.iter().filter(|edge| !edge.home);

    let mut chosen = HashSet::from_iter([ROOT]);
    let garbage = ordered().filter(|index| is_garbage(index));
    forest.choose(&mut chosen, garbage.map(|index| index.id), NODES_MAX / 3);
    let cyclic = ordered().filter(|index| index.in_cycle);
    forest.choose(&mut chosen, cyclic.map(|index| index.id), NODES_MAX * 2 / 3);
    forest.choose(
        &mut chosen,
        stubs().flat_map(|edge| [edge.from, edge.to]),
        NODES_MAX - FILL_CHILDREN_MAX,
    );
    let most = FILL_NODES_MAX.max(chosen.len() + FILL_CHILDREN_MAX);
    let (mut children, mut hidden) = (HashMap::<u64, usize>::default(), HashMap::default());
    for edge in forest.order.iter().filter_map(|&id| forest.edge(id)) {
        if chosen.contains(&edge.from) && !chosen.contains(&edge.to) {
            let drawn = children.entry(edge.from).or_default();
            if *drawn < FILL_CHILDREN_MAX && chosen.len() < most {
                *drawn += usize::from(chosen.insert(edge.to));
            } else {
                *hidden.entry(edge.from).or_default() += 1;
            }
        }
    }

    let drawn = Vec::from_iter(ordered().filter(|index| chosen.contains(&index.id)));
    let positions = HashMap::from_iter(drawn.iter().map(|index| index.id).zip(0..));
    let nodes = drawn.iter().map(|index| Node {
        id: index.id.to_string(),
        entries: index.entries,
        open: index.open,
        garbage: is_garbage(index),
        in_cycle: index.in_cycle,
        name: match index.id {
            ROOT => Some("/"),
            EXPORTS => Some("linked from other servers"),
            id => forest.edge(id).map(|edge| &edge.name[..]),
        },
        hidden: hidden.get(&index.id).copied().unwrap_or(0),
    });
    let mut links = Vec::from_iter(graph.edges.iter().filter_map(|edge| {
        let (from, to) = (*positions.get(&edge.from)?, *positions.get(&edge.to)?);
        let tree = forest.edge(edge.to).is_some_and(|own| std::ptr::eq(own, edge));
        Some(Link { from, to, name: &edge.name, home: edge.home, in_cycle: edge.in_cycle, tree })
    }));
    links.sort_by_key(|link| (!link.tree, !link.in_cycle));
    links.truncate(LINKS_MAX);
    Picture {
        nodes: nodes.collect(),
        links,
        directories: forest.order.len(),
        stubs: stubs().count(),
        in_cycles: ordered().filter(|index| index.in_cycle).count(),
        garbage: ordered().filter(|index| is_garbage(index)).count(),
        partial,
    }
}

pub(super) async fn graph(root: Root) -> Answer<serde_json::Value> {
    let text = root.start(&Command::Graph).await?.read_fully(0, READ_BYTES_MAX).await?;
    let draw = move || {
        let whole = text.iter().rposition(|&byte| byte == b'\n').unwrap_or(0);
        let lines = serde_json::Deserializer::from_slice(&text[..whole]).into_iter();
        let graph = graph::analyse(lines.collect::<Result<_, _>>()?, None);
        serde_json::to_value(picture(&graph, text.len() == READ_BYTES_MAX))
    };
    Ok(Json(tokio::task::spawn_blocking(draw).await??))
}
