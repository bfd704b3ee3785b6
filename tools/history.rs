//! Snapshots, versions, restores and clones, and what decides how much history a file has.

use crate::{
    control::{ask, send},
    path::{Follow, StorePath},
    print::{Printer, size, warn},
};
use anyhow::{Context, ensure};
use clap::Subcommand;
use granta_client::Node;
use granta_wire::{
    Errno,
    control::{Class, Command, DIRECTORY, Keep},
    report::{Purge, Version},
    when,
};
use rustix::fs::FileType;
use serde_json::json;
use std::{
    collections::BTreeSet,
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStringExt,
};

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

fn check_snapshot_name(name: &OsStr) -> anyhow::Result<()> {
    let bytes = name.as_encoded_bytes();
    ensure!(
        !matches!(bytes, b"" | b"." | b"..") && !bytes.contains(&b'/'),
        "{name:?} cannot name a snapshot: it must be a file name, with no slash"
    );
    if when::age(bytes).is_some() {
        warn(format!(
            "while this snapshot exists, --at {} means it, and not a time",
            name.display()
        ));
    }
    Ok(())
}

pub async fn snapshot(
    root: &Node,
    printer: Printer,
    action: Option<Snapshot>,
) -> anyhow::Result<()> {
    match action.unwrap_or(Snapshot::List) {
        Snapshot::Create { name, local } => {
            name.as_deref().map_or(Ok(()), check_snapshot_name)?;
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
        Ok(parsed) if when::age(time).is_none() => when::name(when::nanos(parsed)).into(),
        _ => time.to_vec(),
    }
}

/// An exact name for a time, in a directory. The user is told which instant it gives, unless it is that very time.
pub async fn instant(directory: &Node, time: &[u8]) -> anyhow::Result<Vec<u8>> {
    let asked = for_server(time);
    let outcome = ask(directory, &Command::Instant { when: asked.clone() }).await?;
    let instant = outcome.instant.unwrap_or_default();
    if instant.as_bytes() != asked {
        warn(format!("using the nearest earlier instant, {instant}"));
    }
    // Other servers have other instants.
    Ok(outcome.time.unwrap_or(instant).into())
}

async fn is_snapshot(root: &Node, name: &[u8]) -> anyhow::Result<bool> {
    let snapshots = ask(root, &Command::SnapshotList).await?.snapshots.unwrap_or_default();
    Ok(snapshots.iter().any(|snapshot| snapshot.name == crate::print::escape(name)))
}

/// A path that need not lead anywhere any more, with the links followed in the part that does.
async fn remembered(root: &Node, path: &StorePath) -> anyhow::Result<Vec<u8>> {
    let (mut there, mut gone) = (path.clone(), StorePath::default());
    while let Some((parent, name)) = there.split() {
        gone = StorePath::default().join(name).join_path(&gone);
        match parent.find(root, Follow::All).await {
            Ok(found) => return Ok(found.path.join_path(&gone).to_bytes()),
            Err(error) => {
                let errno = error.downcast_ref().and_then(granta_client::Error::errno);
                if !matches!(errno, Some(Errno::NOENT | Errno::NOTDIR)) {
                    return Err(error.context(format!("cannot reach {path}")));
                }
            }
        }
        there = parent;
    }
    Ok(path.to_bytes())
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
            && next.is_none_or(|next| next.time != *unlinked && next.unlinked != version.unlinked)
        {
            lines.push(format!("{unlinked}  {:>10}", "deleted"));
        }
    }
    lines
}

async fn symlink_note(root: &Node, path: &StorePath) -> Option<String> {
    let target = crate::print::escape(&path.symlink_target(root).await?);
    Some(format!("{path} is a symlink, and {target}, which it leads to, was left alone"))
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
    symlink_note(root, path).await.iter().for_each(warn);
    printer.show(&json!({ "instant": instant }), |_| {
        vec![format!("restored {path} as it was at {instant}")]
    })
}

/// The version of a file that began at exactly this time. It may have been kept without its instant.
async fn version_at(root: &Node, path: &StorePath, time: &[u8]) -> Option<StorePath> {
    let ((parent, name), time) = (path.split()?, for_server(time));
    let version = parent.join(DIRECTORY).join(b"versions").join(name).join(&time);
    let found = version.find(root, Follow::Nothing).await.ok()?;
    (found.attr.file_type() != FileType::Directory).then_some(version)
}

pub async fn clone(
    root: &Node,
    from: &StorePath,
    at: Option<OsString>,
    path: &StorePath,
) -> anyhow::Result<()> {
    let cloned = async {
        let past = |way: &[u8], at: &[u8]| {
            StorePath::default().join(DIRECTORY).join(way).join(at).join_path(from)
        };
        let source = match at.map(OsString::into_vec) {
            Some(at) if is_snapshot(root, &at).await? => past(b"snap", &at),
            Some(at) => version_at(root, from, &at).await.unwrap_or_else(|| past(b"at", &at)),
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
        send(root, &command).await.with_context(|| format!("cannot set the keep of {path}"))?;
        symlink_note(root, path).await.iter().for_each(warn);
        let class = ask(root, &Command::Class { path: path.to_bytes(), class: None }).await;
        if class.is_ok_and(|outcome| outcome.class == Some(Class::Scratch)) {
            warn(format_args!("{path} is scratch, and a scratch file has no versions to keep"));
        }
        return Ok(());
    }
    let keep =
        ask(root, &command).await.with_context(|| path.to_string())?.keep.unwrap_or_default();
    printer.show(&json!({ "keep": keep }), |_| vec![keep.to_string()])
}

/// The paths that between them have named all that `path` has. There are two if a symlink on the
/// way has taken the place of a directory.
async fn spellings(root: &Node, path: &StorePath) -> anyhow::Result<Vec<Vec<u8>>> {
    let (literal, followed) = (path.to_bytes(), remembered(root, path).await?);
    if literal == followed {
        return Ok(vec![literal]);
    }
    let files = async |path: &Vec<u8>| {
        let log = ask(root, &Command::Log { path: path.clone() }).await.ok();
        let versions = log.and_then(|log| log.versions).unwrap_or_default().into_iter();
        BTreeSet::from_iter(versions.filter(|one| !one.directory).map(|one| one.object))
    };
    Ok(match (files(&literal).await, files(&followed).await) {
        (own, _) if own.is_empty() => vec![followed],
        (own, others) if others.is_subset(&own) => vec![literal],
        _ => vec![literal, followed],
    })
}

pub async fn purge(root: &Node, printer: Printer, path: &StorePath) -> anyhow::Result<()> {
    let mut purge = Purge::default();
    for path_then in spellings(root, path).await? {
        let sent = send(root, &Command::Purge { path: path_then }).await;
        let done = sent.with_context(|| format!("cannot purge {path}"))?.purge.unwrap_or_default();
        purge.files += done.files;
        purge.notes.extend(done.notes);
    }
    purge.notes.extend(symlink_note(root, path).await);
    printer.show(&purge, |purge| {
        let summary = match purge.files {
            0 => format!("history has no file {path}; free space has been wiped"),
            files => format!("purged the history of {files} file(s) named {path}"),
        };
        [summary].into_iter().chain(purge.notes.iter().cloned()).collect()
    })
}
