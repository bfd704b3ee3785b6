//! Snapshots, versions, restores and clones, and what decides how much history a file has.

use crate::{
    control::{ask, send},
    path::{Follow, StorePath},
    print::{Printer, size},
};
use anyhow::{Context, ensure};
use clap::Subcommand;
use granta_client::Node;
use granta_wire::{
    control::{Class, Command, DIRECTORY, Keep},
    report::Version,
    when,
};
use serde_json::json;
use std::{ffi::OsString, os::unix::ffi::OsStringExt};

#[derive(Subcommand)]
pub enum Snapshot {
    /// Name the present instant, and keep it until it is deleted
    Create {
        /// [default: the time]
        name: Option<OsString>,
        /// In a cluster, make it on this server only
        #[arg(long)]
        local: bool,
    },
    /// List the snapshots (the default)
    List,
    /// Delete a snapshot, and free what only it kept
    Delete {
        name: OsString,
        /// In a cluster, delete it on this server only
        #[arg(long)]
        local: bool,
    },
}

pub async fn snapshot(
    root: &Node,
    printer: Printer,
    action: Option<Snapshot>,
) -> anyhow::Result<()> {
    match action.unwrap_or(Snapshot::List) {
        Snapshot::Create { name, local } => {
            let sent = send(
                root,
                &Command::SnapshotCreate { name: name.map(OsString::into_vec), is_local: local },
            )
            .await;
            let made =
                sent.context("cannot make the snapshot")?.snapshots.and_then(|mut made| made.pop());
            printer
                .show(&made.context("the server made no snapshot")?, |made| vec![made.name.clone()])
        }
        Snapshot::Delete { name, local } => {
            let context = format!("cannot delete snapshot {}", name.display());
            send(root, &Command::SnapshotDelete { name: name.into_vec(), is_local: local })
                .await
                .map(drop)
                .context(context)
        }
        Snapshot::List => {
            let snapshots = ask(root, &Command::SnapshotList).await?.snapshots.unwrap_or_default();
            printer.show(&snapshots, |all| {
                all.iter().map(|one| format!("{}  {}", one.time, one.name)).collect()
            })
        }
    }
}

/// A date or a time of day is meant in our zone, not the server's. An age is left to its clock.
fn for_server(time: &[u8]) -> Vec<u8> {
    match when::parse(time, &jiff::ZonedDateTime::now()) {
        Ok(parsed) if time.iter().any(|byte| b":-".contains(byte)) => {
            when::name(when::nanos(parsed)).into()
        }
        _ => time.to_vec(),
    }
}

/// An exact name for a time, in a directory. The user is told which instant it gives, unless it is that very time.
pub async fn instant(directory: &Node, time: &[u8]) -> anyhow::Result<Vec<u8>> {
    let asked = for_server(time);
    let outcome = ask(directory, &Command::Instant { when: asked.clone() }).await?;
    let instant = outcome.instant.unwrap_or_default();
    if instant.as_bytes() != asked {
        eprintln!("granta: using the nearest earlier instant, {instant}");
    }
    // Other servers have other instants.
    Ok(outcome.time.unwrap_or(instant).into())
}

async fn is_snapshot(root: &Node, name: &[u8]) -> anyhow::Result<bool> {
    let snapshots = ask(root, &Command::SnapshotList).await?.snapshots.unwrap_or_default();
    Ok(snapshots.iter().any(|snapshot| snapshot.name == crate::print::escape(name)))
}

/// A path whose last name need not exist any more.
async fn remembered(root: &Node, path: &StorePath) -> anyhow::Result<Vec<u8>> {
    let Some((parent, name)) = path.split() else { return Ok(path.to_bytes()) };
    let found = parent
        .find(root, Follow::All)
        .await
        .with_context(|| format!("cannot reach {path}; if {parent} is gone, restore that"))?;
    Ok(found.path.join(name).to_bytes())
}

pub async fn log(root: &Node, printer: Printer, path: &StorePath) -> anyhow::Result<()> {
    ensure!(
        path.split().is_some(),
        "/ has no name, and so no versions; see it in /.granta/at/WHEN"
    );
    let asked = ask(root, &Command::Log { path: remembered(root, path).await? }).await;
    let versions = asked
        .with_context(|| format!("cannot list the versions of {path}"))?
        .versions
        .unwrap_or_default();
    printer.show(&versions, |versions| log_lines(versions))
}

fn log_lines(versions: &[Version]) -> Vec<String> {
    let mut lines = Vec::new();
    for (place, version) in versions.iter().enumerate() {
        let what = if version.directory { "directory".into() } else { size(version.size) };
        lines.push(format!(
            "{}  {what:>10}{}",
            version.time,
            if version.current { "  current" } else { "" }
        ));
        let next = versions.get(place + 1);
        if let Some(unlinked) = &version.unlinked
            && next.is_none_or(|next| next.time > *unlinked)
        {
            lines.push(format!("{unlinked}  {:>10}", "deleted"));
        }
    }
    lines
}

pub async fn restore(
    root: &Node,
    printer: Printer,
    path: &StorePath,
    at: OsString,
) -> anyhow::Result<()> {
    let restored = async {
        let at = at.into_vec();
        let when = if is_snapshot(root, &at).await? { at } else { for_server(&at) };
        send(root, &Command::Restore { path: remembered(root, path).await?, when }).await
    };
    let instant = restored
        .await
        .with_context(|| format!("cannot restore {path}"))?
        .instant
        .unwrap_or_default();
    printer.show(&json!({ "instant": instant }), |_| {
        vec![format!("restored {path} as it was at {instant}")]
    })
}

pub async fn clone(
    root: &Node,
    from: &StorePath,
    at: Option<OsString>,
    path: &StorePath,
) -> anyhow::Result<()> {
    let cloned = async {
        let source = match at.map(OsString::into_vec) {
            Some(at) => {
                let way: &[u8] = if is_snapshot(root, &at).await? { b"snap" } else { b"at" };
                StorePath::default().join(DIRECTORY).join(way).join(&at).join_path(from)
            }
            None => from.clone(),
        };
        let from = source.find(root, Follow::Stubs).await?.path.to_bytes();
        let (parent, name) = path.find_parent(root).await?;
        send(root, &Command::Clone { from, path: parent.path.join(name).to_bytes() }).await
    };
    cloned.await.map(drop).with_context(|| format!("cannot clone {from} as {path}"))
}

pub async fn class(
    root: &Node,
    printer: Printer,
    path: &StorePath,
    class: Option<Class>,
) -> anyhow::Result<()> {
    let command =
        Command::Class { path: path.find(root, Follow::All).await?.path.to_bytes(), class };
    if class.is_some() {
        return send(root, &command)
            .await
            .map(drop)
            .with_context(|| format!("cannot set the class of {path}"));
    }
    let class = ask(root, &command).await?.class.context("the server named no class")?;
    printer.show(&json!({ "class": class }), |_| vec![class.name().into()])
}

pub async fn keep(
    root: &Node,
    printer: Printer,
    path: &StorePath,
    count: Option<Keep>,
) -> anyhow::Result<()> {
    let command = Command::Keep { path: remembered(root, path).await?, count };
    if count.is_some() {
        return send(root, &command)
            .await
            .map(drop)
            .with_context(|| format!("cannot set the keep of {path}"));
    }
    let keep =
        ask(root, &command).await.with_context(|| path.to_string())?.keep.unwrap_or_default();
    printer.show(&json!({ "keep": keep }), |_| vec![keep.to_string()])
}

pub async fn purge(root: &Node, printer: Printer, path: &StorePath) -> anyhow::Result<()> {
    let sent = send(root, &Command::Purge { path: remembered(root, path).await? }).await;
    let purge = sent.with_context(|| format!("cannot purge {path}"))?.purge.unwrap_or_default();
    printer.show(&purge, |purge| {
        let summary = match purge.files {
            0 => format!("history has no file {path}; free space has been wiped"),
            files => format!("purged the history of {files} file(s) named {path}"),
        };
        [summary].into_iter().chain(purge.notes.iter().cloned()).collect()
    })
}
