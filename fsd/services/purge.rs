//! This server's part of a purge: erases files from history, and their bytes from the image.

use super::server::Server;
use crate::base::fault::{Cancel, Result};
use granta_store::{
    Health,
    history::purge::{self, Obstacle, Subjects},
    index::printable,
};
use granta_wire::report;
use std::{
    thread,
    time::{Duration, Instant},
};

/// How long to wait for a deleted file to be closed. A kernel reports the last close of a file some
/// time after `close` has returned.
const CLOSE_WAIT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(10);

/// Erases the files in `subjects` from history, and then overwrites the image's free space. With no
/// files, it still does the latter. The report lists what prevented a complete purge. This blocks.
pub(crate) fn purge_subjects(
    server: &Server,
    subjects: &Subjects,
    cancel: &Cancel,
) -> Result<report::Purge> {
    let (store, proceed) = (server.store(), &mut || server.may_continue(cancel));
    let deadline = Instant::now() + CLOSE_WAIT;
    while subjects.any_awaiting_free(store)? && Instant::now() < deadline && proceed() {
        thread::sleep(POLL);
    }
    let purge::Findings { report, equals, .. } = purge::erase(store, subjects, proceed)?;
    let mut obstacles = Vec::from_iter(report.obstacles.iter().map(|obstacle| match obstacle {
        Obstacle::Snapshot(name) => format!("snapshot {} has it", printable(name)),
        Obstacle::Transaction => "an open transaction can see it; try again when that ends".into(),
        Obstacle::Name(path) if path.starts_with('<') => format!(
            "it still exists, as {path}, in a deleted directory that is still in use \
             or that the garbage collector (gcd) has yet to free"
        ),
        Obstacle::Name(path) => format!("it still exists, as {path}"),
        Obstacle::Open if store.is_starved() => {
            "it is still open, or the store is too full to free it".into()
        }
        Obstacle::Open => "it is still open".into(),
        Obstacle::Clone(path) => format!("{path}, or its history, is a clone of it"),
    }));
    if obstacles.is_empty() {
        granta_store::wipe(store, proceed)?;
        let stats = store.stats();
        let stale = stats.replicas.iter().filter(|(_, health)| *health != Health::Current);
        obstacles.extend(
            stale.map(|(name, _)| format!("the replica {name} is not current, and was not wiped")),
        );
        obstacles.extend(
            (stats.missing_replicas > 0).then(|| "a replica is missing, and was not wiped".into()),
        );
    }
    let mut notes = Vec::from_iter(report.is_present.then(|| {
        "its present contents remain; to erase them too, delete it and purge again".to_owned()
    }));
    notes.extend(
        subjects
            .any_index
            .then(|| "the path has also named a directory, whose files are not purged".to_owned()),
    );
    let origins = report.origins.iter();
    notes.extend(
        origins.map(|origin| format!("it was cloned from {origin}, which has its own history")),
    );
    notes.extend(equals.iter().map(|other| format!("{other}, or its history, has the same bytes")));
    Ok(report::Purge { files: report.files, obstacles, notes })
}
