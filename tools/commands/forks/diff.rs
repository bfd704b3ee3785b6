//! `granta diff`.

use crate::{
    base::{
        output::{Printer, warn, with_spinner},
        text::{counted, size},
    },
    client::{
        ctl,
        line::Line,
        path::{StorePath, resolve_directory},
        time,
    },
    session::{
        command::ServerCommand,
        operands::{Need, Operand},
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::changes::Changes;
use serde_json::json;
use std::{
    ffi::OsString,
    io::{self, Write},
    os::unix::ffi::OsStringExt,
};

/// How much of a patch is read at a time.
const CHUNK_BYTES: usize = 1 << 20;
/// How the line starts that stands in a patch for a file which it cannot show.
const OMITTED: &[u8] = b"\nBinary files ";

/// Show what has changed in a fork, or in any tree between two times
///
/// Each line is A (added), M (modified), D (deleted) or R (renamed), and a path from PATH. Without
/// --from, PATH must be in a fork, which is compared with what it was when it was made or last
/// merged.
#[derive(clap::Args)]
pub(crate) struct Diff {
    /// A directory or a file in the store
    path: StorePath,
    /// The earlier state: a time such as 'yesterday 9:00', an age such as 10m, or a snapshot's name
    #[arg(long, value_name = "WHEN")]
    from: Option<OsString>,
    /// The later state [default: the present]
    #[arg(long, value_name = "WHEN")]
    to: Option<OsString>,
    /// Print the changes to files and symlinks as a patch, for `patch -p1` or `git apply`
    #[arg(long, short)]
    patch: bool,
    /// Put binary files in the patch too, as if they were text
    #[arg(long, short = 'a', requires = "patch")]
    text: bool,
}

impl ServerCommand for Diff {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::PastOrPresent)]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let compared = async {
            let mut line = Line::<Changes>::new([resolve_directory(root, &self.path).await?]);
            for (name, when) in [("from", self.from), ("to", self.to)] {
                if let Some(when) = when {
                    line = line
                        .option(name, Some(time::snapshot_or_time(root, when.into_vec()).await?));
                }
            }
            if !self.patch {
                let changes = with_spinner("comparing", ctl::call(root, &line)).await?.changes;
                return printer
                    .show(&changes, |changes| changes.iter().map(ToString::to_string).collect());
            }
            let line = line.flag("patch", true).flag("text", self.text);
            print_patch(&with_spinner("comparing", ctl::open_stream(root, &line)).await?, printer)
                .await
        };
        compared.await.with_context(|| format!("cannot compare {}", self.path))
    }
}

/// Copies a patch from a control file to standard output, and warns if it lacks some files.
async fn print_patch(ctl: &Node, printer: Printer) -> anyhow::Result<()> {
    let (mut whole, mut tail, mut omitted) = (Vec::new(), vec![b'\n'], 0);
    loop {
        let chunk = ctl.read_fully(0, CHUNK_BYTES).await?;
        if chunk.is_empty() {
            break;
        }
        tail.extend(&chunk);
        omitted += tail.windows(OMITTED.len()).filter(|start| *start == OMITTED).count();
        tail.drain(..tail.len().saturating_sub(OMITTED.len() - 1));
        if printer.is_json() { whole.extend(chunk) } else { io::stdout().write_all(&chunk)? }
    }
    io::stdout().flush()?;
    if omitted > 0 {
        let (files, most) = (counted(omitted, "file"), size(granta_store::diff::TEXT_BYTES_MAX));
        warn(format_args!(
            "the patch lacks {files}: it has binary files only with --text, and none of over {most}"
        ));
    }
    let patch = String::from_utf8(whole)
        .context("the patch is not UTF-8, so JSON cannot hold it; leave out --json")?;
    printer.confirm(&json!({ "patch": patch, "omitted": omitted }))
}
