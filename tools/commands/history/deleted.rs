//! `granta deleted`.

use crate::{
    base::{
        output::{Printer, warn, with_spinner},
        text::{counted, escape, size},
    },
    client::{
        ctl,
        line::Line,
        path::{StorePath, resolve_directory},
        time,
    },
    session::{
        command::ServerCommand,
        operands::{Need, Operand},
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{
    past::{Deletion, Deletions},
    path::Path,
};
use std::{ffi::OsString, os::unix::ffi::OsStringExt};

/// List what has been deleted below a directory
///
/// Each line gives the time of the deletion, the size and the path, oldest first. A deleted tree is
/// one line. Pass a path to `granta undelete` to get it back.
#[derive(clap::Args)]
pub(crate) struct Deleted {
    /// A directory in the store, which may itself have been deleted
    #[arg(default_value = ".")]
    path: StorePath,
    /// List only the names that match this shell pattern, such as '*.c', and look inside deleted
    /// trees too; a pattern with a slash is matched against the path below PATH
    #[arg(long, value_name = "GLOB")]
    name: Option<String>,
    /// List only what has been deleted since a time such as 'yesterday 9:00', an age such as 10m, or
    /// a snapshot
    #[arg(long, value_name = "WHEN")]
    since: Option<OsString>,
}

impl ServerCommand for Deleted {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::PastOrPresent)]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let found = with_spinner("searching history", self.search(root)).await;
        let found =
            found.with_context(|| format!("cannot list what was deleted in {}", self.path))?;
        printer.show(&found.deleted, |deleted| deleted.iter().map(line).collect())?;
        if found.omitted > 0 {
            let omitted = counted(found.omitted, "older deletion");
            warn(format_args!("left out {omitted}; use --name, or give a directory further down"));
        }
        if found.unreadable > 0 {
            let unreadable = counted(found.unreadable, "directory");
            warn(format_args!("did not search {unreadable} that you may not list"));
        }
        Ok(())
    }
}

impl Deleted {
    /// Asks each member of the cluster that has a part of the tree. The paths that it returns start
    /// at the root.
    async fn search(&self, root: &Node) -> anyhow::Result<Deletions> {
        let since = match self.since.clone() {
            Some(since) => Some(time::snapshot_or_time(root, since.into_vec()).await?),
            None => None,
        };
        let top = StorePath::parse(&resolve_directory(root, &self.path).await?);
        let (mut all, mut pending) = (Deletions::default(), vec![StorePath::default()]);
        while let Some(part) = pending.pop() {
            let line = Line::<Deletions>::new([top.join_path(&part).to_bytes()]);
            let line = line.option("name", self.name.as_ref()).option("since", since.as_ref());
            let found = ctl::call(root, &line).await?;
            let below = |path: &Path| part.join_path(&StorePath::parse(&path.to_bytes()));
            pending.extend(found.remote.iter().map(below));
            (all.omitted, all.unreadable) =
                (all.omitted + found.omitted, all.unreadable + found.unreadable);
            for mut deletion in found.deleted {
                let path = self.path.join_path(&below(&deletion.path)).to_bytes();
                deletion.path = Path::new(&path, escape(&path));
                all.deleted.push(deletion);
            }
        }
        all.deleted.sort_by(|a, b| a.deleted.cmp(&b.deleted));
        Ok(all)
    }
}

fn line(deletion: &Deletion) -> String {
    let what = if deletion.directory { "directory".into() } else { size(deletion.size) };
    format!("{}  {what:>10}  {}", deletion.deleted, deletion.path)
}
