//! Local names that stand for a stream of bytes rather than for a file to be copied with its attributes.

use std::{
    fs::File,
    io,
    os::{fd::AsFd, unix::fs::FileTypeExt},
    path::Path,
};

/// Whether a path is `-`, an open descriptor such as `/dev/stdin` or `/dev/fd/63`, a pipe or a device.
pub fn is_stream(local: &Path) -> bool {
    let is_descriptor = || {
        let folder = local.parent().and_then(|folder| folder.canonicalize().ok());
        folder.is_some_and(|folder| folder.starts_with("/proc") && folder.ends_with("fd"))
    };
    let kind = local.symlink_metadata().map(|metadata| metadata.file_type());
    ["-", "/dev/stdin", "/dev/stdout", "/dev/stderr"].iter().any(|name| local.as_os_str() == *name)
        || is_descriptor()
        || kind.is_ok_and(|kind| kind.is_fifo() || kind.is_char_device() || kind.is_block_device())
}

pub fn is_stdout(local: &Path) -> bool {
    ["-", "/dev/stdout", "/dev/fd/1"].iter().any(|name| local.as_os_str() == *name)
}

/// Standard input is used as it is: opening it by name would rewind a file, and fail on a socket.
pub fn reader(local: &Path) -> io::Result<File> {
    if ["-", "/dev/stdin", "/dev/fd/0"].iter().any(|name| local.as_os_str() == *name) {
        return Ok(io::stdin().as_fd().try_clone_to_owned()?.into());
    }
    File::open(local)
}

/// Refuses to write over an image that is being served.
pub fn check_replaceable(local: &Path) -> anyhow::Result<()> {
    let may_be_image = local
        .metadata()
        .is_ok_and(|found| found.file_type().is_block_device() || found.len() >= 1 << 20);
    anyhow::ensure!(
        !(may_be_image && granta_store::is_in_use(local)),
        "{} is an image that is being served",
        local.display()
    );
    Ok(())
}
