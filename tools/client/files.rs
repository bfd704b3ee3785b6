//! Operations on the store's files that several commands share.

use super::path::{Follow, StorePath};
use anyhow::Context;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream::iter};
use granta_client::Node;
use granta_wire::{Errno, SetAttr, SetAttrMask, Time};
use rustix::fs::FileType;
use std::io::Write;

/// The permission bits that a directory's owner needs in order to create files in it.
pub(crate) const OWNER_RWX: u32 = 0o700;
/// How many reads or writes of one file are sent without waiting for a reply.
pub(crate) const CHUNKS_IN_FLIGHT: usize = 4;

/// Reads the first `size` bytes of an open file, several chunks at a time. Yields each chunk with
/// its offset, in order.
pub(crate) fn read_chunks(
    file: &Node,
    size: u64,
) -> impl Stream<Item = granta_client::Result<(u64, Bytes)>> {
    let read = move |offset: u64| async move {
        Ok((
            offset,
            file.read_fully(offset, (size - offset).min(file.io_bytes() as u64) as usize).await?,
        ))
    };
    iter((0..size).step_by(file.io_bytes())).map(read).buffered(CHUNKS_IN_FLIGHT)
}

/// Copies an open file of `size` bytes to `out`, and returns the number of bytes copied.
pub(crate) async fn copy_to(file: &Node, size: u64, out: &mut impl Write) -> anyhow::Result<u64> {
    let mut copied = 0;
    // The files in `.granta` report a size of 0 but have contents, so read to the end.
    if size == 0 {
        let bytes = file.read_fully(0, usize::MAX).await?;
        out.write_all(&bytes)?;
        copied = bytes.len() as u64;
    }
    let mut chunks = std::pin::pin!(read_chunks(file, size));
    while let Some((_, bytes)) = chunks.try_next().await? {
        out.write_all(&bytes)?;
        copied += bytes.len() as u64;
    }
    anyhow::ensure!(copied >= size, "the file shrank while it was being read; try again");
    out.flush()?;
    Ok(copied)
}

pub(crate) async fn set_mode(file: &Node, mode: u32) -> granta_client::Result<()> {
    let unused = Time { sec: 0, nsec: 0 };
    file.set_attr(
        SetAttrMask::MODE,
        SetAttr { mode, uid: 0, gid: 0, size: 0, atime: unused, mtime: unused },
    )
    .await
}

/// Creates directories and waits until they are on disk. With `parents` it acts like `mkdir -p`.
pub(crate) async fn make_directories(
    root: &Node,
    paths: &[StorePath],
    parents: bool,
) -> anyhow::Result<()> {
    let is_directory = async |path: &StorePath| {
        path.find(root, Follow::All)
            .await
            .is_ok_and(|found| found.attr.file_type() == FileType::Directory)
    };
    let mut missing = Vec::new();
    for path in paths.iter().rev() {
        missing.push(path.clone());
        while parents && let Some((parent, _)) = missing.last().and_then(StorePath::split) {
            missing.push(parent);
        }
    }
    let is_above_another = |path: &StorePath| {
        parents && paths.iter().any(|other| other.below(path).is_some_and(|rest| !rest.is_empty()))
    };
    let umask = rustix::process::umask(rustix::fs::Mode::empty());
    for path in missing.iter().rev() {
        if !(parents && is_directory(path).await) {
            let (parent, name) = path.find_parent(root).await?;
            match parent.node.mkdir(name, 0o777 & !umask.bits()).await {
                Err(error)
                    if parents
                        && error.errno() == Some(Errno::EXIST)
                        && is_directory(path).await => {}
                // A file is in the place of a parent. Go on, so that creating its child fails with
                // the clearer "Not a directory".
                Err(error) if error.errno() == Some(Errno::EXIST) && is_above_another(path) => {}
                made => made.with_context(|| format!("cannot create {path}"))?,
            }
        }
    }
    Ok(root.fsync().await?)
}
