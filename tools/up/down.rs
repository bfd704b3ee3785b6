//! `granta down`: stops what `granta up` started, even if `up` itself has been killed.

use super::{
    POLL, UNMOUNT_TIME_MAX, clear_away, flush,
    record::{Process, Record},
};
use crate::{
    here::{Here, Setting},
    inspect,
    print::Printer,
};
use anyhow::{Context, anyhow, bail, ensure};
use granta_client::{Address, Node};
use rustix::process::Signal;
use serde_json::json;
use std::{
    path::{Path, PathBuf},
    time::Duration,
};

#[derive(clap::Args)]
pub struct Args {
    /// Where `up` has mounted the store [default: the mount that you are in, or else the default server]
    dir: Option<PathBuf>,
    /// Stop even if the image's file has been deleted, which loses the store
    #[arg(long)]
    force: bool,
}

/// A server that does not answer must still be stopped.
const STATUS_TIME_MAX: Duration = Duration::from_secs(3);

/// Whether the store exists only in a deleted file that the server has open.
async fn is_deleted(server: &Address) -> bool {
    let status = async { inspect::read_status(&Node::connect(server, b"").await.ok()?).await.ok() };
    let status = tokio::time::timeout(STATUS_TIME_MAX, status).await.ok().flatten();
    status.is_some_and(|status| inspect::is_deleted(&status))
}

pub async fn run(args: Args, server: &Setting<Address>, printer: Printer) -> anyhow::Result<()> {
    let dir = args.dir.as_deref().map(granta_store::mirror::canonical);
    let here = if dir.is_some() { Here::at(dir.clone()) } else { Here::working() };
    let server = match (server, here.server()?) {
        (Setting::Named(server), _) if dir.is_none() => server.clone(),
        (_, Some(mounted)) => mounted,
        (server, None) => server.value().clone(),
    };
    let nothing = || anyhow!("nothing that `granta up` started is running at {server}");
    let Address::Unix(socket) = &server else { return Err(nothing()) };
    let socket = std::path::absolute(socket)?;
    let record = Record::read(&socket)?.ok_or_else(nothing)?;
    if let Some(dir) = dir {
        let is_its_own = record.dir.as_ref().is_some_and(|own| dir.starts_with(own));
        ensure!(is_its_own, "{} is not where `granta up` has mounted the store", dir.display());
    }
    let is_lost = is_deleted(&server).await;
    ensure!(
        args.force || !is_lost,
        "the image's file has been deleted, so stopping would lose the store; \
         `granta mirror sync` makes the file again, and --force stops anyway"
    );
    let mounted = record.dir.as_deref().map(Path::new);
    // This process must not keep the mount busy.
    std::env::set_current_dir("/")?;
    let was_running = record.children.iter().chain(&record.up).any(|process| process.is_running());
    if let Some(up) = record.up {
        stop(up).await?;
    }
    if let Some(left) = Record::read(&socket)? {
        let stopped = stop_orphans(&left).await;
        Record::remove(&socket);
        // That writes are lost with the store is no news to one who gave --force.
        stopped.or_else(|error| if is_lost { Ok(()) } else { Err(error) })?;
        if !was_running {
            return Err(nothing());
        } else if let Some(failure) = left.failure.filter(|_| !is_lost) {
            bail!("everything has stopped, but {failure}");
        }
    }
    let dir = mounted.map(Path::to_string_lossy);
    printer.done(&json!({ "socket": socket.to_string_lossy(), "dir": dir }))
}

async fn stop(process: Process) -> anyhow::Result<()> {
    process.signal(Signal::TERM)?;
    while process.is_running() {
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}

async fn stop_orphans(record: &Record) -> anyhow::Result<()> {
    let (mut children, mut flushed) = (record.children.iter().copied(), Ok(()));
    if let Some(dir) = record.dir.as_deref().map(Path::new)
        && let Some(mount) = children.next()
    {
        if record.children.iter().all(|process| process.is_running()) {
            flushed = flush(dir);
        }
        if tokio::time::timeout(UNMOUNT_TIME_MAX, stop(mount)).await.is_err() {
            mount.signal(Signal::KILL)?;
        }
        // Since `up` was killed, something else may have been mounted there.
        if rustix::fs::statfs(dir).is_err() {
            clear_away(dir);
        }
    }
    for child in children {
        stop(child).await?;
    }
    flushed.context("everything has stopped")
}
