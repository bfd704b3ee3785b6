//! Lists forks, shows what each has changed, and merges or discards one.
//!
//! Invariant: a merge or a discard acts only on the fork that the page showed. The page names it by
//! its path and by when it was made, so whatever has since taken that path is left alone.

use super::{
    exchange::{Answer, Root},
    key::Key,
    patch::{FilePatch, Patch},
};
use crate::{
    base::text::escape,
    client::{ctl, line::Line, path::StorePath},
};
use anyhow::Context;
use axum::{Json, extract::Query};
use foldhash::HashMap;
use granta_client::Node;
use granta_wire::{
    changes::{Change, ChangeKind, Changes, Conflict, Fork, Forks, Merge},
    control::Command,
};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// The most changes, or conflicts, that the page is sent.
const ROWS_MAX: usize = 1000;

async fn forks_in(root: &Node, path: &StorePath) -> anyhow::Result<Vec<Fork>> {
    Ok(ctl::call(root, &Line::<Forks>::new([path.to_bytes()])).await?.forks)
}

/// Whether the fork at `path` is the one that was made at `made`.
async fn is_fork(root: &Node, path: &StorePath, made: &str) -> anyhow::Result<bool> {
    let shown = path.to_string();
    Ok(forks_in(root, path).await?.iter().any(|fork| fork.path == shown && fork.made == made))
}

#[derive(Serialize)]
pub(super) struct Listed {
    #[serde(flatten)]
    fork: Fork,
    key: Key,
    origin_key: Option<Key>,
}

pub(super) async fn list(Root(root): Root) -> Answer<Vec<Listed>> {
    let rows = forks_in(&root, &StorePath::default()).await?.into_iter().map(|fork| {
        let (path, origin) = fork.exact_paths();
        Listed { key: Key(path), origin_key: origin.map(Key), fork }
    });
    Ok(Json(rows.collect()))
}

#[derive(Deserialize)]
pub(super) struct At {
    path: Key,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    change: Change,
    /// The exact path from the top of the fork. Like `patch`, only files and symlinks have it.
    key: Option<Key>,
    patch: Option<FilePatch>,
}

#[derive(Serialize)]
pub(super) struct Diff {
    changes: Vec<Row>,
    omitted: usize,
    /// Why no change has a patch, if the server refused it.
    patch_error: Option<String>,
}

pub(super) async fn diff(Root(root): Root, Query(fork): Query<At>) -> Answer<Diff> {
    let line = Line::<Changes>::new([fork.path.to_path().to_bytes()]);
    let changes = ctl::call(&root, &line).await?.changes;
    let read = async {
        anyhow::Ok(Patch::read(&ctl::open_stream(&root, &line.flag("patch", true)).await?).await?)
    };
    let (mut patches, mut patch_error) = (HashMap::<_, VecDeque<_>>::default(), None);
    match read.await {
        Ok(patch) => patch.files.into_iter().for_each(|file| {
            patches.entry(escape(&file.path)).or_default().push_back(file);
        }),
        Err(error) => patch_error = Some(format!("{error:#}")),
    }
    let omitted = changes.len().saturating_sub(ROWS_MAX);
    let rows = changes.into_iter().take(ROWS_MAX).map(|change| {
        // A file that was both renamed and modified has two changes. The second gets the patch.
        let files = patches.get_mut(&change.path).filter(|_| change.kind != ChangeKind::Renamed);
        let patch = files.and_then(VecDeque::pop_front);
        Row { key: patch.as_ref().map(|file| Key(file.path.clone())), change, patch }
    });
    Ok(Json(Diff { changes: rows.collect(), omitted, patch_error }))
}

/// A [`Merge`] with its lists cut short.
#[derive(Serialize)]
pub(super) struct Merged {
    merged: bool,
    changes: usize,
    conflicts: Vec<Conflict>,
    conflict_count: usize,
    left_out: Vec<String>,
}

impl From<Merge> for Merged {
    fn from(Merge { merged, changes, mut conflicts, mut left_out, .. }: Merge) -> Self {
        let conflict_count = conflicts.len();
        conflicts.truncate(ROWS_MAX);
        left_out.truncate(ROWS_MAX);
        Self { merged, changes: changes.len(), conflicts, conflict_count, left_out }
    }
}

pub(super) async fn conflicts(Root(root): Root, Query(fork): Query<At>) -> Answer<Merged> {
    let line = Line::<Merge>::new([fork.path.to_path().to_bytes()]).flag("dry-run", true);
    Ok(Json(ctl::call(&root, &line).await?.into()))
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Side {
    Fork,
    Origin,
}

#[derive(Deserialize)]
pub(super) struct Chosen {
    path: Key,
    made: String,
    /// For a merge, the side that wins each conflict.
    prefer: Option<Side>,
}

impl Chosen {
    /// The fork's path, if it is still there.
    async fn confirm(&self, root: &Node) -> anyhow::Result<Vec<u8>> {
        let path = self.path.to_path();
        let is_there = is_fork(root, &path, &self.made).await.with_context(|| path.to_string())?;
        anyhow::ensure!(is_there, "{path} is no longer the fork that was shown; nothing was done");
        Ok(path.to_bytes())
    }
}

pub(super) async fn merge(Root(root): Root, Json(fork): Json<Chosen>) -> Answer<Merged> {
    let side = fork.prefer.map(|side| match side {
        Side::Fork => "fork",
        Side::Origin => "origin",
    });
    let line = Line::<Merge>::new([fork.confirm(&root).await?]).option("prefer", side);
    Ok(Json(ctl::call(&root, &line).await?.into()))
}

pub(super) async fn discard(Root(root): Root, Json(fork): Json<Chosen>) -> Answer<()> {
    ctl::call_and_sync(&root, &Command::Delete { path: fork.confirm(&root).await? }).await?;
    Ok(Json(()))
}
