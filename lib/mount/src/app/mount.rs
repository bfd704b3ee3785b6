//! Mounting, serving, and the last sync after an unmount.

use crate::{
    app::background,
    base::options::{Options, Settings},
    cache::{disk::DiskCache, kernel::KernelCache},
    data::{close, sync},
    fuse::{config::mount_config, description::Description, dispatch::Fuse, services::Services},
    metadata::inodes::Inodes,
    session::exchange::Session,
};
use std::{io, path::Path, sync::mpsc};

/// A mount that the kernel has accepted. Programs that use it wait until [`Self::serve`] is called.
pub struct Mounted {
    kernel_session: fuser::Session<Fuse>,
    fuse: Fuse,
}

/// Connects to the server, and mounts it on `directory`.
///
/// If root mounts, all users may use the mount. Any other user's mount is for that user alone. The
/// mount's background threads run until the process exits.
pub fn mount(options: Options, directory: &Path) -> io::Result<Mounted> {
    mount_with(options, Settings::default(), directory)
}

/// Like [`mount`], with more choices.
pub fn mount_with(options: Options, settings: Settings, directory: &Path) -> io::Result<Mounted> {
    let description = Description::new(&options)?;
    let config = mount_config(&options, &settings, description.server.to_string());
    let (session, root) = Session::connect(&options)?;
    let disk_cache =
        options.copies.map(|(folder, limit)| DiskCache::open(folder, limit)).transpose()?;
    let (kernel, invalidations) = KernelCache::new();
    let (wake_maintenance, wakeups) = mpsc::sync_channel(1);
    let inodes = Inodes::new(session, root, kernel, wake_maintenance);
    let fuse =
        Fuse::new(Services::new(description, inodes, disk_cache, options.locking, settings))?;

    let kernel_session = fuser::Session::new(fuse.clone(), directory, &config)?;
    fuse.services().inodes().kernel().set_notifier(kernel_session.notifier());
    background::spawn(&fuse, kernel_session.notifier(), invalidations, wakeups)?;
    Ok(Mounted { kernel_session, fuse })
}

impl Mounted {
    /// Serves the kernel's requests until the directory is unmounted, and then makes all writes
    /// durable. Fails if any change may have been lost and no program has been told.
    pub fn serve(self) -> io::Result<()> {
        let served = self.kernel_session.run();
        let services = self.fuse.services();
        close::release_closed(services.writes());
        let synced = sync::sync_at_exit(services.writes());
        services.inodes().session().end();
        served?;
        synced.map_err(|errno| {
            io::Error::other(format!("some changes may be lost: {}", granta_wire::explain(errno)))
        })
    }
}
