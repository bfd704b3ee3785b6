//! Why an operation, or the opening of an image, did not succeed.
//!
//! Users read these messages, so they say "directory" and "name" where the code says "index" and
//! "edge".

use crate::base::units::{BlockNo, LogPosition, ObjectId};
use crate::base::would_block::WouldBlock;
use std::io;

/// A result whose error is the store's [`Error`], unless another is named.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation on an open store did not succeed. A step that fails is rolled back.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The store's rules forbid the operation.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The operation needed something that is damaged on the disk.
    #[error(transparent)]
    Damaged(#[from] Damage),
    /// A disk reported an error, and no other replica could take over.
    #[error("the disk failed: {0}")]
    Io(#[from] io::Error),
    /// The step would block. Nothing was changed: give this to `Store::wait_for`, and then run the
    /// step again. `Store::run` does that by itself.
    #[error("the operation has to wait")]
    Stalled(Box<WouldBlock>),
    /// A caller returns this from its own step to have the step rolled back.
    #[error("the operation was abandoned")]
    Abandoned,
}

/// The store is sound, but its rules forbid the operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// There is no such object, name or other record.
    #[error("no such object or name")]
    NotFound,
    /// The name is in use already.
    #[error("the name exists")]
    Exists,
    /// The operation needs an index (a directory), but the object is a file.
    #[error("not a directory")]
    NotIndex,
    /// The operation needs a file, but the object is an index (a directory).
    #[error("is a directory")]
    IsIndex,
    /// The index still has entries.
    #[error("the directory is not empty")]
    NotEmpty,
    /// The edge to be removed is a stub, shown as a symlink, for a non-empty index that has no
    /// home. Tools such as `mv` copy only the symlink and then remove it, which would lose the
    /// tree.
    #[error("the name leads to a directory that is not empty and has no home")]
    HomelessTree,
    /// An index would be moved, or given a home, below itself.
    #[error("a directory cannot have its home inside itself")]
    HomeCycle,
    /// The name is empty, is `.` or `..`, or contains a slash or a zero byte.
    #[error("not a valid name")]
    BadName,
    /// The name has more bytes than is allowed.
    #[error("the name is too long")]
    NameTooLong,
    /// A file or a value would exceed its size limit.
    #[error("the file would be too large")]
    TooLarge,
    /// The object has as many edges (hard links) as can be counted.
    #[error("too many links to one file or directory")]
    TooManyEdges,
    /// The object has no extended attribute of that name.
    #[error("no such extended attribute")]
    NoXattr,
    /// The image or its host is full, even after freeing all that could be freed.
    #[error("no space is left")]
    NoSpace,
    /// The change would take a quota account past its limit.
    #[error("the quota is used up")]
    OverQuota,
    /// A grant would have too many ancestors, or one of those too many descendants.
    #[error("too many grants depend on one another")]
    TooManyGrants,
    /// An edge that was made from a capability cannot become an index's home. This is also
    /// [`Self::CROSSES_FORK`].
    #[error(
        "a name made from a capability cannot be a directory's home, and no name can be moved \
             or linked into or out of a fork"
    )]
    BorrowedEdge,
    /// The file's class forbids changing it.
    #[error("the file is immutable")]
    Immutable,
    /// Another writer has the file open, with changes that take effect only when it closes it.
    #[error("another writer has changes to the file that it has not closed")]
    BeingWritten,
    /// The time asked for is earlier than the oldest retained instant.
    #[error("that time is before all history")]
    BeforeHistory,
    /// The past version has been thinned, erased or purged, or the draft has been committed or
    /// aborted.
    #[error("that version has given up its space, or its transaction has ended")]
    Gone,
    /// The limit on open transactions, or on what they have read, has been reached.
    #[error("too many transactions are open, or they have read too many files")]
    TooManyDrafts,
    /// The view is of the past, or the store has turned read-only after a failure.
    #[error("the store is read-only")]
    ReadOnly,
    /// The object is remote: it is on another member of the cluster.
    #[error("it is on another server")]
    Abroad,
    /// The operation conflicts with a two-phase commit that was not decided in time.
    #[error(
        "it is in a commit across servers whose outcome is not known yet; see `granta cluster`"
    )]
    InDoubt,
    /// A tree is frozen because it is moving to another member, and did not thaw in time.
    #[error("a tree is being moved to another server")]
    Moving,
    /// As many passes of the collector are open as are allowed.
    #[error("the collector is busy")]
    CollectorBusy,
    /// So much changed during a pass of the collector that the store stopped keeping track. The
    /// collector must start a new pass.
    #[error("the garbage collector fell too far behind the store's changes")]
    PassOverrun,
}

/// The image does not hold what was written to it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    /// No replica has a good copy of a block of a file.
    #[error("the data of object {object} is damaged at offset {offset}")]
    Data {
        /// The file.
        object: ObjectId,
        /// Where the block starts in the file, in bytes.
        offset: u64,
    },
    /// Neither of these blocks, the two copies of a catalog node, matches its checksum.
    #[error("both copies of a catalog node are damaged (blocks {} and {})", .0[0], .0[1])]
    Node([BlockNo; 2]),
    /// This block of a cylinder map fails its checksum. The map can be rebuilt from the catalog.
    #[error("a cylinder map is damaged (block {0})")]
    Map(BlockNo),
    /// The log's group at this position is unreadable, although a later one proves that it was
    /// durable.
    #[error("the log is damaged at position {0}, and committed changes follow")]
    Log(LogPosition),
    /// A structure passes its checksum but makes no sense. The text says which.
    #[error("the image is inconsistent: {0}")]
    Malformed(&'static str),
}

/// Why an image could not be made, opened or resized, or a replica added or removed. A `String` in
/// a variant is the name of a disk, which is usually its path.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// The disk has no valid superblock, or is neither a regular file nor a block device.
    #[error("{0} is not a Granta image; it was left untouched")]
    NotAnImage(String),
    /// Another process has locked the disk, or the block device is mounted.
    #[error("{0} is in use by another process; stop that one first")]
    InUse(String),
    /// A newer release has written the image in a format that this one cannot read.
    #[error("{name} has format version {found}, but this Granta reads {known}; upgrade Granta")]
    NewerFormat {
        /// The disk.
        name: String,
        /// The image's format version.
        found: u32,
        /// The newest version that this release reads.
        known: u32,
    },
    /// The disk is smaller than its superblock says.
    #[error("{name} has {actual} bytes but was made with {expected}; it was cut short")]
    Truncated {
        /// The disk.
        name: String,
        /// Its size now, in bytes.
        actual: u64,
        /// The size that its superblock records, in bytes.
        expected: u64,
    },
    /// The size asked for is outside the range that the format allows.
    #[error("an image must have between {min} and {max} bytes, not {asked}")]
    BadSize {
        /// The size asked for, in bytes.
        asked: u64,
        /// The least size, in bytes.
        min: u64,
        /// The greatest size, in bytes.
        max: u64,
    },
    /// The size asked for is less than the present one. An image can only grow.
    #[error("the image has {size} bytes and cannot shrink to {asked}")]
    Shrink {
        /// The present size, in bytes.
        size: u64,
        /// The size asked for, in bytes.
        asked: u64,
    },
    /// The disk belongs to a different image than the other disks.
    #[error("{0} is a replica of a different image; it was left untouched")]
    Foreign(String),
    /// Each of the two replicas may have changes that the other lacks.
    #[error("{0} and {1} have diverged: each was used without the other. Keep one of them")]
    Diverged(String, String),
    /// The two disks have the same replica id, as when one is a file copy of the other.
    #[error("{0} and {1} are copies of one replica; delete one, and fsd makes a mirror there")]
    Twins(String, String),
    /// The disk is a mirror whose first filling never finished, and no complete replica was given.
    #[error("{0} is a mirror that was never completed; name a complete replica too")]
    Incomplete(String),
    /// The image has no replica of that name.
    #[error("{0} is not one of the replicas")]
    NoSuchReplica(String),
    /// The replica cannot be removed, because no other is up to date.
    #[error("{0} is the only current replica")]
    LastReplica(String),
    /// The image would have more replicas than this limit.
    #[error("an image can have at most {0} replicas")]
    TooManyReplicas(usize),
    /// The replica failed while it was being filled.
    #[error("{0} failed while it was being brought up to date")]
    ReplicaFailed(String),
    /// The caller's callback asked a long job to stop.
    #[error("the job was cancelled")]
    Cancelled,
    /// The host reported an error.
    #[error("{name}: {cause}")]
    Io {
        /// The disk or the directory that the error is about.
        name: String,
        /// The host's error.
        cause: io::Error,
    },
    /// The image is damaged in a way that needs an offline repair.
    #[error("{0}; copy the image, then run `granta check --repair` on it")]
    Damaged(Damage),
    /// Any other error of the store.
    #[error(transparent)]
    Store(Error),
}

impl Error {
    pub(crate) fn is_no_space(&self) -> bool {
        matches!(self, Self::Refused(Refusal::NoSpace))
    }
}

impl Refusal {
    /// The object is on another member. This is the plain name of [`Self::Abroad`].
    pub const REMOTE: Self = Self::Abroad;
    /// An edge would be moved, or would lead, across the border of a fork.
    pub const CROSSES_FORK: Self = Self::BorrowedEdge;
}

impl OpenError {
    /// For `map_err`: adds the name of the disk to an error from the host.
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
