//! Why an operation, or the opening of an image, did not succeed.

use crate::base::units::{BlockNo, LogPosition, ObjectId};
use crate::base::would_block::WouldBlock;
use std::io;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Damaged(#[from] Damage),
    #[error("the disk failed: {0}")]
    Io(#[from] io::Error),
    /// Nothing was changed. Resolve the stall and try again.
    #[error("the operation has to wait")]
    Stalled(Box<WouldBlock>),
    /// For a caller that wants its step undone, for a reason of its own.
    #[error("the operation was abandoned")]
    Abandoned,
}

/// The store is sound, but its rules forbid the operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("no such object or name")]
    NotFound,
    #[error("the name exists")]
    Exists,
    #[error("not an index")]
    NotIndex,
    #[error("is an index")]
    IsIndex,
    #[error("the index is not empty")]
    NotEmpty,
    #[error("the edge is the way to a tree that has no home")]
    HomelessTree,
    #[error("an index cannot have its home inside itself")]
    HomeCycle,
    #[error("not a valid name")]
    BadName,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the file would be too large")]
    TooLarge,
    #[error("too many edges to one object")]
    TooManyEdges,
    #[error("no such extended attribute")]
    NoXattr,
    #[error("no space is left")]
    NoSpace,
    #[error("the quota is used up")]
    OverQuota,
    #[error("too many grants depend on one another")]
    TooManyGrants,
    #[error("an edge made from a capability cannot be a home")]
    BorrowedEdge,
    #[error("the file is immutable")]
    Immutable,
    #[error("another writer has changes to the file that it has not closed")]
    BeingWritten,
    #[error("that time is before all history")]
    BeforeHistory,
    #[error("that version has given up its space, or its transaction has ended")]
    Gone,
    #[error("too many transactions are open, or they have read too many files")]
    TooManyDrafts,
    #[error("the store is read-only")]
    ReadOnly,
    #[error("it is on another server")]
    Abroad,
    #[error(
        "it is in a commit across servers whose outcome is not known yet; see `granta cluster`"
    )]
    InDoubt,
    #[error("a tree is being moved to another server")]
    Moving,
    #[error("the collector is busy")]
    CollectorBusy,
    #[error("the pass fell too far behind the store's changes")]
    PassOverrun,
}

/// The image does not hold what was written to it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("the data of object {object} is damaged at offset {offset}")]
    Data { object: ObjectId, offset: u64 },
    #[error("both copies of a catalog node are damaged (blocks {} and {})", .0[0], .0[1])]
    Node([BlockNo; 2]),
    #[error("a cylinder map is damaged (block {0})")]
    Map(BlockNo),
    #[error("the log is damaged at position {0}, and committed changes follow")]
    Log(LogPosition),
    #[error("the image is inconsistent: {0}")]
    Malformed(&'static str),
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{0} is not a Granta image; it was left untouched")]
    NotAnImage(String),
    #[error("{0} is in use by another process; stop that one first")]
    InUse(String),
    #[error("{name} has format version {found}, but this Granta reads {known}; upgrade Granta")]
    NewerFormat { name: String, found: u32, known: u32 },
    #[error("{name} has {actual} bytes but was made with {expected}; it was cut short")]
    Truncated { name: String, actual: u64, expected: u64 },
    #[error("an image must have between {min} and {max} bytes, not {asked}")]
    BadSize { asked: u64, min: u64, max: u64 },
    #[error("the image has {size} bytes and cannot shrink to {asked}")]
    Shrink { size: u64, asked: u64 },
    #[error("{0} is a replica of a different image; it was left untouched")]
    Foreign(String),
    #[error("{0} and {1} have diverged: each was used without the other. Keep one of them")]
    Diverged(String, String),
    #[error("{0} and {1} are copies of one replica; delete one, and fsd makes a mirror there")]
    Twins(String, String),
    #[error("{0} is a mirror that was never completed; name a complete replica too")]
    Incomplete(String),
    #[error("{0} is not one of the replicas")]
    NoSuchReplica(String),
    #[error("{0} is the only current replica")]
    LastReplica(String),
    #[error("an image can have at most {0} replicas")]
    TooManyReplicas(usize),
    #[error("{0} failed while it was being brought up to date")]
    ReplicaFailed(String),
    #[error("the job was cancelled")]
    Cancelled,
    #[error("{name}: {cause}")]
    Io { name: String, cause: io::Error },
    #[error("{0}; copy the image, then run `granta check --repair` on it")]
    Damaged(Damage),
    #[error(transparent)]
    Store(Error),
}

impl OpenError {
    pub(crate) fn io(name: impl ToString) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { name: name.to_string(), cause }
    }
}

impl From<Error> for OpenError {
    fn from(error: Error) -> Self {
        match error {
            Error::Damaged(damage) => Self::Damaged(damage),
            other => Self::Store(other),
        }
    }
}

impl From<WouldBlock> for Error {
    fn from(blocked: WouldBlock) -> Self {
        Self::Stalled(Box::new(blocked))
    }
}
