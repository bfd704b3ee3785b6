//! Makes the fork in which `granta run --keep` runs its program. Like the rest of `run`, this works
//! through the mount.

use super::reply::read_reply;
use crate::base::mount_table::MountTable;
use anyhow::{Context, bail};
use granta_wire::control::{DIRECTORY, join_words};
use std::{
    ffi::OsStr,
    fs::File,
    io::Write,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

/// The local path that the user means by `path`, which does not exist yet. It is a path on the same
/// mount as `dir`, or else one from the top of that mount.
fn locate(dir: &Path, path: &Path) -> anyhow::Result<PathBuf> {
    let mounts = MountTable::read();
    let top = &mounts
        .find(dir)
        .with_context(|| format!("{} is not on a Granta mount", dir.display()))?
        .point;
    let name = path.file_name().context("the path must end with a new name")?;
    let readings = [std::path::absolute(path)?, top.join(path.strip_prefix("/").unwrap_or(path))];
    let mut parents = readings.iter().filter_map(|path| path.parent()?.canonicalize().ok());
    let parent =
        parents.find(|parent| mounts.find(parent).is_some_and(|mount| mount.point == *top));
    Ok(parent
        .with_context(|| {
            format!("its parent is not a directory on the mount at {}", top.display())
        })?
        .join(name))
}

/// Forks `dir` as `path`, and returns the fork's local path.
pub(super) fn fork(dir: &Path, path: &Path) -> anyhow::Result<PathBuf> {
    let path = locate(dir, path)?;
    // In a cluster, the nearest directory above both is the likeliest to be on their member.
    let above =
        dir.ancestors().find(|above| path.parent().is_some_and(|parent| parent.starts_with(above)));
    let above = above.context("it is not on the same mount")?;
    let [from, to] =
        [dir, &path].map(|path| Path::new(".").join(path.strip_prefix(above).unwrap_or(path)));
    let mut ctl = File::options()
        .read(true)
        .write(true)
        .open(above.join(OsStr::from_bytes(DIRECTORY)).join("ctl"))?;
    // The fork must have what v9fs has cached.
    rustix::fs::syncfs(&ctl)?;
    let written =
        ctl.write(&join_words([b"fork", from.as_os_str().as_bytes(), to.as_os_str().as_bytes()]));
    let reply: serde_json::Value = serde_json::from_str(&read_reply(&mut ctl)?).unwrap_or_default();
    match reply["error"].as_str() {
        Some(cause) => bail!("{cause}"),
        None => Ok(written.map(|_| path)?),
    }
}
