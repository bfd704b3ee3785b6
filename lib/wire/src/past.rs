//! The JSON answers of the control commands `deleted`, `undelete`, `timeline` and `du`. The rules of
//! [`report`](crate::report) hold here too.

use crate::path::Path;
use serde::{Deserialize, Serialize};

/// A file or a tree that has been deleted, and that history still has.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Deletion {
    /// Where it was, from the directory that was asked about.
    #[serde(flatten)]
    pub path: Path,
    /// When it was deleted.
    pub deleted: String,
    /// The time of its last whole state, at which `.granta/at` shows it.
    pub instant: String,
    /// Whether it was a directory.
    pub directory: bool,
    /// Its size in bytes, unless it was a directory.
    pub size: u64,
}

/// The answer to `deleted`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Deletions {
    /// The oldest first.
    pub deleted: Vec<Deletion>,
    /// How many older ones were left out, because there are too many.
    pub omitted: u64,
    /// How many directories were not searched, because the user may not list them.
    pub unreadable: u64,
    /// The directories that were not searched, because they are on other members of the cluster.
    pub remote: Vec<Path>,
}

/// The answer to `undelete`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Undeleted {
    /// The time of the state that came back.
    pub instant: String,
    /// Whether it is a directory.
    pub directory: bool,
}

/// One part of a [`Timeline`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Interval {
    /// When it begins. It lasts until the next one does.
    pub start: String,
    /// How many instants history has in it. Each is a state that differs from the one before.
    pub instants: u64,
    /// The time of the last of those.
    pub last: Option<String>,
}

/// The answer to `timeline`: when the store has changed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Timeline {
    /// Intervals of equal length, the oldest first. There are none if there is no history.
    pub intervals: Vec<Interval>,
    /// When the last one ends.
    pub end: String,
}

/// Something that takes space.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Consumer {
    /// The path of an entry or a fork, or the name of a snapshot.
    pub name: String,
    /// What it takes in the present. A fork takes only what it does not share with its origin.
    pub present_bytes: u64,
    /// For an entry, what its past takes. For a snapshot or a fork, the part of the past that it
    /// keeps, alone or with others.
    pub past_bytes: u64,
    /// At least this much would become available if it were deleted.
    pub frees_bytes: u64,
    /// For an entry, how much more its present and past would take without compression.
    #[serde(default)]
    pub saved_bytes: u64,
}

/// The answer to `du`. The totals and the snapshots are those of the whole store.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// What the files and directories that exist now take.
    pub present_bytes: u64,
    /// What automatic history takes. It is given up when space runs short.
    pub history_bytes: u64,
    /// The past that snapshots, forks, keeps and clones need.
    pub pinned_bytes: u64,
    /// The part of that which keeps need.
    pub kept_bytes: u64,
    /// The part of it which clones need.
    pub cloned_bytes: u64,
    /// How much more all of that would take without compression.
    #[serde(default)]
    pub saved_bytes: u64,
    /// The largest entries of the directory that was asked about, deleted ones included.
    pub entries: Vec<Consumer>,
    /// How many smaller entries were left out.
    pub omitted: u64,
    /// Every snapshot, the oldest first.
    pub snapshots: Vec<Consumer>,
    /// The forks in that directory.
    pub forks: Vec<Consumer>,
}
