//! `granta down`: stops what `granta up` started.
//!
//! Normally it only has to signal `up`, which stops its children. If `up` was killed, `down` finds
//! them in the state file that `up` wrote, and stops them itself.

use super::{
    shutdown::{POLL, UNMOUNT_TIME_MAX, flush},
    state_file::{Process, StateFile},
};
use crate::{
    base::mount_point::unmount_if_mounted,
    client::status,
    session::endpoint::{GlobalOptions, Setting, Workdir},
};
use anyhow::{Context, anyhow, bail, ensure};
use granta_client::{Address, Node};
use rustix::process::Signal;
use serde_json::json;
use std::{
    path::{Path, PathBuf},
    time::Duration,
};

/// Stop the server and the mount that `granta up` started
///
/// All cached writes are saved first. The command fails if any of them were lost.
#[derive(clap::Args)]
pub(crate) struct Down {
    /// The directory that `granta up` mounted [default: the mount that you are in, or else the
    /// default server's]
    dir: Option<PathBuf>,
    /// Stop even if the image file has been deleted, which loses the store for good
    #[arg(long)]
    force: bool,
}

/// How long we wait for the server's status. A server that hangs must still be stopped.
const STATUS_TIME_MAX: Duration = Duration::from_secs(3);

/// Whether the image file has been deleted while the server has it open. Stopping the server would
/// then lose the store.
async fn is_image_deleted(server: &Address) -> bool {
    let status = async { status::read(&Node::connect(server, b"").await.ok()?).await.ok() };
    let status = tokio::time::timeout(STATUS_TIME_MAX, status).await.ok().flatten();
    status.is_some_and(|full| status::is_image_deleted(&full.status))
}

impl Down {
    pub(crate) async fn run(self, options: &GlobalOptions) -> anyhow::Result<()> {
        let dir = self.dir.as_deref().map(granta_store::mirror::canonical);
        let workdir = if dir.is_some() { Workdir::at(dir.clone()) } else { Workdir::current() };
        let server = match (&options.server, workdir.server()?) {
            (Setting::Explicit(server), _) if dir.is_none() => server.clone(),
            (_, Some(mounted)) => mounted,
            (server, None) => server.value().clone(),
        };
        let not_running = || anyhow!("nothing that `granta up` started is running at {server}");
        let Address::Unix(socket) = &server else { return Err(not_running()) };
        let socket = std::path::absolute(socket)?;
        let state = StateFile::read(&socket)?.ok_or_else(not_running)?;
        if let Some(dir) = dir {
            let is_its_own = state.dir.as_ref().is_some_and(|own| dir.starts_with(own));
            ensure!(
                is_its_own,
                "{} is not where `granta up` has mounted the store; to unmount another mount, \
                 use `fusermount3 -u`",
                dir.display()
            );
        }
        let is_lost = is_image_deleted(&server).await;
        ensure!(
            self.force || !is_lost,
            "the image file has been deleted, so stopping would lose the store; run `granta \
             mirror sync` to recreate the file, or pass --force to stop anyway"
        );
        let mounted = state.dir.as_deref().map(Path::new);
        // If our working directory is on the mount, it would keep the mount busy.
        std::env::set_current_dir("/")?;
        let was_running =
            state.children.iter().chain(&state.up).any(|process| process.is_running());
        if let Some(up) = state.up {
            stop(up).await?;
        }
        // `up` removes the state file when it stops cleanly. If the file is still there, `up` was
        // killed or failed.
        if let Some(left) = StateFile::read(&socket)? {
            let stopped = stop_orphans(&left).await;
            StateFile::remove(&socket);
            // With --force the user has accepted losing the whole store, so lost writes are not an
            // error.
            stopped.or_else(|error| if is_lost { Ok(()) } else { Err(error) })?;
            if !was_running {
                return Err(not_running());
            } else if let Some(failure) = left.failure.filter(|_| !is_lost) {
                bail!("everything has stopped, but {failure}");
            }
        }
        let dir = mounted.map(Path::to_string_lossy);
        options.printer.confirm(&json!({ "socket": socket.to_string_lossy(), "dir": dir }))
    }
}

/// Asks a process to stop, and waits until it has.
async fn stop(process: Process) -> anyhow::Result<()> {
    process.signal(Signal::TERM)?;
    while process.is_running() {
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}

/// Stops the processes that `up` left running, after flushing the mount's cached writes.
async fn stop_orphans(state: &StateFile) -> anyhow::Result<()> {
    let (mut children, mut flushed) = (state.children.iter().copied(), Ok(()));
    if let Some(dir) = state.dir.as_deref().map(Path::new)
        && let Some(mount) = children.next()
    {
        if state.children.iter().all(|process| process.is_running()) {
            flushed = flush(dir);
        }
        if tokio::time::timeout(UNMOUNT_TIME_MAX, stop(mount)).await.is_err() {
            mount.signal(Signal::KILL)?;
        }
        // Unmount only if the mount there is dead. Something else may have been mounted on the
        // directory since `up` was killed.
        if rustix::fs::statfs(dir).is_err() {
            unmount_if_mounted(dir);
        }
    }
    for child in children {
        stop(child).await?;
    }
    flushed.context("everything has stopped")
}
