//! `granta mkdir`.

use crate::{
    base::output::Printer,
    client::{files::make_directories, path::StorePath},
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use granta_client::Node;
use serde_json::json;

/// Create directories
#[derive(clap::Args)]
pub(crate) struct Mkdir {
    /// The directories to create in the store
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<StorePath>,
    /// Create missing parent directories too, and do not fail if the directory exists
    #[arg(short)]
    parents: bool,
}

impl ServerCommand for Mkdir {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        let need = if self.parents { Need::DirectoryOrMissing } else { Need::New(Kind::Directory) };
        self.paths.iter_mut().map(|path| (path, need)).collect()
    }

    fn changed_paths(&self) -> &[StorePath] {
        &self.paths
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        make_directories(root, &self.paths, self.parents).await?;
        printer.confirm(
            &json!({ "paths": Vec::from_iter(self.paths.iter().map(StorePath::to_string)) }),
        )
    }
}
