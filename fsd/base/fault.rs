//! Why a request has no reply yet, or only an error for one.

use granta_store::{Damage, Error, Refusal, Store, history};
use granta_wire::Errno;
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};
use tokio::sync::watch;

pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;

/// Work for a thread that may block.
pub(crate) type Job = Box<dyn FnOnce(&Cancel) -> Result<()> + Send>;

/// A request that fails with any of these has had no effect, so it can be run again or flushed.
pub(crate) enum Fault {
    Refused(Errno),
    /// A refusal with words for it, which only `ctl` can pass on.
    Explained(Errno, &'static str),
    Described(Errno, String),
    /// A stall, if it is one, is resolved and the request run again.
    Store(Error),
    /// Run the request again after this.
    RetryAfter(Job),
    /// Run the request again when a lock on its file has changed.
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
    pub(crate) fn is_wait(&self) -> bool {
        matches!(
            self,
            Self::Store(Error::Stalled(_)) | Self::RetryAfter(_) | Self::RetryOnChange(_)
        )
    }

    pub(crate) fn errno(&self) -> Errno {
        match self {
            Self::Refused(errno) | Self::Explained(errno, _) | Self::Described(errno, _) => *errno,
            Self::Store(Error::Refused(refusal)) => refusal_errno(*refusal),
            Self::Store(Error::Abandoned) => Errno::INTR,
            _ => Errno::IO,
        }
    }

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

    /// Logs damage, with the path of the file that it is in. This may block.
    pub(crate) fn report(&self, store: &Store) {
        match self {
            Self::Store(Error::Damaged(Damage::Data { object, offset })) => {
                let path = store.run(|step| history::last_path_to(step, *object));
                let path = path.map_or(format!("<object {object}>"), |trail| trail.to_string());
                tracing::error!(%path, offset, "a file's data is damaged");
            }
            Self::Store(error @ Error::Damaged(_)) => {
                tracing::error!(%error, "the image is damaged")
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

pub(crate) fn require(condition: bool, otherwise: Errno) -> Result<()> {
    if condition { Ok(()) } else { Err(otherwise.into()) }
}

/// Tells a long job that nobody wants its result any more.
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
