//! The options with which the kernel is asked to mount.

use crate::{
    base::options::{Options, Settings},
    fuse::workers,
};
use fuser::{Config, MountOption, SessionACL};

/// The mount options. `source` is what `mount` and `df` show as the device.
pub(crate) fn mount_config(options: &Options, settings: &Settings, source: String) -> Config {
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(source),
        // Not `MountOption::Subtype`, which fuser drops when root mounts.
        MountOption::CUSTOM("subtype=granta".into()),
        // The kernel checks permissions. The server cannot, for requests that the cache answers.
        MountOption::DefaultPermissions,
    ];
    config.mount_options.extend((!settings.is_relatime).then_some(MountOption::NoAtime));
    config.mount_options.extend(settings.is_noexec.then_some(MountOption::NoExec));
    config.mount_options.extend(options.is_read_only.then_some(MountOption::RO));
    config.mount_options.extend(if options.is_trusted {
        [MountOption::Suid, MountOption::Dev]
    } else {
        [MountOption::NoSuid, MountOption::NoDev]
    });
    config.acl =
        if rustix::process::geteuid().is_root() { SessionACL::All } else { SessionACL::Owner };
    config.n_threads = Some(workers::READERS);
    config
}
