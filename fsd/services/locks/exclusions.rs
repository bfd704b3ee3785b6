//! Exclusive-use files. In plain 9P2000, a file with the mode bit DMEXCL may be open through only
//! one fid (file handle) at a time, among all clients.

use crate::base::{
    client::FileKey,
    fault::{Result, require},
};
use foldhash::HashSet;
use granta_wire::Errno;
use parking_lot::Mutex;
use std::sync::Arc;

/// The exclusive-use files that are open.
#[derive(Clone, Default)]
pub(crate) struct Exclusions(Arc<Mutex<HashSet<FileKey>>>);

/// Marks one file as open, until it is dropped.
pub(crate) struct Exclusion(Exclusions, FileKey);

impl Exclusions {
    /// Marks a file as open. Fails with EBUSY if it is open already.
    pub(crate) fn claim(&self, file: FileKey) -> Result<Box<Exclusion>> {
        require(self.0.lock().insert(file), Errno::BUSY)?;
        Ok(Box::new(Exclusion(self.clone(), file)))
    }
}

impl Drop for Exclusion {
    fn drop(&mut self) {
        let was_open = self.0.0.lock().remove(&self.1);
        debug_assert!(was_open, "only this guard removes its file");
    }
}
