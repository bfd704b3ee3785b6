//! `granta move`.

use crate::{
    base::output::Printer,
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
use granta_client::Node;
use granta_wire::control::Command;
use serde_json::json;

/// Move a directory tree to another server in the cluster, while it is in use
///
/// The tree keeps its path; only the server that stores it changes. To rename a file, use mv on a
/// mount.
#[derive(clap::Args)]
pub(crate) struct Move {
    /// A directory in the store
    path: StorePath,
    /// The name of the server to move it to, as `granta cluster` lists it
    #[arg(value_name = "SERVER")]
    to: String,
}

impl ServerCommand for Move {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Directory))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let Self { path, to } = self;
        let command = Command::Move {
            path: path.find(root, Follow::All).await?.path.to_bytes(),
            server: to.clone().into(),
        };
        ctl::call_and_sync(root, &command)
            .await
            .with_context(|| format!("cannot move {path} to {to}"))?;
        printer.confirm(&json!({ "path": path.to_string(), "server": to }))
    }
}
