//! Asks about the past, and brings things back from it.

use super::{
    exchange::{Answer, Root},
    key::Key,
    place::{Place, Time},
};
use crate::client::{
    ctl,
    line::Line,
    path::{resolve_directory, resolve_existing_part},
};
use anyhow::Context;
use axum::{Json, extract::Query};
use granta_wire::{
    control::Command,
    past::{Deletions, Timeline, Undeleted},
    report::{Outcome, Version},
};
use serde::{Deserialize, Serialize};

/// How many bars the chart of activity has.
const INTERVALS: &str = "120";
const VERSIONS_MAX: usize = 200;

#[derive(Deserialize)]
pub(super) struct Span {
    from: Option<Time>,
}

pub(super) async fn timeline(root: Root, Query(span): Query<Span>) -> Answer<Timeline> {
    let line = Line::new([b"/".into()]).option("from", span.from);
    Ok(Json(root.ask(&line.option("intervals", Some(INTERVALS))).await?))
}

#[derive(Deserialize)]
pub(super) struct Search {
    path: Key,
    /// Text to look for in names anywhere below `path`. Without it, only `path`'s own entries count.
    text: Option<String>,
}

#[derive(Serialize)]
struct Deletion {
    path: Key,
    deleted: String,
    instant: String,
    directory: bool,
    size: u64,
}

#[derive(Serialize)]
pub(super) struct Deleted {
    deleted: Vec<Deletion>,
    omitted: u64,
    /// How many directories could not be searched.
    unsearched: u64,
}

/// A glob for the names that contain `text`, with its ASCII letters in either case.
fn glob_containing(text: &str) -> String {
    let parts = text.chars().map(|c| match c {
        _ if c.is_ascii_alphabetic() => {
            format!("[{}{}]", c.to_ascii_lowercase(), c.to_ascii_uppercase())
        }
        _ if c.is_ascii_punctuation() => format!("\\{c}"),
        _ => c.into(),
    });
    format!("*{}*", String::from_iter(parts))
}

pub(super) async fn deleted(Root(root): Root, Query(search): Query<Search>) -> Answer<Deleted> {
    let line = Line::<Deletions>::new([resolve_directory(&root, &search.path.to_path()).await?])
        .option("name", search.text.as_deref().map(glob_containing))
        .flag("shallow", search.text.is_none());
    let found = ctl::call(&root, &line).await?;
    let deleted = found.deleted.into_iter().map(|row| Deletion {
        path: Key(row.path.to_bytes()),
        deleted: row.deleted,
        instant: row.instant,
        directory: row.directory,
        size: row.size,
    });
    let unsearched = found.unreadable + found.remote.len() as u64;
    Ok(Json(Deleted { deleted: deleted.collect(), omitted: found.omitted, unsearched }))
}

#[derive(Serialize)]
pub(super) struct Versions {
    /// The newest first.
    versions: Vec<Version>,
    omitted: usize,
}

pub(super) async fn versions(Root(root): Root, Query(place): Query<Place>) -> Answer<Versions> {
    let path = resolve_existing_part(&root, &place.path.to_path()).await?;
    let all = ctl::call(&root, &Command::Log { path }).await?.versions.unwrap_or_default();
    let omitted = all.len().saturating_sub(VERSIONS_MAX);
    Ok(Json(Versions { versions: all.into_iter().rev().take(VERSIONS_MAX).collect(), omitted }))
}

pub(super) async fn undelete(Root(root): Root, Json(place): Json<Place>) -> Answer<Undeleted> {
    let line = Line::new([resolve_existing_part(&root, &place.path.to_path()).await?]);
    Ok(Json(ctl::call_and_sync(&root, &line).await?))
}

pub(super) async fn restore(Root(root): Root, Json(place): Json<Place>) -> Answer<Outcome> {
    let when = place.at.context("a restore needs a time")?.as_ref().into();
    let path = resolve_existing_part(&root, &place.path.to_path()).await?;
    Ok(Json(ctl::call_and_sync(&root, &Command::Restore { path, when }).await?))
}
