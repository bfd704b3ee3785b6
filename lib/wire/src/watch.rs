//! The stream of the control command `watch`: one JSON object on each line. The rules of
//! [`report`](crate::report) hold here too.

use crate::{
    changes::{Change, ChangeKind},
    path::Path,
};
use serde::{Deserialize, Serialize};

/// The object of a [`Notice`](crate::extension::Notice) which tells a mount that its watch has lines
/// to read. No real object has this number.
pub const LINES: u64 = u64::MAX;

/// One change below the watched path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// What has happened.
    pub kind: ChangeKind,
    /// The path after the change, or for a deletion before it, from the watched directory.
    #[serde(flatten)]
    pub path: Path,
    /// For a rename, the path before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// The bytes of `from` in hexadecimal, if they differ from it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from_hex: Option<String>,
    /// Whether the path is a directory.
    pub directory: bool,
    /// When the change was made.
    pub time: String,
    /// What a mount needs in order to raise inotify events. It is sent only on request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<Detail>,
}

impl Event {
    /// An event that is not about a directory, and has no detail.
    pub fn new(kind: ChangeKind, path: Path, from: Option<Path>, time: String) -> Self {
        let (from, from_hex) = from.map_or((None, None), |from| (Some(from.path), from.path_hex));
        Self { kind, path, from, from_hex, directory: false, time, detail: None }
    }

    /// For a rename, the path before.
    pub fn from_path(&self) -> Option<Path> {
        self.from.clone().map(|path| Path { path, path_hex: self.from_hex.clone() })
    }

    /// The event as `diff` would give it.
    pub fn to_change(&self) -> Change {
        Change::new(self.kind, self.path.path.clone(), self.from.clone())
    }
}

/// More about an [`Event`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Detail {
    /// The number of the object that the path names. It is 0 for a stub.
    pub object: u64,
    /// The number of the directory that holds the path's last name.
    pub parent: u64,
    /// For a rename, the number of the directory that held the name before.
    pub from_parent: Option<u64>,
    /// The object that had the path until this change, if another has it now.
    pub replaced: Option<u64>,
    /// Whether a file's contents have changed.
    pub written: bool,
    /// Whether its mode, owner, times or extended attributes have changed.
    pub attributes: bool,
    /// Whether its writer has closed it.
    pub closed: bool,
}

/// One line of the stream. The first has only a cursor.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Line {
    /// The change, if the line reports one.
    #[serde(flatten)]
    pub event: Option<Event>,
    /// A watch that starts from this goes on after this line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
    /// Why the stream ends here.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}
