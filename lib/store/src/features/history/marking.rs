//! Makes an instant for work that can do without one.

use crate::base::error::{Error, Result};
use crate::mvcc::instants;
use crate::store::handle::Store;

/// Makes the present an instant, so that history has the latest changes. It is no error if the store
/// refuses, as a full or read-only one does. This blocks.
pub fn mark_if_possible(store: &Store) -> Result<()> {
    match store.run(instants::mark) {
        Err(Error::Refused(_)) => Ok(()),
        marked => marked,
    }
}
