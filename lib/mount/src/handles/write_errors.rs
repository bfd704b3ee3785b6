//! Failed writes, remembered by inode, so that the error outlives the open file that wrote.
//!
//! A write returns before it is sent, and its program may be gone when it fails. A later
//! `sync FILE` or `sync DIR` must still report the failure.
//!
//! Invariants:
//! - An error stays until an fsync of its file reports it, or the file is truncated to nothing.

use crate::base::{error::Result, ino::Ino};
use foldhash::HashMap;
use granta_wire::Errno;
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct WriteErrors(Mutex<HashMap<Ino, WriteError>>);

struct WriteError {
    errno: Errno,
    /// Whether a write, or an fsync of a directory, has returned it to a program. A close does not
    /// count, because shells ignore the result of a close.
    is_reported: bool,
}

impl WriteErrors {
    /// Records a failure, replacing any earlier one of the same inode.
    pub(crate) fn record(&self, ino: Ino, errno: Errno) {
        self.0.lock().insert(ino, WriteError { errno, is_reported: false });
    }

    pub(crate) fn mark_reported(&self, ino: Ino) {
        self.0.lock().entry(ino).and_modify(|error| error.is_reported = true);
    }

    pub(crate) fn take(&self, ino: Ino) -> Option<Errno> {
        self.0.lock().remove(&ino).map(|error| error.errno)
    }

    /// Fails with one of the unreported errors, if there are any, and marks them all as reported.
    pub(crate) fn report_all(&self) -> Result<()> {
        let mut result = Ok(());
        for error in self.0.lock().values_mut() {
            if !std::mem::replace(&mut error.is_reported, true) {
                result = Err(error.errno);
            }
        }
        result
    }
}
