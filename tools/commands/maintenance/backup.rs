//! `granta dump`, `granta load` and `granta verify`.
//!
//! A dump is a checksummed stream that holds a directory tree. The server writes and applies the
//! stream; these commands carry it to and from a local file.
//!
//! Invariants:
//! - `dump` verifies the stream as it arrives, and succeeds only if it is complete.
//! - `dump --out FILE` replaces a regular file only once the new dump is complete and on disk.

use crate::{
    base::{
        local_file::check_replaceable,
        output::{Printer, warn},
        text::{counted, size},
    },
    client::{
        ctl,
        path::{Follow, StorePath},
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::{Context, bail, ensure};
use granta_client::Node;
use granta_store::backup::{Decoder, Format, Summary};
use granta_wire::{Errno, control::Command, report::Backup, when};
use std::{
    ffi::OsString,
    fs::{self, File},
    io::{self, IsTerminal, Read, Write},
    os::{
        fd::AsFd,
        unix::{ffi::OsStringExt, fs::MetadataExt},
    },
    path::{Path, PathBuf},
};

const CHUNK_BYTES: u64 = 1 << 20;

/// Write a backup of a directory tree to a file or a pipe
///
/// The dump shows the tree at one moment, and clients can go on working meanwhile. It does not
/// include history, snapshots or grants. `granta load` restores it.
#[derive(clap::Args)]
pub(crate) struct Dump {
    /// The directory in the store to back up
    #[arg(default_value = "/")]
    path: StorePath,
    /// Back up the tree as it is in this snapshot, instead of as it is now
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
    /// Make an incremental dump, with only the changes since this snapshot
    #[arg(long, value_name = "NAME")]
    since: Option<OsString>,
    /// Write to this file, replacing it only once the dump is complete [default: standard output]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl ServerCommand for Dump {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Directory))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let [snapshot, since] =
            [self.snapshot, self.since].map(|name| name.map(OsString::into_vec));
        let dumped = async {
            let path = match self.path.find(root, Follow::All).await {
                Ok(found) => found.path.to_bytes(),
                // The directory may have been deleted since the snapshot was taken.
                Err(_) if snapshot.is_some() => self.path.to_bytes(),
                Err(error) => return Err(error),
            };
            self.out.as_deref().map_or(Ok(()), check_replaceable)?;
            let ctl = start_dump(root, &Command::Dump { path, snapshot, since }).await?;
            let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
            let backup = match self.out.as_deref().filter(|out| !is_stdout(out, &stdout)) {
                // The dump is on standard output, so no summary may be printed after it.
                None => {
                    return write_to_stream(&ctl, stdout)
                        .await
                        .map(|backup| warn_left_out(&backup));
                }
                Some(out) if out.metadata().is_ok_and(|found| !found.is_file()) => {
                    let opened = File::options().write(true).open(out);
                    write_to_stream(
                        &ctl,
                        opened.with_context(|| format!("cannot write {}", out.display()))?,
                    )
                    .await?
                }
                Some(out) => write_atomically(&ctl, out).await?,
            };
            show(printer, "dumped", &backup)
        };
        dumped.await.with_context(|| format!("cannot dump {}", self.path))
    }
}

/// Restore a backup that `granta dump` wrote
///
/// The load is atomic: a truncated or damaged dump changes nothing. Load a full dump first, and
/// then each incremental dump in order, into the same directory.
#[derive(clap::Args)]
pub(crate) struct Load {
    /// The dump file, or - for standard input
    file: PathBuf,
    /// A new or empty directory in the store; for an incremental dump, the directory that the
    /// previous dump was loaded into
    #[arg(default_value = "/")]
    path: StorePath,
}

impl ServerCommand for Load {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::NewOrExisting(Kind::Directory))]
    }

    fn changed_paths(&self) -> &[StorePath] {
        std::slice::from_ref(&self.path)
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let (file, path) = (&*self.file, &self.path);
        let loaded = async {
            let chunks = chunks(file)?;
            let path = match path.find(root, Follow::All).await {
                Ok(found) => found.path,
                Err(_) => {
                    path.find_parent(root).await.map(|(parent, name)| parent.path.join(name))?
                }
            };
            let (ctl, mut written) =
                (ctl::open_stream(root, &Command::Load { path: path.to_bytes() }).await?, Ok(()));
            for bytes in chunks {
                written = ctl.write(0, &bytes?).await;
                if written.is_err() {
                    break;
                }
            }
            ctl::read_outcome::<Command>(&ctl, written)
                .await?
                .loaded
                .context("the server did not confirm that the dump was loaded")
        };
        show(
            printer,
            "loaded",
            &loaded.await.with_context(|| format!("cannot load {} at {path}", file.display()))?,
        )
    }
}

/// Check that a dump is complete and undamaged, without loading it
///
/// This needs no server.
#[derive(clap::Args)]
pub(crate) struct Verify {
    /// The dump file, or - for standard input
    file: PathBuf,
}

impl Verify {
    pub(crate) fn run(self, printer: Printer) -> anyhow::Result<()> {
        let file = &*self.file;
        let mut decoder = Decoder::default();
        let verified = chunks(file)
            .and_then(|mut chunks| chunks.try_for_each(|bytes| Ok(decoder.verify(&bytes?)?)));
        let summary = verified
            .and_then(|()| Ok(decoder.finish()?))
            .with_context(|| file.display().to_string())?;
        show(printer, "the dump is intact:", &report(summary))
    }
}

fn report(summary: Summary) -> Backup {
    let Summary { at, since, objects, data_bytes, left_out } = summary;
    Backup { instant: when::name(at.0), since, objects, data_bytes, left_out }
}

fn warn_left_out(backup: &Backup) {
    for path in &backup.left_out {
        warn(format!(
            "the dump leaves out {path}, because it is a link that was made from a capability or \
             leads to another server"
        ));
    }
}

fn show(printer: Printer, verb: &str, backup: &Backup) -> anyhow::Result<()> {
    warn_left_out(backup);
    let Backup { instant, objects, .. } = backup;
    let since = backup
        .since
        .as_ref()
        .map(|since| format!(", with only the changes since snapshot {since}"))
        .unwrap_or_default();
    printer.show(backup, |_| {
        vec![format!(
            "{verb} {} and {} of data, as of {instant}{since}",
            counted(objects, "object"),
            size(backup.data_bytes)
        )]
    })
}

/// Copies the dump from the server to `out`. It is verified on the way, so a truncated or damaged
/// one is an error.
async fn receive(ctl: &Node, out: &mut File) -> anyhow::Result<Backup> {
    let mut decoder = Decoder::default();
    loop {
        let bytes = ctl.read(0, usize::MAX).await?;
        if bytes.is_empty() {
            return Ok(report(decoder.finish()?));
        }
        // Keep only the error's text. A broken pipe would otherwise count as success, although the
        // reader has no complete backup.
        out.write_all(&bytes).map_err(|error| anyhow::anyhow!("cannot write: {error}"))?;
        decoder.verify(&bytes)?;
    }
}

/// Starts the dump in the latest format. If the server is too old to know that, starts it again in
/// the server's own format.
async fn start_dump(root: &Node, command: &Command) -> anyhow::Result<Node> {
    let ctl = ctl::open_stream(root, command).await?;
    match ctl.write(0, format!("format {}\n", Format::LATEST as u32).as_bytes()).await {
        Err(error) if error.errno() == Some(Errno::INVAL) => {
            warn(
                "the server runs an older version of Granta, so the dump will lack quota, keep \
                 and paranoia settings",
            );
            ctl::open_stream(root, command).await
        }
        written => Ok(written.map(|()| ctl)?),
    }
}

/// Whether `out` is a name for standard output, as `-` and `/dev/stdout` are.
fn is_stdout(out: &Path, stdout: &File) -> bool {
    let identity = |found: fs::Metadata| (found.dev(), found.ino());
    let is_same = || Some(identity(out.metadata().ok()?) == identity(stdout.metadata().ok()?));
    out == "-" || is_same() == Some(true)
}

/// Writes the dump to a temporary file, syncs it, and renames it to `out`. If `out` is a symlink,
/// its target is replaced.
async fn write_atomically(ctl: &Node, out: &Path) -> anyhow::Result<Backup> {
    let context = || format!("cannot write {}", out.display());
    ensure!(
        !out.as_os_str().as_encoded_bytes().ends_with(b"/"),
        "{}: it names a directory; give --out a file name",
        context()
    );
    let out = match out.is_symlink() {
        true => out.canonicalize().with_context(context)?,
        false => std::path::absolute(out)?,
    };
    let directory = out.with_file_name("");
    let mut temporary = tempfile::NamedTempFile::with_prefix_in(".granta-part-", &directory)
        .with_context(context)?;
    let backup = receive(ctl, temporary.as_file_mut()).await?;
    temporary.as_file().sync_all().with_context(context)?;
    temporary.persist(out).with_context(context)?;
    File::open(directory)?.sync_all()?;
    Ok(backup)
}

/// Writes the dump to an open file, pipe or device. Syncing a pipe fails with EINVAL, which is
/// ignored.
async fn write_to_stream(ctl: &Node, mut out: File) -> anyhow::Result<Backup> {
    ensure!(
        !out.is_terminal(),
        "a dump is binary data, and will not be written to a terminal; pass --out FILE, or \
         redirect the output"
    );
    let backup = receive(ctl, &mut out).await?;
    match out.sync_all() {
        Err(error) if error.kind() != io::ErrorKind::InvalidInput => bail!("cannot write: {error}"),
        _ => Ok(backup),
    }
}

/// Reads a local file, or standard input for `-`, in chunks of [`CHUNK_BYTES`].
fn chunks(file: &Path) -> anyhow::Result<impl Iterator<Item = io::Result<Vec<u8>>>> {
    let mut input = if file == "-" {
        io::stdin().as_fd().try_clone_to_owned()?.into()
    } else {
        File::open(file)?
    };
    ensure!(
        !input.is_terminal(),
        "a dump cannot be read from a terminal; give a file name, or redirect the input"
    );
    Ok(std::iter::from_fn(move || {
        let mut bytes = Vec::new();
        let read = (&mut input).take(CHUNK_BYTES).read_to_end(&mut bytes);
        read.map(|len| (len > 0).then_some(bytes)).transpose()
    }))
}
