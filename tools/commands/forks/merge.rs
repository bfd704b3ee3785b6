//! `granta merge`.

use crate::{
    base::{
        output::{Printer, warn, with_spinner},
        text::counted,
    },
    client::{
        ctl,
        line::Line,
        path::{Follow, StorePath},
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::{Context, bail};
use granta_client::Node;
use granta_wire::changes;

/// How many conflicts the error names. Standard output has them all.
const CONFLICTS_NAMED: usize = 5;

/// Apply a fork's changes to its origin, all or none
///
/// Changes to different files combine, and so do changes to different lines of a text file.
/// Anything else is a conflict: each is listed with C, and nothing changes. The fork stays, and can
/// be changed and merged again.
#[derive(clap::Args)]
pub(crate) struct Merge {
    /// The fork
    fork: StorePath,
    /// Only show what would be merged, or what conflicts
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Settle each conflict by taking this side's version of the file
    #[arg(long, value_name = "SIDE", value_parser = ["fork", "origin"])]
    prefer: Option<String>,
}

impl ServerCommand for Merge {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.fork, Need::Existing(Kind::Directory))]
    }

    fn changed_paths(&self) -> &[StorePath] {
        std::slice::from_ref(&self.fork)
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let Self { fork, dry_run, prefer } = self;
        let line =
            Line::<changes::Merge>::new([fork.find(root, Follow::All).await?.path.to_bytes()]);
        let line = line.flag("dry-run", dry_run).option("prefer", prefer.as_ref());
        let merge = with_spinner("merging", ctl::call(root, &line))
            .await
            .with_context(|| format!("cannot merge {fork}"))?;
        let is_blocked = prefer.is_none() && !merge.conflicts.is_empty();
        printer.show(&merge, |merge| {
            let settled =
                prefer.map(|side| format!("; settled for the {side}")).unwrap_or_default();
            let conflicts = merge
                .conflicts
                .iter()
                .map(|conflict| format!("C {}: {}{settled}", conflict.path, conflict.cause));
            merge
                .changes
                .iter()
                .filter(|_| !is_blocked)
                .map(ToString::to_string)
                .chain(conflicts)
                .collect()
        })?;
        if is_blocked {
            let mut paths = Vec::from_iter(
                merge.conflicts.iter().take(CONFLICTS_NAMED).map(|conflict| &conflict.path[..]),
            );
            paths.extend((merge.conflicts.len() > CONFLICTS_NAMED).then_some("..."));
            bail!(
                "cannot merge {fork}: {} ({}). Nothing has changed; make the two sides agree there, or add --prefer fork or --prefer origin",
                counted(merge.conflicts.len(), "conflict"),
                paths.join(", ")
            );
        }
        for path in &merge.left_out {
            warn(format_args!(
                "{path} is not merged: it was made from a capability, or is on another server"
            ));
        }
        Ok(())
    }
}
