//! `granta mirror`.

use crate::{
    base::output::{Printer, warn},
    client::{ctl, status},
    session::{command::ServerCommand, connection::Session, operands::Operand},
};
use anyhow::ensure;
use granta_client::Node;
use granta_wire::{control::Command, pair::REPLICA_PREFIX, report::ReplicaState};
use std::{os::unix::ffi::OsStringExt, path::PathBuf};

/// List, add, remove and resynchronise mirrors of the image
///
/// A mirror is a complete copy of the image, normally on another disk, that the server keeps up to
/// date. The image and its mirrors are all called replicas. Damage in one is repaired from another.
/// A standby, which `fsd --standby` runs on another machine, is listed as standby:HOST:PORT.
#[derive(clap::Args)]
pub(crate) struct Mirror {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the replicas and their states (the default)
    #[command(alias = "list")]
    Show,
    /// Create a mirror, or add back an out-of-date one, and copy the store to it
    ///
    /// This does not change fsd's settings. Also give fsd --mirror IMAGE when you next start it.
    Add {
        /// The mirror's file or block device, on the server's machine
        image: PathBuf,
    },
    /// Stop writing to a replica
    Remove {
        /// The replica's path, on the server's machine, or standby:HOST:PORT
        image: PathBuf,
    },
    /// Bring a failed replica up to date, or recreate its file
    Sync {
        /// The replica's path, on the server's machine [default: every replica that is not up to
        /// date]
        image: Option<PathBuf>,
    },
}

impl ServerCommand for Mirror {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        Vec::new()
    }

    async fn check_local_paths(&self, session: &Session) -> anyhow::Result<()> {
        match &self.action {
            Some(Action::Add { image }) => session.check_replica(image).await,
            _ => Ok(()),
        }
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let absolute = |image: PathBuf| {
            let is_standby = image.to_string_lossy().starts_with(REPLICA_PREFIX);
            let name = if is_standby { Ok(image) } else { std::path::absolute(image) };
            name.map(|name| name.into_os_string().into_vec())
        };
        let commands = match self.action {
            None | Some(Action::Show) => vec![],
            Some(Action::Add { image }) => vec![Command::MirrorAdd { image: absolute(image)? }],
            Some(Action::Remove { image }) => {
                vec![Command::MirrorRemove { image: absolute(image)? }]
            }
            Some(Action::Sync { image: Some(image) }) => {
                vec![Command::MirrorSync { image: absolute(image)? }]
            }
            Some(Action::Sync { image: None }) => {
                let stale = status::read(root)
                    .await?
                    .status
                    .replicas
                    .into_iter()
                    .filter(|replica| replica.state != ReplicaState::Current);
                stale.map(|replica| Command::MirrorSync { image: replica.image.into() }).collect()
            }
        };
        // Go on after a failure, so that one unreachable replica does not stop the others from
        // being brought up to date.
        let mut failures = Vec::new();
        for command in commands {
            match ctl::call_and_sync(root, &command)
                .await
                .map(|outcome| outcome.scrub.unwrap_or_default())
            {
                Ok(scrub) if scrub.lost_blocks == 0 => {}
                Ok(scrub) => failures.push(format!(
                    "some blocks have no good copy, and could not be mirrored; restore or delete \
                     these files: {}",
                    scrub.losses.join("; ")
                )),
                Err(error) => failures.push(format!("{error:#}")),
            }
        }
        ensure!(failures.is_empty(), "{}", failures.join("; "));
        let full = status::read(root).await?;
        status::missing_mirrors_line(&full).into_iter().for_each(warn);
        printer.show(&full.status.replicas, |_| status::replica_lines(&full.status).collect())
    }
}
