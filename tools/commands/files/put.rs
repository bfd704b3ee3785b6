//! `granta put`: copies a local file or tree into the store.
//!
//! Invariants:
//! - An existing file is replaced only by a complete copy, which is written under a temporary name
//!   and then renamed.
//! - Directories, and files that have several names, are copied one at a time. So the first name of
//!   a hard link exists before the next is linked to it.

use super::copy::{FILES_IN_FLIGHT, Progress, keeps_owners, temporary_name};
use crate::{
    base::{
        local_file::{is_stream, open_input},
        output::Printer,
    },
    client::{
        ctl,
        files::{CHUNKS_IN_FLIGHT, OWNER_RWX, set_mode},
        path::{Follow, StorePath},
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
use granta_client::{Error, Node};
use granta_wire::{
    Errno, SetAttr, SetAttrMask, Time,
    control::{Class, Command},
    open_flag,
};
use rustix::fs::{FileType, SeekFrom};
use std::{
    cell::RefCell,
    fs::{self, File, Metadata},
    io::{self, Read},
    ops::Range,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, MetadataExt},
    },
    path::{Path, PathBuf},
};

/// Copy a local file or directory tree into the store
///
/// The copy is named exactly PATH, and keeps modes, times, links and holes. An existing file is
/// replaced once the new one is complete. An existing directory is merged with the copy.
#[derive(clap::Args)]
pub(crate) struct Put {
    /// The local file or directory, or - for standard input
    local: PathBuf,
    /// The path that the copy will have in the store
    path: StorePath,
}

impl ServerCommand for Put {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        let kind = if is_tree(&self.local) { Kind::Directory } else { Kind::File };
        vec![(&mut self.path, Need::NewOrExisting(kind))]
    }

    fn changed_paths(&self) -> &[StorePath] {
        std::slice::from_ref(&self.path)
    }

    async fn check_local_paths(&self, session: &Session) -> anyhow::Result<()> {
        if is_tree(&self.local) {
            session.check_put(&self.local, &self.path).await?;
        }
        Ok(())
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let (local, path) = (&*self.local, &self.path);
        let uploader =
            Uploader { root, progress: Progress::new()?, hard_links: RefCell::default() };
        let source = match is_stream(local) {
            true => {
                Source::stream(local, path.clone()).with_context(|| local.display().to_string())?
            }
            false => Source::new(local.into(), path.clone())?,
        };
        match path.find(root, Follow::Stubs).await {
            Ok(found) if found.attr.file_type() == FileType::Directory => {
                ensure!(
                    source.metadata.is_dir(),
                    "{path} is a directory; to copy a file into it, add the file's name to that \
                     path"
                );
                uploader
                    .copy_directory(&found.node, &Source { destination: found.path, ..source })
                    .await?;
            }
            _ => {
                let (parent, name) = path.find_parent(root).await?;
                uploader
                    .copy_entry(
                        &parent.node,
                        &Source { destination: parent.path.join(name), ..source },
                    )
                    .await?;
            }
        }
        root.fsync().await.context("the server could not write the copy to disk")?;
        uploader.progress.finish(printer)
    }
}

/// One local file or directory that is to be copied.
struct Source {
    local: PathBuf,
    metadata: Metadata,
    destination: StorePath,
    /// Set if the source is a stream, such as a pipe. Its bytes are copied until it ends, and its
    /// attributes are not.
    stream: Option<File>,
}

/// Whether `local` is copied as a directory. A symlink to a directory is copied as a symlink.
fn is_tree(local: &Path) -> bool {
    !is_stream(local) && local.symlink_metadata().is_ok_and(|metadata| metadata.is_dir())
}

struct Uploader<'a> {
    root: &'a Node,
    progress: Progress,
    /// For each file with several names, by device and inode: the path of its first copy.
    hard_links: RefCell<HashMap<(u64, u64), StorePath>>,
}

impl Source {
    fn new(local: PathBuf, destination: StorePath) -> anyhow::Result<Self> {
        Ok(Self {
            metadata: local.symlink_metadata().with_context(|| local.display().to_string())?,
            local,
            destination,
            stream: None,
        })
    }

    fn stream(local: &Path, destination: StorePath) -> anyhow::Result<Self> {
        let file = open_input(local)?;
        let metadata = file.metadata()?;
        ensure!(
            !metadata.is_dir(),
            "this descriptor is open on a directory; give the directory's own path"
        );
        Ok(Self { local: local.into(), metadata, destination, stream: Some(file) })
    }

    fn error_context(&self) -> String {
        format!("cannot copy {} to {}", self.local.display(), self.destination)
    }
}

fn is_already_exists(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Error>().and_then(Error::errno) == Some(Errno::EXIST)
}

impl Uploader<'_> {
    /// Copies one file, or one directory with all that is in it, into `parent`.
    async fn copy_entry(&self, parent: &Node, source: &Source) -> anyhow::Result<()> {
        self.progress.count_entry();
        if !source.metadata.is_dir() {
            return self.copy_file(parent, source).await.with_context(|| source.error_context());
        }
        let name = source.destination.name();
        let directory = async {
            let made = parent.mkdir(name, OWNER_RWX).await;
            match parent.walk(name).await {
                Ok(found)
                    if made.is_ok() || found.attr().await?.file_type() == FileType::Directory =>
                {
                    Ok(found)
                }
                found => made.and(found),
            }
        };
        let directory = directory.await.with_context(|| source.error_context())?;
        Box::pin(self.copy_directory(&directory, source)).await
    }

    /// Copies a local directory's entries into `directory`, and then its attributes.
    async fn copy_directory(&self, directory: &Node, source: &Source) -> anyhow::Result<()> {
        let entries = fs::read_dir(&source.local).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let mut entries = entries.with_context(|| source.local.display().to_string())?;
        entries.sort_by_key(fs::DirEntry::file_name);
        // If the source is read-only, an earlier `put` may have made this directory read-only too.
        // Make it writable for now; it gets its final mode below.
        if source.metadata.mode() & OWNER_RWX != OWNER_RWX {
            let _ = set_mode(directory, source.metadata.mode() & 0o7777 | OWNER_RWX).await;
        }
        let child = |entry: fs::DirEntry| {
            Source::new(entry.path(), source.destination.join(entry.file_name().as_bytes()))
        };
        let children = entries.into_iter().map(child).collect::<anyhow::Result<Vec<_>>>()?;
        let (sequential, concurrent): (Vec<_>, Vec<_>) = children
            .iter()
            .partition(|child| child.metadata.is_dir() || child.metadata.nlink() > 1);
        stream::iter(concurrent)
            .map(Ok)
            .try_for_each_concurrent(FILES_IN_FLIGHT, |child| self.copy_entry(directory, child))
            .await?;
        for child in sequential {
            self.copy_entry(directory, child).await?;
        }
        copy_attributes(directory, &source.metadata).await.with_context(|| source.error_context())
    }

    /// Copies anything other than a directory, replacing what has its name.
    async fn copy_file(&self, parent: &Node, source: &Source) -> anyhow::Result<()> {
        let name = source.destination.name();
        match self.create_copy(parent, name, source).await {
            Err(error) if is_already_exists(&error) => {
                let temporary = temporary_name();
                self.create_copy(parent, &temporary, source).await?;
                let replaced = async {
                    if source.metadata.is_file() || source.stream.is_some() {
                        copy_class(parent, name, &temporary).await?;
                    }
                    anyhow::Ok(parent.rename(&temporary, parent, name).await?)
                };
                if let Err(error) = replaced.await {
                    let _ = parent.unlink(&temporary, 0).await;
                    return Err(error);
                }
            }
            made => made?,
        }
        if source.metadata.nlink() > 1 {
            let inode = (source.metadata.dev(), source.metadata.ino());
            self.hard_links.borrow_mut().entry(inode).or_insert(source.destination.clone());
        }
        Ok(())
    }

    /// Creates the copy as `name`, and fails with EEXIST if that name is taken. A file whose
    /// contents cannot be copied is removed again.
    async fn create_copy(&self, parent: &Node, name: &[u8], source: &Source) -> anyhow::Result<()> {
        let metadata = &source.metadata;
        let first = self.hard_links.borrow().get(&(metadata.dev(), metadata.ino())).cloned();
        if let Some(first) = first {
            return Ok(parent.link(name, &self.root.walk(first.to_bytes()).await?).await?);
        } else if metadata.is_file() || source.stream.is_some() {
            let local = source
                .stream
                .as_ref()
                .map_or_else(|| File::open(&source.local), File::try_clone)?;
            let file = parent.create(name, open_flag::WRITE | open_flag::EXCL, 0o600).await?;
            let copied = async {
                if source.stream.is_some() {
                    self.copy_stream(&local, &file).await?;
                    let replaced = source.destination.name();
                    set_mode(
                        &file,
                        stream_mode(parent, (name != replaced).then_some(replaced)).await,
                    )
                    .await?;
                } else {
                    self.copy_data(&local, &file, metadata).await?;
                    copy_attributes(&file, metadata).await?;
                }
                anyhow::Ok(file.close().await?)
            };
            let Err(error) = copied.await else { return Ok(()) };
            let _ = parent.unlink(name, 0).await;
            return Err(error);
        } else if metadata.is_symlink() {
            parent.symlink(name, fs::read_link(&source.local)?.as_os_str().as_bytes()).await?;
        } else {
            parent.mknod(name, metadata.mode(), metadata.rdev()).await?;
        }
        Ok(copy_attributes(&parent.walk(name).await?, metadata).await?)
    }

    async fn copy_stream(&self, local: &File, file: &Node) -> anyhow::Result<()> {
        let (mut bytes, mut offset) = (Vec::new(), 0);
        while local.take(file.io_bytes() as u64).read_to_end(&mut bytes)? > 0 {
            file.write(offset, &bytes).await?;
            offset += bytes.len() as u64;
            self.progress.count_bytes(bytes.len() as u64);
            bytes.clear();
        }
        Ok(())
    }

    async fn copy_data(
        &self,
        local: &File,
        file: &Node,
        metadata: &Metadata,
    ) -> anyhow::Result<()> {
        // Files in /proc report a size of 0 but have contents, so read to the end.
        if metadata.len() == 0 {
            return self.copy_stream(local, file).await;
        }
        let chunk = file.io_bytes() as u64;
        let spans = data_spans(local, metadata).into_iter();
        let pieces = spans.flat_map(|span| {
            span.clone()
                .step_by(chunk as usize)
                .map(move |start| start..span.end.min(start + chunk))
        });
        let copy = |piece: Range<u64>| async move {
            let mut bytes = vec![0; (piece.end - piece.start) as usize];
            local
                .read_exact_at(&mut bytes, piece.start)
                .context("the file cannot be read, or shrank during the copy")?;
            file.write(piece.start, &bytes).await?;
            self.progress.count_bytes(bytes.len() as u64);
            Ok(())
        };
        stream::iter(pieces).map(copy).buffered(CHUNKS_IN_FLIGHT).try_collect().await
    }
}

/// The mode for a file made from a stream. As with `>` in a shell, it is the mode of the file that
/// is replaced, or for a new file 0666 less the umask.
async fn stream_mode(parent: &Node, replaced: Option<&[u8]>) -> u32 {
    if let Some(name) = replaced
        && let Ok(old) = parent.walk(name).await
        && let Ok(attr) = old.attr().await
        && attr.file_type() == FileType::RegularFile
    {
        return attr.stat.mode & 0o777;
    }
    0o666 & !rustix::process::umask(rustix::fs::Mode::RWXO).bits()
}

/// Gives the replacement file `new` the class of `old`, such as scratch or immutable, unless `new`
/// has already inherited a class from its directory.
async fn copy_class(parent: &Node, old: &[u8], new: &[u8]) -> anyhow::Result<()> {
    let class = async |path: &[u8], class| {
        ctl::call(parent, &Command::Class { path: path.into(), class })
            .await
            .map(|outcome| outcome.class)
    };
    match class(old, None).await {
        Ok(Some(Class::Normal)) | Err(_) => Ok(()),
        Ok(wanted) if class(new, None).await? == Some(Class::Normal) => {
            class(new, wanted).await.map(drop)
        }
        Ok(_) => Ok(()),
    }
}

/// The byte ranges of a local file that hold data, leaving out the holes of a sparse file.
fn data_spans(file: &File, metadata: &Metadata) -> Vec<Range<u64>> {
    let whole = Vec::from_iter(Some(0..metadata.len()));
    if metadata.blocks() * 512 >= metadata.len() {
        return whole;
    }
    let mut spans: Vec<Range<u64>> = Vec::new();
    loop {
        let start = rustix::fs::seek(file, SeekFrom::Data(spans.last().map_or(0, |span| span.end)));
        match start.and_then(|start| {
            Ok(start..rustix::fs::seek(file, SeekFrom::Hole(start))?.min(metadata.len()))
        }) {
            Ok(span) if !span.is_empty() => spans.push(span),
            Ok(_) | Err(Errno::NXIO) => return spans,
            Err(_) => return whole,
        }
    }
}

async fn copy_attributes(node: &Node, metadata: &Metadata) -> granta_client::Result<()> {
    let time = |seconds: i64, nanos: i64| Time {
        sec: seconds.cast_unsigned(),
        nsec: nanos.cast_unsigned(),
    };
    let mut valid =
        SetAttrMask::ATIME | SetAttrMask::ATIME_SET | SetAttrMask::MTIME | SetAttrMask::MTIME_SET;
    valid.set(SetAttrMask::MODE, !metadata.is_symlink());
    valid.set(SetAttrMask::SIZE, metadata.is_file() && metadata.len() > 0);
    valid.set(SetAttrMask::UID | SetAttrMask::GID, keeps_owners());
    let (atime, mtime) = (
        time(metadata.atime(), metadata.atime_nsec()),
        time(metadata.mtime(), metadata.mtime_nsec()),
    );
    node.set_attr(
        valid,
        SetAttr {
            mode: metadata.mode(),
            uid: metadata.uid(),
            gid: metadata.gid(),
            size: metadata.len(),
            atime,
            mtime,
        },
    )
    .await
}
