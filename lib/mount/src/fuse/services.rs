//! The parts of one mount, wired together for the request handlers.
//!
//! Only this layer sees them all. Each part below is given just the others that it needs.

use crate::{
    base::options::{Locking, Settings},
    cache::disk::DiskCache,
    data::{locks::Locks, open::Opener, read::Reader, write_behind::WriteBehind},
    fuse::description::Description,
    handles::open_files::OpenFiles,
    metadata::inodes::Inodes,
    namespace::listing::Listings,
};
use std::sync::Arc;

pub(crate) struct Services {
    pub(super) description: Description,
    pub(super) settings: Settings,
    pub(super) inodes: Arc<Inodes>,
    pub(super) open_files: Arc<OpenFiles>,
    pub(super) writes: Arc<WriteBehind>,
    pub(super) reader: Arc<Reader>,
    pub(super) opener: Opener,
    pub(super) locks: Locks,
    pub(super) listings: Listings,
}

impl Services {
    pub(crate) fn new(
        description: Description,
        inodes: Inodes,
        disk_cache: Option<DiskCache>,
        locking: Option<Locking>,
        settings: Settings,
    ) -> Self {
        let (inodes, open_files) = (Arc::new(inodes), Arc::new(OpenFiles::default()));
        let writes = Arc::new(WriteBehind::new(inodes.clone(), open_files.clone()));
        let reader = Arc::new(Reader::new(inodes.clone(), writes.clone(), disk_cache));
        let opener = Opener::new(inodes.clone(), writes.clone(), reader.clone(), locking);
        let locks = Locks::new(inodes.clone(), open_files.clone(), writes.clone());
        let listings = Listings::new(inodes.clone());
        Self { description, settings, inodes, open_files, writes, reader, opener, locks, listings }
    }

    pub(crate) fn inodes(&self) -> &Inodes {
        &self.inodes
    }

    pub(crate) fn writes(&self) -> &WriteBehind {
        &self.writes
    }
}
