//! From a local tree into the store.

use super::{
    CHUNKS_IN_FLIGHT, FILES_IN_FLIGHT, OWNER, Progress, draft_name, keeps_owners,
    stream::{is_stream, reader},
};
use crate::{
    control::ask,
    path::{Follow, StorePath},
    print::Printer,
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

struct Source {
    local: PathBuf,
    metadata: Metadata,
    destination: StorePath,
    /// The open file, if only its bytes are wanted, up to wherever they end.
    stream: Option<File>,
}

/// Whether `put` would make a directory of it.
pub fn is_tree(local: &Path) -> bool {
    !is_stream(local) && local.symlink_metadata().is_ok_and(|metadata| metadata.is_dir())
}

struct Putter<'a> {
    root: &'a Node,
    progress: Progress,
    /// Where each file with several names was first put, by device and inode.
    linked: RefCell<HashMap<(u64, u64), StorePath>>,
}

pub async fn put(
    root: &Node,
    printer: Printer,
    local: &Path,
    path: &StorePath,
) -> anyhow::Result<()> {
    let putter = Putter { root, progress: Progress::new()?, linked: RefCell::default() };
    let source = match is_stream(local) {
        true => Source::stream(local, path.clone()).with_context(|| local.display().to_string())?,
        false => Source::new(local.into(), path.clone())?,
    };
    match path.find(root, Follow::Stubs).await {
        Ok(found) if found.attr.file_type() == FileType::Directory => {
            ensure!(
                source.metadata.is_dir(),
                "{path} is a directory; name the file that is to be made in it"
            );
            putter.fill(&found.node, &Source { destination: found.path, ..source }).await?;
        }
        _ => {
            let (parent, name) = path.find_parent(root).await?;
            putter
                .entry(&parent.node, &Source { destination: parent.path.join(name), ..source })
                .await?;
        }
    }
    root.fsync().await.context("the copy could not be made durable")?;
    putter.progress.finish(printer)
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
        let file = reader(local)?;
        let metadata = file.metadata()?;
        ensure!(!metadata.is_dir(), "it is open on a directory; name that instead");
        Ok(Self { local: local.into(), metadata, destination, stream: Some(file) })
    }

    fn failure(&self) -> String {
        format!("cannot copy {} to {}", self.local.display(), self.destination)
    }
}

fn is_taken(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Error>().and_then(Error::errno) == Some(Errno::EXIST)
}

impl Putter<'_> {
    async fn entry(&self, parent: &Node, source: &Source) -> anyhow::Result<()> {
        self.progress.count_entry();
        if !source.metadata.is_dir() {
            return self.leaf(parent, source).await.with_context(|| source.failure());
        }
        let name = source.destination.name();
        let directory = async {
            let made = parent.mkdir(name, OWNER).await;
            match parent.walk(name).await {
                Ok(found)
                    if made.is_ok() || found.attr().await?.file_type() == FileType::Directory =>
                {
                    Ok(found)
                }
                found => made.and(found),
            }
        };
        let directory = directory.await.with_context(|| source.failure())?;
        Box::pin(self.fill(&directory, source)).await
    }

    async fn fill(&self, directory: &Node, source: &Source) -> anyhow::Result<()> {
        let entries = fs::read_dir(&source.local).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let mut entries = entries.with_context(|| source.local.display().to_string())?;
        entries.sort_by_key(fs::DirEntry::file_name);
        // An earlier copy may have left it read-only. It gets its mode at the end.
        if source.metadata.mode() & OWNER != OWNER {
            let _ = set_mode(directory, source.metadata.mode() & 0o7777 | OWNER).await;
        }
        let child = |entry: fs::DirEntry| {
            Source::new(entry.path(), source.destination.join(entry.file_name().as_bytes()))
        };
        let children = entries.into_iter().map(child).collect::<anyhow::Result<Vec<_>>>()?;
        let (in_turn, at_once): (Vec<_>, Vec<_>) = children
            .iter()
            .partition(|child| child.metadata.is_dir() || child.metadata.nlink() > 1);
        stream::iter(at_once)
            .map(Ok)
            .try_for_each_concurrent(FILES_IN_FLIGHT, |child| self.entry(directory, child))
            .await?;
        for child in in_turn {
            self.entry(directory, child).await?;
        }
        copy_attributes(directory, &source.metadata).await.with_context(|| source.failure())
    }

    async fn leaf(&self, parent: &Node, source: &Source) -> anyhow::Result<()> {
        let name = source.destination.name();
        match self.make(parent, name, source).await {
            Err(error) if is_taken(&error) => {
                let draft = draft_name();
                self.make(parent, &draft, source).await?;
                let replaced = async {
                    if source.metadata.is_file() || source.stream.is_some() {
                        pass_on_class(parent, name, &draft).await?;
                    }
                    anyhow::Ok(parent.rename(&draft, parent, name).await?)
                };
                if let Err(error) = replaced.await {
                    let _ = parent.unlink(&draft, 0).await;
                    return Err(error);
                }
            }
            made => made?,
        }
        if source.metadata.nlink() > 1 {
            let inode = (source.metadata.dev(), source.metadata.ino());
            self.linked.borrow_mut().entry(inode).or_insert(source.destination.clone());
        }
        Ok(())
    }

    /// Makes a copy under a name that must be free, and leaves nothing there if it fails.
    async fn make(&self, parent: &Node, name: &[u8], source: &Source) -> anyhow::Result<()> {
        let metadata = &source.metadata;
        let first = self.linked.borrow().get(&(metadata.dev(), metadata.ino())).cloned();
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
            self.progress.bar.inc(bytes.len() as u64);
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
        // Files in /proc say that they are empty.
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
            self.progress.bar.inc(bytes.len() as u64);
            Ok(())
        };
        stream::iter(pieces).map(copy).buffered(CHUNKS_IN_FLIGHT).try_collect().await
    }
}

/// The mode that `>` in a shell would leave: that of the file which is replaced, or else what the umask allows.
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

pub async fn set_mode(file: &Node, mode: u32) -> granta_client::Result<()> {
    let never = Time { sec: 0, nsec: 0 };
    file.set_attr(
        SetAttrMask::MODE,
        SetAttr { mode, uid: 0, gid: 0, size: 0, atime: never, mtime: never },
    )
    .await
}

/// Gives a new version the class of the file that it is to replace.
async fn pass_on_class(parent: &Node, old: &[u8], new: &[u8]) -> anyhow::Result<()> {
    let class = async |path: &[u8], class| {
        ask(parent, &Command::Class { path: path.into(), class }).await.map(|outcome| outcome.class)
    };
    match class(old, None).await {
        Ok(Some(Class::Normal)) | Err(_) => Ok(()),
        Ok(wanted) if class(new, None).await? == Some(Class::Normal) => {
            class(new, wanted).await.map(drop)
        }
        Ok(_) => Ok(()),
    }
}

/// The parts of a file that are not holes.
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
