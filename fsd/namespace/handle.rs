//! What a fid stands for: a place, who is there, and what it has open.

use super::{
    attachment::Attachment,
    ctl::{Ctl, TxnCtl},
    permission::Permission,
    place::Place,
    watch::stream::Watch,
    xattrs::Condition,
};
use crate::{
    base::{
        client::{FileKey, Writing},
        fault::{Result, require},
        limits::Permit,
    },
    services::{
        collector::CollectorFile,
        locks::{
            claims::{BrokenFlag, ClaimGuard},
            exclusions::Exclusion,
        },
    },
};
use granta_store::{Hold, Slot};
use granta_wire::Errno;
use std::{
    any::Any,
    sync::{Arc, atomic::Ordering},
};

/// What a fid stands for.
pub(crate) struct Handle {
    /// Who the fid acts for.
    pub attachment: Arc<Attachment>,
    /// What the fid points at.
    pub place: Place,
    /// Keeps the place's object from being reclaimed, even if it loses its last name.
    pub hold: Option<Hold>,
    pub open: Open,
}

impl Handle {
    /// The key under which the object's locks and writers are found. Fails if this is no object.
    pub(crate) fn file_key(&self) -> Result<FileKey> {
        Ok((self.attachment.view, self.place.object()?))
    }

    /// Like [`Self::duplicate`], but acting as `uid`, unless a grant has fixed the user.
    pub(crate) fn as_user(&self, uid: u32) -> Self {
        Self { attachment: self.attachment.claimed_by(uid), ..self.duplicate() }
    }

    /// Another handle on the same place, not open.
    pub(crate) fn duplicate(&self) -> Self {
        Self {
            attachment: self.attachment.clone(),
            place: self.place,
            hold: self.hold.clone(),
            open: Open::No,
        }
    }
}

/// How a client asks for a place to be opened.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mode {
    /// What the fid is opened for.
    pub permission: Permission,
    pub truncate: bool,
    /// Whether each write must be durable before it is answered.
    pub sync: bool,
    /// Plain 9P2000's ORCLOSE: the name is removed when the fid is clunked.
    pub remove_on_close: bool,
}

/// Whether a fid is open, and the state that goes with that.
pub(crate) enum Open {
    /// The fid has only been walked to its place.
    No,
    /// A regular file of the store.
    File(File),
    /// A real or synthetic directory. Only the plain dialect needs its position to be remembered.
    Directory {
        /// The byte offset at which the last read ended.
        offset: u64,
        /// The last entry that was read.
        slot: Slot,
        remove_on_close: bool,
    },
    /// A file in the server's memory. The permit counts it against the connection's limit.
    Buffer(Box<Buffer>, #[expect(dead_code, reason = "held for its drop")] Permit),
    /// The fid is on another member, open or not. The handle's place is the portal that led there.
    Remote {
        /// The cluster's record of the fid. Nothing below the cluster looks inside it.
        state: Arc<dyn Any + Send + Sync>,
        /// Whether the fid is on one of the files in a `.granta`.
        is_control: bool,
    },
}

/// The state of a fid that has a regular file open.
pub(crate) struct File {
    pub(super) mode: Mode,
    /// Whether this fid has created, truncated or written the file, so that its close makes a
    /// version.
    pub(super) changed: bool,
    /// Shared by all the connection's fids that are writing the file. Present if this fid can
    /// write, or has created or truncated the file.
    pub(super) writing: Option<Arc<Writing>>,
    /// Is set if the fid's locks are broken. Present once the fid has asked for a lock.
    pub broken: Option<BrokenFlag>,
    /// The enforced lock that the fid holds on the whole file.
    pub claim: Option<ClaimGuard>,
    /// Keeps others from opening a file that has 9P2000's exclusive-use flag.
    pub(super) _exclusion: Option<Box<Exclusion>>,
}

impl File {
    /// Fails with ENOLCK if the fid's locks have been broken. Its program still believes that it
    /// holds them, so it must not go on reading or writing.
    pub(super) fn confirm_locks(&self) -> Result<()> {
        require(
            self.broken.as_ref().is_none_or(|broken| !broken.load(Ordering::Relaxed)),
            Errno::NOLCK,
        )
    }
}

/// An open file that lives in the server's memory.
pub(crate) enum Buffer {
    /// Read-only contents, fixed when the file was opened.
    Text(Vec<u8>),
    /// `.granta/ctl`.
    Ctl(Ctl),
    /// `.granta/watch`.
    Watch(Watch),
    /// A file through which gcd, the garbage collector, runs a pass.
    Collector(Box<dyn CollectorFile>),
    /// A file in `.granta/txn/` that takes `commit` and `abort`.
    Transaction(TxnCtl),
    /// The new value of an extended attribute. It is gathered here, and set when the fid is
    /// clunked.
    Xattr {
        name: Vec<u8>,
        /// The length that the client has announced. `value` never exceeds it.
        size: usize,
        value: Vec<u8>,
        condition: Condition,
    },
}

impl Open {
    pub(crate) fn is_directory(&self) -> bool {
        matches!(self, Self::Directory { .. })
    }

    /// How the fid was opened, if it has a regular file open.
    pub(crate) fn mode(&self) -> Option<Mode> {
        if let Self::File(file) = self { Some(file.mode) } else { None }
    }

    /// Whether the fid has a regular file open for writing.
    pub(crate) fn is_writer(&self) -> bool {
        matches!(self, Self::File(file) if file.mode.permission.includes(Permission::WRITE))
    }

    /// Returns the `remove_on_close` flag and clears it, so that the removal happens only once.
    pub(super) fn take_remove_on_close(&mut self) -> bool {
        match self {
            Self::File(File { mode: Mode { remove_on_close, .. }, .. })
            | Self::Directory { remove_on_close, .. } => std::mem::take(remove_on_close),
            _ => false,
        }
    }
}
