//! `granta run`: a command in one transaction, on a mount.

mod namespace;
mod stragglers;

use crate::print;
use anyhow::{Context, bail, ensure};
use granta_service::Termination;
use granta_wire::{
    control::DIRECTORY,
    report::{Transaction, TransactionState},
};
use namespace::Overlay;
pub use namespace::{PROBE, enter_user_namespace};
use rustix::process::{Pid, Signal, kill_process};
use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io::{Read, Write},
    os::unix::{ffi::OsStrExt, process::ExitStatusExt},
    path::PathBuf,
    process::ExitCode,
};

#[derive(clap::Args)]
pub struct Args {
    /// A directory on a mount. COMMAND starts there, and sees the transaction in its place
    dir: PathBuf,
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

fn answer(ctl: &mut File) -> anyhow::Result<String> {
    let mut text = String::new();
    // On v9fs, the first read after a refused write can fail in its stead.
    ctl.read_to_string(&mut text).or_else(|_| ctl.read_to_string(&mut text))?;
    Ok(text)
}

/// The transaction lasts only while `new` is open, so it is aborted however this process ends.
pub async fn run(Args { dir, command }: Args) -> anyhow::Result<ExitCode> {
    let [program, arguments @ ..] = &command[..] else { bail!("there is no command") };
    let dir = dir.canonicalize().with_context(|| dir.display().to_string())?;
    let folder = dir.join(OsStr::from_bytes(DIRECTORY)).join("txn");
    if !folder.is_dir() {
        bail!(
            "{} is not a directory on a Granta mount, or is in a transaction or the past already",
            dir.display()
        );
    }
    let opened = File::options().read(true).write(true).open(folder.join("new"));
    let mut ctl =
        opened.with_context(|| format!("cannot open a transaction in {}", dir.display()))?;
    let root = folder.join(answer(&mut ctl)?.trim()).join("root");
    let overlay = Overlay::mount(&root, &dir).inspect_err(|error| {
        print::warn(format_args!(
            "this host allows no private mount namespace ({error:#}), so the command runs in {}, \
             and what it changes by the path {} is outside the transaction",
            root.display(),
            dir.display()
        ));
    });
    let start = if overlay.is_ok() { &dir } else { &root };

    let scope = stragglers::Scope::new(start, overlay.is_ok());

    // On v9fs, this takes any error that the mount still has to report from before.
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
        if status.success() {
            scope.await_writers().await?;
        }
        anyhow::Ok(status)
    };
    let status = tokio::select! {
        biased;
        () = termination.requested() => {
            let pid = child.id().and_then(|id| Pid::from_raw(id.cast_signed()));
            let _ = pid.map(|pid| kill_process(pid, Signal::TERM));
            bail!("interrupted; nothing was committed");
        }
        status = finished => status?,
    };
    ensure!(
        overlay.ok().is_none_or(|overlay| overlay.stands()),
        "{} was removed or replaced while the command ran; the transaction was not committed, \
         and what the command changed by that path afterwards was outside it",
        dir.display()
    );
    if !status.success() {
        print::error(format_args!(
            "{} failed ({status}); nothing was committed",
            program.display()
        ));
        return Ok(ExitCode::from(
            status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8,
        ));
    }
    // v9fs may still hold writes. Our own mount never hears of this, but sends what it holds before a commit.
    rustix::fs::syncfs(&ctl)
        .context("what the command wrote did not reach the server; nothing was committed")?;
    // v9fs can report a refused write as an empty one, so only the answer counts.
    let written = ctl.write(b"commit\n");
    let report = answer(&mut ctl).ok().and_then(|text| serde_json::from_str(&text).ok());
    match (report, written) {
        (Some(Transaction { state: TransactionState::Committed, .. }), _) => Ok(ExitCode::SUCCESS),
        (Some(Transaction { error: Some(cause), .. }), _) => bail!("cannot commit: {cause}"),
        (_, Err(error)) => bail!("the server did not say whether it has committed: {error}"),
        _ => bail!("the server did not say whether it has committed"),
    }
}
