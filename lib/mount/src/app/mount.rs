//! Mounting, serving, and the last sync after an unmount.

use crate::{
    base::options::{Options, Settings},
    cache::{disk::DiskCache, kernel::KernelCache},
    fuse::{
        config::mount_config, description::Description, dispatch::Fuse, forest::Forest,
        services::Common, tree,
    },
    handles::write_buffer::IO_BYTES_MAX,
    metadata::inodes::Policy,
    notify::listener,
    session::{connector::Target, exchange::Session},
};
use rustix::fs::{AtFlags, CWD, StatxFlags};
use std::{io, os::fd::AsFd, path::Path, sync::Arc, thread};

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
    if settings.notifies && options.is_read_only {
        return Err(io::Error::other("Linux lets no inotify event be raised on a read-only mount"));
    }
    let description = Description::new(&options)?;
    let config = mount_config(&options, &settings, description.server.to_string());
    let connected = Session::connect(Target::of(&options)?, options.patience)?;
    let disk_cache =
        options.copies.map(|(folder, limit)| DiskCache::open(folder, limit).map(Arc::new));
    let policy = Policy {
        inodes_max: settings.cached_files,
        defers: options.locking.is_none() && !options.is_read_only,
        hears_opens: !(options.is_read_only
            && settings.has_local_locks
            && options.locking.is_none()),
    };
    let common = Arc::new(Common {
        description,
        settings: Settings {
            is_relatime: settings.is_relatime && !options.is_read_only,
            ..settings
        },
        policy,
        locking: options.locking,
        timeout: options.patience,
        disk_cache: disk_cache.transpose()?,
    });
    let kernel = KernelCache::default();
    let fuse = Fuse::new(Forest::new(tree::start(&common, kernel.clone(), connected)?))?;
    if common.settings.notifies {
        listener::start(fuse.forest.top_inodes(), fuse.script.clone(), &directory.canonicalize()?)?;
    }

    let kernel_session = fuser::Session::new(fuse.clone(), directory, &config)?;
    let device = kernel_session.as_fd().try_clone_to_owned()?;
    fuse.readers.device.get_or_init(|| device);
    kernel.set_notifier(kernel_session.notifier());
    thread::Builder::new().name("invalidate".into()).spawn(move || kernel.deliver())?;
    // Only root may do this. Any other mount reads ahead by the kernel's default of 128 KiB.
    let _ = lengthen_read_ahead(directory);
    Ok(Mounted { kernel_session, fuse })
}

/// Lets the kernel read ahead as much as one request can carry.
fn lengthen_read_ahead(directory: &Path) -> io::Result<()> {
    // Nothing serves the mount yet, so this must not ask it anything.
    let root = rustix::fs::statx(CWD, directory, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    let setting =
        format!("/sys/class/bdi/{}:{}/read_ahead_kb", root.stx_dev_major, root.stx_dev_minor);
    std::fs::write(setting, (IO_BYTES_MAX >> 10).to_string())
}

impl Mounted {
    /// Serves the kernel's requests until the directory is unmounted, and then makes all writes
    /// durable. Fails if any change may have been lost and no program has been told.
    pub fn serve(self) -> io::Result<()> {
        let (served, synced) = (self.kernel_session.run(), self.fuse.forest.close());
        served?;
        synced.map_err(|errno| {
            io::Error::other(format!("some changes may be lost: {}", granta_wire::explain(errno)))
        })
    }
}
