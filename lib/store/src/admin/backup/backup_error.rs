//! Why a dump could not be verified or loaded.

use crate::base::error::Error;
use crate::base::object_path::ObjectPath;

/// Why a dump could not be verified or loaded. A load that fails changes nothing.
#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    /// The stream does not begin as a dump does.
    #[error("that is not a Granta dump; if it is compressed, uncompress it")]
    NotADump,
    /// The dump has this format version, which this program does not know.
    #[error("the dump has format version {0}, which is newer than this Granta; upgrade Granta")]
    Newer(u32),
    /// The record at this offset in the stream fails its checksum, or makes no sense.
    #[error("the dump is damaged at byte {0}")]
    Damaged(u64),
    /// The stream ends at this offset, before the dump's last record.
    #[error("the dump is cut short at byte {0}")]
    Truncated(u64),
    /// More bytes follow the dump's last record, from this offset on.
    #[error("something follows the end of the dump, at byte {0}; load one dump at a time")]
    Trailing(u64),
    /// The dumping side met this error, and said so in the stream.
    #[error("the dump was not completed: {0}")]
    Failed(String),
    /// A whole dump was to be loaded into a directory that has entries.
    #[error("a whole dump needs a new or empty directory")]
    Occupied,
    #[error(
        "the dump has the changes since snapshot {0}, and the directory is not an unchanged copy of that"
    )]
    /// An incremental dump was to be loaded over something else than a copy of this snapshot.
    WrongBase(String),
    /// A client changed this path while the load was running.
    #[error("{0} was changed during the load")]
    Conflict(ObjectPath),
    /// The store refused a change, or failed.
    #[error(transparent)]
    Store(#[from] Error),
}
