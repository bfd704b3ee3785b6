//! Plan 9's exclusive-use files, which only one fid at a time may have open.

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
    /// Fails with EBUSY if the file is open already.
    pub(crate) fn claim(&self, file: FileKey) -> Result<Box<Exclusion>> {
        require(self.0.lock().insert(file), Errno::BUSY)?;
        Ok(Box::new(Exclusion(self.clone(), file)))
    }
}

impl Drop for Exclusion {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}
