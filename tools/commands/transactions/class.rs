//! `granta class`.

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
use granta_wire::control::{self, Command};
use serde_json::json;

/// Show or set a file's class: normal, special (atomic writes), immutable or scratch
///
/// Set on a directory, the class applies to whatever is created in it from then on.
///
/// normal: an ordinary POSIX file.
///
/// special: all writes from open to close or fsync appear together or not at all, even after a
/// crash.
///
/// immutable: the file appears whole when it is first closed, and can never be changed.
///
/// scratch: the file has no automatic history, which suits build output and caches.
#[derive(clap::Args)]
pub(crate) struct Class {
    /// A file or directory in the store
    path: StorePath,
    /// normal, special, immutable or scratch; omit it to show the class
    #[arg(value_parser = control::Class::parse)]
    class: Option<control::Class>,
}

impl ServerCommand for Class {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Any))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let Self { path, class } = self;
        let command =
            Command::Class { path: path.find(root, Follow::All).await?.path.to_bytes(), class };
        if class.is_some() {
            ctl::call_and_sync(root, &command)
                .await
                .with_context(|| format!("cannot set the class of {path}"))?;
            return printer.confirm(&json!({ "path": path.to_string(), "class": class }));
        }
        let class =
            ctl::call(root, &command).await?.class.context("the server's reply has no class")?;
        printer.show(&json!({ "class": class }), |_| vec![class.name().into()])
    }
}
