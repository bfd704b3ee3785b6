//! `dump`, `load` and `verify`.

use crate::{
    control,
    path::{Follow, StorePath},
    print::{self, Printer, size},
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

#[derive(clap::Args)]
pub struct DumpArgs {
    #[arg(default_value = "/")]
    pub path: StorePath,
    /// Dump this snapshot instead of the present
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
    /// Dump only the changes since this snapshot
    #[arg(long, value_name = "NAME")]
    since: Option<OsString>,
    /// Write to this file, which is replaced only by a whole dump [default: -, standard output]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

fn report(summary: Summary) -> Backup {
    let Summary { at, since, objects, data_bytes, left_out } = summary;
    Backup { instant: when::name(at.0), since, objects, data_bytes, left_out }
}

fn warn(backup: &Backup) {
    for path in &backup.left_out {
        print::warn(format!(
            "the dump leaves out {path}, an edge that was made from a capability or leads to another server"
        ));
    }
}

fn show(printer: Printer, verb: &str, backup: &Backup) -> anyhow::Result<()> {
    warn(backup);
    let Backup { instant, objects, .. } = backup;
    let since = backup
        .since
        .as_ref()
        .map(|since| format!(", changed since snapshot {since}"))
        .unwrap_or_default();
    printer.show(backup, |_| {
        vec![format!(
            "{verb} {objects} object(s) and {} as of {instant}{since}",
            size(backup.data_bytes)
        )]
    })
}

/// Checks the stream as it passes, so that a dump which is not whole is a failure.
async fn receive(ctl: &Node, out: &mut File) -> anyhow::Result<Backup> {
    let mut decoder = Decoder::default();
    loop {
        let bytes = ctl.read(0, usize::MAX).await?;
        if bytes.is_empty() {
            return Ok(report(decoder.finish()?));
        }
        // A reader that goes away has no backup, so that is not the usual harmless broken pipe.
        out.write_all(&bytes).map_err(|error| anyhow::anyhow!("cannot write: {error}"))?;
        decoder.verify(&bytes)?;
    }
}

/// Asks for a dump in the latest format, or else in the only one that an older server knows.
async fn request(root: &Node, command: &Command) -> anyhow::Result<Node> {
    let ctl = control::stream(root, command).await?;
    match ctl.write(0, format!("format {}\n", Format::LATEST as u32).as_bytes()).await {
        Err(error) if error.errno() == Some(Errno::INVAL) => {
            print::warn(
                "the server is older, so the dump lacks quotas, keeps and paranoia factors",
            );
            control::stream(root, command).await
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

/// Replaces a file once the whole dump is durable. A symlink stays, and leads to the new file.
async fn replace(ctl: &Node, out: &Path) -> anyhow::Result<Backup> {
    let context = || format!("cannot write {}", out.display());
    ensure!(
        !out.as_os_str().as_encoded_bytes().ends_with(b"/"),
        "{}: it names a directory",
        context()
    );
    let out = match out.is_symlink() {
        true => out.canonicalize().with_context(context)?,
        false => std::path::absolute(out)?,
    };
    let folder = out.with_file_name("");
    let mut draft =
        tempfile::NamedTempFile::with_prefix_in(".granta-part-", &folder).with_context(context)?;
    let backup = receive(ctl, draft.as_file_mut()).await?;
    draft.as_file().sync_all().with_context(context)?;
    draft.persist(out).with_context(context)?;
    File::open(folder)?.sync_all()?;
    Ok(backup)
}

/// Writes to what is open already, and syncs it if it is of a kind that can be.
async fn pour(ctl: &Node, mut out: File) -> anyhow::Result<Backup> {
    ensure!(!out.is_terminal(), "a dump is not for a terminal; give --out FILE, or a pipe");
    let backup = receive(ctl, &mut out).await?;
    match out.sync_all() {
        Err(error) if error.kind() != io::ErrorKind::InvalidInput => bail!("cannot write: {error}"),
        _ => Ok(backup),
    }
}

pub async fn dump(root: &Node, printer: Printer, args: DumpArgs) -> anyhow::Result<()> {
    let [snapshot, since] = [args.snapshot, args.since].map(|name| name.map(OsString::into_vec));
    let dumped = async {
        let path = match args.path.find(root, Follow::All).await {
            Ok(found) => found.path.to_bytes(),
            // It may have been deleted since.
            Err(_) if snapshot.is_some() => args.path.to_bytes(),
            Err(error) => return Err(error),
        };
        args.out.as_deref().map_or(Ok(()), crate::copy::check_replaceable)?;
        let ctl = request(root, &Command::Dump { path, snapshot, since }).await?;
        let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let backup = match args.out.as_deref().filter(|out| !is_stdout(out, &stdout)) {
            // Nothing may follow the dump there.
            None => return pour(&ctl, stdout).await.map(|backup| warn(&backup)),
            Some(out) if out.metadata().is_ok_and(|found| !found.is_file()) => {
                let opened = File::options().write(true).open(out);
                pour(&ctl, opened.with_context(|| format!("cannot write {}", out.display()))?)
                    .await?
            }
            Some(out) => replace(&ctl, out).await?,
        };
        show(printer, "dumped", &backup)
    };
    dumped.await.with_context(|| format!("cannot dump {}", args.path))
}

fn chunks(file: &Path) -> anyhow::Result<impl Iterator<Item = io::Result<Vec<u8>>>> {
    let mut input = if file == "-" {
        io::stdin().as_fd().try_clone_to_owned()?.into()
    } else {
        File::open(file)?
    };
    ensure!(!input.is_terminal(), "a dump cannot come from a terminal; give a file, or a pipe");
    Ok(std::iter::from_fn(move || {
        let mut bytes = Vec::new();
        let read = (&mut input).take(CHUNK_BYTES).read_to_end(&mut bytes);
        read.map(|len| (len > 0).then_some(bytes)).transpose()
    }))
}

pub async fn load(
    root: &Node,
    printer: Printer,
    file: &Path,
    path: &StorePath,
) -> anyhow::Result<()> {
    let loaded = async {
        let chunks = chunks(file)?;
        let path = match path.find(root, Follow::All).await {
            Ok(found) => found.path,
            Err(_) => path.find_parent(root).await.map(|(parent, name)| parent.path.join(name))?,
        };
        let (ctl, mut written) =
            (control::stream(root, &Command::Load { path: path.to_bytes() }).await?, Ok(()));
        for bytes in chunks {
            written = ctl.write(0, &bytes?).await;
            if written.is_err() {
                break;
            }
        }
        control::outcome(&ctl, written)
            .await?
            .loaded
            .context("the server did not say that it has loaded it")
    };
    show(
        printer,
        "loaded",
        &loaded.await.with_context(|| format!("cannot load {} at {path}", file.display()))?,
    )
}

pub fn verify(printer: Printer, file: &Path) -> anyhow::Result<()> {
    let mut decoder = Decoder::default();
    let verified = chunks(file)
        .and_then(|mut chunks| chunks.try_for_each(|bytes| Ok(decoder.verify(&bytes?)?)));
    let summary = verified
        .and_then(|()| Ok(decoder.finish()?))
        .with_context(|| file.display().to_string())?;
    show(printer, "the dump is whole:", &report(summary))
}
