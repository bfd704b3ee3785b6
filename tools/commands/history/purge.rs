//! `granta purge`.

use super::paths::symlink_note;
use crate::{
    base::{output::Printer, text::counted},
    client::{
        ctl,
        path::{StorePath, resolve_existing_part},
    },
    session::{
        command::ServerCommand,
        operands::{Need, Operand},
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{control::Command, report};
use std::collections::BTreeSet;

/// Permanently erase all past versions of a file, such as a leaked secret
///
/// This removes them from history and overwrites their bytes in the image. It cannot be undone. The
/// file's current contents stay, so delete the file first. If a snapshot, a clone or another name
/// still holds the data, the purge fails and says which.
#[derive(clap::Args)]
pub(crate) struct Purge {
    /// A file in the store, which may have been deleted
    path: StorePath,
}

impl ServerCommand for Purge {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::PastOrPresent)]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let path = &self.path;
        let mut purge = report::Purge::default();
        for past_path in paths_to_purge(root, path).await? {
            let sent = ctl::call_and_sync(root, &Command::Purge { path: past_path }).await;
            let done =
                sent.with_context(|| format!("cannot purge {path}"))?.purge.unwrap_or_default();
            purge.files += done.files;
            purge.notes.extend(done.notes);
        }
        purge.notes.extend(symlink_note(root, path).await);
        printer.show(&purge, |purge| {
            let summary = match purge.files {
                0 => format!("there is no file {path} in history; all free space has been wiped"),
                files => format!("purged the history of {} named {path}", counted(files, "file")),
            };
            [summary].into_iter().chain(purge.notes.iter().cloned()).collect()
        })
    }
}

/// The paths to purge in order to erase every file that `path` has ever named.
///
/// Usually there is one. But suppose that `/a` was a directory and is now a symlink to `/b`. Then
/// `/a/f` has named both the old `/a/f` and `/b/f`, and both must be purged.
async fn paths_to_purge(root: &Node, path: &StorePath) -> anyhow::Result<Vec<Vec<u8>>> {
    let (literal, followed) = (path.to_bytes(), resolve_existing_part(root, path).await?);
    if literal == followed {
        return Ok(vec![literal]);
    }
    let files = async |path: &Vec<u8>| {
        let log = ctl::call(root, &Command::Log { path: path.clone() }).await.ok();
        let versions = log.and_then(|log| log.versions).unwrap_or_default().into_iter();
        BTreeSet::from_iter(versions.filter(|one| !one.directory).map(|one| one.object))
    };
    Ok(match (files(&literal).await, files(&followed).await) {
        (own, _) if own.is_empty() => vec![followed],
        (own, others) if others.is_subset(&own) => vec![literal],
        _ => vec![literal, followed],
    })
}
