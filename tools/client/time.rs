//! Interprets WHEN, the argument that selects a point in the store's history: a time, an age or a
//! snapshot's name.

use super::ctl;
use crate::base::{output::warn, text::escape};
use granta_client::Node;
use granta_wire::{control::Command, when};

/// Converts a local date or time, such as `yesterday 9:00`, to UTC, since the server may be in
/// another time zone. An age, such as `10m`, is left for the server to measure by its own clock.
/// Text that is not a time is left for the server to reject.
pub(crate) fn for_server(time: &[u8]) -> Vec<u8> {
    match when::parse(time, &jiff::ZonedDateTime::now()) {
        Ok(parsed) if when::age(time).is_none() => when::name(when::nanos(parsed)).into(),
        _ => time.to_vec(),
    }
}

/// Turns what the user typed for WHEN into a fixed time to use in `directory`'s `.granta/at/`.
/// History holds only certain instants, so unless one is at exactly that time, this tells the user
/// which earlier one they will see.
pub(crate) async fn exact_time(directory: &Node, time: &[u8]) -> anyhow::Result<Vec<u8>> {
    let asked = for_server(time);
    let outcome = ctl::call(directory, &Command::Instant { when: asked.clone() }).await?;
    let instant = outcome.instant.unwrap_or_default();
    if instant.as_bytes() != asked {
        warn(format!("using the nearest earlier instant, {instant}"));
    }
    // Prefer the time that was asked for to the instant that it selected here. The path may go on
    // to another member of the cluster, which has different instants.
    Ok(outcome.time.unwrap_or(instant).into())
}

/// Whether a snapshot has this name. For `--at`, a snapshot wins over a time that is spelt the
/// same.
pub(crate) async fn is_snapshot(root: &Node, name: &[u8]) -> anyhow::Result<bool> {
    let snapshots = ctl::call(root, &Command::SnapshotList).await?.snapshots.unwrap_or_default();
    Ok(snapshots.iter().any(|snapshot| snapshot.name == escape(name)))
}

/// WHEN as the server is to get it: the name of a snapshot as it is, or else as [`for_server`]
/// gives it.
pub(crate) async fn snapshot_or_time(root: &Node, when: Vec<u8>) -> anyhow::Result<Vec<u8>> {
    Ok(if is_snapshot(root, &when).await? { when } else { for_server(&when) })
}
