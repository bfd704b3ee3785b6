//! Shows one directory in the place of another, to this process and its children alone.
//!
//! That takes a mount namespace. Without root it also takes a user namespace, in which the user
//! keeps their own number and which a process may enter only while it has a single thread.

use anyhow::{Context, ensure};
use nix::sched::{CloneFlags, unshare};
use rustix::{
    mount::{MountPropagationFlags, mount_bind, mount_change},
    process::{getegid, geteuid},
};
use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

/// Given as the only argument, it has `granta` call [`enter_user_namespace`] and exit.
pub const PROBE: &str = "--probe-user-namespace";

/// A bind mount in a namespace of our own.
pub struct Overlay {
    point: PathBuf,
    /// How many mounts are at `point`, with this one.
    depth: usize,
}

impl Overlay {
    pub fn mount(directory: &Path, point: &Path) -> anyhow::Result<Self> {
        if unshare(CloneFlags::CLONE_NEWNS).is_ok() {
            stop_propagation()?;
        } else {
            // Some hosts let a process into a user namespace and then allow it nothing there. As
            // there is no way back, another process goes first.
            let mut probe = Command::new(std::env::current_exe()?);
            let probed = probe.arg(PROBE).stdin(Stdio::null()).output()?;
            ensure!(probed.status.success(), "{}", String::from_utf8_lossy(&probed.stdout).trim());
            enter_user_namespace()?;
        }
        mount_bind(directory, point).context("bind mount")?;
        Ok(Self { point: point.into(), depth: crate::here::mounts_at(point) })
    }

    /// The kernel drops a mount if the directory under it is removed or replaced.
    pub fn stands(&self) -> bool {
        crate::here::mounts_at(&self.point) >= self.depth
    }
}

pub fn enter_user_namespace() -> anyhow::Result<()> {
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

/// Our mounts must not show outside. Those made outside still show here.
fn stop_propagation() -> anyhow::Result<()> {
    let flags = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
    mount_change("/", flags).context("cannot make the mounts private")
}
