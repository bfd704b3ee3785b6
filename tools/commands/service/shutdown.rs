//! What `up` and `down` both need in order to stop a mount without losing writes.

use anyhow::anyhow;
use std::{path::Path, time::Duration};

/// How long we wait for programs to stop using the mount before its process is killed.
pub(super) const UNMOUNT_TIME_MAX: Duration = Duration::from_secs(3);
/// How often we check whether a process has started or stopped.
pub(super) const POLL: Duration = Duration::from_millis(10);

/// Sends the server all the writes that the mount at `dir` has cached. v9fs does that on `syncfs`,
/// and our FUSE client on an fsync of its root, so this does both.
pub(super) fn flush(dir: &Path) -> anyhow::Result<()> {
    let Ok(top) = std::fs::File::open(dir) else { return Ok(()) };
    let flushed = rustix::fs::syncfs(&top).map_err(Into::into).and(top.sync_all());
    flushed.map_err(|error| anyhow!("some writes to {} were lost: {error}", dir.display()))
}
