//! The error type of a request. It also says when a request must wait and then be run again.

use granta_store::{Damage, Error, Refusal, Store, history};
use granta_wire::Errno;
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};
use tokio::sync::watch;

/// A result whose error is a [`Fault`] by default.
pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;

/// Work to run on a thread that may block. A long job checks its [`Cancel`] from time to time.
pub(crate) type Job = Box<dyn FnOnce(&Cancel) -> Result<()> + Send>;

/// Why a request has failed, or cannot be answered yet. A request that returns any of these has had
/// no effect, so it can be run again, or be cancelled by Tflush.
pub(crate) enum Fault {
    /// A plain error number.
    Refused(Errno),
    /// An error number with a fixed message. Only control files can pass the message to a client.
    Explained(Errno, &'static str),
    /// Like `Explained`, with a message that is built at run time.
    Described(Errno, String),
    /// An error from the store. If it is `Error::Stalled`, the store would have had to block: the
    /// connection waits on another thread, and then runs the request again.
    Store(Error),
    /// Run this job, and then run the request again.
    RetryAfter(Job),
    /// Run the request again when this channel signals that a lock has changed, that a mount has a
    /// notice, or that a watch has lines.
    RetryOnChange(watch::Receiver<()>),
}

impl From<Errno> for Fault {
    fn from(errno: Errno) -> Self {
        Self::Refused(errno)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

impl Fault {
    /// Whether the request should be run again later, instead of being answered with an error.
    pub(crate) fn is_wait(&self) -> bool {
        matches!(
            self,
            Self::Store(Error::Stalled(_)) | Self::RetryAfter(_) | Self::RetryOnChange(_)
        )
    }

    /// The error number to send to the client.
    pub(crate) fn errno(&self) -> Errno {
        match self {
            Self::Refused(errno) | Self::Explained(errno, _) | Self::Described(errno, _) => *errno,
            Self::Store(Error::Refused(refusal)) => refusal_errno(*refusal),
            Self::Store(Error::Abandoned) => Errno::INTR,
            _ => Errno::IO,
        }
    }

    /// The message to show to a user: a specific one if there is any, or else that of the errno.
    pub(crate) fn explanation(&self) -> String {
        match self {
            Self::Explained(_, words) => (*words).into(),
            Self::Described(_, words) => words.clone(),
            Self::Store(Error::Refused(
                refusal @ (Refusal::HomeCycle
                | Refusal::BorrowedEdge
                | Refusal::TooManyGrants
                | Refusal::Immutable
                | Refusal::BeingWritten
                | Refusal::BeforeHistory
                | Refusal::InDoubt
                | Refusal::Moving
                | Refusal::TooManyDrafts),
            )) => refusal.to_string(),
            fault => granta_wire::explain(fault.errno()),
        }
    }

    /// If the fault is damage to the image, logs it, with the path of the file that it is in if
    /// there is one. This may block.
    pub(crate) fn report(&self, store: &Store) {
        match self {
            Self::Store(Error::Damaged(Damage::Data { object, offset })) => {
                let path = store.run(|step| history::last_path_to(step, *object));
                let path = path
                    .map_or(format!("<object {object}>"), |object_path| object_path.to_string());
                tracing::error!(%path, offset, "a file's data is damaged");
            }
            Self::Store(error @ Error::Damaged(_)) => {
                tracing::error!(%error, "the image is damaged; stop fsd and run `granta check`")
            }
            _ => {}
        }
    }
}

fn refusal_errno(refusal: Refusal) -> Errno {
    match refusal {
        Refusal::NotFound | Refusal::BeforeHistory => Errno::NOENT,
        Refusal::Exists => Errno::EXIST,
        Refusal::NotIndex => Errno::NOTDIR,
        Refusal::IsIndex => Errno::ISDIR,
        Refusal::NotEmpty => Errno::NOTEMPTY,
        Refusal::HomelessTree
        | Refusal::CollectorBusy
        | Refusal::BeingWritten
        | Refusal::InDoubt
        | Refusal::Moving => Errno::BUSY,
        Refusal::REMOTE => Errno::REMOTE,
        Refusal::HomeCycle | Refusal::BadName => Errno::INVAL,
        Refusal::NameTooLong => Errno::NAMETOOLONG,
        Refusal::TooLarge => Errno::FBIG,
        Refusal::TooManyEdges | Refusal::TooManyGrants => Errno::MLINK,
        Refusal::OverQuota => Errno::DQUOT,
        Refusal::BorrowedEdge => Errno::XDEV,
        Refusal::NoXattr => Errno::NODATA,
        Refusal::NoSpace => Errno::NOSPC,
        Refusal::ReadOnly => Errno::ROFS,
        Refusal::PassOverrun | Refusal::Gone => Errno::STALE,
        Refusal::Immutable => Errno::PERM,
        Refusal::TooManyDrafts => Errno::NFILE,
    }
}

/// Fails with `otherwise` unless `condition` holds.
pub(crate) fn require(condition: bool, otherwise: Errno) -> Result<()> {
    if condition { Ok(()) } else { Err(otherwise.into()) }
}

/// A shared flag that tells a long job to stop, because nobody wants its result any more.
#[derive(Clone, Default)]
pub(crate) struct Cancel(Arc<AtomicBool>);

impl Cancel {
    pub(crate) fn set(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}
