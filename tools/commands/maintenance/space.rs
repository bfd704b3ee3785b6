//! `granta compact` and `granta grow`.

use crate::{
    base::{output::Printer, text::size},
    client::ctl,
    session::{command::ServerCommand, operands::Operand},
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::control::{Command, parse_size};
use serde_json::json;

/// Defragment free space while the server runs
///
/// This moves data so that free space is in large pieces, and new files are not scattered. `granta
/// map` shows whether it is needed.
#[derive(clap::Args)]
pub(crate) struct Compact;

impl ServerCommand for Compact {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        Vec::new()
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let moved = ctl::call_and_sync(root, &Command::Compact)
            .await
            .context("cannot compact the image")?
            .moved_bytes
            .unwrap_or_default();
        printer.show(&json!({ "moved_bytes": moved }), |_| {
            vec![format!("{} of data moved", size(moved))]
        })
    }
}

/// Enlarge the image while the server runs
///
/// An image cannot be made smaller again.
#[derive(clap::Args)]
pub(crate) struct Grow {
    /// The new total size, such as 200G
    #[arg(value_parser = parse_size)]
    size: u64,
}

impl ServerCommand for Grow {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        Vec::new()
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        ctl::call_and_sync(root, &Command::Grow { size_bytes: self.size })
            .await
            .context("cannot grow the image")?;
        printer.confirm(&json!({ "size_bytes": self.size }))
    }
}
