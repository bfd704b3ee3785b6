//! What a fid stands for: a place, who is there, and what it has open.

use super::{
    attachment::Attachment,
    ctl::{Ctl, TxnCtl},
    permission::Permission,
    place::Place,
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
            claims::{BrokenFlag, Claimed},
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
    pub attachment: Arc<Attachment>,
    pub place: Place,
    /// Keeps the place's object alive.
    pub hold: Option<Hold>,
    pub open: Open,
}

impl Handle {
    pub(crate) fn file_key(&self) -> Result<FileKey> {
        Ok((self.attachment.view, self.place.object()?))
    }

    /// Like [`Self::duplicate`], for another user, unless a grant has fixed that.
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
    pub permission: Permission,
    pub truncate: bool,
    /// Whether each write must be durable before it is answered.
    pub sync: bool,
    pub remove_on_close: bool,
}

pub(crate) enum Open {
    No,
    File(File),
    /// Where the plain dialect's last read ended, in bytes and in the listing.
    Directory {
        offset: u64,
        slot: Slot,
        remove_on_close: bool,
    },
    Buffer(Box<Buffer>, #[expect(dead_code, reason = "held for its drop")] Permit),
    /// The handle is on a portal, and the fid is somewhere beyond it, open or not.
    Remote {
        /// The cluster's record of the fid. Nothing below the cluster looks inside it.
        state: Arc<dyn Any + Send + Sync>,
        /// Whether the fid is on one of the files in a `.granta`.
        is_control: bool,
    },
}

pub(crate) struct File {
    pub(super) mode: Mode,
    pub(super) changed: bool,
    /// Present for a fid that can write, or that made the file.
    pub(super) writing: Option<Arc<Writing>>,
    /// Present once it has taken a lock.
    pub broken: Option<BrokenFlag>,
    pub claim: Option<Claimed>,
    pub(super) _exclusion: Option<Box<Exclusion>>,
}

impl File {
    pub(super) fn confirm_locks(&self) -> Result<()> {
        require(
            self.broken.as_ref().is_none_or(|broken| !broken.load(Ordering::Relaxed)),
            Errno::NOLCK,
        )
    }
}

/// An open file that lives in the server's memory.
pub(crate) enum Buffer {
    /// Fixed when it was opened.
    Text(Vec<u8>),
    Ctl(Ctl),
    Collector(Box<dyn CollectorFile>),
    Transaction(TxnCtl),
    /// An extended attribute that is set at the clunk.
    Xattr {
        name: Vec<u8>,
        size: usize,
        value: Vec<u8>,
        condition: Condition,
    },
}

impl Open {
    pub(crate) fn is_directory(&self) -> bool {
        matches!(self, Self::Directory { .. })
    }

    pub(crate) fn mode(&self) -> Option<Mode> {
        if let Self::File(file) = self { Some(file.mode) } else { None }
    }

    pub(crate) fn is_writer(&self) -> bool {
        matches!(self, Self::File(file) if file.mode.permission.includes(Permission::WRITE))
    }

    pub(super) fn take_remove_on_close(&mut self) -> bool {
        match self {
            Self::File(File { mode: Mode { remove_on_close, .. }, .. })
            | Self::Directory { remove_on_close, .. } => std::mem::take(remove_on_close),
            _ => false,
        }
    }
}
