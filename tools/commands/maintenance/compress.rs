//! `granta compress`.

use crate::{
    base::{
        output::{Printer, with_spinner},
        text::size,
    },
    client::{
        ctl,
        line::Line,
        path::{Follow, StorePath},
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::{Context, anyhow, ensure};
use granta_client::Node;
use granta_wire::report::Compression;

/// Show or set how a directory's files are compressed
///
/// The setting applies to what is written below PATH from now on, which the server compresses a few
/// seconds later. That of `/` is the whole image's, which `fsd --compress` sets too. After any
/// setting but `off` for `/`, Granta 0.1.0 cannot open the image.
#[derive(clap::Args)]
pub(crate) struct Compress {
    /// A directory in the store
    path: StorePath,
    /// zstd saves most, and lz4 is faster to read; `inherit` follows the parent directory; omit it
    /// to show the setting
    #[arg(value_parser = ["zstd", "lz4", "off", "inherit"])]
    method: Option<String>,
    /// Also compress the files and the history that are there already, and wait for that; this is
    /// for the administrator
    #[arg(long)]
    now: bool,
}

impl ServerCommand for Compress {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Directory))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let Self { path, method, now } = self;
        let found = path.find(root, Follow::All).await.map_err(|error| {
            match path.to_string().rsplit('/').next().filter(|_| method.is_none()) {
                Some(name @ ("zstd" | "lz4" | "off")) => {
                    anyhow!("{error:#}; to set the whole image, run `granta compress / {name}`")
                }
                _ => error,
            }
        })?;
        let line = Line::<Compression>::new([found.path.to_bytes()])
            .flag(method.as_deref().unwrap_or_default(), method.is_some())
            .flag("now", now);
        let report = match (now, &method) {
            (true, _) => with_spinner("compressing", ctl::call(root, &line))
                .await
                .with_context(|| format!("cannot compress {path}"))?,
            (false, Some(_)) => ctl::call_and_sync(root, &line)
                .await
                .with_context(|| format!("cannot set the compression of {path}"))?,
            (false, None) => ctl::call(root, &line).await.with_context(|| path.to_string())?,
        };
        ensure!(
            !(now && report.method == "off" && report.freed_bytes == 0),
            "nothing was compressed, because compression is off for {path}; run `granta compress \
             {path} zstd --now`"
        );
        printer.show(&report, |report| lines(report, now))?;
        ensure!(
            report.damaged_bytes == 0,
            "up to {} could not be compressed because of damage; run `granta scrub` to list the files",
            size(report.damaged_bytes)
        );
        Ok(())
    }
}

fn lines(report: &Compression, now: bool) -> Vec<String> {
    let mut lines =
        vec![report.method.clone() + if report.inherited { " (inherited)" } else { "" }];
    lines.extend(now.then(|| format!("{} freed", size(report.freed_bytes))));
    lines.extend((report.shared_bytes > 0).then(|| {
        format!(
            "{} left as it is, because a clone or a restored file shares it",
            size(report.shared_bytes)
        )
    }));
    lines
}
