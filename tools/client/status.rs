//! Reads the server's status, and describes its health in words.
//!
//! A replica is one complete copy of the store: the image file that fsd was started on, or a mirror
//! of it.

use super::ctl;
use crate::base::text::{counted, escape, size};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{
    control::{Command, DIRECTORY},
    pair::{self, REPLICA_PREFIX, Role},
    report::{Cluster, Cylinder, FullStatus, ReplicaState, Status},
};
use std::time::Duration;

/// Fails if the connection uses a capability for less than the whole store.
pub(crate) async fn read(root: &Node) -> anyhow::Result<FullStatus> {
    let text = root
        .read_file([DIRECTORY, b"/status"].concat())
        .await
        .context("cannot read the server's status")?;
    Ok(serde_json::from_slice(&text)?)
}

/// The members of the server's cluster, and their health.
pub(crate) async fn read_cluster(root: &Node) -> anyhow::Result<Cluster> {
    let outcome = ctl::call(root, &Command::Cluster).await?;
    outcome.cluster.context("the server's reply has no list of members")
}

/// Whether no local replica is current. That happens when the image file is deleted while fsd has it
/// open, and the store is then lost as soon as fsd stops.
pub(crate) fn is_image_deleted(status: &Status) -> bool {
    let mut local = status.replicas.iter().filter(|it| !it.image.starts_with(REPLICA_PREFIX));
    local.all(|replica| replica.state != ReplicaState::Current)
}

/// What clients have open. A file handle is what 9P calls a fid.
pub(crate) fn client_summary(status: &Status) -> String {
    [
        (status.connections, "connection"),
        (status.fids, "file handle"),
        (status.transactions, "open transaction"),
    ]
    .map(|(number, noun)| counted(number, noun))
    .join(", ")
}

/// One line for each replica, with its path and its state.
pub(crate) fn replica_lines(status: &Status) -> impl Iterator<Item = String> {
    status.replicas.iter().map(|replica| {
        let state = match replica.state {
            ReplicaState::Current => "current",
            ReplicaState::Syncing => "being brought up to date",
            ReplicaState::Failed if replica.image.starts_with(REPLICA_PREFIX) => {
                "AWAY; it catches up when its fsd runs"
            }
            ReplicaState::Failed => "FAILED or missing; `granta mirror sync` brings it back",
        };
        format!("{} ({state})", escape(replica.image.as_bytes()))
    })
}

/// A server's role in its pair, and how far behind the standby is.
pub(crate) fn pair_summary(pair: &pair::Status) -> String {
    let behind = humantime::format_duration(Duration::from_secs(pair.lag_seconds));
    let state = match (pair.current, pair.connected, pair.lag_bytes) {
        (true, true, _) => "current".into(),
        (true, false, _) => "current, but not connected".into(),
        (false, true, Some(left)) => format!("{behind} behind, with {} left to copy", size(left)),
        (false, true, None) => format!("{behind} behind, and catching up"),
        (false, false, _) if pair.epoch == 0 => "not joined yet".into(),
        (false, false, _) => format!("{behind} behind, and not connected"),
    };
    let (active, standby) = (escape(pair.active.as_bytes()), escape(pair.standby.as_bytes()));
    match pair.role {
        Role::Standby if active.is_empty() => format!("standby; {state}"),
        Role::Standby => format!("standby of {active}; {state} (epoch {})", pair.epoch),
        role => {
            format!("{}; the standby at {standby} is {state} (epoch {})", role.name(), pair.epoch)
        }
    }
}

pub(crate) fn pair_problem_line(pair: &pair::Status) -> Option<String> {
    let label = if pair.role == Role::Paused { "PAUSED" } else { "DEGRADED" };
    let problem = pair.problem.as_ref()?;
    Some(format!("{label}: {}", escape(problem.as_bytes())))
}

/// A warning if the image had mirrors last time that fsd was not given this time.
pub(crate) fn missing_mirrors_line(status: &FullStatus) -> Option<String> {
    (status.missing_replicas > 0).then(|| {
        format!(
            "DEGRADED: fsd was started without {} that the image used to have; run `granta \
             mirror add IMAGE` to add a mirror back",
            counted(status.missing_replicas, "mirror")
        )
    })
}

/// One line for each problem that needs the administrator's attention.
pub(crate) fn problem_lines(status: &Status) -> impl Iterator<Item = String> {
    let is_degraded = status.replicas.iter().any(|replica| replica.state != ReplicaState::Current);
    let problems = [
        (
            is_image_deleted(status),
            "DELETED: the image file was deleted or moved, and the store will be lost when fsd \
             stops; run `granta mirror sync` now to recreate the file"
                .into(),
        ),
        (
            status.read_only,
            "READ-ONLY: a write to the image failed; fix the cause that fsd's log gives, then \
             restart fsd"
                .into(),
        ),
        (
            status.damaged_reads > 0,
            format!(
                "DAMAGE: {} found damaged data; run `granta scrub` to list the files",
                counted(status.damaged_reads, "read")
            ),
        ),
        (
            is_degraded,
            "DEGRADED: a replica is not up to date; run `granta mirror` to see which".into(),
        ),
    ];
    problems.into_iter().filter_map(|(applies, line)| applies.then_some(line))
}

/// The space in several cylinders, as if they were one.
pub(crate) fn sum_cylinders(cylinders: &[Cylinder]) -> Cylinder {
    let total = |field: fn(&Cylinder) -> u64| cylinders.iter().map(field).sum();
    Cylinder {
        bytes: total(|one| one.bytes),
        free_bytes: total(|one| one.free_bytes),
        scattered_bytes: total(|one| one.scattered_bytes),
    }
}
