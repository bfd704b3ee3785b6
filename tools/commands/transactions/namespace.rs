//! Bind-mounts one directory over another, so that only this process and its children see it.
//!
//! That needs a private mount namespace. A user other than root can make one only inside a new user
//! namespace, in which we map their uid and gid to themselves.
//!
//! Invariants:
//! - The process must have a single thread, or the kernel refuses it a user namespace.

use crate::base::mount_point::mount_count;
use anyhow::{Context, ensure};
use nix::sched::{CloneFlags, unshare};
use rustix::{
    mount::{MountPropagationFlags, mount_bind, mount_change},
    process::{getegid, geteuid},
};
use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, ExitCode, Stdio},
};

/// A hidden flag. Given as the only argument, it makes `granta` call [`probe`] and exit.
pub(crate) const PROBE_FLAG: &str = "--probe-user-namespace";

/// A bind mount in our private mount namespace.
pub(crate) struct BindMount {
    point: PathBuf,
    /// How many mounts were stacked on `point` just after this one was made.
    depth: usize,
}

impl BindMount {
    /// Enters a private mount namespace, and there mounts `directory` on `point`.
    pub(crate) fn mount(directory: &Path, point: &Path) -> anyhow::Result<Self> {
        if unshare(CloneFlags::CLONE_NEWNS).is_ok() {
            stop_propagation()?;
        } else {
            // Some hosts let a process enter a user namespace, but then forbid it to mount
            // anything. A process cannot leave the namespace again, so try it in a child process
            // first.
            let mut probe = Command::new(std::env::current_exe()?);
            let probed = probe.arg(PROBE_FLAG).stdin(Stdio::null()).output()?;
            ensure!(probed.status.success(), "{}", String::from_utf8_lossy(&probed.stdout).trim());
            enter_user_namespace()?;
        }
        mount_bind(directory, point).context("bind mount")?;
        Ok(Self { point: point.into(), depth: mount_count(point) })
    }

    /// False once the directory under the mount has been removed or replaced, which makes the
    /// kernel drop the mount.
    pub(crate) fn is_still_mounted(&self) -> bool {
        mount_count(&self.point) >= self.depth
    }
}

/// Tests whether this host allows a user namespace. If not, prints the reason for the parent
/// process to read.
pub(crate) fn probe() -> ExitCode {
    let entered = enter_user_namespace().inspect_err(|error| println!("{error:#}"));
    if entered.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn enter_user_namespace() -> anyhow::Result<()> {
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS).context("unshare")?;
    let maps = [
        ("/proc/self/setgroups", "deny".into()),
        ("/proc/self/uid_map", format!("{uid} {uid} 1")),
        ("/proc/self/gid_map", format!("{gid} {gid} 1")),
    ];
    maps.into_iter().try_for_each(|(file, text)| fs::write(file, text).context(file))?;
    stop_propagation()
}

/// Keeps our mounts from appearing outside this namespace. Mounts that are made outside still
/// appear here.
fn stop_propagation() -> anyhow::Result<()> {
    let flags = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
    mount_change("/", flags).context("cannot make the mounts private")
}
