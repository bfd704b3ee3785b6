//! From the store into a local tree.

use super::{
    FILES_IN_FLIGHT, OWNER, Progress, chunks, draft_name, keeps_owners, pour,
    stream::{check_replaceable, is_stdout, is_stream},
};
use crate::{
    path::{Follow, StorePath, is_stub},
    print::Printer,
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

/// Zeros of this size and alignment become holes.
const HOLE_BYTES: usize = 64 << 10;

struct Source {
    node: Node,
    attr: Attr,
    path: StorePath,
    destination: PathBuf,
}

struct Getter {
    progress: Progress,
    /// Where each file with several names was first put, by qid path.
    linked: RefCell<HashMap<u64, PathBuf>>,
}

pub async fn get(
    root: &Node,
    printer: Printer,
    path: &StorePath,
    local: &Path,
) -> anyhow::Result<()> {
    if is_stream(local) || local.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir()) {
        return get_stream(root, printer, path, local).await;
    }
    let found = path.find(root, Follow::Stubs).await?;
    let is_directory = found.attr.file_type() == FileType::Directory;
    ensure!(
        is_directory || !local.is_dir(),
        "{} is a directory; name the file that is to be made in it",
        local.display()
    );
    let destination = local.canonicalize().unwrap_or(local.into());
    let getter = Getter { progress: Progress::new()?, linked: RefCell::default() };
    getter
        .entry(Source { node: found.node, attr: found.attr, path: path.clone(), destination })
        .await?;
    getter.progress.finish(printer)
}

/// Writes a file's bytes to a pipe or a device, which is never to be replaced by a regular file.
async fn get_stream(
    root: &Node,
    printer: Printer,
    path: &StorePath,
    local: &Path,
) -> anyhow::Result<()> {
    let found = path.find(root, Follow::All).await?;
    ensure!(
        found.attr.file_type() == FileType::RegularFile,
        "{path} is not a regular file, so it cannot be written to a stream; `granta dump` does that for a tree"
    );
    let (file, size) = (found.node.open(open_flag::READ).await, found.attr.stat.size);
    let file = file.with_context(|| path.to_string())?;
    if is_stdout(local) {
        return pour(&file, size, &mut std::io::stdout().lock())
            .await
            .map(drop)
            .with_context(|| path.to_string());
    }
    check_replaceable(local)?;
    let progress = Progress::new()?;
    let poured = async {
        pour(
            &file,
            size,
            &mut File::options().append(!is_block_device(local)).write(true).open(local)?,
        )
        .await
    };
    // As text, so that a pipe whose reader has gone is not forgiven as standard output is.
    let failure = |error| anyhow::anyhow!("cannot copy {path} to {}: {error:#}", local.display());
    progress.bar.inc(poured.await.map_err(failure)?);
    progress.count_entry();
    progress.finish(printer)
}

fn is_block_device(local: &Path) -> bool {
    local.metadata().is_ok_and(|metadata| metadata.file_type().is_block_device())
}

impl Getter {
    async fn entry(&self, source: Source) -> anyhow::Result<()> {
        self.progress.count_entry();
        let failure = format!("cannot copy {} to {}", source.path, source.destination.display());
        if source.attr.file_type() != FileType::Directory {
            return self.leaf(source).await.context(failure);
        }
        match source.destination.symlink_metadata() {
            // An earlier copy may have left it read-only. It gets its mode at the end.
            Ok(existing) if existing.is_dir() => {
                let open = Permissions::from_mode(existing.permissions().mode() | OWNER);
                if open != existing.permissions() {
                    let _ = fs::set_permissions(&source.destination, open);
                }
            }
            _ => DirBuilder::new()
                .mode(OWNER)
                .create(&source.destination)
                .context(failure.clone())?,
        }
        let names: Vec<_> = source
            .node
            .list()
            .await
            .context(failure.clone())?
            .into_iter()
            .map(|entry| entry.name)
            .collect();
        let in_turn = RefCell::new(Vec::new());
        let at_once = async |name| {
            let child = source.child(name).await?;
            if child.attr.file_type() == FileType::Directory || child.attr.stat.nlink > 1 {
                in_turn.borrow_mut().push(name);
                return Ok(());
            }
            Box::pin(self.entry(child)).await
        };
        stream::iter(names.iter().map(Vec::as_slice))
            .map(Ok)
            .try_for_each_concurrent(FILES_IN_FLIGHT, &at_once)
            .await?;
        for name in in_turn.take() {
            Box::pin(self.entry(source.child(name).await?)).await?;
        }
        copy_attributes(&source.destination, &source.attr).context(failure)
    }

    async fn leaf(&self, source: Source) -> anyhow::Result<()> {
        let (destination, attr) = (source.destination.clone(), source.attr);
        let exists = destination.symlink_metadata().is_ok();
        let draft = if exists {
            check_replaceable(&destination)?;
            destination.with_file_name(OsStr::from_bytes(&draft_name()))
        } else {
            destination.clone()
        };
        let made = async {
            self.make(source, &draft).await?;
            if exists {
                fs::rename(&draft, &destination)?;
            }
            anyhow::Ok(())
        };
        made.await.inspect_err(|_| drop(fs::remove_file(&draft)))?;
        if attr.stat.nlink > 1 {
            self.linked.borrow_mut().entry(attr.qid.path).or_insert(destination);
        }
        Ok(())
    }

    async fn make(&self, source: Source, local: &Path) -> anyhow::Result<()> {
        let Source { node, attr, path, .. } = source;
        if let Some(first) = self.linked.borrow().get(&attr.qid.path) {
            return Ok(fs::hard_link(first, local)?);
        }
        match attr.file_type() {
            FileType::RegularFile => {
                let remote = node.open(open_flag::READ).await?;
                let file = File::options().write(true).create_new(true).mode(0o600).open(local)?;
                self.copy_data(&remote, &file, &attr.stat).await?;
            }
            FileType::Symlink => {
                let target = node.readlink().await?;
                self.progress
                    .left_out
                    .borrow_mut()
                    .extend(is_stub(path.name(), &target).then(|| path.to_string()));
                unix::fs::symlink(OsStr::from_bytes(&target), local)?;
            }
            special => rustix::fs::mknodat(CWD, local, special, Mode::RUSR, attr.stat.rdev)?,
        }
        copy_attributes(local, &attr)
    }

    async fn copy_data(&self, remote: &Node, file: &File, stat: &Stat) -> anyhow::Result<()> {
        if stat.size == 0 {
            self.progress.bar.inc(pour(remote, 0, &mut &*file).await?);
            return Ok(());
        }
        let is_sparse = stat.blocks.saturating_mul(512) < stat.size;
        let (mut chunks, mut copied) = (std::pin::pin!(chunks(remote, stat.size)), 0);
        while let Some((offset, bytes)) = chunks.try_next().await? {
            let piece = if is_sparse { HOLE_BYTES } else { bytes.len().max(1) };
            for (offset, part) in (offset..).step_by(piece).zip(bytes.chunks(piece)) {
                if !is_sparse || part.iter().any(|&byte| byte != 0) {
                    file.write_all_at(part, offset)?;
                }
            }
            copied += bytes.len() as u64;
            self.progress.bar.inc(bytes.len() as u64);
        }
        ensure!(copied == stat.size, "the file shrank during the copy");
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
