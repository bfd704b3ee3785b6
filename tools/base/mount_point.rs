//! Tests and removes the mount on a local directory.

use super::mount_table::MountTable;
use rustix::{io::Errno, mount::UnmountFlags};
use std::{io, os::unix::fs::MetadataExt, path::Path, process::Command};

/// Whether `dir` is on a different file system from its parent.
pub(crate) fn is_mounted(dir: &Path) -> io::Result<bool> {
    Ok(dir.metadata()?.dev() != dir.join("..").metadata()?.dev())
}

/// How many mounts are stacked on `dir`. Unlike [`is_mounted`], this works on a dead mount.
pub(crate) fn mount_count(dir: &Path) -> usize {
    MountTable::read().count_at(dir)
}

/// Whether a mount is still at `dir` although the process that served it has exited.
pub(crate) fn is_dead_mount(dir: &Path) -> bool {
    rustix::fs::statfs(dir)
        .is_err_and(|errno| [Errno::NOTCONN, Errno::CONNABORTED, Errno::IO].contains(&errno))
}

/// Unmounts lazily: the mount leaves `dir` at once, and ends when its last open file is closed.
pub(crate) fn unmount(dir: &Path) {
    // Only root may unmount directly. Other users go through FUSE's setuid helper.
    if rustix::mount::unmount(dir, UnmountFlags::DETACH).is_err() {
        let _ = ["fusermount3", "fusermount"]
            .into_iter()
            .find(|helper| Command::new(helper).arg("-uz").arg(dir).status().is_ok());
    }
}

/// Unmounts `dir` if anything is mounted on it. A mount stays behind when its process is killed.
pub(crate) fn unmount_if_mounted(dir: &Path) {
    if mount_count(dir) > 0 {
        unmount(dir);
    }
}
