//! Reports on the server: its health, its space, its clients and its grants.

use super::exchange::{Answer, Failure, Root};
use crate::{
    client::{line::Line, status},
    session::reconnecting::Reconnecting,
};
use anyhow::Context;
use axum::{Json, extract::State, http::StatusCode};
use granta_client::Error;
use granta_wire::{
    Errno,
    capability::Rights,
    control::{Command, DIRECTORY},
    past::Usage,
    report::{Activity, Cluster, Cylinder, FullStatus, Grant, Quota},
};
use serde::Serialize;
use std::sync::Arc;

/// If an image has more cylinders than this, each cell of the map stands for several.
const CELLS_MAX: usize = 1024;

/// What the page needs in order to say what its user cannot do. The server alone enforces it.
#[derive(Serialize)]
pub(super) struct Session {
    server: String,
    /// The capability's, such as `rw`, if there is one.
    rights: Option<String>,
    may_write: bool,
    may_see_history: bool,
}

pub(super) async fn session(State(link): State<Arc<Reconnecting>>) -> Json<Session> {
    let endpoint = link.endpoint();
    let rights = endpoint.capability.map(|capability| capability.claim.rights);
    let has = |right| rights.unwrap_or(Rights::ALL).includes(right);
    Json(Session {
        server: endpoint.server.to_string(),
        rights: rights.map(|rights| rights.to_string()),
        may_write: has(Rights::WRITE),
        may_see_history: has(Rights::HISTORY),
    })
}

#[derive(Serialize)]
pub(super) struct Health {
    status: FullStatus,
    problems: Vec<String>,
    cluster: Option<Cluster>,
}

pub(super) async fn health(Root(root): Root) -> Answer<Health> {
    let status = status::read(&root).await.map_err(|error| match error.downcast_ref() {
        Some(Error::Refused(Errno::ACCESS)) => Failure::new(
            StatusCode::FORBIDDEN,
            "a capability for a part of the store cannot read the server's status",
        ),
        _ => error.into(),
    })?;
    let problems = status::problem_lines(&status.status);
    let mut problems = Vec::from_iter(problems.chain(status::missing_mirrors_line(&status)));
    // This fails on a server that is in no cluster.
    let cluster = status::read_cluster(&root).await.ok();
    if let Some(Cluster { members, etcd_error, .. }) = &cluster {
        let down = members.iter().filter(|member| !member.reachable);
        problems
            .extend(down.map(|member| format!("DOWN: the member {} does not answer", member.name)));
        problems.extend(etcd_error.clone());
    }
    Ok(Json(Health { status, problems, cluster }))
}

pub(super) async fn activity(root: Root) -> Answer<Activity> {
    let activity = root.ask(&Command::Activity).await?.activity;
    Ok(Json(activity.context("the server's reply has no counters")?))
}

pub(super) async fn grants(root: Root) -> Answer<Vec<Grant>> {
    let grants = root.ask(&Command::Grants { path: b"/".into() }).await?.grants;
    Ok(Json(grants.unwrap_or_default()))
}

pub(super) async fn quota(Root(root): Root) -> Answer<Quota> {
    Ok(Json(serde_json::from_slice(&root.read_file([DIRECTORY, b"/quota"].concat()).await?)?))
}

pub(super) async fn usage(root: Root) -> Answer<Usage> {
    Ok(Json(root.ask(&Line::new([b"/".into()])).await?))
}

#[derive(Serialize)]
pub(super) struct Map {
    cells: Vec<Cylinder>,
    cylinders_per_cell: usize,
}

pub(super) async fn map(root: Root) -> Answer<Map> {
    let text = root.start(&Command::Map).await?.read_fully(0, usize::MAX).await?;
    let lines = serde_json::Deserializer::from_slice(&text).into_iter();
    let cylinders: Vec<Cylinder> = lines.collect::<Result<_, _>>()?;
    let cylinders_per_cell = cylinders.len().div_ceil(CELLS_MAX).max(1);
    let cells = cylinders.chunks(cylinders_per_cell).map(status::sum_cylinders).collect();
    Ok(Json(Map { cells, cylinders_per_cell }))
}
