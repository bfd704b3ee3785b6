//! The JSON answers of the control commands `fork`, `forks`, `diff` and `merge`. The rules of
//! [`report`](crate::report) hold here too. In paths, unprintable bytes are written as `\xNN`.

use crate::path::Path;
use serde::{Deserialize, Serialize};
use std::fmt;

/// What has happened to a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ChangeKind {
    /// It is new.
    Added,
    /// Its bytes, mode, owner, class or extended attributes differ.
    Modified,
    /// It is gone.
    Deleted,
    /// It has another name, or is in another directory.
    Renamed,
}

/// One change to a tree. It prints as `A new`, or as `R old -> new`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Change {
    /// What has happened.
    pub kind: ChangeKind,
    /// The path after the change, or for a deletion before it, from the top of the tree.
    pub path: String,
    /// For a rename, the path before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
}

impl Change {
    /// A change with these fields.
    pub fn new(kind: ChangeKind, path: String, from: Option<String>) -> Self {
        Self { kind, path, from }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = &self.path;
        match self.kind {
            ChangeKind::Added => write!(f, "A {path}"),
            ChangeKind::Modified => write!(f, "M {path}"),
            ChangeKind::Deleted => write!(f, "D {path}"),
            ChangeKind::Renamed => {
                write!(f, "R {} -> {path}", self.from.as_deref().unwrap_or_default())
            }
        }
    }
}

/// The answer to `diff`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Changes {
    /// In the order of their paths.
    pub changes: Vec<Change>,
}

/// A change of a fork that its origin cannot simply take.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conflict {
    /// Its path in the fork.
    pub path: String,
    /// Why, in words.
    pub cause: String,
}

/// The answer to `merge`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Merge {
    /// Whether the origin now has the changes. It is false after a dry run.
    pub merged: bool,
    /// The fork's changes.
    pub changes: Vec<Change>,
    /// The conflicts, including those that a preference has settled.
    pub conflicts: Vec<Conflict>,
    /// New names that were made from capabilities, or lead to another member. They are not merged.
    pub left_out: Vec<String>,
}

/// The answer to `fork`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Forked {
    /// The time of the state that was copied.
    pub instant: String,
    /// The capability for the fork, if one was asked for.
    pub capability: Option<String>,
    /// The id of its grant.
    pub grant: Option<u64>,
}

/// One fork. Its paths start at the client's root.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fork {
    /// Where it is.
    pub path: String,
    /// The directory that it is a copy of. `None` if that is gone, or out of the client's reach.
    pub origin: Option<String>,
    /// The bytes of `path` in hexadecimal, if they differ from it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path_hex: Option<String>,
    /// The same for `origin`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin_hex: Option<String>,
    /// When it was made.
    pub made: String,
    /// How many seconds ago that was.
    pub age_seconds: u64,
    /// How many lines `diff` gives for it. `None` if the client may not see them.
    pub changes: Option<u64>,
    /// The space that those changes take.
    pub bytes: Option<u64>,
}

impl Fork {
    /// Its exact path, and that of its origin.
    pub fn exact_paths(&self) -> (Vec<u8>, Option<Vec<u8>>) {
        let exact = |path: &String, hex: &Option<String>| {
            Path { path: path.clone(), path_hex: hex.clone() }.to_bytes()
        };
        (
            exact(&self.path, &self.path_hex),
            self.origin.as_ref().map(|origin| exact(origin, &self.origin_hex)),
        )
    }
}

/// The answer to `forks`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Forks {
    /// In the order of their paths.
    pub forks: Vec<Fork>,
}
