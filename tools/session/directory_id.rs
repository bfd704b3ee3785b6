//! Tells whether a directory on a mount and one on our connection are the same.
//!
//! Every directory has a hidden file, `.granta/id`, whose JSON identifies the server and the
//! directory. Servers of version 0.1.0 do not have it.

use granta_client::Node;
use granta_wire::control::DIRECTORY;
use serde_json::Value;
use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

fn id_file() -> PathBuf {
    Path::new(OsStr::from_bytes(DIRECTORY)).join("id")
}

/// Reads the id of a local directory through its mount. Returns `None` if it is not a directory, or
/// has no id.
pub(super) fn on_mount(directory: &Path) -> Option<Value> {
    directory.symlink_metadata().ok().filter(|metadata| metadata.is_dir())?;
    serde_json::from_slice(&std::fs::read(directory.join(id_file())).ok()?).ok()
}

/// Reads the id of a directory in the store through our own connection.
pub(super) async fn on_server(root: &Node, directory: &Path) -> Option<Value> {
    let text = root.read_file(directory.join(id_file()).as_os_str().as_bytes()).await;
    serde_json::from_slice(&text.ok()?).ok()
}

/// Whether the mount at `point` and the connection `root` have different servers. Returns false if
/// either id cannot be read.
pub(super) async fn is_other_server(point: &Path, root: &Node) -> bool {
    let ids = on_mount(point).zip(on_server(root, Path::new("")).await);
    ids.is_some_and(|(mounted, own)| mounted["server"] != own["server"])
}
