//! `dump`, `load` and `verify`.

use crate::{
    control,
    path::{Follow, StorePath},
    print::{Printer, size},
};
use anyhow::{Context, ensure};
use granta_client::Node;
use granta_store::backup::{Decoder, Summary};
use granta_wire::{control::Command, report::Backup, when};
use std::{
    ffi::OsString,
    fs::File,
    io::{self, IsTerminal, Read, Write},
    os::{fd::AsFd, unix::ffi::OsStringExt},
    path::{Path, PathBuf},
};

const CHUNK_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct DumpArgs {
    #[arg(default_value = "/")]
    path: StorePath,
    /// Dump this snapshot instead of the present
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
    /// Dump only the changes since this snapshot
    #[arg(long, value_name = "NAME")]
    since: Option<OsString>,
    /// Write to this file, which is replaced only by a whole dump [default: standard output]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

fn report(summary: Summary) -> Backup {
    let Summary { at, since, objects, data_bytes, left_out } = summary;
    Backup { instant: when::name(at.0), since, objects, data_bytes, left_out }
}

fn warn(backup: &Backup) {
    for path in &backup.left_out {
        eprintln!(
            "granta: the dump leaves out {path}, an edge that was made from a capability or leads to another server"
        );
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

pub async fn dump(root: &Node, printer: Printer, args: DumpArgs) -> anyhow::Result<()> {
    ensure!(
        args.out.is_some() || !io::stdout().is_terminal(),
        "a dump is not for a terminal; give --out FILE, or a pipe"
    );
    let [snapshot, since] = [args.snapshot, args.since].map(|name| name.map(OsString::into_vec));
    let dumped = async {
        let path = args.path.find(root, Follow::All).await?.path.to_bytes();
        let ctl = control::stream(root, &Command::Dump { path, snapshot, since }).await?;
        let Some(out) = &args.out else {
            return receive(&ctl, &mut io::stdout().as_fd().try_clone_to_owned()?.into())
                .await
                .map(|backup| warn(&backup));
        };
        let context = || format!("cannot write {}", out.display());
        if out.metadata().is_ok_and(|found| !found.is_file()) {
            let mut device = File::options().write(true).open(out).with_context(context)?;
            return show(printer, "dumped", &receive(&ctl, &mut device).await?);
        }
        let folder = std::path::absolute(out)?.with_file_name("");
        let mut draft = tempfile::NamedTempFile::with_prefix_in(".granta-part-", &folder)
            .with_context(context)?;
        let backup = receive(&ctl, draft.as_file_mut()).await?;
        draft.as_file().sync_all().with_context(context)?;
        draft.persist(out).with_context(context)?;
        File::open(folder)?.sync_all()?;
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
