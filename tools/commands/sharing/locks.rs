//! `granta locks`.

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
use granta_wire::{control::Command, report::Lock};

/// List the file locks that clients hold, or break those on one file
///
/// Each line gives the lock's mode, the file and the client. "enforced" marks a lock taken by
/// `granta mount --locks`, which no client can ignore. The others are advisory locks, from fcntl or
/// flock.
#[derive(clap::Args)]
pub(crate) struct Locks {
    /// Break every lock on this file; the programs that held them then get errors
    #[arg(long = "break", value_name = "PATH")]
    break_path: Option<StorePath>,
}

impl ServerCommand for Locks {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        self.break_path.iter_mut().map(|path| (path, Need::Existing(Kind::Any))).collect()
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        if let Some(path) = self.break_path {
            let command =
                Command::Unlock { path: path.find(root, Follow::All).await?.path.to_bytes() };
            ctl::call(root, &command)
                .await
                .with_context(|| format!("cannot break the locks on {path}"))?;
            return printer.confirm(&serde_json::json!({ "path": path.to_string() }));
        }
        let line = |lock: &Lock| {
            let last = lock.last.map_or("the end".into(), |last| last.to_string());
            let extent = lock.process.map_or("enforced".into(), |process| {
                format!("process {process}, bytes {} to {last}", lock.start)
            });
            format!("{:<7} {}  {} ({extent})", lock.mode, lock.path, lock.peer)
        };
        let locks = ctl::call(root, &Command::Locks)
            .await
            .context("cannot list the locks")?
            .locks
            .unwrap_or_default();
        printer.show(&locks, |locks| locks.iter().map(line).collect())
    }
}
