//! `granta run`: runs a program inside a transaction.
//!
//! This works through a mount, with no connection of its own. Opening `DIR/.granta/txn/new` begins
//! a transaction, and reading that file gives its NAME. `DIR/.granta/txn/NAME/root` then shows DIR
//! with the transaction's changes, and we bind-mount it over DIR for the program alone. Writing
//! `commit` to the open file commits. With `--keep`, a new fork of DIR takes the place of that
//! root, and nothing is committed.
//!
//! Invariants:
//! - The server aborts the transaction when that file is closed. So nothing is committed if this
//!   process fails or is killed before it writes `commit`.

use super::{background::TransactionScope, keep, namespace::BindMount, reply::read_reply};
use crate::base::output;
use anyhow::{Context, bail, ensure};
use granta_service::Termination;
use granta_wire::{
    control::DIRECTORY,
    report::{Transaction, TransactionState},
};
use rustix::process::{Pid, Signal, kill_process};
use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io::Write,
    os::unix::{ffi::OsStrExt, process::ExitStatusExt},
    path::PathBuf,
    process::ExitCode,
};

/// Run a command in a transaction, so that all its changes happen or none do
///
/// The command works on a private view of DIR. If it exits with 0, its changes are committed
/// together. If it fails, or someone else has changed a file that it used, nothing changes.
#[derive(clap::Args)]
pub(crate) struct Run {
    /// A directory on a Granta mount; the command starts there
    dir: PathBuf,
    /// Commit nothing, and leave the command's changes in a new fork at this path, whatever its
    /// exit status
    #[arg(long, value_name = "PATH")]
    keep: Option<PathBuf>,
    /// The program to run, and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Run {
    /// Returns the program's exit status if it fails, and success only once its changes are
    /// durable.
    pub(crate) async fn run(self) -> anyhow::Result<ExitCode> {
        let Self { dir, keep, command } = self;
        let [program, arguments @ ..] = &command[..] else {
            bail!("no command was given; put it after --")
        };
        let dir = dir.canonicalize().with_context(|| dir.display().to_string())?;
        let txn_directory = dir.join(OsStr::from_bytes(DIRECTORY)).join("txn");
        if !txn_directory.is_dir() {
            bail!(
                "{} is not a directory on a Granta mount, or is already inside a transaction, a \
                 snapshot or a past state",
                dir.display()
            );
        }
        let (mut ctl, root) = if let Some(path) = &keep {
            let root = keep::fork(&dir, path)
                .with_context(|| format!("cannot make the fork {}", path.display()))?;
            (File::open(&root)?, root)
        } else {
            let opened = File::options().read(true).write(true).open(txn_directory.join("new"));
            let mut ctl = opened
                .with_context(|| format!("cannot begin a transaction in {}", dir.display()))?;
            let name = read_reply(&mut ctl)?;
            (ctl, txn_directory.join(name.trim()).join("root"))
        };
        let kept =
            keep.as_ref().map(|_| format!(", and its changes are in the fork {}", root.display()));
        let kept = kept.as_deref().unwrap_or_default();
        let bind_mount = BindMount::mount(&root, &dir).inspect_err(|error| {
            output::warn(format_args!(
                "this host allows no private mount namespace ({error:#}), so the command runs in \
                 {}, and anything that it changes through the path {} is outside the transaction",
                root.display(),
                dir.display()
            ));
        });
        let start = if bind_mount.is_ok() { &dir } else { &root };

        let scope = TransactionScope::new(start, bind_mount.is_ok());

        // v9fs reports a failed background write at the next `syncfs`. Clear any such error from
        // before the transaction, so that it is not blamed on the program.
        let _ = rustix::fs::syncfs(&ctl);
        let mut termination = Termination::catch_with_hangup()?;
        let child = tokio::process::Command::new(program)
            .args(arguments)
            .current_dir(start)
            .env("PWD", start)
            .spawn();
        let mut child = child.with_context(|| format!("cannot run {}", program.display()))?;
        let finished = async {
            let status = child.wait().await?;
            if status.success() && keep.is_none() {
                scope.wait_for_writers().await?;
            }
            anyhow::Ok(status)
        };
        let status = tokio::select! {
            biased;
            () = termination.requested() => {
                let pid = child.id().and_then(|id| Pid::from_raw(id.cast_signed()));
                let _ = pid.map(|pid| kill_process(pid, Signal::TERM));
                bail!("interrupted; nothing was committed{kept}");
            }
            status = finished => status?,
        };
        ensure!(
            bind_mount.ok().is_none_or(|bind_mount| bind_mount.is_still_mounted()),
            "{} was removed or replaced while the command ran; the transaction was not \
             committed, and any later changes that the command made through that path were \
             outside it",
            dir.display()
        );
        if keep.is_some() {
            rustix::fs::syncfs(&ctl)
                .context("what the command wrote did not all reach the fork")?;
            ctl.sync_all()?;
        }
        if !status.success() {
            output::error(format_args!(
                "{} failed ({status}); nothing was committed{kept}",
                program.display()
            ));
            return Ok(ExitCode::from(
                status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8,
            ));
        } else if keep.is_some() {
            return Ok(ExitCode::SUCCESS);
        }
        // Flush the writes that v9fs has cached. The kernel does not pass `syncfs` on to our FUSE
        // mount, but that flushes by itself before a commit.
        rustix::fs::syncfs(&ctl)
            .context("what the command wrote did not reach the server; nothing was committed")?;
        // v9fs can report a refused write as a write of no bytes, so trust only the server's reply.
        let written = ctl.write(b"commit\n");
        let report = read_reply(&mut ctl).ok().and_then(|text| serde_json::from_str(&text).ok());
        match (report, written) {
            (Some(Transaction { state: TransactionState::Committed, .. }), _) => {
                Ok(ExitCode::SUCCESS)
            }
            (Some(Transaction { error: Some(cause), .. }), _) => bail!("cannot commit: {cause}"),
            (_, Err(error)) => bail!(
                "the server did not say whether the transaction was committed ({error}); check \
                 the files to find out"
            ),
            _ => bail!(
                "the server did not say whether the transaction was committed; check the files \
                 to find out"
            ),
        }
    }
}
