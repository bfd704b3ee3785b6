//! `granta paranoia`.

use crate::{
    base::{
        output::{Printer, warn},
        text::counted,
    },
    client::{
        ctl,
        path::{Follow, StorePath},
        status,
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::{Context, ensure};
use granta_client::Node;
use granta_wire::{
    control::{Command, DIRECTORY},
    report::ReplicaState,
};

/// Show or set how many replicas must have a file on disk before closing it returns
///
/// This number is a directory's paranoia factor, and applies to every file below it. With 0, the
/// default, close does not wait for the disk. With 2, it waits for two replicas (the image and a
/// mirror), and reports an error if there are fewer.
#[derive(clap::Args)]
pub(crate) struct Paranoia {
    /// A directory in the store
    path: StorePath,
    /// A number of replicas, or `inherit` to follow the parent directory; omit it to show the
    /// setting
    #[arg(value_parser = parse_factor)]
    factor: Option<Factor>,
}

/// A number of replicas, or `None` to use the parent directory's.
#[derive(Clone, Copy)]
struct Factor(Option<u8>);

fn parse_factor(text: &str) -> anyhow::Result<Factor> {
    let most = granta_store::mirror::REPLICAS_MAX;
    let number = text.parse().ok().filter(|&factor| usize::from(factor) <= most);
    ensure!(number.is_some() || text == "inherit", "give a number from 0 to {most}, or `inherit`");
    Ok(Factor(number))
}

impl ServerCommand for Paranoia {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Directory))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let Self { path, factor } = self;
        let found = path.find(root, Follow::All).await?;
        if let Some(Factor(factor)) = factor {
            let sent = ctl::call_and_sync(
                root,
                &Command::Paranoia { path: found.path.to_bytes(), factor },
            )
            .await;
            sent.with_context(|| format!("cannot set the paranoia factor of {path}"))?;
            // If the status cannot be read, as with a capability for only part of the store, give
            // no warning.
            let replicas = status::read(root).await.map_or(usize::MAX, |full| {
                full.status
                    .replicas
                    .iter()
                    .filter(|replica| replica.state == ReplicaState::Current)
                    .count()
            });
            if factor.is_some_and(|factor| usize::from(factor) > replicas) {
                warn(format_args!(
                    "the store has only {}, so closing a written file below {path} will report \
                     an error; add a mirror with `granta mirror add`",
                    counted(replicas, "current replica")
                ));
            }
            return printer
                .confirm(&serde_json::json!({ "path": path.to_string(), "paranoia": factor }));
        }
        let text = found
            .node
            .read_file([DIRECTORY, b"/paranoia"].concat())
            .await
            .with_context(|| path.to_string())?;
        let factor: u8 = serde_json::from_slice(&text)?;
        printer.show(&serde_json::json!({ "paranoia": factor }), |_| vec![factor.to_string()])
    }
}
