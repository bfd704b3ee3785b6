//! What it means to type a command inside a mount: which server it goes to, and how its paths are read.
//!
//! `table` finds the mounts, `locate` turns a local path on one into a path in the store, and `reading`
//! decides which of its meanings a typed path has. `docs/commands.md` has the rules.

mod locate;
mod overlap;
mod reading;
mod table;
mod terminal;

pub use reading::{Kind, Need};
pub use table::HIDDEN_CAPABILITY;

use anyhow::{Context, bail};
use granta_client::{Address, Node};
use granta_wire::{Errno, capability::Capability};
use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};
use table::{Credential, Mount, Table};

/// A setting, by where its value came from. A mount comes after the first kind, and before the second.
pub enum Setting<T> {
    /// From a flag or the environment.
    Named(T),
    /// From the settings file, or built in.
    Default(T),
}

impl<T> Setting<T> {
    pub fn value(&self) -> &T {
        let (Self::Named(value) | Self::Default(value)) = self;
        value
    }
}

/// A working directory, and the mounts around it.
pub struct Here {
    table: Table,
    /// The directory and its mount, if it is on one of Granta's.
    inside: Option<(PathBuf, Mount)>,
}

/// The server that a command goes to.
pub struct Target {
    pub server: Address,
    pub capability: Option<Capability>,
    choice: Choice,
}

#[derive(Clone, Copy, PartialEq)]
enum Choice {
    Settings,
    Mount,
    /// The default server, inside a mount that does not say which it has.
    Guess,
}

/// It may have been deleted, as by the `rm -r` that is about to be undone.
fn working_directory() -> Option<PathBuf> {
    std::env::current_dir().ok().or_else(|| {
        let link = std::fs::read_link("/proc/self/cwd").ok()?;
        Some(OsStr::from_bytes(link.as_os_str().as_bytes().strip_suffix(b" (deleted)")?).into())
    })
}

/// How many mounts are stacked on a directory.
pub fn mounts_at(point: &Path) -> usize {
    Table::read().count_at(point)
}

impl Here {
    pub fn working() -> Self {
        Self::at(working_directory())
    }

    /// As if `directory`, which is absolute and has no symlinks, were the working directory.
    pub fn at(directory: Option<PathBuf>) -> Self {
        let table = Table::read();
        let inside = directory.and_then(|directory| {
            let mount = table.find(&directory)?.clone();
            Some((directory, mount))
        });
        Self { table, inside }
    }

    fn mount_point(&self) -> Option<&Path> {
        self.inside.as_ref().map(|(_, mount)| &*mount.point)
    }

    /// The server of the mount, if this is on one that says.
    pub fn server(&self) -> anyhow::Result<Option<Address>> {
        let origin = self.inside.as_ref().map(|(_, mount)| mount.origin()).transpose()?;
        Ok(origin.flatten().map(|origin| origin.server))
    }

    pub fn target(
        &self,
        server: &Setting<Address>,
        cap_file: &Setting<Option<PathBuf>>,
    ) -> anyhow::Result<Target> {
        let own = || cap_file.value().as_deref().map(granta_service::read_capability).transpose();
        let (Setting::Default(default), Some((_, mount))) = (server, &self.inside) else {
            let server = server.value().clone();
            return Ok(Target { server, capability: own()?, choice: Choice::Settings });
        };
        let Some(origin) = mount.origin()? else {
            return Ok(Target {
                server: default.clone(),
                capability: own()?,
                choice: Choice::Guess,
            });
        };
        let capability = match (cap_file, origin.credential) {
            (Setting::Named(_), _) | (Setting::Default(Some(_)), Credential::Withheld) => own()?,
            (_, Credential::Capability(capability)) => Some(capability),
            (_, Credential::None) => None,
            (_, Credential::Unknown) => bail!(
                "the mount at {} has died; mount it again, or name its server: --server {}",
                mount.point.display(),
                origin.server
            ),
            (_, Credential::Withheld) => bail!(
                "the mount at {} does not give you its capability; give one with --cap-file",
                mount.point.display()
            ),
        };
        Ok(Target { server: origin.server, capability, choice: Choice::Mount })
    }

    /// Connects, and gives the root of the store or of the capability.
    pub async fn attach(&self, target: &Target) -> anyhow::Result<Node> {
        let Target { server, capability, choice } = target;
        let aname = capability.map(|capability| capability.reveal()).unwrap_or_default();
        let attached = match Node::connect(server, aname.as_bytes()).await {
            Err(error) if capability.is_none() && error.errno() == Some(Errno::ACCESS) => {
                bail!("{server} needs a capability; give one with --cap-file")
            }
            Err(error) if *choice == Choice::Mount && error.errno() == Some(Errno::KEYREVOKED) => {
                Err(anyhow::Error::from(error).context(
                    "its capability is revoked, or is a ticket, which only the mount can use",
                ))
            }
            attached => attached.map_err(anyhow::Error::from),
        };
        let Some(point) = self.mount_point().filter(|_| *choice != Choice::Settings) else {
            return attached;
        };
        let failure = || {
            let point = point.display();
            format!(
                "cannot reach the server of the mount at {point} (--server and --cap-file name one)"
            )
        };
        let root = attached.with_context(failure)?;
        if *choice == Choice::Guess && locate::is_other_server(point, &root).await {
            bail!("{}: it is not {server}", failure());
        }
        Ok(root)
    }
}
