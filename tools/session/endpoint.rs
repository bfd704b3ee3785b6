//! Chooses the server that a command goes to, and the capability that it presents.
//!
//! In order of priority, the server is: the one named by a flag or an environment variable; that of
//! the mount which holds the working directory; the one in the settings file; the default socket.

use crate::base::{
    mount_table::{Credential, Mount, MountTable},
    output::Printer,
};
use anyhow::bail;
use granta_client::Address;
use granta_wire::capability::Capability;
use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

/// The options that apply to every subcommand.
pub(crate) struct GlobalOptions {
    pub server: Setting<Address>,
    pub cap_file: Setting<Option<PathBuf>>,
    /// The settings file, if the user named one.
    pub settings_file: Option<PathBuf>,
    pub printer: Printer,
}

/// An option's value, and where it came from.
pub(crate) enum Setting<T> {
    /// From a flag or an environment variable. It overrides the mount that the user is in.
    Explicit(T),
    /// From the settings file, or built in. The mount that the user is in overrides it.
    Default(T),
}

impl<T> Setting<T> {
    pub(crate) fn value(&self) -> &T {
        let (Self::Explicit(value) | Self::Default(value)) = self;
        value
    }
}

/// The server that a command goes to, and the capability that it presents there.
pub(crate) struct Endpoint {
    pub server: Address,
    pub capability: Option<Capability>,
    pub(super) chosen_by: ChosenBy,
}

/// How an [`Endpoint`]'s server was chosen.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ChosenBy {
    /// By the options alone: the user named a server, or is not inside a mount.
    Options,
    /// It is the server of the mount that the user is in.
    Mount,
    /// The user is in a mount that cannot tell us its server, so we try the default one.
    Guess,
}

/// The directory that a command runs in, and the mounts that it can see.
pub(crate) struct Workdir {
    mounts: MountTable,
    /// The directory and the mount that it is on, if that is a Granta mount.
    on_mount: Option<(PathBuf, Mount)>,
}

/// The working directory's path, even if the directory has been deleted. A user who has just run
/// `rm -r` on it may want `granta restore .`.
fn working_directory() -> Option<PathBuf> {
    std::env::current_dir().ok().or_else(|| {
        let link = std::fs::read_link("/proc/self/cwd").ok()?;
        Some(OsStr::from_bytes(link.as_os_str().as_bytes().strip_suffix(b" (deleted)")?).into())
    })
}

impl Workdir {
    pub(crate) fn current() -> Self {
        Self::at(working_directory())
    }

    /// Acts as if `directory` were the working directory. It must be absolute and have no symlinks.
    pub(crate) fn at(directory: Option<PathBuf>) -> Self {
        let mounts = MountTable::read();
        let on_mount = directory.and_then(|directory| {
            let mount = mounts.find(&directory)?.clone();
            Some((directory, mount))
        });
        Self { mounts, on_mount }
    }

    pub(super) fn mounts(&self) -> &MountTable {
        &self.mounts
    }

    /// The directory's local path, if it is on a Granta mount.
    pub(super) fn path_on_mount(&self) -> Option<&Path> {
        self.on_mount.as_ref().map(|(directory, _)| &**directory)
    }

    pub(super) fn mount_point(&self) -> Option<&Path> {
        self.on_mount.as_ref().map(|(_, mount)| &*mount.point)
    }

    /// The server of the mount that the directory is on, if there is one and it can tell us.
    pub(crate) fn server(&self) -> anyhow::Result<Option<Address>> {
        let origin = self.on_mount.as_ref().map(|(_, mount)| mount.origin()).transpose()?;
        Ok(origin.flatten().map(|origin| origin.server))
    }

    /// Chooses the server and the capability for a command that runs in this directory.
    pub(crate) fn endpoint(&self, options: &GlobalOptions) -> anyhow::Result<Endpoint> {
        let GlobalOptions { server, cap_file, .. } = options;
        let from_file =
            || cap_file.value().as_deref().map(granta_service::read_capability).transpose();
        let from_options = |chosen_by| {
            Ok(Endpoint { server: server.value().clone(), capability: from_file()?, chosen_by })
        };
        let (Setting::Default(_), Some((_, mount))) = (server, &self.on_mount) else {
            return from_options(ChosenBy::Options);
        };
        let Some(origin) = mount.origin()? else { return from_options(ChosenBy::Guess) };
        let capability = match (cap_file, origin.credential) {
            (Setting::Explicit(_), _) | (Setting::Default(Some(_)), Credential::Withheld) => {
                from_file()?
            }
            (_, Credential::Capability(capability)) => Some(capability),
            (_, Credential::None) => None,
            (_, Credential::Unknown) => bail!(
                "the mount at {} has died; mount it again, or name its server: --server {}",
                mount.point.display(),
                origin.server
            ),
            (_, Credential::Withheld) => bail!(
                "the mount at {} does not give you its capability; pass your own with --cap-file",
                mount.point.display()
            ),
        };
        Ok(Endpoint { server: origin.server, capability, chosen_by: ChosenBy::Mount })
    }
}
