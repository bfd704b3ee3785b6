//! `granta snapshot`.

use crate::{
    base::output::{Printer, warn},
    client::ctl,
    session::{command::ServerCommand, operands::Operand},
};
use anyhow::{Context, ensure};
use granta_client::Node;
use granta_wire::{control::Command, when};
use serde_json::json;
use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStringExt,
};

/// Create, list and delete snapshots
///
/// A snapshot is a named, read-only state of the whole store, kept until you delete it. Creating
/// one copies no data. In any directory, .granta/snap/NAME shows that directory as it is in the
/// snapshot.
#[derive(clap::Args)]
pub(crate) struct Snapshot {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Save the current state of the whole store under a name
    Create {
        /// The snapshot's name [default: the current time]
        name: Option<OsString>,
        /// In a cluster, create it only on this server instead of on every member
        #[arg(long)]
        local: bool,
    },
    /// List the snapshots (the default)
    List,
    /// Delete a snapshot, and free the space that nothing else needs
    Delete {
        /// The snapshot's name
        name: OsString,
        /// In a cluster, delete it only on this server instead of on every member
        #[arg(long)]
        local: bool,
    },
}

impl ServerCommand for Snapshot {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        Vec::new()
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        match self.action.unwrap_or(Action::List) {
            Action::Create { name, local } => {
                name.as_deref().map_or(Ok(()), check_snapshot_name)?;
                let sent = ctl::call_and_sync(
                    root,
                    &Command::SnapshotCreate {
                        name: name.map(OsString::into_vec),
                        is_local: local,
                    },
                )
                .await;
                let made = sent
                    .context("cannot create the snapshot")?
                    .snapshots
                    .and_then(|mut made| made.pop());
                printer.show(
                    &made.context("the server's reply does not name the new snapshot")?,
                    |made| vec![made.name.clone()],
                )
            }
            Action::Delete { name, local } => {
                let context = format!("cannot delete snapshot {}", name.display());
                let deleted = json!({ "name": name.to_string_lossy() });
                ctl::call_and_sync(
                    root,
                    &Command::SnapshotDelete { name: name.into_vec(), is_local: local },
                )
                .await
                .context(context)?;
                printer.confirm(&deleted)
            }
            Action::List => {
                let snapshots =
                    ctl::call(root, &Command::SnapshotList).await?.snapshots.unwrap_or_default();
                printer.show(&snapshots, |all| {
                    all.iter().map(|one| format!("{}  {}", one.time, one.name)).collect()
                })
            }
        }
    }
}

/// Fails unless `name` can be a file name, and warns if it also reads as an age, as `2h` does.
fn check_snapshot_name(name: &OsStr) -> anyhow::Result<()> {
    let bytes = name.as_encoded_bytes();
    ensure!(
        !matches!(bytes, b"" | b"." | b"..") && !bytes.contains(&b'/'),
        "{name:?} cannot name a snapshot: use a valid file name, with no slash"
    );
    if when::age(bytes).is_some() {
        warn(format!(
            "while this snapshot exists, --at {} will mean the snapshot and not a time",
            name.display()
        ));
    }
    Ok(())
}
