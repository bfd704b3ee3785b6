//! What all the fids of one connection share.

use super::limits::{self, Budget};
use foldhash::HashMap;
use granta_store::{
    ClientId, GrantId, Instant, MemberId, ObjectId, Timestamp, Uid, View, draft::Draft,
};
use granta_wire::Errno;
use parking_lot::Mutex;
use std::sync::{
    Arc, LazyLock, OnceLock, Weak,
    atomic::{AtomicBool, AtomicU64, Ordering},
};

/// A file as one view has it. Locks and writers in one view are nothing to those in another.
pub(crate) type FileKey = (View, ObjectId);

#[derive(Clone, Copy)]
pub(crate) struct Attach {
    pub uid: Uid,
    pub root: ObjectId,
    pub grant: Option<GrantId>,
}

pub(crate) struct Client {
    pub id: ClientId,
    /// Its address or its process, as text.
    pub peer: String,
    /// Its latest.
    pub attach: Mutex<Option<Attach>>,
    /// Whether it reopens its files after a restart.
    pub is_mount: AtomicBool,
    pub requests: AtomicU64,
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    /// Bounds the fids that keep bytes in memory.
    pub buffers: Budget,
    writing: Mutex<HashMap<FileKey, Weak<Writing>>>,
}

/// One file that a connection has open for writing, through any number of fids. They count as one
/// writer, because clients truncate, write back and ask for sizes through other fids than a program's.
#[derive(Default)]
pub(crate) struct Writing {
    /// Whether its changes are held back until it is closed.
    pub is_atomic: AtomicBool,
    /// Whether an fsync has had to leave something for the close to make durable.
    pub owes_sync: AtomicBool,
    pub draft: Mutex<Option<Draft>>,
    /// Why one of the changes that are held back has failed. The others must then never appear.
    pub failure: OnceLock<Errno>,
}

impl Client {
    pub(crate) fn new(peer: String) -> Arc<Self> {
        // An id may be left in the image by a crash, so it must not come again.
        static NEXT: LazyLock<AtomicU64> =
            LazyLock::new(|| Instant::from(Timestamp::now()).0.into());
        let id = ClientId(NEXT.fetch_add(1, Ordering::Relaxed));
        Arc::new(Self {
            id,
            peer,
            attach: Mutex::default(),
            is_mount: false.into(),
            requests: 0.into(),
            read_bytes: 0.into(),
            written_bytes: 0.into(),
            buffers: Budget::new(limits::BUFFERS_PER_CONNECTION),
            writing: Mutex::default(),
        })
    }

    pub(crate) fn writing(&self, file: FileKey) -> Option<Arc<Writing>> {
        self.writing.lock().get(&file)?.upgrade()
    }

    pub(crate) fn begin_writing(&self, file: FileKey, is_atomic: bool) -> Arc<Writing> {
        let mut files = self.writing.lock();
        if files.len() == files.capacity() {
            files.retain(|_, writing| writing.strong_count() > 0);
        }
        let writing = files.get(&file).and_then(Weak::upgrade).unwrap_or_default();
        writing.is_atomic.fetch_or(is_atomic, Ordering::Relaxed);
        files.insert(file, Arc::downgrade(&writing));
        writing
    }
}

impl Writing {
    /// The view that has the changes which are being held back, if there are any.
    pub(crate) fn view(&self) -> Option<View> {
        self.draft.lock().as_ref().map(Draft::view)
    }
}

/// Which listener a client came by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Local,
    /// TCP under `--no-auth`.
    Trusted,
    /// TCP, where every attach needs a capability.
    Untrusted,
    /// Another member, on behalf of one of its clients.
    Peer(MemberId),
}
