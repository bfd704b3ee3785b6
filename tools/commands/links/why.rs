//! `granta why`.

use crate::{
    base::{output::Printer, text::counted},
    client::path::{Follow, StorePath},
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{control::DIRECTORY, report};
use rustix::fs::FileType;

/// List all the names that keep a file or directory alive
///
/// A file or directory is freed only when none of its names can be reached from the root. "(home)"
/// marks the one name under which a directory appears as a directory.
#[derive(clap::Args)]
pub(crate) struct Why {
    /// Any one of its names
    path: StorePath,
}

impl ServerCommand for Why {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Any))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let path = &self.path;
        let found = path.find(root, Follow::Stubs).await?;
        // `.granta/why/NAME` describes the entry NAME, and `.granta/why/.granta` the directory
        // itself.
        let (directory, name) = match found.attr.file_type() {
            FileType::Directory => (found, DIRECTORY),
            _ => path.find_parent(root).await?,
        };
        let text = directory
            .node
            .read_file([DIRECTORY, b"/why/", name].concat())
            .await
            .with_context(|| path.to_string())?;
        printer.show(&serde_json::from_slice::<report::Why>(&text)?, |why| {
            let root = if why.is_root { "is the root, which is always kept, and " } else { "" };
            let noun = if why.is_root { "other name" } else { "name" };
            let heading =
                format!("object {} {root}has {}", why.object, counted(why.edge_count, noun));
            let edges = why
                .edges
                .iter()
                .map(|edge| format!("  {}{}", edge.path, if edge.home { " (home)" } else { "" }));
            [heading].into_iter().chain(edges).collect()
        })
    }
}
