//! `granta cat`.

use crate::{
    base::output::Printer,
    client::{
        files::copy_to,
        path::{Follow, StorePath},
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::{Context, ensure};
use granta_client::Node;
use granta_wire::open_flag;
use rustix::fs::FileType;

/// Print a file's contents
#[derive(clap::Args)]
pub(crate) struct Cat {
    /// A file in the store
    path: StorePath,
}

impl ServerCommand for Cat {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::File))]
    }

    async fn run(self, root: &Node, _: Printer) -> anyhow::Result<()> {
        let path = &self.path;
        let found = path.find(root, Follow::All).await?;
        ensure!(
            found.attr.file_type() != FileType::Directory,
            "{path}: Is a directory; try `granta ls`"
        );
        let file = found.node.open(open_flag::READ).await.with_context(|| path.to_string())?;
        let copied = copy_to(&file, found.attr.stat.size, &mut std::io::stdout().lock()).await;
        copied.map(drop).with_context(|| path.to_string())
    }
}
