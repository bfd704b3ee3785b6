//! `granta get`: copies a file or tree out of the store.
//!
//! Invariants:
//! - An existing file is replaced only by a complete copy, which is written under a temporary name
//!   and then renamed.
//! - Directories, and files that have several names, are copied one at a time. So the first name of
//!   a hard link exists before the next is linked to it.

use super::copy::{FILES_IN_FLIGHT, Progress, keeps_owners, temporary_name};
use crate::{
    base::{
        local_file::{check_replaceable, is_stdout, is_stream},
        output::Printer,
    },
    client::{
        files::{OWNER_RWX, copy_to, read_chunks},
        path::{Follow, StorePath, is_stub},
    },
    session::{
        command::ServerCommand,
        connection::Session,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::{Context, ensure};
use foldhash::HashMap;
use futures_util::{StreamExt, TryStreamExt, stream};
use granta_client::{Attr, Node};
use granta_wire::{Stat, Time, open_flag};
use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps};
use std::{
    cell::RefCell,
    ffi::OsStr,
    fs::{self, DirBuilder, File, Permissions},
    os::unix::{
        self,
        ffi::OsStrExt,
        fs::{DirBuilderExt, FileExt, FileTypeExt, OpenOptionsExt, PermissionsExt},
    },
    path::{Path, PathBuf},
};

/// When a sparse file is copied, each aligned run of this many zeros becomes a hole.
const HOLE_BYTES: usize = 64 << 10;

/// Copy a file or directory tree out of the store
///
/// The copy is named exactly LOCAL, and keeps modes, times, links and holes. An existing file is
/// replaced once the new one is complete. An existing directory is merged with the copy.
#[derive(clap::Args)]
pub(crate) struct Get {
    /// The file or directory in the store
    path: StorePath,
    /// The local path that the copy will have, or - for standard output
    local: PathBuf,
}

impl ServerCommand for Get {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Any))]
    }

    async fn check_local_paths(&self, session: &Session) -> anyhow::Result<()> {
        session.check_get(&self.path, &self.local).await
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let (path, local) = (&self.path, &*self.local);
        if is_stream(local) || local.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir()) {
            return get_stream(root, printer, path, local).await;
        }
        let found = path.find(root, Follow::Stubs).await?;
        let is_directory = found.attr.file_type() == FileType::Directory;
        ensure!(
            is_directory || !local.is_dir(),
            "{} is a directory; to copy a file into it, add the file's name to that path",
            local.display()
        );
        let destination = local.canonicalize().unwrap_or(local.into());
        let downloader = Downloader { progress: Progress::new()?, hard_links: RefCell::default() };
        downloader
            .copy_entry(Source {
                node: found.node,
                attr: found.attr,
                path: path.clone(),
                destination,
            })
            .await?;
        downloader.progress.finish(printer)
    }
}

/// One file or directory in the store that is to be copied.
struct Source {
    node: Node,
    attr: Attr,
    path: StorePath,
    destination: PathBuf,
}

struct Downloader {
    progress: Progress,
    /// For each file with several names, by inode number: the path of its first copy.
    hard_links: RefCell<HashMap<u64, PathBuf>>,
}

/// Writes a file's bytes into a pipe or a device. The usual rename would put a regular file in its
/// place.
async fn get_stream(
    root: &Node,
    printer: Printer,
    path: &StorePath,
    local: &Path,
) -> anyhow::Result<()> {
    let found = path.find(root, Follow::All).await?;
    ensure!(
        found.attr.file_type() == FileType::RegularFile,
        "{path} is not a regular file, so it cannot be written to a pipe or device; to write a \
         whole tree as one stream, use `granta dump`"
    );
    let (file, size) = (found.node.open(open_flag::READ).await, found.attr.stat.size);
    let file = file.with_context(|| path.to_string())?;
    if is_stdout(local) {
        return copy_to(&file, size, &mut std::io::stdout().lock())
            .await
            .map(drop)
            .with_context(|| path.to_string());
    }
    check_replaceable(local)?;
    let progress = Progress::new()?;
    let copied = async {
        copy_to(
            &file,
            size,
            &mut File::options().append(!is_block_device(local)).write(true).open(local)?,
        )
        .await
    };
    // Keep only the error's text. A broken pipe would otherwise count as success, which is right
    // only for standard output.
    let error_context =
        |error| anyhow::anyhow!("cannot copy {path} to {}: {error:#}", local.display());
    progress.count_bytes(copied.await.map_err(error_context)?);
    progress.count_entry();
    progress.finish(printer)
}

fn is_block_device(local: &Path) -> bool {
    local.metadata().is_ok_and(|metadata| metadata.file_type().is_block_device())
}

impl Downloader {
    /// Copies one file, or one directory with all that is in it.
    async fn copy_entry(&self, source: Source) -> anyhow::Result<()> {
        self.progress.count_entry();
        let error_context =
            format!("cannot copy {} to {}", source.path, source.destination.display());
        if source.attr.file_type() != FileType::Directory {
            return self.copy_file(source).await.context(error_context);
        }
        match source.destination.symlink_metadata() {
            // An earlier `get` may have made the directory read-only. Make it writable for now; it
            // gets its final mode below.
            Ok(existing) if existing.is_dir() => {
                let open = Permissions::from_mode(existing.permissions().mode() | OWNER_RWX);
                if open != existing.permissions() {
                    let _ = fs::set_permissions(&source.destination, open);
                }
            }
            _ => DirBuilder::new()
                .mode(OWNER_RWX)
                .create(&source.destination)
                .context(error_context.clone())?,
        }
        let names: Vec<_> = source
            .node
            .list()
            .await
            .context(error_context.clone())?
            .into_iter()
            .map(|entry| entry.name)
            .collect();
        let sequential = RefCell::new(Vec::new());
        let concurrent = async |name| {
            let child = source.child(name).await?;
            if child.attr.file_type() == FileType::Directory || child.attr.stat.nlink > 1 {
                sequential.borrow_mut().push(name);
                return Ok(());
            }
            Box::pin(self.copy_entry(child)).await
        };
        stream::iter(names.iter().map(Vec::as_slice))
            .map(Ok)
            .try_for_each_concurrent(FILES_IN_FLIGHT, &concurrent)
            .await?;
        for name in sequential.take() {
            Box::pin(self.copy_entry(source.child(name).await?)).await?;
        }
        copy_attributes(&source.destination, &source.attr).context(error_context)
    }

    /// Copies anything other than a directory, replacing what has its name.
    async fn copy_file(&self, source: Source) -> anyhow::Result<()> {
        let (destination, attr) = (source.destination.clone(), source.attr);
        let exists = destination.symlink_metadata().is_ok();
        let temporary = if exists {
            check_replaceable(&destination)?;
            destination.with_file_name(OsStr::from_bytes(&temporary_name()))
        } else {
            destination.clone()
        };
        let made = async {
            self.create_copy(source, &temporary).await?;
            if exists {
                fs::rename(&temporary, &destination)?;
            }
            anyhow::Ok(())
        };
        made.await.inspect_err(|_| drop(fs::remove_file(&temporary)))?;
        if attr.stat.nlink > 1 {
            self.hard_links.borrow_mut().entry(attr.qid.path).or_insert(destination);
        }
        Ok(())
    }

    /// Creates the copy at `local`, which must not exist.
    async fn create_copy(&self, source: Source, local: &Path) -> anyhow::Result<()> {
        let Source { node, attr, path, .. } = source;
        if let Some(first) = self.hard_links.borrow().get(&attr.qid.path) {
            return Ok(fs::hard_link(first, local)?);
        }
        match attr.file_type() {
            FileType::RegularFile => {
                let input = node.open(open_flag::READ).await?;
                let file = File::options().write(true).create_new(true).mode(0o600).open(local)?;
                self.copy_data(&input, &file, &attr.stat).await?;
            }
            FileType::Symlink => {
                let target = node.readlink().await?;
                if is_stub(path.name(), &target) {
                    self.progress.note_left_out(path.to_string());
                }
                unix::fs::symlink(OsStr::from_bytes(&target), local)?;
            }
            special => rustix::fs::mknodat(CWD, local, special, Mode::RUSR, attr.stat.rdev)?,
        }
        copy_attributes(local, &attr)
    }

    async fn copy_data(&self, input: &Node, file: &File, stat: &Stat) -> anyhow::Result<()> {
        if stat.size == 0 {
            self.progress.count_bytes(copy_to(input, 0, &mut &*file).await?);
            return Ok(());
        }
        let is_sparse = stat.blocks.saturating_mul(512) < stat.size;
        let (mut chunks, mut copied) = (std::pin::pin!(read_chunks(input, stat.size)), 0);
        while let Some((offset, bytes)) = chunks.try_next().await? {
            let piece = if is_sparse { HOLE_BYTES } else { bytes.len().max(1) };
            for (offset, part) in (offset..).step_by(piece).zip(bytes.chunks(piece)) {
                if !is_sparse || part.iter().any(|&byte| byte != 0) {
                    file.write_all_at(part, offset)?;
                }
            }
            copied += bytes.len() as u64;
            self.progress.count_bytes(bytes.len() as u64);
        }
        ensure!(copied == stat.size, "the file shrank during the copy; try again");
        Ok(file.set_len(stat.size)?)
    }
}

impl Source {
    async fn child(&self, name: &[u8]) -> anyhow::Result<Self> {
        let path = self.path.join(name);
        let node = self.node.walk(name).await.with_context(|| path.to_string())?;
        let attr = node.attr().await.with_context(|| path.to_string())?;
        Ok(Self { node, attr, path, destination: self.destination.join(OsStr::from_bytes(name)) })
    }
}

fn copy_attributes(local: &Path, attr: &Attr) -> anyhow::Result<()> {
    let stat = attr.stat;
    if keeps_owners() {
        unix::fs::lchown(local, Some(stat.uid), Some(stat.gid))?;
    }
    if attr.file_type() != FileType::Symlink {
        fs::set_permissions(local, Permissions::from_mode(stat.mode & 0o7777))?;
    }
    let time = |time: Time| Timespec { tv_sec: time.sec.cast_signed(), tv_nsec: time.nsec as _ };
    let times = Timestamps { last_access: time(stat.atime), last_modification: time(stat.mtime) };
    Ok(rustix::fs::utimensat(CWD, local, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}
