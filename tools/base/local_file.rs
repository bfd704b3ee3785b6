//! Classifies the local paths that commands read and write: streams, such as `-` and pipes, and
//! images that must not be overwritten.

use anyhow::Context;
use std::{
    fs::File,
    io,
    os::{
        fd::AsFd,
        unix::fs::{FileTypeExt, OpenOptionsExt},
    },
    path::Path,
};

/// Whether `local` is only a source or sink of bytes, with no attributes worth copying: `-`, an
/// open descriptor such as `/dev/stdin` or `/dev/fd/63`, a pipe or a device.
pub(crate) fn is_stream(local: &Path) -> bool {
    let is_descriptor = || {
        let directory = local.parent().and_then(|directory| directory.canonicalize().ok());
        directory
            .is_some_and(|directory| directory.starts_with("/proc") && directory.ends_with("fd"))
    };
    let kind = local.symlink_metadata().map(|metadata| metadata.file_type());
    ["-", "/dev/stdin", "/dev/stdout", "/dev/stderr"].iter().any(|name| local.as_os_str() == *name)
        || is_descriptor()
        || kind.is_ok_and(|kind| kind.is_fifo() || kind.is_char_device() || kind.is_block_device())
}

pub(crate) fn is_stdout(local: &Path) -> bool {
    ["-", "/dev/stdout", "/dev/fd/1"].iter().any(|name| local.as_os_str() == *name)
}

/// Opens `local` for reading. Standard input is duplicated instead, because opening `/dev/stdin`
/// would rewind a file, and would fail on a socket.
pub(crate) fn open_input(local: &Path) -> io::Result<File> {
    if ["-", "/dev/stdin", "/dev/fd/0"].iter().any(|name| local.as_os_str() == *name) {
        return Ok(io::stdin().as_fd().try_clone_to_owned()?.into());
    }
    File::open(local)
}

/// Fails if `local` is an image that a running fsd is serving, since overwriting it would destroy
/// the store.
pub(crate) fn check_replaceable(local: &Path) -> anyhow::Result<()> {
    // No image is under 1 MiB, so smaller files need not be opened to see if they are locked.
    let may_be_image = local
        .metadata()
        .is_ok_and(|found| found.file_type().is_block_device() || found.len() >= 1 << 20);
    anyhow::ensure!(
        !(may_be_image && granta_store::is_in_use(local)),
        "{} is an image that is being served, and overwriting it would destroy the store; write \
         to another path",
        local.display()
    );
    Ok(())
}

/// Creates a new file for a capability, which only its owner can read.
pub(crate) fn create_secret(path: &Path) -> anyhow::Result<File> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.with_context(|| format!("cannot create {}", path.display()))
}
