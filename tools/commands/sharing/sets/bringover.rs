//! `granta bringover`: makes a directory match a manifest, keeping the user's own changes.
//!
//! Each path is compared three ways: what the last `bringover` or `publish` left there, what is
//! there now, and what the manifest wants.
//!
//! Invariants:
//! - If both the user and the manifest have changed a path, nothing at all is done without
//!   `--force`.

use super::{
    manifest::{self, Manifest, SetEntry, SetPath, list_paths},
    working_copy::{IN_FLIGHT, LocalEntry, SetState, WorkingCopy},
};
use crate::{
    base::{output::Printer, text::counted},
    client::{
        ctl,
        files::{OWNER_RWX, set_mode},
        path::{Follow, StorePath},
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::{Context, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use granta_client::Node;
use granta_wire::{REMOVE_DIRECTORY, control::Command};
use serde::Serialize;
use std::collections::BTreeMap;

/// Create or update a directory from a published set, like a checkout
///
/// The directory gets the files that the manifest lists, atomically and without copying their data.
/// Your own changes are kept. If one conflicts with the set, nothing is done unless you pass
/// --force.
#[derive(clap::Args)]
pub(crate) struct Bringover {
    /// A manifest written by `granta publish`; for an earlier version, give
    /// MANIFEST.versions/ID.set
    manifest: StorePath,
    /// The directory in the store to update; it is created if it does not exist
    dir: StorePath,
    /// Overwrite your conflicting changes; they stay in history, unless their class is scratch
    #[arg(long)]
    force: bool,
}

/// What `--json` prints.
#[derive(Default, Serialize)]
struct Report {
    id: String,
    /// How many files were added or replaced.
    attached: usize,
    removed: usize,
    /// The files that the user has changed and the set has not. They were left alone.
    kept: Vec<SetPath>,
}

impl ServerCommand for Bringover {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![
            (&mut self.manifest, Need::Existing(Kind::File)),
            (&mut self.dir, Need::NewOrExisting(Kind::Directory)),
        ]
    }

    fn changed_paths(&self) -> &[StorePath] {
        std::slice::from_ref(&self.dir)
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let report = bring_over(root, &self)
            .await
            .with_context(|| format!("cannot bring {} over to {}", self.manifest, self.dir))?;
        printer.show(&report, |Report { id, attached, removed, kept }| {
            let kept = kept.iter().map(|path| format!("kept your changes to {path}"));
            kept.chain([format!(
                "brought over {id}: {} added or updated, {removed} removed",
                counted(attached, "file")
            )])
            .collect()
        })
    }
}

/// Creates directories one level at a time, so that parents exist before their children.
async fn create_directories(
    working_copy: &WorkingCopy,
    mut wanted: Vec<(&SetPath, u32)>,
) -> anyhow::Result<()> {
    wanted.sort_by_key(|(path, _)| path.depth());
    let make = async |&(path, mode): &(&SetPath, u32)| {
        let (parent, name) = path.split();
        let made = async {
            working_copy
                .top
                .walk(parent.to_bytes())
                .await?
                .mkdir(&name.to_bytes(), mode | OWNER_RWX)
                .await
        };
        made.await.with_context(|| path.to_string())
    };
    for level in wanted.chunk_by(|a, b| a.0.depth() == b.0.depth()) {
        stream::iter(level).map(make).buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
    }
    Ok(())
}

/// What must be done to the files and directories that are already there.
struct Plan<'a> {
    to_delete: Vec<&'a SetPath>,
    /// The paths that both the user and the set have changed.
    conflicts: Vec<&'a SetPath>,
    /// The directories whose mode changes, each with its new mode.
    modes: Vec<(&'a SetPath, u32)>,
}

/// Compares what is in the directory with what the manifest wants. Files that can stay as they are
/// go into `state`, and into `report` too if the user has changed them.
fn compare<'a>(
    working_copy: &'a WorkingCopy,
    wanted: &BTreeMap<SetPath, (SetEntry, StorePath)>,
    state: &mut SetState,
    report: &mut Report,
) -> Plan<'a> {
    let (mut to_delete, mut conflicts, mut modes) = (Vec::new(), Vec::new(), Vec::new());
    for (path, local) in &working_copy.found {
        let known = working_copy.state.files.get(path);
        let is_changed = known.is_none_or(|(_, signature)| *local != LocalEntry::File(*signature));
        match (local, wanted.get(path).map(|(entry, _)| entry), known) {
            // A directory in both. Its mode changes only if the set has changed it.
            (LocalEntry::Directory { mode: own }, Some(SetEntry::Directory { mode }), _) => {
                let (own, new) = (own | OWNER_RWX, mode | OWNER_RWX);
                let old = working_copy.state.modes.get(path).map_or(new, |old| old | OWNER_RWX);
                if new != old && new != own {
                    conflicts.extend((own != old).then_some(path));
                    modes.push((path, new));
                }
            }
            // A directory that the set lacks is dealt with below. A file that only the user has
            // stays.
            (LocalEntry::Directory { .. }, None, _) | (_, None, None) => {}
            // The set has not changed this file, so it stays, with any changes by the user.
            (LocalEntry::File(_), Some(SetEntry::File { version }), Some(known))
                if *version == known.0 =>
            {
                state.files.insert(path.clone(), known.clone());
                report.kept.extend(is_changed.then(|| path.clone()));
            }
            // The set wants a file where there is a directory.
            (LocalEntry::Directory { .. }, ..) => {
                let is_users_file = |(below, local): (&SetPath, &LocalEntry)| {
                    matches!(local, LocalEntry::File(_))
                        && below.is_within(path)
                        && !working_copy.state.files.contains_key(below)
                };
                conflicts.extend(working_copy.found.iter().any(is_users_file).then_some(path));
                to_delete.push(path);
            }
            // The set has changed or removed this file, or wants a name that the user has taken.
            _ => {
                conflicts.extend(is_changed.then_some(path));
                to_delete.push(path);
            }
        }
    }
    Plan { to_delete, conflicts, modes }
}

async fn bring_over(root: &Node, args: &Bringover) -> anyhow::Result<Report> {
    // Read the manifest before the transaction begins. Otherwise a `publish` at the same time would
    // make our commit fail with a conflict. The versions that it names never change.
    let manifest = Manifest::read(root, &args.manifest).await?;
    let versions_dir = match args.manifest.split() {
        Some((parent, name)) if name == format!("{}.set", manifest.id).as_bytes() => parent,
        _ => manifest::versions_dir_of(&args.manifest)?,
    };
    let versions_dir = versions_dir.find(root, Follow::All).await?.path;
    let wanted = manifest.flatten(root, &versions_dir).await?;
    let working_copy = WorkingCopy::begin(root, &args.dir, true).await?;
    let (mut state, mut report) = (
        SetState { manifest: manifest.id.clone(), ..SetState::default() },
        Report { id: manifest.id, ..Report::default() },
    );
    for (path, entry) in manifest.entries {
        if let SetEntry::Import { id } = entry {
            state.imports.insert(path, (id.clone(), versions_dir.join(id.as_bytes()).to_bytes()));
        }
    }

    let Plan { to_delete, conflicts, modes } =
        compare(&working_copy, &wanted, &mut state, &mut report);
    ensure!(
        args.force || conflicts.is_empty(),
        "it would replace local changes to {}; nothing was changed. Save those changes \
         elsewhere, or pass --force to overwrite them",
        list_paths(&conflicts)
    );

    let ctl = ctl::open(&working_copy.top).await?;
    for path in to_delete.iter().rev() {
        ctl::call_on(&ctl, &Command::Delete { path: path.to_bytes() })
            .await
            .with_context(|| path.to_string())?;
    }
    for path in
        working_copy.state.directories.iter().rev().filter(|path| !wanted.contains_key(path))
    {
        let (parent, name) = path.split();
        // The set no longer has this directory. Removing it fails, as it should, if the user has
        // files of their own in it.
        let _ = async {
            working_copy
                .top
                .walk(parent.to_bytes())
                .await?
                .unlink(&name.to_bytes(), REMOVE_DIRECTORY)
                .await
        }
        .await;
    }
    let (mut directories, mut files) = (Vec::new(), Vec::new());
    for (path, (entry, versions_dir)) in &wanted {
        match entry {
            SetEntry::File { version } if !state.files.contains_key(path) => {
                files.push((path, version, versions_dir.join(version.as_bytes())))
            }
            SetEntry::Directory { mode } => {
                state.directories.insert(path.clone());
                state.modes.insert(path.clone(), *mode);
                directories.extend(
                    (!matches!(working_copy.found.get(path), Some(LocalEntry::Directory { .. })))
                        .then_some((path, *mode)),
                );
            }
            _ => {}
        }
    }
    for (path, mode) in modes {
        let set = async { set_mode(&working_copy.top.walk(path.to_bytes()).await?, mode).await };
        set.await.with_context(|| path.to_string())?;
    }
    create_directories(&working_copy, directories).await?;
    let signatures = working_copy
        .clone_files(
            files.iter().map(|(path, _, source)| [source.to_bytes(), path.to_bytes()]).collect(),
        )
        .await?;
    (report.attached, report.removed) =
        (files.len(), to_delete.iter().filter(|path| !wanted.contains_key(path)).count());
    let made = Vec::from_iter(files.iter().map(|(path, ..)| (*path).clone()));
    state.files.extend(
        files
            .into_iter()
            .zip(signatures)
            .map(|((path, version, _), signature)| (path.clone(), (version.clone(), signature))),
    );
    working_copy.commit(state, made).await.map(|()| report)
}
