//! Backups: a tree at one instant, and all that it reaches, as a stream.
//!
//! A stream names objects by small numbers. An incremental one starts from the [`census`] of its
//! base, which the dumping side takes of a snapshot and the loading side of its own copy. So neither
//! has to remember the other, and a copy that has changed since is noticed.

use crate::base::error::Error;
use crate::base::object_path::ObjectPath;

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("that is not a Granta dump; if it is compressed, uncompress it")]
    NotADump,
    #[error("the dump has format version {0}, which is newer than this Granta; upgrade Granta")]
    Newer(u32),
    #[error("the dump is damaged at byte {0}")]
    Damaged(u64),
    #[error("the dump is cut short at byte {0}")]
    Truncated(u64),
    #[error("something follows the end of the dump, at byte {0}; load one dump at a time")]
    Trailing(u64),
    #[error("the dump was not completed: {0}")]
    Failed(String),
    #[error("a whole dump needs a new or empty directory")]
    Occupied,
    #[error(
        "the dump has the changes since snapshot {0}, and the directory is not an unchanged copy of that"
    )]
    WrongBase(String),
    #[error("{0} was changed during the load")]
    Conflict(ObjectPath),
    #[error(transparent)]
    Store(#[from] Error),
}
