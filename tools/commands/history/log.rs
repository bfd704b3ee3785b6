//! `granta log`.

use crate::{
    base::{output::Printer, text::size},
    client::{
        ctl,
        path::{StorePath, resolve_existing_part},
    },
    session::{
        command::ServerCommand,
        operands::{Need, Operand},
    },
};
use anyhow::{Context, ensure};
use granta_client::Node;
use granta_wire::{control::Command, report::Version};

/// List the past versions of a file or directory
///
/// Each line gives a version's time and size, oldest first. Pass a time to `granta restore --at` or
/// `granta clone --at` to get that version back.
#[derive(clap::Args)]
pub(crate) struct Log {
    /// A path in the store, which may have been deleted
    path: StorePath,
}

impl ServerCommand for Log {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::PastOrPresent)]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let path = &self.path;
        ensure!(
            path.split().is_some(),
            "the root has no list of versions; to see it as it was, run `granta ls \
             /.granta/at/WHEN`"
        );
        let asked =
            ctl::call(root, &Command::Log { path: resolve_existing_part(root, path).await? }).await;
        let versions = asked
            .with_context(|| format!("cannot list the versions of {path}"))?
            .versions
            .unwrap_or_default();
        printer.show(&versions, |versions| log_lines(versions))
    }
}

/// One line for each version, and one for each time that the name was deleted.
fn log_lines(versions: &[Version]) -> Vec<String> {
    let mut lines = Vec::new();
    for (position, version) in versions.iter().enumerate() {
        let what = if version.directory { "directory".into() } else { size(version.size) };
        lines.push(format!(
            "{}  {what:>10}{}",
            version.time,
            if version.current { "  current" } else { "" }
        ));
        let next = versions.get(position + 1);
        // The name was not deleted if the next version replaced this one at that very time. If
        // several versions share one deletion, it is shown after the last of them.
        if let Some(unlinked) = &version.unlinked
            && next.is_none_or(|next| next.time != *unlinked && next.unlinked != version.unlinked)
        {
            lines.push(format!("{unlinked}  {:>10}", "deleted"));
        }
    }
    lines
}
