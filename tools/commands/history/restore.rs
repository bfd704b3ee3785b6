//! `granta restore`.

use super::paths::symlink_note;
use crate::{
    base::output::{Printer, warn},
    client::{
        ctl,
        line::{Line, Versions},
        path::{StorePath, resolve_existing_part},
        time,
    },
    session::{
        command::ServerCommand,
        operands::{Need, Operand},
    },
};
use anyhow::{Context, ensure};
use granta_client::Node;
use granta_wire::control::Command;
use serde_json::json;
use std::{ffi::OsString, os::unix::ffi::OsStringExt};

/// Put a file or directory tree back as it was at an earlier time
///
/// The change is atomic, and copies no data. What it replaces goes into history, so a restore can
/// itself be undone.
#[derive(clap::Args)]
pub(crate) struct Restore {
    /// A path in the store, which may have been deleted
    path: StorePath,
    /// A time such as 'yesterday 9:00', an age such as 10m, or a snapshot's name [default: just
    /// before its last change]
    #[arg(long, value_name = "WHEN")]
    at: Option<OsString>,
}

impl ServerCommand for Restore {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::PastOrPresent)]
    }

    fn changed_paths(&self) -> &[StorePath] {
        std::slice::from_ref(&self.path)
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let (path, at) = (&self.path, self.at);
        let restored = async {
            let path = resolve_existing_part(root, path).await?;
            let when = match at {
                Some(at) => time::snapshot_or_time(root, at.into_vec()).await?,
                None => previous_version(root, &path).await?.into(),
            };
            ctl::call_and_sync(root, &Command::Restore { path, when }).await
        };
        let instant = restored
            .await
            .with_context(|| format!("cannot restore {path}"))?
            .instant
            .unwrap_or_default();
        symlink_note(root, path).await.iter().for_each(warn);
        printer.show(&json!({ "instant": instant }), |_| {
            vec![format!("restored {path} as it was at {instant}")]
        })
    }
}

/// A time from just before the last change to `path`.
async fn previous_version(root: &Node, path: &[u8]) -> anyhow::Result<String> {
    ensure!(path != b"/", "the root has no list of versions; give a time with --at");
    let line = Line::<Versions>::new([path.into()]);
    let previous = ctl::call(root, &line).await?.versions.pop();
    Ok(previous.context("history has no earlier version of it")?.time)
}
