//! A FUSE client that caches and reconnects.
//!
//! The kernel keeps pages, names and attributes for as long as it likes, and `notices` takes away those
//! that others change. `fuse` translates its requests onto `names`, `listing`, `files`, `writing`, `locks`
//! and `xattrs`, which share the `table` of inodes and speak through the `link`.

mod callers;
mod clock;
mod copies;
mod description;
mod files;
mod fuse;
mod link;
mod listing;
mod locks;
mod names;
mod notices;
mod table;
mod workers;
mod writing;
mod xattrs;

pub use description::{Description, describe};

use fuser::{Config, MountOption, Notifier, Session, SessionACL};
use granta_client::Address;
use granta_wire::Errno;
use parking_lot::Mutex;
use std::{
    io,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock, mpsc},
    thread,
    time::Duration,
};

type Result<T> = std::result::Result<T, Errno>;

/// The enforced lock that every open takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Locking {
    /// Many readers or one writer.
    Exclusive,
    /// Many readers, or any readers and writers on one mount.
    Cowriters,
}

pub struct Options {
    pub server: Address,
    pub aname: Vec<u8>,
    /// How long requests wait for a server that is away.
    pub patience: Duration,
    pub locking: Option<Locking>,
    /// Where immutable files are kept, and how many bytes of them.
    pub copies: Option<(PathBuf, u64)>,
    pub is_read_only: bool,
    /// Whether setuid bits and devices have their effect.
    pub is_trusted: bool,
}

struct Mount {
    description: Description,
    link: link::Link,
    table: Mutex<table::Table>,
    files: files::Files,
    listings: listing::Listings,
    copies: Option<copies::Copies>,
    failures: writing::Failures,
    workers: workers::Workers,
    kernel: mpsc::Sender<notices::Eviction>,
    notifier: OnceLock<Notifier>,
    ticks: mpsc::SyncSender<()>,
    locking: Option<Locking>,
}

/// A mount that the kernel has accepted.
pub struct Mounted {
    session: Session<fuse::Fuse>,
    mount: Arc<Mount>,
}

/// Connects and mounts. Root's mount is for all users, and any other user's for that user alone.
pub fn mount(options: Options, directory: &Path) -> io::Result<Mounted> {
    let description = Description::new(&options)?;
    let source = description.server.to_string();
    let (link, root) = link::Link::connect(&options)?;
    let copies =
        options.copies.map(|(folder, limit)| copies::Copies::open(folder, limit)).transpose()?;
    let (kernel, evictions) = mpsc::channel();
    let table = Mutex::new(table::Table::new(root, link.root()));
    let (ticks, early_ticks) = mpsc::sync_channel(1);
    let (files, listings, failures, notifier) = Default::default();
    let mount = Arc::new(Mount {
        description,
        link,
        table,
        files,
        listings,
        copies,
        failures,
        workers: workers::Workers::new()?,
        kernel,
        notifier,
        ticks,
        locking: options.locking,
    });

    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(source),
        // fuser leaves its own `Subtype` out when root mounts.
        MountOption::CUSTOM("subtype=granta".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
    ];
    config.mount_options.extend(options.is_read_only.then_some(MountOption::RO));
    config.mount_options.extend(if options.is_trusted {
        [MountOption::Suid, MountOption::Dev]
    } else {
        [MountOption::NoSuid, MountOption::NoDev]
    });
    config.acl =
        if rustix::process::geteuid().is_root() { SessionACL::All } else { SessionACL::Owner };
    config.n_threads = Some(workers::READERS);
    let session = Session::new(fuse::Fuse(mount.clone()), directory, &config)?;
    let (notifier, listener, ticker) = (session.notifier(), mount.clone(), mount.clone());
    mount.notifier.get_or_init(|| notifier.clone());
    let runtime = link::runtime()?;
    thread::Builder::new()
        .name("evict".into())
        .spawn(move || notices::evict(&notifier, &evictions))?;
    thread::Builder::new().name("listen".into()).spawn(move || {
        runtime.block_on(async { tokio::join!(listener.listen(), listener.link.interrupts.beat()) })
    })?;
    thread::Builder::new().name("tick".into()).spawn(move || ticker.tick(&early_ticks))?;
    Ok(Mounted { session, mount })
}

impl Mounted {
    /// Serves until it is unmounted. Fails if what was written may not all have been kept.
    pub fn serve(self) -> io::Result<()> {
        let ran = self.session.run();
        self.mount.release_closed();
        let synced = self.mount.settle().and_then(|()| {
            if self.mount.link.has_unsynced() {
                self.mount.sync_all()
            } else {
                self.mount.tell_losses()
            }
        });
        self.mount.link.end();
        ran?;
        synced.map_err(|errno| {
            io::Error::other(format!("some changes may be lost: {}", granta_wire::explain(errno)))
        })
    }
}
