//! `granta graph`: prints the store's directories, and the entries that link them, in Graphviz's
//! DOT language.
//!
//! The server calls a directory an index and a directory entry an edge, and the JSON output uses
//! those words.

use crate::{
    base::{output::Printer, text::counted},
    client::{
        ctl,
        graph::{DirectoryGraph, EXPORTS, Edge, Index, ROOT, analyse},
        path::{Follow, StorePath},
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::control::Command;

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
