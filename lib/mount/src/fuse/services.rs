//! The parts of one tree of a mount, wired together for the request handlers.
//!
//! Only this layer sees them all. Each part below is given just the others that it needs.

use crate::{
    base::options::{Locking, Settings},
    cache::disk::DiskCache,
    data::{
        locks::Locks, open::Opener, read::Reader, stale_names::StaleNames,
        write_behind::WriteBehind,
    },
    fuse::description::Description,
    handles::open_files::OpenFiles,
    metadata::inodes::{Inodes, Policy},
    namespace::listing::Listings,
};
use std::{sync::Arc, time::Duration};

/// What all the trees of a mount have in common.
pub(crate) struct Common {
    pub(crate) description: Description,
    pub(crate) settings: Settings,
    pub(crate) policy: Policy,
    pub(crate) locking: Option<Locking>,
    /// How long an outage may last before requests stop waiting, and fail.
    pub(crate) timeout: Duration,
    pub(crate) disk_cache: Option<Arc<DiskCache>>,
}

pub(crate) struct Services {
    pub(super) common: Arc<Common>,
    pub(super) inodes: Arc<Inodes>,
    pub(super) open_files: Arc<OpenFiles>,
    pub(super) writes: Arc<WriteBehind>,
    pub(super) reader: Arc<Reader>,
    pub(super) opener: Opener,
    pub(super) stale_names: StaleNames,
    pub(super) locks: Locks,
    pub(super) listings: Listings,
}

impl Services {
    pub(super) fn new(common: Arc<Common>, inodes: Inodes) -> Self {
        let (inodes, open_files) = (Arc::new(inodes), Arc::new(OpenFiles::default()));
        let writes = Arc::new(WriteBehind::new(inodes.clone(), open_files.clone()));
        let reader =
            Arc::new(Reader::new(inodes.clone(), writes.clone(), common.disk_cache.clone()));
        let opener = Opener::new(inodes.clone(), writes.clone(), reader.clone(), common.locking);
        let stale_names = StaleNames::new(inodes.clone(), open_files.clone());
        let locks = Locks::new(inodes.clone(), open_files.clone(), writes.clone());
        let listings = Listings::new(inodes.clone());
        Self { common, inodes, open_files, writes, reader, opener, stale_names, locks, listings }
    }
}
